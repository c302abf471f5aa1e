"""The verdict's figures against ones that are worked out here, and its advice against models that lack one thing."""

import json
import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SMALL_BURGERS, changed, config_file, heat, modal, tiny, trained, written

import hpc_ldm
from hpc_ldm.evaluation import evaluate
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.evaluation.wording import TOPICS, percent

LONG = np.linspace(0, 2, 41)


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    """Drawing takes most of an evaluation's time, and has tests of its own."""
    monkeypatch.setattr(evaluate, "render_page", lambda *arguments: f"<title>hpc-ldm: {arguments[-1]}")


def errors_of(model, runs):
    return np.array([relative_error(one.u, model.predict(one.u[0], one.t, one.mu)) for one in runs])


def fitted(folder, splits, config):
    trained(folder, splits, config)
    return hpc_ldm.evaluate(folder, folder / "data", folder / "report")


def heat_splits(count=8, change=lambda one: one):
    values = {"train": np.linspace(0.5, 2, count), "val": [0.8, 1.7], "test": [0.9, 1.1]}
    return {name: [change(heat(value)) for value in own] for name, own in values.items()}


def test_it_quotes_the_errors_and_the_worst_place(burgers_run, burgers_data, tmp_path):
    metrics = hpc_ldm.evaluate(burgers_run, burgers_data, tmp_path)
    verdict = metrics["verdict"]
    model = hpc_ldm.load(burgers_run)
    data = hpc_ldm.open_dataset(burgers_data)
    inside, outside = (errors_of(model, data[split]) for split in ("interp", "extrap"))
    assert verdict["accuracy"].startswith(
        f"On the 3 runs at unseen parameters (`interp`), the mean error is {percent(inside[:, :41].mean())} at the "
        f"trained times (t up to 2) and {percent(inside[:, 51:].mean())} at later times (t from 2.55 to 5). "
        "On the 2 runs outside the trained parameters (`extrap`)"
    )
    both = np.r_[inside, outside]
    run, time = np.unravel_index(both.argmax(), both.shape)
    one = [*data["interp"], *data["extrap"]][run]
    differences = np.abs(model.predict(one.u[0], one.t, one.mu) - one.u)[time, :, 0]
    assert f"is {percent(both.max())}, at t = {one.t[time]:g} in run" in verdict["worst"]
    place = np.linspace(-10, 10, 64)[differences.argmax()]
    assert (
        f"(nu = {one.mu[0]:.6g}). There u is off by up to {differences.max():.2g}, at x = {place:g}" in verdict["worst"]
    )
    parts = metrics["breakdown"]["interp"]
    assert percent(min(parts[name]["train"] for name in metrics["baselines"])) in verdict["baselines"]
    assert percent(parts["operator_inference"]["extrapolation"]) in verdict["baselines"]
    assert "the solver takes" in verdict["speed"]


def test_the_largest_and_the_mean_value(pair_run, tmp_path):
    values = hpc_ldm.evaluate(pair_run, pair_run / "data", tmp_path)["field_values"]["val"]
    (one,) = hpc_ldm.open_dataset(pair_run / "data")["val"]
    predicted = hpc_ldm.load(pair_run).predict(one.u[0], one.t, one.mu)
    for index, field in enumerate(("heat", "salt")):
        u, estimate = (each[..., index].astype(float) for each in (one.u, predicted))
        for value, of in (("largest", lambda x: x.max(1)), ("mean", lambda x: np.trapezoid(x, dx=1 / 15))):
            error = np.abs(of(estimate) - of(u)).mean()
            assert values[field][value]["absolute"]["all"] == pytest.approx(error, rel=1e-4)
            assert values[field][value]["share"]["all"] == pytest.approx(error / np.ptp(u), rel=1e-4)


def test_the_model_decides_what_is_later_outside_or_seen(tmp_path):
    fitted(tmp_path, heat_splits(), modal())
    runs = [heat(value, LONG) for value in (0.5, 1.0, 3.0)]
    data = written(tmp_path / "other", {"train": runs[:1], "test": runs})
    metrics = hpc_ldm.evaluate(tmp_path, data, tmp_path / "report")
    study = metrics["accuracy"]["test"]
    errors = errors_of(hpc_ldm.load(tmp_path), runs)
    assert study["error"] == pytest.approx({"trained": errors[:, :21].mean(), "later": errors[:, 21:].mean()}, rel=1e-2)
    assert (study["outside"], study["trained_on"], study["times"]) == (1, 1, {"trained": [0, 1], "later": [1.05, 2]})
    assert "1 at the parameters of a training run" in metrics["verdict"]["accuracy"]


