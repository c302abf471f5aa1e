"""The three ways in which a rollout's steps reach the times that were asked for. All times here are latent ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_ldm.data.time_steps import SLACK, StepKnots
from hpc_ldm.kernels.derivatives import is_traced, plain_values
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.pieces import concatenated

# It is `LatentDynamics.take_steps` on a chosen back end.
Stepper = Callable[[Tensor, Tensor, Tensor, Conditions], Tensor]

# This many steps of all samples go into one call, which bounds the memory of the states that nobody asked for.
_STEPS_PER_CALL = 16384
SAME_TIME = 1e-5  # A time within this share of a step's end takes that end's state.


class StepCounts(NamedTuple):
    """The equal steps from each time to the next. The host plans by its own copy, so as not to wait for the device."""

    on_host: np.ndarray
    on_device: Tensor

    @staticmethod
    def of(counts: "Steps", t: Tensor) -> "StepCounts":
        if isinstance(counts, StepCounts):
            return counts
        on_host = np.broadcast_to(counts, t.shape[1] - 1).astype(np.int64)
        return StepCounts(on_host, torch.from_numpy(on_host).to(t.device))


Steps = int | np.ndarray | StepCounts


class _PiecewiseLinear:
    """A map through some knots. It goes on beyond both ends, so it has one slope more than it has knots."""

    def __init__(self, knots: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
        self._table = np.stack([np.r_[knots[0], knots], np.r_[values[0], values], slopes])

    def __call__(self, x: Tensor) -> Tensor:
        if not is_traced(x):  # NumPy's overhead is a fraction of torch's, which shows in a short query.
            return x.new_tensor(self.of_array(x.numpy(force=True)))
        table = x.new_tensor(self._table)
        knot, value, slope = table[:, _rank(table[0, 1:], x)]
        return value + (x - knot) * slope

    def of_array(self, x: np.ndarray) -> np.ndarray:
        knot, value, slope = self._table[:, self._table[0, 1:].searchsorted(x, side="right")]
        return value + (x - knot) * slope


class StepGrid:
    """A model's own steps: the increasing map from a time to the number of steps that lead to it, and its inverse."""

    def __init__(self, knots: StepKnots, outer_step: float, first_time: float, time_scale: float) -> None:
        """The arguments are in the data's time. Steps before the first knot and after the last are `outer_step`."""
        times, numbers = np.array(knots).T
        steps = np.r_[outer_step, np.diff(times) / np.diff(numbers), outer_step] / time_scale
        s = (times - first_time) / time_scale
        self.number_at = _PiecewiseLinear(s, numbers, 1 / steps)
        self.time_at = _PiecewiseLinear(numbers, s, steps)


def through_times(take: Stepper, start: Tensor, s: Tensor, conditions: Conditions, counts: StepCounts) -> Tensor:
    """Steps from each time to the next in `counts` (time - 1,) equal steps, as training does."""
    kept = np.append(0, np.cumsum(counts.on_host))
    ends = functional.pad(counts.on_device, (1, 0)).cumsum(0)

    def single_steps(first: int, last: int) -> tuple[Tensor, Tensor]:
        ds = s[:, first : last + 1].diff()
        return s[:, first + 1 : last + 1] - ds, ds

    def divided_steps(first: int, last: int) -> tuple[Tensor, Tensor]:
        numbers = torch.arange(first, last, device=s.device)
        after = _rank(ends, numbers)
        target = s[:, after]
        ds = (target - s[:, after - 1]) / counts.on_device[after - 1]
        return target - ds * (ends[after] - numbers), ds

    return _walk(take, start, conditions, single_steps if (counts.on_host == 1).all() else divided_steps, kept, ends)


