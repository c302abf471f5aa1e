"""The folder of a new dataset, which gets all its files or none.

They are written in a hidden folder first. That becomes the dataset's, unless one exists already: it may be a mount
point or the working directory, and has its own owner and mode, so the files are moved into it.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_ldm.claims import claim, is_vacant
from hpc_ldm.data.manifest import MANIFEST_NAME, read_manifest
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike, any_of, partial_name, partial_paths, writing

_INNER_NAME = "dataset"


def require_vacant(path: PathLike, own_staging: Path | None = None) -> Path:
    """Clears what killed commands left of this dataset, and refuses a folder that holds anything else."""
    folder = Path(path).resolve()
    clear_stagings(folder, own_staging)
    if folder.exists() and not (folder.is_dir() and is_vacant(folder, [own_staging] if own_staging else [])):
        adding = " To add to its dataset, use `import --append`." if (folder / MANIFEST_NAME).exists() else ""
        raise HpcLdmError(f"{path} exists and is not an empty folder. Choose another, or remove it.{adding}")
    return folder


def clear_stagings(folder: Path, own: Path | None = None) -> None:
    for staging in partial_paths(folder, _INNER_NAME) + partial_paths(folder.parent, any_of(folder.name)):
        if staging != own and staging.is_dir():
            with claim(staging):  # It refuses one whose command still runs.
                _discard(staging, folder)


@contextmanager
def staging_within(folder: Path) -> Iterator[Path]:
    """Yields a folder for shards that will join a dataset. Those that its manifest does not list are taken back."""
    clear_stagings(folder)
    staging = partial_name(folder / _INNER_NAME)
    try:
        with claim(staging):
            yield staging
    finally:
        _discard(staging, folder)


@contextmanager
def new_dataset_folder(path: PathLike) -> Iterator[Path]:
    """Yields the folder in which to write the dataset, manifest included."""
    folder = require_vacant(path)
    staging = partial_name(folder / _INNER_NAME if folder.exists() else folder)
    try:
        with claim(staging):
            require_vacant(path, staging)  # Of two commands that start together, at least one sees the other now.
            yield staging
            require_vacant(path, staging)
            if folder.exists():
                for name in (*(stored.file for stored in read_manifest(staging).files()), MANIFEST_NAME):
                    with writing(folder / name):
                        shutil.move(staging / name, folder / name)
                return
        with writing(folder):
            staging.rename(folder)
    finally:
        _discard(staging, folder)


def _discard(staging: Path, folder: Path) -> None:
    """A staging that still has its manifest may have moved some of its files already."""
    with suppress(HpcLdmError):
        listed = read_manifest(folder).files() if (folder / MANIFEST_NAME).exists() else []
        for stored in read_manifest(staging).files():
            if not (stored in listed or (staging / stored.file).exists() or stored.fault(folder, thorough=True)):
                (folder / stored.file).unlink()
    shutil.rmtree(staging, ignore_errors=True)
