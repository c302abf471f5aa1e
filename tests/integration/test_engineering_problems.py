"""Boundary conditions, users' meshes, boxes and time schemes, against exact solutions and scikit-fem."""

from functools import cache

import numpy as np
import pytest
import skfem
from problems.manufactured import Curved, Flat, manufactured
from skfem.models.poisson import laplace, mass
from support import ROOT, orders

import hpc_ldm
from benchmarks.scoreboard.generated import plate_solver
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.fom import solver
from hpc_ldm.fom.mesh_files import read_mesh
from hpc_ldm.fom.user_code import load_own

BOUNDARIES = ["dirichlet", "neumann", "robin", "mixed"]
both_libraries = pytest.mark.parametrize("library", ["scipy", "petsc"])


def solve(kind, mu, library, **settings):
    settings = ProblemSettings(**{"name": "own.py:Own", "final_time": 1.0} | settings)
    return solver.Solver(kind, settings, library).solve(np.array(mu, float), np.float64)


@cache
def gmsh_mesh(dimension, refinements=0):
    points, cells = read_mesh(ROOT / "tests/meshes" / ("hole.msh" if dimension == 2 else "block.msh"))
    if dimension == 2:
        return skfem.MeshTri(points.T[:2].copy(), cells.T.copy()).refined(refinements)
    for _ in range(refinements):
        points, cells = halved(points, cells)
    return skfem.MeshTet(points.T.copy(), cells.T.copy())


def halved(points, cells):
    """Fills a box with eight mirror images of its mesh. Cutting tetrahedra instead would change their shapes."""
    lengths = points.max(0)
    images = [np.where(mirrors, lengths - points / 2, points / 2) for mirrors in np.ndindex(2, 2, 2)]
    merged, numbers = np.unique(np.vstack(images).round(12), axis=0, return_inverse=True)
    return merged, np.vstack([image[cells] for image in numbers.reshape(8, -1)])


def error_on(mesh, exact, boundary, library, **settings):
    """Measures the final state's error in L2, by scikit-fem's quadrature."""
    kind = manufactured(exact, boundary, mesh=(mesh.p.T, mesh.t.T))
    u = solve(kind, [2.0], library, **settings).u[-1, :, 0]
    basis = skfem.Basis(mesh, mesh.elem(), intorder=3)
    return np.sqrt(skfem.Functional(lambda w: (w.u - exact.value(w.x, 1.0)) ** 2).assemble(basis, u=u))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("dimension", "library", "levels"),
    [
        (2, "scipy", (1, 2, 3)),
        (2, "petsc", (1, 2, 3)),
        (3, "petsc", (1, 2)),
        pytest.param(3, "scipy", (1, 2, 3), marks=pytest.mark.acceptance),
        pytest.param(3, "petsc", (1, 2, 3), marks=pytest.mark.acceptance),
    ],
)
def test_second_order_in_space(dimension, library, levels, boundary):
    errors = [error_on(gmsh_mesh(dimension, level), Curved(), boundary, library, steps=2) for level in levels]
    print("orders", orders(errors))
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("dimension", "library"), [(2, "scipy"), (3, "petsc")])
@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("bdf2", 2), ("crank-nicolson", 2)])
def test_the_order_in_time(scheme, order, dimension, library, boundary):
    mesh = gmsh_mesh(dimension)
    errors = [error_on(mesh, Flat(), boundary, library, steps=steps, scheme=scheme) for steps in (80, 160)]
    print("orders", orders(errors))
    assert orders(errors) == pytest.approx(order, abs=0.1)


