"""Users' own parallel solvers as functions, under real MPI."""

import sys

import numpy as np
import pytest
from support import HPC_LDM, ROOT, config_file, launch

import hpc_ldm
from benchmarks.jobs import mpiexec
from hpc_ldm.data.dataset import DatasetStore

FUNCTIONS = ROOT / "tests/problems/parallel_functions.py"
X = np.linspace(1, 2, 8)


def config_of(folder, name, points=5, file=FUNCTIONS):
    sampling = {"low": [1.0], "high": [5.0], "points": [points], "interp": 0, "shard_size": 1}
    return config_file(folder, {"problem": {"name": f"{file}:{name}"}, "sampling": sampling})


def generate(config, ranks, sharing, *flags, **environment):
    command = [*HPC_LDM, "generate", config, "--out", config.parent / "data", "--ranks-per-solve", sharing, *flags]
    return launch(*mpiexec(ranks), *command, SHARING=str(sharing), **environment)


def exact(mu):
    return np.exp(-mu * np.outer([0, 0.5, 1], X))


def stepped(mu):
    return (1 + 0.5 * mu * X) ** -np.arange(3)[:, None]


def assert_holds(folder, parameters, solution):
    runs = [one for split in hpc_ldm.open_dataset(folder / "data").values() for one in split]
    assert sorted(one.mu[0] for one in runs) == parameters
    for one in runs:
        np.testing.assert_allclose(one.u[..., 0], solution(one.mu[0]), rtol=1e-6)


@pytest.mark.parametrize("sharing", [1, 2])
def test_unchanged_petsc4py_code_is_right(tmp_path, sharing):
    result = generate(config_of(tmp_path, "plain_petsc"), 2, sharing)
    assert result.returncode == 0, result.stderr
    assert_holds(tmp_path, [1, 2, 3, 4, 5], stepped)


def test_petsc_may_have_started_in_the_users_program(tmp_path):
    program = (
        "import sys, petsc4py, hpc_ldm; petsc4py.init('solver -ksp_type cg'); from petsc4py import PETSc; "
        "hpc_ldm.generate(*sys.argv[1:]); assert PETSc.COMM_WORLD.size == PETSc.Vec().create().comm.size == 2"
    )
    result = launch(*mpiexec(2), sys.executable, "-c", program, config_of(tmp_path, "plain_petsc"), tmp_path / "data")
    assert result.returncode == 0, result.stderr
    assert_holds(tmp_path, [1, 2, 3, 4, 5], stepped)


def test_a_ranks_own_piece_is_not_taken_for_the_solution(tmp_path):
    result = generate(config_of(tmp_path, "ungathered"), 2, 2)
    assert (result.returncode, "Gather them on rank 0" in result.stderr) == (2, True)


def test_a_function_gets_a_communicator_without_a_launcher_and_gives_cells(tmp_path):
    result = launch(*HPC_LDM, "generate", config_of(tmp_path, "with_comm"), "--out", tmp_path / "data")
    assert result.returncode == 0, result.stderr
    assert_holds(tmp_path, [1, 2, 3, 4, 5], exact)
    np.testing.assert_equal(DatasetStore(tmp_path / "data").geometry().cells, np.c_[0:7, 1:8])


def test_a_failure_on_one_rank_leaves_no_message_for_the_next_solve(tmp_path):
    # Rank 1 has sent its piece by then, and nobody reads it.
    result = generate(config_of(tmp_path, "with_comm"), 2, 2, "--failed=skip", FAILS_ON="0")
    assert result.returncode == 0, result.stderr
    assert_holds(tmp_path, [1, 3, 4, 5], exact)


def test_a_group_that_stalls_lets_the_others_finish_and_a_second_run_goes_past_it(tmp_path):
    config = config_of(tmp_path, "impatient")
    result = generate(config, 4, 2, FAILS_ON="1")
    assert result.returncode == 2
    assert "[2.0]: RuntimeError: the licence server is down" in result.stderr.partition("These simulations failed")[2]
    assert len(list(tmp_path.glob("data/*.receipt"))) >= 3
    result = generate(config, 2, 2, "--failed=skip", FAILS_ON="1")
    assert result.returncode == 0, result.stderr
    assert_holds(tmp_path, [1, 3, 4, 5], exact)


def test_a_function_starts_an_mpi_program(tmp_path):
    result = generate(config_of(tmp_path, "starts_a_program", points=2), 2, 1)
    assert result.returncode == 0, result.stderr
    assert_holds(tmp_path, [1, 5], exact)


def test_a_solve_on_all_ranks_is_refused_while_they_hold_different_parameters(tmp_path):
    file = tmp_path / "world.py"
    file.write_text("from mpi4py import MPI\ndef simulate(mu):\n    return MPI.COMM_WORLD.allreduce(mu)\n")
    result = generate(config_of(tmp_path, "simulate", file=file), 2, 1)
    assert (result.returncode, "world.py, line 3, uses MPI.COMM_WORLD" in result.stderr) == (2, True)
    assert not (tmp_path / "data").exists()


def test_mpi_ends_cleanly_after_a_solve_that_keeps_objects_on_all_ranks(tmp_path):
    # At exit, a failed MPI_Finalize is silent, and the launcher only sometimes kills the slower rank. Here it raises.
    file = tmp_path / "world.py"
    file.write_text(
        "import atexit, numpy as np, hpc_ldm\n"
        "from mpi4py import MPI\n"
        "from petsc4py import PETSc\n"
        "kept = PETSc.Vec().createMPI(8, comm=MPI.COMM_WORLD)\n"
        "def simulate(mu):\n"
        "    kept.set(mu[0])\n"
        "    return hpc_ldm.Trajectory(t=[0, 1], mu=mu, u=np.full((2, 8, 1), kept.sum()))\n"
        "@atexit.register\n"
        "def end():\n"
        "    PETSc._finalize()\n"
        "    MPI.Finalize()\n"
        "    print('ended')\n"
    )
    result = generate(config_of(tmp_path, "simulate", file=file), 2, 2)
    assert (result.returncode, result.stdout.count("ended")) == (0, 2), result.stderr
    assert_holds(tmp_path, [1, 2, 3, 4, 5], lambda mu: 8 * mu)
