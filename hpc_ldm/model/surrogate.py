"""A trained model as users query it, in physical units."""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.config.schema import for_each_field
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.kernels.operators import needs_gradient
from hpc_ldm.kernels.torch_state import single_thread_after_fork, true_float32
from hpc_ldm.machine import require_memory, within_memory
from hpc_ldm.model.base import DirectQuery
from hpc_ldm.model.device import find_device
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import Query, parse_query, plain_query
from hpc_ldm.model.spec import ModelSpec
from hpc_ldm.model.storage.model_file import ModelFile, read_model

_NEGLIGIBLE = 1e-2
_SMALLER = "Ask for fewer times, or for a part of the batch at a time."


class Surrogate:
    """A trained model, which answers at any parameter and any time. `load` and `train` return one.

    The class is exported for annotations and `isinstance`, and its constructor is private. NumPy arrays in give a
    NumPy array out. A tensor in gives a tensor out, with gradients.
    """

    def __init__(self, _model: LatentDynamicsModel, /, _warns: bool = True, _is_strict: bool = True) -> None:
        """It `_warns` outside the trained ranges. An evaluation, which reports a diverged model, is not strict."""
        if not isinstance(_model, LatentDynamicsModel):
            raise HpcLdmError("Surrogate's constructor is private. Open a model with hpc_ldm.load(...).")
        self._model = _model
        self._warns = _warns
        self._is_strict = _is_strict

    def predict(self, u0: Any, t: Any, mu: Any = None, *, inputs: Any = None) -> Any:
        """Computes the solution from an initial state. A parameter or time outside the trained range warns.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.

        Returns:
            The snapshots (time, *space, field). If an argument has a leading batch axis, so has the result.
        """
        answer = self._direct_answer(u0, t, mu) if self._direct_query and inputs is None else None
        return self._answer(u0, t, mu, inputs, decodes=True) if answer is None else answer

    def latent(self, u0: Any, t: Any, mu: Any = None) -> Any:
        """Computes the latent path behind `predict`, and decodes nothing.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.

        Returns:
            The latent states (time, *latent grid, channel), with a leading batch axis if an argument has one.
        """
        return self._answer(u0, t, mu, None, decodes=False)

    def __repr__(self) -> str:
        spec = self._model.spec
        fields = [field.name for field in spec.fields]
        parameters = [parameter.name for parameter in spec.parameters]
        return f"Surrogate(space={spec.space}, {fields=}, {parameters=}, backend={self._model.backend_in_use()!r})"

    def _answer(self, u0: Any, t: Any, mu: Any, inputs: Any, decodes: bool) -> Any:
        single_thread_after_fork()
        model = self._model
        query = parse_query(model.spec, model.device, u0, t, mu, inputs)
        _require_room(model, query, decodes)
        self._warn(query.outside, plain_values(query.u0))
        with true_float32(), within_memory("This query", _SMALLER):
            result = (model.predict if decodes else model.latent_path)(query.u0, query.t, query.conditions)
        if self._is_strict:
            _require_finite(result, query)
        if not query.batched:
            result = result[0]
        return result if any(isinstance(given, Tensor) for given in (u0, t, mu)) else plain_values(result)

    @cached_property
    def _direct_query(self) -> DirectQuery | None:
        model = self._model
        is_frozen = not any(weight.requires_grad for weight in model.parameters())
        make = model.kind.direct_query
        if make and is_frozen and model.device.type == "cpu" and model.backend_in_use() == "cpu":
            return make(model.autoencoder, model.dynamics)
        return None

    def _direct_answer(self, u0: Any, t: Any, mu: Any) -> np.ndarray | None:
        """Declines whatever is unusual, a result that is not finite included."""
        assert self._direct_query
        model = self._model
        if (arrays := plain_query(model.spec, u0, t, mu)) is None:
            return None
        u0, t, mu = arrays
        with np.errstate(all="ignore"):
            u = self._direct_query(u0, t, mu)
        if u is None or not np.isfinite(u).all():
            return None
        self._warn(model.spec.outside_training(t, mu[None]), u0)
        if model.constraints.conserves:
            single_thread_after_fork()
            return model.constraints(torch.from_numpy(u), model.constraints.totals(torch.tensor(u0[None]))).numpy()
        return np.maximum(u, model.constraints.lowest.numpy(), out=u) if model.constraints.clamps else u

    def _warn(self, outside: Iterable[tuple[str, float, float, float]], u0: np.ndarray) -> None:
        if not self._warns:
            return
        for name, _, low, high in outside:
            # The message leaves the value out, so that Python shows it once in a loop.
            warnings.warn(f"{name} leaves [{low:.10g}, {high:.10g}], which the model was trained on.", stacklevel=4)
        for name in _negative_fields(self._model.spec, u0) if self._model.constraints.clamps else ():
            warnings.warn(
                f"u0 has negative values of {name}, but model.nonnegative keeps its predictions from any.", stacklevel=4
            )


def _negative_fields(spec: ModelSpec, u0: np.ndarray) -> list[str]:
    """Names the fields that are held non-negative, and start clearly below zero."""
    lowest = u0.reshape(-1, len(spec.fields)).min(0, initial=0)
    held = for_each_field(spec.settings.nonnegative, len(spec.fields))
    fields = zip(spec.fields, held, lowest, strict=True)
    return [field.name for field, is_held, low in fields if is_held and low < -_NEGLIGIBLE * abs(field.high)]


def _require_room(model: LatentDynamicsModel, query: Query, decodes: bool) -> None:
    """Refuses a query whose result, or whose record for the gradients, cannot fit in the memory of the CPU."""
    if model.device.type != "cpu":
        return
    batch, times = query.t.shape
    what = f"{batch:,} rollout(s) at {times:,} times"
    each = query.u0.shape[1:].numel() * query.u0.element_size() if decodes else 4 * math.prod(model.latent_shape)
    require_memory(batch * times * each, f"The result of {what}", _SMALLER)
    if needs_gradient(query.u0, query.t, query.conditions.mu):
        taped = model.default_steps(query.t)[1] * model.dynamics.taped_values()
        taped += times * model.autoencoder.taped_values() if decodes else 0
        require_memory(4 * batch * taped, f"The gradients of {what}", f"{_SMALLER} Or use torch.no_grad().")


def _require_finite(result: Tensor, query: Query) -> None:
    if np.isfinite(plain_values(result.detach().sum())).all():  # A sum is quick, and needs no second array.
        return
    is_finite = plain_values(result.isfinite().flatten(2).all(2)).reshape(-1, *query.t.shape).all(0)
    if not is_finite.all():
        row, time = np.argwhere(~is_finite)[0]
        mu = plain_values(query.conditions.mu[row]).tolist()
        sample = f" in sample {row}" if query.batched else ""
        raise HpcLdmError(
            f"The result is not finite{sample} from t[{time}] on, for mu = {mu!s:.200}. The parameters, the initial "
            "state or the times are too far from those that the model was trained on. Check their units."
        )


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
    single_thread_after_fork()
    return Surrogate(restore(read_model(model), device, backend))
