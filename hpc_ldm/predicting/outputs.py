"""Predictions as .npz and HDF5. One trajectory is held at a time."""

import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.lib import format as npy

from hpc_ldm.data.geometry import MESH_ARRAYS, Geometry
from hpc_ldm.data.hdf5 import new_hdf5, open_hdf5
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, atomic, remove_partial_files, require_replaceable
from hpc_ldm.model.spec import ModelSpec

ESTIMATES = "estimated_error"


class Series(NamedTuple):
    """An array of the file whose rows are computed as they are written."""

    shape: tuple[int, ...]
    dtype: str
    rows: Iterable[np.ndarray]


@dataclass(frozen=True)
class Predictions:
    """The answers of one `predict` command. `trajectories` computes each one when it is written."""

    spec: ModelSpec
    mesh: Geometry  # It is the model's, or has the points that were asked for as its nodes.
    t: np.ndarray
    mu: np.ndarray  # (parameter,), or for a table (row, parameter)
    trajectories: Iterable[np.ndarray]
    inputs: np.ndarray | None = None  # (time, input), after the same rows as mu
    estimates: Series | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        space = self.spec.space if self.mesh.coords is None else self.mesh.coords.shape[:1]
        return (*self.mu.shape[:-1], len(self.t), *space, len(self.spec.fields))

    def series(self) -> dict[str, Series]:
        u = Series(self.shape, self.spec.precision, self.trajectories)
        return {"u": u} | ({ESTIMATES: self.estimates} if self.estimates else {})

    def beside(self) -> dict[str, np.ndarray]:
        """Returns the file's other arrays."""
        fields = np.array([field.name for field in self.spec.fields], np.str_)
        parameters = np.array([parameter.name for parameter in self.spec.parameters], np.str_)
        arrays = {"t": self.t, "mu": self.mu, "fields": fields, "parameters": parameters, **self.mesh.arrays()}
        if self.inputs is not None:
            arrays |= {"inputs": self.inputs, "input_names": np.array([one.name for one in self.spec.inputs], np.str_)}
        return arrays


def is_prediction(path: Path) -> bool:
    """Tells whether a file has exactly the arrays that we write, whichever of the two formats it has."""
    try:
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                keys = set(file)
        else:
            with zipfile.ZipFile(path) as archive:
                keys = {name.removesuffix(".npy") for name in archive.namelist()}
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile):
        return False
    return keys - {*MESH_ARRAYS, "inputs", "input_names", ESTIMATES} == {"t", "mu", "u", "fields", "parameters"}


def prepare_file(path: Path, inputs: Sequence[Path]) -> None:
    """Refuses to replace anything but an earlier prediction, and clears what a killed command left."""
    require_not_input(path, inputs)
    require_replaceable(path, is_prediction, "an earlier prediction")
    remove_partial_files(path.resolve().parent, any_of(path.resolve().name))


def require_not_input(path: Path, inputs: Sequence[Path]) -> None:
    if path.exists() and any(map(path.samefile, inputs)):
        raise HpcLdmError(f"{path} is an input of this command, and would be replaced. Choose another --out.")


def write_npz(path: Path, predictions: Predictions) -> None:
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, values in predictions.beside().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, values, allow_pickle=False)
        for name, (shape, dtype, rows) in predictions.series().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array_header_1_0(file, {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape})
                for row in rows:
                    file.write(np.ascontiguousarray(row).data.cast("B"))


def write_hdf5(path: Path, predictions: Predictions) -> None:
    with new_hdf5(path) as (file, check):
        for name, values in predictions.beside().items():
            file[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
        for name, (shape, dtype, rows) in predictions.series().items():
            stored = file.create_dataset(name, shape, dtype)
            for index, row in zip(np.ndindex(predictions.mu.shape[:-1]), rows, strict=True):
                stored[index] = row
                check()
