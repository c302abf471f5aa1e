"""What `info` says of a dataset, a run or a model file."""

from collections.abc import Iterator
from itertools import chain, compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_ldm.config.schema import for_each_field
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import MANIFEST_NAME, PLAN_NAME
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.storage.location import CHECKPOINTS_NAME, MODEL_NAME, names_shipped_model

if TYPE_CHECKING:
    from hpc_ldm.data.appending import Added
    from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
    from hpc_ldm.model.storage.model_file import ModelFile, TrainingRecord

Facts = Iterator[tuple[str, str]]
_MOST_TRAJECTORIES = 8
_MOST_FILES = 5


def facts_about(name: str, verify: bool) -> Facts:
    path = Path(name)
    if (path / MANIFEST_NAME).exists() or (path / PLAN_NAME).exists():
        return _dataset(DatasetStore(path, verify), verify)
    is_model = path.is_file() or (path / MODEL_NAME).exists()
    is_shipped = names_shipped_model(name)
    if is_model or is_shipped:
        from hpc_ldm.model.storage.model_file import read_model

        file = read_model(name)
        return chain(_model("shipped model" if is_shipped else "model", path, file.record), _estimates(name, file))
    if (path / CHECKPOINTS_NAME).is_dir():
        from hpc_ldm.training.checkpoints import newest_checkpoint

        if checkpoint := newest_checkpoint(path):
            return _model("unfinished run", path, checkpoint.record, checkpoint.header)
    raise HpcLdmError(f"{path} is not a dataset, a model file, or a run with a checkpoint.")


def facts_of_import(trajectories: "LazyTrajectories", ranges: np.ndarray, out: Path) -> Facts:
    store = DatasetStore(out)
    count = len(trajectories.lengths)
    for index in _ends(count, _MOST_TRAJECTORIES):
        yield ("...", f"{count} in all") if index is None else (f"trajectory {index}", _course(trajectories, index))
    yield from _dataset(store, verified=False)
    for name, (low, high) in zip(store.manifest.fields, ranges.T, strict=True):
        digits = 6 if store.manifest.precision == "float32" else 12
        yield f"field {name}", f"[{low:.{digits}g}, {high:.{digits}g}]"
    yield "precision", store.manifest.precision
    for name, values in zip(
        store.manifest.parameters, [] if trajectories.mu is None else trajectories.mu.T, strict=True
    ):
        yield f"parameter {name}", f"[{values.min():g}, {values.max():g}]"
    if trajectories.inputs:
        for name, values in zip(store.manifest.inputs, np.concatenate(trajectories.inputs).T, strict=True):
            yield f"input {name}", f"[{values.min():g}, {values.max():g}]"


def facts_of_append(trajectories: "LazyTrajectories", added: "Added", out: Path) -> Facts:
    if added.ranges is not None:
        yield from facts_of_import(trajectories, added.ranges, out)
    yield "added", ", ".join(f"{len(numbers)} {name}" for name, numbers in added.splits.items()) or "nothing"


def _ends(count: int, most: int) -> list[int | None]:
    """Picks the first few and the last of so many, with None for the rest."""
    return list(range(count)) if count <= most else [*range(most - 2), None, count - 1]


def _course(trajectories: "LazyTrajectories", index: int) -> str:
    """Describes a trajectory by its times, its parameters, and its files in their order."""
    length = trajectories.lengths[index]
    t = trajectories.times_of(index)
    mu = () if trajectories.mu is None else trajectories.mu[index]
    parameters = (
        f", at ({', '.join(f'{value:g}' for value in mu[:6])}{', ...' if len(mu) > 6 else ''})" if len(mu) else ""
    )
    origins = list(
        dict.fromkeys(trajectories.origin_of(index, time, 0).partition(" at time ")[0] for time in range(length))
    )
    files = ", ".join("..." if at is None else origins[at] for at in _ends(len(origins), _MOST_FILES))
    return f"{length} snapshots from {t[0]:.10g} to {t[-1]:.10g}{parameters}: {files}"


