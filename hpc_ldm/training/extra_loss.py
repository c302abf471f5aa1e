"""A user's own term of the loss. A run stores only its name, since no file holds code."""

import inspect
import logging
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from hpc_ldm.errors import HpcLdmError

log = logging.getLogger(__name__)

# It takes predicted and true snapshots (snapshot, *space, field), their times, and their parameters.
ExtraLoss = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def check_extra_loss(function: ExtraLoss | None) -> None:
    """Refuses, before any data is read, what could never be called."""
    try:
        if function is not None:
            inspect.signature(getattr(function, "forward", function)).bind(*range(4))
    except TypeError as error:
        raise HpcLdmError(f"extra_loss must be a function of (prediction, truth, t, mu): {error}.") from error
    except ValueError:  # A compiled function may have no signature.
        return


def name_of(function: ExtraLoss | None) -> str | None:
    return None if function is None else getattr(function, "__name__", type(function).__name__)


def require_same_extra_loss(stored: str | None, function: ExtraLoss | None, run: Path) -> None:
    if stored != name_of(function):
        had = f"extra_loss={stored}" if stored else "no extra_loss"
        raise HpcLdmError(f"The run in {run} began with {had}. Call hpc_ldm.train so, or choose another folder.")
    if stored:
        log.warning(
            "The run in %s knows %s only by its name. If you have changed it, choose another folder.", run, stored
        )


def mean_of(function: ExtraLoss, prediction: Tensor, truth: Tensor, t: Tensor, mu: Tensor) -> Tensor:
    term = function(prediction, truth, t, mu)
    if not (isinstance(term, Tensor) and term.requires_grad):
        raise HpcLdmError(
            f"extra_loss returned a {type(term).__name__} without gradients. Compute it from the prediction with "
            "torch's operations, without NumPy, detach() or item()."
        )
    return term.mean().float()
