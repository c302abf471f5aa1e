"""The least squares that start a modal vector field: operator inference, in integral form."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import cumulative_simpson
from scipy.linalg import qr, solve_triangular
from scipy.sparse import csr_array

from hpc_ldm.config.schema import Regression
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels import reference_dense
from hpc_ldm.machine import require_memory
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.modal.conversion import THETAS, exact_conversion
from hpc_ldm.model.modal.reduction import ReducedRun, Reduction
from hpc_ldm.model.modal.rollouts import leading, rollouts
from hpc_ldm.model.modal.rules import equations
from hpc_ldm.model.modal.vector_field import ModalField, Refined

_EQUATIONS = 4096  # The fit takes about this many, or more where there are many unknowns.
_EQUATIONS_AN_UNKNOWN = 6
_MOST_IN_A_RUN = 1024  # A run that gets its own forcing has at most so many.
_CONSTANT_RIDGE = 1e-3  # The constant term and the inputs have this share of the linear terms' ridge.
_SMOOTHING = 1e-4  # A run's own forcing is flat where no equation sets it.
_NEURON_INPUTS = 8
_UNIT = 15.0  # A unit of training in every weight at once changes the slope by so many times the residual.
_LARGEST_UNIT = 0.1  # A unit of training changes a term by at most this much per step of the data.


@dataclass(frozen=True)
class _Run:
    """A run's weighted equations. Time is counted in steps of the data."""

    z: np.ndarray
    inputs: np.ndarray  # They are scaled, and (snapshot, input).
    monomials: np.ndarray
    differences: csr_array
    integrals: csr_array
    slopes: csr_array | None
    splines: np.ndarray  # These are the integrals (equation, spline) of the forcing's functions.
    drive: np.ndarray  # These are the integrals (equation, feature) of the inputs' features, as the solver had them.
    rolled_drive: np.ndarray  # A rollout has these.
    own_forcing: np.ndarray | None  # Under a closure, this takes what the equations leave to those functions' weights.
    chosen: np.ndarray  # These equations enter the fit that all runs share.

    def states(self, z: np.ndarray) -> np.ndarray:
        return z if self.slopes is None else np.concatenate([z, self.slopes @ z], 1)

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Takes the chosen rows of (equation, column), less what the run's own forcing can explain."""
        if self.own_forcing is None:
            return values
        return values[self.chosen] - self.splines[self.chosen] @ (self.own_forcing @ values)


def unknowns(field: ModalField) -> int:
    """Counts the columns of the least squares."""
    return sum(math.prod(term.start.shape[:2]) for term in _fitted(field))


