"""The device that a name stands for."""

import torch

from hpc_ldm.errors import HpcLdmError


def find_device(name: str | torch.device) -> torch.device:
    """The name "auto" takes a GPU where there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise HpcLdmError(f"{name!r} is not a device. Choose from: auto, cpu, cuda, cuda:N.") from error
    if device.type not in ("cpu", "cuda"):
        raise HpcLdmError(f"The device {name!r} is not supported. Choose from: auto, cpu, cuda, cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise HpcLdmError(f"There is no device {name!r}: PyTorch sees {torch.cuda.device_count()} GPUs. Use 'cpu'.")
    return device
