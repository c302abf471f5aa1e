"""`estimate_error`, against errors that exact solutions give. tests/integration/test_trust.py has the benchmark."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from forced_problems import heated_modes
from hypothesis import given
from hypothesis import strategies as st
from support import RELEASED, SMALL_BURGERS, decaying_waves, heat, modal, stopped_copy, tiny, written

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.fom.problems import Burgers
from hpc_ldm.fom.solver import Solver
from hpc_ldm.model.storage.model_file import read_model

pytestmark = pytest.mark.filterwarnings("ignore:.*the model was trained on")

T = np.linspace(0, 2, 21)
CALIBRATING = {"train": {"steps": 0}}


def travelling(speed, width):
    """A few modes do not hold it, so a model of it has errors to estimate."""
    t = np.linspace(0, 1, 21)
    u = np.exp(-(((np.linspace(0, 1, 32) - 0.3 - 0.3 * speed * t[:, None]) / width) ** 2))
    return hpc_ldm.Trajectory(t=t, mu=np.array([speed, width]), u=u[..., None])


def drawn(count, seed):
    return [travelling(*mu) for mu in np.random.default_rng(seed).uniform([0.5, 0.15], [1, 0.2], (count, 2))]


def trained(folder, splits, config):
    return hpc_ldm.train(written(folder / "data", splits), folder / "run", config, device="cpu")


def errors_and_estimates(model, runs, **options):
    pairs = []
    for one in runs:
        query = (one.u[0], one.t, one.mu)
        errors = relative_error(one.u, model.predict(*query, inputs=one.inputs)).filled(0)
        pairs.append((errors, model.estimate_error(*query, inputs=one.inputs, **options)))
    return np.concatenate(pairs, 1)


@pytest.fixture(scope="module", params=["conv", "modal"])
def model(request, tmp_path_factory):
    config = tiny(120, window=8) if request.param == "conv" else modal(modes=6, substeps=1)
    return trained(tmp_path_factory.mktemp(request.param), {"train": drawn(16, 0), "val": drawn(10, 1)}, config)


@pytest.fixture(scope="module")
def burgers(burgers_run, burgers_data):
    return hpc_ldm.load(burgers_run), hpc_ldm.open_dataset(burgers_data)["interp"][1].u[0]


def test_it_covers_new_runs_and_is_not_loose(model):
    errors, estimates = errors_and_estimates(model, drawn(30, 2))
    assert np.mean(errors <= estimates) > 0.85 and np.median(estimates / errors) < 4


def test_a_low_level_covers_less(model):
    errors, estimates = errors_and_estimates(model, drawn(30, 2), level=0.1)
    assert np.mean(errors <= estimates) < 0.6


def test_it_covers_single_values_and_their_peak(model):
    covered = []
    for one in drawn(30, 2):
        errors = np.abs(model.predict(one.u[0], one.t, one.mu) - one.u)[..., 0]
        estimates = model.estimate_error(one.u[0], one.t, one.mu, at=model.info.coords)[..., 0]
        peaks = (np.arange(len(one.t)), one.u[..., 0].argmax(1))
        covered.append([np.mean(errors <= estimates), np.mean(errors[peaks] <= estimates[peaks])])
    assert (np.mean(covered, 0) > 0.8).all()


@given(st.lists(st.floats(0.001, 0.999), min_size=2, max_size=2).map(sorted), st.sampled_from([None, [[0.4]]]))
def test_a_higher_level_gives_no_smaller_estimate(burgers, levels, at):
    model, u0 = burgers
    low, high = (model.estimate_error(u0, T, [0.3], at=at, level=level) for level in levels)
    assert (low > 0).all() and (low <= high).all()


@pytest.mark.parametrize("level", [0, 1, 90, -0.1, True, "0.9", float("nan")])
def test_a_level_is_a_share(burgers, level):
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"level is .* such as 0\.9"):
        burgers[0].estimate_error(burgers[1], T, [0.3], level=level)


def test_it_grows_in_parameters_in_time_and_in_state(burgers):
    model, u0 = burgers
    usual = model.estimate_error(u0, T, [0.3])
    assert np.all(np.diff([model.estimate_error(u0, T, [nu])[-1] for nu in (0.3, 1, 2)]) > 0)
    assert model.estimate_error(u0, 5 * T, [0.3])[-1] > 2 * usual[-1]
    wave = np.sin(np.linspace(0, 60, 64))[:, None]
    estimate = model.estimate_error(wave, T, [0.3])
    assert estimate[0] >= 0.999 * relative_error(wave[None], model.predict(wave, T, [0.3])[:1])[0] > 0.5
    assert (estimate > 5 * usual).all()


@pytest.mark.parametrize(("height", "width"), [(0.7, 1), (1.2, 1), (1, 1.4)])
def test_it_covers_another_bump_than_the_one_that_was_trained_on(height, width):
    class Changed(Burgers):
        """Burgers' equation from another bump."""

        def initial(self, x):
            return height * super().initial(x / width)

    one = Solver(Changed, load_config("burgers", ["problem.steps=200", "problem.final_time=6"]).problem, "scipy")
    errors, estimates = errors_and_estimates(hpc_ldm.load("burgers"), [one.solve(np.array([0.2]))])
    assert errors[-1] > 0.01 and np.mean(errors <= estimates) > 0.8


