"""Where Triton keeps what it compiles. Its default is the home folder, where nodes overwrite each other's files."""

import os
import socket
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def use_local_cache() -> None:
    """Points Triton to a folder of this node's, unless the user has chosen one."""
    if not (os.environ.get("TRITON_CACHE_DIR") or os.environ.get("TRITON_HOME")):
        # The name keeps nodes apart even where the temporary folder is shared.
        name = f"hpc-ldm-triton-{os.getuid()}-{socket.gethostname()}"
        folders = (Path(parent, name) for parent in (tempfile.gettempdir(), "/var/tmp", "/dev/shm"))
        os.environ["TRITON_CACHE_DIR"] = str(next(filter(_can_hold_code, folders), Path.home() / ".triton" / name))


def _can_hold_code(folder: Path) -> bool:
    """Triton loads libraries from its cache, so the folder must allow that, and be writable by this user alone."""
    with suppress(OSError):
        if os.statvfs(folder.parent).f_flag & os.ST_NOEXEC:
            return False
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        return stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
    return False
