"""Whatever ends a job, the same command finishes it, and the result is that of an undisturbed one."""

import json
import os
import pty
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    HPC_LDM,
    SMALL_BURGERS,
    assert_same_weights,
    changed,
    config_file,
    launch,
    running,
    snapshots,
    stamps,
    train_arguments,
    wait_until,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hpc_ldm
from benchmarks.jobs import torchrun
from hpc_ldm.claims import CLAIM_PATTERN
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.stopping import stop_requests
from hpc_ldm.training.checkpoints import checkpoint_paths, newest_checkpoint

KILLS = [3, pytest.param(20, marks=pytest.mark.acceptance)]


def owners(folder):
    try:
        return [json.loads(path.read_text())["process"] for path in folder.glob(CLAIM_PATTERN)]
    except (FileNotFoundError, json.JSONDecodeError):  # caught half made
        return []


def kill_at_random(command, folder, count, progress):
    """Yields after each kill. One in three falls in the start-up, and the others into the work."""
    moments = random.Random(count)
    for index in range(count):
        before = progress()
        with running(*command) as process:
            wait_until(lambda: process.pid in owners(folder), process)
            if index % 3:
                wait_until(lambda before=before: progress() != before, process)
            time.sleep(moments.uniform(0, 0.15))
            assert process.poll() is None, process.log()
        yield


@pytest.mark.parametrize("kills", KILLS)
def test_killing_generate_loses_no_finished_shard(tmp_path, kills):
    config = changed(SMALL_BURGERS, problem={"steps": 300}, sampling={"points": [12 * kills]})
    folder = tmp_path / "data"
    kept = {}
    command = [*HPC_LDM, "generate", config_file(tmp_path, config), "--out", folder, "--solver", "scipy"]
    for _ in kill_at_random(command, folder, kills, lambda: len(list(folder.glob("*.receipt")))):
        finished = {name: stamp for name, stamp in stamps(folder).items() if (folder / f"{name}.receipt").exists()}
        assert kept.items() <= finished.items()
        kept = finished
    with pytest.raises(hpc_ldm.HpcLdmError, match="unfinished"):
        hpc_ldm.open_dataset(folder)
    generate_dataset(load_config(config), folder, "scipy", workers=2)
    assert kept and kept.items() < stamps(folder).items()
    assert set(stamps(folder)) == {"manifest.json", *stamps(folder, "*.h5")}
    generate_dataset(load_config(config), tmp_path / "undisturbed", "scipy")
    np.testing.assert_equal(snapshots(folder), snapshots(tmp_path / "undisturbed"))


@pytest.mark.parametrize("kills", KILLS)
def test_killing_train_loses_no_checkpoint(burgers_data, tmp_path, kills):
    config = changed(SMALL_BURGERS, train={"steps": 60 * kills, "validations": 12 * kills, "patience": 0})
    run = tmp_path / "run"
    history = ()
    command = [*HPC_LDM, *train_arguments(config, burgers_data, run)]
    for _ in kill_at_random(command, run, kills, lambda: checkpoint_paths(run)[:1]):
        reached = checkpoint.record.history if (checkpoint := newest_checkpoint(run)) else ()
        assert reached[: len(history)] == history
        history = reached
    with pytest.raises(hpc_ldm.HpcLdmError, match="has not finished"):
        hpc_ldm.load(run)
    for folder in (run, tmp_path / "undisturbed"):
        hpc_ldm.train(burgers_data, folder, config, device="cpu")
    assert_same_weights(run, tmp_path / "undisturbed")
    validations = read_model(run).record.history
    assert validations[: len(history)] == history
    assert list(run.rglob(".*")) == owners(run) == []

    curve = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("validation_error")
    assert [point.step for point in curve] == [validation.step for validation in validations]
    assert [point.value for point in curve] == pytest.approx([validation.error for validation in validations])


