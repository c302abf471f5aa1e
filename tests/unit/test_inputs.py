"""Inputs that vary in time, from the shards to the report. Piecewise linear ones have an exact solution."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from forced_problems import heated_modes
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_weights, changed, modal, stopped_copy, tiny

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import draw_windows
from hpc_ldm.evaluation.numpy_model import NumpyModel

T = np.linspace(0, 2, 41)
EXACT = modal(modes=2, regression={"rule": "trapezoid", "corrections": 6})


def rough_runs(count=8, seed=0):
    random = np.random.default_rng(seed)
    return [heated_modes(T, random.uniform(-1, 1, (len(T), 2)), one) for one in np.linspace(0.5, 1.5, count)]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("driven") / "data"
    hpc_ldm.write_dataset(folder, rough_runs(), inputs=["left", "<b>$right"], parameters=["kappa"])
    return folder


@pytest.fixture(scope="module")
def exact(data):
    return hpc_ldm.train(data, data.parent / "modal", EXACT, device="cpu")


@pytest.fixture(scope="module")
def conv(data):
    return hpc_ldm.train(data, data.parent / "conv", tiny(4), device="cpu")


@pytest.fixture(params=["exact", "conv"])
def model(request):
    return request.getfixturevalue(request.param)


def test_a_dataset_gives_its_inputs_back_also_after_it_is_widened(tmp_path):
    runs = rough_runs(3)
    runs = [replace(runs[0], u=0 * runs[0].u + 1e6), *(replace(one, u=one.u + 1e6) for one in runs[1:])]
    hpc_ldm.write_dataset(tmp_path, {"train": runs})
    assert DatasetStore(tmp_path).manifest.precision == "float64"
    for one, stored in zip(runs, hpc_ldm.open_dataset(tmp_path)["train"], strict=True):
        assert type(stored) is hpc_ldm.Trajectory
        np.testing.assert_array_equal(stored.inputs, one.inputs)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "has 0 inputs, and the first has 2"),
        (np.zeros((2, 41)), r"inputs has shape \(2, 41\).*41 times"),
        (np.full((41, 2), np.nan), r"inputs\[0, 0\] is nan"),
        (np.zeros((41, 65)), "the limit is 64"),
    ],
)
def test_bad_inputs_are_not_stored(tmp_path, inputs, message):
    first, second = rough_runs(2)
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.write_dataset(tmp_path / "data", [first, replace(second, inputs=inputs)])


def test_a_run_does_not_resume_on_other_inputs(data, conv, tmp_path):
    runs = [replace(one, inputs=2 * one.inputs) for one in rough_runs()]
    hpc_ldm.write_dataset(tmp_path, runs, inputs=["left", "<b>$right"], parameters=["kappa"])
    with pytest.raises(HpcLdmError, match="of another dataset"):
        hpc_ldm.train(tmp_path, data.parent / "conv", device="cpu")


def test_a_run_resumes_bit_for_bit(data, conv, tmp_path):
    hpc_ldm.train(data, stopped_copy(data.parent / "conv", tmp_path / "run"), device="cpu")
    assert_same_weights(tmp_path / "run", data.parent / "conv")


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 3), st.sampled_from([0, 4]))
def test_no_step_of_training_passes_a_row(data, step, stride, substeps, interpolation):
    training_set = TrainingSet(DatasetStore(data), stride)
    settings = TrainSettings(window=5, batch_size=4, stride=stride, substeps=substeps, interpolation=interpolation)
    windows = draw_windows(training_set, settings, step)
    np.testing.assert_array_equal(draw_windows(training_set, settings, step, np.s_[1::2]).inputs, windows.inputs[1::2])
    for t, mu, inputs, positions, targets in zip(
        windows.t, windows.mu, windows.inputs, windows.positions, windows.targets, strict=True
    ):
        one = next(one for one in rough_runs() if one.mu == mu)
        inside = (t[0] <= T) & (t[-1] >= T)
        np.testing.assert_allclose(np.interp(T[inside], t, inputs[:, 1]), one.inputs[inside, 1], atol=1e-9)
        if not interpolation:
            np.testing.assert_allclose(targets, one.u[np.abs(t[positions, None] - T).argmin(1)], atol=1e-7)


def test_only_the_trained_times_give_the_range(tmp_path):
    inputs = np.c_[np.sin(9 * T), np.where(T > 1.8, 50.0, np.cos(7 * T))]
    hpc_ldm.write_dataset(tmp_path / "data", [heated_modes(T, inputs)])
    info = hpc_ldm.train(tmp_path / "data", tmp_path, changed(tiny(), model={"time_input": None}), device="cpu").info
    assert info.inputs["input2"][1] <= 1
    assert info.settings["model"]["time_input"] == "none"  # A clock would stand in for a lone run's inputs.


@given(st.integers(0, 999))
def test_any_rows_give_the_exact_solution(exact, seed):
    """Gaps are up to many steps long, and one is a jump."""
    random = np.random.default_rng(seed)
    t = np.sort(np.r_[0, 1, 1 + 1e-9, random.uniform(0, 2, random.integers(1, 30))])
    one = heated_modes(t, random.uniform(-0.9, 0.9, (len(t), 2)), random.uniform(0.5, 1.5))
    np.testing.assert_allclose(exact.predict(one.u[0], t, one.mu, inputs=one.inputs), one.u, atol=2e-5)


def test_a_steady_input_carries_a_linear_model_far_beyond_its_trained_states(exact):
    one = heated_modes(np.linspace(0, 9, 4), np.full((4, 2), 0.9), 0.5)
    assert one.u.max() > 4 * exact.info.fields["u"][1]
    np.testing.assert_allclose(exact.predict(one.u[0], one.t, one.mu, inputs=one.inputs), one.u, atol=1e-3)


def test_a_pulse_far_shorter_than_a_step_is_felt(model):
    t = np.array([0, 0.503, 0.5031, 0.5032, 0.6])
    quiet = np.zeros((5, 2))
    pulse = np.outer([0, 0, 0.9, 0, 0], [1, 1])
    u0 = np.zeros((16, 1))
    felt = [model.latent(u0, t, [1.0], inputs=inputs)[3] for inputs in (quiet, pulse)]
    assert np.abs(felt[1] - felt[0]).max() > 0
    finer = np.union1d(t, np.linspace(0, 0.6, 25))
    same = model.predict(u0, finer, [1.0], inputs=np.stack([np.interp(finer, t, one) for one in pulse.T], 1))
    np.testing.assert_allclose(same[-1], model.predict(u0, t, [1.0], inputs=pulse)[-1], atol=1e-5)


def test_a_sample_ignores_its_batch(model):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 2, (3, 6)))
    inputs = random.uniform(-0.9, 0.9, (3, 6, 2))
    u0 = rough_runs()[0].u[5]
    together = model.predict(u0, t, [1.0], inputs=inputs)
    for row in range(3):
        np.testing.assert_allclose(together[row], model.predict(u0, t[row], [1.0], inputs=inputs[row]), atol=1e-6)
    assert model.predict(u0, t[0, :1], [1.0], inputs=inputs[:, :1]).shape == (3, 1, 16, 1)
    assert model.predict(u0, t[0], [1.0], inputs=inputs[:0]).shape == (0, 6, 16, 1)


def test_a_few_snapshots_of_a_run_are_reached_through_all_its_rows(model, data):
    store = DatasetStore(data)
    whole = store.read(0)
    expected = model.predict(whole.u[3], T[3:], whole.mu, inputs=whole.inputs[3:])[[0, 6, 37]]
    np.testing.assert_allclose(
        NumpyModel(model._model).predict(store.read(0, np.array([3, 9, 40]))), expected, atol=1e-6
    )


@pytest.mark.parametrize("argument", ["inputs", "t"])
def test_gradients_match_differences(model, argument):
    random = np.random.default_rng(0)
    query = {"t": np.array([0.0, 0.13, 0.42, 0.81]), "inputs": random.uniform(-0.8, 0.8, (4, 2))}
    weights = torch.tensor(random.normal(size=(4, 16, 1)))
    direction = random.normal(size=query[argument].shape) * (0.03 if argument == "t" else 1)

    def loss(values):
        return (model.predict(np.zeros((16, 1)), mu=[1.0], **query | {argument: values}) * weights).sum()

    leaf = torch.tensor(query[argument], requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(leaf), leaf)
    above, below = (loss(torch.tensor(query[argument] + side * direction)).item() for side in (0.02, -0.02))
    assert (gradient.numpy() * direction).sum() == pytest.approx((above - below) / 0.04, rel=1e-2)
    torch.testing.assert_close(torch.func.jacfwd(loss)(leaf.detach()), gradient, rtol=1e-3, atol=1e-5)


def test_an_input_outside_its_range_warns(model):
    query = (np.zeros((16, 1)), [0, 1], [1.0])
    with warnings.catch_warnings(action="error"):
        model.predict(*query, inputs=[[0.5, -0.5]] * 2)
    with pytest.warns(UserWarning, match=r"left leaves \[-0.9") as caught:
        model.predict(*query, inputs=[[0, 0], [1.5, 0]])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [(None, r"driven by left.*\(3, 2\)"), (np.zeros((2, 3)), "a row for each time"), ([[np.inf] * 2] * 3, "is inf")],
)
def test_a_query_names_what_is_wrong_with_its_inputs(model, inputs, message):
    with pytest.raises(HpcLdmError, match=message):
        model.predict(np.zeros((16, 1)), [0, 1, 2], [1.0], inputs=inputs)


def test_a_model_without_inputs_takes_none(pair_run):
    with pytest.raises(HpcLdmError, match="trained without inputs"):
        hpc_ldm.load(pair_run).predict(np.ones((16, 2)), [0, 1], [1, 1], inputs=[0, 1])


def coefficient_and_offset(seed):
    """a' = -(1 + w) a + w^2 and b = w, where the input is a coefficient, a source and a boundary value."""
    t = np.linspace(0, 3, 61)
    w = np.interp(t, t[::6], np.random.default_rng(seed).uniform(0, 1, 11))
    fine = np.linspace(0, 3, 6001)
    between = np.interp((fine[1:] + fine[:-1]) / 2, t, w)
    decay = np.r_[0, np.cumsum(1 + between)] * 5e-4
    a = np.exp(-decay) * (1 + np.r_[0, np.cumsum(between**2 * np.exp((decay[1:] + decay[:-1]) / 2))] * 5e-4)
    return hpc_ldm.Trajectory(t=t, mu=np.zeros(0), u=np.c_[a[::100], w][..., None], inputs=w)


