"""Explicit Runge-Kutta schemes, as data."""

import math
from dataclasses import dataclass
from functools import cached_property

from hpc_ldm.kernels.shapes import ButcherRows


@dataclass(frozen=True)
class Tableau:
    """An explicit Butcher tableau. `a` has a row for each stage after the first, without the zeros that end it."""

    a: ButcherRows
    b: tuple[float, ...]
    order: int

    def __post_init__(self) -> None:
        if [len(row) for row in self.a] != list(range(1, len(self.b))):
            raise ValueError(f"{len(self.b)} stages need rows of 1 to {len(self.b) - 1} entries in a")
        for power in range(self.order):
            quadrature = sum(weight * node**power for weight, node in zip(self.b, self.c, strict=True))
            if not math.isclose(quadrature, 1 / (power + 1), abs_tol=1e-12):
                raise ValueError(f"b and c do not integrate t^{power}, so the order is not {self.order}")

    @cached_property
    def c(self) -> tuple[float, ...]:
        return (0.0, *map(sum, self.a))

    @cached_property
    def rows(self) -> ButcherRows:
        return tuple(row + (0.0,) * (len(self.b) - len(row)) for row in ((), *self.a, self.b))


_ROOT5 = math.sqrt(5)

TABLEAUX = {
    "euler": Tableau(a=(), b=(1.0,), order=1),
    "midpoint": Tableau(a=((1 / 2,),), b=(0.0, 1.0), order=2),
    # Ralston (1962): the schemes of orders 2 and 4 with the smallest bound on the truncation error.
    "ralston2": Tableau(a=((2 / 3,),), b=(1 / 4, 3 / 4), order=2),
    "ralston4": Tableau(
        a=(
            (2 / 5,),
            ((-2889 + 1428 * _ROOT5) / 1024, (3785 - 1620 * _ROOT5) / 1024),
            ((-3365 + 2094 * _ROOT5) / 6040, (-975 - 3046 * _ROOT5) / 2552, (467040 + 203968 * _ROOT5) / 240845),
        ),
        b=(
            (263 + 24 * _ROOT5) / 1812,
            (125 - 1000 * _ROOT5) / 3828,
            (3426304 + 1661952 * _ROOT5) / 5924787,
            (30 - 4 * _ROOT5) / 123,
        ),
        order=4,
    ),
    "rk4": Tableau(a=((1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0)), b=(1 / 6, 1 / 3, 1 / 3, 1 / 6), order=4),
}
