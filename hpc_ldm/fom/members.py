"""Which of `Problem`'s optional members a user's class defines.

A class on a box may have a `mesh`, a `flux` or a `dirichlet` for purposes of its own, such as a conservation law's
flux. Those must not be taken for the solver's.
"""

import inspect
import logging
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import CodeType

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.problems import Problem

log = logging.getLogger(__name__)

_ARGUMENTS = {"dirichlet": ("self", "x", "t"), "flux": ("self", "u", "x", "t")}


def has_mesh(kind: type[Problem]) -> bool:
    """Beside `bounds`, a `mesh` counts only if it is a file's name or has the form (points, cells)."""
    mesh = getattr(kind, "mesh", None)
    if mesh is None or not hasattr(kind, "bounds"):
        return mesh is not None
    if isinstance(mesh, str | os.PathLike):
        return bool(Path(mesh).suffix)
    return isinstance(mesh, tuple | list) and len(mesh) == 2 and np.ndim(mesh[1]) == 2 and _are_integers(mesh[1])


@cache
def has_condition(kind: type[Problem], name: str) -> bool:
    """Says whether the member `name`, which is `dirichlet` or `flux`, is a boundary condition."""
    member = inspect.getattr_static(kind, name)
    if member is vars(Problem)[name] or member is None:
        return False
    if not _takes(kind, name):
        if _is_used(kind, name, {key for base in kind.__mro__ for key in vars(base)} - {name}):
            return False
        raise HpcLdmError(
            f"{kind.__name__}.{name} states a boundary condition, so it must be a method "
            f"{name}({', '.join(_ARGUMENTS[name])}). Make it one, or give it another name."
        )
    if not has_mesh(kind) and _is_used(kind, name, ["residual", "jacobian"]):
        log.warning("%s uses its own %s inside the domain, so that is no boundary condition.", kind.__name__, name)
        return False
    return True


def draws_inputs(kind: type[Problem]) -> bool:
    """Without `draw_inputs`, a member called `inputs` is the class's own business."""
    return inspect.getattr_static(kind, "draw_inputs") is not vars(Problem)["draw_inputs"]


def _are_integers(values: object) -> bool:
    return np.asarray(values).dtype.kind in "iu"


def _takes(kind: type[Problem], name: str) -> bool:
    is_plain = inspect.isfunction(inspect.getattr_static(kind, name))
    try:
        inspect.signature(getattr(kind, name)).bind(*_ARGUMENTS[name][0 if is_plain else 1 :])
    except (TypeError, ValueError):
        return False
    return True


def _is_used(kind: type[Problem], name: str, methods: Iterable[str]) -> bool:
    members = (vars(base).get(method) for base in kind.__mro__ if base is not Problem for method in methods)
    functions = (getattr(member, "fget", None) or getattr(member, "func", member) for member in members)
    return any(_mentions(function.__code__, name) for function in functions if inspect.isfunction(function))


def _mentions(code: CodeType, name: str) -> bool:
    return name in code.co_names or any(_mentions(inner, name) for inner in code.co_consts if inspect.iscode(inner))
