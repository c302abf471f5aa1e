"""Answers to one small and valid query on NumPy arrays. Whatever is unusual is left to the general query."""

import math

import numpy as np
import torch

from hpc_ldm.model.base import DirectQuery
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.readout import Readout

_MOST_STATES = 2**22  # A longer path is taken in pieces.


class DirectAnswers:
    """`LatentDynamicsModel.predict` and `latent_path` for one rollout. Both return None to decline."""

    def __init__(self, model: LatentDynamicsModel, query: DirectQuery) -> None:
        self._model = model
        self._query = query

    @np.errstate(all="ignore")
    def latent(self, u0: np.ndarray, t: np.ndarray, mu: np.ndarray, tolerance: float) -> np.ndarray | None:
        model = self._model
        counts, steps = model.default_steps(t[None])
        if steps * math.prod(model.latent_shape) > _MOST_STATES:
            return None
        z = self._query.path(u0, model.dynamics.own_steps(t[None], counts), mu, model.step_tolerance(tolerance))
        return z if z is not None and np.isfinite(z).all() else None

    @np.errstate(all="ignore")
    def predict(
        self, u0: np.ndarray, t: np.ndarray, mu: np.ndarray, tolerance: float, sensors: Readout | None
    ) -> np.ndarray | None:
        model = self._model
        if (z := self.latent(u0, t, mu, tolerance)) is None:
            return None
        constraints = model.constraints
        readout = sensors or model.whole_field()
        totals = constraints.totals(torch.tensor(u0[None])) if constraints.conserves else None
        are_finite = []

        def read(numbers: np.ndarray | slice) -> np.ndarray:
            states = z[numbers]
            u = sensors(torch.from_numpy(states).float(), totals).numpy() if sensors else self._query.decode(states)
            are_finite.append(np.isfinite(u).all())
            return u

        if interpolation := model.interpolation(len(t), tolerance):
            u = np.empty((len(t), *readout.shape), u0.dtype)
            interpolation.fill(u, t, z, read, readout.size)
        else:
            u = read(np.s_[:])
        readout.constrain(torch.from_numpy(u), totals)
        return u if all(are_finite) else None
