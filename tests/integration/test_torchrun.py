import shutil

import gradient_job
import h5py
import pytest
import torch
from safetensors.torch import load_file
from support import SMALL_BURGERS, launch, stopped_copy, train_arguments

from benchmarks.jobs import torchrun
from hpc_ldm.model.storage.model_file import read_model


def train_on_two_ranks(tmp_path, data, *more):
    return launch(*torchrun(2), "-m", "hpc_ldm", *train_arguments(SMALL_BURGERS, data, tmp_path / "run"), *more)


@pytest.mark.parametrize("loss", ["extra", pytest.param("sampled", marks=pytest.mark.acceptance)])
def test_three_ranks_give_the_gradient_of_one(burgers_data, tmp_path, loss):
    gradient_job.main(burgers_data, tmp_path / "alone", loss)
    result = launch(*torchrun(3), gradient_job.__file__, burgers_data, tmp_path / "rank", loss)
    assert result.returncode == 0, result.stderr
    alone, first, *others = (load_file(tmp_path / name) for name in ("alone0", "rank0", "rank1", "rank2"))
    assert (first["gradient"] - alone["gradient"]).norm() < 1e-5 * alone["gradient"].norm()
    assert first["validation"].item() == pytest.approx(alone["validation"].item(), rel=1e-6)
    torch.testing.assert_close(others, [first, first], rtol=0, atol=0)
    assert torch.equal(first["gradient"], first["again"]), "a resumed run's first step would round differently"
    assert "Warning" not in result.stderr
    assert result.stdout.count("Threads left:") == 3
    assert "gloo" not in result.stdout, "such a thread can abort its rank while Python exits"


def test_two_ranks_resume_what_one_began(burgers_data, burgers_run, tmp_path):
    run = stopped_copy(burgers_run, tmp_path / "run")
    result = train_on_two_ranks(tmp_path, burgers_data, "--set", "train.memory=3e-5")
    assert result.returncode == 0, result.stderr
    assert "streamed" in result.stderr
    assert result.stderr.count("Resuming from step 200") == result.stderr.count("2 rank(s)") == 1
    shared, alone = (read_model(folder).record.history[-1] for folder in (run, burgers_run))
    assert shared.loss == pytest.approx(alone.loss, rel=0.1)
    assert shared.terms == pytest.approx(alone.terms, rel=0.2)


def test_a_nan_loss_ends_every_rank(burgers_data, tmp_path):
    result = train_on_two_ranks(tmp_path, burgers_data, "--set", "train.learning_rate=1e30")
    assert result.returncode != 0
    assert "error: Training diverged at step 6" in result.stderr


def test_every_rank_refuses_a_shard_that_one_has_found_changed(burgers_data, tmp_path):
    data = shutil.copytree(burgers_data, tmp_path / "data")
    with h5py.File(data / "shard-00001.h5", "r+") as file:
        file["2/mu"][0] = 0.3
    result = launch(*torchrun(2), "-m", "hpc_ldm", *train_arguments(SMALL_BURGERS, data, tmp_path / "run"))
    assert result.returncode != 0 and "shard-00001.h5 is damaged" in result.stderr
    assert "Connection" not in result.stderr and not (tmp_path / "run").exists()
