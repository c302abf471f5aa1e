"""`tolerance`: long steps in place of the model's own, and interpolation in time in place of decoding."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from forced_problems import heated_modes
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import RK45, solve_ivp
from support import RELEASED, changed, decaying_waves, modal, tiny, trained

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.kernels import native
from hpc_ldm.kernels.cpu_queries import PackedCoder
from hpc_ldm.model.interpolation import TimeInterpolation
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import surrogate_of
from hpc_ldm.model.tableau import DORMAND_PRINCE
from hpc_ldm.training import tolerance as calibration

pytestmark = pytest.mark.filterwarnings("ignore:.*which the model was trained on")
TIMES = {"burgers": np.linspace(0, 30, 1001), "adr": np.linspace(0, 10 * np.pi, 1001)}
PARAMETERS = {
    "burgers": [[0.2525], [0.005], [0.02], [0.9]],
    "adr": [[0.035, 0.5, 0.5], [0.02, 0.4, 0.6], [0.05, 0.57, 0.44]],
}


def added(found, expected):
    """The largest relative difference at any time after the first."""
    found, expected = (u.reshape(len(u), -1)[1:] for u in (found, expected))
    return (np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)).max()


def evaluations(model):
    return model._model._frozen[0].kernel.evaluations


@pytest.fixture
def decoded(monkeypatch):
    """Lists how many snapshots each call of a coder gets."""
    counts = []
    call = PackedCoder.__call__
    monkeypatch.setattr(PackedCoder, "__call__", lambda coder, x: counts.append(len(x)) or call(coder, x))
    return counts


@pytest.fixture(scope="module")
def runs():
    random = np.random.default_rng(0)
    driven = [heated_modes(np.linspace(0, 1, 201), random.normal(size=(201, 2)), rate) for rate in (1, 1.5, 2)]
    return {"waves": list(decaying_waves(3, (8, 12), 2, 2, 201)), "driven": driven}


def briefly_trained(folder, runs, **model):
    return trained(folder, {"train": runs}, changed(tiny(1, validations=1), model=model))


def test_the_pair_is_that_of_scipy():
    *a, b = np.array(DORMAND_PRINCE.rows)
    np.testing.assert_allclose(np.array(a)[:6, :5], RK45.A, atol=1e-15)
    np.testing.assert_allclose([a[6], b], [[*RK45.B, 0]] * 2, atol=1e-15)
    np.testing.assert_allclose(DORMAND_PRINCE.error, -RK45.E, atol=1e-15)
    np.testing.assert_allclose(DORMAND_PRINCE.dense, RK45.P, atol=1e-14)


FACTS = {
    "steady": ("waves", {"time_input": "none", "embedding": 0, "boundary": ["mirror", "periodic"]}),
    "periodic": (
        "waves",
        {"time_input": "periodic", "period": 0.7, "parameter_scales": ["x", "rate"], "extent": [[0, 2]] * 2},
    ),
    "the paper's": ("waves", {"time_input": "sinusoidal", "parameter_input": "sinusoidal", "scheme": "ralston4"}),
    "transient": ("waves", {"time_input": "transient", "fast_start": 0.02, "scheme": "rk4", "embedding": 35}),
    "driven": ("driven", {"time_input": "none", "scheme": "rk4"}),
}


@pytest.mark.parametrize("case", FACTS)
def test_one_call_gives_what_the_differentiable_path_does(tmp_path, monkeypatch, runs, case):
    name, settings = FACTS[case]
    model = briefly_trained(tmp_path, runs[name], **settings)
    random = np.random.default_rng(0)
    t = 0.1 + np.cumsum(random.uniform(1e-3, 0.05, (3, 50)), 1)
    mu = np.stack([one.mu for one in runs[name]])
    u0 = np.stack([one.u[0] for one in runs[name]])
    inputs = np.stack([t, -t], -1) if name == "driven" else None
    expected = model.predict(u0, t, torch.tensor(mu, requires_grad=True), inputs=inputs).detach().numpy()
    own_steps = None
    for instructions in native.instruction_sets():
        monkeypatch.setenv(native.OVERRIDE, instructions)
        for tolerance, bound in ((0, 2e-6), (1e-3, 1e-3)):
            batch = model.predict(u0, t, mu, inputs=inputs, tolerance=tolerance)
            own_steps = own_steps or evaluations(model)
            assert (evaluations(model) < 0.7 * own_steps) == bool(tolerance)
            assert max(map(added, batch, expected)) < bound
            lone = model.predict(u0[1], t[1], mu[1], inputs=None if inputs is None else inputs[1], tolerance=tolerance)
            assert added(lone, batch[1]) < max(2e-6, bound / 10)


@pytest.mark.parametrize("name", TIMES)
def test_a_shipped_model_adds_no_more_than_it_may(name, decoded):
    model = hpc_ldm.load(name)
    assert 0 < model.info.tolerance <= min(entry["error"] for entry in model.info.history) / 10
    for mu in PARAMETERS[name]:
        query = (model.info.initial_state, TIMES[name], mu)
        exact = model.predict(*query, tolerance=0)
        for tolerance in (1e-5, model.info.tolerance, 3e-3):
            assert added(model.predict(*query, tolerance=tolerance), exact) < tolerance
    decoded.clear()
    model.predict(model.info.initial_state, TIMES[name], PARAMETERS[name][0])
    most = {"burgers": (290, 50), "adr": (1150, 260)}[name]
    assert evaluations(model) < most[0] and sum(decoded) < most[1]


def test_long_steps_solve_the_public_vector_field():
    model = hpc_ldm.load("burgers")
    t = np.linspace(0, 9, 14)
    z = model.latent(model.info.initial_state, t, [0.1], tolerance=1e-4)

    def slope(time, state):
        return model.vector_field(state.reshape(z[0].shape), time, [0.1]).ravel()

    assert added(z, solve_ivp(slope, t[[0, -1]], z[0].ravel(), "DOP853", t, rtol=1e-6, atol=1e-7).y.T) < 1e-4


def test_a_model_that_has_learnt_its_coarse_steps_keeps_them(tmp_path):
    model = briefly_trained(tmp_path, list(decaying_waves(3, times=41)), scheme="euler", time_scale=0.1)
    query = (np.ones((32, 1)), np.linspace(0, 1, 11), [1.0])
    own = model.predict(*query, tolerance=0)
    file = read_model(tmp_path)
    spec = file.record.spec
    exact = spec.model_copy(update={"settings": spec.settings.model_copy(update={"scheme": "rk4"})})
    other = surrogate_of(replace(file, record=file.record.model_copy(update={"spec": exact})), "", "cpu", "cpu")
    assert added(other.predict(*query), own) > 1e-3 and added(model.predict(*query, tolerance=1e-4), own) < 1e-4


def test_no_step_jumps_over_a_pulse(tmp_path, runs):
    model = briefly_trained(tmp_path, runs["driven"], time_input="none", scheme="rk4")
    one = runs["driven"][0]
    t = np.linspace(0, 2, 401)
    quiet = np.zeros((len(t), 2))
    without = model.predict(one.u[0], t, one.mu, inputs=quiet, tolerance=0)
    for row in (1, 137, 250, 399):
        inputs = quiet.copy()
        inputs[row, 1] = 40
        exact = model.predict(one.u[0], t, one.mu, inputs=inputs, tolerance=0)
        assert added(model.predict(one.u[0], t, one.mu, inputs=inputs, tolerance=3e-5), exact) < 3e-5
        assert added(without, exact) > 3e-4 and evaluations(model) < 400


def test_derivatives_are_right_at_the_default_tolerance():
    model = hpc_ldm.load("burgers")
    u0 = model.info.initial_state
    t = TIMES["burgers"][:400]
    weights = np.random.default_rng(0).random((400, 1024, 1)) * np.linspace(0, 1, 1024)[:, None]
    mu = torch.tensor([0.2], dtype=torch.float64, requires_grad=True)
    (model.predict(u0, t, mu) * torch.tensor(weights)).sum().backward()
    for tolerance in (0, None):
        below, above = (model.predict(u0, t, [0.2 + step], tolerance=tolerance) for step in (-4e-3, 4e-3))
        assert ((above - below) * weights).sum() / 8e-3 == pytest.approx(mu.grad.item(), rel=3e-3)
        jacobian = model.jacobian(u0, t, [0.2])[..., 0]
        assert np.linalg.norm(jacobian - (above - below) / 8e-3) < 3e-3 * np.linalg.norm(jacobian)


def test_sensors_and_constraints_hold_between_the_knots(tmp_path, runs, decoded):
    model = briefly_trained(tmp_path, runs["waves"], nonnegative=True, conserved=[True, False])
    one = runs["waves"][0]
    exact = model.predict(one.u[0], one.t, one.mu, tolerance=0)
    decoded.clear()
    u = model.predict(one.u[0], one.t, one.mu, tolerance=1e-3)
    totals = model._model.constraints.totals(torch.from_numpy(u))[:, 0].numpy()
    assert sum(decoded) < 60 and u.min() >= 0 and np.ptp(totals) < 1e-6 * totals[0]
    for mu in (one.mu, [one.mu]):
        sensors = model.predict(one.u[0], one.t, mu, at=model.info.coords[[5, 40]], tolerance=1e-3)
        assert added(sensors.reshape(201, -1), exact.reshape(201, -1, 2)[:, [5, 40]]) < 1e-3


def interpolated(t, path, rows, tolerance, activation="squareplus"):
    read = []
    out = np.full_like(rows, np.nan)
    fields = rows.shape[-1]
    origin = np.zeros(path.shape[1], np.float32)
    interpolation = TimeInterpolation(tolerance, origin, [0.0] * fields, [1.0] * fields, activation)
    interpolation.fill(out, t, path.astype(np.float32), lambda numbers: read.extend(numbers) or rows[numbers], 1)
    assert len(set(read)) == len(read)
    return out, len(read)


@given(st.integers(24, 900), st.floats(0.5, 30), st.floats(-5, -2), st.booleans(), st.sampled_from(["f4", "f8"]))
def test_each_field_of_a_moving_front_is_within_the_tolerance(times, steepness, exponent, is_logarithmic, dtype):
    """The latent state is only the front's place, and the second field is tiny beside the first."""
    t = np.geomspace(1e-4, 1, times) if is_logarithmic else np.linspace(0, 1, times)
    front = 2 + np.tanh(steepness * (np.linspace(0, 1, 37) - t[:, None]))
    rows = np.stack([np.ones_like(front) * 1e4, 1e-6 * front], -1).astype(dtype)
    out, _ = interpolated(t, 1 + t[:, None], rows, 10**exponent)
    assert (out[..., 0] == 1e4).all() and added(out[..., 1], rows[..., 1]) < 10**exponent


