"""A budget of time covers the pilots and the validations."""

import pytest
from support import heat, tiny

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.model.storage.model_file import Pilot, read_model
from hpc_ldm.training import budget, loop, pilots, start, twin
from hpc_ldm.training.budget import Pace
from hpc_ldm.training.pilots import PilotLog
from hpc_ldm.training.trainer import Trainer


@pytest.mark.parametrize(
    ("validated_run", "stated", "runs"),
    [(1e-3, None, 0), (0.05, None, 42), (0.5, None, 16), (0.05, 0, 0), (0.05, 3, 3)],
)
def test_the_steps_and_the_validations_fill_the_budget(validated_run, stated, runs):
    steps, found = Pace(0.01, validated_run).plan(600, TrainSettings(validation_runs=stated), 200)
    assert found == runs and 0.01 * steps + 20 * (runs or 200) * validated_run == pytest.approx(570, abs=0.02)


def test_validation_takes_only_the_runs_that_it_is_given(tmp_path):
    for name, rates in (("all", [1.2, 90, 1.8]), ("ends", [1.2, 1.8])):
        hpc_ldm.write_dataset(tmp_path / name / "data", {"train": [heat(1.0), heat(2.0)], "val": map(heat, rates)})
        hpc_ldm.train(tmp_path / name / "data", tmp_path / name, tiny(validation_runs=2), device="cpu")
    assert len({read_model(tmp_path / name).record.best().error for name in ("all", "ends")}) == 1


def test_a_log_of_pilots_is_resumed_only_whole_and_for_the_same_run(tmp_path):
    config = load_config(tiny())
    pilot = Pilot(settings={"model.widths": [8]}, trained=float("inf"), later=float("inf"), seconds=1)
    log = PilotLog(dataset_values="a", config=config, budget_steps=9, pilots=(pilot,))
    log.write(tmp_path)
    assert PilotLog.resumed(tmp_path, "a", load_config(tiny(memory=9.0))) == log
    assert PilotLog.resumed(tmp_path, "b", config) is PilotLog.resumed(tmp_path, "a", load_config(tiny(3))) is None
    PilotLog.path(tmp_path).write_text(PilotLog.path(tmp_path).read_text().replace("9", "8"))
    assert PilotLog.resumed(tmp_path, "a", config) is None


class Clock:
    """A clock that only a training step moves."""

    def __init__(self, monkeypatch, seconds_of):
        self.now = 0.0
        self.rates = []
        update = Trainer._update

        def timed(trainer, step, *others):
            self.now += seconds_of(self.now)
            if all(weight.requires_grad for weight in trainer.model.parameters()):  # It is not the twin.
                self.rates.append(trainer.rate(step))
            return update(trainer, step, *others)

        monkeypatch.setattr(Trainer, "_update", timed)
        for module in (budget, loop, pilots, start, twin):
            monkeypatch.setattr(module, "time", self)

    def monotonic(self):
        return self.now

    perf_counter = monotonic


@pytest.mark.parametrize(
    "seconds_of", [lambda _: 0.6, lambda _: 3.0, lambda now: 0.6 if now < 20 else 2.0], ids=["quick", "slow", "slowing"]
)
def test_a_budget_holds_with_its_timing_and_ends_at_a_low_rate(tmp_path, monkeypatch, seconds_of):
    clock = Clock(monkeypatch, seconds_of)
    hpc_ldm.write_dataset(tmp_path / "data", map(heat, [1.0, 1.3, 1.5, 1.8, 2.0]))
    config = tiny(minutes=1.0, validation_runs=0)
    del config["train"]["steps"]
    hpc_ldm.train(tmp_path / "data", tmp_path, config, device="cpu")
    record = read_model(tmp_path).record
    assert 50 < clock.now < 60 + seconds_of(60) and clock.rates[-1] < 0.2 * record.train.learning_rate
    assert record.history[-1].step == record.train.steps