def test_a_forcing_that_is_only_held_is_not_trusted_after_the_trained_times(tmp_path):
    def swelling(strength, end):
        t = np.linspace(0, end, round(20 * end) + 1)
        return hpc_ldm.Trajectory(t=t, mu=[strength], u=(2 + strength * np.sin(3 * t**2))[:, None, None] * heat(1).u[0])

    runs = [swelling(strength, 1) for strength in np.linspace(0.5, 1, 9)]
    config = modal(modes=1, time_input="transient", regression={"ridge": 1e3})
    model = trained(tmp_path, {"train": runs[::2], "val": runs[1::2]}, config)
    errors, estimates = errors_and_estimates(model, [swelling(0.7, 2)])
    assert estimates[:21].max() < 0.05 < 0.2 < np.median(errors[21:]) < 3 * np.median(estimates[21:])


@pytest.mark.parametrize("at", [None, [[0.2], [0.45]]])
def test_a_batch_and_tensors_give_the_single_answers(model, at):
    runs = drawn(3, 3)
    singles = [model.estimate_error(one.u[0], one.t, one.mu, at=at) for one in runs]
    mu = torch.tensor(np.stack([one.mu for one in runs]), requires_grad=True)
    batch = model.estimate_error(np.stack([one.u[0] for one in runs]), runs[0].t, mu, at=at)
    assert batch.shape == ((3, 21) if at is None else (3, 21, 2, 1)) and batch.dtype == np.float64
    np.testing.assert_allclose(batch, singles, rtol=0.02)
    assert model.estimate_error(runs[0].u[0], runs[0].t, np.empty((0, 2)), at=at).shape == (0, *batch.shape[1:])
    assert model.estimate_error(runs[0].u[0], [0.0], runs[0].mu, at=at).shape == (1, *batch.shape[2:])
    again = pickle.loads(pickle.dumps(model)).estimate_error(runs[0].u[0], runs[0].t, runs[0].mu, at=at)
    np.testing.assert_array_equal(again, singles[0])


def test_torchs_modes_change_no_estimate(model):
    one = drawn(1, 3)[0]
    expected = model.estimate_error(one.u[0], one.t, one.mu)
    with torch.inference_mode(), torch.autocast("cpu"):
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(model)).estimate_error(one.u[0], one.t, one.mu), expected
        )


def test_each_sensor_has_its_fields_units(tmp_path):
    """The units decide which field a snapshot's error is calibrated on, so the rest agrees only roughly."""
    found = []
    for index, units in enumerate(([1, 1], [1024, 1 / 64])):
        runs = [replace(one, u=np.concatenate([one.u, one.u**2], -1) * units) for one in drawn(12, 0)]
        model = trained(tmp_path / str(index), {"train": runs[:8], "val": runs[8:11]}, modal(modes=6, substeps=1))
        found.append(model.estimate_error(runs[11].u[0], runs[11].t, runs[11].mu, at=[[0.5]]) / units)
    np.testing.assert_allclose(*found, rtol=0.2)


def test_a_twin_that_is_far_worse_than_its_model_counts_for_less(tmp_path):
    """Three runs fix a quadratic in the parameter, and the two of the twin do not."""
    runs = [replace(heat(value**2), mu=[value]) for value in (1, 1.2, 1.4, 1.1, 1.3, 1.05, 1.15, 1.25, 1.35)]
    config = modal(parameter_scales=["linear"], regression={"parameter_degree": 2})
    errors, estimates = errors_and_estimates(trained(tmp_path, {"train": runs[:3], "val": runs[3:5]}, config), runs[5:])
    assert np.mean(errors <= estimates) > 0.8 and np.median(estimates / errors) < 30


def test_a_rollout_that_blows_up_has_a_useless_estimate_and_no_nan(tmp_path):
    runs = [heat(diffusivity) for diffusivity in np.linspace(0.5, 1.5, 7)]
    model = trained(tmp_path, {"train": runs[::2], "val": runs[1::2]}, modal(parameter_scales=["linear"]))
    for at in (None, [[0.5]]):
        estimates = model.estimate_error(runs[0].u[0], np.linspace(0, 50, 11), [-3.0], at=at)
        assert not np.isnan(estimates).any() and estimates[-1] > 1