@given(st.integers(24, 900), st.floats(0.05, 0.95), st.floats(-5, -2.5))
def test_a_kink_of_elu_is_within_the_tolerance(times, place, exponent):
    t = np.linspace(0, 1, times)
    rows = 3 + torch.nn.functional.elu(torch.from_numpy(4 * (t - place))).numpy()[:, None, None]
    assert added(interpolated(t, 1 + t[:, None], rows, 10**exponent, "elu")[0], rows) < 10**exponent


def test_the_first_knots_are_not_bound_to_powers_of_two():
    """Through eight points h apart, a circle's polynomial errs by 1.07e-3 (omega h)^8."""
    t = np.linspace(0, 1, 4001)
    for turns in (10, 12, 14, 17):
        path = np.stack([np.cos(2 * np.pi * turns * t), np.sin(2 * np.pi * turns * t)], 1)
        fewest = 2 * np.pi * turns / (0.2 * 1e-4 / 1.07e-3) ** (1 / 8)
        assert fewest < interpolated(t, path, np.ones((len(t), 1, 1)), 1e-4)[1] < 1.3 * fewest


def test_what_happens_between_the_first_knots_is_seen_in_the_path():
    t = np.linspace(0, 1, 801)
    for signal in (np.sin(2 * np.pi * 64 * t), np.exp(-(((t - 0.43) / 2e-3) ** 2))):
        rows = (2 + signal[:, None, None]) * np.ones((5, 1))
        assert added(interpolated(t, 2 + signal[:, None], rows, 1e-3)[0], rows) < 1e-3
    assert interpolated(t, 2 + t[:, None], (2 + t**5)[:, None, None], 1e-5)[1] < 60


