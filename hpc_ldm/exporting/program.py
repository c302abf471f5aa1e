"""A query as one function without loops, which torch can trace. `graph.py` puts the loops around its parts."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hpc_ldm.data.time_steps import SLACK
from hpc_ldm.exporting.plain_operations import PlainOperations
from hpc_ldm.model.conditions import Conditions, Inputs
from hpc_ldm.model.integration import SAME_TIME
from hpc_ldm.model.latent_dynamics_model import MOST_STEPS, LatentDynamicsModel


class Arguments(NamedTuple):
    """The function's arguments, from those of the whole query to those of one step, and then what the steps reach."""

    u0: Tensor
    mu: Tensor
    first_time: Tensor
    gap: Tensor  # These are the time before and the time to answer at. At the first time, they are equal.
    gap_inputs: Tensor  # The inputs have these rows (2, input) there.
    is_first: Tensor
    step: Tensor  # This counts the steps within the gap.
    state: Tensor
    reached: Tensor


class Results(NamedTuple):
    """The function's results, in the same order."""

    start: Tensor
    step_count: Tensor
    fault: Tensor  # It is zero, or NaN if the gap cannot be crossed.
    stepped: Tensor
    next_state: Tensor  # A step to the side reaches the gap's end, and leaves the state as it was.
    snapshot: Tensor


class _Step(NamedTuple):
    """The steps of a gap, and one of them in latent time."""

    total: Tensor
    ends: Tensor
    is_aside: Tensor


class QueryProgram(nn.Module):
    """Takes the same steps as `model/integration.py`, one at a time. The model must have the reference back end."""

    def __init__(self, model: LatentDynamicsModel) -> None:
        super().__init__()
        self.model = model

    def example(self) -> Arguments:
        model = self.model
        spec = model.spec
        mu = torch.tensor([parameter.high for parameter in spec.parameters], dtype=torch.float64)
        state = model.dynamics.prepared(torch.zeros(1, *model.latent_shape), Conditions(mu[None]))[0]
        return Arguments(
            u0=model.scaling.centre.new_zeros(*spec.space, len(spec.fields)),
            mu=mu,
            first_time=mu.new_zeros(()),
            gap=mu.new_zeros(2),
            gap_inputs=mu.new_zeros(2, len(spec.inputs)),
            is_first=torch.tensor(False),
            step=torch.tensor(0),
            state=state,
            reached=state.clone(),
        )

    def forward(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        with PlainOperations():
            return tuple(self._results(Arguments(*arguments)))

    def _results(self, given: Arguments) -> Results:
        model = self.model
        dynamics = model.dynamics
        inputs = Inputs(given.gap[None], given.gap_inputs[None]) if model.spec.inputs else None
        start, conditions = dynamics.prepared(model.encode(given.u0[None]), Conditions(given.mu[None], inputs))
        step = self._step(given)
        can_cross = (given.gap[1] > given.gap[0]) & (step.total <= MOST_STEPS)
        s, end = step.ends.view(2, 1, 1)
        stepped = dynamics.take_steps(given.state, s, end - s, conditions, model.backend)[:, 1]
        snapshot = model.whole_field()(given.reached.float(), model.constraints.totals(given.u0[None]))[0]
        return Results(
            start=start,
            step_count=step.total.where(can_cross, 0.0).long(),
            fault=start.new_zeros(()).where(can_cross | given.is_first, torch.nan),
            stepped=stepped,
            next_state=given.state.where(step.is_aside, stepped),
            snapshot=snapshot.where(given.reached.sum().abs() < torch.inf, torch.nan),  # A clamp could hide a NaN.
        )

    def _step(self, given: Arguments) -> _Step:
        dynamics = self.model.dynamics
        grid = dynamics.grid
        s = dynamics.latent_time(given.gap)
        numbers = given.step.double() + torch.arange(2, dtype=torch.float64)
        if grid and not self.model.spec.inputs:
            origin = grid.number_at(dynamics.latent_time(given.first_time[None]))
            places = grid.number_at(s) - origin
            whole = (places + SAME_TIME).floor()
            ends = grid.time_at(origin + whole[0] + numbers)
            is_aside = numbers[0] >= whole[1] - whole[0]
            total = whole[1] - whole[0] + (places[1] - whole[1] > SAME_TIME).double()
            return _Step(total, torch.stack([ends[0], s[1].where(is_aside, ends[1])]), is_aside)
        places = grid.number_at(s) if grid else (given.gap - given.gap[0]) / self.model.spec.largest_step
        total = (places[1] - places[0] - SLACK).ceil().clamp_min(1)
        first, last = places if grid else s
        ends = first + (last - first) * numbers / total
        return _Step(total, grid.time_at(ends) if grid else ends, numbers[0] >= total)
