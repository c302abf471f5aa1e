"""Where a dataset's values lie, in its own coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.geometry import Geometry, varying_axes
from hpc_ldm.data.quadrature import quadrature_rules
from hpc_ldm.data.regrid import Nodes
from hpc_ldm.model.storage.model_file import ModelFile


@dataclass(frozen=True)
class Domain:
    """A grid or a mesh. A grid without coordinates counts its points."""

    geometry: Geometry
    space: tuple[int, ...]

    @staticmethod
    def of(store: DatasetStore, model: ModelFile) -> "Domain":
        """The model supplies the coordinates or the cells that the dataset lacks."""
        geometry = store.geometry()
        if model.mesh.coords is not None and not geometry.typed_cells():
            geometry = model.mesh
        elif geometry.coords is None and not geometry.extent:
            geometry = Geometry.of_extent(model.record.spec.settings.extent)
        return Domain(geometry, store.manifest.space)

    @property
    def has_coordinates(self) -> bool:
        return self.geometry.coords is not None or self.geometry.extent is not None

    @cached_property
    def points(self) -> np.ndarray:
        """The places (node, dimension) of a flattened snapshot's values."""
        return self.geometry.places(self.space)

    @cached_property
    def axes(self) -> list[int]:
        """The coordinates that vary. A plane mesh's z is not among them."""
        return np.flatnonzero(varying_axes(self.points)).tolist() or [0]

    def name(self, axis: int) -> str:
        return "xyz"[axis] if self.has_coordinates else f"{'xyz'[axis]} index"

    def place(self, node: int) -> dict[str, float]:
        return {self.name(axis): float(self.points[node, axis]) for axis in self.axes}

    @cached_property
    def rules(self) -> np.ndarray:
        """The weights (rule, node) of each quadrature rule. The first is the likeliest for a mean."""
        return quadrature_rules(self.geometry, Nodes.of(self.geometry, self.space))
