"""The operations' signatures, and the choice of back end."""

import logging
from collections.abc import Sequence
from functools import cache
from types import ModuleType

from torch import Tensor

from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.kernels import cpu, reference
from hpc_ldm.kernels.shapes import CoderLayout, Rows, check_coder, check_rollout

log = logging.getLogger(__name__)

_BACKENDS = {"reference": reference, "cpu": cpu}


def rollout(
    start: Tensor, dt: Tensor, modulation: Tensor, weights: Sequence[Tensor], rows: Rows, backend: str = "auto"
) -> Tensor:
    """Integrates the latent field with an explicit Runge-Kutta scheme.

    start       (batch, *grid, latent)
    dt          (batch, step)
    modulation  (batch, step, stage, layer, scale and shift, hidden); step and stage may both be 1
    returns     (batch, step + 1, *grid, latent)
    """
    check_rollout(start, dt, modulation, weights, rows)
    return _choose(backend, start).rollout(start, dt, modulation, weights, rows)


def coder(x: Tensor, weights: Sequence[Tensor], layout: CoderLayout, backend: str = "auto") -> Tensor:
    """Runs an encoder or a decoder on (batch, *grid, channel)."""
    check_coder(x, weights, layout)
    return _choose(backend, x).coder(x, weights, layout)


def backend_for(backend: str, x: Tensor) -> str:
    """The back end that will serve tensors like `x`. Only "auto" falls back, and it says so once."""
    name = "cpu" if backend == "auto" else backend
    if name not in _BACKENDS:
        raise HpcLdmError(f"There is no back end {backend!r}. {suggestion(backend, ['auto', *_BACKENDS])}")
    reason = _BACKENDS[name].unsupported(x)
    if reason is None:
        return name
    if backend != "auto":
        raise HpcLdmError(f"The {name} back end cannot be used: {reason}. The back end 'auto' would fall back.")
    _announce_fallback(name, reason)
    return "reference"


def _choose(backend: str, x: Tensor) -> ModuleType:
    return _BACKENDS[backend_for(backend, x)]


@cache
def _announce_fallback(name: str, reason: str) -> None:
    log.warning("Using the slower PyTorch reference in place of the %s kernel: %s.", name, reason)
