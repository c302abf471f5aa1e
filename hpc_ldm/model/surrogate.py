"""A trained model, in physical units."""

import warnings
from typing import Any

import torch
from torch import Tensor

from hpc_ldm.files import PathLike
from hpc_ldm.kernels.precision import true_float32
from hpc_ldm.model.device import find_device
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import parse_query, step_counts_for
from hpc_ldm.model.storage.model_file import ModelFile, read_model


class Surrogate:
    """Answers at any parameter and any time. NumPy in gives NumPy out; tensors give tensors, with gradients."""

    def __init__(self, network: LatentDynamicsModel, warns: bool = False) -> None:
        self._network, self._warns = network, warns

    def predict(self, u0: Any, t: Any, mu: Any = None) -> Any:
        """The solution (time, *space, field) at the increasing times `t`, starting from `u0` at `t[0]`.

        `u0` is (*space, field) and `mu` is (parameter,). Any of the three may have a leading batch axis.
        """
        return self._answer(u0, t, mu, decode=True)

    def latent(self, u0: Any, t: Any, mu: Any = None) -> Any:
        """The latent path (time, *grid, channel) behind `predict`."""
        return self._answer(u0, t, mu, decode=False)

    def __repr__(self) -> str:
        network, spec = self._network, self._network.spec
        fields, parameters = ([item.name for item in items] for items in (spec.fields, spec.parameters))
        return f"Surrogate(space={spec.space}, {fields=}, {parameters=}, backend={network.backend_in_use()!r})"

    def _answer(self, u0: Any, t: Any, mu: Any, decode: bool) -> Any:
        network = self._network
        query = parse_query(network.spec, network.device, u0, t, mu)
        substeps = step_counts_for(query.t, network.spec.largest_step)
        if self._warns:
            asked = (values.numpy(force=True) for values in (query.t, query.mu))
            for name, _, low, high in network.spec.outside_training(*asked):
                # Without the value, so that Python shows it once in a loop.
                warnings.warn(f"{name} leaves [{low:.10g}, {high:.10g}], which the model was trained on.", stacklevel=3)
        with true_float32():
            start = network.encode(network.scaling(query.u0))
            start = start.expand(len(query.t), *start.shape[1:])
            result = network.dynamics(start, query.t, query.mu, substeps, network.backend)
            if decode:
                result = network.scaling.inverse(network.decode(result))
        if not query.batched:
            result = result[0]
        return result if any(isinstance(given, Tensor) for given in (u0, t, mu)) else result.numpy(force=True)


def restore(model: ModelFile, device: str | torch.device, backend: str) -> LatentDynamicsModel:
    network = LatentDynamicsModel(model.record.spec, backend)
    network.load_state_dict(model.weights)
    network.requires_grad_(False).to(find_device(device))
    network.backend_in_use()
    return network


def load(model: PathLike, device: str | torch.device = "cpu", backend: str = "auto") -> Surrogate:
    """Opens a run folder, a model file, or a shipped model: "burgers" or "adr".

    Only the back end "auto" falls back to the PyTorch reference.
    """
    return Surrogate(restore(read_model(model), device, backend), warns=True)
