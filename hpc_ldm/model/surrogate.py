"""A trained model as users query it, in physical units."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.kernels.precision import true_float32
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.device import find_device
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import parse_query
from hpc_ldm.model.storage.model_file import ModelFile, read_model


class Surrogate:
    """A trained model, which answers at any parameter and any time. `load` and `train` return one.

    The class is exported for annotations and `isinstance`, and its constructor is private. NumPy arrays in give a
    NumPy array out. A tensor in gives a tensor out, with gradients.
    """

    def __init__(self, _model: LatentDynamicsModel, /, _warns: bool = False) -> None:
        if not isinstance(_model, LatentDynamicsModel):
            raise HpcLdmError("Surrogate's constructor is private. Open a model with hpc_ldm.load(...).")
        self._model = _model
        self._warns = _warns

    def predict(self, u0: Any, t: Any, mu: Any = None) -> Any:
        """Computes the solution from an initial state. A parameter or time outside the trained range warns.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.

        Returns:
            The snapshots (time, *space, field). If an argument has a leading batch axis, so has the result.
        """
        return self._answer(self._model.predict, u0, t, mu)

    def latent(self, u0: Any, t: Any, mu: Any = None) -> Any:
        """Computes the latent path behind `predict`, and decodes nothing.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.

        Returns:
            The latent states (time, *latent grid, channel), with a leading batch axis if an argument has one.
        """
        return self._answer(self._model.latent_path, u0, t, mu)

    def __repr__(self) -> str:
        spec = self._model.spec
        fields = [field.name for field in spec.fields]
        parameters = [parameter.name for parameter in spec.parameters]
        return f"Surrogate(space={spec.space}, {fields=}, {parameters=}, backend={self._model.backend_in_use()!r})"

    def _answer(self, compute: Callable[[Tensor, Tensor, Conditions], Tensor], u0: Any, t: Any, mu: Any) -> Any:
        spec = self._model.spec
        query = parse_query(spec, self._model.device, u0, t, mu)
        if self._warns:
            asked = (values.numpy(force=True) for values in (query.t, query.conditions.mu))
            for name, _, low, high in spec.outside_training(*asked):
                # The message leaves the value out, so that Python shows it once in a loop.
                warnings.warn(f"{name} leaves [{low:.10g}, {high:.10g}], which the model was trained on.", stacklevel=3)
        with true_float32():
            result = compute(query.u0, query.t, query.conditions)
        if not query.batched:
            result = result[0]
        return result if any(isinstance(given, Tensor) for given in (u0, t, mu)) else result.numpy(force=True)


def restore(model_file: ModelFile, device: str | torch.device, backend: str) -> LatentDynamicsModel:
    """Builds a file's model with frozen weights. A back end that cannot serve it is refused here."""
    model = LatentDynamicsModel(model_file.record.spec, backend)
    model.load_state_dict(model_file.weights)
    model.requires_grad_(False).to(find_device(device))
    model.backend_in_use()
    return model


def load(model: PathLike, device: str | torch.device = "cpu", backend: str = "auto") -> Surrogate:
    """Opens a trained model.

    Args:
        model: A run folder, a model file, or a shipped model: "burgers" or "adr".
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU where there is one.
        backend: "auto", "reference", "cpu" or "triton". Only "auto" falls back to the PyTorch reference.

    Returns:
        The surrogate.
    """
    return Surrogate(restore(read_model(model), device, backend), _warns=True)
