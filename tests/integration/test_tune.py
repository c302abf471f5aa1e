"""Sweeps on a real Ray, inside a sandbox."""

import csv
import json
import math
from types import SimpleNamespace

import pytest
from support import HPC_LDM, SMALL_BURGERS, changed, config_file, launch, running, stamps, wait_until

import hpc_ldm
from hpc_ldm.claims import CLAIM_PATTERN
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.machine import core_count
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.search.sweep import load_sweep
from hpc_ldm.search.trial_store import Trial, TrialStore

SWEEP = changed(SMALL_BURGERS, train={"steps": 80, "validations": 4}) | {
    "points": [{"train.learning_rate": 1e30}],
    "space": {"train.learning_rate": {"low": 1e-5, "high": 2e-2, "log": True}, "model.channels": {"choices": [8, 16]}},
}

SECOND_WORKER_HAS_NO_KERNELS = """import sys
class Finder:
    def find_spec(self, name, *_):
        if name == "_hpc_ldm_portable" and sys.modules["torch"].distributed.get_rank():
            raise ImportError("no kernels")
sys.meta_path.insert(0, Finder())"""


def tune_command(sandbox, folder, sweep, data):
    return sandbox.command(*HPC_LDM, "tune", config_file(folder, sweep), "--data", data, "--out", "out", folder=folder)


def trials_in(folder):
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("trials/*.json")}


def over(folder):
    return {name: trial for name, trial in trials_in(folder).items() if trial["status"] != "running"}