class LeastSquares:
    """The factorised equations of some terms. Fields that differ only in their ridges and steps can share them.

    The ridge draws the linear term towards damping, not zero: a direction that the data hardly shows then fades.
    """

    def __init__(self, field: ModalField, reduction: Reduction) -> None:
        terms = field.terms
        closure = terms.regression.closure
        if closure > len(reduction.runs):
            raise HpcLdmError(f"model.regression has closure = {closure}. Lower it to {len(reduction.runs)}.")
        self._field = field
        self._rank = reduction.rank
        self._reduced = reduction.runs[: closure or None]
        self._step = float(np.median(np.concatenate([np.diff(field.latent_time(run.t)) for run in self._reduced])))
        self._per_step = self._step ** (terms.size // terms.modes)
        wanted = max(_EQUATIONS, _EQUATIONS_AN_UNKNOWN * unknowns(field))
        self._share = wanted * terms.regression.span / sum(len(run.t) - 1 for run in self._reduced)
        rows = wanted / max(1.0, self._share)
        require_memory(32 * (rows + unknowns(field)) * unknowns(field), "The least squares", "Lower model.modes.")
        self._runs = [self._equations(run, reduction) for run in self._reduced]
        states = np.concatenate([run.states(run.z) for run in self._runs])
        self._spreads = np.sqrt(np.mean(states**2, 0)).clip(1e-9)
        self._largest_norm = float(np.linalg.norm(states, axis=1).max())
        self._hidden = self._random_neurons(np.c_[states, np.concatenate([run.inputs for run in self._runs])])
        self._features = [self._integrated(run, run.z, run.drive) for run in self._runs]
        pairs = list(zip(self._runs, self._features, strict=True))
        matrix = np.concatenate([self._columns(run, run.shared(features)) for run, features in pairs])
        self._scale = 1 / math.sqrt(len(matrix))
        self._q, self._r = qr(matrix * self._scale, overwrite_a=True, mode="economic", check_finite=False)
        self._weights = np.empty(0)  # The latest fit has these (unknown, mode), in steps of the data.
        self._own_forcings = np.empty(0)
        self._ridged: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}

    @torch.no_grad()
    def fit(self, field: ModalField) -> None:
        """Fills the field. Each correction takes off what the rule gets wrong on the field's own rollouts."""
        self._fill(field, [run.differences @ run.z for run in self._runs], tunes=True)
        for _ in range(field.terms.regression.corrections):
            self._fill(field, self._corrected(field), tunes=False)

    @torch.no_grad()
    def set_units(self, field: ModalField) -> None:
        """Scales the training of the latest fit to what its equations leave, the rule's error included."""
        terms = field.terms
        residuals = self._stacked(self._corrected(field)) - self._q @ (self._r @ self._weights)
        left = _UNIT / math.sqrt(len(self._weights)) * np.linalg.norm(residuals, axis=0)
        pairs = zip(self._runs, self._features, strict=True)
        squares = np.mean([self._columns(run, np.sqrt(np.mean(one**2, 0)[None]))[0] ** 2 for run, one in pairs], 0)
        units = np.minimum(left / np.sqrt(squares + self._ridges(terms.regression))[:, None], _LARGEST_UNIT)
        for term, unit in zip(_fitted(field), self._by_term(units / self._per_step), strict=True):
            term.unit.copy_(torch.from_numpy(unit))
        if field.hidden:
            outputs = np.linalg.norm(self._by_term(self._weights)[1][0, len(terms.factors) :], axis=1)
            shares = np.linalg.norm(left) / np.maximum(outputs, np.linalg.norm(left) + 1e-300)
            spreads = np.r_[1, self._spreads.clip(1e-2), np.ones(terms.inputs)]
            field.hidden.unit.copy_(torch.from_numpy(shares / spreads[:, None]))

    def _corrected(self, field: ModalField) -> list[np.ndarray]:
        """Returns each run's left-hand sides, less the rule's error on the field's rollout of that run."""
        targets = [run.differences @ run.z for run in self._runs]
        for indices, paths in rollouts(field, self._reduced, self._rank):
            for index, z in zip(indices, paths.numpy()[..., : field.terms.modes], strict=True):
                run = self._runs[index]
                modelled = self._integrated(run, z, run.rolled_drive) @ self._operators(run)
                if field.closure:
                    modelled += run.splines @ self._own_forcings[index]
                targets[index] -= np.nan_to_num(run.differences @ z - modelled, posinf=0, neginf=0)
        return targets

    def _stacked(self, targets: list[np.ndarray]) -> np.ndarray:
        return self._scale * np.concatenate([run.shared(one) for run, one in zip(self._runs, targets, strict=True)])

    def _equations(self, run: ReducedRun, reduction: Reduction) -> _Run:
        field = self._field
        terms = field.terms
        s = field.latent_time(run.t)
        span = max(terms.regression.span, math.ceil(len(s) / _MOST_IN_A_RUN) if field.closure else 1)
        is_second_order = terms.size > terms.modes
        rule = equations(s, terms.regression.rule, span, is_second_order)
        norms = np.linalg.norm(np.maximum(reduction.projection.norms(run.rows), reduction.floor), axis=1)
        ends = np.minimum(span * np.arange(1, 1 + rule.integrals.shape[0]), len(s) - 1)
        weights = 10 * np.linalg.norm(reduction.floor) / (span * norms[ends, None])
        chosen = evenly_spaced(len(ends), math.ceil(min(1.0, self._share) * len(ends)))
        kept = np.arange(len(ends)) if field.closure else chosen
        differences = csr_array(rule.differences * (weights * self._step if is_second_order else weights))[kept]
        integrals = csr_array(rule.integrals * (weights / self._step))[kept]
        splines = integrals @ field.splines.table(torch.from_numpy(s)).numpy()
        own_forcing = None
        if field.closure:
            roughness = _SMOOTHING * np.diff(np.eye(splines.shape[1]), axis=0)
            own_forcing = np.linalg.solve(splines.T @ splines + roughness.T @ roughness, splines.T)
        monomials = field.monomials(torch.from_numpy(run.mu[None]))[0].numpy()
        z = leading(run.rows, self._rank, terms.modes)
        inputs = field.inputs_at(torch.from_numpy(s[None]), Conditions.of([run], "cpu"))[0].numpy()
        rolled = differences @ self._antiderivatives(run, s) / self._per_step
        drive = rolled
        if field.input_features and terms.regression.smooth_inputs:
            products = field.input_features.products(torch.from_numpy(inputs)).numpy()
            drive = np.c_[rolled[:, : field.input_features.slope_count], integrals @ products]
        return _Run(
            z, inputs, monomials, differences, integrals, rule.slopes, splines, drive, rolled, own_forcing, chosen
        )

    def _antiderivatives(self, run: ReducedRun, s: np.ndarray) -> np.ndarray:
        """Integrates the inputs' features up to each time, once for each order of the equation.

        Inputs are linear between their rows, so this is as a rollout has them.
        """
        field = self._field
        features = field.input_features
        if not (features and run.signal):
            return np.empty((len(s), 0))
        rows = field.latent_time(run.signal.until(run.t[-1]).t)
        times = np.interp(np.arange(2 * len(rows) - 1) / 2, np.arange(len(rows)), rows)
        inputs = field.inputs_at(torch.from_numpy(times[None]), Conditions.of([run], "cpu"))[0]
        values = features.products(inputs).numpy()
        for _ in range(field.terms.size // field.terms.modes):
            values = cumulative_simpson(values, x=times, axis=0, initial=0)
        return np.c_[inputs.numpy()[:, : features.slope_count], values][2 * rows.searchsorted(s)]

    def _random_neurons(self, states: np.ndarray) -> np.ndarray:
        """Each neuron looks at the leading modes, the inputs and the parameters, and bends near one of the states."""
        terms = self._field.terms
        random = np.random.default_rng(0)
        hidden = np.zeros((terms.nonlinear_monomials, 1 + terms.size + terms.inputs, terms.neurons))
        inputs = np.flatnonzero(np.arange(terms.size) % terms.modes < _NEURON_INPUTS)
        # Weak modes count for less, though for more than their size.
        widths = np.sqrt(self._spreads[inputs] * self._spreads[inputs].sum())
        hidden[0, 1 + inputs] = random.normal(size=(len(inputs), terms.neurons)) / widths[:, None]
        hidden[0, 1 + terms.size :] = random.normal(size=(terms.inputs, terms.neurons)) / math.sqrt(terms.inputs or 1)
        hidden[0, 0] = -np.einsum("ij,ji->i", random.choice(states, terms.neurons), hidden[0, 1:])
        hidden[1:, 0] = random.normal(0, 0.2, hidden[1:, 0].shape)
        return hidden

    def _integrated(self, run: _Run, z: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """Returns the integrals (equation, feature) along the coordinates z, of a shared forcing and of the inputs."""
        needed = np.unique(run.integrals.indices)
        hidden = np.tensordot(run.monomials[: len(self._hidden)], self._hidden, 1)
        states = torch.from_numpy(np.c_[run.states(z), run.inputs][needed])
        terms = self._field.terms
        features = reference_dense.features(states, torch.from_numpy(hidden), terms.factors).numpy()
        if terms.inputs:
            features = np.delete(features, 1 + terms.size + np.arange(terms.inputs), 1)
        integrals = (run.integrals if len(needed) == len(z) else run.integrals[:, needed]) @ features
        return np.concatenate([integrals, *([run.splines] if self._field.forcing else []), drive], 1)

    def _columns(self, run: _Run, features: np.ndarray) -> np.ndarray:
        shapes = [term.start.shape for term in _fitted(self._field)]
        blocks = np.split(features, np.cumsum([shape[1] for shape in shapes[:-1]], dtype=int), 1)
        return np.concatenate(
            [
                factor * block
                for shape, block in zip(shapes, blocks, strict=True)
                for factor in run.monomials[: shape[0]]
            ],
            1,
        )

    def _by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """Splits (unknown, ...) into a view (monomial, feature, ...) for each term."""
        shapes = [term.start.shape[:2] for term in _fitted(self._field)]
        parts = np.split(values, np.cumsum(list(map(math.prod, shapes[:-1])), dtype=int))
        return [part.reshape(*shape, *values.shape[1:]) for shape, part in zip(shapes, parts, strict=True)]

    def _operators(self, run: _Run) -> np.ndarray:
        terms = self._by_term(self._weights)
        return np.concatenate([np.tensordot(run.monomials[: len(term)], term, 1) for term in terms])

    def _ridges(self, regression: Regression) -> np.ndarray:
        ridges = np.full(self._r.shape[1], regression.nonlinear_ridge)
        linear = self._by_term(ridges)[0]
        linear[:] = regression.ridge
        linear[:, 0] *= _CONSTANT_RIDGE
        if features := self._field.input_features:
            self._by_term(ridges)[-1][:, : features.linear_count] = _CONSTANT_RIDGE * regression.ridge
        return ridges

    def _solve(self, regression: Regression, target: np.ndarray) -> np.ndarray:
        """Normal equations would square the condition, which is beyond 1e8 where the fit is at its best."""
        key = (regression.ridge, regression.nonlinear_ridge)
        if key not in self._ridged:
            q, r = qr(np.concatenate([self._r, np.diag(np.sqrt(self._ridges(regression)))]), mode="economic")
            self._ridged = {key: (q[: len(self._r)], r)}
        q, r = self._ridged[key]
        modes = target.shape[1]
        prior = np.zeros((len(r), modes))
        prior[1 : 1 + modes] = -regression.damping * np.eye(modes)
        if self._field.terms.size > modes:
            prior[1 + modes : 1 + 2 * modes] = -regression.damping * self._step * np.eye(modes)
        return prior + solve_triangular(r, q.T @ (self._q.T @ target - self._r @ prior), check_finite=False)

    def _fill(self, field: ModalField, targets: list[np.ndarray], tunes: bool) -> None:
        """Solves for these left-hand sides, and gives the field the result."""
        terms = field.terms
        self._weights = self._solve(terms.regression, self._stacked(targets))
        conversion = np.eye(terms.modes)
        if terms.regression.rule in THETAS and field.theta is None:
            conversion = exact_conversion(self._weights[1 : 1 + terms.modes], THETAS[terms.regression.rule])
        conversion /= self._per_step
        for term, start in zip(_fitted(field), self._by_term(self._weights @ conversion), strict=True):
            term.start.copy_(torch.from_numpy(start))
        if field.hidden:
            field.hidden.start.copy_(torch.from_numpy(self._hidden))
        if field.closure:
            field.patterns.copy_(torch.from_numpy(self._patterns(field, targets, tunes) @ conversion))
        field.largest_norm.fill_(self._largest_norm or 1.0)
        field.data_step.fill_(self._step)

    def _patterns(self, field: ModalField, targets: list[np.ndarray], tunes: bool) -> np.ndarray:
        """Interpolates each run's own forcing, and keeps what the process makes of them."""
        assert field.closure
        forcings = np.stack(
            [
                run.own_forcing @ (target - features @ self._operators(run))
                for run, target, features in zip(self._runs, targets, self._features, strict=True)
                if run.own_forcing is not None
            ]
        )
        mu = np.stack([run.mu for run in self._reduced])
        patterns = field.closure.fit(mu, forcings.reshape(len(mu), -1), tunes).reshape(-1, *forcings.shape[1:])
        self._own_forcings = np.tensordot(field.closure(torch.from_numpy(mu)).numpy(), patterns, 1)
        return patterns


def _fitted(field: ModalField) -> list[Refined]:
    return [term for term in (field.linear, field.nonlinear, field.forcing, field.drive) if term]
