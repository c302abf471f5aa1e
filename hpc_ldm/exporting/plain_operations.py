"""Stand-ins for the operations that ONNX lacks, or that ONNX Runtime lacks in float64 or rounds too much."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_ITERATIONS = 44  # Newton and Schulz's iteration inverts a matrix of a condition up to 1e5 in so many.


class _Solution(NamedTuple):
    """What `torch.linalg.solve_ex` returns, as far as it is used."""

    result: Tensor


def _searchsorted(ordered: Tensor, x: Tensor, *, right: bool) -> Tensor:
    return (ordered <= x[..., None] if right else ordered < x[..., None]).long().sum(-1)


def _asinh(x: Tensor) -> Tensor:
    return x.sign() * (x.abs() + (x * x + 1).sqrt()).log()


def _remainder(x: Tensor, period: Tensor | int) -> Tensor:
    return x - period * (x / period).floor().to(x.dtype)


def _sum(x: Tensor, *axes: Any, **options: Any) -> Tensor:
    """ONNX Runtime adds in plain order, which in float32 would spoil the integral over a large mesh."""
    return x.double().sum(*axes, **options).float() if x.dtype == torch.float32 else x.sum(*axes, **options)


def _solve(matrix: Tensor, right: Tensor) -> _Solution:
    inverse = matrix.mT / matrix.square().sum((-2, -1), keepdim=True)
    twice = 2 * torch.eye(matrix.shape[-1], dtype=matrix.dtype)
    for _ in range(_ITERATIONS):
        inverse = inverse @ (twice - matrix @ inverse)
    return _Solution(inverse @ right)


def _addcmul(x: Tensor, first: Tensor, second: Tensor, *, value: float = 1, out: None = None) -> Tensor:
    return x + first * second if value == 1 else x + first * first.new_tensor(value) * second


_STAND_INS: dict[Callable[..., Any], Callable[..., Any]] = {
    torch.searchsorted: _searchsorted,
    Tensor.asinh: _asinh,
    Tensor.cos: lambda x: (x + x.new_tensor(math.pi / 2)).sin(),
    Tensor.remainder: _remainder,
    Tensor.sum: _sum,
    torch.linalg.solve_ex: _solve,
    torch.addcmul: _addcmul,
}
_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "remainder", "clamp", "clamp_min", "clamp_max", "gt", "lt"}


class PlainOperations(TorchFunctionMode):
    """Swaps those operations. It also keeps all the digits of a number beside a float64 tensor, which export rounds."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        is_arithmetic = name in _ARITHMETIC or name.removeprefix("r") in _ARITHMETIC
        if is_arithmetic and args and isinstance(args[0], Tensor) and args[0].dtype == torch.float64:
            args = [args[0].new_tensor(one) if isinstance(one, float) else one for one in args]
        return _STAND_INS.get(function, function)(*args, **(kwargs or {}))
