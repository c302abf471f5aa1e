"""What made a file."""

from datetime import UTC, datetime
from importlib.metadata import version


def provenance(*libraries: str) -> dict[str, str]:
    versions = {name: version(name) for name in ("hpc-ldm", "numpy", *libraries)}
    return {"created": datetime.now(UTC).isoformat(timespec="seconds"), **versions}
