import pytest
import torch
from support import decaying_waves

import hpc_ldm
from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.spec import FieldRange, ModelSpec, ParameterRange

T = torch.tensor([[0, 0.1, 0.2]], dtype=torch.float64)


def dynamics_of(space, scales, extent, **settings):
    settings = {
        "widths": [8],
        "latent_channels": 1,
        "channels": 8,
        "time_scale": 1.0,
        "scheme": "euler",
        "time_input": "sinusoidal",
        "embedding": 64,
        "extent": extent,
    } | settings
    spec = ModelSpec(
        settings=ModelSettings(kind="conv", **settings),
        space=space,
        fields=(FieldRange(name="u", low=0, high=1, centre=0, radius=1),),
        parameters=tuple(ParameterRange(name=scale, low=0.1, high=1, scale=scale) for scale in scales),
        first_time=0,
        last_time=1,
        largest_step=0.1,
    )
    return LatentDynamicsModel(spec).dynamics


def test_the_bump_is_where_the_point_is():
    dynamics = dynamics_of((6, 8), ["y", "linear", "x"], [[0.0, 5.0], [17.0, 10.0]])
    mu = torch.tensor([[16.5, 0.3, 2.5], [11.5, 0.3, 4.5]], dtype=torch.float64)
    centred, between = dynamics.kernel_state(torch.zeros(2, 3, 4, 1), Conditions(mu))[..., 1]
    assert centred[1, 0] == centred.max() == 4
    assert between[2, 2] == between[2, 3] == between.max()
    assert between.max().item() == pytest.approx(4 * 0.85700, rel=1e-4)  # exp(-0.5^2 / (2 0.9^2))


@pytest.mark.parametrize("boundary", ["zero", "mirror"])
def test_moving_the_point_by_a_cell_moves_the_solution_by_a_cell(boundary):
    dynamics = dynamics_of((64,), ["x"], [[0.0, 63.0]], boundary=boundary)
    start = torch.zeros(2, 32, 1)
    mu = torch.tensor([[30.3], [32.3]], dtype=torch.float64)
    here, there = dynamics.rollout(start, T.expand(2, -1), Conditions(mu), 1, "cpu")[:, -1]
    torch.testing.assert_close(here[9:21], there[10:22])
    assert (here - there).abs().max() > 1e-3


def test_the_bump_holds_still_and_passes_gradients_to_the_point():
    dynamics = dynamics_of((8, 8), ["x", "y"], [[0.0, 1.0]] * 2).double()
    start = torch.ones(1, 4, 4, 1).double()
    mu = torch.tensor([[0.4, 0.7]]).double().requires_grad_()
    path = dynamics.rollout(start, T, Conditions(mu), 1, "reference")
    torch.testing.assert_close(path[:, 2], dynamics.rollout(path[:, 1], T[:, 1:], Conditions(mu), 1, "reference")[:, 1])
    assert torch.autograd.gradcheck(lambda mu: dynamics.rollout(start, T, Conditions(mu), 1, "reference"), mu)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"parameter_scales": ["x", "x"]}, "only one of parameter_scales can be 'x'"),
        ({"parameter_scales": ["x", "y"], "extent": [[0, 2]]}, "has 'y', but the grid's sides"),
        ({"parameter_scales": ["x", "linear"]}, r"outside the grid's \[0, 1\] along x. Set model.extent"),
        ({"parameter_scales": ["x", "linear"], "extent": [[0, 2]] * 2}, "has 2 sides, but the grid has 1"),
        ({"parameter_scales": ["x", "linear"], "extent": []}, "has 0 sides"),
        ({"extent": [[1, 1]]}, "two different coordinates"),
    ],
)
def test_a_point_that_cannot_be_placed_says_why(tmp_path, model, message):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(6, parameters=2))
    with pytest.raises(hpc_ldm.HpcLdmError, match=message):
        hpc_ldm.train(tmp_path / "data", tmp_path / "run", {"model": model})
