"""Pooled levels, and training that sees only cell averages and samples of the nodes."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import changed, modal, tiny, trainer_of
from test_cost import NewTensors

import hpc_ldm
from benchmarks.large_problems import cloud, front, mean_error, plume, scattered_nodes
from hpc_ldm import HpcLdmError
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.conv.defaults import _pooled_levels
from hpc_ldm.model.conv.pooling import Pooling, spline_stencil
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training import memory, sampled_loss, validation_runs
from hpc_ldm.training.loss import WindowLoss
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.validation import Validator
from hpc_ldm.training.window_loader import WindowLoader

CPU = torch.device("cpu")
POOLED = changed(tiny(), model={"widths": [8, 8, 8], "pooled_levels": 1})


@pytest.mark.parametrize(
    ("sides", "levels"),
    [((128, 128), 0), ((160, 160), 1), ((512, 512), 3), ((64, 64, 64), 2), ((2**20,), 7), ((20000, 20), 1)],
)
def test_a_large_grid_is_pooled_as_far_as_its_thinnest_side_allows(sides, levels):
    assert _pooled_levels(sides) == levels


@given(st.lists(st.integers(3, 9), min_size=1, max_size=3))
def test_the_spline_reproduces_a_parabola_up_to_the_edges(sides):
    """A quadratic B-spline adds a quarter of the square's coefficient along each side."""
    places = torch.rand(50, len(sides), generator=torch.Generator().manual_seed(0)) * torch.tensor(sides)
    centres = torch.cartesian_prod(*(torch.arange(side) + 0.5 for side in sides)).view(-1, len(sides))

    def parabola(x):
        return (x.square() - 3 * x).sum(1) + x.prod(1)

    stencil = spline_stencil(places, tuple(sides), ())
    values = parabola(centres)[None, :, None]
    for found in (stencil.apply(values, 1), stencil.apply_at_once(values)):
        torch.testing.assert_close(found[0, :, 0], parabola(places) + len(sides) / 4, rtol=1e-5, atol=1e-3)


def test_a_lattice_is_pooled_as_the_same_nodes_of_a_mesh_are():
    """The last cells of the first side have no nodes, and the second side wraps around."""
    places = np.stack(np.meshgrid(np.arange(10) + 0.5, np.arange(12) + 0.5, indexing="ij"), -1).reshape(-1, 2) / 2
    lattice, mesh = (Pooling(space, (7, 6), (1,)) for space in ((10, 12), (120,)))
    for one in (lattice, mesh):
        one.fill(places)
    u = torch.randn(3, 10, 12, 2)
    expected = torch.nn.functional.avg_pool2d(u.movedim(-1, 1), 2).movedim(1, -1)[:, [0, 1, 2, 3, 4, 4, 4]]
    torch.testing.assert_close([lattice.averages(u), mesh.averages(u.flatten(1, 2))], [expected] * 2)
    image = torch.randn(3, 7, 6, 6) / 4
    whole = lattice.whole(image)
    torch.testing.assert_close(mesh.whole(image), whole.flatten(1, 2))
    torch.testing.assert_close(lattice.whole(image.roll(1, 2)), whole.roll(2, 2))
    shifted = lattice.at(image, lattice.stencil_of(torch.arange(120), (0, 1)), at_once=True)
    torch.testing.assert_close(shifted, whole.roll(-2, 2).flatten(1, 2))


@pytest.mark.parametrize("is_mesh", [False, True])
def test_with_every_node_in_the_sample_the_loss_is_the_whole_ones(tmp_path, is_mesh):
    nodes = scattered_nodes(900) if is_mesh else None
    runs = plume(4, nodes, 0, 9) if is_mesh else cloud(4, (36, 28), 0, 9)
    hpc_ldm.write_dataset(tmp_path, runs, coords=nodes)
    config = changed(POOLED, model={"second_order": True, "modes": 3 if is_mesh else 0}, train={"interpolation": 4})
    trainer = trainer_of(tmp_path, config, "cpu", CPU)
    assert isinstance(trainer.loss, sampled_loss.SampledLoss)
    losses, gradient = trainer.gradient(3)
    parts = (trainer.training_set, trainer.settings, trainer.context)
    terms = WindowLoss(trainer.model, *parts)(WindowLoader(*parts, trainer.model)(3))
    sum(terms.values()).backward()
    assert {name: losses[name] for name in terms} == pytest.approx({name: x.item() for name, x in terms.items()}, 1e-4)
    assert (trainer.optimizer.take_gradient() - gradient).norm() < 1e-3 * gradient.norm()


def test_a_step_makes_the_same_tensors_on_any_large_grid_held_or_not(tmp_path, monkeypatch):
    config = changed(tiny(curvature=0.0), model={"second_order": False, "conserved": False})
    sizes = []
    for side, widths in ((256, 5), (512, 6)):
        hpc_ldm.write_dataset(tmp_path / str(side), cloud(3, (side, side), 0, 4))
        config["model"]["widths"] = [4] * widths
        trainer = trainer_of(tmp_path / str(side), config, "cpu", CPU)
        with NewTensors() as made:
            _, held = trainer.gradient(0)
        sizes.append(made.sizes)
    assert sizes[0] == sizes[1]
    monkeypatch.setattr(sampled_loss, "_SPARE_BYTES", -np.inf)
    trainer.training_set.budget = 0
    unheld = type(trainer)(trainer.model, trainer.training_set, trainer.settings, trainer.context)
    assert torch.equal(unheld.gradient(0)[1], held)


