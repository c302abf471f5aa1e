"""The penalty on the vector field's curvature, and when a run takes it."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import batch_of, changed, heat, tiny, trainer_of

import hpc_ldm
from hpc_ldm.data.windows import draw_windows
from hpc_ldm.model.base import LatentDynamics
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.training.curvature import curvatures


class Polynomial(LatentDynamics):
    """dz/ds = (1 + mu) z + a z^2 + b s mu^2, whose second differences are 2 a dz^2 and 2 b s dmu^2."""

    def __init__(self, spec, a, b):
        super().__init__(spec, (3, 1))
        self.a = a
        self.b = b

    def vector_field(self, z, s, conditions):
        mu = conditions.mu[..., None]
        return (1 + mu) * z + self.a * z**2 + self.b * s[:, None, None] * mu**2


def trainer_for(folder, runs, model=None, **train):
    hpc_ldm.write_dataset(folder, {"train": runs})
    return trainer_of(folder, changed(tiny(**train), model=model or {}), "cpu", torch.device("cpu"))


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize(("a", "b"), [(0, 0), (0.5, 0), (0, 0.7)])
def test_the_differences_are_those_of_a_known_field(tmp_path, scale, a, b):
    settings = {"parameter_scales": [scale], "time_scale": 0.5, "fast_start": 0.0}
    spec = trainer_for(tmp_path, [heat(1.0), heat(2.0)], settings).model.spec
    model = SimpleNamespace(spec=spec, dynamics=Polynomial(spec, a, b), latent_shape=(3, 1), backend="auto")
    ends = np.random.default_rng(0).uniform(-1, 1, (2, 2, 3, 1))
    arrays = [ends, [[0.5, 0.9], [0.75, 1.0]], [[1.2], [1.7]], [[0.6, 0.9], [-0.8, 0.5]]]
    states, t, mu, draws = (torch.tensor(np.array(values)) for values in arrays)
    found = curvatures(model, states, t, Conditions(mu), draws)

    along_chords = 2 * a * np.linalg.norm((np.diff(ends, axis=1)[:, 0, :, 0] * [[0.6], [0.8]]) ** 2, axis=1)
    in_mu = 2 * b * 1.5 * (0.2 * 0.5) ** 2 * np.sqrt(3)
    expected = [along_chords[0], in_mu] if scale == "linear" else along_chords
    np.testing.assert_allclose(found, expected, rtol=0.06, atol=2e-4)  # One short step stands in for the field.


def test_it_trains_the_vector_field_alone(tmp_path):
    trainer = trainer_for(tmp_path, [heat(1.0), heat(2.0)], consistency=0.0)
    trainer.loss(batch_of(draw_windows(trainer.training_set, trainer.settings, 0)))["curvature"].backward()
    moved = [name for name, weight in trainer.model.named_parameters() if weight.grad is not None and weight.grad.any()]
    assert moved and all(name.startswith("dynamics.") for name in moved)


@pytest.mark.parametrize(("count", "curvature", "final_share"), [(1, 0.15, 0.3), (8, 0.15, 0), (64, 0, 0)])
def test_the_defaults_follow_the_number_of_runs(tmp_path, count, curvature, final_share):
    settings = trainer_for(tmp_path, list(map(heat, np.linspace(1, 2, count)))).settings
    assert (settings.curvature, settings.final_share) == (curvature, final_share)
