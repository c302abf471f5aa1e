"""The hardware, and its arithmetic peak."""

import ctypes
import os
import platform
import subprocess
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import torch

from hpc_ldm.kernels import native


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    processor = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine())
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("torch", "jax", "diffrax", "torchdiffeq", "torchode", "triton")
    )
    return f"{processor}, {len(os.sched_getaffinity(0))} cores, {native.chosen_instructions()}, {gpu}; {libraries}."


def fma_peak() -> float:
    """Operations a second on one core, at best."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peak.so")
        code = Path(__file__).with_name("fma_peak.cpp")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, code, "-o", library], check=True)
        multiply_add = ctypes.CDLL(str(library)).multiply_add
    multiply_add.argtypes = [ctypes.c_long, ctypes.c_float]
    multiply_add.restype = ctypes.c_double

    def rate() -> float:
        started = time.perf_counter()
        return multiply_add(5_000_000, 0.5) / (time.perf_counter() - started)

    return max(rate() for _ in range(20))
