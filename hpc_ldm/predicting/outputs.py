"""Predictions as .npz and HDF5. One trajectory is held at a time."""

import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.lib import format as npy

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.shards import new_hdf5
from hpc_ldm.files import atomic
from hpc_ldm.model.spec import ModelSpec


@dataclass(frozen=True)
class Predictions:
    """The answers of one `predict` command. `trajectories` computes each one when it is written."""

    spec: ModelSpec
    mesh: Geometry
    t: np.ndarray
    mu: np.ndarray  # (parameter,), or for a table (row, parameter)
    trajectories: Iterable[np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.mu.shape[:-1], len(self.t), *self.spec.space, len(self.spec.fields))

    def beside(self) -> dict[str, np.ndarray]:
        """Returns every array of the file but u."""
        fields = np.array([field.name for field in self.spec.fields], np.str_)
        parameters = np.array([parameter.name for parameter in self.spec.parameters], np.str_)
        return {"t": self.t, "mu": self.mu, "fields": fields, "parameters": parameters, **self.mesh.arrays()}


def write_npz(path: Path, predictions: Predictions) -> None:
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, values in predictions.beside().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, values, allow_pickle=False)
        with archive.open("u.npy", "w", force_zip64=True) as file:
            kind = np.dtype(predictions.spec.precision).str
            npy.write_array_header_1_0(file, {"descr": kind, "fortran_order": False, "shape": predictions.shape})
            for u in predictions.trajectories:
                file.write(np.ascontiguousarray(u).data.cast("B"))


def write_hdf5(path: Path, predictions: Predictions) -> None:
    with new_hdf5(path) as (file, check):
        for name, values in predictions.beside().items():
            file[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
        stored = file.create_dataset("u", predictions.shape, predictions.spec.precision)
        for row, u in zip(np.ndindex(predictions.mu.shape[:-1]), predictions.trajectories, strict=True):
            stored[row] = u
            check()
