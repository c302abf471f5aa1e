"""A model's parts and its `info`, and what `train` and `evaluate` take beside paths."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import assert_same_weights, changed, heat, modal, stopped_copy, tiny

import hpc_ldm
from hpc_ldm import HpcLdmError


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("open") / "data"
    hpc_ldm.write_dataset(folder, [heat(kappa, np.linspace(0, 3, 31)) for kappa in np.linspace(0.1, 0.3, 5)])
    return hpc_ldm.open_dataset(folder)


@pytest.fixture(scope="module")
def exact(data, tmp_path_factory):
    return hpc_ldm.train(data, tmp_path_factory.mktemp("exact"), modal(parameter_scales=["linear"]), device="cpu")


@pytest.mark.parametrize(("name", "mu"), [("burgers", [0.2]), ("adr", [0.03, 0.45, 0.58])])
def test_scipy_rebuilds_a_prediction_from_the_parts(name, mu):
    model = hpc_ldm.load(name)
    u0 = model.predict(model.info.initial_state, [0, 1], mu)[1]
    t = np.linspace(1, 2, 4)
    z0 = model.encode(u0)

    def slope(time, z):
        return model.vector_field(z.reshape(z0.shape), time, mu).ravel()

    path = solve_ivp(slope, t[[0, -1]], z0.ravel(), t_eval=t, rtol=1e-5, atol=1e-6).y.T.reshape(4, *z0.shape)
    expected = model.predict(u0, t, mu)
    np.testing.assert_allclose(model.decode(path), expected, atol=2e-3 * expected.max())
    np.testing.assert_array_equal(model.decode(model.latent(u0, t, mu)), expected)


def test_the_slope_is_in_the_datas_time_and_has_gradients(exact):
    kappa = np.array([[0.1], [0.25]])
    z = torch.tensor(exact.encode(heat(0.2).u[0]), requires_grad=True)
    slopes = exact.vector_field(z, 0.0, kappa)
    x = np.linspace(0, np.pi, 32)
    found = exact.decode(z + slopes) - exact.decode(z)
    np.testing.assert_allclose(found.detach()[..., 0], -kappa * (np.sin(x) + 4.5 * np.sin(3 * x)), atol=1e-3)
    rates = torch.autograd.functional.jacobian(lambda z: exact.vector_field(z, 0.0, [0.2]), z).reshape(3, 3)
    assert np.sort(np.linalg.eigvals(rates).real)[1:] == pytest.approx([-1.8, -0.2], abs=1e-2)


@pytest.mark.parametrize("leading", [(), (0,), (2, 3)])
def test_any_leading_axes_are_kept(exact, leading):
    u = np.broadcast_to(heat(0.2).u[3], (*leading, 32, 1))
    z = exact.encode(u)
    assert z.shape == (*leading, *exact.info.latent_shape)
    np.testing.assert_allclose(exact.decode(z), u, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.encode(np.zeros(32)), r"u has shape \(32,\).*\(32, 1\)"),
        (lambda model: model.decode(np.zeros(3)), r"z has shape \(3,\).*\(1, 3\)"),
        (lambda model: model.vector_field(np.zeros((1, 3)), 0.0), "mu has shape"),
        (lambda model: model.vector_field(np.zeros((2, 1, 3)), [0, 1, 2], [0.2]), "z has 2, t has 3"),
    ],
)
def test_a_part_names_a_wrong_shape(exact, call, message):
    with pytest.raises(HpcLdmError, match=message):
        call(exact)


def test_info_tells_what_the_model_was_trained_on_and_is_read_only():
    info = hpc_ldm.load("adr").info
    assert dict(info.parameters) == {"diffusivity": (0.02, 0.05), "source_x": (0.4, 0.6), "source_y": (0.4, 0.6)}
    assert (list(info.fields), dict(info.inputs), info.space, info.kind) == (["u"], {}, (32, 32), "conv")
    assert info.times == pytest.approx((0, 4 * np.pi))
    assert info.coords[33].tolist() == pytest.approx([1 / 31, 1 / 31])
    assert info.history[-1]["step"] == info.settings["train"]["steps"]
    for container, key in ((info.parameters, "x"), (info.settings["model"]["widths"], 0), (info.history[0], "step")):
        with pytest.raises(TypeError):
            container[key] = 0
    for array in (info.coords, info.initial_state):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        info.kind = "modal"
    with pytest.raises(AttributeError):
        hpc_ldm.load("adr").info = info


def test_objects_stay_good_when_the_working_directory_changes(pair_run, tmp_path, monkeypatch):
    monkeypatch.chdir(pair_run)
    model = hpc_ldm.load(".")
    data = hpc_ldm.open_dataset("data")
    monkeypatch.chdir(tmp_path)
    hpc_ldm.train(data, "run", tiny(4), device="cpu")
    assert_same_weights(tmp_path / "run", pair_run)
    metrics = hpc_ldm.evaluate(model, data, "report")
    one = data["val"][0]
    errors = np.linalg.norm(model.predict(one.u[0], one.t, one.mu) - one.u, axis=(1, 2)) / np.linalg.norm(
        one.u, axis=(1, 2)
    )
    assert metrics["long_term"]["val"]["all"] == pytest.approx(errors.mean(), rel=1e-4)
    with pytest.raises(HpcLdmError, match="data is a Split"):
        hpc_ldm.train(data["train"], "other")


def too_warm(prediction, truth, t, mu):
    return 100 * (prediction - truth - 0.3).square()


def test_an_extra_term_shapes_the_model_that_is_returned(data, tmp_path):
    """Validation alone would take the model that ignores it."""
    model = hpc_ldm.train(data, tmp_path, {"train": tiny(60, learning_rate=1e-2)["train"]}, extra_loss=too_warm)
    one = data["val"][0]
    assert (model.predict(one.u[0], one.t[:4], one.mu) - one.u[:4]).mean() == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize("config", [tiny(4), changed(modal(4), train={"window": 4})])
def test_an_extra_term_gets_physical_rows_and_a_run_resumes_only_with_it(data, tmp_path, config):
    def checked(prediction, truth, t, mu):
        for row in zip(truth, t, mu, strict=True):
            np.testing.assert_allclose(row[0], heat(row[2].item(), np.array([row[1].item()])).u[0], atol=1e-6)
        return too_warm(prediction, truth, t, mu).mean()

    hpc_ldm.train(data, tmp_path / "run", config, device="cpu", extra_loss=checked)
    stopped = stopped_copy(tmp_path / "run", tmp_path / "stopped")
    for folder, other in ((stopped, None), (tmp_path / "run", too_warm)):
        with pytest.raises(HpcLdmError, match="began with extra_loss=checked"):
            hpc_ldm.train(data, folder, device="cpu", extra_loss=other)
    hpc_ldm.train(data, stopped, device="cpu", extra_loss=checked)
    assert_same_weights(stopped, tmp_path / "run")


@pytest.mark.parametrize(
    ("function", "message"),
    [(0.5, "must be a function"), (lambda u: u, "too many"), (lambda u, *_: u.detach(), "without gradients")],
)
def test_a_term_that_cannot_train_is_refused(data, tmp_path, function, message):
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.train(data, tmp_path, tiny(), extra_loss=function)