def test_a_driven_model_from_rest_grows_with_its_inputs(tmp_path):
    random = np.random.default_rng(0)
    runs = [heated_modes(T, random.normal(size=(21, 2)), diffusivity) for diffusivity in random.uniform(1, 2, 30)]
    model = trained(tmp_path, {"train": runs[:10], "val": runs[10:18]}, tiny(40))
    errors, estimates = errors_and_estimates(model, runs[18:])
    assert np.isfinite(estimates).all() and np.mean(errors <= estimates) > 0.85
    one = runs[-1]
    at = [[0.3]]
    usual, strong = (model.estimate_error(one.u[0], T, one.mu, inputs=k * one.inputs, at=at) for k in (1, 10))
    assert strong[-1] > 5 * usual[-1]


def test_the_datas_noise_is_not_counted_as_the_models_error(tmp_path):
    random = np.random.default_rng(0)
    exact = [heat(diffusivity, np.linspace(0, 1, 41)) for diffusivity in random.uniform(0.5, 1.5, 30)]
    noisy = [replace(one, u=one.u + random.normal(0, 0.01, one.u.shape)) for one in exact[:20]]
    model = trained(tmp_path, {"train": noisy[:14], "val": noisy[14:]}, modal(regression={"span": 10, "ridge": 1e-6}))
    errors, estimates = errors_and_estimates(model, exact[20:])
    assert np.mean(errors <= estimates) > 0.8 and np.median(estimates) < 0.01 / exact[0].u.mean()


def test_test_runs_never_reach_the_calibration(tmp_path):
    files = []
    for index in range(2):
        splits = {"train": drawn(4, 0), "val": drawn(2, 1), "test": drawn(2, 2 + index)}
        trained(tmp_path / str(index), splits, tiny())
        files.append(read_model(tmp_path / str(index) / "run").calibration)
    assert files[0].record.scale == files[1].record.scale
    torch.testing.assert_close(files[0].tensors(), files[1].tensors(), rtol=0, atol=0)


def test_data_that_all_gave_gradients_gives_no_estimates_until_val_has_runs(tmp_path):
    runs = list(decaying_waves(6))
    model = trained(tmp_path, {"train": runs[:4]}, tiny(hold_back=0))
    query = (runs[0].u[0], runs[0].t, runs[0].mu)
    with pytest.raises(hpc_ldm.HpcLdmError, match="a dataset with other runs in `val`"):
        model.estimate_error(*query)
    more = written(tmp_path / "more", {"train": runs[:4], "val": runs[4:]})
    assert (hpc_ldm.train(more, tmp_path / "new", CALIBRATING, start_from=model).estimate_error(*query) > 0).all()


def test_runs_that_the_earlier_model_was_trained_on_do_not_calibrate(tmp_path):
    runs = list(decaying_waves(7))
    model = trained(tmp_path, {"train": runs[:4], "val": runs[4:]}, tiny())
    shuffled = written(tmp_path / "other", {"train": runs[2:6], "val": [*runs[:2], runs[6]]})
    hpc_ldm.train(shuffled, tmp_path / "new", CALIBRATING, start_from=model)
    assert read_model(tmp_path / "new").calibration.record.scale.runs == 1


def test_a_resumed_run_has_the_same_calibration(burgers_run, burgers_data, tmp_path):
    hpc_ldm.train(burgers_data, stopped_copy(burgers_run, tmp_path / "run"), SMALL_BURGERS, device="cpu")
    assert read_model(tmp_path / "run").calibration.record == read_model(burgers_run).calibration.record


@pytest.mark.parametrize("name", ["line", "plane", "mesh"])
def test_a_model_of_format_1_says_how_to_calibrate_it_and_then_answers_as_before(cli, here, name):
    shutil.copytree(RELEASED / "v1" / name, "old")
    kept = np.load("old/expected.npz")
    query = (kept["u"][0], kept["t"], kept["mu"])
    with pytest.raises(hpc_ldm.HpcLdmError, match="old has format version 1") as raised:
        hpc_ldm.load("old").estimate_error(*query)
    assert "format version 1" in cli("info", "old")[1]
    command = str(raised.value).split("`")[1].replace("DATA", "old/data").split()[1:]
    for _ in range(2):
        assert cli(*command)[0] == 0
    new = hpc_ldm.load("NEW")
    np.testing.assert_array_equal(new.predict(*query), hpc_ldm.load("old").predict(*query))
    assert new.estimate_error(*query).shape == kept["t"].shape and "calibrated on" in cli("info", "NEW")[1]
