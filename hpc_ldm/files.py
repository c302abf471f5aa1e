"""Files that appear whole or not at all."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_ldm.errors import HpcLdmError

PathLike = str | os.PathLike[str]
_PARTIAL = ".partial"


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{_PARTIAL}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise HpcLdmError(f"Cannot write {path}: {reason}. Put that right and run it again.") from error


def require_disk(path: Path, size: float, what: str, remedy: str) -> None:
    free = shutil.disk_usage(next(place for place in (path, *path.absolute().parents) if place.exists())).free
    if size > free:
        raise HpcLdmError(
            f"{what} needs {size / 1e9:.3g} GB more, and the disk of {path} has {free / 1e9:.3g} GB free. {remedy}"
        )


def make_folder(path: Path) -> None:
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a temporary name, which becomes `path` once its content is on the disk."""
    make_folder(path.parent)
    temporary = partial_name(path)
    try:
        with writing(path):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def remove_partial_files(folder: Path) -> None:
    """Clears what a killed process left behind."""
    for path in folder.glob(f".*{_PARTIAL}"):
        if path.is_file():
            path.unlink()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
