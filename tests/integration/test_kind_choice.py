"""The search for a modal model, and the choice between the kinds, through kills and on several ranks."""

import json
import os
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
from siblings import brusselator, linear_system, linear_systems, string, van_der_pol
from support import (
    HPC_LDM,
    assert_same_weights,
    changed,
    config_file,
    launch,
    modal,
    running,
    tiny,
    train_arguments,
    wait_until,
)
from threadpoolctl import threadpool_info, threadpool_limits

import hpc_ldm
from benchmarks.jobs import torchrun
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.model.modal.judge import Judge
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training import pilots, start, train
from hpc_ldm.training.checkpoints import checkpoint_paths
from hpc_ldm.training.pilots import PilotLog

pytestmark = pytest.mark.filterwarnings("ignore:.*which the model was trained on")
T = np.linspace(0, 3, 25)
BRIEF = {"train": {"steps": 12, "validations": 2, "batch_size": 4}}


def mean_error(model, runs, span=np.s_[:]):
    return np.mean([relative_error(one.u, model.predict(one.u[0], one.t, one.mu))[span] for one in runs])


@pytest.fixture(scope="module")
def linear_run(tmp_path_factory):
    run = tmp_path_factory.mktemp("linear")
    runs = linear_systems(9, T)
    hpc_ldm.write_dataset(run / "data", {"train": runs[:6], "val": runs[6:8], "test": runs[8:]})
    assert launch(*HPC_LDM, *train_arguments(BRIEF, run / "data", run / "run")).returncode == 0
    return run


def test_a_linear_problem_gets_a_modal_model_that_holds_far_beyond_its_times(linear_run, cli):
    model = hpc_ldm.load(linear_run / "run", backend="cpu")
    assert mean_error(model, [linear_system([2.5, 1.0], 4 * T, start=(0, 2, -1))]) < 3e-4
    assert ["kind", "modal"] in [line.split() for line in cli("info", linear_run / "run")[1].splitlines()]


def test_a_modal_run_keeps_the_weights_of_the_best_outlook(linear_run):
    record = read_model(linear_run / "run").record
    assert all(entry.outlook for entry in record.history)
    first = record.history[0]
    gains_early, holds = (first.model_copy(update={"error": e, "outlook": o}) for e, o in [(0.1, 0.9), (0.2, 0.3)])
    assert record.model_copy(update={"history": (gains_early, holds)}).best() == holds


def test_a_wave_follows_the_square_of_its_speed_and_not_its_initial_shape(tmp_path):
    *runs, last = string(count=13)
    amplitudes = np.random.default_rng(0).uniform(1, 2, len(runs))
    runs = [replace(one, mu=[*one.mu, a], u=a * one.u) for one, a in zip(runs, amplitudes, strict=True)]
    hpc_ldm.write_dataset(tmp_path / "data", runs)
    model = hpc_ldm.train(tmp_path / "data", tmp_path, changed(BRIEF, train={"steps": 60}), device="cpu")
    assert read_model(tmp_path).record.spec.settings.regression.left_out == ("mu2",)
    assert mean_error(model, [replace(last, mu=[*last.mu, 1.5], u=1.5 * last.u)]) < 1e-3


