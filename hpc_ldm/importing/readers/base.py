"""The four kinds of reader, and a user's file as they see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array
from hpc_ldm.importing.blocks import Step
from hpc_ldm.importing.file_refs import FileRef, reading
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.tables import Decimal, Table


@dataclass(frozen=True, kw_only=True)
class Reader:
    """One format. Messages call it by its `name`, and the docs add its `notes`."""

    name: str
    notes: str
    recognises: Callable[["UserFile"], bool]


@dataclass(frozen=True, kw_only=True)
class ArrayReader(Reader):
    """A container of arrays, which every flag takes. `read` lists them by key, and reads no values.

    A file that has one of the `suffixes` and that no such reader recognises is refused as damaged.
    """

    suffixes: tuple[str, ...]
    read: Callable[[Path], dict[str, Array]]


@dataclass(frozen=True, kw_only=True)
class SeriesReader(Reader):
    """A format for meshes with their fields. `read` lists a file's time steps, and reads no values.

    `listed` names the other files that a file stands for.
    """

    read: Callable[[FileRef], list[Step]]
    listed: Callable[[Path], Sequence[Path]] = lambda _: ()


@dataclass(frozen=True, kw_only=True)
class TrajectoryReader(Reader):
    """A layout of arrays that knows its own axes. `read` gives one part for each mesh, or more."""

    read: Callable[["UserFile"], list[LazyTrajectories]]


@dataclass(frozen=True, kw_only=True)
class TableReader(Reader):
    """A format for small tables: parameters, times, coordinates and cells."""

    read: Callable[[FileRef, Decimal | None], Table]


_ReaderType = TypeVar("_ReaderType", bound=Reader)


@dataclass(frozen=True)
class UserFile:
    """A file that a flag names. What the readers look at to recognise it is read once, when it is first needed."""

    ref: FileRef
    readers: Sequence[Reader]

    @property
    def path(self) -> Path:
        return self.ref.path

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @cached_property
    def magic(self) -> bytes:
        """The file's first bytes say more of its format than its name does."""
        if self.path.is_dir():
            return b""
        with reading(self.path), self.path.open("rb") as file:
            return file.read(8)

    @cached_property
    def arrays(self) -> dict[str, Array] | None:
        """The file's arrays by key, or None if it is no container of arrays."""
        with reading(self.path):
            if reader := self.reader(ArrayReader):
                return reader.read(self.path)
        if any(isinstance(reader, ArrayReader) and self.suffix in reader.suffixes for reader in self.readers):
            raise HpcLdmError(f"{self.path} does not begin as a {self.path.suffix} file does. Copy or write it again.")
        return None

    @property
    def layout(self) -> dict[str, Array]:
        """The arrays in which to look for a published layout. A user who names a key asks for that array alone."""
        return {} if self.ref.key else self.arrays or {}

    def reader(self, kind: type[_ReaderType]) -> _ReaderType | None:
        """Finds the first reader of this kind that recognises the file."""
        with reading(self.path):
            return next((one for one in self.readers if isinstance(one, kind) and one.recognises(self)), None)
