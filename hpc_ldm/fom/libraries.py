"""Which solver library runs."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.backend import SolverBackend
from hpc_ldm.fom.scipy_backend import ScipyBackend

_REMEDY = "Install petsc4py, for real doubles, and mpi4py (`make install` in a clone does), or use --solver scipy."


def why_not_petsc() -> str | None:
    """Says why PETSc cannot solve here. It reads the build's header, because loading PETSc would start MPI."""
    if not (find_spec("petsc4py") and find_spec("mpi4py")):
        return "PETSc is not installed"
    from petsc4py import get_config, lib

    with suppress(OSError, KeyError, RuntimeError, ValueError):
        header = Path(get_config()["PETSC_DIR"], lib.getPathArchPETSc()[1], "include/petscconf.h")
        return unsuitable_build(header.read_text())
    return None


def unsuitable_build(header: str) -> str | None:
    """Names what is wrong with the build that a petscconf.h describes."""
    defined = re.findall(r"(?m)^#define (\w+)", header)
    if "PETSC_USE_COMPLEX" in defined:
        return "PETSc is built for complex numbers"
    return None if "PETSC_USE_REAL_DOUBLE" in defined else "PETSc is not built for double precision"


def default_library() -> str:
    return "scipy" if why_not_petsc() else "petsc"


def backend_of(library: str) -> Callable[[Assembly], SolverBackend]:
    """Returns a library's direct solvers."""
    if library == "scipy":
        return ScipyBackend
    if reason := why_not_petsc():
        raise HpcLdmError(f"{reason}. {_REMEDY}")
    try:
        from hpc_ldm.fom.petsc_backend import PetscBackend
    except (ImportError, RuntimeError) as error:
        options = os.environ.get("PETSC_OPTIONS")
        suspect = f"Check PETSC_OPTIONS={options!r}, which it reads as it starts. " if options else ""
        raise HpcLdmError(f"PETSc does not load ({error}). {suspect}{_REMEDY}") from error
    return PetscBackend
