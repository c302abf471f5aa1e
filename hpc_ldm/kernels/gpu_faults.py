"""Why a GPU cannot be used: the build of PyTorch, the driver, or a tool that Triton needs. Each cause has a remedy."""

import ctypes
import os
import shutil
import sysconfig
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import torch

from hpc_ldm import slurm

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_NONE = ("", "-1", "NoDevFiles")
_AMD_DRIVER = Path("/dev/kfd")


def _remedy(build: str) -> str:
    return f"`make install GPU={build}` replaces it, and docs/install.md lists the builds."


def gpu_is_expected() -> bool:
    """Tells whether this process has been given a GPU, or can open one, whatever PyTorch makes of it."""
    if slurm.gpus_on_node():
        return True
    if lists := [os.environ[name] for name in _VISIBLE if name in os.environ]:
        return all(text not in _NONE for text in lists)
    for path in Path("/dev").glob("nvidia[0-9]*"):
        with suppress(OSError):  # A control group refuses the GPUs of other jobs.
            os.close(os.open(path, os.O_RDONLY))
            return True
    return False


def why_no_gpu() -> str:
    """Explains why PyTorch sees no GPU."""
    torch_is = f"PyTorch {torch.__version__} is built for"
    cuda = torch.version.cuda
    driver = driver_version()
    has_amd = _AMD_DRIVER.exists() and not driver
    if not (cuda or torch.version.hip):
        return f"{torch_is} CPUs only. {_remedy('rocm' if has_amd else _build_for(driver))}"
    if cuda and has_amd:
        return f"{torch_is} NVIDIA's GPUs, and this machine has AMD's. {_remedy('rocm')}"
    if not cuda and driver:
        return f"{torch_is} AMD's GPUs, and this machine has NVIDIA's. {_remedy(_build_for(driver))}"
    if cuda and driver and driver[0] < int(cuda.partition(".")[0]):
        newest = "{}.{}".format(*driver)
        remedy = _remedy(_build_for(driver)) if driver[0] >= 12 else "Ask for a driver of version 525 or later."
        return f"{torch_is} CUDA {cuda}, and NVIDIA's driver here is too old for it: it runs up to {newest}. {remedy}"
    if not (driver or has_amd):
        return "this machine has no GPU driver. Run on a GPU node, and start a container with its GPU option."
    for name in _VISIBLE:
        if os.environ.get(name) in _NONE:
            return f"the variable {name} is {os.environ[name]!r}, which hides every GPU. Ask for one, or unset it."
    return "the driver shows this process no GPU. Ask for one, as with `sbatch --gpus-per-node=1`."


def driver_version() -> tuple[int, int] | None:
    """Returns the newest CUDA that NVIDIA's driver runs, or None without one. Asking needs no GPU."""
    number = ctypes.c_int()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(number))
    return (number.value // 1000, number.value % 1000 // 10) if number.value else None


def _build_for(driver: tuple[int, int] | None) -> str:
    return "cu126" if driver and driver[0] < 13 else "1"


def why_not_on(device: torch.device) -> str | None:
    """Runs one tiny kernel. PyTorch counts GPUs for which its build has no code, and those that others hold."""
    try:
        (torch.ones(1, device=device) + 1).item()
    except RuntimeError as error:
        reason = str(error).splitlines()[0]
        if not any(words in reason for words in ("no kernel image", "invalid device function")):
            return f"a first kernel fails on it ({reason}). Check that it is free and well, as with nvidia-smi."
        built_for = " ".join(torch.cuda.get_arch_list())
        is_old = not torch.version.hip and torch.cuda.get_device_capability(device) < (8, 0)
        build = "rocm" if torch.version.hip else "cu126" if is_old else "1"
        name = torch.cuda.get_device_name(device)
        return f"PyTorch {torch.__version__} has no code for the {name}, only for {built_for}. {_remedy(build)}"
    return None


@cache
def why_no_triton() -> str | None:
    """Names what Triton lacks here. It compiles a small C module for Python on the node where it runs."""
    if not find_spec("triton"):
        return "Triton is not installed, though it comes with a GPU build of torch. `make install GPU=1` adds both"
    compiler = os.environ.get("CC")
    if not any(map(shutil.which, [compiler] if compiler else ["gcc", "clang"])):
        missing = f"the C compiler {compiler!r} that CC names" if compiler else "a C compiler"
        return f"Triton needs {missing}, and this node has none. Load gcc's module, or set CC to one that is here"
    header = Path(sysconfig.get_path("include"), "Python.h")
    if not (header.exists() or Path(sysconfig.get_path("include", "posix_prefix"), "Python.h").exists()):
        return f"Triton needs {header}, and this node has none. Use a Python with its headers, such as a module's"
    return None
