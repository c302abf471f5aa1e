"""Finds the build of the C++ kernels that suits this processor."""

import hashlib
import os
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

from hpc_ldm.errors import HpcLdmError

OVERRIDE = "HPC_LDM_INSTRUCTIONS"
_CPP = Path(__file__).parent / "cpp"


@cache
def build(instructions: str) -> ModuleType:
    """Imports the extension module of an instruction set.

    Inside a clone the Python comes from the clone and the module from the last `pip install`. One that was built
    from other C++ raises ImportError, because it may compute something else.
    """
    module = import_module(f"_hpc_ldm_{instructions}")
    if code_digest(_CPP) not in (None, module.code_digest):
        raise ImportError(f"it was built from other code than that in {_CPP}")
    return module


def code_digest(folder: Path) -> str | None:
    """Hashes the C++ files as CMakeLists.txt does, or returns None for an installed package, which has none."""
    digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(folder.glob("*.[ch]pp"))]
    return hashlib.sha256("".join(digests).encode()).hexdigest() if digests else None


@cache
def instruction_sets() -> tuple[str, ...]:
    """Lists the builds that this processor runs, best first. Raises ImportError where the kernels do not load."""
    return tuple(build("portable").instruction_sets())


def chosen_instructions() -> str:
    available = instruction_sets()
    name = os.environ.get(OVERRIDE) or available[0]
    if name not in available:
        raise HpcLdmError(f"{OVERRIDE} is {name!r}, but this processor runs only: {', '.join(available)}.")
    return name
