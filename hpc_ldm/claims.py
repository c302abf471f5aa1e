"""One writer for a folder. Locks fail on Lustre and NFS, so a claim is a file whose age is its heartbeat."""

import os
import re
import secrets
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import make_folder, writing
from hpc_ldm.machine import process_status
from hpc_ldm.records import Record, VersionedRecord
from hpc_ldm.slurm import has_left_its_nodes

CLAIM_PATTERN = "claim-*.json"
_CLAIM_NAME = re.compile(r"claim-[0-9a-f]{12}\.json")
_CLAIM_START = b'{"format_version":'
_SECONDS_BETWEEN_BEATS = 15
_SECONDS_UNTIL_DEAD = 180  # NFS may show a file's age a minute late
_ATTEMPTS = 4


class Job(Record):
    """The Slurm job that a process belongs to, and how often it has been requeued."""

    cluster: str
    number: str
    restarts: int


class Owner(VersionedRecord):
    """The process that holds a claim, with what another needs to tell whether it still lives."""

    FORMAT = "claim"

    host: str
    process: int
    process_table: str | None  # Host names repeat, in containers above all.
    started: str | None  # Process numbers are reused.
    job: Job | None

    @classmethod
    def this_process(cls) -> "Owner":
        table = None
        job = None
        variables = os.environ
        with suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            table = f"{boot} {Path('/proc/self/ns/pid').readlink()}"
        if number := variables.get("SLURM_JOB_ID"):
            restarts = int(variables.get("SLURM_RESTART_COUNT", 0))
            job = Job(cluster=variables.get("SLURM_CLUSTER_NAME", ""), number=number, restarts=restarts)
        process = os.getpid()
        return cls(host=socket.gethostname(), process=process, process_table=table, started=_start_of(process), job=job)

    def is_dead(self, silence: float, asker: "Owner", is_same_user: bool) -> bool:
        if self.process_table and self.process_table == asker.process_table:
            try:
                os.kill(self.process, 0)
                return _start_of(self.process) != self.started
            except ProcessLookupError:
                return True
            except PermissionError:  # The process is another user's, whose details may be hidden.
                pass
        if self.job and asker.job and self.job.cluster == asker.job.cluster:
            is_requeued = self.job.number == asker.job.number and self.job.restarts < asker.job.restarts
            if is_requeued or has_left_its_nodes(self.job.number, is_same_user):
                return True
        return silence > _SECONDS_UNTIL_DEAD

    def __str__(self) -> str:
        return f"process {self.process} on {self.host}" + (f" (Slurm job {self.job.number})" if self.job else "")


@contextmanager
def claim(folder: Path) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the claim has been taken over, as after a long suspension."""
    is_new = not folder.exists()
    path = folder / CLAIM_PATTERN.replace("*", secrets.token_hex(6))
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_SECONDS_BETWEEN_BEATS):
            with suppress(OSError):
                os.utime(path)

    def check() -> None:
        if not path.exists():
            raise HpcLdmError(f"The claim on {folder} is gone: another job has taken the folder over. This one ends.")

    try:
        _contend(path)
        threading.Thread(target=beat, daemon=True).start()
        yield check
    finally:
        released.set()
        with suppress(OSError):
            path.unlink(missing_ok=True)
            if is_new:
                folder.rmdir()  # This succeeds only if nothing was written.


def is_vacant(folder: Path, ours: Collection[Path] = ()) -> bool:
    """Tells whether a folder holds nothing but claims and `ours`. A mount point may also have its lost+found."""
    return all(entry in ours or entry.name == "lost+found" or _is_claim(entry) for entry in folder.iterdir())


def _is_claim(path: Path) -> bool:
    """A claim has our name, and begins as one does. It may be cut short."""
    if not _CLAIM_NAME.fullmatch(path.name) or path.is_dir():
        return False
    try:
        with path.open("rb") as file:
            start = b"".join(file.read(64).split())
        return _CLAIM_START.startswith(start[: len(_CLAIM_START)])
    except FileNotFoundError:  # Its owner has just released it.
        return True


def _contend(path: Path) -> None:
    """Each writes its own claim before it looks for others, so two can never both find themselves alone."""
    me = Owner.this_process()
    for _ in range(_ATTEMPTS):
        make_folder(path.parent)
        with writing(path):
            path.write_text(me.model_dump_json(indent=1))
            now = path.stat().st_mtime  # This is by the file server's clock, like the heartbeats.
        others = (other for other in path.parent.glob(CLAIM_PATTERN) if other != path and _is_claim(other))
        rival = next(filter(None, (_living_owner(other, now, me) for other in others)), None)
        if not rival:
            return
        path.unlink()
        time.sleep(secrets.randbelow(200) / 1000)  # The rival may be backing off too.
    raise HpcLdmError(
        f"{path.parent} is in use by {rival}. Wait for it, end it, or choose another --out. "
        f"A claim without a heartbeat lapses after {_SECONDS_UNTIL_DEAD} s."
    )


def _living_owner(path: Path, now: float, me: Owner) -> str | None:
    """Clears a dead owner's claim. So it does one that is not whole: its writer has yet to look for ours."""
    try:
        status = path.stat()
        silence = now - status.st_mtime
        owner = Owner.parse(path.read_bytes(), path)
        if not owner.is_dead(silence, me, status.st_uid == os.getuid()):
            return f"{owner}, last heard from {max(0, silence):.0f} s ago"
    except (FileNotFoundError, DamagedFileError):
        pass
    path.unlink(missing_ok=True)
    return None


def _start_of(process: int) -> str | None:
    status = process_status(process)
    return None if status is None or status[0] == "Z" else status[19]
