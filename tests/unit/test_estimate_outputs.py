"""Error estimates and the warning of an unlike state, in `predict` and in the report."""

import json
import re
import shutil
import warnings

import h5py
import numpy as np
import pytest
from support import RELEASED

import hpc_ldm
from hpc_ldm.evaluation.indicators import relative_error

T = np.linspace(0, 2, 5)
X = np.linspace(-10, 10, 1024)[:, None]
UNLIKE = {
    "a sine": np.sin(X),
    "a small sine": 0.4 + 0.3 * np.sin(X),
    "a far bump": np.exp(-((X + 6) ** 2)),
    "a low bump": 0.7 * np.exp(-(X**2)),
    "a tall bump": 3 * np.exp(-(X**2)),
    "a spike": np.exp(-100 * X**2),
}


def stored(path):
    if path.endswith(".npz"):
        return np.load(path)["estimated_error"]
    with h5py.File(path.replace(".xdmf", ".xdmf.h5")) as file:
        return file["estimated_error"][:]


@pytest.mark.parametrize("out", ["u.npz", "u.h5", "u.xdmf"])
def test_predict_writes_the_estimate_and_prints_the_largest(cli, here, burgers_run, out):
    model = hpc_ldm.load(burgers_run)
    for level in (0.9, 0.99):  # The second replaces the first.
        flags = [] if level == 0.9 else ["--level", level]
        code, printed, _ = cli("predict", burgers_run, "--mu", 0.3, "--times", *T[1:], "--out", out, *flags)
        expected = model.estimate_error(model.info.initial_state, T, [0.3], level=level)[1:]
        assert code == 0
        np.testing.assert_array_equal(stored(out), expected)
        assert f"{expected.max():.2e} at t = {T[1 + expected.argmax()]:g}, at the level {level}" in printed


@pytest.mark.parametrize("out", ["u.npz", "u.h5"])
def test_a_table_at_points_has_each_fields_errors(cli, here, pair_run, out):
    mu = [[1.0, 1.0], [3.0, 1.0]]
    at = [[0.1], [0.5], [0.7]]
    np.save("mu.npy", mu)
    np.save("at.npy", at)
    printed = cli("predict", pair_run, "--params", "mu.npy", "--at", "at.npy", "--times", *T, "--out", out)[1]
    model = hpc_ldm.load(pair_run)
    expected = model.estimate_error(model.info.initial_state, T, mu, at=at)
    np.testing.assert_allclose(stored(out), expected, rtol=1e-3)
    largest = dict(re.findall(r"error of (\w+) +(\S+) at .* in query [01]", printed))
    assert [float(largest[name]) for name in ("heat", "salt")] == pytest.approx(expected.max((0, 1, 2)), rel=0.01)


def test_a_model_of_format_1_predicts_and_says_why_it_has_no_estimate(cli, here):
    shutil.copytree(RELEASED / "v1/line", "old")
    kept = np.load("old/expected.npz")
    np.save("u0.npy", kept["u"][0])
    command = ["predict", "old", "--initial", "u0.npy", "--mu", *kept["mu"], "--times", *kept["t"], "--out", "u.npz"]
    code, printed, log = cli(*command)
    assert (code, printed) == (0, "") and "train.steps=0" in log and "estimated_error" not in np.load("u.npz")
    assert cli(*command, "--level", 0.9)[0] == 2
    assert hpc_ldm.evaluate("old", "old/data", "report")["estimates"] == {}
    assert "has format version 1" in (here / "report/index.html").read_text()


@pytest.mark.parametrize("name", UNLIKE)
def test_an_unlike_state_gives_the_warning(cli, here, name):
    model = hpc_ldm.load("burgers")
    for u0 in (UNLIKE[name], np.stack([model.info.initial_state, UNLIKE[name]])):
        with pytest.warns(UserWarning, match="initial state is unlike"):
            model.predict(u0, T, [0.1])
    np.save("u0.npy", UNLIKE[name])
    code, _, log = cli("predict", "burgers", "--initial", "u0.npy", "--mu", 0.1, "--times", *T, "--out", "u.npz")
    assert code == 0 and "warning: The initial state is unlike" in log


def test_ordinary_states_give_none_and_a_changed_array_is_examined_again(burgers_run, burgers_data):
    model = hpc_ldm.load(burgers_run)
    with warnings.catch_warnings(action="error"):
        for one in hpc_ldm.open_dataset(burgers_data)["interp"]:
            for u0 in one.u[:41]:
                model.predict(u0, T, one.mu)
    u0 *= -1
    with pytest.warns(UserWarning, match=r"unlike .* u goes well beyond"):
        model.predict(u0, T, one.mu)


def test_a_late_state_is_unlike_only_at_the_trained_times():
    model = hpc_ldm.load("burgers")
    with warnings.catch_warnings(record=True, action="always") as caught:
        late = model.predict(model.info.initial_state, [0, 30], [0.05])[-1]
        model.predict(late, 30 + T, [0.05])
    assert caught and not any("unlike" in str(one.message) for one in caught)
    with pytest.warns(UserWarning, match="unlike .* far from all of theirs"):
        model.predict(late, T, [0.05])


@pytest.mark.filterwarnings("ignore:.*the model was trained on")
def test_the_report_gives_the_coverage_of_each_test_split(cli, here, burgers_run, burgers_data):
    code, printed, _ = cli("evaluate", burgers_run, "--data", burgers_data, "--out", "report")
    studies = json.loads((here / "report/metrics.json").read_text())["estimates"]
    model = hpc_ldm.load(burgers_run)
    assert code == 0 and set(studies) == {"interp", "extrap"}
    page = (here / "report/index.html").read_text()
    for split, study in studies.items():
        ratios = np.array(
            [
                model.estimate_error(one.u[0], one.t, one.mu)
                / relative_error(one.u, model.predict(one.u[0], one.t, one.mu))
                for one in hpc_ldm.open_dataset(burgers_data)[split]
            ]
        )
        assert study["coverage"]["all"] == pytest.approx(np.mean(ratios >= 1))
        assert study["median_ratio"]["train"] == pytest.approx(np.median(ratios[:, :41]))
        cell = f"{np.mean(ratios >= 1):.0%} ({np.median(ratios):.2g}x)"
        assert cell in printed and cell in page
    assert 'alt="The estimated error against the true one"' in page
