"""Explicit Runge-Kutta schemes, as data."""

import math
from dataclasses import dataclass
from functools import cached_property

from hpc_ldm.kernels.cpu_queries import EmbeddedPair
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

# Dormand and Prince's pair of orders 5 and 4 (1980), with Shampine's dense output of order 4 (1986).
_FIFTH_ORDER = (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
_FOURTH_ORDER = (5179 / 57600, 0.0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40)
_DORMAND_PRINCE = Tableau(
    a=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        _FIFTH_ORDER,
    ),
    b=(*_FIFTH_ORDER, 0.0),
    order=5,
)
# The dense output is Hermite's cubic through a step's ends, and x^2 (1 - x)^2 times these weights.
_BULGE = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


def _dense_weight(stage: int) -> tuple[float, ...]:
    b = _DORMAND_PRINCE.b[stage]
    bulge = _BULGE[stage]
    first = float(stage == 0)
    last = float(stage == len(_BULGE) - 1)
    return (first, 3 * b - 2 * first - last + bulge, first + last - 2 * b - 2 * bulge, bulge)


DORMAND_PRINCE = EmbeddedPair(
    _DORMAND_PRINCE.rows,
    tuple(high - low for high, low in zip(_DORMAND_PRINCE.b, _FOURTH_ORDER, strict=True)),
    tuple(map(_dense_weight, range(len(_BULGE)))),
)
