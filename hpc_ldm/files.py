"""Files that appear whole or not at all, and never in the place of a user's own."""

import errno
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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


@contextmanager
def accessing(path: object) -> Iterator[None]:
    """Names what the system refuses to read, so that a sound file is not taken for a damaged one."""
    try:
        yield
    except OSError as error:
        if error.errno in (None, errno.EINVAL):  # Libraries raise these for what they find in a file.
            raise
        raise HpcLdmError(
            f"Cannot read {path}: {os.strerror(error.errno)}. Put that right and run it again."
        ) from error


def refresh_listing(folder: Path) -> None:
    """Makes NFS forget the names that it found missing in a folder, which hide another node's files for a minute."""
    for level in (folder.absolute().parent, folder):
        with suppress(OSError):
            os.scandir(level).close()  # Opening a folder asks the server whether it has changed.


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
    """Yields a temporary name, which becomes `path` once its content is on the disk. A link stays a link."""
    path = path.resolve() if path.is_symlink() else path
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


def partial_paths(folder: Path, names: str) -> list[Path]:
    """Finds what `partial_name` has made in a folder, for the files whose names match the regular expression."""
    pattern = re.compile(rf"\.(?:{names})\.[0-9a-f]{{8}}{re.escape(_PARTIAL)}")
    return [path for path in folder.glob(f".*{_PARTIAL}") if pattern.fullmatch(path.name) and not path.is_symlink()]


def remove_partial_files(folder: Path, names: str) -> None:
    """Clears what a killed process left of the files whose names match the regular expression."""
    for path in partial_paths(folder, names):
        if path.is_file():
            with writing(path):
                path.unlink(missing_ok=True)


def any_of(*names: str) -> str:
    """Returns a regular expression for exactly these names."""
    return "|".join(map(re.escape, names))


def require_replaceable(path: Path, is_ours: Callable[[Path], bool], what: str) -> None:
    """Refuses a path that holds anything but an empty file or `what` an earlier command wrote."""
    with accessing(path):
        if path.exists() and not (path.is_file() and (not path.stat().st_size or is_ours(path))):
            raise HpcLdmError(f"{path} exists and is not {what}. Move it away, or choose another --out.")


def sha256(path: Path) -> str:
    with accessing(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
