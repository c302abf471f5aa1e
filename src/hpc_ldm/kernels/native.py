"""Finds the build of the C++ kernels that suits this processor."""

import os
from functools import cache
from importlib import import_module
from types import ModuleType

from hpc_ldm.errors import HpcLdmError

OVERRIDE = "HPC_LDM_INSTRUCTIONS"


@cache
def build(instructions: str) -> ModuleType:
    return import_module(f"hpc_ldm.kernels._cpu_{instructions}")


@cache
def instruction_sets() -> tuple[str, ...]:
    """Those that this processor runs, best first. Raises ImportError where the kernels do not load."""
    return tuple(build("portable").instruction_sets())


def chosen_instructions() -> str:
    available = instruction_sets()
    name = os.environ.get(OVERRIDE) or available[0]
    if name not in available:
        raise HpcLdmError(f"{OVERRIDE} is {name!r}, but this processor runs only: {', '.join(available)}.")
    return name
