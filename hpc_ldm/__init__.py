"""Fast surrogates of parameterised, time-dependent PDEs.

The names in `__all__` are the public interface, as docs/reference/python.md describes it. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from hpc_ldm.data.dataset import open_dataset
    from hpc_ldm.data.trajectory import Trajectory
    from hpc_ldm.data.writer import write_dataset
    from hpc_ldm.errors import HpcLdmError
    from hpc_ldm.evaluation.evaluate import evaluate
    from hpc_ldm.fom.generate import generate
    from hpc_ldm.fom.problems import Problem
    from hpc_ldm.model.surrogate import Surrogate, load
    from hpc_ldm.training.train import train

__all__ = [
    "HpcLdmError",
    "Problem",
    "Surrogate",
    "Trajectory",
    "evaluate",
    "generate",
    "load",
    "open_dataset",
    "train",
    "write_dataset",
]

# Each is imported on first use, so that solver ranks and `--help` do not wait for torch.
_MODULES = {
    "HpcLdmError": "errors",
    "Problem": "fom.problems",
    "Surrogate": "model.surrogate",
    "Trajectory": "data.trajectory",
    "evaluate": "evaluation.evaluate",
    "generate": "fom.generate",
    "load": "model.surrogate",
    "open_dataset": "data.dataset",
    "train": "training.train",
    "write_dataset": "data.writer",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'hpc_ldm' has no attribute {name!r}")
    return getattr(_import_module(f"hpc_ldm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