def test_the_search_finds_how_the_inputs_enter(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", map(coefficient_and_offset, range(10)))
    config = {"model": {"kind": "modal", "modes": 2, "degree": 1, "neurons": 0}, "train": {"steps": 1, "substeps": 1}}
    model = hpc_ldm.train(tmp_path / "data", tmp_path, config, device="cpu")
    one = coefficient_and_offset(99)
    np.testing.assert_allclose(model.predict(one.u[0], one.t, inputs=one.inputs), one.u, atol=5e-4)
    z = model.encode([[0.8], [0.3]])
    slope = 10 * (model.decode(z + model.vector_field(z, 0.0, inputs=0.3, input_slopes=2.0) / 10) - model.decode(z))
    np.testing.assert_allclose(slope.ravel(), [-1.3 * 0.8 + 0.09, 2], atol=5e-3)
    with pytest.raises(HpcLdmError, match="Give them as input_slopes"):
        model.vector_field(z, 0.0, inputs=0.3)


def test_a_smooth_signal_gives_the_true_operators_if_the_fit_is_told(tmp_path):
    """u' = -u + sin(frequency t), at steps whose straight lines lose up to 3 % of the signal."""

    def heated(frequency):
        t = np.linspace(0, 6, 41)
        u = (np.sin(frequency * t) + frequency * (np.exp(-t) - np.cos(frequency * t))) / (1 + frequency**2)
        return hpc_ldm.Trajectory(t=t, mu=[], u=np.outer(u, [1, 1])[..., None], inputs=np.sin(frequency * t))

    hpc_ldm.write_dataset(tmp_path / "data", {"train": map(heated, [1, 2, 3, 4])})
    errors = []
    for is_smooth in (True, False):
        config = changed(modal(modes=1, regression={"smooth_inputs": is_smooth}), train={"learning_rate": 1e-9})
        model = hpc_ldm.train(tmp_path / "data", tmp_path / str(is_smooth), config, device="cpu")
        slope = model.decode(model.vector_field(model.encode([[0.2], [0.2]]), 0.0, inputs=1.0))
        errors.append(abs(slope[0, 0] - 0.8))
    assert errors[0] < 5e-4 and errors[1] > 1e-2


def test_inputs_drive_an_equation_of_second_order(tmp_path):
    def swing(seed):
        """x'' = -4 x + w from rest, by Duhamel's integral."""
        t = np.linspace(0, 6, 121)
        w = np.interp(t, t[::8], np.random.default_rng(seed).uniform(-1, 1, 16))
        fine = (np.arange(6000) + 0.5) / 1000
        x = np.sin(2 * np.subtract.outer(t, fine).clip(0)) / 2 @ np.interp(fine, t, w) / 1000
        return hpc_ldm.Trajectory(t=t, mu=np.zeros(0), u=np.outer(x, [1, 2, 3])[..., None], inputs=w)

    hpc_ldm.write_dataset(tmp_path / "data", map(swing, range(6)))
    model = hpc_ldm.train(tmp_path / "data", tmp_path, modal(modes=1, regression={"corrections": 2}), device="cpu")
    assert model.info.settings["model"]["second_order"]
    one = swing(99)
    np.testing.assert_allclose(model.predict(one.u[0], one.t, inputs=one.inputs), one.u, atol=1e-3)


def test_the_report_drives_each_rollout_and_matches_inputs_by_name(exact, tmp_path):
    swapped = [replace(one, inputs=one.inputs[:, ::-1]) for one in rough_runs(6, seed=1)]
    splits = {"train": swapped[::2], "val": swapped[1:2], "test": swapped[3:4]}
    hpc_ldm.write_dataset(tmp_path / "data", splits, inputs=["<b>$right", "left"], parameters=["kappa"])
    metrics = hpc_ldm.evaluate(exact, hpc_ldm.open_dataset(tmp_path / "data"), tmp_path / "report")
    assert metrics == json.loads((tmp_path / "report/metrics.json").read_text())
    parts = metrics["breakdown"]["test"]
    errors = [
        metrics["long_term"]["test"]["all"],
        metrics["short_term"]["test"]["train"]["20"],
        parts["surrogate"]["all"],
    ]
    assert max(*errors, *(step["largest"] for step in metrics["time_continuity"]["test"]["steps"])) < 1e-3
    assert parts["operator_inference"]["all"] < 0.02 and "pod_interpolation" not in parts
    assert "driven by left, &lt;b&gt;$right" in (tmp_path / "report/index.html").read_text()

    hpc_ldm.write_dataset(tmp_path / "plain", [replace(one, inputs=None) for one in swapped])
    with pytest.raises(HpcLdmError, match="takes the inputs"):
        hpc_ldm.evaluate(exact, tmp_path / "plain", tmp_path / "report")


def test_the_command_follows_a_file_of_its_own_times(exact, data, cli, here):
    rows = np.array([[0, 0, 0.5], [0.7, 0, 0.5], [0.7, 0.9, 0.5], [0.71, -0.9, 0], [2.5, 0, 0]])
    np.savetxt("signal.csv", rows, delimiter=",", header="time [s],<b>$right,left", comments="")
    np.savetxt("points.csv", [0.2, 0.6], header="x", comments="")
    command = ("predict", data.parent / "modal", "--mu", 1.2, "--times", 1, 2, "--out", "u.npz")
    for _ in range(2):  # It replaces its own file.
        assert cli(*command, "--inputs", "signal.csv", "--at", "points.csv")[0] == 0
    t = np.array([0, 0.7, 0.7 + 1e-9, 0.71, 1, 2])
    inputs = np.stack([np.interp(t, [*t[:4], 2.5], column) for column in rows.T[:0:-1]], 1)
    found = np.load("u.npz")
    np.testing.assert_allclose(found["u"], heated_modes(t, inputs, 1.2).u[4:, [3, 9]], atol=2e-5)
    np.testing.assert_allclose(found["inputs"], inputs[4:])
    assert found["coords"].tolist() == [[0.2], [0.6]]

    assert "Give them with --inputs" in cli(*command)[2]
    np.save("late.npy", inputs[4:])
    assert "begins at 1, but the model starts from its state at 0" in cli(*command, "--inputs", "late.npy")[2]


def test_the_command_gives_each_row_of_a_table_its_own_signal(exact, data, cli, here):
    runs = rough_runs(3, seed=2)
    np.savez("runs.npz", mu=[one.mu for one in runs], inputs=[2 * one.inputs for one in runs])
    flags = ("--params", "runs.npz:mu", "--inputs", "runs.npz", "--times", "0:2:41", "--out", "u.npz")
    code, _, log = cli("predict", data.parent / "modal", *flags)
    assert code == 0 and "left = 1.9" in log
    np.testing.assert_allclose(np.load("u.npz")["u"], [2 * one.u for one in runs], atol=5e-5)
