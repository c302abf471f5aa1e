"""The modal ODE: a polynomial in the state, a neural term and a forcing."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from hpc_ldm.kernels import dispatch, reference_dense
from hpc_ldm.kernels.shapes import DenseInputs, Shape
from hpc_ldm.model.base import LatentDynamics
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.gaussian_process import GaussianProcess
from hpc_ldm.model.modal.conversion import THETAS, quick_conversion
from hpc_ldm.model.modal.input_features import InputFeatures
from hpc_ldm.model.modal.splines import Splines
from hpc_ldm.model.modal.terms import Terms
from hpc_ldm.model.scaling import ParameterScaling
from hpc_ldm.model.spec import ModelSpec

HEADROOM = 3.0  # A state stays within this many times the largest trained one, or its own start if that is larger.
# A steady input may carry a state much further than the training signals did, and a linear model is right there.
_DRIVEN_HEADROOM = 100.0
_INSTANT = 1e-6  # The inputs' slopes at a time are those of the step of this length that follows it.
_COMPONENTS = 48  # A closure keeps so many principal components of the runs' forcings.


class Refined(nn.Module):
    """A tensor (monomial, row, column) = start + unit * change, of which training moves only the change.

    Least squares give the start, to more digits than float32 holds. The unit is about the size of what they leave,
    so that one learning rate suits any problem.
    """

    start: Tensor
    unit: Tensor

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.register_buffer("start", torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("unit", torch.zeros(shape, dtype=torch.float32))
        self.change = nn.Parameter(torch.zeros(shape, dtype=torch.float32))

    def forward(self, monomials: Tensor) -> Tensor:
        """Returns (system, row, column), from the parameters' monomials (system, monomial)."""
        values = (self.start + self.unit * self.change).flatten(1)
        return (monomials[:, : len(values)] @ values).unflatten(1, self.start.shape[1:])


@dataclass(frozen=True, kw_only=True)
class Systems(Conditions):
    """Conditions with their operators, which a rollout works out once for all its calls of the kernel."""

    numbers: Tensor  # Each rollout follows the system of this number.
    limits: Tensor
    operators: Tensor
    hidden: Tensor
    forcing: Tensor | None  # The splines have these coefficients (system, spline, size).
    drive: Tensor | None  # The inputs' features have these (system, feature, size).

    def rows(self, index: slice | Tensor) -> "Systems":
        return replace(super().rows(index), numbers=self.numbers[index])


