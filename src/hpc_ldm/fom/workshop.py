"""A dataset's folder while it is being generated: the plan, and a receipt for each finished shard."""

import logging
import shutil
from pathlib import Path

from pydantic import ValidationError

from hpc_ldm.config.schema import differences
from hpc_ldm.data.manifest import MANIFEST_NAME, PLAN_NAME, Manifest, Shard, read_manifest
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import parse_record, remove_partial_files, write_atomically
from hpc_ldm.fom.plan import Request

log = logging.getLogger(__name__)

_RECEIPT = ".receipt"
_DISK_MARGIN = 1.02


class Workshop:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def open(self, request: Request) -> list[Shard]:
        """The shards that an earlier run recorded. Refuses a folder that holds anything else."""
        folder, plan = self.folder, self.folder / PLAN_NAME
        remove_partial_files(folder)
        if (folder / MANIFEST_NAME).exists():
            manifest = read_manifest(folder)
            if not (stored := Request.of(manifest, self.folder)):
                raise HpcLdmError(f"{folder} holds a dataset that `generate` did not make. Choose another --out.")
            self._check_same(stored, request)
            return list(({shard.file: shard for shard in manifest.shards} | self._receipts()).values())
        if plan.exists():
            self._check_same(parse_record(Request, plan.read_bytes(), plan), request)
            return list(self._receipts().values())
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise HpcLdmError(f"{folder} is neither empty nor a dataset. Choose another --out.")
        return []

    def begin(self, request: Request, needed_bytes: int) -> None:
        existing = next(path for path in (self.folder, *self.folder.absolute().parents) if path.exists())
        needed, free = needed_bytes * _DISK_MARGIN, shutil.disk_usage(existing).free
        if needed > free:
            raise HpcLdmError(
                f"The dataset needs {needed / 1e9:.3g} GB more, and the disk of {self.folder} has {free / 1e9:.3g} GB "
                "free. Make room, choose another --out, or lower sampling.points."
            )
        write_atomically(self.folder / PLAN_NAME, request.model_dump_json(indent=1))

    def record(self, shard: Shard) -> None:
        write_atomically(self.folder / (shard.file + _RECEIPT), shard.model_dump_json())

    def finish(self, manifest: Manifest) -> None:
        if self.unfinished():
            manifest.write(self.folder)
        for path in self.folder.glob(f"*{_RECEIPT}"):
            path.unlink()
        (self.folder / PLAN_NAME).unlink(missing_ok=True)

    def unfinished(self) -> bool:
        return (self.folder / PLAN_NAME).exists()

    def _receipts(self) -> dict[str, Shard]:
        shards = {}
        for path in self.folder.glob(f"*{_RECEIPT}"):
            try:
                shard = Shard.model_validate_json(path.read_bytes())
                shards[shard.file] = shard
            except ValidationError:
                log.warning("%s is damaged, so its shard is solved again.", path)
        return shards

    def _check_same(self, before: Request, now: Request) -> None:
        if changes := differences(before, now):
            raise HpcLdmError(
                f"{self.folder} holds data of other settings: {'; '.join(changes)}. Choose another --out."
            )
