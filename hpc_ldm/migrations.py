"""The one table that brings files of an older format version up to today's.

A migration works on plain JSON or TOML and on the names of tensors. It spells out the values that its version had,
and imports none of today's defaults, because those may change. Files are upgraded as they are read, never on disk.
"""

from collections.abc import Callable
from typing import Any, Literal

from hpc_ldm.errors import HpcLdmError

FORMAT_VERSION = 2

Format = Literal["dataset", "plan", "model", "checkpoint", "sweep", "trial", "settings", "claim", "pilots"]
Content = dict[str, Any]
Tensors = dict[str, Any]
# A migration changes a file's content and its tensors in place. Most formats have no tensors.
Migration = Callable[[Content, Tensors], None]


def migrate(kind: Format, version: int, content: Content, tensors: Tensors, path: object) -> None:
    """Takes a file's content and tensors from `version` to today's, in place. A newer version is refused."""
    if version > FORMAT_VERSION:
        raise HpcLdmError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade hpc-ldm."
        )
    for older in range(version, FORMAT_VERSION):
        MIGRATIONS[kind][older](content, tensors)


def _unchanged(content: Content, tensors: Tensors) -> None:
    """The format is the same in the next version."""


_WEIGHTS_RENAMED_IN_2 = {
    "autoencoder.landmarks": "autoencoder.position_embedding",
    "autoencoder.modes.": "autoencoder.pod_decoder.",
    "autoencoder.to_grid.sources": "autoencoder.to_grid.indices",
    "autoencoder.to_nodes.sources": "autoencoder.to_nodes.indices",
    "dynamics.field.": "dynamics.convolutions.",
    "dynamics.modulation.": "dynamics.film.",
}


# Version 1 knew none of these, and so did without them.
_OFF_IN_1: dict[str, Content] = {
    "model": {
        "pooled_levels": 0,
        "activation": "elu",
        "fast_start": 0.0,
        "second_order": False,
        "nonnegative": False,
        "conserved": False,
        "degree": None,
        "neurons": None,
        "regression": None,
    },
    "train": {
        "hold_back": 0.0,
        "noise": 0.0,
        "validation_runs": 0,
        "final_window": 0,
        "final_share": 0.0,
        "curvature": 0.0,
        "shifts": False,
    },
}
_SAMPLING_IN_1: Content = {"signals": 1, "design": "grid", "count": None, "scales": []}
# A config that version 1 saved states all of these, which hardly anyone writes by hand. Its user may delete a few.
_SAVED_IN_1 = {
    "model": {"cell_averages", "embedding", "time_input", "field_scaling", "parameter_input", "encoding_base"},
    "train": {"initial_share", "shortest_step", "anchor", "stretch", "warmup", "weight_decay", "patience", "memory"},
}


def _settings_from_1(content: Content, tensors: Tensors) -> None:
    """A config that a run saved gives the same model again. In any other, what is left out is worked out."""
    are_tables = all(isinstance(content.get(section), dict) for section in _SAVED_IN_1)
    if are_tables and sum(len(keys - content[section].keys()) for section, keys in _SAVED_IN_1.items()) <= 3:
        for section, values in _OFF_IN_1.items():
            content[section] = values | content[section]


def _dataset_from_1(content: Content, tensors: Tensors) -> None:
    content["inputs"] = []  # So its shards have none either.


def _plan_from_1(content: Content, tensors: Tensors) -> None:
    content["origin"] = None  # Version 1 did not record where settings came from. config/resuming.py infers it.
    content["problem"] |= {"scheme": "backward-euler", "save_every": 1}
    content["sampling"] |= _SAMPLING_IN_1
    content |= {"earlier_code": [], "geometry": None, "additions": []}


def _model_from_1(content: Content, tensors: Tensors) -> None:
    content["origin"] = None
    content["spec"] = content.pop("description")
    content["spec"]["settings"] |= {"kind": "conv"} | _OFF_IN_1["model"]
    content["spec"] |= {"step_knots": None, "periods": None, "inputs": [], "tolerance": 0.0, "amplification": 4.0}
    content |= {"dataset_values": None, "left_out": [], "capped": [], "validation_split": None, "extra_loss": None}
    content |= {"deadline": None, "started_from": None, "earlier_steps": 0, "seen": [], "calibration": None}
    train = content["train"]
    train |= {"outlier_factor": 0.0} | _OFF_IN_1["train"]
    if train["learning_rate"] is None:  # Version 1 worked the rate out again at every step.
        train["learning_rate"] = 5e-3 * min(1.0, 2000 / train["steps"]) ** 0.5
    for old, new in _WEIGHTS_RENAMED_IN_2.items():
        for name in [name for name in tensors if old in name]:
            tensors[name.replace(old, new)] = tensors.pop(name)


def _checkpoint_from_1(content: Content, tensors: Tensors) -> None:
    _model_from_1(content["run"], tensors)
    content["losses"] = {"loss": content["losses"]}


def _sweep_from_1(content: Content, tensors: Tensors) -> None:
    content["origin"] = None
    content["dataset_values"] = None
    content["config"]["model"] |= {"kind": "conv"} | _OFF_IN_1["model"]
    content["config"]["train"] |= {"outlier_factor": 0.0} | _OFF_IN_1["train"]
    if sampling := content["config"]["sampling"]:
        sampling |= _SAMPLING_IN_1
    content["search"] = {
        "trials": 16,
        "seed": 0,
        "grace": 0.25,
        "reduction": 2.0,
        "workers": 1,
        "cpus": 1,
        "gpus": None,
    }


# Each format maps a version to the migration that leads from it to the next.
MIGRATIONS: dict[Format, dict[int, Migration]] = {
    "dataset": {1: _dataset_from_1},  # manifest.json
    "plan": {1: _plan_from_1},  # plan.json, and its copy in a generated dataset's manifest
    "model": {1: _model_from_1},  # model.safetensors and best.safetensors
    "checkpoint": {1: _checkpoint_from_1},  # checkpoints/step-*.safetensors
    "sweep": {1: _sweep_from_1},  # sweep.json
    "trial": {1: _unchanged},  # trials/*.json
    "settings": {1: _settings_from_1},  # TOML files and mappings
    "claim": {1: _unchanged},  # claim-*.json
    "pilots": {1: _unchanged},  # checkpoints/pilots.json, which version 1 did not have
}