@pytest.mark.parametrize("config", [changed(tiny(), model={"widths": [4] * 4}), modal()], ids=["conv", "modal"])
def test_a_sample_of_the_nodes_validates_as_all_of_them_do(tmp_path, monkeypatch, config):
    hpc_ldm.write_dataset(tmp_path, cloud(5, (150, 140), 0, 6))
    trainer = trainer_of(tmp_path, changed(config, model={"conserved": False}), "cpu", CPU)
    errors = []
    for most in (validation_runs.MOST_WHOLE_NODES, np.inf):
        monkeypatch.setattr(validation_runs, "MOST_WHOLE_NODES", most)
        validator = Validator(DatasetStore(tmp_path), trainer.settings, trainer.context)
        errors.append(validator.errors(trainer.model, trainer.loss.relative_error).overall)
    assert errors[0] != errors[1] and errors[0] == pytest.approx(errors[1], rel=0.02)


def test_a_front_comes_out_thinner_than_its_cells(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", front(5, 128, 0, width=0.01))
    config = {
        "model": {"widths": [16] * 5, "pooled_levels": 3, "channels": 8},
        "train": {"steps": 400, "batch_size": 4},
    }
    model = hpc_ldm.train(tmp_path / "data", tmp_path, changed(config, train={"validations": 1}), device="cpu")
    (one,) = front(1, 128, 1, 5, width=0.01)
    spline = model._model.autoencoder.pooling
    basis = spline.maps[0].stencil.apply(torch.eye(16), 0).numpy()
    projector = basis @ np.linalg.pinv(basis)
    best_spline = projector @ one.u[..., 0] @ projector.T
    assert mean_error(model, [one]) < 0.5 * np.linalg.norm(best_spline - one.u[..., 0]) / np.linalg.norm(one.u)

    whole = model.predict(one.u[0], one.t, one.mu, tolerance=0).reshape(5, -1, 1)
    nodes = [0, 127, 7777, 128**2 - 1]
    mu = torch.tensor(one.mu, requires_grad=True)
    sensors = model.predict(one.u[0], one.t, mu, at=model.info.coords[nodes])
    np.testing.assert_allclose(sensors.detach(), whole[:, nodes], atol=1e-4)
    assert torch.autograd.grad(sensors.sum(), mu)[0].abs() > 0


def test_only_unlike_runs_get_the_local_recipe_and_stated_settings_stay(tmp_path):
    random = np.random.default_rng(0)
    t = np.arange(9.0)
    spectra = np.pad(random.normal(size=(6, 1, 6, 6)), [(0, 0), (0, 0), (0, 130), (0, 59)])
    fields = np.fft.irfft2(spectra, (136, 128)) * 0.9 ** t[:, None, None]
    hpc_ldm.write_dataset(tmp_path / "unlike", (hpc_ldm.Trajectory(t=t, mu=[], u=u[..., None]) for u in fields))
    hpc_ldm.write_dataset(tmp_path / "alike", cloud(6, (136, 128), 0, 9))

    def recipe(name, ranks=1, **train):
        store = DatasetStore(tmp_path / name)
        builder = ModelBuilder(load_config({"train": train}), store.manifest, TrainingSet(store, 1), ranks)
        return len(builder.spec.settings.widths), builder.spec.settings.channels, builder.train.batch_size

    assert [recipe("alike"), recipe("unlike")] == [(5, 32, 16), (2, 16, 4)]
    assert [recipe("unlike", 6), recipe("unlike", batch_size=16)] == [(2, 16, 6), (2, 16, 16)]


def test_a_users_term_counts_whole_snapshots_against_the_memory(tmp_path, monkeypatch):
    hpc_ldm.write_dataset(tmp_path / "data", {"train": cloud(2, (256, 256), seed=0, times=3)})
    sizes = []
    monkeypatch.setattr(memory, "require_memory", lambda size, *_: sizes.append(size))
    config = changed(POOLED, model={"pooled_levels": 2}, train={"steps": 1, "batch_size": 2})
    hpc_ldm.train(tmp_path / "data", tmp_path / "run", config, extra_loss=lambda u, *_: u.square().mean())
    assert sizes[-1] - sizes[1] >= 2 * 4 * (4 * 256**2)


def test_the_setting_is_checked_and_kept(tmp_path, cli):
    hpc_ldm.write_dataset(tmp_path / "data", cloud(3, (16, 16), 0, 4))
    with pytest.raises(HpcLdmError, match=r"pooled_levels = 3 leaves none of 3 levels\. Give at most 2"):
        hpc_ldm.train(tmp_path / "data", tmp_path / "run", changed(POOLED, model={"pooled_levels": 3}))
    hpc_ldm.train(tmp_path / "data", tmp_path / "run", changed(POOLED, train={"augmentation": 0.1}), device="cpu")
    assert read_model(tmp_path / "run").record.spec.settings.pooled_levels == 1
    assert "16 x 16, pooled to 8 x 8" in cli("info", tmp_path / "run")[1]
