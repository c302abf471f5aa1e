"""A Gaussian process over the parameters, which the modal model's closure and the report's baseline share."""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

# The logarithms of each parameter's bend and length, of the rough part's weight and of the noise have these bounds.
_BOUNDS = ((-8.0, 4.0), (-3.0, 5.0), (-24.0, 4.0), (-26.0, 0.0))
_FIRST_GUESS = (-1.0, -0.5, -8.0, -16.0)
_ITERATIONS = 60


class GaussianProcess(nn.Module):
    """The mean of a process with a Matérn 7/2 kernel and a rougher part, over warped parameters.

    Each parameter is warped by log(1 + x / bend), which is anything from linear to logarithmic. The process gives the
    weights of a few patterns: the values' mean, and then their principal components.
    """

    anchor: Tensor
    reach: Tensor
    logarithms: Tensor
    points: Tensor
    weights: Tensor

    def __init__(self, points: int, parameters: int, components: int) -> None:
        super().__init__()
        self.pattern_count = 1 + min(points, components)
        shapes = {
            "anchor": (parameters,),
            "reach": (parameters,),
            "logarithms": (2 * parameters + 2,),
            "points": (points, parameters),
            "weights": (points, self.pattern_count - 1),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))

    def forward(self, mu: Tensor) -> Tensor:
        """Takes (batch, parameter) to the patterns' weights (batch, pattern)."""
        return nn.functional.pad(self._kernel(mu, self.logarithms) @ self.weights, (1, 0), value=1.0)

    def fit(self, mu: np.ndarray, values: np.ndarray, tunes: bool = True) -> np.ndarray:
        """Interpolates the values (point, value), and returns the patterns. Unless it `tunes`, the kernel stays."""
        self.points.copy_(torch.from_numpy(mu))
        anchor = np.where(mu.min(0) > 0, 0.0, mu.min(0))
        self.anchor.copy_(torch.from_numpy(anchor))
        self.reach.copy_(torch.from_numpy(np.where(mu.max(0) > anchor, mu.max(0) - anchor, 1.0)))
        centred = values - values.mean(0)
        directions = np.linalg.eigh(centred @ centred.T)[1][:, ::-1][:, : self.pattern_count - 1].copy()
        patterns = directions.T @ centred
        if tunes:
            sizes = np.linalg.norm(patterns, axis=1)
            self._tune(torch.from_numpy(directions * (sizes / (sizes[0] or 1.0) + 1e-30)))
        self.weights.copy_(torch.from_numpy(np.linalg.solve(self._covariance(self.logarithms).numpy(), directions)))
        return np.concatenate([values.mean(0)[None], patterns])

    def _tune(self, y: Tensor) -> None:
        """The likelihood is the steadier measure and the leave-one-out error the one that counts, so both decide."""

        def objective(guess: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                logarithms = torch.tensor(guess, requires_grad=True)
                factor, failed = torch.linalg.cholesky_ex(self._covariance(logarithms))
                if failed:
                    return 1e3, np.zeros_like(guess)
                inverse = torch.cholesky_inverse(factor)
                weights = inverse @ y
                unlikeliness = (weights * y).sum().log() + 2 * factor.diagonal().log().mean()
                value = unlikeliness + (weights.norm(dim=1) / inverse.diagonal()).mean().log()
                return value.item(), torch.autograd.grad(value, logarithms)[0].numpy()

        counts = [len(self.anchor), len(self.anchor), 1, 1]
        guess = np.repeat(_FIRST_GUESS, counts)
        bounds = np.repeat(_BOUNDS, counts, 0)
        found = minimize(objective, guess, method="L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": _ITERATIONS})
        self.logarithms.copy_(torch.from_numpy(found.x if math.isfinite(found.fun) else guess))

    def _covariance(self, logarithms: Tensor) -> Tensor:
        noise = logarithms[-1].exp() * torch.eye(len(self.points), dtype=torch.float64)
        return self._kernel(self.points, logarithms) + noise

    def _kernel(self, mu: Tensor, logarithms: Tensor) -> Tensor:
        """Returns (batch, point). Its constant leaves the mean to the data."""
        bends, lengths = logarithms[:-2].exp().view(2, -1)
        x = (torch.cat([self.points, mu]) - self.anchor) / (self.reach * bends)
        x = torch.where(x < 0, -(-x).clamp_min(0).log1p(), x.clamp_min(0).log1p())
        known, wanted = x.split([len(self.points), len(mu)])
        widths = (known.amax(0) - known.amin(0)).clamp_min(1e-12) * lengths
        r = (((wanted[:, None] - known) / widths).square().sum(-1) + 1e-30).sqrt()
        return 1 + (-r).exp() * ((1 + logarithms[-2].exp()) * (1 + r) + r.square() * (2 / 5 + r / 15))
