"""A problem's boundary conditions, on the part of the mesh that a process holds.

`dirichlet` and `flux` see the whole boundary on every rank, so that `x[0].max()` means the same on any number of them.
"""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.assembly import Assembly
from hpc_ldm.fom.domain import Domain
from hpc_ldm.fom.part import Part
from hpc_ldm.fom.problems import Problem
from hpc_ldm.fom.quadrature import simplex_rule

_FACET_ORDER = 3  # The rule's degree is 5 on an edge, and 4 on a triangle.


@dataclass(frozen=True)
class Constraints:
    """The unknowns that have Dirichlet values at one time, and those values."""

    unknowns: np.ndarray
    values: np.ndarray
    key: bytes  # It tells which of the whole boundary's unknowns are fixed, and so is the same on every rank.

    def imposed_on(self, u: np.ndarray) -> np.ndarray:
        if not len(self.unknowns):
            return u
        result = u.copy()
        result[self.unknowns] = self.values
        return result


UNCONSTRAINED = Constraints(np.empty(0, np.int64), np.empty(0), b"")


class DirichletNodes:
    """The nodes of the boundary, where a problem may fix its fields."""

    def __init__(self, domain: Domain, part: Part, fields: int) -> None:
        nodes = np.unique(domain.facets)
        self._points = domain.elements.points[:, nodes]
        self._shape = (fields, len(nodes))
        _, self._held, local = np.intersect1d(nodes, part.nodes, assume_unique=True, return_indices=True)
        self._unknowns = local * fields + np.arange(fields)[:, None]

    def constraints(self, problem: Problem, t: float) -> Constraints:
        given = _fitted(_method(problem, "dirichlet")(self._points.copy(), t), self._shape, "dirichlet")
        values = given[:, self._held]
        is_fixed = ~np.isnan(values)
        return Constraints(self._unknowns[is_fixed], values[is_fixed], np.packbits(~np.isnan(given)).tobytes())


class FluxFacets:
    """The integral of a problem's flux times each test function over the boundary."""

    def __init__(self, domain: Domain, part: Part, assembly: Assembly) -> None:
        points = domain.elements.points
        self._assembly = assembly
        self._basis, weights = simplex_rule(domain.dimension - 1, _FACET_ORDER)
        corners = points[:, domain.facets]
        edges = corners[:, 1:] - corners[:, :1]
        # Starting from a corner keeps a side's constant coordinate exact, so that `x[1] == 1` finds it.
        self._points = corners[:, :1] + np.einsum("def,eq->dqf", edges, self._basis[1:])
        self._held = np.flatnonzero(np.isin(domain.facets, part.nodes[part.own]).any(0))
        self._weights = weights[:, None] * _areas(edges[..., self._held])
        local = np.empty(points.shape[1], np.int64)
        local[part.nodes] = np.arange(len(part.nodes))
        self._unknowns = assembly.unknowns_of(local[domain.facets[:, self._held]])
        self._places = assembly.places_of(self._unknowns)

    def residual(self, problem: Problem, u: np.ndarray, t: float) -> np.ndarray:
        flux = self._flux(problem, self._basis.T @ u[self._unknowns], t)
        return np.bincount(self._unknowns.ravel(), (self._basis @ (flux * self._weights)).ravel(), len(u))

    def jacobian(self, problem: Problem, u: np.ndarray, t: float) -> np.ndarray:
        """Returns entries of the assembly's pattern, from central differences of the flux at each point."""
        values = self._basis.T @ u[self._unknowns]
        slopes = np.empty((len(values), *values.shape))
        for field, step in enumerate(problem._difference_steps(values)):
            change = np.zeros_like(values)
            change[field] = step
            above, below = (self._flux(problem, values + sign * change, t) for sign in (1, -1))
            slopes[:, field] = (above - below) / (2 * step)
        matrices = np.einsum("fgqc,iq,jq->figjc", slopes * self._weights, self._basis, self._basis)
        return np.bincount(self._places, matrices.ravel(), len(self._assembly.rows))

    def _flux(self, problem: Problem, u: np.ndarray, t: float) -> np.ndarray:
        """Evaluates the flux at u (field, point, facet). Other ranks' facets get a stand-in, and are then dropped."""
        if not len(self._held):
            return u
        whole = np.empty((len(u), *self._points.shape[1:]))
        whole[...] = u[..., :1]
        whole[..., self._held] = u
        return _fitted(_method(problem, "flux")(whole, self._points.copy(), t), whole.shape, "flux")[..., self._held]


def _method(problem: Problem, name: str) -> Any:
    """Looks a method up past the instance, which may keep a parameter under the same name."""
    return inspect.getattr_static(type(problem), name).__get__(problem, type(problem))


def _areas(edges: np.ndarray) -> np.ndarray:
    """Measures facets by their edges (dimension, edge, facet). A point counts as one."""
    if len(edges) == 1:
        return np.ones(edges.shape[2])
    return np.linalg.norm(edges[:, 0] if len(edges) == 2 else np.cross(edges[:, 0], edges[:, 1], axis=0) / 2, axis=0)


def _fitted(values: Any, shape: tuple[int, ...], method: str) -> np.ndarray:
    """Broadcasts a method's result. A number holds everywhere, and a lone field needs no axis."""
    array = np.asarray(values)
    full = array[None] if shape[0] == 1 and array.ndim == len(shape) - 1 else array
    fits = (
        full.ndim == len(shape)
        and len(full) == shape[0]
        and all(n in (1, m) for n, m in zip(full.shape, shape, strict=True))
    )
    if array.dtype.kind not in "fiub" or not (fits or array.ndim == 0):
        found = array.shape if array.dtype.kind in "fiub" else type(values).__name__
        raise HpcLdmError(f"{method} gives {found}, where an array of {shape} is needed.")
    return np.broadcast_to(full, shape).astype(float, copy=False)
