"""What the flags of `predict` ask. It needs no torch, so that a wrong one is refused at once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_ldm.config.schema import AXES
from hpc_ldm.data.names import order_by_name
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.trajectory import check_query_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import find_files, find_named_files
from hpc_ldm.importing.input_files import read_inputs
from hpc_ldm.importing.own_axes import read_times
from hpc_ldm.importing.parameter_tables import one_file, read_parameters
from hpc_ldm.importing.readers import read_tables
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
    time_files: Sequence[str] = ()
    inputs: Sequence[str] = ()
    at: str | None = None

    def __post_init__(self) -> None:
        if self.out.suffix not in WRITERS:
            raise HpcLdmError(f"--out {self.out} must end in one of: {', '.join(WRITERS)}.")
        check_query_times(real_array(self.t, "--times", np.float64), "--times")
        if len(self.mu) and self.params is not None:
            raise HpcLdmError("Give --mu for one query or --params for a table of them, and not both.")

    def input_paths(self) -> list[Path]:
        given = [("--params", self.params), ("--initial", self.initial), ("--at", self.at)]
        given += [("--times", one) for one in self.time_files]
        refs = [ref for flag, text in given if text is not None for ref in find_files(flag, text)]
        refs += [ref for text in self.inputs for ref in find_named_files("--inputs", text)[1]]
        return [ref.path for ref in refs]


def asked_parameters(request: PredictRequest, spec: ModelSpec) -> np.ndarray:
    """Returns (parameter,), or for a table (row, parameter), in the model's order."""
    if request.params is None:
        return request.mu
    names = [parameter.name for parameter in spec.parameters]
    mu = read_parameters(request.params, request.decimal, names, "the model takes")
    for parameter, values in zip(spec.parameters, mu.T, strict=True):
        parameter.check(values)
    return mu


def asked_inputs(request: PredictRequest, spec: ModelSpec, rows: int, start: float) -> list[Signal]:
    """Returns a signal for each query in the model's order, or none. The rollouts begin at the time `start`."""
    names = [one.name for one in spec.inputs]
    if bool(names) != bool(request.inputs):
        raise HpcLdmError(
            f"This model is driven by {', '.join(names)}. Give them with --inputs FILE."
            if names
            else "This model was trained without inputs. Leave out --inputs."
        )
    if not names:
        return []
    found = read_inputs(request.inputs, [request.t] * rows, request.decimal, "rows", len(names))
    where = f"--inputs {' '.join(request.inputs)}"
    if (count := found.signals[0].values.shape[1]) != len(names):
        raise HpcLdmError(f"{where} holds {count} input(s), but the model takes {names}. Give a column for each.")
    if (first := max(signal.t[0] for signal in found.signals)) > start and start < request.t[0]:
        raise HpcLdmError(
            f"{where} begins at {first:.10g}, but the model starts from its state at {start:.10g}. Give the inputs "
            f"from then on, or the state at {request.t[0]:.10g} with --initial."
        )
    order = order_by_name("inputs", names, found.names or names, where)
    return [Signal(signal.t, signal.values[:, order]) for signal in found.signals]


def asked_points(argument: str, decimal: Decimal | None, dimensions: set[int]) -> np.ndarray:
    """Returns (point, dimension). Columns named x, y and z may stand in any order, and among others."""
    table = read_tables(one_file("--at", argument), decimal)[0]
    stored = table.by("rows").read(lambda _: True, "")
    header = [re.sub(r"\s*[\[(/].*", "", name).casefold() for name in stored.names or ()]
    columns = [header.index(axis) for axis in AXES if axis in header]
    if len(columns) in dimensions:
        return stored.values[:, columns]
    wanted = f"a row of {' or '.join(map(str, sorted(dimensions)))} coordinate(s) for each point"
    return table.read(lambda values: values.shape[1] in dimensions, wanted).values


def times_in_files(argument: str, decimal: Decimal | None) -> np.ndarray:
    """Reads a vector of times, a series' own, or those of a pattern of steps."""
    tables = [table for ref in find_files("--times", argument) for table in read_times(ref, decimal)]
    wanted = "one row or one column of times. Pick a column with FILE:NAME"
    vectors = [table.read(lambda values: 1 in values.shape, wanted).values.ravel() for table in tables]
    return np.sort(np.ravel(vectors)) if all(len(t) == 1 for t in vectors) else np.concatenate(vectors)
