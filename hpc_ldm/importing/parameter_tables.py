"""A table with a row of parameters for each query or simulation."""

from collections.abc import Sequence

import numpy as np

from hpc_ldm.data.names import order_by_name
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import FileRef, find_files, reading
from hpc_ldm.importing.readers import read_tables, user_file
from hpc_ldm.importing.tables import Decimal


def one_file(flag: str, text: str) -> FileRef:
    first, *others = find_files(flag, text)
    if others:
        raise HpcLdmError(f"{flag} {text} matches {len(others) + 1} files. Give one table.")
    return first


def read_parameters(argument: str, decimal: Decimal | None, names: Sequence[str], whose: str) -> np.ndarray:
    """Returns (row, parameter) in the order of `names`. A message says `whose` they are: "the model takes"."""
    table = read_tables(one_file("--params", argument), decimal)[0].by("rows")
    found = table.read(lambda values: values.shape[1] == len(names), f"a column for each of: {', '.join(names)}")
    header = found.names or names_beside(table.ref, "parameters", len(names)) or names
    return found.values[:, order_by_name("parameters", names, header, table.ref, whose)]


def names_beside(ref: FileRef, key: str, count: int) -> list[str] | None:
    """Reads the names of an array's last axis, where its file has them as a prediction's does."""
    array = (user_file(ref).arrays or {}).get(key)
    if array is None or array.shape != (count,):
        return None
    with reading(array.ref), array.opened() as values:
        names = [name.decode() if isinstance(name, bytes) else name for name in values[:].tolist()]
    return names if all(isinstance(name, str) for name in names) else None
