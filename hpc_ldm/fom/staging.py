"""A dataset's folder while it is being generated: the plan, and a receipt for each finished shard."""

import logging
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from hpc_ldm.claims import claim, is_vacant
from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.data.geometry import MESH_NAME
from hpc_ldm.data.manifest import MANIFEST_NAME, PLAN_NAME, Manifest, Shard, read_manifest
from hpc_ldm.data.shards import SHARD_NAMES
from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files, require_disk, require_replaceable
from hpc_ldm.fom.plan import DatasetRequest

log = logging.getLogger(__name__)

_RECEIPT = ".receipt"
_RECEIPT_NAMES = SHARD_NAMES + re.escape(_RECEIPT)
_DISK_MARGIN = 1.02


def write_receipt(folder: Path, shard: Shard) -> None:
    shard.write_file(folder / (shard.file + _RECEIPT))


def _is_plan(path: Path) -> bool:
    """A user may keep a plan.json of their own beside a finished dataset."""
    try:
        return path.is_file() and bool(DatasetRequest.parse(path.read_bytes(), path))
    except DamagedFileError:
        return False


class DatasetStaging:
    """The folder of a dataset that is being generated or mended. Only the leading rank uses it."""

    def __init__(self, folder: Path, claims: ExitStack) -> None:
        """A finished dataset is claimed only to mend it, so that many jobs can check it at once."""
        self.folder = folder
        self._claims = claims
        self._is_claimed = False

    def open(self, request: DatasetRequest) -> tuple[DatasetRequest | None, list[Shard]]:
        """Returns the request and the shards that an earlier job recorded. Refuses a folder with anything else."""
        folder = self.folder
        plan = self.folder / PLAN_NAME
        if folder.is_file():
            raise HpcLdmError(f"{folder} is neither empty nor a dataset. Choose another --out.")
        if _is_plan(plan) or not (folder / MANIFEST_NAME).exists():
            self._claim()
        if (folder / MANIFEST_NAME).exists():
            manifest = read_manifest(folder)
            if not (stored := DatasetRequest.of(manifest, self.folder)):
                raise HpcLdmError(f"{folder} holds a dataset that `generate` did not make. Choose another --out.")
            self._check_same(stored, request)
            return stored, list(({shard.file: shard for shard in manifest.shards} | self._receipts()).values())
        if plan.exists():
            stored = DatasetRequest.read_file(plan)
            self._check_same(stored, request)
            return stored, list(self._receipts().values())
        if not is_vacant(folder):
            raise HpcLdmError(f"{folder} is neither empty nor a dataset. Choose another --out.")
        return None, []

    def begin(self, request: DatasetRequest, needed_bytes: int) -> None:
        self._claim()
        remedy = "Make room, choose another --out, or lower sampling.points."
        require_disk(self.folder, needed_bytes * _DISK_MARGIN, "The dataset", remedy)
        require_replaceable(self.folder / PLAN_NAME, _is_plan, "the plan of a dataset")
        request.write_file(self.folder / PLAN_NAME)

    def finish(self, manifest: Callable[[], Manifest]) -> None:
        if self._is_claimed:
            manifest().write(self.folder)
            for path in self._receipt_paths():
                path.unlink()
            if _is_plan(self.folder / PLAN_NAME):
                (self.folder / PLAN_NAME).unlink()

    def _claim(self) -> None:
        if not self._is_claimed:
            self._claims.enter_context(claim(self.folder))
            self._is_claimed = True
            names = f"{SHARD_NAMES}|{_RECEIPT_NAMES}|{any_of(PLAN_NAME, MANIFEST_NAME, MESH_NAME)}"
            remove_partial_files(self.folder, names)

    def _receipt_paths(self) -> list[Path]:
        return [path for path in self.folder.iterdir() if re.fullmatch(_RECEIPT_NAMES, path.name)]

    def _receipts(self) -> dict[str, Shard]:
        shards = {}
        for path in self._receipt_paths():
            try:
                shard = Shard.read_file(path)
                shards[shard.file] = shard
            except DamagedFileError:
                log.warning("%s is damaged, so its shard is solved again.", path)
        return shards

    def _check_same(self, before: DatasetRequest, now: DatasetRequest) -> None:
        assert now.origin is not None
        comparison = SettingsComparison(flat_settings(before), before.origin, now, now.origin)
        if changes := comparison.conflicts():
            raise HpcLdmError(
                f"{self.folder} holds data of other settings: {'; '.join(changes)}. "
                "State what it had, or choose another --out."
            )
        if before.code != now.code:
            raise HpcLdmError(
                f"{self.folder} holds data of another version of {now.problem.name}. Choose another --out."
            )
        comparison.warn_of_kept(self.folder)
