"""From a discrete model to the continuous one that passes through its states.

Euler's rules fit z' - z = h f(z + theta (z' - z)). For f = z A + b, the flow of g = f M takes the same steps, where
M is the mean over x in [0, 1] of the inverse of I + (x - theta) h A. A solver's own implicit steps are affine in
the parameters in this form, and their logarithm is not.
"""

import numpy as np
import torch
from torch import Tensor

THETAS = {"forward_euler": 0.0, "backward_euler": 1.0}
_LEAST_FACTOR = 0.05  # A mode keeps at least this share of itself in a step, which bounds the stiffness.


def exact_conversion(step: np.ndarray, theta: float) -> np.ndarray:
    """Returns M for `step` = h A, by its eigenvalues."""
    values, vectors = np.linalg.eig(step)
    values = values.astype(complex)
    with np.errstate(all="ignore"):
        logarithms = np.log((1 + (1 - theta) * values) / (1 - theta * values))
        logarithms.real = logarithms.real.clip(np.log(_LEAST_FACTOR), -np.log(_LEAST_FACTOR))
        means = np.where(np.abs(values) < 1e-9, 1.0, logarithms / values)
    return ((vectors * means) @ np.linalg.pinv(vectors)).real


def quick_conversion(step: Tensor, theta: float) -> Tensor:
    """Approximates M for each `step` (system, mode, mode) by Gauss's rule of two points.

    It is differentiable and far cheaper than eigenvalues. The rates of stiff implicit steps tend to 3 / h in it.
    """
    middle = torch.eye(step.shape[-1], dtype=step.dtype, device=step.device).add(step, alpha=0.5 - theta)
    return torch.linalg.solve_ex(torch.baddbmm(middle @ middle, step, step, alpha=-1 / 12), middle).result
