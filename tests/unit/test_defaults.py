"""What is worked out from the data."""

import numpy as np
import pytest

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import draw_windows
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.training.model_builder import ModelBuilder

T = np.linspace(0, 1, 21)
X = np.linspace(0, 1, 64, endpoint=False)


def builder_of(folder, solution, mu=((1.0,), (2.0,)), t=T):
    runs = [hpc_ldm.Trajectory(t=t, mu=row, u=np.array([solution(time, *row) for time in t])[..., None]) for row in mu]
    hpc_ldm.write_dataset(folder, {"train": runs})
    store = DatasetStore(folder)
    return ModelBuilder(load_config(None), store.manifest, TrainingSet(store, 1))


@pytest.mark.parametrize(
    ("solution", "boundary", "grid"),
    [
        (lambda t, c: np.sin(2 * np.pi * (X - c * t)), "periodic", None),
        (lambda t, c: np.sin(2 * np.pi * (np.linspace(0, 1, 65) - c * t)), "periodic", (64,)),
        (lambda t, c: np.sin(5 * (X - c * t)), "zero", None),
        (lambda t, c: np.exp(-c * t) * np.sin(2 * np.pi * X), "zero", None),
        (lambda t, c: np.outer(X[:20], np.sin(2 * np.pi * (X - c * t))), ["zero", "periodic"], None),
    ],
)
def test_a_side_is_periodic_where_waves_pass_through_it(tmp_path, solution, boundary, grid):
    spec = builder_of(tmp_path, solution).spec
    assert (spec.settings.boundary, spec.grid) == (boundary, grid)


def test_each_parameter_gets_the_scale_that_straightens_it(tmp_path):
    mu = [(*row, 5.0) for row in np.random.default_rng(0).uniform(0.01, 1, (30, 2))]
    builder = builder_of(tmp_path, lambda t, a, b, _: t * (np.log(a) * X + 5 * b * X**2), mu)
    assert builder.spec.settings.parameter_scales == ["log", "linear", "linear"]


def test_richer_data_gets_a_larger_latent_state(tmp_path):
    x = np.linspace(0, 1, 256)
    random = np.random.default_rng(0)
    plain = builder_of(tmp_path / "plain", lambda t, c: x * np.exp(-c * t))
    waves = np.cos(np.pi * np.outer(np.arange(90), x)) / (1 + np.arange(90)[:, None] / 30) ** 2
    runs = [[c] for c in range(5)]
    rich = builder_of(tmp_path / "rich", lambda t, c: random.standard_normal(90) @ waves, runs)
    noisy = builder_of(tmp_path / "noisy", lambda t, c: x * np.exp(-c * t) + random.normal(0, 0.02, 256), runs)
    assert [one.model().autoencoder.latent_shape[0] for one in (plain, rich, noisy)] == [16, 64, 16]


def test_modes_hold_a_mesh_of_low_rank_before_any_training(tmp_path):
    random = np.random.default_rng(0)
    coords = random.random((300, 2))
    detail = random.standard_normal((2, 300))
    u = (np.stack([np.cos(5 * T), np.sin(5 * T)], 1) @ (detail + 3 * coords.T))[..., None]
    hpc_ldm.write_dataset(tmp_path, {"train": [hpc_ldm.Trajectory(t=T, mu=None, u=u)]}, coords=coords)
    store = DatasetStore(tmp_path)
    model = ModelBuilder(load_config(None), store.manifest, TrainingSet(store, 1)).model().requires_grad_(False)
    assert model.spec.settings.modes == 2
    np.testing.assert_allclose(NumpyModel(model).reconstruct(u), u, atol=1e-2)


def test_faster_data_gets_a_shorter_time_scale(tmp_path):
    t = 1e9 + np.linspace(0, 100, 1001)
    builder = builder_of(tmp_path, lambda t, c: np.sin(2 * np.pi * X - 2 * (t - 1e9)), t=t)
    assert builder.spec.settings.time_scale == pytest.approx(1 / 2, rel=0.02)


def test_training_divides_a_long_gap_as_a_query_does(tmp_path):
    builder = builder_of(tmp_path, lambda t, c: X * t, t=np.array([0, 1, 2, 3, 6.0]))
    settings = builder.train.model_copy(update={"steps": 1})
    batches = (draw_windows(TrainingSet(DatasetStore(tmp_path), 1), settings, step) for step in range(50))
    assert next(one.step_counts for one in batches if len(one.step_counts) == 4).tolist() == [1, 1, 1, 3]
    assert builder.spec.largest_step == 1
