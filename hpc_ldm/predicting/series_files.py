"""The files that one --out NAME.xdmf stands for: a series, or a numbered one for each row, each with its HDF5 file."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from hpc_ldm.data.hdf5 import open_hdf5
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import remove_partial_files, require_replaceable, writing
from hpc_ldm.predicting.outputs import ESTIMATES, require_not_input

log = logging.getLogger(__name__)

NOT_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
OUT_ATTRIBUTE = "out"  # An HDF5 file names its --out here, since u-1.xdmf may be a row of u.xdmf or stand alone.


def series_paths(out: Path, rows: int | None) -> list[Path]:
    """`rows` is None for a single query."""
    if rows is None:
        return [out]
    return [out.with_stem(f"{out.stem}-{index:0{len(str(rows - 1))}d}") for index in range(rows)]


def values_path(series: Path) -> Path:
    return series.with_name(f"{series.name.replace(':', '-')}.h5")  # XDMF parts a file from its key by a colon.


def prepare_series(out: Path, rows: int | None, inputs: Sequence[Path]) -> None:
    """Refuses to replace anything but earlier predictions, and clears what a killed command left."""
    if NOT_XML.search(out.name):
        raise HpcLdmError(f"--out {out.name!a} has a character that XDMF cannot hold. Choose another name.")
    for series in series_paths(out, rows):
        for path, is_ours in ((series, _is_series), (values_path(series), _is_values)):
            require_not_input(path, inputs)
            require_replaceable(path, is_ours, "an earlier prediction")
    remove_partial_files(out.parent, rf"{_stems(out)}\.xdmf(\.h5)?")


def remove_stale_series(out: Path, rows: int | None, inputs: Sequence[Path]) -> None:
    """Removes what an earlier command with this --out wrote and this one has not, which would pass for its answer."""
    current = set(map(values_path, series_paths(out, rows)))
    for values in sorted(set(out.parent.iterdir()) - current):
        found = re.fullmatch(rf"{_stems(out)}\.xdmf\.h5", values.name)
        if not (found and _is_values(values)):
            continue
        series = out.with_stem(out.stem + (found["row"] or ""))
        with open_hdf5(values) as file:
            owner = file.attrs.get(OUT_ATTRIBUTE)
        if owner == ascii(out.name) and not any(map(values.samefile, inputs)):
            with writing(series):
                if series.is_file() and _is_series(series):
                    series.unlink()
                values.unlink()
        elif owner in (None, ascii(out.name)):
            log.warning("%s is from an earlier prediction, and is left as it is.", series)


def _stems(out: Path) -> str:
    return re.escape(out.stem).replace(":", "[:-]") + "(?P<row>-[0-9]+)?"


def _is_series(path: Path) -> bool:
    with path.open("rb") as file:
        return b'<Grid Name="surrogate" GridType="Uniform">' in file.read(1024)


def _is_values(path: Path) -> bool:
    try:
        with open_hdf5(path) as file:
            return {key for key in file if not key.isdecimal()} - {ESTIMATES} == {"points", "cells"} and "0/0" in file
    except (OSError, RuntimeError):
        return False
