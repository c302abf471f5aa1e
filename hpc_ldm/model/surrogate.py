"""A trained model as users query it, in physical units."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.point_location import Locator
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.kernels.derivatives import is_transformed, plain_values
from hpc_ldm.kernels.torch_state import single_thread_after_fork, true_float32
from hpc_ldm.machine import within_memory
from hpc_ldm.model import parts
from hpc_ldm.model.device import find_device
from hpc_ldm.model.differencing import DifferenceWatch, could_be_differenced
from hpc_ldm.model.direct_answers import DirectAnswers
from hpc_ldm.model.info import ModelInfo
from hpc_ldm.model.jacobian import parameter_jacobian
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import parse_query, parse_tolerance, plain_query
from hpc_ldm.model.query_guards import SMALLER, negative_fields, require_finite, require_room
from hpc_ldm.model.readout import Readout
from hpc_ldm.model.sensors import SensorPlacer
from hpc_ldm.model.storage.model_file import ModelFile, read_model
from hpc_ldm.model.trust.calibration import LEVEL
from hpc_ldm.model.trust.estimator import ErrorEstimator, parse_level, why_no_estimates
from hpc_ldm.model.trust.novelty import StateWatch, unlike_message
from hpc_ldm.model.trust.scaled_coder import ScaledCoder


class _Source(NamedTuple):
    """The name that a model was opened by, and its file's content."""

    name: str
    file: ModelFile


