"""What the flags of `predict` ask. It needs no torch, so that a wrong one is refused at once."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_ldm.data.names import order_by_name
from hpc_ldm.data.trajectory import check_query_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import select
from hpc_ldm.importing.file_refs import FileRef, find_files, reading
from hpc_ldm.importing.readers import format_names, read_tables, user_file
from hpc_ldm.importing.readers.base import ArrayReader
from hpc_ldm.importing.tables import Decimal
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.predicting.outputs import write_hdf5, write_npz
from hpc_ldm.predicting.paraview import write_xdmf

WRITERS = {".npz": write_npz, ".h5": write_hdf5, ".hdf5": write_hdf5, ".xdmf": write_xdmf}


@dataclass(frozen=True)
class PredictRequest:
    """The flags of `predict`, checked as far as they can be without the model."""

    t: np.ndarray
    mu: np.ndarray
    params: str | None
    decimal: Decimal | None
    initial: str | None
    out: Path

    def __post_init__(self) -> None:
        if self.out.suffix not in WRITERS:
            raise HpcLdmError(f"--out {self.out} must end in one of: {', '.join(WRITERS)}.")
        check_query_times(real_array(self.t, "--times", np.float64), "--times")
        if len(self.mu) and self.params is not None:
            raise HpcLdmError("Give --mu for one query or --params for a table of them, and not both.")

    def input_paths(self) -> list[Path]:
        flags = {"--params": self.params, "--initial": self.initial}
        return [_one_file(flag, text).path for flag, text in flags.items() if text is not None]


def _one_file(flag: str, text: str) -> FileRef:
    first, *others = find_files(flag, text)
    if others:
        raise HpcLdmError(f"{flag} {text} matches {len(others) + 1} files. Give one, with a row for each query.")
    return first


def asked_parameters(request: PredictRequest, spec: ModelSpec) -> np.ndarray:
    """Returns (parameter,), or for a table (row, parameter), in the model's order."""
    if request.params is None:
        return request.mu
    names = [parameter.name for parameter in spec.parameters]
    table = read_tables(_one_file("--params", request.params), request.decimal)[0].by("rows")
    found = table.read(lambda values: values.shape[1] == len(names), f"a column for each of: {', '.join(names)}")
    header = found.names or _names_beside(table.ref, "parameters", len(names)) or names
    mu = found.values[:, order_by_name("parameters", names, header, table.ref)]
    for parameter, values in zip(spec.parameters, mu.T, strict=True):
        parameter.check(values)
    return mu


def read_states(argument: str, spec: ModelSpec, rows: int) -> np.ndarray:
    """Reads initial states (1 or row, *space, field): one for all rows, or one for each."""
    ref = _one_file("--initial", argument)
    shape = (*spec.space, len(spec.fields))
    if (arrays := user_file(ref).arrays) is None:
        raise HpcLdmError(f"--initial {ref} is not a {format_names(ArrayReader)} file.")
    array = select(ref, arrays)[0]
    if [size for size in array.shape if size > 1] not in ([n for n in (count, *shape) if n > 1] for count in (1, rows)):
        raise HpcLdmError(f"--initial {ref} has shape {array.shape}, but the model takes (*space, field) = {shape}.")
    names = [field.name for field in spec.fields]
    order = order_by_name("fields", names, _names_beside(array.ref, "fields", len(names)) or names, ref)
    return real_array(array.whole(), str(ref), spec.precision).reshape(-1, *shape).take(order, -1)


def _names_beside(ref: FileRef, key: str, count: int) -> list[str] | None:
    """Reads the names of an array's last axis, where its file has them as a prediction's does."""
    array = (user_file(ref).arrays or {}).get(key)
    if array is None or array.shape != (count,):
        return None
    with reading(array.ref), array.opened() as values:
        names = [name.decode() if isinstance(name, bytes) else name for name in values[:].tolist()]
    return names if all(isinstance(name, str) for name in names) else None
