"""The file with a run's settings. It is config.toml, unless the user has put or edited one there."""

import tomllib
from collections.abc import Collection
from itertools import count
from pathlib import Path

import tomli_w

from hpc_ldm.config.loading import to_toml
from hpc_ldm.config.schema import Config
from hpc_ldm.config.sealing import is_unedited, sealed_toml
from hpc_ldm.files import write_atomically
from hpc_ldm.model.storage.model_file import TrainingRecord

CONFIG_NAMES = r"config(\.[0-9]+)?\.toml"


def config_of(record: TrainingRecord) -> Config:
    return Config(model=record.spec.settings, train=record.train)


def config_path(run: Path, record: TrainingRecord, inputs: Collection[Path] = ()) -> Path:
    """Finds the first of config.toml, config.1.toml and so on that holds the run's settings, or may get them."""

    def suits(path: Path) -> bool:
        if not path.is_file():
            return not (path.exists() or path.is_symlink())
        text = path.read_bytes()
        is_ours = is_unedited(text) and not path.is_symlink()
        return _describes(text, record) or (is_ours and path.resolve() not in inputs)

    return next(filter(suits, (run / (f"config.{n}.toml" if n else "config.toml") for n in count())))


def save_config(run: Path, record: TrainingRecord, inputs: Collection[Path]) -> Path:
    path = config_path(run, record, inputs)
    if not (path.exists() and _describes(path.read_bytes(), record)):
        write_atomically(path, sealed_toml(config_of(record)))
    return path


def is_saved(run: Path, record: TrainingRecord) -> bool:
    """Tells whether one of the folder's files holds these settings."""
    return any(_describes(path.read_bytes(), record) for path in run.glob("config*.toml") if path.is_file())


def _describes(text: bytes, record: TrainingRecord) -> bool:
    """A file of format version 1 lacks the settings that came later, and is known by its exact layout."""
    ours = tomllib.loads(to_toml(config_of(record)))
    try:
        found = tomllib.loads(text.decode())
    except ValueError:
        return False
    if found.get("format_version") != 1 or found.keys() != ours.keys() or tomli_w.dumps(found).encode() != text:
        return found == ours
    sections = ("model", "train")
    is_complete = all(isinstance(found[name], dict) and 2 * len(found[name]) > len(ours[name]) for name in sections)
    return is_complete and all(found[name].items() <= ours[name].items() for name in sections)
