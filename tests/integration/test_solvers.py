import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf
from support import orders

from hpc_ldm import HpcLdmError
from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.problems import AdvectionDiffusionReaction, Burgers
from hpc_ldm.fom.solver import Solver
from hpc_ldm.fom.system import System

both_libraries = pytest.mark.parametrize("library", ["scipy", "petsc"])


def solve(problem, mu, library, nodes, steps, final_time, **more):
    settings = ProblemSettings(name="burgers", nodes=nodes, steps=steps, final_time=final_time, **more)
    return Solver(problem, settings, library).solve(np.array(mu), np.float64).u[..., 0]


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def cole_hopf(x, t, nu):
    y = np.linspace(-16, 16, 1601)[:, None]
    exponent = -(math.sqrt(math.pi) / 2 * erf(y) + (x - y) ** 2 / (2 * t)) / (2 * nu)
    weights = np.exp(exponent - exponent.max(0))
    return ((x - y) / t * weights).sum(0) / weights.sum(0)


def burgers_error(library, nodes, steps):
    u = solve(Burgers, [0.2], library, nodes, steps, 1.0)[-1]
    return relative(u, cole_hopf(np.linspace(-10, 10, nodes), 1.0, 0.2))


@both_libraries
def test_burgers_is_first_order_in_time(library):
    assert orders([burgers_error(library, 2049, steps) for steps in (20, 40, 80)]) == pytest.approx(1, abs=0.1)


@both_libraries
def test_burgers_is_second_order_in_space(library):
    # Enough steps, growing as 1 / h^2, that the error in space dominates.
    errors = [burgers_error(library, cells + 1, cells**2 // 40) for cells in (60, 120, 240)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def manufactured_error(library, nodes, steps, amplitude, rate):
    """u = amplitude(t) cos(pi x) cos(pi y) has no flux through the boundary."""

    def shape(x):
        return np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])

    class Manufactured(AdvectionDiffusionReaction):
        """ADR with the source that makes the chosen solution exact."""

        def initial(self, x):
            return amplitude(0) * shape(x)[None]

        def residual(self, u, t):
            def source(x):
                sin_x, sin_y = np.sin(np.pi * x)
                cos_x, cos_y = np.cos(np.pi * x)
                advection = -np.pi * (math.cos(t) * sin_x * cos_y + math.sin(t) * cos_x * sin_y)
                return rate(t) * shape(x) + amplitude(t) * ((2 * np.pi**2 * self.mu[0] + 1) * shape(x) + advection)

            return super().residual(u, t) + self.source - self.elements.load(source)

    u = solve(Manufactured, [0.1, 0.5, 0.5], library, nodes, steps, 1.0)[-1]
    side = np.linspace(0, 1, nodes)
    error = u - amplitude(1.0) * shape(np.meshgrid(side, side, indexing="ij"))
    return math.sqrt(np.trapezoid(np.trapezoid(error**2, side), side))


@both_libraries
def test_adr_is_second_order_in_space(library):
    # Backward Euler is exact for an amplitude that is linear in time. The last mesh is past the band solver.
    errors = [manufactured_error(library, nodes, 4, lambda t: 1 + t, lambda t: 1) for nodes in (21, 41, 81)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@both_libraries
def test_adr_is_first_order_in_time(library):
    errors = [manufactured_error(library, 49, steps, lambda t: t**2, lambda t: 2 * t) for steps in (10, 20, 40)]
    assert orders(errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("problem", "mu", "nodes", "final_time"),
    [(Burgers, [0.005], 512, 6.0), (AdvectionDiffusionReaction, [0.01, 0.68, 0.33], 16, 4 * math.pi)],
)
def test_the_libraries_agree(problem, mu, nodes, final_time):
    petsc, scipy = (solve(problem, mu, library, nodes, 60, final_time) for library in ("petsc", "scipy"))
    assert relative(petsc, scipy) < 1e-8


@pytest.mark.parametrize("final_time", [5 * math.pi, 15.0])
def test_reusing_factors_changes_nothing(final_time):
    class Aperiodic(AdvectionDiffusionReaction):
        """ADR without its period, so that no factorisation is reused."""

        period = None

    mu = [0.03, 0.4, 0.6]
    reused, fresh = (solve(kind, mu, "scipy", 12, 50, final_time) for kind in (AdvectionDiffusionReaction, Aperiodic))
    assert relative(reused, fresh) < 1e-12


def test_the_source_is_where_the_parameters_put_it():
    u = solve(AdvectionDiffusionReaction, [0.02, 0.3, 0.7], "scipy", 41, 2, 1e-3)[-1]
    assert np.unravel_index(u.argmax(), u.shape) == (12, 28)
    side = np.linspace(0, 1, 41)
    assert np.trapezoid(np.trapezoid(u, side), side) == pytest.approx(1e-3 * 10 * math.pi * 0.07**2, rel=2e-3)


@given(st.integers(0, 6), st.integers(0, 6))
def test_quadrature_is_exact_to_degree_six(p, q):
    q = min(q, 6 - p)
    total = Elements.uniform([(0, 1), (0, 2)], 3).load(lambda x: x[0] ** p * x[1] ** q).sum()
    assert total == pytest.approx(2 ** (q + 1) / (p + 1) / (q + 1), rel=1e-12)


@given(st.sampled_from([Burgers, AdvectionDiffusionReaction]), st.integers(3, 9), st.integers(0, 99))
def test_the_jacobian_is_the_residuals_derivative(kind, nodes, seed):
    random = np.random.default_rng(seed)
    settings = ProblemSettings(name="burgers", nodes=nodes, steps=2, final_time=1.0)
    system = System(Solver(kind, settings, "scipy").discretisation, random.uniform(0.1, 1, len(kind.parameters)), "")
    u, direction = random.normal(size=(2, system.assembly.size))
    difference = (system.residual(u + 1e-4 * direction, 0.7) - system.residual(u - 1e-4 * direction, 0.7)) / 2e-4
    assert relative(system.assembly.matrix(system.jacobian(u, 0.7)) @ direction, difference) < 1e-9


@both_libraries
def test_no_convergence_names_the_parameter_and_the_time(library):
    with pytest.raises(HpcLdmError, match=r"did not converge for nu = 0.01 at step 1 \(t = 1\).*max_iterations"):
        solve(Burgers, [0.01], library, 200, 3, 3.0, max_iterations=1)
