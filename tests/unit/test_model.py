import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import orders

from hpc_ldm.config.loading import PRESETS, load_config
from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.model import integration
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.conv.film import sinusoidal_encoding
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.scaling import ParameterScaling, Scaling
from hpc_ldm.model.spec import FieldRange, ModelSpec, ParameterRange

CONDITIONS = Conditions(torch.tensor([[0.3], [0.8]], dtype=torch.float64))


def model_of(settings, space=(32,), parameters=1, first_time=0.0, scale="linear", fields=1):
    gaps = {"kind": "conv", "scheme": "ralston2", "latent_channels": 1, "time_input": "sinusoidal", "embedding": 64}
    spec = ModelSpec(
        settings=ModelSettings(**gaps | settings.model_dump(exclude_none=True)),
        space=space,
        fields=(FieldRange(name="u", low=0, high=1, centre=0, radius=1),) * fields,
        parameters=(ParameterRange(name="mu", low=0.1, high=1, scale=scale),) * parameters,
        first_time=first_time,
        last_time=first_time + 1,
        largest_step=0.1,
    )
    return LatentDynamicsModel(spec)


def autoencoder_of(space, fields, channels, levels):
    settings = ModelSettings(widths=[4] * levels, latent_channels=channels, time_scale=1.0)
    return model_of(settings, space, fields=fields).autoencoder


def latent_path(t, substeps, first_time=0.0, **settings):
    settings = ModelSettings(**{"widths": [8], "channels": 8, "time_scale": 1.0} | settings)
    model = model_of(settings, first_time=first_time).double().requires_grad_(False)
    start = torch.linspace(-1, 1, 16, dtype=torch.float64).view(1, 16, 1).expand(2, -1, -1)
    return model.dynamics.rollout(
        start, torch.tensor(t, dtype=torch.float64).expand(2, -1), CONDITIONS, substeps, "reference"
    )


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_keep_to_the_papers_limits(preset):
    config = load_config(preset)
    dimension = {"burgers": 1, "adr": 2}[config.problem.name]
    model = model_of(config.model, (config.problem.nodes,) * dimension, len(config.sampling.low))
    assert math.prod(model.autoencoder.latent_shape) == 16
    assert model.weight_count() <= 200_000
    assert (config.problem.nodes**dimension, config.problem.steps) == (1024, 1000)
    assert config.train.stride == {1: 2, 2: 5}[dimension]


@given(st.lists(st.integers(1, 13), min_size=1, max_size=3), st.integers(1, 3), st.integers(1, 3))
def test_any_grid_comes_back_in_its_own_shape(space, fields, levels):
    autoencoder = autoencoder_of(space, fields, 2, levels)
    u = torch.ones(2, *space, fields)
    z = autoencoder.encode(u, "reference").z
    assert z.shape == (2, *autoencoder.latent_shape)
    assert autoencoder.decode(z, "reference").shape == u.shape


@pytest.mark.parametrize(("channels", "expected"), [(1, [[3], [8.5]]), (3, [[3, 4, 0], [8.5, 9.5, 0]])])
def test_cell_averages_by_hand(channels, expected):
    u = torch.tensor([[0.0, 1], [2, 3], [4, 5], [6, 7], [7, 8], [9, 10]])[None]  # the last point pads its cell
    autoencoder = autoencoder_of((6,), 2, channels, 2).requires_grad_(False)
    autoencoder.encoder.tail_weight.zero_()
    autoencoder.encoder.tail_bias.fill_(-0.25)  # This is now the encoder's whole correction.
    encoding = autoencoder.encode(u, "reference")
    torch.testing.assert_close(encoding.z[0], torch.tensor(expected) - 0.25)
    assert encoding.penalties["anchor"].tolist() == pytest.approx([0.25])


def test_sinusoidal_encoding_is_the_papers():
    expected = [math.sin(2), math.sin(0.2), math.sin(0.02), math.cos(2), math.cos(0.2), math.cos(0.02)]
    assert sinusoidal_encoding(torch.tensor(2.0), 6, 10.0).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("scale", "middle"), [("linear", 50.5), ("sqrt", 30.25), ("log", 10.0), ("rate", 30 * 3230 / 4830)]
)
def test_parameter_scales(scale, middle):
    scaling = ParameterScaling([ParameterRange(name="mu", low=1, high=100, scale=scale)])
    assert scaling(torch.tensor([[1], [middle], [100]], dtype=torch.float64)).ravel().tolist() == pytest.approx(
        [-1, 0, 1], abs=1e-12
    )


