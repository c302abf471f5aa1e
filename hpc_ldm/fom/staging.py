"""A dataset's folder while it is being generated: the plan, and a record of each shard and each failure."""

import logging
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from hpc_ldm.claims import claim, is_vacant
from hpc_ldm.data.geometry import MESH_NAME
from hpc_ldm.data.manifest import MANIFEST_NAME, PLAN_NAME, Manifest, Shard, read_manifest
from hpc_ldm.data.new_folder import clear_stagings
from hpc_ldm.data.shards import SHARD_NAMES
from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files, require_disk, require_replaceable
from hpc_ldm.fom.failures import FAILURE_NAMES, Failure
from hpc_ldm.fom.plan import DatasetRequest
from hpc_ldm.fom.resuming import resumed_request
from hpc_ldm.records import Record

log = logging.getLogger(__name__)

_RECEIPT = ".receipt"
_RECEIPT_NAMES = SHARD_NAMES + re.escape(_RECEIPT)
_DISK_MARGIN = 1.02
_Kind = TypeVar("_Kind", bound=Record)


def write_receipt(folder: Path, shard: Shard) -> None:
    shard.write_file(folder / (shard.file + _RECEIPT))


def _is_plan(path: Path) -> bool:
    """A user may keep a plan.json of their own beside a finished dataset."""
    try:
        return path.is_file() and bool(DatasetRequest.parse(path.read_bytes(), path))
    except DamagedFileError:
        return False


@dataclass(frozen=True)
class EarlierWork:
    """What earlier jobs have left in a dataset's folder."""

    request: DatasetRequest | None = None  # The work goes on with this one. It is None if there is nothing to keep.
    shards: list[Shard] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    manifest: Manifest | None = None  # A finished dataset has one.
    is_amended: bool = False  # The request has taken over a mended file or the solver's new settings.

    @property
    def listed(self) -> frozenset[int]:
        """The trajectories of a finished dataset."""
        return frozenset(
            number for shard in (self.manifest.shards if self.manifest else ()) for number in shard.trajectories
        )


class DatasetStaging:
    """The folder of a dataset that is being generated or mended. Only the leading rank changes it."""

    def __init__(self, folder: Path, claims: ExitStack) -> None:
        """A finished dataset is claimed only to mend it, so that many jobs can check it at once."""
        self.folder = folder
        self._claims = claims
        self._is_claimed = False

    def open(self, request: DatasetRequest, keeps_shards: bool, appends: bool = False) -> EarlierWork:
        """Reads what earlier jobs recorded. Refuses a folder with anything else, or with data of another request."""
        folder = self.folder
        plan = folder / PLAN_NAME
        if folder.is_file():
            raise HpcLdmError(f"{folder} is neither empty nor a dataset. Choose another --out.")
        if appends:
            read_manifest(folder)
        if appends or _is_plan(plan) or not (folder / MANIFEST_NAME).exists():
            self._claim()
        shards = {shard.file: shard for shard in self._records(Shard, _RECEIPT_NAMES)}
        failures = self._records(Failure, FAILURE_NAMES)
        manifest = None
        if (folder / MANIFEST_NAME).exists():
            manifest = read_manifest(folder)
            if not (stored := DatasetRequest.of(manifest, folder)):
                remedy = "Add to it with `import --append`." if appends else "Choose another --out."
                raise HpcLdmError(f"{folder} holds a dataset that `generate` did not make. {remedy}")
            stored = DatasetRequest.read_file(plan) if _is_plan(plan) else stored
            shards = {shard.file: shard for shard in manifest.shards} | shards
            failures = [Failure(**failure) for failure in manifest.provenance.get("failed", ())] + failures
        elif plan.exists():
            stored = DatasetRequest.read_file(plan)
            if not self._paths(SHARD_NAMES) and stored.content() != request.content():
                return EarlierWork()  # Nothing is solved, so the user may mend anything.
        elif is_vacant(folder):
            return EarlierWork()
        else:
            raise HpcLdmError(f"{folder} is neither empty nor a dataset. Choose another --out.")
        resumed = resumed_request(stored, request, keeps_shards, folder)
        return EarlierWork(resumed, list(shards.values()), failures, manifest, resumed is not stored)

    def begin(self, request: DatasetRequest, needed_bytes: int, earlier: EarlierWork) -> None:
        self._claim()
        remedy = "Make room, choose another --out, or lower sampling.points or sampling.count."
        require_disk(self.folder, needed_bytes * _DISK_MARGIN, "The dataset", remedy)
        require_replaceable(self.folder / PLAN_NAME, _is_plan, "the plan of a dataset")
        if earlier.is_amended or not earlier.request:  # Those failures were another request's.
            self._remove(FAILURE_NAMES)
        request.write_file(self.folder / PLAN_NAME)

    def unsolved_failures(self) -> list[Failure]:
        """Reads the failures that are on the disk, without those that a later try has solved."""
        solved = {number for shard in self._records(Shard, _RECEIPT_NAMES) for number in shard.trajectories}
        return [failure for failure in self._records(Failure, FAILURE_NAMES) if failure.trajectory not in solved]

    def finish(self, manifest: Callable[[], Manifest]) -> None:
        if self._is_claimed:
            manifest().write(self.folder)
            self._remove(f"{_RECEIPT_NAMES}|{FAILURE_NAMES}")
            if _is_plan(self.folder / PLAN_NAME):
                (self.folder / PLAN_NAME).unlink()

    def _claim(self) -> None:
        if not self._is_claimed:
            self._claims.enter_context(claim(self.folder))
            self._is_claimed = True
            names = f"{SHARD_NAMES}|{_RECEIPT_NAMES}|{FAILURE_NAMES}|{any_of(PLAN_NAME, MANIFEST_NAME, MESH_NAME)}"
            remove_partial_files(self.folder, names)
            if (self.folder / MANIFEST_NAME).exists():
                clear_stagings(self.folder)

    def _paths(self, names: str) -> list[Path]:
        return [path for path in self.folder.glob("*") if re.fullmatch(names, path.name)]

    def _remove(self, names: str) -> None:
        for path in self._paths(names):
            path.unlink()

    def _records(self, kind: type[_Kind], names: str) -> list[_Kind]:
        records = []
        for path in self._paths(names):
            try:
                records.append(kind.read_file(path))
            except DamagedFileError:
                log.warning("%s is damaged, so what it records is solved again.", path)
        return records
