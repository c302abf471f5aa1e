"""Files that appear whole or not at all, and say which format they have."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from hpc_ldm.errors import DamagedFileError, HpcLdmError

PathLike = str | os.PathLike[str]
_PARTIAL = ".partial"


class Record(BaseModel):
    """Metadata that is stored as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")


_RecordType = TypeVar("_RecordType", bound=Record)


def parse_record(kind: type[_RecordType], text: str | bytes, path: Path) -> _RecordType:
    """Reads a record whose `format_version` defaults to the version that this release writes."""
    try:
        content = json.loads(text)
        version, known = content["format_version"], kind.model_fields["format_version"].default
        if version <= known:
            return kind.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise DamagedFileError(f"{path} is damaged ({place}: {first['msg']}). Restore it.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged or was not written by hpc-ldm ({error}). Restore it.") from error
    raise too_new(path, version, known)


def too_new(path: object, version: object, known: int) -> HpcLdmError:
    return HpcLdmError(f"{path} has format version {version}, and this release reads up to {known}. Upgrade hpc-ldm.")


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
