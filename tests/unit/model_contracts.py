"""What every autoencoder and every latent dynamics must do. A kind of model inherits both suites.

A subclass sets `kind`, and may override the `settings` fixture to run under several [model] settings.
"""

import copy

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import decaying_waves, orders

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.base import LatentDynamics
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.model.tableau import TABLEAUX
from hpc_ldm.training.model_builder import ModelBuilder

# Each has the space, the fields and the parameters of a dataset.
DATASETS = {"line": ((13,), 1, 1), "plane": ((6, 9), 2, 2), "volume": ((4, 3, 5), 1, 0), "mesh": ((40,), 2, 1)}
BATCH = 3


def random_like(shape, seed=0):
    return torch.randn(BATCH, *shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def assert_gradient_matches_differences(function, *inputs):
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(function, leaves, fast_mode=True)


class ModelContract:
    """Builds a new model of `kind` for each kind of dataset, as `train` does."""

    kind = None

    @pytest.fixture
    def settings(self):
        return {}

    @pytest.fixture(scope="session", params=DATASETS)
    @staticmethod
    def store(request, tmp_path_factory):
        space, fields, parameters = DATASETS[request.param]
        coords = np.random.default_rng(0).random((*space, 2)) if request.param == "mesh" else None
        folder = tmp_path_factory.mktemp(request.param)
        hpc_ldm.write_dataset(folder, decaying_waves(4, space, fields, parameters, times=6), coords=coords)
        return DatasetStore(folder)

    @pytest.fixture
    def model(self, store, settings, monkeypatch):
        """The weights are disturbed, so that none hides a fault by starting at zero."""
        config = load_config({"model": {"kind": "conv"} | settings})
        monkeypatch.setitem(KINDS, config.model.kind, self.kind)
        model = ModelBuilder(config, store.manifest, TrainingSet(store, 1)).model().requires_grad_(False)
        generator = torch.Generator().manual_seed(0)
        for weight in model.parameters():
            weight += 0.02 * torch.randn(weight.shape, generator=generator)
        return model

    @pytest.fixture
    def reloaded(self, model):
        """The same model, from nothing but what its file would hold."""
        other = LatentDynamicsModel(ModelSpec.model_validate_json(model.spec.model_dump_json()), seed=1)
        other.load_state_dict(model.state_dict())
        return other.requires_grad_(False)


class AutoencoderContract(ModelContract):
    """The suite of `Autoencoder`."""

    @pytest.fixture
    def u(self, model):
        return random_like((*model.spec.space, len(model.spec.fields))).float()

    @pytest.mark.parametrize("count", [0, BATCH])
    def test_shapes_and_penalties(self, model, u, count):
        encoding = model.autoencoder.encode(u[:count], "auto")
        assert encoding.z.shape == (count, *model.latent_shape)
        assert 2 <= len(model.latent_shape) <= 4
        assert model.autoencoder.decode(encoding.z, "auto").shape == u[:count].shape
        for name, penalty in encoding.penalties.items():
            assert name in TrainSettings.model_fields
            assert penalty.shape == (count,) and (penalty >= 0).all()

    def test_a_sample_ignores_its_batch_and_the_back_end(self, model, u):
        autoencoder = model.autoencoder
        z = autoencoder.encode(u, "auto").z
        torch.testing.assert_close(autoencoder.encode(u[1:2], "reference").z, z[1:2], atol=1e-4, rtol=1e-4)
        alone = autoencoder.decode(z[1:2], "reference")
        torch.testing.assert_close(alone, autoencoder.decode(z, "auto")[1:2], atol=1e-4, rtol=1e-4)

    def test_nothing_given_or_kept_is_overwritten(self, model, u):
        """The caller scales the decoder's output back in place."""
        before = u.clone()
        z = model.autoencoder.encode(u, "auto").z
        first = model.autoencoder.decode(z, "auto")
        expected = first.clone()
        first.zero_()
        assert torch.equal(u, before)
        assert torch.equal(model.autoencoder.decode(z, "auto"), expected)

    def test_the_spec_and_the_state_dict_are_enough(self, model, reloaded, u):
        assert torch.equal(reloaded.decode(reloaded.encode(u)), model.decode(model.encode(u)))

    def test_gradients_match_differences(self, model, u):
        autoencoder = model.autoencoder.double()
        assert_gradient_matches_differences(lambda u: autoencoder.encode(u, "reference").z, u.double())
        z = random_like(model.latent_shape)
        assert_gradient_matches_differences(lambda z: autoencoder.decode(z, "reference"), z)

    def test_every_weight_gets_a_gradient(self, model, u):
        """DistributedDataParallel waits for each."""
        autoencoder = model.autoencoder.requires_grad_()
        autoencoder.decode(autoencoder.encode(u.requires_grad_(), "auto").z, "auto").square().sum().backward()
        assert [name for name, weight in autoencoder.named_parameters() if weight.grad is None] == []


class DynamicsContract(ModelContract):
    """The suite of `LatentDynamics`."""

    @pytest.fixture
    def start(self, model):
        return 0.5 * random_like(model.latent_shape)

    @pytest.fixture
    def conditions(self, model):
        lows, highs = ([getattr(parameter, end) for parameter in model.spec.parameters] for end in ("low", "high"))
        return Conditions(torch.tensor(np.linspace(lows, highs, BATCH)))

    @pytest.fixture
    def t(self, model):
        """Each sample has its own uneven times, within about one unit of latent time."""
        s = torch.tensor([[0.0, 0.2, 0.7], [0.1, 0.6, 0.8], [1.0, 1.3, 1.5]], dtype=torch.float64)
        return model.spec.first_time + model.dynamics.time_scale * s

    def test_a_rollout_converges_to_scipys_solution_of_the_vector_field(self, model, start, t, conditions):
        dynamics = model.dynamics.double()
        dynamics.tableau = TABLEAUX["ralston2"]
        last = Conditions(conditions.mu[-1:])

        def slope(time, z):
            s = torch.tensor([(time - dynamics.first_time) / dynamics.time_scale], dtype=torch.float64)
            return dynamics.vector_field(torch.tensor(z).view_as(start[-1:]), s, last).ravel() / dynamics.time_scale

        exact = solve_ivp(slope, t[-1, [0, -1]].tolist(), start[-1].ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        ends = [dynamics.rollout(start, t, conditions, count, "reference")[-1, -1] for count in (4, 8)]
        assert orders([np.linalg.norm(end.ravel().numpy() - exact) for end in ends]) == pytest.approx(2, abs=0.2)

    @pytest.mark.parametrize("scheme", ["euler", "rk4"])
    def test_its_own_steps_are_those_of_the_plain_loop(self, model, start, t, conditions, scheme):
        dynamics = model.dynamics
        dynamics.tableau = TABLEAUX[scheme]
        s = (t - dynamics.first_time) / dynamics.time_scale
        steps = (s[:, :-1], s.diff(), conditions)
        expected = LatentDynamics.take_steps(copy.deepcopy(dynamics).double(), start, *steps, "reference")
        torch.testing.assert_close(dynamics.take_steps(start.float(), *steps, "auto"), expected.float())

    def test_a_rollout_can_go_on_from_any_of_its_states(self, model, start, t, conditions):
        path = model.dynamics.rollout(start.float(), t, conditions, np.array([2, 3]), "auto")
        assert path.shape == (BATCH, 3, *model.latent_shape)
        assert torch.equal(path[:, 0], start.float())
        torch.testing.assert_close(model.dynamics.rollout(path[:, 1], t[:, 1:], conditions, 3, "auto"), path[:, 1:])

    def test_the_spec_and_the_state_dict_are_enough(self, model, reloaded, start, t, conditions):
        paths = [one.dynamics.rollout(start.float(), t, conditions, 2, "auto") for one in (model, reloaded)]
        assert torch.equal(*paths)

    def test_gradients_match_differences(self, model, start, t, conditions):
        dynamics = model.dynamics.double()

        def rollout(start, t, mu=conditions.mu):
            return dynamics.rollout(start, t, Conditions(mu), 1, "reference")

        assert_gradient_matches_differences(rollout, *(x for x in (start, t, conditions.mu) if x.numel()))

    def test_every_weight_gets_a_gradient(self, model, start, t, conditions):
        """DistributedDataParallel waits for each."""
        dynamics = model.dynamics.requires_grad_()
        dynamics.rollout(start.float(), t, conditions, 1, "auto").square().sum().backward()
        assert [name for name, weight in dynamics.named_parameters() if weight.grad is None] == []

    def test_a_bound_on_the_slope_holds_far_from_the_data(self, model, start, t, conditions):
        dynamics = model.dynamics.double()
        slopes = dynamics.vector_field(1e3 * start, t[:, 0], conditions) / dynamics.time_scale
        bound = dynamics.slope_bound()
        assert 0 < slopes.abs().max() <= (np.inf if bound is None else bound)

    def test_a_back_end_is_used_or_refused_by_name(self, model):
        assert model.dynamics.backend_in_use("reference") == "reference"
        assert model.dynamics.backend_in_use(model.dynamics.backend_in_use("auto")) in ("cpu", "reference")
        with pytest.raises(hpc_ldm.HpcLdmError, match="no back end 'tpu'"):
            model.dynamics.backend_in_use("tpu")