@pytest.mark.parametrize("trials", [10, pytest.param(16, marks=pytest.mark.acceptance)])
def test_a_sweep_survives_interruptions_and_beats_its_median(sandbox, burgers_data, tmp_path, cli, trials):
    command = tune_command(sandbox, tmp_path, SWEEP | {"search": {"trials": trials}}, burgers_data)
    out = tmp_path / "out"
    kept = {}
    for signal, count in (("TERM", trials // 5), ("KILL", trials // 2 - 1)):
        with running(*command) as process:
            wait_until(lambda count=count: len(over(out)) >= count, process, pause=0.05)
            sandbox.run("kill", f"-{signal}", json.loads(next(out.glob(CLAIM_PATTERN)).read_text())["process"])
            assert process.wait(120) == {"TERM": 75, "KILL": -9}[signal], process.log()
        wait_until(lambda: not sandbox.processes(), pause=0.2, timeout=60)
        assert kept.items() <= over(out).items()
        kept = over(out)
        assert len(trials_in(out)) - len(kept) <= core_count(), "a point was proposed before its slot was free"
    result = launch(*command)
    assert result.returncode == 0, result.stderr
    assert kept.items() < over(out).items()
    assert f" {min(core_count(), trials - len(kept))} at a time" in result.stderr
    assert sandbox.processes() == []
    assert sandbox.unreachable() == 0

    rows = list(csv.DictReader((out / "trials.csv").read_text().splitlines()))
    statuses = [row["status"] for row in rows]
    assert (len(rows), statuses[0], statuses[-1]) == (trials, "finished", "diverged")
    assert set(statuses[:-1]) == {"finished", "stopped"}
    assert all(float(row["share of steps"]) < 1 for row in rows if row["status"] == "stopped")
    assert rows[0]["validation error"] in result.stdout

    # The median trial was stopped early, so it too is trained to the end here.
    median = trials_in(out)[f"{int(rows[len(rows) // 2]['trial']):04d}"]["point"]
    settings = [f"--set={name}={value}" for name, value in median.items()]
    for name, changes in (("best", []), ("median", settings)):
        assert cli("train", out / "best.toml", "--data", burgers_data, "--out", tmp_path / name, *changes)[0] == 0
    best, median = (read_model(tmp_path / name).record.best().error for name in ("best", "median"))
    assert best == pytest.approx(float(rows[0]["validation error"]), rel=1e-3)
    assert best < median

    before = stamps(out, "*.json")
    assert launch(*command).stdout == result.stdout
    other = launch(*command, "--set", "train.steps=81")
    assert (other.returncode, "train.steps was 80 and is 81" in other.stderr) == (2, True)
    assert stamps(out, "*.json") == before


def test_a_trial_of_two_workers_trains_what_one_does(sandbox, burgers_data, tmp_path):
    config = changed(SMALL_BURGERS, train={"steps": 20, "validations": 2, "optimizer": "adam"})
    sweep = config | {"search": {"workers": 2}, "points": [{"train.learning_rate": 1e30}, {"train.seed": 0}]}
    # The second worker has no kernels, and Slurm has given the job two GPUs that PyTorch cannot use.
    (tmp_path / "sitecustomize.py").write_text(SECOND_WORKER_HAS_NO_KERNELS)
    job = {"PYTHONPATH": str(tmp_path), "ROCR_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_ON_NODE": "2"}
    result = launch(*tune_command(sandbox, tmp_path, sweep, burgers_data), **job)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("warning: In trial 0: Using the slower PyTorch reference") == 1
    assert "for rank 1 on" in result.stderr and "The trials use the CPUs, and leave the GPUs idle" in result.stderr
    assert "each on 2 CPU(s)" in result.stderr
    assert [trial["status"] for _, trial in sorted(trials_in(tmp_path / "out").items())] == ["diverged", "finished"]
    assert sandbox.processes() == []
    hpc_ldm.train(burgers_data, tmp_path / "alone", config, device="cpu")
    shared, alone = (read_model(tmp_path / run).record.best().error for run in ("out/trials/0001", "alone"))
    assert shared == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "varies nothing"),
        ("[space]\ntrain.lerning_rate = { choices = [1.0] }", "Did you mean 'train.learning_rate'"),
        ("[space]\ntrain.window = { low = 1, high = 9 }", "train.window = 1"),
        ("[space]\ntrain.window = { low = 2.0, high = 9.0 }", "train.window = 2.0"),
        ("[space]\ntrain.anchor = { low = 0, high = 1, log = true }", "0 < low"),
        ("[space]\ntrain.anchor = { low = 2, high = 1 }", "low < high"),
        ("[space]\ntrain.anchor = [1, 2]", "Write { choices"),
        ("[space]\ntrain.anchor = { choices = [] }", "at least 1 item"),
        ("[space]\ntrain.interpolation = { low = 0, high = 4 }", "train.interpolation = 1"),
        ("[space]\nproblem.nodes = { choices = [8] }", "cannot vary problem.nodes"),
        ("[space]\nmodel.parameter_scales = { choices = [['log'], ['rate', 'rate']] }", "only one of"),
        ("[space]\nmodel.widths = { choices = [[8], [8, 8, 8, 8, 8, 8, 8, 8]] }", "8 levels"),
        ("[search]\ntrails = 3\n[[points]]\ntrain.seed = 1", "Did you mean 'trials'"),
        ("[search]\nworkers = 2\ngpus = 0.5\n[[points]]\ntrain.seed = 1", "cannot share a GPU"),
        ("points = 3", "a list of tables"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_starts(cli, burgers_data, tmp_path, monkeypatch, text, message):
    monkeypatch.setattr("hpc_ldm.search.tune.ray_session", lambda _: pytest.fail("Ray would start"))
    (tmp_path / "sweep.toml").write_text(text)
    code, _, log = cli("tune", tmp_path / "sweep.toml", "--data", burgers_data, "--out", tmp_path / "out")
    assert (code, message in log) == (2, True), log
    assert not (tmp_path / "out").exists()


def test_a_trial_without_a_finite_validation_is_the_one_that_is_stopped(pair_run, tmp_path):
    """Ray's scheduler decides here without a running Ray."""
    from hpc_ldm.search.ray_adapters import ResumableAsha, TrialStoreSearcher

    sweep = load_sweep(str(config_file(tmp_path, {"points": [{"train.seed": seed} for seed in range(4)]})))
    (tmp_path / "out").mkdir()
    store = TrialStore(tmp_path / "out", sweep, DatasetStore(pair_run / "data"))
    searcher = TrialStoreSearcher(sweep, store, lambda: None)
    scheduler = ResumableAsha(sweep, store, searcher)
    decisions = []
    for name, error in zip("abcd", (0.2, math.inf, 0.1, math.inf), strict=True):
        trial = SimpleNamespace(trial_id=name)
        searcher.suggest(name)
        scheduler.on_trial_add(None, trial)
        decisions.append(scheduler.on_trial_result(None, trial, {"share": 0.25, "error": error}))
    assert decisions == ["CONTINUE", "STOP", "CONTINUE", "STOP"]
    assert TrialStore(tmp_path / "out", sweep, DatasetStore(pair_run / "data")).trials[1].error == math.inf


def test_a_resumed_trial_is_not_stopped_where_it_has_already_gone_on(pair_run, tmp_path):
    from hpc_ldm.search.ray_adapters import ResumableAsha, TrialStoreSearcher

    sweep = load_sweep(str(config_file(tmp_path, {"points": [{"train.seed": seed} for seed in range(2)]})))
    (tmp_path / "out").mkdir()
    store = TrialStore(tmp_path / "out", sweep, DatasetStore(pair_run / "data"))
    store.write(Trial(number=0, point=sweep.points[0], history=((0.25, 0.9), (1.0, 0.8))))
    store.write(Trial(number=1, point=sweep.points[1], history=((0.25, 0.1), (1.0, 0.1))), status="finished")
    searcher = TrialStoreSearcher(sweep, store, lambda: None)
    scheduler = ResumableAsha(sweep, store, searcher)
    trial = SimpleNamespace(trial_id="a")
    searcher.suggest("a")
    scheduler.on_trial_add(None, trial)
    assert scheduler.on_trial_result(None, trial, {"share": 0.25, "error": 0.9}) == "CONTINUE"
