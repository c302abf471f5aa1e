"""The same problem in other units has the same solution."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import hpc_ldm
from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.fom import solver

POWERS = st.integers(-20, 20)


def reactor(is_linear, dimension, length=1.0, time=1.0, units=(1.0, 1.0)):
    """Two fields that start from nothing: a source feeds the first, which drives the second."""
    units = np.array(units)

    class Reactor(hpc_ldm.Problem):
        """The problem in the given units of length, time and each field."""

        bounds = ((0.0, length),) * dimension
        fields = ("a", "b")
        parameters = ("feed",)
        linear = is_linear

        def initial(self, x):
            return np.zeros((2, x.shape[1]))

        def residual(self, u, t):
            a, b = u / units[:, None, None]
            feed = np.where(t > 0.3 * time, self.mu[0] * np.cos(self.elements.centres[0] / length), 0)
            rates = np.stack([feed - b, a - b] if is_linear else [feed - a * b - a**3, a**2 - np.tanh(b)])
            diffusion = length**2 * self.elements.weak_diffusion(u)
            return (diffusion - units[:, None, None] * self.elements.weak_value(rates)) / time

        def dirichlet(self, x, t):
            return np.stack([np.where(x[0] == 0, 0, np.nan), np.nan * x[0]])

        def flux(self, u, x, t):
            a, b = u / units[:, None, None]
            return units[:, None, None] * np.stack([0 * a, b if is_linear else b**3]) * length / time

    return Reactor


def solve(kind, library, time=1.0, nodes=5, mu=5.0):
    settings = ProblemSettings(name="own.py:Own", nodes=nodes, steps=5, final_time=time)
    return solver.Solver(kind, settings, library).solve(np.array([mu]), np.float64).u


@cache
def in_plain_units(is_linear, dimension):
    return solve(reactor(is_linear, dimension), "scipy")


@pytest.mark.parametrize("library", ["scipy", "petsc"])
@given(st.booleans(), st.integers(1, 3), st.integers(-9, 6), st.integers(-12, 9), POWERS, POWERS, st.booleans())
@example(True, 2, -6, 0, 0, 0, False)
@example(False, 3, -6, -9, 18, 18, False)
@example(False, 3, 0, 0, 18, -18, True)
@example(True, 3, -6, 0, -18, 18, True)
def test_units_change_nothing(library, is_linear, dimension, length, time, first, second, is_iterative):
    expected = in_plain_units(is_linear, dimension)
    units = 10.0 ** np.array([first, second])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "_MOST_FACTORISED_IN_3D", 0 if is_iterative else 10**6)
        found = solve(reactor(is_linear, dimension, 10.0**length, 10.0**time, units), library, 10.0**time)
    sizes = np.abs(expected).reshape(-1, 2).max(0)
    assert sizes.min() > 0.1
    np.testing.assert_allclose(found / units / sizes, expected / sizes, rtol=0, atol=1e-7)


@pytest.mark.parametrize("library", ["scipy", "petsc"])
def test_a_field_of_nothing_but_rounding_errors_does_not_stop_newton(library):
    class AtRest(hpc_ldm.Problem):
        """A wave from a uniform state, so that its velocity should be zero."""

        bounds = ((0, 1), (0, 0.7))
        fields = ("u", "v")
        parameters = ("level",)

        def initial(self, x):
            return np.stack([self.mu[0] + 0 * x[0], 0 * x[0]])

        def residual(self, state, t):
            return np.stack([-self.elements.weak_value(state[1]), self.elements.weak_diffusion(state[0])])

    u = solve(AtRest, library, nodes=12, mu=np.pi)
    np.testing.assert_allclose(u, np.broadcast_to([np.pi, 0], u.shape), atol=1e-9)


@pytest.mark.parametrize("unit", [1e45, 1e-45])
def test_what_float32_cannot_hold_is_refused(unit):
    settings = ProblemSettings(name="own.py:Own", nodes=5, steps=5, final_time=1.0)
    with pytest.raises(hpc_ldm.HpcLdmError, match="which float32 cannot hold"):
        solver.Solver(reactor(True, 1, units=(unit, unit)), settings, "scipy").solve(np.array([5.0]))
