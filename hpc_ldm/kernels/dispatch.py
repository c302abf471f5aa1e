"""The operations' signatures, and the choice of back end."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.kernels import cpu, cpu_dense, gpu, reference, reference_dense
from hpc_ldm.kernels.derivatives import is_traced, is_transformed, with_higher_derivatives
from hpc_ldm.kernels.shapes import (
    ButcherRows,
    CoderLayout,
    DenseInputs,
    Factors,
    Periodic,
    SlopeIndices,
    SparseLevel,
    check_coder,
    check_rollout,
)

log = logging.getLogger(__name__)

_ROLLOUTS = {"reference": reference.rollout, "cpu": cpu.rollout, "triton": gpu.rollout}
_ON_THE_CPU = torch.empty(0, device="cpu")
_NO_TRANSFORMS = "forward mode and torch.func's transforms need backend='reference'"


class Fallback(NamedTuple):
    """A kernel for which the reference stands in, and why."""

    kernel: str
    reason: str

    def __str__(self) -> str:
        return f"Using the slower PyTorch reference in place of the {self.kernel} kernel: {self.reason}."


_FALLBACKS: dict[Fallback, bool] = {}


def rollout(
    start: Tensor,
    dt: Tensor,
    modulation: Tensor,
    weights: Sequence[Tensor],
    rows: ButcherRows,
    backend: str = "auto",
    slope_indices: SlopeIndices = (),
    periodic: Periodic = (),
) -> Tensor:
    """Integrates the latent vector field with an explicit Runge-Kutta scheme.

    start          (batch, *grid, latent)
    dt             (batch, step)
    modulation     (batch, step, stage, layer, scale and shift, hidden); step and stage may both be 1
    slope_indices  for each point of the flattened grid, the point whose slope it takes; by default its own
    periodic       the axes of the grid that wrap around
    returns        (batch, step + 1, *grid, latent)
    """
    check_rollout(start, dt, modulation, weights, rows, slope_indices, periodic)
    inputs = (start, dt, modulation, *weights)
    if is_transformed(*inputs):
        name = choose_backend(backend, start, lambda _: _NO_TRANSFORMS)
    else:
        name = rollout_backend(backend, start, modulation.shape[-1], rows)

    def definition(start: Tensor, dt: Tensor, modulation: Tensor, *weights: Tensor) -> Tensor:
        return reference.rollout(start, dt, modulation, weights, rows, slope_indices, periodic)

    path = _ROLLOUTS[name](start, dt, modulation, weights, rows, slope_indices, periodic)
    return path if name == "reference" else with_higher_derivatives(path, definition, inputs)


def coder(x: Tensor, weights: Sequence[Tensor], layout: CoderLayout, backend: str = "auto") -> Tensor:
    """Runs an encoder or a decoder on (batch, *grid, channel)."""
    check_coder(x, weights, layout)

    def unsupported(name: str) -> str | None:
        if name != "cpu":
            return None
        return _NO_TRANSFORMS if is_transformed(x, *weights) else cpu.unsupported(x)

    def definition(x: Tensor, *weights: Tensor) -> Tensor:
        return reference.coder(x, weights, layout)

    if choose_backend(backend, x, unsupported) != "cpu":
        return definition(x, *weights)
    return with_higher_derivatives(cpu.coder(x, weights, layout), definition, (x, *weights))


def sparse_level(
    coarse: Tensor, tables: SparseLevel, weights: Sequence[Tensor], activation: str, backend: str = "auto"
) -> Tensor:
    """Upsamples (batch, point, channel), and applies a residual block, at the points of the tables.

    Derivatives and other devices take the reference, which on so few points is quick enough to need no warning.
    """
    is_fused = backend in ("auto", "cpu") and not is_traced(coarse, *weights) and cpu.unsupported(coarse) is None
    return (cpu if is_fused else reference).sparse_level(coarse, tables, weights, activation)


def dense_rollout(
    inputs: DenseInputs, systems: Tensor, factors: Factors, rows: ButcherRows, backend: str = "auto"
) -> Tensor:
    """Integrates small dense systems, and returns (batch, step + 1, size). `systems` (batch,) names each sample's."""

    def definition(*tensors: Tensor) -> Tensor:
        return reference_dense.rollout(DenseInputs(*tensors), systems, factors, rows)

    if dense_backend(backend, *inputs) == "reference":
        return definition(*inputs)
    return with_higher_derivatives(cpu_dense.rollout(inputs, systems, factors, rows), definition, inputs)


def dense_backend(backend: str, *tensors: Tensor) -> str:
    """The CPU also serves a model on a GPU, where such small steps would only wait for their launches."""

    def unsupported(name: str) -> str | None:
        if name != "cpu":
            return "it covers only the convolutional model"
        return _NO_TRANSFORMS if is_transformed(*tensors) else cpu.unloadable()

    return choose_backend(backend, _ON_THE_CPU, unsupported)


def rollout_backend(backend: str, start: Tensor, hidden: int, rows: ButcherRows) -> str:
    """Names the back end that will serve such a rollout."""
    return choose_backend(
        backend, start, lambda name: cpu.unsupported(start) if name == "cpu" else gpu.unsupported(start, hidden, rows)
    )


def choose_backend(backend: str, x: Tensor, unsupported: Callable[[str], str | None]) -> str:
    """Names the back end for tensors like `x`. Only "auto" falls back, and it says so once.

    `unsupported` takes a fused back end's name, and says why it cannot serve or returns None.
    """
    name = _native_backend(x) if backend == "auto" else backend
    if name not in _ROLLOUTS:
        raise HpcLdmError(f"There is no back end {backend!r}. {suggestion(backend, ['auto', *_ROLLOUTS])}")
    reason = None if name == "reference" else unsupported(name)
    if reason is None:
        return name
    if backend != "auto":
        raise HpcLdmError(f"The {name} back end cannot be used: {reason}. The back end 'auto' would fall back.")
    announce(Fallback(name, reason))
    return "reference"


def _native_backend(x: Tensor) -> str:
    return "cpu" if x.is_cpu else "triton"


def announce(fallback: Fallback) -> None:
    """Warns of a fallback the first time that it is taken."""
    if not _FALLBACKS.pop(fallback, False):
        log.warning("%s", fallback)
    _FALLBACKS[fallback] = True


def fallbacks() -> list[Fallback]:
    """Lists this process's fallbacks, with the latest last."""
    return list(_FALLBACKS)
