"""Which terms a modal vector field has."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

from hpc_ldm.config.schema import Regression
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.shapes import Factors
from hpc_ldm.model.spec import ModelSpec

# Only so many leading modes make products of each degree, or the terms would outnumber any data.
_MULTIPLIED_MODES = {2: 24, 3: 8}


@dataclass(frozen=True)
class Terms:
    """The sizes that a spec implies."""

    modes: int
    size: int  # The state has this many numbers: the modes, or twice as many under `model.second_order`.
    factors: Factors
    neurons: int
    regression: Regression
    monomials: tuple[tuple[int, ...], ...]  # Each lists the parameters that it multiplies, lowest degree first.
    linear_monomials: int  # The linear terms have this many of them, and the other terms the next.
    nonlinear_monomials: int

    @staticmethod
    def of(spec: ModelSpec) -> "Terms":
        settings = spec.settings
        regression = settings.regression
        assert settings.modes and settings.degree and settings.neurons is not None and regression
        size = 2 * settings.modes if settings.second_order else settings.modes
        names = [parameter.name for parameter in spec.parameters]
        if unknown := [name for name in regression.left_out if name not in names]:
            raise HpcLdmError(
                f"model.regression leaves out {unknown[0]!r}, but the parameters are {names}. Remove it from left_out."
            )
        varied = [i for i, p in enumerate(spec.parameters) if p.high > p.low and p.name not in regression.left_out]
        degrees = (regression.parameter_degree, regression.nonlinear_parameter_degree)
        monomials = tuple(one for n in range(max(degrees) + 1) for one in combinations_with_replacement(varied, n))
        linear, nonlinear = (sum(1 for one in monomials if len(one) <= degree) for degree in degrees)
        factors = _factors(settings.modes, size, settings.degree)
        return Terms(settings.modes, size, factors, settings.neurons, regression, monomials, linear, nonlinear)

    @property
    def nonlinear(self) -> int:
        """Counts the features after the constant and the state."""
        return len(self.factors) + self.neurons


@cache
def _factors(modes: int, size: int, degree: int) -> Factors:
    numbers: dict[tuple[int, ...], int] = {(mode,): 1 + mode for mode in range(modes)}
    factors: list[tuple[int, int]] = []
    for n in range(2, degree + 1):
        for product in combinations_with_replacement(range(min(modes, _MULTIPLIED_MODES[n])), n):
            numbers[product] = 1 + size + len(factors)
            factors.append((numbers[product[:-1]], numbers[product[-1:]]))
    return tuple(factors)
