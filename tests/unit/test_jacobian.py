"""`jacobian`, and the warning for finite differences that float32 cannot resolve."""

import warnings

import numpy as np
import pytest
import torch
from forced_problems import heated_modes
from scipy.optimize import least_squares, minimize
from support import heat, modal, trained

import hpc_ldm

T = np.linspace(0, 1, 5)


def assert_near(found, expected, share):
    assert found.shape == expected.shape and found.dtype == np.float64
    axes = tuple(range(found.ndim - 1))
    assert (np.sqrt(((found - expected) ** 2).sum(axes) / (expected**2).sum(axes)) < share).all()


@pytest.mark.parametrize(("name", "mu"), [("burgers", [0.01]), ("burgers", [0.4]), ("adr", [0.03, 0.45, 0.58])])
def test_it_is_that_of_forward_mode(name, mu):
    model = hpc_ldm.load(name)
    query = (model.info.initial_state, T)
    expected = torch.func.jacfwd(lambda mu: model.predict(*query, mu))(torch.tensor(mu, dtype=torch.float64)).numpy()
    assert_near(model.jacobian(*query, mu), expected, 2e-3)
    nodes = [496, 530]
    assert_near(
        model.jacobian(*query, mu, at=model.info.coords[nodes]), expected.reshape(5, -1, 1, len(mu))[:, nodes], 5e-3
    )


def test_a_batch_has_each_samples_own():
    model = hpc_ldm.load("adr")
    mu = np.array([[0.03, 0.45, 0.58], [0.04, 0.5, 0.42]])
    u0 = model.predict(model.info.initial_state, [0, 1], mu)[:, 1]
    t = np.stack([T, 2 * T])
    assert_near(model.jacobian(u0, t, mu), np.stack(list(map(model.jacobian, u0, t, mu))), 3e-3)


def test_with_inputs_it_is_that_of_the_exact_solution(tmp_path):
    t = np.linspace(0, 2, 41)
    signals = np.random.default_rng(0).uniform(-1, 1, (7, 41, 2))
    runs = [heated_modes(t, *pair) for pair in zip(signals, np.linspace(0.5, 1.5, 7), strict=True)]
    model = trained(tmp_path, runs, modal(modes=2, parameter_scales=["linear"], regression={"corrections": 6}))
    inputs = signals[0, ::-1] / 2
    above, below = (heated_modes(t, inputs, 1 + side).u for side in (1e-6, -1e-6))
    assert_near(model.jacobian(0 * above[0], t, [1], inputs=inputs), (above - below)[..., None] / 2e-6, 1e-3)

    with pytest.warns(UserWarning, match="a step in input1 that float32 cannot resolve"):
        minimize(lambda w: float(model.predict(0 * above[0], T, [1], inputs=w.reshape(5, 2)).sum()), np.zeros(10))


def test_the_step_shrinks_for_a_solution_that_turns_many_times(tmp_path):
    def circle(speed, t):
        return hpc_ldm.Trajectory(t=t, mu=np.array([speed]), u=np.c_[np.cos(speed * t), np.sin(speed * t)][..., None])

    runs = [circle(speed, np.linspace(0, 3, 61)) for speed in np.linspace(1, 3, 5)]
    model = trained(tmp_path, runs, modal(modes=2, parameter_scales=["linear"], second_order=False))
    t = np.linspace(0, 200, 21)
    expected = (t[:, None] * np.c_[-np.sin(2 * t), np.cos(2 * t)])[..., None, None]
    assert_near(model.jacobian(runs[0].u[0], t, [2.0]), expected, 2e-3)


@pytest.mark.parametrize(("scale", "mu"), [("log", 1e-3), ("sqrt", 1e-3), ("sqrt", 0.0)])
def test_a_step_stays_where_its_transform_holds(tmp_path, scale, mu):
    model = trained(tmp_path, list(map(heat, np.geomspace(1e-3, 1, 6))), modal(parameter_scales=[scale]))
    query = (heat(1).u[0], T)
    found = model.jacobian(*query, [mu])
    assert np.isfinite(found).all() and found.any()
    if mu:
        expected = torch.func.jacfwd(lambda mu: model.predict(*query, mu))(torch.tensor([mu], dtype=torch.float64))
        assert_near(found, expected.numpy(), 2e-2)


@pytest.mark.parametrize("method", ["2-point", "3-point"])
@pytest.mark.parametrize(("name", "start"), [("burgers", [0.25]), ("adr", [0.035, 0.5, 0.5])])
def test_scipys_own_differences_are_told_to_be_noise(name, start, method):
    model = hpc_ldm.load(name)
    with pytest.warns(UserWarning, match="cannot resolve.*model.jacobian") as caught:
        least_squares(
            lambda mu: model.predict(model.info.initial_state, T, mu).ravel() - np.zeros(1), start, method, max_nfev=1
        )
    assert caught[0].filename == __file__


def test_a_direct_query_and_a_batch_are_watched_too(tmp_path):
    model = trained(tmp_path, list(map(heat, [1, 1.5, 2])), modal())
    query = (heat(1).u[0], T)
    model.predict(*query, [1.5])
    with pytest.warns(UserWarning, match="cannot resolve"):
        model.predict(*query, [1.5 + 1e-8])
    with pytest.warns(UserWarning, match="cannot resolve"):
        model.predict(*query, [[1.2], [1.2 + 1e-7]])


def test_ordinary_queries_are_not_taken_for_differences():
    model = hpc_ldm.load("burgers")
    tiny_steps = [torch.tensor([0.3 + step], dtype=torch.float64, requires_grad=True) for step in (0, 1e-8)]
    with warnings.catch_warnings(action="error"):
        for mu in (
            0.2,
            0.2,
            np.float32(0.2),
            0.1 + 0.1 + 3e-17,
            0.2005,
            *tiny_steps,
            np.linspace(0.2, 0.2001, 50)[:, None],
        ):
            model.predict(model.info.initial_state, [0, 0.1], mu)
