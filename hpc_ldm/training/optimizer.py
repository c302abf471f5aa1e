"""AdamW, in the eigenbasis of Shampoo's preconditioner if asked: SOAP (Vyas et al., 2024).

The libraries' versions loop over the weights one small operation at a time, which takes longer than the
rest of a step. Here weights of one shape are a batch, and Adam runs once over all of them.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import torch
from torch import Tensor

from hpc_ldm.kernels.operators import flatten

REFRESH_STEPS = 40
_EARLY_REFRESHES = (10, 20)  # At first the bases are far from any eigenvectors.
_LONGEST_MERGED_AXIS = 288
_BETAS = {"soap": (0.95, 0.95), "adam": (0.9, 0.999)}
_COVARIANCE_DECAY = 0.95
_EPSILON = 1e-8
# Directions below this share of a covariance are rounding noise. They keep the vectors that they had.
_NOISE_FLOOR = 1e-6


def _axes(weight: Tensor) -> tuple[int, ...]:
    """The axes that get a basis each. A filter's inputs and taps share one where that is cheap."""
    if weight.ndim == 1:
        return ()
    outputs, inputs = weight.shape[:2]
    taps = math.prod(weight.shape[2:])
    sizes = (outputs, inputs * taps) if inputs * taps <= _LONGEST_MERGED_AXIS else (outputs, inputs, taps)
    return tuple(size for size in sizes if size > 1)


def basis_size(weights: Iterable[Tensor], kind: str) -> int:
    """Counts the numbers in all the bases. The covariances have as many."""
    return sum(size**2 for weight in weights for size in _axes(weight)) if kind == "soap" else 0


Product = tuple[Tensor, Tensor, Tensor]  # They are the left, the right and the result.


class _Block:
    """Weights of one shape: their stretch of the flat vectors, and a covariance and a basis for each axis."""

    def __init__(self, axes: tuple[int, ...], count: int, span: slice, like: Tensor) -> None:
        self.count = count
        self.span = span
        self.covariances = [like.new_zeros(count, size, size) for size in axes]
        self.bases = [torch.eye(size, dtype=like.dtype, device=like.device).repeat(count, 1, 1) for size in axes]

    def products(self, vector: Tensor, matrices: Sequence[Tensor], target: Tensor) -> Iterator[Product]:
        """Yields the products that multiply each axis by its matrix. Each moves the first axis to the back."""
        values = vector[self.span]
        for axis, matrix in enumerate(matrices, 1):
            result = target[self.span] if axis == len(matrices) else torch.empty_like(values)
            size = matrix.shape[1]
            yield values.view(self.count, size, -1).mT, matrix, result.view(self.count, -1, size)
            values = result

    def refresh(self, variance: Tensor) -> None:
        """One step of subspace iteration, largest eigenvalues first. The variances follow their vectors."""
        permutations = []
        for covariance, basis in zip(self.covariances, self.bases, strict=True):
            trace = covariance.diagonal(dim1=1, dim2=2).sum(1).clamp_min(1e-30)
            product = torch.baddbmm(basis, covariance / trace[:, None, None], basis, beta=_NOISE_FLOOR)
            order = (basis * product).sum(1, keepdim=True).argsort(dim=2, descending=True, stable=True)
            permutations.append(torch.zeros_like(basis).scatter_(1, order, 1.0))
            basis.copy_(torch.linalg.qr(product.gather(2, order.expand_as(product))).Q)
        _multiply(self.products(variance.clone(), permutations, variance))


def _multiply(products: Iterable[Product]) -> None:
    for left, right, result in products:
        torch.bmm(left, right, out=result)


class SoapOrAdam:
    """The optimiser: AdamW over one flat vector of all weights, which SOAP first rotates into its bases."""

    def __init__(self, weights: Iterable[Tensor], kind: str, weight_decay: float) -> None:
        self.weights = sorted(weights, key=_axes)
        self._weight_decay = weight_decay
        self._betas = _BETAS[kind]
        self._sizes = [weight.numel() for weight in self.weights]
        self._momentum, self._variance, self._plain, self._rotated = self.weights[0].new_zeros(4, sum(self._sizes))
        self._updates = [part.view_as(w) for part, w in zip(self._plain.split(self._sizes), self.weights, strict=True)]
        self._blocks = []
        first = 0
        for axes, group in groupby(self.weights, key=_axes if kind == "soap" else lambda _: ()):
            sizes = [weight.numel() for weight in group]
            self._blocks.append(_Block(axes, len(sizes), slice(first, first + sum(sizes)), self._plain))
            first += sum(sizes)
        # Making views costs more than these small products do, so they are made once.
        self._into_basis: list[Product] = []
        self._out_of_basis: list[Product] = []
        self._observations = []
        for block in self._blocks:
            into = list(block.products(self._plain, block.bases, self._rotated))
            self._into_basis += into
            self._out_of_basis += block.products(self._rotated, [basis.mT for basis in block.bases], self._plain)
            # Rotating the other axes leaves an axis's covariance as it is.
            self._observations += [(c, left.mT, left) for c, (left, _, _) in zip(block.covariances, into, strict=True)]
        self.steps = 0

    def take_gradient(self) -> Tensor:
        """Returns all gradients as one vector, and clears the weights' own."""
        gradient = flatten([weight.grad for weight in self.weights])  # type: ignore[misc]
        for weight in self.weights:
            weight.grad = None
        return gradient

    @torch.no_grad()
    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        first_beta, second_beta = self._betas
        self._plain.copy_(gradient)
        self._rotated.copy_(gradient)  # Weights without a basis keep this copy, as below.
        _multiply(self._into_basis)
        for covariance, rows, columns in self._observations:
            covariance.baddbmm_(rows, columns, beta=_COVARIANCE_DECAY, alpha=1 - _COVARIANCE_DECAY)
        self._momentum.lerp_(self._rotated, 1 - first_beta)
        self._variance.lerp_(self._rotated.square_(), 1 - second_beta)
        correction = math.sqrt(1 - second_beta**self.steps)
        torch.sqrt(self._variance, out=self._rotated).add_(_EPSILON * correction)
        self._plain.copy_(torch.div(self._momentum, self._rotated, out=self._rotated))
        _multiply(self._out_of_basis)
        if self._weight_decay:
            torch._foreach_mul_(self.weights, 1 - rate * self._weight_decay)
        torch._foreach_add_(self.weights, self._updates, alpha=-rate * correction / (1 - first_beta**self.steps))
        if self.refreshes:
            self._refresh()

    @property
    def refreshes(self) -> bool:
        """Tells whether the latest step ends with new bases."""
        return self.steps % REFRESH_STEPS == 0 or self.steps in _EARLY_REFRESHES

    def _refresh(self) -> None:
        """The momentum leaves the old bases and enters the new ones."""
        self._rotated.copy_(self._momentum)
        _multiply(self._out_of_basis)
        for block in self._blocks:
            block.refresh(self._variance)
        _multiply(self._into_basis)
        self._momentum.copy_(self._rotated)

    def state(self) -> dict[str, Tensor]:
        """Returns the optimiser's tensors themselves. Copying into them restores it."""
        state = {"momentum": self._momentum, "variance": self._variance}
        for index, block in enumerate(self._blocks):
            for axis, (covariance, basis) in enumerate(zip(block.covariances, block.bases, strict=True)):
                state |= {f"covariance.{index}.{axis}": covariance, f"basis.{index}.{axis}": basis}
        return state