def test_a_new_model_gets_a_tenth_of_its_error_at_most(burgers_run, tmp_path, monkeypatch, burgers_data):
    file = read_model(burgers_run)
    assert 0 < hpc_ldm.load(burgers_run).info.tolerance == file.record.spec.tolerance <= file.record.best().error / 10
    monkeypatch.setattr(calibration._Trial, "added_error", lambda *_: np.nan)
    record = calibration.with_tolerance(file.record, file.weights, hpc_ldm.open_dataset(burgers_data)._store, [])
    replace(file, record=record).write(tmp_path / "chaotic.safetensors")
    model = hpc_ldm.load(tmp_path / "chaotic.safetensors")
    query = (model.info.initial_state, np.linspace(0, 5, 11), [0.3])
    np.testing.assert_array_equal(model.predict(*query, tolerance=1e-2), model.predict(*query, tolerance=0))


def test_old_and_modal_models_have_none(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(5))
    hpc_ldm.train(tmp_path / "data", tmp_path, modal(), device="cpu")
    for run in (tmp_path, RELEASED / "v1/line"):
        model = hpc_ldm.load(run)
        one = hpc_ldm.open_dataset(run / "data")["train"][0]
        query = (one.u[0], np.linspace(one.t[0], one.t[-1], 300), one.mu)
        exact = model.predict(*query, tolerance=0)
        assert model.info.tolerance == 0 and np.array_equal(model.predict(*query), exact)
        assert added(model.predict(*query, tolerance=1e-3), exact) < 1e-3


