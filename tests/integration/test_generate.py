import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import petsc4py
import pytest
from support import HPC_LDM, SMALL_ADR, SMALL_BURGERS, config_file, launch, snapshots, stamps

import hpc_ldm
from benchmarks.jobs import mpiexec
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset
from hpc_ldm.fom.libraries import unsuitable_build
from hpc_ldm.fom.sampling import parameter_sets


def test_burgers_parameters_are_the_papers():
    sets = {name: mu[:, 0] for name, mu in parameter_sets(load_config("burgers").sampling).items()}
    assert {name: len(mu) for name, mu in sets.items()} == {"train": 80, "val": 20, "interp": 99, "extrap": 50}
    assert np.sort(np.r_[sets["train"], sets["val"]]) == pytest.approx(0.005 * np.arange(1, 101))
    assert (sets["train"].min(), sets["train"].max()) == (0.005, 0.5)
    assert sets["interp"][[20, 40, 94]] == pytest.approx([0.1075, 0.2075, 0.4775])
    assert sets["extrap"] == pytest.approx(0.5 + 0.01 * np.arange(1, 51))


def test_adr_parameters_are_the_papers():
    sets = parameter_sets(load_config("adr").sampling)
    assert {name: len(mu) for name, mu in sets.items()} == {"train": 800, "val": 200, "interp": 729, "extrap": 400}
    low = np.array([0.02, 0.4, 0.4])
    high = np.array([0.05, 0.6, 0.6])
    extrap = sets["extrap"]
    assert ((sets["train"] == low) | (sets["train"] == high)).all(1).sum() == 8
    assert ((extrap < low) | (extrap > high)).any(1).all()
    assert ((extrap >= [0.01, 0.3, 0.3]) & (extrap <= [0.06, 0.7, 0.7])).all()
    # Of the shell's volume 0.0068, the part with the source outside the square is 0.006.
    assert ((extrap < low) | (extrap > high))[:, 1:].any(1).mean() == pytest.approx(0.006 / 0.0068, abs=0.05)


@pytest.mark.parametrize(
    ("config", "solver"), [(SMALL_BURGERS, "petsc"), (SMALL_BURGERS, "scipy"), (SMALL_ADR, "petsc")]
)
def test_one_and_two_ranks_write_the_same_bytes(tmp_path, config, solver):
    generate_dataset(load_config(config), tmp_path / "one", solver)
    result = launch(
        *mpiexec(2), *HPC_LDM, "generate", config_file(tmp_path, config), "--out", tmp_path / "two", "--solver", solver
    )
    assert result.returncode == 0, result.stderr
    assert f"with {solver} on 2 process" in result.stderr
    one, two = (json.loads((tmp_path / name / "manifest.json").read_text()) for name in ("one", "two"))
    assert one["shards"] == two["shards"]
    assert two["provenance"]["solver"] == solver


def test_every_rank_of_a_users_program_gets_the_whole_dataset(tmp_path):
    program = "import sys, hpc_ldm; print(len(hpc_ldm.generate(*sys.argv[1:])['train']), end='')"
    result = launch(*mpiexec(2), HPC_LDM[0], "-c", program, config_file(tmp_path, SMALL_BURGERS), tmp_path / "data")
    assert (result.returncode, result.stdout) == (0, "88"), result.stderr


def test_without_petsc_scipy_runs_and_says_so(tmp_path):
    program = "import sys; sys.modules['petsc4py'] = sys.modules['torch'] = None; import hpc_ldm.cli.app as a; a.main()"
    command = [HPC_LDM[0], "-c", program, "generate", config_file(tmp_path, SMALL_ADR), "--out"]
    result = launch(*command, tmp_path / "data")
    assert result.returncode == 0, result.stderr
    assert "with scipy (PETSc is not installed)" in result.stderr
    refused = launch(*command, tmp_path / "other", "--solver", "petsc")
    assert (refused.returncode, "make install" in refused.stderr) == (2, True)
    assert not (tmp_path / "other").exists()


def test_petsc_options_are_honoured(tmp_path):
    command = [*HPC_LDM, "generate", config_file(tmp_path, SMALL_ADR), "--out"]
    failed = launch(*command, tmp_path / "a", PETSC_OPTIONS="-ksp_type gmres -pc_type none -ksp_max_it 1")
    assert (failed.returncode, "KSP ended with DIVERGED" in failed.stderr) == (2, True)
    assert launch(*command, tmp_path / "b", PETSC_OPTIONS="-pc_type jacobi").returncode == 0
    generate_dataset(load_config(SMALL_ADR), tmp_path / "c", "scipy")
    np.testing.assert_allclose(snapshots(tmp_path / "b")["train"], snapshots(tmp_path / "c")["train"], atol=1e-7)


def test_damaged_shards_are_solved_again(burgers_data, tmp_path):
    folder = shutil.copytree(burgers_data, tmp_path / "data")
    before = stamps(folder, "*.h5")
    (folder / "shard-00000.h5").unlink()
    with (folder / "shard-00003.h5").open("r+b") as file:
        file.seek(20_000)
        file.write(b"flipped")
    generate_dataset(load_config(SMALL_BURGERS), folder, "scipy")
    assert {name for name, stamp in stamps(folder, "*.h5").items() if stamp != before[name]} == {
        "shard-00000.h5",
        "shard-00003.h5",
    }
    np.testing.assert_equal(snapshots(folder), snapshots(burgers_data))


def test_other_settings_and_other_files_are_left_alone(burgers_data, tmp_path):
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"problem\.nodes was 64 and is 32"):
        generate_dataset(load_config(SMALL_BURGERS, ["problem.nodes=32"]), burgers_data)
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(hpc_ldm.HpcLdmError, match="neither empty nor a dataset"):
        generate_dataset(load_config(SMALL_BURGERS), tmp_path)


def test_free_disk_is_checked_first(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**9))
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"needs 8\.9 GB more.* has 1 GB free"):
        generate_dataset(load_config("adr"), tmp_path / "data", "scipy")
    assert not (tmp_path / "data").exists()


def test_a_launcher_that_sets_no_size_is_asked_through_mpi(tmp_path):
    command = [*HPC_LDM, "generate", config_file(tmp_path, SMALL_ADR), "--solver=scipy", "--out", tmp_path / "data"]
    result = launch(*mpiexec(2), "-pmi-port", *command)
    assert (result.returncode, result.stderr.count("on 2 process")) == (0, 1), result.stderr


def test_workers_start_under_a_launcher(tmp_path):
    command = [*HPC_LDM, "generate", config_file(tmp_path, SMALL_ADR), "--workers=2", "--out", tmp_path / "data"]
    result = launch(*mpiexec(1), *command)
    assert (result.returncode, "solved by petsc" in result.stderr) == (0, True), result.stderr


def test_only_a_petsc_of_real_doubles_is_used():
    header = Path(petsc4py.get_config()["PETSC_DIR"], "include/petscconf.h").read_text()
    assert unsuitable_build(header) is None
    assert "complex" in unsuitable_build(f"{header}#define PETSC_USE_COMPLEX 1\n")
    assert "double" in unsuitable_build(header.replace("USE_REAL_DOUBLE", "USE_REAL_SINGLE"))


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    result = launch(*HPC_LDM, "generate", "burgers", "--out", tmp_path / "data", OMPI_COMM_WORLD_SIZE="4")
    assert (result.returncode, "started 4 processes, but MPI sees 1" in result.stderr) == (2, True)
    assert not (tmp_path / "data").exists()
