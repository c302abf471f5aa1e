"""`export`: writes a surrogate as an ONNX file, once ONNX Runtime has given `predict`'s answers with it."""

import json
import logging
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np
import onnx
import onnxruntime

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.exporting.graph import onnx_model
from hpc_ldm.exporting.target import PRODUCER
from hpc_ldm.files import write_atomically
from hpc_ldm.model.info import ModelInfo
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import Surrogate, restore, surrogate_of

log = logging.getLogger(__name__)

_LARGEST_FILE = 2**31 - 2**24  # Protobuf ends at 2 GiB, and the graph needs some room beside the weights.
_TOLERANCE = 1e-4
_ROUNDINGS = 4  # A field with a large offset may also differ by so many units of its last digit.
# The check asks at these many steps from its start. A chaotic model would soon make any rounding large.
_STEPS = np.array([0, 1, 1.3, 1.7, 4, 9.5, 24])


def export(model: str, out: Path) -> None:
    model_file = read_model(model)
    size = sum(weight.nbytes for weight in model_file.weights.values())
    if size > _LARGEST_FILE:
        raise HpcLdmError(
            f"{model} has {size / 2**30:.1f} GiB of weights, and ONNX holds 2 GiB. Train with fewer model.modes."
        )
    surrogate = surrogate_of(model_file, model, "cpu", "auto", warns=False)
    graph = onnx_model(restore(model_file, "cpu", "reference"))
    graph.producer_name = PRODUCER
    graph.producer_version = version("hpc-ldm")
    onnx.helper.set_model_props(graph, _description(surrogate.info))
    content = graph.SerializeToString()
    difference = _largest_difference(content, surrogate, model_file.record.spec)
    if not np.isfinite(difference):
        raise HpcLdmError(
            f"The export of {model} overflows within the trained ranges, as that of a diverging model does. Nothing is "
            "written. See what `hpc-ldm evaluate` says of the model."
        )
    if difference > _TOLERANCE:
        raise HpcLdmError(
            f"In ONNX Runtime, the export of {model} differs from predict by {difference:.1e} of a field's range, and "
            f"{_TOLERANCE:g} is allowed. Nothing is written. Upgrade onnxruntime and onnxscript, or use predict."
        )
    write_atomically(out, content)
    log.info("Wrote %s (%.1f MB). In ONNX Runtime it agrees with predict to %.1e.", out, len(content) / 1e6, difference)


def _description(info: ModelInfo) -> dict[str, str]:
    """The graph cannot warn outside the trained ranges, so its callers get them."""
    ranges = {"fields": info.fields, "parameters": info.parameters, "inputs": info.inputs}
    return {key: json.dumps(dict(named)) for key, named in ranges.items()} | {"times": json.dumps(info.times)}


def _largest_difference(content: bytes, surrogate: Surrogate, spec: ModelSpec) -> float:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    options.intra_op_num_threads = 1
    differences = []
    for query in _queries(surrogate, spec):
        expected = surrogate.predict(**query, tolerance=0).reshape(-1, len(spec.fields))
        try:
            session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
            found = session.run(["u"], query)[0].reshape(expected.shape)
        except Exception as error:  # Its errors have no base of their own.
            raise HpcLdmError(
                f"ONNX Runtime {onnxruntime.__version__} cannot run the export ({error!s:.300}). Nothing is written. "
                "Upgrade onnxruntime and onnxscript."
            ) from error
        ranges = np.maximum(np.ptp(expected, axis=0), [field.high - field.low for field in spec.fields])
        rounding = _ROUNDINGS * np.spacing(np.abs(expected).max(0))
        differences.append(np.abs(found - expected).max(0) / (ranges + rounding.astype(np.float64) / _TOLERANCE))
    return float(np.max(differences))


def _queries(surrogate: Surrogate, spec: ModelSpec) -> Iterator[dict[str, np.ndarray]]:
    """One query starts at the first trained time, and one passes the last. Both have drawn parameters and inputs."""
    random = np.random.default_rng(0)
    info = surrogate.info
    u0 = info.initial_state
    if u0 is None:
        z = random.standard_normal(info.latent_shape)
        u0 = surrogate.decode(z * 0.5 / np.linalg.norm(z))
    offsets = _STEPS * spec.largest_step
    for first in (spec.first_time, spec.last_time - offsets[-2]):
        query = {
            "u0": u0,
            "t": first + offsets,
            "mu": np.array([random.uniform(*ends) for ends in info.parameters.values()]),
        }
        if info.inputs:
            query["inputs"] = np.stack([random.uniform(*ends, len(offsets)) for ends in info.inputs.values()], 1)
        yield query