def test_a_pickled_model_packs_its_weights_again():
    model = hpc_ldm.load("adr")
    query = (model.info.initial_state, TIMES["adr"][:60], PARAMETERS["adr"][0])
    expected = model.predict(*query)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(*query), expected)


@pytest.mark.parametrize("tolerance", [-1e-3, 1, np.nan, "1e-3", True, [1e-3]])
def test_a_bad_tolerance_is_refused(tolerance):
    model = hpc_ldm.load("burgers")
    for method in (model.predict, model.latent):
        with pytest.raises(HpcLdmError, match="relative error from 0 to below 1"):
            method(model.info.initial_state, [0, 1], [0.1], tolerance=tolerance)


def test_the_command_takes_and_shows_it(cli, here):
    model = hpc_ldm.load("burgers")
    arguments = ("predict", "burgers", "--mu", 0.2, "--times", "0:9:99", "--out", "u.npz", "--tolerance")
    for tolerance in (0, 1e-3):
        assert cli(*arguments, tolerance)[0] == 0
        expected = model.predict(model.info.initial_state, np.linspace(0, 9, 99), [0.2], tolerance=tolerance)
        np.testing.assert_array_equal(np.load("u.npz")["u"], expected)
    assert "--tolerance is 5.0" in cli(*arguments, 5)[2]
    assert f"{model.info.tolerance:.1e}" in cli("info", "burgers")[1]