@both_libraries
def test_tetrahedra_agree_with_scikit_fem(library):
    mesh = gmsh_mesh(3)

    class Block(hpc_ldm.Problem):
        """Diffusion with a source, a fixed left side, and exchange with the outside everywhere else."""

        parameters = ("exchange",)

        def initial(self, x):
            return x[1] * x[2]

        def residual(self, u, t):
            return self.elements.weak_diffusion(u) - self.elements.load(lambda x: t * x.prod(0))

        def dirichlet(self, x, t):
            return np.where(x[0] == 0, x[1] * x[2] + t, np.nan)

        def flux(self, u, x, t):
            return self.mu[0] * (u - t * x[2] ** 2)

    Block.mesh = (mesh.p.T, mesh.t.T)
    found = solve(Block, [3.0], library, steps=2, scheme="crank-nicolson").u[..., 0]
    inside = skfem.Basis(mesh, mesh.elem(), intorder=4)
    outside = inside.boundary(intorder=4)
    inertia = mass.assemble(inside)
    stiffness = laplace.assemble(inside) + 3 * mass.assemble(outside)
    load = skfem.LinearForm(lambda v, w: w.x.prod(0) * v).assemble(inside)
    load += skfem.LinearForm(lambda v, w: 3 * w.x[2] ** 2 * v).assemble(outside)
    for index, t in enumerate((0.5, 1.0)):
        known = (inertia - stiffness / 4) @ found[index] + (t - 0.25) / 2 * load
        system = skfem.condense(inertia + stiffness / 4, known, found[0] + t, D=np.flatnonzero(mesh.p[0] == 0))
        np.testing.assert_allclose(found[index + 1], skfem.solve(*system), rtol=0, atol=1e-9)


@both_libraries
@pytest.mark.parametrize("sides", [[9], [9, 13], [5, 9, 7]])
def test_a_box_may_have_unequal_sides(library, sides):
    bounds = ((0, 0.5), (-1, 0), (2, 2.75))[: len(sides)]
    errors = []
    for nodes in (sides, [2 * side - 1 for side in sides]):
        u = solve(manufactured(Curved(), "mixed", bounds=bounds), [2.0], library, nodes=nodes, steps=2).u
        x = np.stack(np.meshgrid(*map(np.linspace, *np.transpose(bounds), nodes), indexing="ij"))
        errors.append(np.sqrt(np.mean((u[-1, ..., 0] - Curved().value(x, 1.0)) ** 2)))
    assert errors[1] < min(errors[0] / 3.4, 2e-3)


@both_libraries
def test_large_meshes_are_solved_iteratively_to_the_same_values(library, monkeypatch):
    mesh = gmsh_mesh(3, 1)
    kinds = [manufactured(Curved(), boundary, mesh=(mesh.p.T, mesh.t.T)) for boundary in ("robin", "mixed")]
    expected = [solve(kind, [2.0], library, steps=3, scheme="bdf2").u for kind in kinds]
    monkeypatch.setattr(solver, "_MOST_FACTORISED_IN_3D", 0)
    for kind, u in zip(kinds, expected, strict=True):
        found = solve(kind, [2.0], library, steps=3, scheme="bdf2").u
        assert 0 < np.abs(found - u).max() < 1e-8


@both_libraries
@pytest.mark.parametrize("mu", [[0.3, 3, 1.1, 0.6, 10], [2, 0.4, 0.3, 3, 0.1]])
def test_the_plate_agrees_with_scikit_fem(library, mu):
    problem = load_config(ROOT / "examples/plate.toml").problem
    found = solver.Solver(load_own(problem.name), problem, library).solve(np.array(mu), np.float64)
    expected = plate_solver(50)[0](np.array(mu))
    print("difference", np.abs(found.u - expected.u).max() / expected.u.max())
    np.testing.assert_allclose(found.t, expected.t)
    np.testing.assert_allclose(found.u, expected.u, rtol=0, atol=1e-11 * expected.u.max())


