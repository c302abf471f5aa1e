"""The device that a name stands for."""

import logging
from functools import cache

import torch

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.gpu_faults import gpu_is_expected, why_no_gpu, why_not_on

log = logging.getLogger(__name__)


def find_device(name: str | torch.device, tries: bool = True) -> torch.device:
    """The name "auto" takes a GPU where one works, and says why it does not take one that is there.

    A rank that has yet to learn which GPU is its own `tries` none, since that would take memory on another's.
    """
    try:
        device = torch.device("cuda" if name == "auto" else name)
    except RuntimeError as error:
        raise HpcLdmError(f"{name!r} is not a device. Choose from: auto, cpu, cuda, cuda:N.") from error
    if device.type not in ("cpu", "cuda"):
        raise HpcLdmError(f"The device {name!r} is not supported. Choose from: auto, cpu, cuda, cuda:N.")
    fault = gpu_fault(device, tries) if device.type == "cuda" else None
    if not fault:
        return device
    if name != "auto":
        raise HpcLdmError(f"There is no device {str(name)!r} to use: {fault} Or use the device 'cpu'.")
    if gpu_is_expected():
        _announce_fallback(fault)
    return torch.device("cpu")


def gpu_fault(device: torch.device, tries: bool = True) -> str | None:
    """Says why a GPU cannot be used, or returns None."""
    if not torch.cuda.is_available():
        return why_no_gpu()
    if (device.index or 0) >= torch.cuda.device_count():
        return f"PyTorch sees {torch.cuda.device_count()} GPU(s), numbered from 0. Choose one of those."
    return why_not_on(device) if tries else None


@cache
def _announce_fallback(fault: str) -> None:
    log.warning("Using the CPU, and leaving the GPU idle: %s", fault)
