"""The cases that are solved here. Each goes on to twice its trained time, and another seed draws a sibling."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu
from scipy.stats import qmc

from benchmarks.scoreboard.simulations import IMPORT_SHARES, Simulations
from hpc_ldm import Trajectory
from hpc_ldm.data.geometry import Geometry


def _draws(low: list[float], high: list[float], count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(low, high, (count, len(low)))


def _each(run: Callable[..., Trajectory], t: np.ndarray) -> Callable[[np.ndarray], list[Trajectory]]:
    return lambda mu: [run(t, *row) for row in mu]


def wake(seed: int = 0) -> Simulations:
    """q_t = -(2 + 0.4i) q_x + (1 - i) q_xx + (0.56 - 0.005 x^2) q - (1 + 0.5i) |q|^2 q, on its limit cycle."""
    x, dx = np.linspace(-30, 30, 128, retstep=True)
    slope = diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(128, 128)) / (2 * dx)
    bend = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(128, 128)) / dx**2
    linear = (-(2 + 0.4j) * slope + (1 - 1j) * bend + diags_array(0.56 + 0.04 * seed - 0.005 * x**2)).tocsr()
    t = 300 + 0.2 * np.arange(300)
    start = np.exp(-(x**2)).astype(complex)
    q = solve_ivp(
        lambda _, q: linear @ q - (1 + 0.5j) * abs(q) ** 2 * q, (0, t[-1]), start, "DOP853", t, rtol=1e-9, atol=1e-12
    ).y.T
    run = Trajectory(t=t, mu=np.zeros(0), u=np.stack([q.real, q.imag], -1))
    return Simulations([run], hold_out=replace(IMPORT_SHARES, test=150 / 299))


def string(seed: int = 0) -> Simulations:
    """u_tt = c^2 u_xx with fixed ends, from rest, by d'Alembert's formula. The velocity is not stored."""
    x = np.linspace(0, 1, 128)

    def run(t: np.ndarray, c: float, w: float) -> Trajectory:
        def odd_extension(y: np.ndarray) -> np.ndarray:
            y = (y + 1) % 2 - 1
            return np.exp(-(((y - 0.35) / w) ** 2)) - np.exp(-(((y + 0.35) / w) ** 2))

        u = (odd_extension(x - c * t[:, None]) + odd_extension(x + c * t[:, None])) / 2
        return Trajectory(t=t, mu=np.array([c, w]), u=u[..., None])

    runs = _each(run, np.linspace(0, 4, 201))(_draws([0.8, 0.05], [1.2, 0.1], 40, seed))
    return Simulations(runs, kept=101, solve=_each(run, np.linspace(0, 5, 251)))


def lasdi_burgers(seed: int = 0) -> Simulations:
    """u_t + u u_x = 0 on 1001 periodic points, of which the last repeats the first: upwind, and backward Euler."""
    grid = np.stack(np.meshgrid(np.linspace(0.7, 0.9, 4), np.linspace(0.9, 1.1, 4)), -1).reshape(-1, 2)
    runs = _upwind_burgers(np.linspace(0, 2, 2001), np.r_[grid, _draws([0.7, 0.9], [0.9, 1.1], 8, seed)])
    return Simulations(runs[:16], kept=1001, tests=runs[16:], solve=partial(_upwind_burgers, np.linspace(0, 2.5, 2501)))


def _upwind_burgers(t: np.ndarray, mu: np.ndarray) -> list[Trajectory]:
    x, dx = np.linspace(-3, 3, 1001, retstep=True)
    u = np.empty((len(t), len(mu), len(x) - 1))
    u[0] = mu[:, :1] * np.exp(-(x[:-1] ** 2) / (2 * mu[:, 1:] ** 2))
    for step in range(1, len(t)):
        u[step] = u[step - 1]
        for _ in range(12):  # Each sweep leaves an eighth of the error at most.
            u[step] = u[step - 1] / (1 + t[1] / dx * (u[step] - np.roll(u[step], 1, -1)))
    closed = np.concatenate([u, u[..., :1]], -1).astype(np.float32)
    return [Trajectory(t=t, mu=one, u=closed[:, index, :, None]) for index, one in enumerate(mu)]


def plate(seed: int = 0, count: int = 128) -> Simulations:
    """Heat in a square with a hole: four conductivities, a cold top, a heated bottom, and Biot's number at the hole."""
    solve, geometry = plate_solver(100)
    logarithms = qmc.scale(qmc.Sobol(5, seed=seed).random(count), np.log([0.3] * 4 + [0.1]), np.log([3] * 4 + [10]))
    runs = list(map(solve, np.exp(logarithms)))
    return Simulations(runs, kept=51, geometry=geometry, solve=lambda mu: list(map(plate_solver(125)[0], mu)))


