"""Reads latent states at some points of the domain, and decodes only the nodes that those need."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.point_location import Locator, Stencil
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.derivatives import has_derivatives, is_traced, plain_values
from hpc_ldm.model.gather import weighted_gather
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.readout import Readout

_VALUES_A_CHUNK = 2**17  # So many stay in the cache.


class SensorPlacer:
    """Makes the sensors of a query's `at`. It keeps the latest, since a fit asks at the same points again and again."""

    def __init__(self, model: LatentDynamicsModel, locator: Locator) -> None:
        self.locator = locator
        self._model = model
        self._latest: tuple[np.ndarray, Sensors] | None = None

    def sensors(self, at: Any, name: str = "at") -> "Sensors":
        if isinstance(at, Tensor):
            if has_derivatives(at):
                raise HpcLdmError(f"There are no gradients in {name}. Give {name}.detach().")
            at = plain_values(at)
        points = self.locator.checked(at, name)
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], points):
            stencil = self.locator.locate(points, name)
            # They outlive the caller's inference mode or transform.
            with torch.inference_mode(False), torch._C._DisableFuncTorch():
                latest = (points.copy(), Sensors(self._model, stencil, self._integrals))
            self._latest = latest
        return latest[1]

    @cached_property
    def _integrals(self) -> "LinearIntegrals | None":
        model = self._model
        return LinearIntegrals(model) if model.constraints.conserves and model.autoencoder.projection() else None


class Sensors(Readout):
    """The whole field's values, constraints and all, interpolated to some points.

    A conserved field's correction depends on its integral. Only a linear decoder gives that without the whole field.
    """

    def __init__(self, model: LatentDynamicsModel, stencil: Stencil, integrals: "LinearIntegrals | None") -> None:
        super().__init__(model.decode, model.constraints, model.whole_field().shape)
        self._model = model
        is_used = stencil.weights != 0
        nodes, places = np.unique(np.where(is_used, stencil.nodes, stencil.nodes[is_used][0]), return_inverse=True)
        columns = is_used.any(0)
        self.shape = (len(places), len(model.spec.fields))
        self._nodes = torch.as_tensor(nodes, device=model.device)
        self._places = torch.as_tensor(places[:, columns].T.copy(), device=model.device)
        self._weights = torch.as_tensor(stencil.weights[:, columns].T.copy()).to(model.scaling.centre)
        self._integrals = integrals
        self._latest_start: tuple[np.ndarray, np.ndarray] | None = None
        self._decoder = None
        if integrals or not model.constraints.conserves:
            self._decoder = model.autoencoder.node_decoder(nodes, model.backend)
            self.size = self._decoder.size
            self.is_whole = False
        self.size = max(self.size, math.prod(self.shape))

    def start(self, u0: Tensor) -> Tensor | None:
        """A fit asks again and again from one state, and encoding that costs as much as reading several times."""
        if len(u0) != 1 or is_traced(u0):
            return None
        values = plain_values(u0)
        latest = self._latest_start
        if latest is None or not np.array_equal(latest[0], values):
            latest = (values.copy(), plain_values(self._model.encode(u0)))
            self._latest_start = latest
        return torch.tensor(latest[1], device=u0.device)

    def __call__(self, z: Tensor, totals: Tensor | None) -> Tensor:
        model = self._model
        if self._decoder is None:
            u = super().__call__(z, totals).flatten(1, -2).index_select(1, self._nodes)
        else:
            found = self._integrals(z) if self._integrals else None
            u = model.constraints(model.scaling.inverse(self._decoder.decode(z)), totals, found)
        return weighted_gather(u, 1, self._places, self._weights)

    def smooth(self, z: Tensor, totals: Tensor | None) -> Tensor:
        return self(z, totals)

    def constrain(self, u: Tensor, totals: Tensor | None) -> None:
        super().constrain(u, None)


class LinearIntegrals:
    """Each field's integral (snapshot, field) after its negative values are cut off, for a linear decoder.

    The integral is affine in the latent state, apart from what is cut off, which needs only the nodes near zero.
    """

    @torch.no_grad()
    def __init__(self, model: LatentDynamicsModel) -> None:
        constraints = model.constraints
        size = math.prod(model.latent_shape)
        states = torch.eye(size + 1, device=model.device)[:, 1:].unflatten(1, model.latent_shape)
        scaled = model.autoencoder.decode(states, model.backend).flatten(1, -2).double()
        basis = torch.cat([scaled[:1], scaled[1:] - scaled[0]]) * model.scaling.spread
        basis[0] += model.scaling.centre
        dtype = model.scaling.centre.dtype
        self._dtype = dtype
        self._operator = (basis * constraints.weights).sum(1)
        is_cut = constraints.is_conserved & constraints.is_nonnegative
        self._cut = {
            field: (basis[..., field].T.to(dtype).contiguous(), constraints.weights[:, field].to(dtype))
            for field in is_cut.nonzero().flatten().tolist()
        }
        self._sizes = {field: rows.abs() for field, (rows, _) in self._cut.items()}

    def __call__(self, z: Tensor) -> Tensor:
        affine = torch.nn.functional.pad(z.flatten(1), (1, 0), value=1.0)
        columns = list((affine.double() @ self._operator).unbind(1))
        for field, (rows, weights) in self._cut.items() if len(z) else ():
            states = affine.to(rows.dtype)
            seen = states.new_tensor(plain_values(states)).reshape(-1, states.shape[1])
            low, high = seen.aminmax(dim=0)
            suspects = (rows @ (low + high) < self._sizes[field] @ (high - low)).nonzero()[:, 0]
            for nodes in suspects.split(max(1, _VALUES_A_CHUNK // len(z))):
                values = rows.index_select(0, nodes) @ states.T
                columns[field] = columns[field] - weights.index_select(0, nodes) @ values.clamp_max(0)
        return torch.stack(columns, 1).to(self._dtype)