class ModalField(LatentDynamics):
    """dz/ds = c + z A + products(z, w) H + tanh((z, w) V + v) U + b(s) + features(w) G, with the inputs w.

    The weights are polynomials in the parameters, and b also depends on those through a Gaussian process. Under
    `model.second_order` this is the coordinates' acceleration. All arithmetic is in float64.
    """

    trains_on_host = True

    powers: Tensor  # Each monomial has the numbers of its factors among the scaled parameters, and then 1.
    largest_norm: Tensor
    data_step: Tensor  # An Euler rule was fitted at this latent step.
    patterns: Tensor  # The Gaussian process weighs these forcings (pattern, spline, mode).

    def __init__(self, spec: ModelSpec, latent_shape: Shape) -> None:
        super().__init__(spec, latent_shape)
        terms = Terms.of(spec)
        self.spec = spec
        self.terms = terms
        self._headroom = _DRIVEN_HEADROOM if terms.inputs and terms.is_linear else HEADROOM
        self.splines = Splines(spec, self.grid)
        # A rate or a place means something only to the convolutional model.
        as_they_are = [
            p if p.scale in ("sqrt", "log") else p.model_copy(update={"scale": "linear"}) for p in spec.parameters
        ]
        self.scaling = ParameterScaling(as_they_are)
        closure = terms.regression.closure
        is_forced = not (self.splines.is_steady or closure)
        self.linear = Refined(terms.linear_monomials, 1 + terms.size, terms.modes)
        self.nonlinear = Refined(terms.nonlinear_monomials, terms.nonlinear, terms.modes) if terms.nonlinear else None
        affine = 1 + terms.size + terms.inputs
        self.hidden = Refined(terms.nonlinear_monomials, affine, terms.neurons) if terms.neurons else None
        self.forcing = Refined(terms.linear_monomials, self.splines.count, terms.modes) if is_forced else None
        self.input_features = InputFeatures(terms) if terms.inputs else None
        self.drive = self.input_features and Refined(terms.linear_monomials, self.input_features.count, terms.modes)
        self.closure = GaussianProcess(closure, len(spec.parameters), _COMPONENTS) if closure else None
        patterns = self.closure.pattern_count if self.closure else 0
        self.register_buffer("patterns", torch.zeros(patterns, self.splines.count, terms.modes, dtype=torch.float64))
        self.register_buffer("largest_norm", torch.ones((), dtype=torch.float64))
        self.register_buffer("data_step", torch.zeros((), dtype=torch.float64))
        # A linear part that no parameter changes is converted once, exactly, by the fit.
        self.theta = THETAS.get(terms.regression.rule) if terms.linear_monomials > 1 else None
        longest = max(map(len, terms.monomials))
        padded = [[*one, *[len(spec.parameters)] * (longest - len(one))] for one in terms.monomials]
        self.register_buffer("powers", torch.tensor(padded, dtype=torch.int64), persistent=False)

    def monomials(self, mu: Tensor) -> Tensor:
        """Takes physical parameters (batch, parameter) to (batch, monomial)."""
        return nn.functional.pad(self.scaling(mu), (0, 1), value=1.0)[:, self.powers].prod(-1)

    def polynomial_operators(self, monomials: Tensor) -> Tensor:
        """Returns the features' weights (system, feature, mode), as they were fitted."""
        linear = self.linear(monomials)
        if self.terms.inputs:  # The kernel needs them only as factors, since `drive` has their own weights.
            linear = nn.functional.pad(linear, (0, 0, 0, self.terms.inputs))
        return torch.cat([linear, self.nonlinear(monomials)], 1) if self.nonlinear else linear

    def systems(self, start: Tensor, conditions: Conditions) -> Systems:
        """Works out the operators of rollouts from `start`, unless the conditions have them already."""
        if isinstance(conditions, Systems):
            return conditions
        terms = self.terms
        mu = conditions.mu
        monomials = self.monomials(mu)
        operators = self.polynomial_operators(monomials)
        forcing = self.forcing(monomials) if self.forcing else None
        drive = self.drive(monomials) if self.drive else None
        if self.closure:
            forcing = torch.tensordot(self.closure(mu), self.patterns, 1)
        if forcing is not None and self.splines.is_steady:
            operators = torch.cat([operators[:, :1] + forcing, operators[:, 1:]], 1)
            forcing = None
        if self.theta is not None:
            conversion = quick_conversion(self.data_step * operators[:, 1 : 1 + terms.size], self.theta)
            operators = operators @ conversion
            forcing, drive = (None if one is None else one @ conversion for one in (forcing, drive))
        if terms.size > terms.modes:
            velocities = torch.eye(operators.shape[1], dtype=mu.dtype, device=mu.device)[:, 1 + terms.modes :]
            operators = torch.cat([velocities[:, : terms.modes].expand_as(operators), operators], 2)
            forcing, drive = (
                None if one is None else nn.functional.pad(one, (terms.modes, 0)) for one in (forcing, drive)
            )
        hidden = self.hidden(monomials) if self.hidden else mu.new_empty(len(mu), 1 + terms.size + terms.inputs, 0)
        limits = self._headroom * start.double().square().sum((1, 2)).clamp_min(self.largest_norm.square()).sqrt()
        return Systems(
            mu,
            conditions.inputs,
            numbers=torch.arange(len(mu), device=mu.device),
            limits=limits,
            operators=operators,
            hidden=hidden,
            forcing=forcing,
            drive=drive,
        )

    def vector_field(self, z: Tensor, s: Tensor, conditions: Conditions) -> Tensor:
        systems = self.systems(z, conditions)
        forcing, signals = self._at_stages(s[:, None], torch.full_like(s[:, None], _INSTANT), systems)
        state = torch.cat([z.double(), signals[:, :, 0].expand(-1, z.shape[1], -1)], 2) if signals.numel() else z
        features = reference_dense.features(state.double(), systems.hidden[systems.numbers], self.terms.factors)
        slope = features @ systems.operators[systems.numbers]
        return (slope + forcing[:, :, 0] if forcing.numel() else slope).to(z.dtype)

    def take_steps(self, start: Tensor, s: Tensor, ds: Tensor, conditions: Conditions, backend: str) -> Tensor:
        """One kernel call takes every step. Unlike the plain loop, it holds the state within its limit."""
        systems = self.systems(start, conditions)
        forcing, signals = self._at_stages(s, ds, systems)
        inputs = DenseInputs(
            start[:, 0].double(), ds, systems.limits, forcing, signals, systems.operators, systems.hidden
        )
        path = dispatch.dense_rollout(inputs, systems.numbers, self.terms.factors, self.tableau.rows, backend)
        return path[:, :, None].to(start.dtype)

    def norm_limits(self, start_norms: np.ndarray) -> np.ndarray:
        return self._headroom * np.maximum(start_norms, self.largest_norm.item())

    def prepared(self, start: Tensor, conditions: Conditions) -> tuple[Tensor, Conditions]:
        return start.double(), self.systems(start, conditions)

    def backend_in_use(self, backend: str) -> str:
        return dispatch.dense_backend(backend)

    def taped_values(self) -> int:
        """A step keeps its state, and each stage its forcing with four splines' coefficients, all in float64."""
        features = self.input_features.count * len(self.tableau.b) if self.input_features else 0
        return 2 * features + 2 * self.terms.size * (1 if self.splines.is_steady else 1 + 5 * len(self.tableau.b))

    def _at_stages(self, s: Tensor, ds: Tensor, systems: Systems) -> tuple[Tensor, Tensor]:
        """Returns the forcing and the scaled inputs, each (batch, step, stage, entry) or empty."""
        signals = s.new_empty(0)
        forcing = signals
        if systems.forcing is not None:
            times = self.stage_times(s, ds)
            forcing = self._forcing_at(times.flatten(1), systems).unflatten(1, times.shape[1:])
        if self.input_features and systems.drive is not None:
            first, last = self.inputs_at(torch.stack([s, s + ds], -1), systems).split(1, 2)
            signals = torch.lerp(first, last, ds.new_tensor(self.tableau.c)[:, None])
            slopes = (last - first) / torch.where(ds > 0, ds, 1.0)[..., None, None]
            driven = self.input_features(signals, slopes).flatten(1, 2) @ systems.drive[systems.numbers]
            driven = driven.unflatten(1, signals.shape[1:3])
            forcing = forcing + driven if forcing.numel() else driven
        return forcing, signals

    def _forcing_at(self, s: Tensor, systems: Systems) -> Tensor:
        """Takes (batch, time) to (batch, time, size)."""
        assert systems.forcing is not None
        numbers, values = self.splines.at(s)
        coefficients = systems.forcing[systems.numbers[:, None, None], numbers]
        return (values[..., None, :] @ coefficients)[..., 0, :]