def along_grid(take: Stepper, start: Tensor, s: Tensor, conditions: Conditions, grid: StepGrid) -> Tensor:
    """Takes the grid's steps, and reaches each time by a short step to the side of that path.

    No later state builds on a side step, so the state at one time is the same whichever others are asked for.
    """
    places = grid.number_at(s)
    origin = places[:, :1]
    places = places - origin
    whole = (places.detach() + SAME_TIME).floor()
    kept = np.union1d(0, plain_values(whole)).astype(np.int64)
    kept_there = torch.from_numpy(kept).to(s.device)

    def steps(first: int, last: int) -> tuple[Tensor, Tensor]:
        times = grid.time_at(origin + s.new_tensor(np.arange(first, last + 1)))
        return times[:, :-1], times.diff()

    samples = torch.arange(len(s), device=s.device)[:, None]
    states = _walk(take, start, conditions, steps, kept, kept_there)[samples, _rank(kept_there.to(s.dtype), whole) - 1]
    is_between = places - whole > SAME_TIME
    if not (is_traced(s) or plain_values(is_between).any()):
        return states
    begin = grid.time_at(origin + whole)
    rest = s - begin
    rest = torch.where(is_between, rest, rest - rest.detach())  # A step of length zero still has its derivative.
    sides = (states.flatten(0, 1), begin.reshape(-1, 1), rest.reshape(-1, 1), samples.expand_as(s).flatten())
    ends = (
        take(z, time, length, conditions.rows(rows))[:, 1]
        for z, time, length, rows in zip(*(values.split(_STEPS_PER_CALL) for values in sides), strict=True)
    )
    return concatenated(ends, s.numel()).unflatten(0, s.shape)


def through_rows(take: Stepper, start: Tensor, s: Tensor, conditions: Conditions, grid: StepGrid) -> Tensor:
    """Ends a step at each time, where an input may change its slope, and takes none longer than the grid's.

    A sample that needs fewer steps than its batch fills up with steps of length zero, so the batch changes nothing.
    """
    places = grid.number_at(s)
    counts = (places.detach().diff() - SLACK).ceil().clamp_min(1)
    most = plain_values(counts).max(tuple(range(plain_values(counts).ndim - 1)), initial=1)
    kept = np.append(0, np.cumsum(most)).astype(np.int64)
    kept_there = torch.from_numpy(kept).to(s.device)

    def steps(first: int, last: int) -> tuple[Tensor, Tensor]:
        numbers = np.arange(first, last + 1)
        gaps = np.minimum(kept.searchsorted(numbers, side="right") - 1, len(most) - 1)
        shares = (s.new_tensor(numbers - kept[gaps]) / counts[:, gaps]).clamp_max(1)
        times = grid.time_at(torch.lerp(places[:, gaps], places[:, gaps + 1], shares))
        return times[:, :-1], times.diff()

    return _walk(take, start, conditions, steps, kept, kept_there)


def interpolated(rows: Tensor, values: Tensor, s: Tensor) -> Tensor:
    """Takes values (batch, row, input) at the times `rows` (batch, row) linearly to the times s (batch, time)."""
    if rows.shape[1] == 1:
        return values.expand(-1, s.shape[1], -1)
    samples = torch.arange(len(s), device=s.device)[:, None]
    before = _rank(rows[:, 1:-1].detach().contiguous(), s) if rows.shape[1] > 2 else torch.zeros_like(s).long()
    first, last = (rows[samples, number] for number in (before, before + 1))
    shares = (s - first) / torch.where(last > first, last - first, 1.0)
    return torch.lerp(values[samples, before], values[samples, before + 1], shares[..., None])


def _walk(
    take: Stepper,
    start: Tensor,
    conditions: Conditions,
    steps: Callable[[int, int], tuple[Tensor, Tensor]],
    kept: np.ndarray,
    kept_there: Tensor,
) -> Tensor:
    """Returns the states after the increasing numbers of steps `kept`, of which the first is zero.

    `steps` gives the starts and the lengths (batch, step) of the steps from one number to before another.
    `kept_there` is `kept` on the device.
    """
    total = int(kept[-1])
    chunk = max(1, _STEPS_PER_CALL // max(1, len(start)))

    def pieces() -> Iterator[Tensor]:
        state = start
        done = 0
        for first in range(0, total, chunk):
            last = min(first + chunk, total)
            path = take(state, *steps(first, last), conditions)
            reached = int(np.searchsorted(kept, last, side="right"))
            yield path if reached - done == path.shape[1] else path[:, kept_there[done:reached] - first]
            state = path[:, -1]
            done = reached

    return concatenated(pieces(), len(kept), axis=1) if total else start[:, None].clone()


def _rank(ordered: Tensor, x: Tensor) -> Tensor:
    """Counts the entries of `ordered` that are at most x."""
    return torch.searchsorted(ordered, x.detach().contiguous(), right=True)
