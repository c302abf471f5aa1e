"""The pilot runs, on problems whose facts are known, through kills and on several ranks."""

import os
import signal
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from siblings import PERIOD, pulse, rod, sine
from support import HPC_LDM, assert_same_weights, changed, decaying_waves, launch, running, train_arguments, wait_until

import hpc_ldm
from benchmarks.jobs import torchrun
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training import facts
from hpc_ldm.training.pilots import PilotLog, PilotSearch
from hpc_ldm.training.validation import Errors

# These steps allow two pilots, and the run itself ends at its first validation that is no better than the last.
BRIEF = {
    "model": {"widths": [8, 8], "channels": 8, "embedding": 8},
    "train": {"steps": 1800, "batch_size": 4, "window": 4, "validations": 900, "patience": 1},
}
SMALL = changed(BRIEF, train={"batch_size": 8, "window": 8})
DEFAULT_SIZES = {"train": {"steps": 1800, "validations": 900, "patience": 1}}


@pytest.fixture(scope="module")
def steady_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steady") / "data"
    hpc_ldm.write_dataset(folder, rod(lambda t: 0, count=8, times=31, start=1))
    return folder


def without_seconds(run):
    return [(pilot.settings, pilot.trained, pilot.later) for pilot in read_model(run).record.pilots]


def test_a_stop_and_a_kill_among_the_pilots_change_nothing(steady_data, tmp_path):
    whole = launch(*HPC_LDM, *train_arguments(BRIEF, steady_data, tmp_path / "whole"))
    assert 'model.time_input = "none"  # the equation does not depend on time' in whole.stderr
    run = tmp_path / "run"
    command = [*HPC_LDM, *train_arguments(BRIEF, steady_data, run)]
    with running(*command) as process:
        wait_until(PilotLog.path(run).exists, process)
    with running(*command) as process:
        wait_until(lambda: "Resuming after 1 pilot run" in process.log(), process)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == os.EX_TEMPFAIL, process.log()
    assert launch(*command).stderr.count("Pilot with") == 1
    assert without_seconds(run) == without_seconds(tmp_path / "whole")
    assert_same_weights(run, tmp_path / "whole")

    again = hpc_ldm.train(steady_data, tmp_path / "again", run / "config.toml", device="cpu")
    assert again and not without_seconds(tmp_path / "again")
    assert_same_weights(run, tmp_path / "again")


def test_two_ranks_train_each_pilot_together(steady_data, tmp_path):
    config = changed(BRIEF, train={"optimizer": "adam", "window": 2})
    result = launch(*torchrun(2), "-m", "hpc_ldm", *train_arguments(config, steady_data, tmp_path / "run"))
    assert result.returncode == 0 and result.stderr.count("Pilot with") == 2, result.stderr
    assert [settings for settings, *_ in without_seconds(tmp_path / "run")] == [{}, {"model.time_input": "transient"}]


@pytest.mark.parametrize(
    ("trained", "later", "parameters", "is_taken"),
    [(4e-2, 9e-2, 0, True), (4e-2, 6e-2, 0, False), (4e-3, 9e-2, 0, False), (4e-2, 9e-2, 1, False)],
)
def test_chaos_takes_the_larger_state_against_an_unlucky_pilot(
    tmp_path, monkeypatch, trained, later, parameters, is_taken
):
    """The pilots' errors are given. Those of the first case are typical of Kuramoto-Sivashinsky's equation."""

    def errors(search, builder, started):
        luck = 2 if builder.changes else 1
        return Errors(luck * trained, luck * later, luck * later)

    monkeypatch.setattr(PilotSearch, "_errors", errors)
    runs = decaying_waves(6, (16,), parameters=parameters)
    hpc_ldm.write_dataset(tmp_path / "data", (replace(one, u=(1 + k) * one.u) for k, one in enumerate(runs)))
    config = changed(BRIEF, model={"time_input": "none"}, train={"steps": 9000, "validations": 9000})
    config["train"]["learning_rate"] = 1e-12  # The run then ends at once, for lack of progress.
    hpc_ldm.train(tmp_path / "data", tmp_path, config, device="cpu")
    record = read_model(tmp_path).record
    (larger,) = (pilot for pilot in record.pilots if "model.latent_channels" in pilot.settings)
    assert (record.spec.settings.latent_channels == larger.settings["model.latent_channels"]) == is_taken
    assert (larger is record.pilots[-1]) == is_taken


@pytest.mark.parametrize("config", [SMALL, pytest.param(DEFAULT_SIZES, marks=pytest.mark.acceptance)])
def test_pilots_overrule_a_statistic_that_misses_a_forcing(tmp_path, monkeypatch, config):
    hpc_ldm.write_dataset(tmp_path / "data", rod(sine, count=8))
    monkeypatch.setattr("hpc_ldm.training.alternatives.time_inputs", lambda *_: ["none", "periodic"])
    monkeypatch.setattr(facts, "time_inputs", lambda *_: ["none", "periodic"])
    hpc_ldm.train(tmp_path / "data", tmp_path, config, device="cpu")
    saved = tomllib.loads((tmp_path / "config.toml").read_text())
    assert saved["model"]["period"] == pytest.approx(PERIOD, rel=1e-4) and saved["train"]["hold_back"] == 0


@pytest.mark.acceptance
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("forcing", "time_input", "judged"), [(sine, "periodic", 121), (pulse, "transient", 61)])
def test_two_minutes_are_enough_for_a_small_forced_problem(tmp_path, publish, forcing, time_input, judged, seed):
    """A periodic problem is judged to twice its trained time."""
    hpc_ldm.write_dataset(tmp_path / "data", rod(forcing, count=20, start=1, cubic=1, seed=seed))
    model = hpc_ldm.train(tmp_path / "data", tmp_path, {"train": {"minutes": 2}}, device="cpu")
    tests = rod(forcing, count=8, times=121, end=6, start=1, cubic=1, seed=100)
    errors = np.stack([relative_error(one.u, model.predict(one.u[0], one.t, one.mu)) for one in tests]).mean(0)
    record = read_model(tmp_path).record
    found = f"{record.spec.settings.kind}, `{record.spec.settings.time_input}`"
    publish(
        "forced", f"a {forcing.__name__}, seed {seed}", found, f"{errors[:61].mean():.1e}", f"{errors[61:].mean():.1e}"
    )
    assert record.spec.settings.time_input == time_input and errors[:judged].mean() < 1e-2
