"""Small constant tables. Copying one to a GPU makes the host wait for the GPU's queue, so each is copied once."""

from functools import cache

import torch
from torch import Tensor


def table(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Returns the values as a tensor that nobody may write to."""
    return torch.tensor(values, dtype=dtype) if device.type == "cpu" else _resident(values, dtype, device)


def indices(values: tuple[int, ...], like: Tensor) -> Tensor:
    return table(values, torch.int64, like.device)


@cache
def _resident(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # It outlives the caller's inference mode or transform.
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        return torch.tensor(values, dtype=dtype).to(device)