@both_libraries
@pytest.mark.parametrize(("scheme", "steps", "loss"), [("crank-nicolson", 200, 1e-10), ("bdf2", 4000, 1e-2)])
def test_a_wave_keeps_its_energy(library, scheme, steps, loss):
    mesh = gmsh_mesh(2, 1)
    kind = type("Fine", (load_own(f"{ROOT}/tests/problems/on_meshes.py:Membrane"),), {"mesh": (mesh.p.T, mesh.t.T)})

    def initial(self, x):
        hill = np.ones(mesh.nvertices)
        hill = skfem.solve(
            *skfem.condense(laplace.assemble(basis), mass.assemble(basis) @ hill, D=mesh.boundary_nodes())
        )
        return np.stack([hill, 0 * hill])

    basis = skfem.Basis(mesh, mesh.elem())
    kind.initial = initial
    u, v = solve(kind, [2.0], library, steps=steps, final_time=2.0, scheme=scheme, save_every=steps // 100).u.T
    kinetic = (v * (mass.assemble(basis) @ v)).sum(0)
    energy = kinetic + 4 * (u * (laplace.assemble(basis) @ u)).sum(0)
    print("energy", np.abs(energy / energy[0] - 1).max())
    assert kinetic.max() > 0.8 * energy[0] and (np.diff(np.sign(np.diff(kinetic))) < 0).sum() >= 10
    assert np.abs(energy / energy[0] - 1).max() < loss


def test_saving_every_nth_step_changes_no_value():
    kind = manufactured(Flat(), "robin", bounds=((0, 1),))
    every, third = (solve(kind, [1], "scipy", nodes=5, steps=9, scheme="bdf2", save_every=n) for n in (1, 3))
    np.testing.assert_equal((third.t, third.u), (every.t[::3], every.u[::3]))


class Rod(hpc_ldm.Problem):
    """Heat in a rod, whose left end is held at one until t = 0.5 and is insulated from then on."""

    bounds = ((0, 1),)
    parameters = ("conductivity",)
    linear = True

    def initial(self, x):
        return 0 * x

    def residual(self, u, t):
        return self.mu[0] * self.elements.weak_diffusion(u)

    def dirichlet(self, x, t):
        return np.where((x == 0) & (t <= 0.5), 1, np.nan)


@both_libraries
def test_a_node_may_be_fixed_for_a_while(library):
    u = solve(Rod, [0.2], library, nodes=21, steps=10).u[..., 0]
    heat = np.trapezoid(u, dx=0.05)
    assert (u[1:6, 0] == 1).all() and (np.diff(u[5:, 0]) < 0).all()
    assert heat[5] > 0.3 and heat[5:] == pytest.approx(heat[5], rel=1e-12)


def test_dirichlet_values_that_miss_every_node_are_pointed_out(caplog):
    solve(Rod, [0.2], "scipy", nodes=5, steps=2)
    assert not caplog.text
    solve(type("Shifted", (Rod,), {"bounds": ((1e-9, 1),)}), [0.2], "scipy", nodes=5, steps=2)
    assert "Shifted.dirichlet fixed no node" in caplog.text


@both_libraries
def test_a_stiff_material_does_not_hide_newtons_error(library):
    class Composite(hpc_ldm.Problem):
        """Patches that conduct 1e8 times as well as the rest, a hot side, and radiation from the others."""

        bounds = ((0, 1), (0, 1))
        parameters = ("contrast",)

        def initial(self, x):
            return 300 + 0 * x[:1]

        def residual(self, u, t):
            is_patch = np.sin(9 * self.elements.centres).prod(0) > 0
            return np.where(is_patch, self.mu[0], 1) * self.elements.weak_diffusion(u)

        def dirichlet(self, x, t):
            return np.where(x[0] == 0, 400, np.nan)

        def flux(self, u, x, t):
            return 5.67e-8 * (u**4 - 290**4)

    usual, finest = (
        solve(Composite, [1e8], library, nodes=32, steps=10, tolerance=bound).u for bound in (1e-10, 1e-16)
    )
    np.testing.assert_allclose(usual, finest, rtol=2e-7)  # Rounding alone gives the contrast times 1e-16.


def test_a_false_claim_to_be_linear_gives_no_wrong_answer(caplog):
    honest, boastful = (manufactured(Curved(), "mixed", bounds=((0, 1),), linear=claim) for claim in (False, True))
    np.testing.assert_equal(*(solve(kind, [2], "scipy", nodes=9, steps=4).u for kind in (honest, boastful)))
    assert "is not affine" in caplog.text


@pytest.mark.parametrize("arguments", [1, 3])
def test_a_classes_own_flux_and_mesh_are_left_to_it(arguments):
    class Plain(Rod):
        """A rod that starts warm at one end, and has no boundary conditions."""

        dirichlet = None

        def initial(self, x):
            return x**2

    class WithHelpers(Plain):
        """The same rod, with members that were free names before the solver had boundary conditions."""

        mesh = "fine"
        flux = (lambda self, u: self.mu[0] * u) if arguments == 1 else (lambda self, u, x, t: self.mu[0] * u)

        def residual(self, u, t):
            return self.elements.weak_diffusion(self.flux(*[u, None, t][:arguments]))

    np.testing.assert_allclose(*(solve(kind, [0.2], "scipy", nodes=9, steps=4).u for kind in (WithHelpers, Plain)))