class Surrogate:
    """A trained model, which answers at any parameter and any time. `load` and `train` return one.

    The class is exported for annotations and `isinstance`, and its constructor is private. NumPy arrays in give a
    NumPy array out. A tensor in gives a tensor out, with gradients.
    """

    def __init__(
        self,
        _model: LatentDynamicsModel,
        _source: _Source | None = None,
        /,
        _warns: bool = True,
        _is_strict: bool = True,
    ) -> None:
        """It `_warns` outside the trained ranges. An evaluation, which reports a diverged model, is not strict."""
        if not isinstance(_model, LatentDynamicsModel):
            raise HpcLdmError("Surrogate's constructor is private. Open a model with hpc_ldm.load(...).")
        self._model = _model
        self._source = _source
        self._warns = _warns
        self._is_strict = _is_strict
        self._watch = DifferenceWatch(_model.spec)

    def predict(
        self, u0: Any, t: Any, mu: Any = None, *, inputs: Any = None, at: Any = None, tolerance: float | None = None
    ) -> Any:
        """Computes the solution from an initial state. It warns of whatever leaves what the model was trained on.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.
            inputs: The signals (time, input) of a model that has any. They are linear between the times.
            at: The points (point, dimension) to answer at, in the data's coordinates. By default the nodes.
            tolerance: The relative error that the query may add to the model's own, to be faster. 0 takes fixed steps
                and decodes every time. By default `info.tolerance`.

        Returns:
            The snapshots (time, *space, field), or with `at` (time, point, field). If an argument has a leading batch
            axis, so has the result.
        """
        tolerance = parse_tolerance(self._model.spec, tolerance)
        answer = self._direct_answer(u0, t, mu, tolerance, at) if inputs is None else None
        return self._answer(u0, t, mu, inputs, tolerance, at) if answer is None else answer

    def latent(self, u0: Any, t: Any, mu: Any = None, *, inputs: Any = None, tolerance: float | None = None) -> Any:
        """Computes the latent path behind `predict`, and decodes nothing.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.
            inputs: The signals (time, input) of a model that has any. They are linear between the times.
            tolerance: That of `predict`, whose steps this takes.

        Returns:
            The latent states (time, *latent grid, channel), with a leading batch axis if an argument has one.
        """
        tolerance = parse_tolerance(self._model.spec, tolerance)
        answer = self._direct_answer(u0, t, mu, tolerance, decodes=False) if inputs is None else None
        return self._answer(u0, t, mu, inputs, tolerance, decodes=False) if answer is None else answer

    def jacobian(self, u0: Any, t: Any, mu: Any, *, inputs: Any = None, at: Any = None) -> np.ndarray:
        """Computes the derivatives of `predict` in the parameters, at the cost of two queries for each.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,).
            inputs: The signals (time, input) of a model that has any. They are linear between the times.
            at: The points (point, dimension) to answer at, in the data's coordinates. By default the nodes.

        Returns:
            A NumPy array in float64, with the axes of `predict` and then (parameter,). SciPy's `least_squares` takes
            its `reshape(-1, len(mu))`.
        """
        return self._jacobian(u0, t, mu, inputs, at)

    def estimate_error(
        self, u0: Any, t: Any, mu: Any = None, *, inputs: Any = None, at: Any = None, level: float = LEVEL
    ) -> np.ndarray:
        """Estimates how wrong `predict` may be, without the true solution and at the cost of up to three queries.

        Args:
            u0: The state (*space, field) at the first time.
            t: Increasing times (time,), of which the first is that of `u0`.
            mu: The parameters (parameter,). A model without any needs none.
            inputs: The signals (time, input) of a model that has any. They are linear between the times.
            at: The points (point, dimension) to answer at, in the data's coordinates. By default the whole field.
            level: The share of cases in which the true error should stay below the estimate.

        Returns:
            A NumPy array in float64: each snapshot's relative L2 error (time,), or with `at` the errors (time, point,
            field) in the fields' units. It has a leading batch axis if an argument has one, and is infinite where the
            prediction is not finite.
        """
        single_thread_after_fork()
        level = parse_level(level)
        model = self._model
        may_be_plain = inputs is None and at is None
        with true_float32(), within_memory("This estimate", SMALLER), torch.no_grad():
            estimator = self._estimator
            arrays = plain_query(model.spec, u0, t, mu, math.prod(model.latent_shape)) if may_be_plain else None
            if arrays and (errors := estimator.of_plain_query(*arrays, level)) is not None:
                return errors
            query = parse_query(model.spec, model.device, u0, t, mu, inputs)
            sensors = None if at is None else self._placer.sensors(at)
            require_room(model, query, 8 * math.prod(sensors.shape if sensors else ()), decodes=False)
            errors = estimator.of_query(query, sensors, level)
        return errors if query.batched else errors[0]

    def encode(self, u: Any) -> Any:
        """Takes snapshots to their latent states.

        Args:
            u: A snapshot (*space, field), after any leading axes.

        Returns:
            (*latent grid, channel), after the same leading axes.
        """
        return self._part(parts.encode, u)

    def decode(self, z: Any) -> Any:
        """Takes latent states to their snapshots. Unlike `predict`, it knows no integral to give a conserved field.

        Args:
            z: A state (*latent grid, channel), after any leading axes.

        Returns:
            (*space, field), after the same leading axes.
        """
        return self._part(parts.decode, z)

    def vector_field(self, z: Any, t: Any, mu: Any = None, *, inputs: Any = None, input_slopes: Any = None) -> Any:
        """Computes dz/dt in the data's time. `latent` is the solution of this ODE from `encode(u0)`.

        Args:
            z: The state (*latent grid, channel).
            t: The time, as one number.
            mu: The parameters (parameter,). A model without any needs none.
            inputs: The inputs' values (input,) at that time, for a model that has any.
            input_slopes: Their derivatives in time (input,), for a model whose regression has `input_slopes`.

        Returns:
            The slope (*latent grid, channel), with a leading batch axis if an argument has one.
        """
        return self._part(parts.vector_field, z, t, mu, inputs, input_slopes)

    @property
    def info(self) -> ModelInfo:
        """The model's names, trained ranges, coordinates, settings and history, which are read-only."""
        return self._info

    def __repr__(self) -> str:
        spec = self._model.spec
        fields = [field.name for field in spec.fields]
        parameters = [parameter.name for parameter in spec.parameters]
        inputs = f", inputs={[one.name for one in spec.inputs]}" if spec.inputs else ""
        backend = self._model.backend_in_use()
        return f"Surrogate(space={spec.space}, {fields=}, {parameters=}{inputs}, {backend=})"

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out what is worked out on demand, of which some cannot be pickled."""
        cached = {name for name, member in vars(Surrogate).items() if isinstance(member, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def _answer(
        self,
        u0: Any,
        t: Any,
        mu: Any,
        inputs: Any,
        tolerance: float,
        at: Any = None,
        decodes: bool = True,
        kept: np.ndarray | None = None,
    ) -> Any:
        """Only the times whose numbers are `kept` are decoded, or by default all."""
        single_thread_after_fork()
        model = self._model
        query = parse_query(model.spec, model.device, u0, t, mu, inputs)
        readout = self._readout(at)
        size = math.prod(readout.shape) * query.u0.element_size() if decodes else 4 * math.prod(model.latent_shape)
        share = 1.0 if kept is None else len(kept) / query.t.shape[1]
        require_room(model, query, math.ceil(share * size), decodes and readout.is_whole)
        watched = query.plain_conditions(could_be_differenced(mu), could_be_differenced(inputs))
        self._warn(query.outside, query.plain_start(), *watched)
        with true_float32(), within_memory("This query", SMALLER):
            if decodes:
                result = model.predict(query.u0, query.t, query.conditions, None, readout, kept, tolerance)
            else:
                result = model.latent_path(query.u0, query.t, query.conditions, tolerance)
        if self._is_strict:
            require_finite(result, query)
        return _like(result if query.batched else result[0], u0, t, mu, inputs, at)

    def _jacobian(self, u0: Any, t: Any, mu: Any, inputs: Any, at: Any) -> np.ndarray:
        single_thread_after_fork()
        model = self._model
        with torch.no_grad(), true_float32(), within_memory("This Jacobian", SMALLER):
            query = parse_query(model.spec, model.device, u0, t, mu, inputs)
            readout = self._readout(at)
            size = 8 * len(model.spec.parameters) * (math.prod(readout.shape) + math.prod(model.latent_shape))
            require_room(model, query, size, decodes=False)
            self._warn(query.outside, query.plain_start(), None, None)
            self._watch.differentiated_at(plain_values(query.conditions.mu))
            result = parameter_jacobian(model, query, readout)
        require_finite(result, query)
        return plain_values(result if query.batched else result[0])

    def _part(self, part: Callable[..., Tensor], *arguments: Any) -> Any:
        single_thread_after_fork()
        with true_float32(), within_memory("This call", "Give a part of the batch at a time."):
            return _like(part(self._model, *arguments), *arguments)

    def _readout(self, at: Any) -> Readout:
        return self._model.whole_field() if at is None else self._placer.sensors(at)

    @property
    def _own_source(self) -> _Source:
        assert self._source is not None
        return self._source

    @cached_property
    def _info(self) -> ModelInfo:
        return ModelInfo.of(self._own_source.file, self._model.latent_shape, self._placer.locator)

    @cached_property
    def _placer(self) -> SensorPlacer:
        spec = self._model.spec
        geometry = self._source.file.mesh if self._source else Geometry()
        if geometry.coords is None:
            geometry = Geometry.of_extent(spec.settings.extent)
        return SensorPlacer(self._model, Locator(geometry, spec.space, spec.periods))

    @cached_property
    def _coder(self) -> ScaledCoder:
        return ScaledCoder(self._model)

    @cached_property
    def _states(self) -> StateWatch:
        file = self._own_source.file
        best = file.record.best()
        return StateWatch(self._model.spec, self._coder, file.calibration, best.error if best else math.inf)

    @cached_property
    def _estimator(self) -> ErrorEstimator:
        if reason := why_no_estimates(*self._own_source):
            raise HpcLdmError(reason)
        return ErrorEstimator(self._model, self._own_source.file, self._coder, self._states)

    @cached_property
    def _direct(self) -> DirectAnswers | None:
        query = self._model.direct_query()
        return DirectAnswers(self._model, query) if query else None

    def _direct_answer(self, u0: Any, t: Any, mu: Any, tolerance: float, at: Any = None, decodes: bool = True) -> Any:
        """Returns None for whatever is unusual, a result that is not finite included."""
        single_thread_after_fork()
        spec = self._model.spec
        if is_transformed() or isinstance(at, Tensor) or not self._direct:
            return None
        sensors = None if at is None else self._placer.sensors(at)
        size = sensors.size if sensors else math.prod(spec.space) * len(spec.fields)
        if (arrays := plain_query(spec, u0, t, mu, size if decodes else math.prod(self._model.latent_shape))) is None:
            return None
        is_watched = could_be_differenced(mu)
        u0, t, mu = arrays
        result = (
            self._direct.predict(*arrays, tolerance, sensors) if decodes else self._direct.latent(*arrays, tolerance)
        )
        if result is not None:
            self._warn(spec.outside_training(t, mu[None]), (u0, t, mu), mu[None] if is_watched else None, None)
        return result if decodes or result is None else result.astype(np.float32, copy=False)

    def _warn(
        self,
        outside: Iterable[tuple[str, float, float, float]],
        start: tuple[np.ndarray, np.ndarray, np.ndarray],
        mu: np.ndarray | None,
        inputs: np.ndarray | None,
    ) -> None:
        """`start` has u0, t and the parameters. `mu` and `inputs` are those that the caller may be differencing."""
        if not self._warns:
            return
        if message := self._watch.warning(mu, inputs):
            warnings.warn(message, stacklevel=4)
        for name, _, low, high in outside:
            # The message leaves the value out, so that Python shows it once in a loop.
            warnings.warn(f"{name} leaves [{low:.10g}, {high:.10g}], which the model was trained on.", stacklevel=4)
        if self._source and (reason := self._states.examine(*start).reason):
            warnings.warn(unlike_message(reason), stacklevel=4)
        for name in negative_fields(self._model.spec, start[0]) if self._model.constraints.clamps else ():
            warnings.warn(
                f"u0 has negative values of {name}, but model.nonnegative keeps its predictions from any.", stacklevel=4
            )


def _like(result: Tensor, *given: Any) -> Any:
    return result if any(isinstance(one, Tensor) for one in given) else plain_values(result)


def restore(model_file: ModelFile, device: str | torch.device, backend: str) -> LatentDynamicsModel:
    """Builds a file's model with frozen weights. A back end that cannot serve it is refused here."""
    model = LatentDynamicsModel(model_file.record.spec, backend)
    model.load_state_dict(model_file.weights)
    model.to(find_device(device)).backend_in_use()
    model.freeze()
    return model


def surrogate_of(
    model_file: ModelFile,
    name: PathLike,
    device: str | torch.device,
    backend: str,
    warns: bool = True,
    is_strict: bool = True,
) -> Surrogate:
    model = restore(model_file, device, backend)
    source = _Source(str(name), replace(model_file, weights=model.state_dict()))
    return Surrogate(model, source, _warns=warns, _is_strict=is_strict)


def named_file(model: "PathLike | Surrogate") -> tuple[str, ModelFile]:
    """Reads a model's file, or takes what a surrogate has kept of it."""
    return model._own_source if isinstance(model, Surrogate) else (str(model), read_model(model))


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
    return surrogate_of(read_model(model), model, device, backend)
