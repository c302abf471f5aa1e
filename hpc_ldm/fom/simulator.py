"""What `generate` runs: a PDE through our solvers, or a user's function."""

import math
from typing import Any

import numpy as np

from hpc_ldm.config.schema import BUILT_IN, ProblemSettings
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.names import names_for
from hpc_ldm.data.trajectory import LARGEST_TRAJECTORY, MOST_NODES
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.black_box import BlackBox
from hpc_ldm.fom.elements import Elements
from hpc_ldm.fom.problems import PROBLEMS, Problem
from hpc_ldm.fom.solver import Solver
from hpc_ldm.fom.user_code import load_own, users_code

_DRY_RUN_NODES = 4


class Pde:
    """A simulator that runs a `Problem` through our own solvers."""

    def __init__(self, kind: type[Problem], settings: ProblemSettings) -> None:
        self._kind = kind
        self._settings = settings
        for name in ("bounds", "parameters"):
            if not hasattr(kind, name):
                raise HpcLdmError(f"{settings.name} has no attribute {name!r}. See the class in examples/.")
        if np.shape(kind.bounds) not in ((1, 2), (2, 2)) or not all(low < high for low, high in kind.bounds):
            raise HpcLdmError(f"{settings.name}: bounds must be one or two pairs (low, high), such as ((0, 1),).")
        if not (settings.nodes and settings.steps and settings.final_time):
            raise HpcLdmError(f"{settings.name} needs problem.nodes, problem.steps and problem.final_time. Set them.")
        self.parameters = names_for("parameters", kind.parameters, len(kind.parameters))
        self.positive = kind.positive
        self.space = (settings.nodes,) * len(kind.bounds)
        self.geometry = Geometry(extent=tuple((float(low), float(high)) for low, high in kind.bounds))
        self.fields(len(kind.fields))
        nodes = math.prod(self.space)
        self.trajectory_bytes = 4 * (settings.steps + 1) * nodes * len(kind.fields)
        if nodes > MOST_NODES or self.trajectory_bytes > LARGEST_TRAJECTORY:
            raise HpcLdmError(
                f"A trajectory would have {nodes:,} nodes and {self.trajectory_bytes / 2**30:.1f} GiB. "
                f"The limits are {MOST_NODES:,} and {LARGEST_TRAJECTORY >> 30} GiB: "
                "lower problem.nodes or problem.steps."
            )

    def fields(self, count: int) -> tuple[str, ...]:
        return names_for("fields", self._kind.fields, count)

    def dry_run(self, candidates: np.ndarray, sharing: int) -> None:
        """Calls each method once on a tiny mesh, so that a wrong shape is named."""
        elements = Elements.uniform(self._kind.bounds, _DRY_RUN_NODES)
        fields = len(self._kind.fields)
        with users_code(self._settings.name, "on a first try"):
            problem = self._kind(elements, candidates[0])
            start = self._shaped("initial", problem.initial(elements.points), (fields, elements.points.shape[1]))
            u = start[:, elements.cells]
            self._shaped("residual", problem.residual(u, 0.0), u.shape)
            self._shaped("jacobian", problem.jacobian(u, 0.0), (*u.shape[:2], *u.shape))

    def solver(self, library: str, group: Any) -> Any:
        return Solver(self._kind, self._settings, library, group.communicator if group else None).solve

    def _shaped(self, method: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
        if not isinstance(values, np.ndarray) or np.squeeze(values).shape != tuple(n for n in shape if n > 1):
            found = values.shape if isinstance(values, np.ndarray) else type(values).__name__
            raise HpcLdmError(f"{self._settings.name}: {method} gives {found}, where an array of {shape} is needed.")
        return values.reshape(shape).astype(float)


def simulator_of(settings: ProblemSettings, parameters: int) -> Pde | BlackBox:
    found = PROBLEMS[settings.name] if settings.name in BUILT_IN else load_own(settings.name)
    if not isinstance(found, type):
        return BlackBox(found, settings.name, parameters)
    if not issubclass(found, Problem):
        raise HpcLdmError(f"{settings.name} is a class, so it must derive from hpc_ldm.Problem.")
    return Pde(found, settings)
