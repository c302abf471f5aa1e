"""What made a file."""

import json
import subprocess
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import distribution, version
from pathlib import Path


def provenance(*libraries: str) -> dict[str, str]:
    versions = {name: version(name) for name in ("hpc-ldm", "numpy", *libraries)}
    commit = _commit()
    return {"created": datetime.now(UTC).isoformat(timespec="seconds"), **versions} | (
        {"commit": commit} if commit else {}
    )


@cache
def _commit() -> str | None:
    """Finds the commit, if the package runs from a checkout or was installed from a git URL."""
    package = Path(__file__).parent
    if (package.parent / ".git").exists() and (package / "kernels/cpp").is_dir():
        return checkout_commit(package)
    origin = json.loads(distribution("hpc-ldm").read_text("direct_url.json") or "{}")
    return origin.get("vcs_info", {}).get("commit_id")


def checkout_commit(folder: Path) -> str | None:
    """Returns a checkout's commit, which ends in -modified if the folder differs from it."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()

    try:
        return git("rev-parse", "HEAD") + ("-modified" if git("status", "--porcelain", ".") else "")
    except (OSError, subprocess.CalledProcessError):
        return None
