"""What `info` says of a dataset, a run or a model file."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hpc_ldm.data.manifest import MANIFEST_NAME, PLAN_NAME
from hpc_ldm.data.reader import Store
from hpc_ldm.errors import HpcLdmError

if TYPE_CHECKING:
    from hpc_ldm.model.model_file import TrainingRecord

Facts = Iterator[tuple[str, str]]


def facts_about(path: Path, verify: bool) -> Facts:
    if (path / MANIFEST_NAME).exists() or (path / PLAN_NAME).exists():
        return _dataset(Store(path, verify), verify)

    from hpc_ldm.model.model_file import MODEL_NAME, read_model
    from hpc_ldm.training.checkpoints import newest_checkpoint

    if path.is_file() or (path / MODEL_NAME).exists():
        return _model("model", path, read_model(path).record)
    if checkpoint := newest_checkpoint(path):
        return _model("unfinished run", path, checkpoint.record)
    raise HpcLdmError(f"{path} is not a dataset, a model file, or a run with a checkpoint.")


def _dataset(store: Store, verified: bool) -> Facts:
    manifest = store.manifest
    t = store.times(manifest.shards[0].trajectories[0])
    yield "dataset", f"{store.folder} (format {manifest.format_version})"
    yield "space", " x ".join(map(str, manifest.space)) + (" mesh nodes" if manifest.coords else " grid")
    yield "fields", ", ".join(manifest.fields)
    yield "parameters", ", ".join(manifest.parameters) or "none"
    yield "splits", ", ".join(f"{len(numbers)} {name}" for name, numbers in manifest.splits.items())
    yield "times", f"{len(t)} from {t[0]:g} to {t[-1]:g} in the first trajectory"
    if manifest.train_until is not None:
        yield "T1, T2", f"{manifest.train_until:g}, {manifest.validate_until:g}"
    size = sum(shard.size for shard in manifest.shards) / 1e6
    yield "shards", f"{len(manifest.shards)}, {size:,.1f} MB; {'checksums' if verified else 'sizes'} match"
    yield from ((name, value) for name, value in manifest.provenance.items() if isinstance(value, str))


def _model(kind: str, path: Path, record: "TrainingRecord") -> Facts:
    from hpc_ldm.model.network import Network

    description, best = record.description, record.best()
    network = Network(description)
    yield kind, f"{path} (format {record.format_version})"
    yield "space", " x ".join(map(str, description.space))
    yield "latent state", " x ".join(map(str, network.autoencoder.latent_shape))
    yield "weights", f"{network.weight_count():,}"
    for field in description.fields:
        yield f"field {field.name}", f"[{field.low:.4g}, {field.high:.4g}]"
    for parameter in description.parameters:
        yield f"parameter {parameter.name}", f"[{parameter.low:g}, {parameter.high:g}], {parameter.scale}"
    yield "trained times", f"[{description.first_time:g}, {description.last_time:g}]"
    yield "integrator", f"{description.settings.scheme}, steps of at most {description.largest_step:.4g}"
    if best:
        last = record.history[-1]
        yield "training", f"{last.step} of {record.train.steps} steps in {last.seconds:.0f} s"
        yield "best validation", f"{best.error:.3e} at step {best.step}"
    yield from record.provenance.items()
