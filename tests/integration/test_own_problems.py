"""The examples, and users' own classes and functions."""

import shutil

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import HPC_LDM, ROOT, launch, snapshots

import hpc_ldm
from benchmarks.jobs import mpiexec
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.simulator import simulator_of

EXAMPLES = ROOT / "examples"
FEW = ["--set=sampling.points=[2,3]", "--set=sampling.interp=1", "--set=sampling.shard_size=2"]
COARSE = [*FEW, "--set=problem.nodes=32", "--set=problem.steps=20", "--set=problem.final_time=2"]


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_jacobian_is_the_exact_one(name):
    kind = PROBLEMS[name]
    elements = Elements.uniform(kind.bounds, 5)
    problem = kind(elements, np.array([0.1, 0.4, 0.5]))
    u = np.random.default_rng(0).random((1, *elements.cells.shape))
    np.testing.assert_allclose(hpc_ldm.Problem.jacobian(problem, u, 0.3).squeeze(), problem.jacobian(u, 0.3), atol=1e-9)


def test_the_brusselator_agrees_with_finite_differences():
    config = load_config(EXAMPLES / "brusselator.toml", ["problem.final_time=0.5", "problem.steps=400"])
    found = simulator_of(config.problem, 2).solver("scipy", None)(np.array([0.01, 2.0]), 0).u

    def slope(t, state):
        state = state.reshape(2, -1)
        u, v = state
        bends = np.diff(np.pad(state, [(0, 0), (1, 1)], "reflect"), 2) * 127**2
        return (0.01 * bends + [1 - 3 * u + u**2 * v, 2 * u - u**2 * v]).ravel()

    expected = solve_ivp(slope, (0, 0.5), found[0].T.ravel(), rtol=1e-7).y[:, -1].reshape(2, -1).T
    assert np.abs(found[-1] - expected).max() < 5e-3 * np.abs(expected - found[0]).max()


@pytest.mark.parametrize(
    ("example", "flags", "sharing"),
    [
        ("brusselator", [*COARSE, "--set=model.kind=conv"], 2),
        pytest.param("brusselator", COARSE, 2, marks=pytest.mark.acceptance),
        ("black_box", FEW, 1),
    ],
)
def test_an_example_runs_alone_and_under_mpi(cli, tmp_path, example, flags, sharing):
    config = EXAMPLES / f"{example}.toml"
    brief = ["--set=train.steps=5", "--set=train.validations=1"]
    code, printed, log = cli("run", config, *flags, *brief, "--solver=scipy", "--out", tmp_path)
    assert code == 0, log
    assert ("interp: v" if example == "brusselator" else "interp: dye") in printed
    result = launch(
        *mpiexec(2), *HPC_LDM, "generate", config, *flags, "--ranks-per-solve", sharing, "--out", tmp_path / "mpi"
    )
    assert result.returncode == 0, result.stderr
    for split, u in snapshots(tmp_path / "mpi").items():
        np.testing.assert_allclose(u, snapshots(tmp_path / "data")[split], atol=1e-5)


def test_the_plate_goes_from_its_mesh_to_a_report_past_a_failed_simulation(cli, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    with (tmp_path / "examples/plate.py").open("a") as file:
        file.write("\n    def initial(self, x):\n        return 0 * x[:1] / (self.mu.sum() - 1.3)\n")
    few = ["sampling.points=[2,2,2,2,2]", "sampling.low=[0.25,0.25,0.25,0.25,0.3]", "problem.steps=5"]
    brief = ["model.kind=conv", "train.steps=2", "train.validations=1"]
    flags = [f"--set={setting}" for setting in few + brief]
    code, printed, log = cli(
        "run", tmp_path / "examples/plate.toml", *flags, "--failed=skip", "--out", tmp_path / "run"
    )
    assert (code, "1 failed simulation(s) are left out" in log) == (0, True), log
    assert "interp: temperature" in printed and (tmp_path / "run/report/index.html").exists()


@pytest.mark.parametrize(
    ("example", "before", "after", "message"),
    [
        ("brusselator", "self.mu\n", "self.nu\n", "brusselator.py, line 24, fails on a first try: AttributeError"),
        ("brusselator", "def initial(self, x):", "def initial(self, x)", "fails to load: SyntaxError"),
        ("brusselator", "def initial", "def start", "abstract"),
        ("brusselator", '("u", "v")', '("u", "v", "w")', "initial gives (2, 4), where an array of (3, 4) is needed"),
        ("brusselator", "((0.0, 1.0),)", "(0.0, 1.0)", "bounds must be"),
        ("brusselator", "(hpc_ldm.Problem)", "", "must derive from hpc_ldm.Problem"),
        ("brusselator", "class Brusselator", "class Bruselator", "Did you mean 'Bruselator'?"),
        ("black_box", "u[..., None]", "u[..., None] * np.nan", "for [0.5, 0.01]: u[0, 0, 0] is nan"),
        ("black_box", "= mu\n", "= 1\n", "black_box.py, line 13, fails for the parameters [0.5, 0.01]"),
        ("black_box", ", 128,", ", 64 + 64 * int(speed),", "Make the function give one"),
        ("black_box", '("speed", "diffusivity")', '("speed",)', "one entry for each of: speed"),
    ],
)
def test_a_mistake_in_a_users_file_is_named(cli, tmp_path, example, before, after, message):
    (tmp_path / f"{example}.py").write_text((EXAMPLES / f"{example}.py").read_text().replace(before, after))
    code, _, log = cli(
        "generate", shutil.copy(EXAMPLES / f"{example}.toml", tmp_path), *FEW, "--out", tmp_path / "data"
    )
    assert code == 2 and message in log and not (tmp_path / "data/manifest.json").exists()


def test_a_project_can_move_but_its_code_cannot_change(cli, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "moved")
    arguments = (*FEW, "--out", tmp_path / "data")
    assert [cli("generate", home / "black_box.toml", *arguments)[0] for home in (EXAMPLES, tmp_path / "moved")] == [
        0,
        0,
    ]
    with (tmp_path / "moved/black_box.py").open("a") as file:
        file.write("scale = 2\n")
    assert "another version of black_box.py" in cli("generate", tmp_path / "moved/black_box.toml", *arguments)[2]
