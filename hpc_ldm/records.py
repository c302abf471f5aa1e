"""Metadata that is stored as JSON, and read back through the migrations."""

import json
from pathlib import Path
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.migrations import FORMAT_VERSION, Format, Tensors, migrate


class Record(BaseModel):
    """Immutable metadata that can be stored as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")


class VersionedRecord(Record):
    """A file's outermost record. Its content is always in today's form, whichever version it was read from."""

    FORMAT: ClassVar[Format]

    format_version: int = Field(FORMAT_VERSION, ge=1)  # This is the version that was read.

    @field_serializer("format_version")
    def _written_version(self, _: int) -> int:
        return FORMAT_VERSION

    @classmethod
    def parse(cls, text: str | bytes, path: Path, tensors: Tensors | None = None) -> Self:
        """Reads the JSON of any released version. The `tensors` that were stored with it are migrated in place."""
        try:
            content = json.loads(text)
            migrate(cls.FORMAT, content["format_version"], content, {} if tensors is None else tensors, path)
            return cls.model_validate(content)
        except HpcLdmError:
            raise
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise DamagedFileError(f"{path} is damaged ({place}: {first['msg']}). Restore it.") from error
        except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
            raise DamagedFileError(f"{path} is damaged or was not written by hpc-ldm ({error}). Restore it.") from error