def test_a_rate_speeds_the_clock_up():
    settings = ModelSettings(widths=[8], channels=8, embedding=0, time_scale=1.0, time_input="none")
    plain, rated = (model_of(settings, scale=scale).double().dynamics for scale in ("linear", "rate"))
    start = torch.ones(2, 16, 1).double()
    t = torch.tensor([[0.0, 0.5]] * 2).double()
    ends = torch.tensor([[0.1], [1]])
    expected = plain.rollout(start, t * (ends + 0.3) / 0.85, Conditions(ends.double()), 4, "reference")
    torch.testing.assert_close(rated.rollout(start, t, Conditions(ends.double()), 4, "reference"), expected)


@pytest.mark.parametrize("space", [(32,), (6,), (6, 8)])
def test_a_mirrored_vector_field_is_that_of_the_unfolded_grid(space):
    settings = ModelSettings(widths=[8], channels=8, time_scale=1.0, scheme="euler")
    mirrored = model_of(settings.model_copy(update={"boundary": "mirror"}), space)
    start = torch.randn(2, *mirrored.autoencoder.latent_shape, generator=torch.Generator().manual_seed(0))
    t = torch.tensor([[0, 0.1, 0.2]] * 2, dtype=torch.float64)
    path = mirrored.dynamics.rollout(start, t, CONDITIONS, 1, "cpu").detach()
    unfolded = np.pad(path[:, 1], [(0, 0), *[(6, 6)] * len(space), (0, 0)], "symmetric")
    expected = model_of(settings, space).dynamics.rollout(torch.tensor(unfolded), t[:, 1:], CONDITIONS, 1, "reference")
    torch.testing.assert_close(path[:, 2], expected[:, 1, *[slice(6, -6)] * len(space)])


def test_constants_scale_to_zero():
    constants = torch.tensor([0.0, 5e6])
    assert Scaling(constants, 0 * constants)(constants).tolist() == [0, 0]


@pytest.mark.parametrize("scheme", ["midpoint", "ralston2"])
def test_stages_see_their_own_times(scheme):
    """Wrong times would leave first order. Fourth is out of reach here: ELU has one continuous derivative."""
    exact = latent_path([0, 1, 3], 256, scheme="rk4")
    errors = [(latent_path([0, 1, 3], substeps, scheme=scheme) - exact).norm().item() for substeps in (16, 32)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_substeps_and_chunks_only_choose_what_is_returned(monkeypatch):
    every_step = latent_path([0, 0.1, 0.2, 0.3, 0.5, 0.55, 0.6], 1)
    monkeypatch.setattr(integration, "_STEPS_PER_CALL", 4)
    torch.testing.assert_close(latent_path([0, 0.3, 0.5, 0.6], np.array([3, 1, 2])), every_step[:, [0, 3, 4, 6]])


def test_each_sample_has_its_own_times():
    grids = [[0, 0.1, 0.5], [2, 2.3, 2.4]]
    together = latent_path(grids, 2)
    for index, t in enumerate(grids):
        torch.testing.assert_close(together[index], latent_path(t, 2)[index])


def test_what_the_vector_field_knows_of_time():
    def shifted(by, **settings):
        return (latent_path([by, by + 1], 4, **settings) - latent_path([0, 1], 4, **settings)).abs().max()

    assert shifted(0.7, time_input="none") < 1e-14
    assert shifted(3.0, time_input="periodic", period=3.0, time_scale=2.0) < 1e-14
    assert shifted(0.7, time_input="periodic", period=3.0, time_scale=2.0) > 1e-5
    assert shifted(0.7, time_input="sinusoidal") > 1e-5


def test_small_steps_at_a_large_offset():
    t = 1e-5 * np.arange(5)
    torch.testing.assert_close(
        latent_path(1000 + t, 1, first_time=1000.0, time_scale=1e-4), latent_path(t, 1, time_scale=1e-4)
    )