def test_it_says_what_the_data_cannot_show(tmp_path):
    splits = heat_splits()
    del splits["test"]
    text = fitted(tmp_path / "several", splits, modal())["verdict"]["accuracy"]
    assert "no test runs" in text and "the error after them is unknown" in text
    text = fitted(tmp_path / "lone", [heat(1.0, LONG)], modal())["verdict"]["accuracy"]
    assert (
        "the one run of `train`" in text
        and "at later times" in text
        and "nothing shows the error on other runs" in text
    )


def test_an_offset_hides_neither_an_error_nor_its_cause(tmp_path):
    metrics = fitted(tmp_path, heat_splits(change=lambda one: replace(one, u=one.u + 1e6)), modal(modes=1))
    assert metrics["long_term"]["test"]["all"] < 1e-6
    assert f"the field u is off by {percent(metrics['fields']['test']['u']['all'])}" in metrics["verdict"]["accuracy"]
    assert metrics["diagnosis"]["limit"] in ("latent", "training")


def noisy(one):
    return replace(one, u=one.u + np.random.default_rng(int(1e3 * one.mu[0])).normal(0, 0.02, one.u.shape))


@pytest.mark.parametrize(
    ("limit", "splits", "config"),
    [
        ("simulations", heat_splits(2), modal(regression={"parameter_degree": 2})),
        ("latent", heat_splits(), modal(modes=1)),
        ("training", heat_splits(), tiny(20)),
        ("noise", heat_splits(change=noisy), modal()),
        ("rounding", heat_splits(change=lambda one: replace(heat(0.1 * one.mu[0]), mu=one.mu)), modal()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_advice_names_what_is_lacking_and_its_command_helps(cli, here, limit, splits, config):
    folder = here / "my run's"
    metrics = fitted(folder, splits, config)
    assert metrics["diagnosis"]["limit"] == limit
    advice = metrics["verdict"]["next"]
    if limit in ("noise", "rounding"):
        assert "`" not in advice
        return
    words = shlex.split(re.search("`((hpc-ldm|--set) .*?)`", advice)[1])
    if limit == "simulations":
        assert cli(*words[1:])[0] == 0
        splits = splits | {"train": splits["train"] + [heat(value) for value in np.loadtxt("next.csv", skiprows=1)]}
        better = fitted(here / "NEW", splits, config)
    else:
        start = ["train", config_file(here, config), "--data", folder / "data", "--out", "NEW"]
        assert cli(*([*start, *words] if limit == "latent" else words[1:]))[0] == 0
        better = hpc_ldm.evaluate("NEW", folder / "data", "report")
    assert better["long_term"]["test"]["all"] < 0.5 * metrics["long_term"]["test"]["all"]


def test_the_diagnosis_reads_no_test_run(tmp_path):
    splits = heat_splits()
    metrics = fitted(tmp_path, splits, modal(modes=2))
    other = written(tmp_path / "other", splits | {"test": [noisy(heat(5.0))]})
    assert hpc_ldm.evaluate(tmp_path, other, tmp_path / "report")["diagnosis"] == metrics["diagnosis"]


def test_both_commands_end_with_the_verdict(cli, here):
    config = config_file(here, changed(SMALL_BURGERS, train={"steps": 4}))
    commands = [["run", config, "--solver", "scipy", "--out", "run"]] * 2
    commands.append(["evaluate", "run", "--data", "run/data", "--out", "run/report"])
    for command in commands:
        printed = cli(*command)[1]
        verdict = json.loads((here / "run/report/metrics.json").read_text())["verdict"]
        assert printed.endswith("\n\n".join(f"{TOPICS[topic]}: {text}" for topic, text in verdict.items()) + "\n")
        assert list(verdict) == list(TOPICS) and all(verdict.values())


def test_a_users_solver_is_timed_as_it_runs(here):
    (here / "solver.py").write_text(
        "import time\nfrom support import heat\ndef simulate(mu):\n    time.sleep(0.05)\n    return heat(mu[0])\n"
    )
    sampling = {"low": [0.5], "high": [2.0], "points": [5], "interp": 1}
    hpc_ldm.generate({"problem": {"name": "solver.py:simulate"}, "sampling": sampling}, "data")
    (here / "solver.py").unlink()
    metrics = hpc_ldm.evaluate(hpc_ldm.train("data", "run", modal()), "data", "report")
    assert metrics["query_seconds"]["recorded_solver"] >= 0.05
    assert "when the dataset was made" in metrics["verdict"]["speed"]


@given(st.floats(1e-12, 1e12))
def test_a_percentage_keeps_two_digits(error):
    assert float(percent(error).removesuffix("%").replace(",", "")) == pytest.approx(100 * error, rel=0.05)
