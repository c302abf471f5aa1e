"""Metadata that is stored as JSON, and read back through the migrations."""

import json
import zlib
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import accessing, write_atomically
from hpc_ldm.migrations import FORMAT_VERSION, Format, Tensors, migrate


class Record(BaseModel):
    """Immutable metadata that can be stored as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")

    def write_file(self, path: Path) -> None:
        """The first key is a checksum of the text as it is with that key's value left empty."""
        start = b'{\n "checksum": "'
        rest = b'",' + self.model_dump_json(indent=1).encode().removeprefix(b"{")
        write_atomically(path, start + _checksum(start + rest) + rest)

    @classmethod
    def read_file(cls, path: Path) -> Self:
        with accessing(path):
            text = path.read_bytes()
        record = cls.parse(text, path)
        if _is_damaged(text):
            raise DamagedFileError(
                f"{path} is damaged: its checksum does not match. Restore it or, if you edited it, delete its "
                '"checksum" line.'
            )
        return record

    @classmethod
    def parse(cls, text: str | bytes, path: Path, tensors: Tensors | None = None) -> Self:
        """Reads the JSON of any released version. The `tensors` that were stored with it are migrated in place."""
        try:
            content = json.loads(text)
            if isinstance(content, dict):
                content.pop("checksum", None)
            cls._migrate(content, {} if tensors is None else tensors, path)
            return cls.model_validate(content)
        except HpcLdmError:
            raise
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise DamagedFileError(f"{path} is damaged ({place}: {first['msg']}). Restore it.") from error
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            raise DamagedFileError(f"{path} is damaged or was not written by hpc-ldm ({error}). Restore it.") from error

    @classmethod
    def _migrate(cls, content: Any, tensors: Tensors, path: Path) -> None:
        """A record without a version has always had one form."""


class VersionedRecord(Record):
    """A file's outermost record. Its content is always in today's form, whichever version it was read from."""

    FORMAT: ClassVar[Format]

    format_version: int = Field(FORMAT_VERSION, ge=1)  # This is the version that was read.

    @field_serializer("format_version")
    def _written_version(self, _: int) -> int:
        return FORMAT_VERSION

    @classmethod
    def _migrate(cls, content: Any, tensors: Tensors, path: Path) -> None:
        migrate(cls.FORMAT, content["format_version"], content, tensors, path)


def _checksum(text: bytes) -> bytes:
    """Gives a text's length and its CRC-32, and then the CRC-32 of those two."""
    return _guarded(b"%d:%08x" % (len(text), zlib.crc32(text)))


def _guarded(value: bytes) -> bytes:
    return b"%s:%08x" % (value, zlib.crc32(value))


def _is_damaged(text: bytes) -> bool:
    """Damage keeps a file's length, if it leaves valid JSON. Most edits by hand do not, and are taken as meant."""
    content = json.loads(text)
    if "checksum" not in content:
        return False
    stored = ascii(content["checksum"])[1:-1].encode()
    found = _checksum(text.replace(stored, b"", 1))
    is_edited = stored == _guarded(stored.rpartition(b":")[0]) and stored.split(b":")[0] != found.split(b":")[0]
    return stored != found and not is_edited
