import os
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import hpc_ldm
from hpc_ldm import HpcLdmError


@pytest.fixture(scope="module")
def model(burgers_run):
    return hpc_ldm.load(burgers_run)


@pytest.fixture(scope="module")
def one(burgers_data):
    return hpc_ldm.open_dataset(burgers_data)["interp"][1]


def test_an_unseen_parameter_is_predicted_in_physical_units(model, one):
    u = model.predict(one.u[0], one.t, one.mu)
    assert (type(u), u.shape) == (np.ndarray, one.u.shape)
    assert np.linalg.norm(u[:41] - one.u[:41]) < 0.03 * np.linalg.norm(one.u[:41])
    assert model.latent(one.u[0], one.t, one.mu).shape == (101, 16, 1)


def test_the_times_asked_for_do_not_change_the_answer(model, one):
    dense = model.predict(one.u[0], one.t, one.mu)
    np.testing.assert_allclose(model.predict(one.u[0], one.t[[0, -1]], one.mu), dense[[0, -1]], atol=1e-5)
    np.testing.assert_allclose(model.predict(one.u[0], [0, 0.123, 1.77, 5], one.mu)[-1], dense[-1], atol=1e-3)
    np.testing.assert_allclose(model.predict(one.u[0], one.t.astype(np.float32), one.mu), dense, atol=1e-5)
    np.testing.assert_allclose(model.predict(one.u[0], [0], one.mu), dense[:1], atol=1e-6)


def test_batches(model, one):
    mu = np.array([[0.2], [0.4]])
    t = one.t[:9]
    alone = np.stack([model.predict(one.u[0], t, row) for row in mu])
    np.testing.assert_allclose(model.predict(one.u[[0, 0]], t, mu), alone, atol=1e-6)
    np.testing.assert_allclose(model.predict(one.u[0], t, mu), alone, atol=1e-6)
    assert model.predict(one.u[:3], t, 0.2).shape == (3, 9, 64, 1)


def test_tensors_give_gradients_that_match_differences(model, one):
    def mass(scale, end, mu):
        return model.predict(scale * torch.tensor(one.u[0]), torch.stack([0 * end, end]), mu)[-1].square().sum()

    point = torch.tensor([1.0, 1.02, 0.3], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(mass(*point), point)
    differences = [(mass(*(point + step)) - mass(*(point - step))).item() / 1e-2 for step in 5e-3 * torch.eye(3)]
    assert gradient.tolist() == pytest.approx(differences, rel=5e-3)


def test_the_model_file_is_enough_on_any_back_end(model, one, burgers_run, tmp_path):
    alone = hpc_ldm.load(shutil.copy(burgers_run / "model.safetensors", tmp_path / "m"), backend="reference")
    assert "backend='cpu'" in repr(model)
    assert "backend='reference'" in repr(alone)
    expected = model.predict(one.u[0], one.t, one.mu, tolerance=0)
    np.testing.assert_allclose(alone.predict(one.u[0], one.t, one.mu), expected, atol=2e-5)


def test_loading_leaves_the_random_numbers_alone(burgers_run):
    state = torch.get_rng_state()
    hpc_ldm.load(burgers_run)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u0": np.zeros(64)}, r"u0 has shape \(64,\).*\(64, 1\)"),
        ({"u0": np.full((64, 1), np.inf)}, r"u0\[0, 0\] is inf"),
        ({"u0": np.zeros((2, 64, 1)), "mu": np.ones((3, 1))}, "u0 has 2, mu has 3"),
        ({"mu": [0.1, 0.2]}, r"mu has shape \(2,\).*nu"),
        ({"mu": None}, "mu has shape"),
        ({"mu": [-0.1]}, "nu = -0.1 does not suit the scale 'rate'"),
        ({"mu": torch.tensor([torch.nan])}, "mu holds"),
        ({"t": [0, 1, 1]}, r"t does not increase: t\[1\] = 1"),
        ({"t": []}, "t has shape"),
        ({"t": [0, 1e12]}, "limit is 10,000,000"),
    ],
)
def test_bad_queries_are_named(model, change, message):
    with pytest.raises(HpcLdmError, match=message):
        model.predict(**{"u0": np.zeros((64, 1)), "t": [0, 1], "mu": [0.2]} | change)


def flip_last_byte(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: os.truncate(path, 5000), "not a whole model file"),
        (flip_last_byte, "checksum"),
        (
            lambda path: path.write_bytes(path.read_bytes().replace(b'version\\":2', b'version\\":7')),
            "version 7.*Upgrade",
        ),
        (lambda path: save_file({"x": torch.ones(1)}, path), "not an hpc-ldm model file"),
        (lambda path: path.unlink(), "There is no model"),
    ],
)
def test_bad_model_files_are_named(burgers_run, tmp_path, spoil, message):
    spoil(shutil.copyfile(burgers_run / "model.safetensors", tmp_path / "model.safetensors"))
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.load(tmp_path)


@pytest.mark.parametrize(
    ("option", "message"), [({"backend": "gpu"}, "no back end 'gpu'"), ({"device": "cuda:99"}, "no device")]
)
def test_bad_options_are_refused_on_loading(burgers_run, option, message):
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.load(burgers_run, **option)