def test_a_second_job_is_refused_and_a_signal_saves_the_first(cli, burgers_data, burgers_run, tmp_path):
    run = tmp_path / "run"
    arguments = train_arguments(SMALL_BURGERS, burgers_data, run)
    with running(*HPC_LDM, *arguments) as first:
        wait_until((run / "best.safetensors").exists, first)
        first.send_signal(signal.SIGSTOP)
        code, _, log = cli(*arguments)
        assert (code, f"is in use by process {first.pid}" in log) == (2, True)
        first.send_signal(signal.SIGTERM)
        first.send_signal(signal.SIGCONT)
        assert first.wait(60) == os.EX_TEMPFAIL
        step = newest_checkpoint(run).header.step
        assert f"Stopped at step {step}," in first.log()
    assert f"{step} of 300 steps" in cli("info", run)[1]
    assert "train.seed was 0 and is 1" in cli(*arguments, "--set", "train.seed=1")[2]
    assert cli(*arguments)[0] == 0
    assert_same_weights(run, burgers_run)


def test_a_closed_terminal_leaves_a_checkpoint(burgers_data, tmp_path):
    screen, terminal = pty.openpty()
    in_terminal = ["env", "--default-signal=HUP", "setsid", "--ctty", "--wait"]  # The tests may run under nohup.
    command = [*in_terminal, *HPC_LDM, *train_arguments(SMALL_BURGERS, burgers_data, tmp_path / "run")]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen(command, **streams, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        while "━".encode() not in shown:
            shown += os.read(screen, 4096)
        os.close(screen)
        assert process.wait(60) == os.EX_TEMPFAIL
    assert newest_checkpoint(tmp_path / "run").header.step < 300 and owners(tmp_path / "run") == []


def test_usr2_asks_to_stop_and_nohup_keeps_a_hang_up_ignored():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with stop_requests() as stop:
        signal.raise_signal(signal.SIGHUP)
        assert not stop.requested()
        signal.raise_signal(signal.SIGUSR2)
        assert stop.requested()
    signal.signal(signal.SIGHUP, before)


def test_a_killed_rank_ends_the_others_and_one_rank_resumes(cli, burgers_data, tmp_path):
    run = tmp_path / "run"
    arguments = train_arguments(SMALL_BURGERS, burgers_data, run)
    with running(*torchrun(2), "-m", "hpc_ldm", *arguments) as launcher:
        wait_until((run / "best.safetensors").exists, launcher)
        ranks = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()
        (follower,) = set(map(int, ranks)) - set(owners(run))
        os.kill(follower, signal.SIGKILL)
        assert launcher.wait(60) != 0
    code, _, log = cli(*arguments)
    assert (code, "Resuming from step 100" in log) == (0, True), log


@pytest.mark.parametrize("command", ["generate", "train"])
def test_a_full_disk_is_named_and_loses_nothing(sandbox, burgers_data, burgers_run, tmp_path, command):
    disk = tmp_path / "disk"
    disk.mkdir()
    sandbox.run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk)
    out = disk / "out"
    seen = sandbox.outside(disk / "out")
    arguments = {
        "generate": ["generate", config_file(tmp_path, SMALL_BURGERS), "--out", out, "--solver", "scipy"],
        "train": ["train", tmp_path / "settings.toml", "--data", burgers_data, "--out", out, "--device", "cpu"],
    }[command]
    saved = {"generate": "*.receipt", "train": "best.safetensors"}[command]
    with running(*sandbox.command(*HPC_LDM, *arguments)) as process:
        wait_until(lambda: list(seen.glob(saved)), process, pause=0.001)
        with pytest.raises(OSError, match="No space"), (seen.parent / "filler").open("wb", buffering=0) as filler:
            filler.writelines([bytes(2**20)] * 9)
        assert process.wait(60) == 2
        assert "No space left on device" in process.log()
        assert "Traceback" not in process.log()
    (seen.parent / "filler").unlink()
    result = launch(*sandbox.command(*HPC_LDM, *arguments))
    assert result.returncode == 0, result.stderr
    copy = shutil.copytree(seen, tmp_path / "copy")
    if command == "train":
        assert "Resuming from step" in result.stderr
        assert_same_weights(copy, burgers_run)
    else:
        assert "(8 of 8 shards)" not in result.stderr
        np.testing.assert_equal(snapshots(copy), snapshots(burgers_data))
