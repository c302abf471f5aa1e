"""Where a model trains, and through which back end. All ranks take the same one."""

import torch

from hpc_ldm.kernels import dispatch
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.placement import node_name


def training_device(model: LatentDynamicsModel, context: DistributedContext) -> torch.device:
    return torch.device("cpu") if model.dynamics.trains_on_host else context.device


def place(model: LatentDynamicsModel, context: DistributedContext) -> None:
    """Moves a model to its device. If a kernel fails on one rank, all take the reference, and the leader says why."""
    model.to(training_device(model, context))

    def choice() -> tuple[str, dispatch.Fallback | None, str]:
        name = model.backend_in_use()
        has_fallen_back = name == "reference" and model.backend == "auto"
        return name, dispatch.fallbacks()[-1] if has_fallen_back else None, node_name()

    choices = context.on_each(choice)
    if len({name for name, *_ in choices}) > 1:
        model.backend = "reference"
    announced = {choices[0][1]}
    for rank, (_, fallback, node) in enumerate(choices):
        if fallback and fallback not in announced:
            announced.add(fallback)
            dispatch.announce(fallback._replace(reason=f"for rank {rank} on {node}, {fallback.reason}"))
