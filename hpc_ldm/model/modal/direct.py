"""One query of a frozen modal model in NumPy. PyTorch's overhead would be most of its time."""

from itertools import chain

import numpy as np
import torch

from hpc_ldm.kernels import cpu_dense
from hpc_ldm.kernels.cpu_queries import OwnSteps
from hpc_ldm.model.base import Autoencoder, DirectQuery, FrozenRollout, LatentDynamics
from hpc_ldm.model.modal.autoencoder import PodAutoencoder
from hpc_ldm.model.modal.vector_field import HEADROOM, ModalField
from hpc_ldm.model.scaling import FieldScaling


def direct_query(autoencoder: Autoencoder, dynamics: LatentDynamics, _: FrozenRollout | None) -> DirectQuery | None:
    """A model with a forcing, a closure or inputs has none, since those take longer than the overhead."""
    assert isinstance(autoencoder, PodAutoencoder) and isinstance(dynamics, ModalField)
    return None if dynamics.forcing or dynamics.closure or dynamics.spec.inputs else _Direct(autoencoder, dynamics)


class _Direct:
    """The same steps as `ModalField.systems` and `along_grid`, on arrays that are made ready once."""

    def __init__(self, autoencoder: PodAutoencoder, field: ModalField) -> None:
        self._field = field
        scaling = FieldScaling(field.spec)
        self._modes = autoencoder.modes.numpy()
        self._size = autoencoder.size.item()
        self._origin = autoencoder.origin.numpy()
        self._centre, self._radius, self._spread = (
            np.tile(values.numpy(), len(self._origin) // len(values))
            for values in (scaling.centre, scaling.radius, scaling.spread)
        )
        self._offset = self._centre + self._spread * self._origin
        basis = torch.eye(len(field.terms.monomials), dtype=torch.float64)
        self._operators = field.polynomial_operators(basis).numpy()
        self._hidden = field.hidden(basis).numpy() if field.hidden else np.empty((len(basis), 1 + field.terms.size, 0))
        self._parameters = field.scaling.for_arrays()
        self._powers = field.powers.numpy()
        self._largest_norm = field.largest_norm.item()
        self._step = field.data_step.item()
        self._tables = list(chain(*field.tableau.rows)), list(chain(*field.terms.factors))

    def path(self, u0: np.ndarray, steps: OwnSteps, mu: np.ndarray, tolerance: float) -> np.ndarray | None:
        field = self._field
        (times,), (whole,), (rest,) = steps
        modes = len(self._modes)
        start = np.zeros((1, field.terms.size))
        start[0, :modes] = self._modes @ (
            ((u0.ravel() - self._centre) / self._radius).astype(np.float32) - self._origin
        )
        start /= self._size
        limit = np.array([HEADROOM * max(self._largest_norm, np.linalg.norm(start))])
        try:
            system = (limit, np.empty(0), np.empty(0), *self._system(mu))
        except np.linalg.LinAlgError:
            return None
        z = cpu_dense.array_rollout(start, (times[1:] - times[:-1])[None], *system, *self._tables)[0, whole]
        if (between := rest.nonzero()[0]).size:
            z[between] = cpu_dense.array_rollout(z[between], rest[between, None], *system, *self._tables)[:, 1]
        return z[:, None]

    def decode(self, z: np.ndarray) -> np.ndarray:
        spec = self._field.spec
        u = (self._size * z[:, 0, : len(self._modes)]).astype(np.float32) @ self._modes
        u = u.astype(spec.precision, copy=False)
        u *= self._spread
        u += self._offset
        return u.reshape(len(z), *spec.space, -1)

    def _system(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the operators and the hidden layer, each for a batch of one."""
        scaled = np.append(self._parameters(mu[None]), 1.0)
        monomials = scaled[self._powers].prod(1)
        operators, hidden = (
            (monomials @ values.reshape(len(values), -1)).reshape(1, *values.shape[1:])
            for values in (self._operators, self._hidden)
        )
        terms = self._field.terms
        if self._field.theta is not None:
            step = self._step * operators[0, 1 : 1 + terms.size]
            middle = np.eye(terms.size) + (0.5 - self._field.theta) * step
            operators = operators @ np.linalg.solve(middle @ middle - step @ step / 12, middle)
        if terms.size > terms.modes:
            velocities = np.eye(operators.shape[1], terms.modes, -1 - terms.modes)
            operators = np.concatenate([velocities[None], operators], 2)
        return operators, hidden
