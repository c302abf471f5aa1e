from typing import get_args

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import orders

from hpc_ldm.config.schema import Scheme
from hpc_ldm.kernels import dispatch, reference
from hpc_ldm.kernels.self_check import rollout_inputs
from hpc_ldm.model.tableau import TABLEAUX, Tableau


def test_every_scheme_can_be_asked_for():
    assert set(get_args(Scheme)) == set(TABLEAUX)


@pytest.mark.parametrize("name", TABLEAUX)
def test_order_conditions(name):
    tableau = TABLEAUX[name]
    a = np.array(tableau.rows[:-1])
    b = np.array(tableau.b)
    c = np.array(tableau.c)
    conditions = {
        1: [(b.sum(), 1)],
        2: [(b @ c, 1 / 2)],
        3: [(b @ c**2, 1 / 3), (b @ a @ c, 1 / 6)],
        4: [(b @ c**3, 1 / 4), ((b * c) @ a @ c, 1 / 8), (b @ a @ c**2, 1 / 12), (b @ a @ a @ c, 1 / 24)],
    }
    met = [order for order, pairs in conditions.items() if all(abs(x - y) < 1e-14 for x, y in pairs)]
    assert met == list(range(1, tableau.order + 1))


def test_ralstons_nodes():
    assert TABLEAUX["ralston2"].c == pytest.approx((0, 2 / 3))
    assert TABLEAUX["ralston4"].c == pytest.approx((0, 0.4, (14 - 3 * 5**0.5) / 16, 1))


def test_a_tableau_checks_its_own_sums():
    with pytest.raises(ValueError, match="order is not 2"):
        Tableau(a=((0.5,),), b=(0.25, 0.75), order=2)


@pytest.mark.parametrize("name", TABLEAUX)
def test_measured_order_on_uneven_steps(name):
    """The truth is SciPy's eighth-order solution, for a vector field that depends on time."""
    tableau = TABLEAUX[name]
    start, _, base, *weights = (tensor.double() for tensor in rollout_inputs(1, (16,), 1, 8, 1, 1))
    start = 0.1 * start

    def modulation(t):
        return base[0, 0, 0] * (1 + 0.5 * torch.sin(3 * t))[..., None, None, None]

    def slope(t, z):
        return reference.vector_field(
            torch.tensor(z).view(1, 1, 16), modulation(torch.tensor([t], dtype=torch.float64)), weights
        ).ravel()

    exact = solve_ivp(slope, (0, 3), start.ravel(), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    errors = []
    for steps in (64, 128, 256):
        dt, stage_times = uneven_steps(tableau, 3, steps)
        path = reference.rollout(start, dt, modulation(stage_times), weights, tableau.rows)
        errors.append(np.linalg.norm(path[0, -1].ravel().numpy() - exact))
    assert orders(errors) == pytest.approx(tableau.order, abs=0.1)


@pytest.mark.parametrize("name", TABLEAUX)
def test_measured_order_of_the_cpu_kernel(name):
    """A rotation at a changing speed. Over many turns the scheme's error adds up, clear of float32's rounding."""
    tableau = TABLEAUX[name]
    identity = torch.eye(2)
    centre = torch.tensor([0.0, 1, 0])
    keep = identity[..., None] * centre
    turn = torch.tensor([[0.0, -1], [1, 0]])[..., None] * centre
    weights = [keep, torch.zeros(2), keep, keep, turn, torch.zeros(2)]
    start = torch.tensor([[[0.01, 0]]])
    duration, fewest = {1: (2, 100), 2: (20, 200), 3: (60, 400), 4: (200, 800)}[tableau.order]
    ends = []
    for steps in (fewest, 2 * fewest, 4 * fewest):
        dt, stage_times = uneven_steps(tableau, duration, steps)
        modulation = torch.zeros(*stage_times.shape, 2, 2, 2)
        modulation[..., 0, :] = (1 + 0.1 * torch.sin(stage_times))[..., None, None]
        ends.append(dispatch.rollout(start, dt.float(), modulation, weights, tableau.rows, "cpu")[0, -1, 0])
    assert orders(np.linalg.norm(np.diff(ends, axis=0), axis=1)) == pytest.approx(tableau.order, abs=0.1)


def uneven_steps(tableau, duration, steps):
    even = torch.linspace(0, 1, steps + 1, dtype=torch.float64)[None]
    t = duration * even * (0.8 + 0.2 * even)
    return t.diff(), t[:, :-1, None] + t.diff()[..., None] * torch.tensor(tableau.c, dtype=torch.float64)
