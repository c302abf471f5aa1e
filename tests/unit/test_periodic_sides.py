"""Augmented copies and a source's bump wrap around a periodic side."""

import numpy as np
import pytest
import torch
from support import changed, tiny, trainer_of

import hpc_ldm
from hpc_ldm.data.augmentation import augment
from hpc_ldm.model.conditions import Conditions


@pytest.fixture(params=[False, True], ids=["open", "closed"])
def trainer(request, tmp_path):
    """Waves of period 1 and equal height travel from the place of a source."""
    x = np.linspace(0, 1, 33 if request.param else 32, endpoint=request.param)
    t = np.linspace(0, 1, 9)
    runs = [
        hpc_ldm.Trajectory(t=t, mu=[place], u=np.sin(2 * np.pi * (x - place - t[:, None]))[..., None])
        for place in (0, 0.3, 0.99)
    ]
    hpc_ldm.write_dataset(tmp_path, {"train": runs})
    model = {"parameter_scales": ["x"], "extent": [[0, float(x[-1])]]}
    config = changed(tiny(augmentation=1.0, stretch=2.0), model=model)
    return trainer_of(tmp_path, config, "auto", torch.device("cpu"))


def test_an_augmented_copy_is_still_one_wave(trainer):
    copies = np.concatenate([trainer._windows(step).augmented[:, :32, 0] for step in range(5)])
    spectra = np.abs(np.fft.rfft(copies))
    assert (np.delete(spectra, 1, 1).max(1) < 1e-3 * spectra[:, 1]).all()


def test_only_the_periodic_side_wraps():
    u = np.zeros((1, 25, 25, 1))
    u[0, 1, 1] = 1
    moved = augment(u, np.zeros(1), 1.0, np.array([[0, 0, 1, -1.0]]), (25 / 24, None))[0, ..., 0]
    assert np.argwhere(moved > 0.5).tolist() == [[23, 1], [23, 4]]


def test_the_bump_goes_round_with_its_point(trainer):
    mu = torch.tensor([[0.5 + 1 / 64], [1 / 64], [0.99], [-0.01]], dtype=torch.float64)
    middle, edge, last, before = trainer.model.dynamics.kernel_state(torch.zeros(4, 16, 2), Conditions(mu))[..., -1]
    assert middle[8] == pytest.approx(4)
    torch.testing.assert_close(edge, middle.roll(-8))
    torch.testing.assert_close(last, before)
