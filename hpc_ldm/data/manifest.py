"""The manifest, which is written last and makes a folder a dataset."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import refresh_listing, sha256
from hpc_ldm.records import Record, VersionedRecord

MANIFEST_NAME = "manifest.json"
PLAN_NAME = "plan.json"  # It stands in for the manifest while `generate` is at work.
Precision = Literal["float32", "float64"]
Extent = tuple[tuple[float, float], ...]  # Each side has its first and last coordinates.


class StoredFile(Record):
    """A file of a dataset, with the size and the checksum that show it to be whole."""

    file: Annotated[str, Field(pattern=r"^\w[\w.-]*$")]
    size: int
    sha256: str

    @staticmethod
    def of(path: Path) -> "StoredFile":
        return StoredFile(file=path.name, size=path.stat().st_size, sha256=sha256(path))

    def fault(self, folder: Path, thorough: bool) -> str | None:
        path = folder / self.file
        if not path.is_file():
            return f"{path} is missing"
        if (size := path.stat().st_size) != self.size:
            return f"{path} {'is truncated' if size < self.size else 'has grown'}: {size} bytes, not {self.size}"
        if thorough and sha256(path) != self.sha256:
            return f"{path} is damaged: its checksum does not match"
        return None


class Shard(StoredFile):
    """An HDF5 file of a dataset, with the numbers of its trajectories and the solver that made them."""

    trajectories: tuple[int, ...]
    solver: str | None = None


class Manifest(VersionedRecord):
    """A dataset's shapes, names, splits and files. docs/reference/formats.md describes each key."""

    FORMAT = "dataset"

    space: tuple[int, ...]
    fields: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    precision: Precision = "float32"
    train_until: float | None = None
    validate_until: float | None = None
    splits: dict[str, tuple[int, ...]]
    shards: tuple[Shard, ...]
    coords: StoredFile | None = None
    extent: Extent | None = None
    provenance: dict[str, Any]

    @model_validator(mode="after")
    def _check_splits(self) -> Self:
        stored = {number for shard in self.shards for number in shard.trajectories}
        listed = [number for numbers in self.splits.values() for number in numbers]
        if len(set(listed)) < len(listed) or not stored.issuperset(listed):
            raise ValueError("a trajectory is in two splits or in no shard")
        return self

    def files(self) -> list[StoredFile]:
        return [*self.shards, *([self.coords] if self.coords else [])]

    def next_number(self) -> int:
        """Returns a number beyond every trajectory's, failed ones too. No shard has it as its own number either."""
        failed = [failure["trajectory"] for failure in self.provenance.get("failed", ())]
        return 1 + max([*failed, *(number for shard in self.shards for number in shard.trajectories)])

    def remedy(self) -> str:
        """Says how to get a lost or damaged file back."""
        if "request" in self.provenance:
            return "Run the same `generate` again to redo only that, or restore the file."
        return "Restore the file, or make the dataset again in a new folder."

    def fingerprint(self) -> str:
        """Returns a hash that is equal for equal files, whenever and in whichever format version they were listed.

        Runs and sweeps store it. A key at its default is left out, so a new key changes no fingerprint, and no
        default of this class may ever change.
        """
        content = self.model_dump_json(exclude={"format_version", "provenance"}, exclude_defaults=True)
        return hashlib.sha256(content.encode()).hexdigest()

    def write(self, folder: Path) -> None:
        self.write_file(folder / MANIFEST_NAME)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_NAME
    if not path.is_file():
        refresh_listing(folder)  # Another node may just have written it.
    if path.is_file():
        return Manifest.read_file(path)
    if (folder / PLAN_NAME).exists():
        raise HpcLdmError(f"The dataset in {folder} is unfinished. Run the same `generate` again to resume it.")
    inner = folder / "data"
    hint = (
        f"Did you mean {inner}?"
        if (inner / MANIFEST_NAME).exists()
        else "Make one with `hpc-ldm import` or `generate`."
    )
    raise HpcLdmError(f"There is no dataset at {folder}: {MANIFEST_NAME} is missing. {hint}")
