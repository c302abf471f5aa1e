"""ParaView's two lists of files with their times: .pvd and .series."""

import json
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Step
from hpc_ldm.importing.readers.base import SeriesReader
from hpc_ldm.importing.readers.vtk import VTK_XML, read_listed

log = logging.getLogger(__name__)

_Entries = list[tuple[Path, float | None]]


def _pvd_entries(path: Path) -> _Entries:
    elements = [element for element in ElementTree.parse(path).iter("DataSet") if element.get("file")]
    entries = [
        (_found(path, element.attrib["file"]), float(time) if (time := element.get("timestep")) else None)
        for element in elements
    ]
    times = {time for _, time in entries}
    if len({tuple(element.get(key) for key in ("group", "part", "name")) for element in elements}) > 1:
        # The parts of one time may be listed apart. Without times, they make a single step.
        return [(file, 0.0) for file, _ in entries] if None in times else _by_time(entries)
    if len(times) == 1 < len(entries) and None not in times:
        log.warning("%s gives all its files one time, so that is not used.", path)
        return [(file, None) for file, _ in entries]
    return entries


def _by_time(entries: _Entries) -> _Entries:
    """Brings a time's entries together. A file that is listed again, as after a restart, counts once."""
    return sorted(dict.fromkeys(entries), key=lambda entry: entry[1] or 0.0)


def _series_entries(path: Path) -> _Entries:
    files = json.loads(path.read_text(encoding="utf-8-sig"))["files"]
    return [(_found(path, one["name"]), float(one["time"]) if "time" in one else None) for one in files]


def _found(holder: Path, name: str) -> Path:
    """Also looks where a file lies after it came from Windows or another folder.

    foamToVTK's series of legacy files lists only the middle of each name.
    """
    plain = Path(name.replace("\\", "/"))
    inner = Path(holder.stem)
    names = (
        Path(name),
        plain,
        Path(f"{inner.stem}{name}{inner.suffix}"),
        *([Path(plain.name)] if plain.is_absolute() else []),
    )
    for own in names:
        if (holder.parent / own).is_file():
            return holder.parent / own
    raise HpcLdmError(f"{holder} lists {holder.parent / name}, which is missing. Restore it, or delete its entry.")


def _reader(name: str, notes: str, suffix: str, entries: Callable[[Path], _Entries]) -> SeriesReader:
    return SeriesReader(
        name=name,
        notes=notes,
        recognises=lambda file: file.suffix == suffix,
        read=lambda ref: [Step(str(file), time, partial(read_listed, file), file) for file, time in entries(ref.path)],
        listed=lambda path: [own for file, _ in entries(path) for own in (file, *VTK_XML.listed(file))],
    )


PVD = _reader("PVD", "It lists VTK files with their times, and may have several for each.", ".pvd", _pvd_entries)
SERIES = _reader(".series", "The same in JSON, as `foamToVTK` writes it.", ".series", _series_entries)