def test_an_exact_fit_leaves_a_stated_budget_unused(linear_run, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(start, "_REFINEMENT_SECONDS", 0)
    caplog.set_level("INFO", "hpc_ldm")
    hpc_ldm.train(linear_run / "data", tmp_path, {"model": {"kind": "modal"}, "train": {"minutes": 1}}, device="cpu")
    assert "Of 1 minutes, 0 s go to" in caplog.text


def test_the_search_fits_on_one_blas_thread_and_gives_the_others_back(linear_run, tmp_path, monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = set()
    judge = Judge.__call__
    monkeypatch.setattr(Judge, "__call__", lambda *arguments: seen.update(blas_threads()) or judge(*arguments))
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        hpc_ldm.train(linear_run / "data", tmp_path, changed(BRIEF, model={"kind": "modal"}), device="cpu")
        assert seen == {1} != before == blas_threads()


def test_a_stop_in_the_search_changes_nothing(linear_run, tmp_path):
    command = [*HPC_LDM, *train_arguments(BRIEF, linear_run / "data", tmp_path / "run")]
    with running(*command) as process:
        wait_until(PilotLog.path(tmp_path / "run").exists, process)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == os.EX_TEMPFAIL, process.log()
    assert launch(*command).stderr.count("Pilot with") == 1
    assert_same_weights(tmp_path / "run", linear_run / "run")


def test_two_ranks_find_and_refine_the_same_model(linear_run, tmp_path):
    result = launch(*torchrun(2), "-m", "hpc_ldm", *train_arguments(BRIEF, linear_run / "data", tmp_path / "run"))
    assert result.returncode == 0 and "2 rank(s)" in result.stderr, result.stderr
    shared, alone = (read_model(folder / "run").record for folder in (tmp_path, linear_run))
    assert shared.spec == alone.spec and shared.best().error < 1e-5 and shared.history[-1].step == 12


def test_a_sweep_varies_a_modal_model(sandbox, linear_run, tmp_path):
    sweep = modal(steps=4) | {"points": [{"model.modes": 1}, {"model.modes": 3}]}
    command = ["tune", config_file(tmp_path, sweep), "--data", linear_run / "data", "--out", "out"]
    result = launch(*sandbox.command(*HPC_LDM, *command, folder=tmp_path))
    assert result.returncode == 0, result.stderr
    assert "modes = 3" in (tmp_path / "out/best.toml").read_text()


def test_the_report_says_where_a_baseline_wins(linear_run, tmp_path):
    data = linear_run / "data"
    hpc_ldm.train(data, tmp_path, changed(tiny(), model={"latent_channels": 1, "widths": [4] * 5}), device="cpu")
    beaten, winning = (hpc_ldm.evaluate(run, data, run / "report") for run in (tmp_path, linear_run / "run"))
    assert beaten["baselines"]["pod_interpolation"]["modes"] == 3  # The latent state has two numbers.
    assert [win["split"] for baseline in beaten["baselines"].values() for win in baseline["wins"]] == ["test"] * 2
    assert re.search(
        "A baseline wins: operator inference|operator inference wins", (tmp_path / "report/index.html").read_text()
    )
    assert beaten["breakdown"]["test"]["operator_inference"]["all"] < 0.05
    assert "wins" not in winning["verdict"]["baselines"]
    assert json.loads((linear_run / "run/report/metrics.json").read_text())["baselines"] == winning["baselines"]


def test_travelling_noise_gets_the_convolutional_model(tmp_path):
    """No basis of the training runs holds a new run's state."""
    starts = np.fft.irfft(np.random.default_rng(0).normal(size=(4, 40, 2)) @ [1, 1j], 256)
    runs = [
        hpc_ldm.Trajectory(t=np.arange(3.0), mu=[], u=np.stack([np.roll(u, n) for n in range(3)])[..., None])
        for u in starts
    ]
    hpc_ldm.write_dataset(tmp_path / "data", runs)
    hpc_ldm.train(tmp_path / "data", tmp_path, changed(BRIEF, train={"steps": 150}), device="cpu")
    record = read_model(tmp_path).record
    assert record.spec.settings.kind == "conv" and record.best().error < record.runner_up.outlook


def test_the_runner_up_takes_over_from_a_run_that_ends_worse(linear_run, tmp_path, monkeypatch):
    """The second run dies between its last step and that decision."""
    monkeypatch.setattr(pilots, "least_error", lambda *_: 0.0)
    data = linear_run / "data"
    hpc_ldm.train(data, tmp_path / "whole", BRIEF, device="cpu")
    with monkeypatch.context() as patch:
        patch.setattr(train, "runner_up_if_better", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            hpc_ldm.train(data, tmp_path / "run", BRIEF, device="cpu")
    assert 'kind = "conv"' in (tmp_path / "run/config.toml").read_text()
    hpc_ldm.train(data, tmp_path / "run", BRIEF, device="cpu")
    record = read_model(tmp_path / "run").record
    assert [pilot.settings.get("model.kind") for pilot in record.pilots] == [None, "modal", "conv"]
    assert record.spec.settings.kind == "modal" and 'kind = "modal"' in (tmp_path / "run/config.toml").read_text()
    assert len(checkpoint_paths(tmp_path / "run")) == 2
    assert_same_weights(tmp_path / "run", tmp_path / "whole")


def figures(model, error, bound):
    return model.info.kind, f"{error:.1e} ({bound:.0e})", f"{model.info.history[-1]['seconds']:.0f}"


@pytest.mark.acceptance
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_two_minutes_are_enough_for_a_linear_problem(tmp_path, publish, seed):
    hpc_ldm.write_dataset(tmp_path / "data", linear_systems(16, np.linspace(0, 5, 51), seed))
    model = hpc_ldm.train(tmp_path / "data", tmp_path, {"train": {"minutes": 2, "seed": seed}}, device="cpu")
    error = mean_error(model, linear_systems(8, np.linspace(0, 5, 51), 100))
    publish("small", f"a linear system of three modes, seed {seed}", *figures(model, error, 3e-4))
    assert error < 3e-4


@pytest.mark.acceptance
@pytest.mark.parametrize(("solve", "low", "high"), [(van_der_pol, 0.5, 2), (brusselator, 2.4, 3)])
def test_two_minutes_are_enough_to_hold_a_limit_cycle_as_long_again(tmp_path, publish, solve, low, high):
    t = np.linspace(0, 60, 601)
    runs = [solve(value, t[:301]) for value in np.linspace(low, high, 12)]
    hpc_ldm.write_dataset(tmp_path / "data", runs)
    model = hpc_ldm.train(tmp_path / "data", tmp_path, {"train": {"minutes": 2}}, device="cpu")
    error = mean_error(
        model, [solve(value, t) for value in np.random.default_rng(0).uniform(low, high, 4)], np.s_[301:]
    )
    publish("small", f"the limit cycle of `{solve.__name__}`", *figures(model, error, 1e-2))
    assert error < 1e-2
