"""Which terms a modal vector field has."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

from hpc_ldm.config.schema import Regression
from hpc_ldm.errors import HpcLdmError, TooLargeError
from hpc_ldm.kernels.shapes import Factors
from hpc_ldm.model.spec import ModelSpec

# Only so many leading modes make products of each degree, or the terms would outnumber any data.
_MULTIPLIED_MODES = {2: 24, 3: 8}
_MOST_INPUT_TERMS = 1024


@dataclass(frozen=True)
class Terms:
    """The sizes that a spec implies."""

    modes: int
    size: int  # The state has this many numbers: the modes, or twice as many under `model.second_order`.
    inputs: int
    input_terms: tuple[tuple[int, ...], ...]  # Each product has a function of each input, by its degree.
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
        inputs = len(spec.inputs)
        if len(regression.input_degrees) not in (0, inputs):
            raise HpcLdmError(
                f"model.regression has {len(regression.input_degrees)} input_degrees, but the inputs are "
                f"{[one.name for one in spec.inputs]}. Give one for each."
            )
        powers = _input_terms(regression.input_degrees, inputs)
        factors = _factors(settings.modes, size, settings.degree, inputs, regression.bilinear)
        return Terms(
            settings.modes, size, inputs, powers, factors, settings.neurons, regression, monomials, linear, nonlinear
        )

    @property
    def is_linear(self) -> bool:
        """Tells whether the vector field is affine in the state."""
        return len(self.factors) == (self.modes * self.inputs if self.regression.bilinear else 0) and not self.neurons

    @property
    def nonlinear(self) -> int:
        """Counts the features after the constant, the state and the inputs."""
        return len(self.factors) + self.neurons


def input_term_count(degrees: tuple[int, ...]) -> float:
    """Counts the products that these `input_degrees` make. Beyond the limit, it is infinite."""
    try:
        return len(_input_terms(degrees, len(degrees)))
    except TooLargeError:
        return math.inf


@cache
def _input_terms(degrees: tuple[int, ...], inputs: int) -> tuple[tuple[int, ...], ...]:
    """No product's degree is over one above the highest input's, so that many inputs make few. Low ones are first."""
    powers: list[tuple[int, ...]] = [()]
    highest = max(degrees) + 1 if degrees else 1
    for degree in degrees or (1,) * inputs:
        powers = [(*one, power) for one in powers for power in range(min(degree, highest - sum(one)) + 1)]
        if len(powers) > _MOST_INPUT_TERMS:
            raise TooLargeError(f"The input_degrees {degrees} make over {_MOST_INPUT_TERMS} terms. Lower them.")
    return tuple(sorted(powers[1:], key=lambda one: (sum(one), [-power for power in one])))


@cache
def _factors(modes: int, size: int, degree: int, inputs: int, is_bilinear: bool) -> Factors:
    numbers: dict[tuple[int, ...], int] = {(mode,): 1 + mode for mode in range(modes)}
    factors: list[tuple[int, int]] = []
    for n in range(2, degree + 1):
        for product in combinations_with_replacement(range(min(modes, _MULTIPLIED_MODES[n])), n):
            numbers[product] = 1 + size + inputs + len(factors)
            factors.append((numbers[product[:-1]], numbers[product[-1:]]))
    if is_bilinear:
        factors += [(1 + mode, 1 + size + index) for index in range(inputs) for mode in range(modes)]
    return tuple(factors)
