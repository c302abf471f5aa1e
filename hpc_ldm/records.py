"""Metadata that is stored as JSON, and read back through the migrations."""

import json
import re
import zlib
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import accessing, write_atomically
from hpc_ldm.migrations import FORMAT_VERSION, Format, Tensors, migrate

# A file's first key has the length and the CRC-32 of the text after it.
_CHECKSUM = re.compile(rb'\{\n "checksum": "([0-9]+):([^"]*)",')


class Record(BaseModel):
    """Immutable metadata that can be stored as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")

    def write_file(self, path: Path) -> None:
        rest = self.model_dump_json(indent=1).encode().removeprefix(b"{")
        write_atomically(path, b'{\n "checksum": "%d:%08x",%s' % (len(rest), zlib.crc32(rest), rest))

    @classmethod
    def read_file(cls, path: Path) -> Self:
        """Refuses a file that has changed and kept its length, as damaged ones do. Most edits by hand do not."""
        with accessing(path):
            text = path.read_bytes()
        record = cls.parse(text, path)
        if found := _CHECKSUM.match(text):
            rest = text[found.end() :]
            if int(found[1]) == len(rest) and found[2] != b"%08x" % zlib.crc32(rest):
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
