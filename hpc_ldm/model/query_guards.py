"""What keeps a query from exhausting the memory, and from a wrong answer that looks like a right one."""

import numpy as np
from torch import Tensor

from hpc_ldm.config.schema import for_each_field
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.kernels.operators import needs_gradient
from hpc_ldm.machine import require_memory
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.query import Query
from hpc_ldm.model.spec import ModelSpec

_NEGLIGIBLE = 1e-2
SMALLER = "Ask for fewer times, or for a part of the batch at a time."


def negative_fields(spec: ModelSpec, u0: np.ndarray) -> list[str]:
    """Names the fields that are held non-negative, and start clearly below zero."""
    lowest = u0.reshape(-1, len(spec.fields)).min(0, initial=0)
    held = for_each_field(spec.settings.nonnegative, len(spec.fields))
    fields = zip(spec.fields, held, lowest, strict=True)
    return [field.name for field, is_held, low in fields if is_held and low < -_NEGLIGIBLE * abs(field.high)]


def require_room(model: LatentDynamicsModel, query: Query, size: int, decodes: bool) -> None:
    """Refuses a query whose result, or whose record for the gradients, cannot fit in the memory of the CPU.

    The result has `size` bytes at each time. A query that `decodes` whole snapshots keeps their record too.
    """
    if model.device.type != "cpu":
        return
    batch, times = query.t.shape
    what = f"{batch:,} rollout(s) at {times:,} times"
    require_memory(batch * times * size, f"The result of {what}", SMALLER)
    if needs_gradient(query.u0, query.t, query.conditions.mu, *(query.conditions.inputs or ())):
        taped = model.default_steps(query.t)[1] * model.dynamics.taped_values()
        taped += times * model.autoencoder.taped_values() if decodes else 0
        require_memory(4 * batch * taped, f"The gradients of {what}", f"{SMALLER} Or use torch.no_grad().")


def require_finite(result: Tensor, query: Query) -> None:
    if np.isfinite(plain_values(result.detach().sum())).all():  # A sum is quick, and needs no second array.
        return
    is_finite = plain_values(result.isfinite().flatten(2).all(2)).reshape(-1, *result.shape[:2]).all(0)
    if not is_finite.all():
        row, time = np.argwhere(~is_finite)[0]
        mu = plain_values(query.conditions.mu[row]).tolist()
        sample = f" in sample {row}" if query.batched else ""
        raise HpcLdmError(
            f"The result is not finite{sample} from t[{time}] on, for mu = {mu!s:.200}. The parameters, the inputs, "
            "the initial state or the times are too far from those that the model was trained on. Check their units."
        )
