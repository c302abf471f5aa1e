"""[NAME=]FILE[:KEY] on the command line."""

import glob
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import accessing
from hpc_ldm.machine import within_memory


@dataclass(frozen=True)
class FileRef:
    """A file that a flag names, and perhaps the key of something in it."""

    path: Path
    key: str | None = None

    def __str__(self) -> str:
        return f"{self.path}:{self.key}" if self.key else str(self.path)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorts by the numbers in the names, so that run2 comes before run10, and nu0.25 before nu0.5."""

    def parts(name: str) -> list[str | float]:
        pieces = re.split(r"([0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]{1,2}(?![0-9]))?)", name)
        return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)]

    ordered = sorted(sorted(names), key=parts)
    if any(parts(one) == parts(other) and "." in one for one, other in pairwise(ordered)):
        # Re100.1 and Re100.10 are no decimals.
        return sorted(ordered, key=lambda name: parts(name.replace(".", "/")))
    return ordered


def find_files(flag: str, text: str) -> list[FileRef]:
    if refs := matching_files(text):
        return refs
    if Path(text).is_dir():
        raise HpcLdmError(
            f"{flag} {text} is a folder, and neither a Zarr store nor an OpenFOAM case. Give a file in it, or a quoted "
            f'pattern such as "{_pattern_in(Path(text))}".'
        )
    raise HpcLdmError(f"{flag} {text}: there is no such file. Give FILE or FILE:KEY.")


def _pattern_in(folder: Path) -> Path:
    """Matches the files that list a series, or else the commonest kind, in the folder or one level below it."""
    patterns = Counter(
        level + path.suffix
        for level in ("*", "*/*")
        for path in sorted(islice(folder.glob(level), 10_000))
        if path.suffix and path.is_file()
    )
    listings = [pattern for pattern in patterns if pattern.endswith((".pvd", ".xdmf", ".series"))]
    return folder / (listings[0] if listings else max(patterns, key=patterns.__getitem__, default="*.vtu"))


def find_named_files(flag: str, text: str) -> tuple[str | None, list[FileRef]]:
    """A path may hold = and : itself, so the files that exist decide."""
    if not matching_files(text):
        for equals in re.finditer("=", text):
            if equals.start() and (refs := matching_files(text[equals.end() :])):
                return text[: equals.start()], refs
    return None, find_files(flag, text)


def matching_files(text: str) -> list[FileRef]:
    cuts = [(text, None), *((text[: colon.start()], text[colon.end() :]) for colon in re.finditer(":", text))]
    for pattern, key in cuts:
        expanded = glob.glob(str(Path(pattern).expanduser()) if pattern.startswith("~/") else pattern)  # noqa: PTH207
        names = glob.glob(glob.escape(pattern)) or in_natural_order(expanded)  # noqa: PTH207
        if files := [FileRef(Path(name), key or None) for name in names if _holds_data(Path(name))]:
            return files
    return []


def _holds_data(path: Path) -> bool:
    return path.is_file() or is_zarr_store(path) or is_openfoam_case(path)


def is_zarr_store(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_openfoam_case(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in ("system/controlDict", "constant/polyMesh"))


@contextmanager
def reading(name: object) -> Iterator[None]:
    try:
        with accessing(name), within_memory(str(name), "Split it, or save it in a format that is read in pieces."):
            yield
    except HpcLdmError:
        raise
    except Exception as error:  # Each format's library has errors of its own.
        reason = f"{type(error).__name__}: {error}"[:300]
        raise HpcLdmError(
            f"{name} cannot be read ({reason}). If other programs cannot open it either, copy or write it again. "
            "If they can, save it from them in another format."
        ) from error
