"""The C++ back end for queries of a frozen model. Its weights are packed once, and nothing here has a derivative."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import chain
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.kernels import cpu, native
from hpc_ldm.kernels.derivatives import is_traced
from hpc_ldm.kernels.operators import flatten
from hpc_ldm.kernels.shapes import ButcherRows, CoderLayout, Periodic, Shape, SlopeIndices

LONGEST_STEP = 256  # A long step covers at most so many own ones.


def covers(backend: str, x: Tensor, *others: Tensor) -> bool:
    """Tells whether these kernels may serve a float32 tensor, and others that go with it."""
    is_plain = type(x) is Tensor and not (is_traced(x, *others) or torch.compiler.is_compiling())
    return backend in ("auto", "cpu") and is_plain and cpu.unsupported(x) is None


def kernels() -> ModuleType:
    return native.build(native.chosen_instructions())


class _Packed(ABC):
    """Weights that each build packs on their first use. A copy or a pickle packs them again."""

    def __init__(self) -> None:
        self._capsules: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_capsules": {}}

    @abstractmethod
    def _pack(self, build: ModuleType) -> Any: ...

    def _call(self, function: str, *arguments: Any) -> Any:
        build = kernels()
        if build.__name__ not in self._capsules:
            self._capsules[build.__name__] = self._pack(build)
        return getattr(build, function)(self._capsules[build.__name__], *arguments, torch.get_num_threads())


class PackedCoder(_Packed):
    """`dispatch.coder` for inputs (batch, *shape)."""

    def __init__(self, weights: Sequence[Tensor], layout: CoderLayout, shape: Shape) -> None:
        super().__init__()
        self._weights = weights
        self._layout = layout
        self._shape = shape
        self._output = layout.output_shape((0, *shape))[1:]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        out = np.empty((len(x), *self._output), np.float32)
        self._call("packed_coder", np.ascontiguousarray(x), out)
        return out

    def _pack(self, build: ModuleType) -> Any:
        layout = self._layout
        example = np.empty((0, *self._shape), np.float32)
        settings = (layout.outputs, layout.widths, layout.is_decoder, layout.periodic, layout.activation)
        return build.pack_coder(example, _flat(self._weights), *settings)


class ClockTable(NamedTuple):
    """What the kernel needs to know of `model/clock.py`, in latent time."""

    frequencies: tuple[float, ...]
    last_shown: float
    fast_start: float


class EmbeddedPair(NamedTuple):
    """A Runge-Kutta scheme whose last stage is the next step's first, with an error estimate and dense output."""

    rows: ButcherRows
    error: tuple[float, ...]  # These weights give the difference from a rule of one order less.
    dense: tuple[
        tuple[float, ...], ...
    ]  # Each stage's weight has these coefficients of the step's share, from power 1.


class OwnSteps(NamedTuple):
    """The steps that a model takes at tolerance 0, in latent time. Each array has a row a sample, or one for all."""

    ends: np.ndarray  # (row, step + 1)
    whole: np.ndarray  # (row, time): so many steps come before a time.
    rest: np.ndarray  # (row, time): a side step of this length, which is mostly 0, then reaches it.


class Allowance(NamedTuple):
    """The relative errors that long steps may add over a span of latent time. Later ones must add ever less."""

    pair: float  # This bounds the pair's own estimate.
    own: float  # This bounds the distance between the own steps and the exact solution.
    span: float


class FieldWeights(NamedTuple):
    """A convolutional vector field with its modulation's network."""

    convolutions: Sequence[Tensor]
    slope_indices: SlopeIndices
    periodic: Periodic
    film: Sequence[Tensor]  # Each linear layer has a weight and a bias, and ELU comes between the layers.
    signals: int
    clock: ClockTable


class PackedDynamics(_Packed):
    """`dispatch.rollout` with its modulation, which may take long steps of an embedded pair in place of its own."""

    def __init__(
        self,
        field: FieldWeights,
        own: ButcherRows,
        own_is_coarse: bool,
        pair: EmbeddedPair,
        origin: np.ndarray,
        counted: np.ndarray,
    ) -> None:
        """A state's size is its distance from `origin` (1, *grid, latent), in the entries that are `counted`."""
        super().__init__()
        self._field = field
        self._schemes = (list(chain(*own)), own_is_coarse, list(chain(*pair.rows)), pair.error, [*chain(*pair.dense)])
        self._measure = (origin, counted)
        self.evaluations = 0  # The latest call evaluated the vector field so often.

    def __call__(
        self,
        start: np.ndarray,
        paces: np.ndarray,
        constants: np.ndarray,
        signals: np.ndarray,
        steps: OwnSteps,
        allowance: Allowance,
        group: int,
    ) -> np.ndarray:
        """Returns the states (batch, time, *grid, latent).

        start       (batch, *grid, latent)
        paces       (batch,), the speed of each sample's clock
        constants   (batch, constant), the inputs of the modulation's network that follow the clock's
        signals     (batch, time, signal), its last inputs, which are linear between the times
        group       so many samples in a row take the steps of the first of them
        """
        path = np.empty((len(start), steps.whole.shape[1], *start.shape[1:]), np.float32)
        arrays = map(np.ascontiguousarray, (start, paces, constants, signals, *steps))
        self.evaluations = self._call("integrate", *arrays, *allowance, LONGEST_STEP, group, path)
        return path

    def _pack(self, build: ModuleType) -> Any:
        field = self._field
        sizes = [field.film[0].shape[1], *(len(bias) for bias in field.film[1::2])]
        convolutions = (_flat(field.convolutions), field.slope_indices, field.periodic)
        film = (_flat(field.film), sizes, field.signals, *field.clock)
        return build.pack_dynamics(*self._measure, *convolutions, *film, *self._schemes)


def _flat(weights: Sequence[Tensor]) -> np.ndarray:
    return flatten(weights).numpy(force=True)
