"""A dataset as a model takes it."""

import logging
from dataclasses import replace

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.names import order_by_name
from hpc_ldm.data.signals import Signal
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.model.storage.model_file import ModelFile

log = logging.getLogger(__name__)


class MatchedStore(DatasetStore):
    """A dataset whose fields, parameters and inputs are read in a model's order. One that cannot suit is refused."""

    def __init__(self, folder: PathLike, model: ModelFile) -> None:
        super().__init__(folder)
        spec = model.record.spec
        manifest = self.manifest
        _check_shapes(model, self)
        _check_domain(model, self)
        self.fingerprint = manifest.fingerprint()
        self._fields = order_by_name("fields", [one.name for one in spec.fields], manifest.fields, folder)
        self._parameters = order_by_name(
            "parameters", [one.name for one in spec.parameters], manifest.parameters, folder
        )
        self._inputs = order_by_name("inputs", [one.name for one in spec.inputs], manifest.inputs, folder)
        self.is_reordered = any(order != sorted(order) for order in (self._fields, self._parameters, self._inputs))
        names = {
            "fields": tuple(manifest.fields[index] for index in self._fields),
            "parameters": tuple(manifest.parameters[index] for index in self._parameters),
            "inputs": tuple(manifest.inputs[index] for index in self._inputs),
        }
        self.manifest = manifest.model_copy(update=names)

    def read(self, number: int, snapshots: slice | np.ndarray = np.s_[:]) -> Excerpt:
        one = super().read(number, snapshots)
        if not self.is_reordered:
            return one
        if one.signal:
            signal = Signal(one.signal.t, one.signal.values[:, self._inputs])
            one = replace(one, inputs=signal.values[snapshots], signal=signal)
        return replace(one, mu=one.mu[self._parameters], u=one.u.take(self._fields, -1))


def _check_shapes(model: ModelFile, store: DatasetStore) -> None:
    spec = model.record.spec
    manifest = store.manifest
    takes = (*spec.space, len(spec.fields)), len(spec.parameters)
    has = (*manifest.space, len(manifest.fields)), len(manifest.parameters)
    if takes != has:
        raise HpcLdmError(
            f"The model takes snapshots of shape {takes[0]} and {takes[1]} parameter(s), but {store.folder} has "
            f"shape {has[0]} and {has[1]}. Give a dataset like the one it was trained on."
        )
    if len(spec.inputs) != len(manifest.inputs):
        raise HpcLdmError(
            f"The model takes the inputs {[one.name for one in spec.inputs]}, but {store.folder} has "
            f"{list(manifest.inputs)}. Give a dataset like the one it was trained on."
        )


def _check_domain(model: ModelFile, store: DatasetStore) -> None:
    def differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
        return ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, 1e-5 * np.ptp(ours, axis=0).max())

    geometry = store.geometry()
    extent = model.record.spec.settings.extent
    if model.mesh.coords is not None and geometry.coords is not None and differ(model.mesh.coords, geometry.coords):
        raise HpcLdmError(f"{store.folder} has other nodes than the model. Give its own, in the same order.")
    if extent and geometry.extent and differ(np.transpose(extent), np.transpose(geometry.extent)):
        log.warning("%s spans %s, and the model's grid %s.", store.folder, list(map(list, geometry.extent)), extent)
