import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from support import HPC_LDM, ROOT, SMALL_BURGERS, changed, config_file, launch, stamps

import hpc_ldm
from hpc_ldm.config.loading import PRESETS
from hpc_ldm.fom.problems import PROBLEMS


def miniature(preset):
    settings = ["problem.steps=60", "sampling.interp=1", "sampling.extrap=1", "train.steps=2"]
    if preset.startswith("adr"):
        settings += ["sampling.points=[3,2,2]", "problem.nodes=16"]
    else:
        settings += ["sampling.points=[5]", "problem.final_time=3"]
    return [preset, *(f"--set={setting}" for setting in settings)]


@pytest.mark.parametrize("preset", sorted(set(PRESETS) - set(PROBLEMS)))
def test_a_miniature_of_each_variant_of_a_preset_trains(cli, here, preset, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    for command in (["generate", "--out=data"], ["train", "--data=data", "--out=run"]):
        code, _, log = cli(*command, *miniature(preset))
        assert code == 0, log
    one = hpc_ldm.open_dataset("data")["interp"][0]
    assert np.isfinite(hpc_ldm.load("run").predict(one.u[0], one.t, one.mu)).all()


@pytest.mark.parametrize(
    "preset", [name if name in PROBLEMS else pytest.param(name, marks=pytest.mark.acceptance) for name in PRESETS]
)
def test_a_miniature_of_each_preset_runs_and_is_then_skipped(cli, tmp_path, preset, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    command = ["run", *miniature(preset), "--out", tmp_path]
    code, output, log = cli(*command)
    assert code == 0, log
    metrics = json.loads((tmp_path / "report/metrics.json").read_text())
    assert f"{metrics['long_term']['interp']['all']:.2e}" in output
    assert f"{metrics['short_term']['extrap']['train']['20']:.2e}" in output
    before = stamps(tmp_path)
    assert cli(*command)[:2] == (0, output)
    assert stamps(tmp_path) == before


@pytest.mark.parametrize("times", [["0.5", "1", "1.5"], ["0.5,1,1.5"], ["0.5:1.5:3"]])
def test_predict_starts_from_the_stored_state(cli, burgers_run, burgers_data, tmp_path, times):
    code, _, log = cli("predict", burgers_run, "--mu", "0.3", "--times", *times, "--out", tmp_path / "u.npz")
    assert (code, "warning" in log) == (0, False)
    u0 = hpc_ldm.open_dataset(burgers_data)["train"][0].u[0]
    np.testing.assert_equal(
        np.load(tmp_path / "u.npz")["u"], hpc_ldm.load(burgers_run).predict(u0, [0, 0.5, 1, 1.5], 0.3)[1:]
    )


def test_predict_takes_a_state_and_warns_outside_training(cli, burgers_run, tmp_path):
    u0 = np.linspace(0, 1, 64)
    np.save(tmp_path / "u0.npy", u0)
    options = ["--mu", "0.9", "--times", "-1", "4", "--initial", tmp_path / "u0.npy", "--out", tmp_path / "u.npz"]
    code, _, log = cli("predict", burgers_run, *options)
    assert code == 0, log
    assert "nu = 0.9 is outside [0.1, 0.5]" in log
    assert "t = 4 is outside [0, 2]" in log
    np.testing.assert_equal(
        np.load(tmp_path / "u.npz")["u"], hpc_ldm.load(burgers_run).predict(u0[:, None], [-1, 4], 0.9)
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run burgers-quik", "Did you mean 'burgers-quick'"),
        ("run burgers --set train.stpes=1", "Did you mean 'train.steps'"),
        ("generate burgers", "--out"),
        ("generate burgers --out x --solver fenics", "fenics"),
        ("train --data nowhere --out x", "no dataset at nowhere"),
        ("evaluate nowhere --data {data} --out x", "no model at nowhere"),
        ("evaluate {run} --data {data} --out {run}/config.toml/x", "Cannot write"),
        ("predict {run} --mu 0.2 --times 1 1 --out x.npz", "--times does not increase"),
        ("predict {run} --mu 0.2 --times 0:1 --out x.npz", "FIRST:LAST:COUNT"),
        ("predict {run} --mu 0.2 0.3 --times 1 --out x.npz", "mu has shape (2,)"),
        ("predict {run} --mu 0.2 --times 1 --out x.csv", "must end in one of: .npz"),
        ("predict {run} --mu 0.2 --times 1 --initial {run}/config.toml --out x.npz", "config.toml is not a VTK"),
        ("predict {run} --mu 0.2 --times 1 --initial {run}/config.toml --out x.npz", ", .npy, "),
        ("info .", "not a dataset"),
        ("trian", "trian"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(
    cli, burgers_run, burgers_data, tmp_path, monkeypatch, command, message
):
    monkeypatch.chdir(tmp_path)
    code, _, log = cli(*(word.format(run=burgers_run, data=burgers_data) for word in command.split()))
    assert (code, message in log) == (2, True), log
    assert list(tmp_path.iterdir()) == []


def test_info(cli, burgers_run, burgers_data):
    dataset = cli("info", burgers_data, "--verify")[1]
    model = cli("info", burgers_run)[1]
    assert all(fact in dataset for fact in ("8 train, 2 val, 3 interp, 2 extrap", "checksums match", "scipy"))
    assert all(fact in model for fact in ("300 of 300 steps", "[0.1, 0.5], rate", "16 x 1"))


def test_doctor_passes_and_can_fail(cli, monkeypatch):
    code, output, _ = cli("doctor")
    assert code == 0
    assert [line.split("  ")[0] for line in output.splitlines() if " ok: " in line and "GPU" not in line] == [
        "versions",
        "CPU kernels",
        "MPI",
        "PETSc",
        "sweeps",
    ]
    monkeypatch.setenv("HPC_LDM_INSTRUCTIONS", "sve")
    code, output, _ = cli("doctor")
    assert (code, "FAILED" in output) == (1, True)


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("--help", 0),
        ("predict --help", 0),
        ("run nothing", 2),
        ("run burgers --device gpu", 2),
        ("train --set train.stpes=1 --data {data} --out x", 2),
        ("train --data nowhere --out x", 2),
        ("evaluate nowhere --data {data} --out x", 2),
        ("predict burgers --mu 0.1 --times 1 --out x.csv", 2),
        ("tune {root}/tuning/adr.toml --data {data} --out x", 2),
        ("info nowhere", 2),
    ],
)
def test_help_and_wrong_arguments_do_not_wait_for_torch(burgers_data, tmp_path, monkeypatch, command, code):
    monkeypatch.chdir(tmp_path)
    arguments = (word.format(data=burgers_data, root=ROOT) for word in command.split())
    result = launch(sys.executable, "-X", "importtime", "-m", "hpc_ldm", *arguments)
    assert (result.returncode, "cyclopts" in result.stderr, " torch._C" in result.stderr) == (code, True, False)


@pytest.mark.parametrize(
    ("absent", "command", "remedy"),
    [
        ("petsc4py", "generate burgers-quick --solver petsc", "Install petsc4py"),
        ("petsc4py", "generate burgers-quick --solver petsc --workers 2", "Install petsc4py"),
        ("ray", "tune {root}/tuning/burgers.toml --data {data}", "pip install '.[tune]'"),
    ],
)
def test_a_command_names_the_extra_that_it_lacks(burgers_data, tmp_path, absent, command, remedy):
    program = f"import sys; sys.modules[{absent!r}] = None; from hpc_ldm.cli.app import main; main()"
    arguments = (word.format(data=burgers_data, root=ROOT) for word in command.split())
    result = launch(sys.executable, "-c", program, *arguments, "--out", tmp_path / "out")
    assert (result.returncode, remedy in result.stderr) == (2, True), result.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_gets_a_bar_and_a_log_gets_lines(tmp_path):
    command = [
        *HPC_LDM,
        "generate",
        config_file(tmp_path, changed(SMALL_BURGERS, problem={"steps": 20})),
        "--solver",
        "scipy",
        "--out",
    ]
    assert "\x1b" not in launch(*command, tmp_path / "logged").stderr
    screen, terminal = pty.openpty()
    subprocess.run(
        [*command, tmp_path / "shown"], stderr=terminal, check=True, env={**os.environ, "TERM": "xterm"}, timeout=60
    )
    os.set_blocking(screen, False)
    assert "━" in os.read(screen, 4096).decode(errors="ignore")
    os.close(screen)
    os.close(terminal)
