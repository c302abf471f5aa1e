"""An answer depends neither on the other times of its query nor on the spacing of the data's times."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import heat, tiny

import hpc_ldm
from hpc_ldm.data.time_steps import step_knots, typical_step
from hpc_ldm.model import integration, latent_dynamics_model, pieces
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.integration import StepGrid, along_grid

EVEN = np.linspace(0, 1, 51)
SPACINGS = {"even": EVEN, "late": np.r_[EVEN, 20], "logarithmic": np.r_[0, np.geomspace(1e-3, 20, 50)]}
U0 = heat(1).u[0]


@pytest.fixture(scope="module", params=SPACINGS)
def model(request, tmp_path_factory):
    run = tmp_path_factory.mktemp(request.param)
    hpc_ldm.write_dataset(run / "data", [heat(mu, SPACINGS[request.param]) for mu in (0.5, 1, 2)])
    return hpc_ldm.train(run / "data", run, tiny(), device="cpu")


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


@given(st.floats(-1, 2), st.lists(st.floats(1e-6, 3), min_size=1, max_size=12), st.integers(0, 11))
def test_a_time_has_one_answer_whichever_others_are_asked(model, first, gaps, index):
    t = first + np.cumsum([0, *gaps])
    chosen = [0, 1 + index % len(gaps)]
    assert_same(model.predict(U0, t[chosen], [1.1]), model.predict(U0, t, [1.1])[chosen])


def test_a_rollout_ignores_the_times_of_the_others_in_its_batch(model):
    t = np.array([[0, 0.013, 0.03], [0.5, 7, 15], [0, 0.5, 1]])
    assert_same(model.predict(U0, t, [1.1]), np.stack([model.predict(U0, row, [1.1]) for row in t]))


def test_pieces_change_no_answer_and_no_gradient(model, monkeypatch):
    u0 = np.linspace(U0, 2 * U0, 5)
    mu = torch.linspace(0.5, 2, 5)[:, None].requires_grad_()
    t = np.linspace(0, 0.3, 9)

    def answers():
        u = model.predict(u0, t, mu)
        plain = mu.detach().numpy()
        return u.detach(), torch.autograd.grad(u.sum(), mu)[0], model.predict(u0, t, plain), model.latent(U0, t, plain)

    whole = answers()
    monkeypatch.setattr(pieces, "_VALUES_A_PIECE", 64)
    monkeypatch.setattr(latent_dynamics_model, "_ROLLOUTS_A_PIECE", 2)
    monkeypatch.setattr(integration, "_STEPS_PER_CALL", 7)
    for found, expected in zip(answers(), whole, strict=True):
        assert_same(np.asarray(found), np.asarray(expected))


def grid_of(*times, refinement=1):
    step = typical_step(times)
    return StepGrid(step_knots(times, step, refinement), step / refinement, 0.0, 1.0)


@pytest.mark.parametrize("spacing", SPACINGS)
def test_steps_end_on_the_datas_times_and_cost_at_most_four_a_snapshot(spacing):
    t = SPACINGS[spacing]
    numbers = grid_of(t, t[:30]).number_at(torch.tensor(t)).numpy()
    np.testing.assert_allclose(numbers, numbers.round(), atol=1e-9)
    np.testing.assert_allclose(numbers[:20], np.arange(20), atol=1e-9)
    assert numbers[-1] + numbers[29] <= 4 * (len(t) + 30)


def test_one_tiny_gap_or_jittered_times_do_not_multiply_the_steps():
    times = [np.sort(np.r_[0, random.random(49), 1]) for random in np.random.default_rng(0).spawn(300)]
    assert 50 < grid_of(*times, np.r_[EVEN, 1 + 1e-12]).number_at(torch.tensor(1.0).double()) < 150


def test_the_grid_resolves_a_fast_start_whatever_is_asked():
    """z' = -z^2 from 1000 falls by half within 1e-3, so a step of the median length would blow up."""

    def heun(z, s, ds, conditions):
        path = [z]
        for h in ds.unbind(1):
            z = path[-1]
            path.append(z - h / 2 * (z**2 + (z - h * z**2) ** 2))
        return torch.stack(path, 1)

    grid = grid_of(np.r_[0, np.geomspace(1e-5, 20, 200)])
    t = np.array([0, 0.0123, 17.0])
    found = along_grid(heun, torch.tensor([1e3]).double(), torch.tensor(t[None]), Conditions(torch.ones(1, 0)), grid)
    np.testing.assert_allclose(
        found[0], solve_ivp(lambda _, z: -(z**2), (0, 17), [1e3], t_eval=t, rtol=1e-9).y[0], 1e-2
    )


@pytest.mark.parametrize("t", [[1, 0.5, 0], [0.5, 1, 0]])
def test_the_past_is_refused_without_the_advice_to_sort(cli, tmp_path, t):
    with pytest.raises(hpc_ldm.HpcLdmError, match="runs only forwards") as refusal:
        hpc_ldm.load("burgers").predict(np.ones((1024, 1)), t, [0.2])
    log = cli("predict", "burgers", "--mu", 0.2, "--times", *t, "--out", tmp_path / "u.npz")[2]
    assert "runs only forwards" in log and "Sort" not in log + str(refusal.value)
