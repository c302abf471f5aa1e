"""Ralston's second-order rollout in PyTorch's ODE libraries. Each is handed the modulation ready-made."""

from collections.abc import Callable, Sequence

import torch
import torchdiffeq
import torchode
from torch import Tensor
from torchdiffeq._impl.odeint import SOLVERS
from torchdiffeq._impl.solvers import FixedGridODESolver
from torchode.interpolation import LinearInterpolation
from torchode.single_step_methods.runge_kutta import ButcherTableau, ExplicitRungeKutta

from hpc_ldm.kernels import reference
from hpc_ldm.kernels.shapes import ButcherRows

Rollout = Callable[[Tensor, Tensor, Tensor, Sequence[Tensor], ButcherRows], Tensor]

_compiled_step = torch.compile(reference.step, dynamic=False, fullgraph=True)


def compiled_step(
    start: Tensor, dt: Tensor, modulation: Tensor, weights: Sequence[Tensor], rows: ButcherRows
) -> Tensor:
    path = [start.movedim(-1, 1).contiguous()]
    sizes = dt.T.reshape(*dt.T.shape, *[1] * (start.ndim - 1))
    for size, stages in zip(sizes.unbind(), modulation.movedim(0, 2).contiguous().unbind(), strict=True):
        path.append(_compiled_step(path[-1], size, stages.unbind(), weights, rows))
    return torch.stack(path, 1).movedim(2, -1)


def _in_turn(modulation: Tensor, weights: Sequence[Tensor], shape: torch.Size) -> Callable[[Tensor, Tensor], Tensor]:
    """Fixed steps ask for the stages in order, so no lookup by time is needed."""
    take = iter(modulation.flatten(1, 2).unbind(1)).__next__
    return lambda t, z: reference.vector_field(z.view(shape), take(), weights).view_as(z)


class _DiffeqRalston(FixedGridODESolver):
    """Ralston's second-order scheme as a solver of torchdiffeq."""

    order = 2

    def _step_func(self, func, t0, dt, t1, y0):
        first = func(t0, y0)
        second = func(t0 + 2 / 3 * dt, y0 + 2 / 3 * dt * first)
        return dt * torch.lerp(first, second, 3 / 4), first


SOLVERS["ralston2"] = _DiffeqRalston


def with_torchdiffeq(
    start: Tensor, dt: Tensor, modulation: Tensor, weights: Sequence[Tensor], rows: ButcherRows
) -> Tensor:
    z = start.movedim(-1, 1)
    t = torch.cat([dt.new_zeros(1), dt[0].cumsum(0)])
    return (
        torchdiffeq.odeint(_in_turn(modulation, weights, z.shape), z, t, method="ralston2")
        .transpose(0, 1)
        .movedim(2, -1)
    )


class _TorchodeRalston(ExplicitRungeKutta):
    """Ralston's second-order scheme as a method of torchode."""

    def __init__(self, term: torchode.ODETerm) -> None:
        tableau = ButcherTableau.from_lists(c=[0.0, 2 / 3], a=[[], [2 / 3]], b=[1 / 4, 3 / 4], b_low_order=[1.0, 0.0])
        super().__init__(term, tableau)

    def convergence_order(self):
        return 2

    def build_interpolation(self, data):
        return LinearInterpolation(data.t0, data.dt, data.y0, data.y1)  # outputs fall on the steps


def with_torchode(
    start: Tensor, dt: Tensor, modulation: Tensor, weights: Sequence[Tensor], rows: ButcherRows
) -> Tensor:
    z = start.movedim(-1, 1)
    t = torch.nn.functional.pad(dt.cumsum(1), (1, 0))
    term = torchode.ODETerm(_in_turn(modulation, weights, z.shape), with_stats=False)
    solver = torchode.AutoDiffAdjoint(_TorchodeRalston(term), torchode.FixedStepController())
    solution = solver.solve(torchode.InitialValueProblem(y0=z.flatten(1), t_eval=t), dt0=dt[:, 0])
    return solution.ys.unflatten(2, z.shape[1:]).movedim(2, -1)


PEERS: dict[str, Rollout] = {
    "eager PyTorch loop": reference.rollout,
    "torchdiffeq": with_torchdiffeq,
    "torchode": with_torchode,
    "`torch.compile` of a step": compiled_step,
}