def plate_solver(steps: int) -> tuple[Callable[[np.ndarray], Trajectory], Geometry]:
    """Assembles each term once. A solve then factorises their sum, and takes backward Euler steps of 0.02."""
    import skfem
    from skfem.models.poisson import laplace, mass, unit_load

    mesh = skfem.MeshTri(*plate_mesh())
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    centres = mesh.p[:, mesh.t].mean(1)
    quadrant = [1, 2] @ (2 * centres).astype(int)
    hole = basis.boundary(mesh.facets_satisfying(lambda x: np.hypot(*(x - 0.5)) < 0.3, boundaries_only=True))
    terms = [laplace.assemble(basis.with_elements(np.flatnonzero(quadrant == q))) for q in range(4)]
    terms.append(mass.assemble(hole))
    free = np.flatnonzero(mesh.p[1] < 1)
    flux = unit_load.assemble(basis.boundary(mesh.facets_satisfying(lambda x: x[1] == 0)))[free]
    t = np.linspace(0, steps / 50, steps + 1)
    inertia = mass.assemble(basis)[free][:, free] / t[1]

    def run(mu: np.ndarray) -> Trajectory:
        stiffness = sum(factor * term for factor, term in zip(mu, terms, strict=True))
        factors = splu((inertia + stiffness[free][:, free]).tocsc())
        u = np.zeros((len(t), mesh.nvertices))
        for step in range(1, len(t)):
            u[step, free] = factors.solve(inertia @ u[step - 1, free] + flux)
        return Trajectory(t=t, mu=mu, u=u[..., None])

    return run, Geometry(mesh.p.T, mesh.t.T)


def plate_mesh() -> tuple[np.ndarray, np.ndarray]:
    """Triangulates a grid of 33 x 33 points, with a ring of points in place of those in and near the hole."""
    from scipy.spatial import Delaunay

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 33)] * 2), -1).reshape(-1, 2)
    angles = np.linspace(0, 2 * np.pi, 44, endpoint=False)
    points = np.r_[grid[np.hypot(*(grid - 0.5).T) > 0.215], 0.5 + 0.2 * np.c_[np.cos(angles), np.sin(angles)]]
    cells = Delaunay(points).simplices
    cells = cells[(cells < len(points) - len(angles)).any(1)]
    return np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T)


def dye(seed: int = 0, noise: float = 0.0) -> Simulations:
    """u_t + c u_x = D u_xx on a ring, as the sum of a spreading Gaussian's images."""
    x = np.linspace(0, 2 * np.pi, 128, endpoint=False)

    def run(t: np.ndarray, c: float, diffusivity: float) -> Trajectory:
        width = 0.1 + 4 * diffusivity * t[:, None]
        distances = x - 1.5 - c * t[:, None] + 2 * np.pi * np.arange(-3, 12)[:, None, None]
        u = np.sqrt(0.1 / width) * np.exp(-(distances**2) / width).sum(0)
        return Trajectory(t=t, mu=np.array([c, diffusivity]), u=u[..., None])

    runs = _each(run, np.linspace(0, 8, 121))(_draws([0.5, 0.01], [1.5, 0.1], 40, seed))
    return Simulations(runs, kept=61, noise=noise, solve=_each(run, np.linspace(0, 10, 151)))


def stiff(seed: int = 0) -> Simulations:
    """u = exp(-r t) sin x + exp(-10^4 r t) sin 3x, at t = 0 and on logarithmic times."""
    x = np.linspace(0, np.pi, 32)
    t = np.r_[0, np.geomspace(1e-6, 1, 25), 1.5, 2]

    def run(t: np.ndarray, rate: float) -> Trajectory:
        u = np.exp(-rate * t[:, None]) * np.sin(x) + np.exp(-1e4 * rate * t[:, None]) * np.sin(3 * x)
        return Trajectory(t=t, mu=np.array([rate]), u=u[..., None])

    runs = _each(run, t)(np.linspace(1, 2, 8)[:, None])
    return Simulations(runs, kept=26, hold_out=replace(IMPORT_SHARES, seed=seed), solve=_each(run, np.r_[t, 2.5]))


def apebench_scenario(name: str, seed: int = 0, dimension: int = 1) -> Simulations:
    """APEBench's own training and test runs (Koehler et al., 2024), of 50 and 200 steps."""
    import apebench

    kind = apebench.scenarios.scenario_dict[name]
    scenario = kind(num_spatial_dims=dimension, train_seed=kind.train_seed + seed, test_seed=kind.test_seed + seed)

    def runs(data: object) -> list[Trajectory]:
        return [Trajectory(t=np.arange(len(u)), mu=np.zeros(0), u=np.moveaxis(u, 1, -1)) for u in np.asarray(data)]

    return Simulations(runs(scenario.get_train_data()), kept=51, tests=runs(scenario.get_test_data()))