def _dataset(store: DatasetStore, verified: bool) -> Facts:
    manifest = store.manifest
    t = store.times(manifest.shards[0].trajectories[0])
    yield "dataset", f"{store.folder} (format {manifest.format_version})"
    yield "space", " x ".join(map(str, manifest.space)) + (" mesh nodes" if manifest.coords else " grid")
    yield "fields", ", ".join(manifest.fields)
    yield "parameters", ", ".join(manifest.parameters) or "none"
    if manifest.inputs:
        yield "inputs", ", ".join(manifest.inputs)
    yield "splits", ", ".join(f"{len(numbers)} {name}" for name, numbers in manifest.splits.items())
    if failed := manifest.provenance.get("failed"):
        yield "left out", f"{len(failed)} failed simulation(s), which {MANIFEST_NAME} lists"
    yield "times", f"{len(t)} from {t[0]:.10g} to {t[-1]:.10g} in the first trajectory"
    if manifest.train_until is not None:
        yield "T1, T2", f"{manifest.train_until:.10g}, {manifest.validate_until:.10g}"
    size = sum(shard.size for shard in manifest.shards) / 1e6
    yield "shards", f"{len(manifest.shards)}, {size:,.1f} MB; {'checksums' if verified else 'sizes'} match"
    yield from ((name, value) for name, value in manifest.provenance.items() if isinstance(value, str))


def _estimates(name: str, file: "ModelFile") -> Facts:
    from hpc_ldm.model.trust.estimator import why_no_estimates

    if scale := file.calibration and file.calibration.record.scale:
        yield "error estimates", f"calibrated on {scale.runs} run(s), for {scale.elapsed[-1]:g} after their start"
    else:
        yield "error estimates", f"none: {why_no_estimates(name, file)}"


def _model(kind: str, path: Path, record: "TrainingRecord", reached: Any = None) -> Facts:
    from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel

    spec = record.spec
    settings = spec.settings
    best = record.best()
    model = LatentDynamicsModel(spec)
    yield kind, f"{path} (format {record.format_version})"
    grid = f", interpolated to {' x '.join(map(str, spec.grid))}" if spec.grid else ""
    if cell_coder := model.autoencoder.cell_coder():
        grid = f", pooled to {' x '.join(map(str, cell_coder.cells))}"
    yield "space", " x ".join(map(str, spec.space)) + grid
    yield "kind", f"{settings.kind}"
    yield "latent state", " x ".join(map(str, model.latent_shape))
    yield "weights", f"{model.weight_count():,}"
    for field in spec.fields:
        yield f"field {field.name}", f"[{field.low:.4g}, {field.high:.4g}]"
    for parameter in spec.parameters:
        yield f"parameter {parameter.name}", f"[{parameter.low:g}, {parameter.high:g}], {parameter.scale}"
    for one in spec.inputs:
        yield f"input {one.name}", f"[{one.low:g}, {one.high:g}]"
    yield "trained times", f"[{spec.first_time:g}, {spec.last_time:g}]"
    period = f", every {settings.period:.7g}" if settings.time_input == "periodic" else ""
    yield "time input", f"{settings.time_input}{period}"
    for key in ("nonnegative", "conserved"):
        held = for_each_field(getattr(settings, key), len(spec.fields))
        if names := [field.name for field in compress(spec.fields, held)]:
            yield key, ", ".join(names)
    yield "integrator", f"{settings.scheme}, steps of at most {spec.largest_step:.4g}"
    yield "tolerance", f"{spec.tolerance:.1e}" if spec.tolerance else "0"
    last = reached or record.history[-1]
    yield "training", f"{last.step} of {record.train.steps} steps in {last.seconds:.0f} s"
    if best:
        caveat = ", on the training runs" if record.validation_split == "train" else ""
        yield "best validation", f"{best.error:.3e} at step {best.step}{caveat}"
    if record.left_out:
        yield "left out", f"the outlying trajectories {', '.join(map(str, record.left_out))}"
    yield from record.provenance.items()
