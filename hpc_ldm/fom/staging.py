"""A dataset's folder while it is being generated: the plan, and a receipt for each finished shard."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from pydantic import ValidationError

from hpc_ldm.claims import CLAIM_PATTERN, claim
from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.data.manifest import MANIFEST_NAME, PLAN_NAME, Manifest, Shard, read_manifest
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import remove_partial_files, require_disk, write_atomically
from hpc_ldm.fom.plan import DatasetRequest

log = logging.getLogger(__name__)

_RECEIPT = ".receipt"
_DISK_MARGIN = 1.02


def write_receipt(folder: Path, shard: Shard) -> None:
    write_atomically(folder / (shard.file + _RECEIPT), shard.model_dump_json())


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
        if plan.exists() or not (folder / MANIFEST_NAME).exists():
            self._claim()
        if (folder / MANIFEST_NAME).exists():
            manifest = read_manifest(folder)
            if not (stored := DatasetRequest.of(manifest, self.folder)):
                raise HpcLdmError(f"{folder} holds a dataset that `generate` did not make. Choose another --out.")
            self._check_same(stored, request)
            return stored, list(({shard.file: shard for shard in manifest.shards} | self._receipts()).values())
        if plan.exists():
            stored = DatasetRequest.parse(plan.read_bytes(), plan)
            self._check_same(stored, request)
            return stored, list(self._receipts().values())
        if any(not entry.match(CLAIM_PATTERN) for entry in folder.iterdir()):
            raise HpcLdmError(f"{folder} is neither empty nor a dataset. Choose another --out.")
        return None, []

    def begin(self, request: DatasetRequest, needed_bytes: int) -> None:
        self._claim()
        remedy = "Make room, choose another --out, or lower sampling.points."
        require_disk(self.folder, needed_bytes * _DISK_MARGIN, "The dataset", remedy)
        write_atomically(self.folder / PLAN_NAME, request.model_dump_json(indent=1))

    def finish(self, manifest: Callable[[], Manifest]) -> None:
        if self._is_claimed:
            manifest().write(self.folder)
            for path in self.folder.glob(f"*{_RECEIPT}"):
                path.unlink()
            (self.folder / PLAN_NAME).unlink(missing_ok=True)

    def _claim(self) -> None:
        if not self._is_claimed:
            self._claims.enter_context(claim(self.folder))
            self._is_claimed = True
            remove_partial_files(self.folder)

    def _receipts(self) -> dict[str, Shard]:
        shards = {}
        for path in self.folder.glob(f"*{_RECEIPT}"):
            try:
                shard = Shard.model_validate_json(path.read_bytes())
                shards[shard.file] = shard
            except ValidationError:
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
