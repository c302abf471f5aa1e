"""`doctor`: tries each part of the installation."""

import platform
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from typing import Literal

import numpy as np
import torch

from hpc_ldm import slurm
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.libraries import why_not_petsc
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.ranks import mpi_library
from hpc_ldm.fom.solver import Solver
from hpc_ldm.kernels import cpu, cpu_dense, gpu, native
from hpc_ldm.kernels.gpu_faults import why_no_gpu, why_not_on
from hpc_ldm.kernels.self_check import TOLERANCE, dense_difference, dense_inputs, largest_difference
from hpc_ldm.model.tableau import TABLEAUX
from hpc_ldm.search.cluster import missing_libraries

Status = Literal["ok", "absent", "FAILED"]
Verdict = tuple[Status, str]


@dataclass(frozen=True)
class Finding:
    """The outcome of one check."""

    subject: str
    status: Status
    detail: str


def examine() -> list[Finding]:
    checks = {
        "versions": _versions,
        "CPU kernels": cpu_kernels,
        "GPU": _gpu,
        "MPI": _mpi,
        "PETSc": _petsc,
        "sweeps": _sweeps,
    }
    return [Finding(subject, *attempt(check)) for subject, check in checks.items()]


def attempt(check: Callable[[], Verdict]) -> Verdict:
    try:
        return check()
    except Exception as error:  # Reporting it is the point, and the other checks still run.
        return "FAILED", f"{type(error).__name__}: {error}"


def _versions() -> Verdict:
    libraries = (f"{name} {version(name)}" for name in ("hpc-ldm", "torch", "numpy", "scipy", "h5py"))
    return "ok", ", ".join([f"Python {platform.python_version()}", *libraries])


def cpu_kernels() -> Verdict:
    if reason := cpu.unsupported(torch.empty(0, 16, 1)):
        return "FAILED", reason
    name = native.chosen_instructions()
    dense = dense_difference(cpu_dense.rollout, *dense_inputs(107, 9, 6, 3, is_forced=True, limit=1.0))
    difference = max(largest_difference(cpu.rollout, cpu.coder), dense)
    threads = f"{torch.get_num_threads()} thread(s)" if native.build(name).threaded else "one thread (no OpenMP)"
    return "ok" if difference < TOLERANCE else "FAILED", f"{name}, {threads}, {difference:.1e} from the reference"


def _gpu() -> Verdict:
    if not torch.cuda.is_available():
        return "FAILED" if slurm.gpus_on_node() else "absent", why_no_gpu()
    devices = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    if fault := next(filter(None, map(why_not_on, devices)), None):
        return "FAILED", fault
    if fault := triton_fault(devices):
        return "FAILED", f"the Triton kernel cannot be used, so the PyTorch reference would run: {fault}"
    return "ok", f"{len(devices)} x {torch.cuda.get_device_name()}; the Triton kernel agrees with the reference"


def triton_fault(devices: list[torch.device]) -> str | None:
    starts = (torch.empty(0, *grid, 1, device=device) for device in devices for grid in ((16,), (4, 4)))
    return next(filter(None, (gpu.unsupported(start, 32, TABLEAUX["ralston2"].rows) for start in starts)), None)


def _mpi() -> Verdict:
    if not find_spec("mpi4py"):
        return "absent", "`make install` adds it; `generate --workers N` needs none"
    return "ok", f"{mpi_library()}; mpiexec is {shutil.which('mpiexec') or 'not on the PATH'}"


def _petsc() -> Verdict:
    if reason := why_not_petsc():
        return "absent", f"{reason}: `make install` adds one; the SciPy solver runs in its place"
    differences = []
    for name, problem in PROBLEMS.items():
        config = load_config(name, ["problem.nodes=16", "problem.steps=10", "problem.final_time=1"])
        assert config.problem and config.sampling
        mu = np.array(config.sampling.high)
        petsc, scipy = (Solver(problem, config.problem, library).solve(mu).u for library in ("petsc", "scipy"))
        differences.append(float(np.linalg.norm(petsc - scipy) / np.linalg.norm(scipy)))
    status: Status = "ok" if max(differences) < 1e-6 else "FAILED"
    return status, f"petsc4py {version('petsc4py')}, {max(differences):.1e} from the SciPy solver"


def _sweeps() -> Verdict:
    if remedy := missing_libraries():
        return "absent", remedy
    return "ok", f"Ray {version('ray')} and Optuna {version('optuna')} are installed"
