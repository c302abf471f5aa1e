"""Problems that random signals drive, each solved far more finely than its snapshots."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hpc_ldm


def smooth_signal(random, time_scale=1.0):
    """Draws a function of time from a Gaussian process with unit variance, as a sum of random cosines."""
    frequencies = random.normal(size=64) / time_scale
    phases = random.uniform(0, 2 * np.pi, 64)
    return lambda t: np.sqrt(2 / 64) * np.cos(np.multiply.outer(t, frequencies) + phases).sum(-1)


def travelling_source(seed, end=10.0, step=0.1, swing=4 / 3):
    """z_t = 0.05 z_xx - 0.02 z + A(t) cos(pi x - P(t)) on a ring, from zero.

    This is test case 1b of Regazzoni et al.'s LDNets. Their ranges of A and P are three standard deviations here.
    """
    random = np.random.default_rng(seed)
    amplitude, phase = (smooth_signal(random) for _ in range(2))

    def inputs(t):
        return np.stack([2 / 5 + 2 / 15 * amplitude(t), swing * phase(t)], -1)

    t = np.linspace(0, end, round(end / step) + 1)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    delays = step * (nodes + 1) / 2
    rate = 0.05 * np.pi**2 + 0.02
    a, p = np.moveaxis(inputs(t[1:, None] - delays), -1, 0)
    gains = (a * np.exp(-1j * p - rate * delays)) @ weights * step / 2
    mode = [0.0]
    for gain in gains:
        mode.append(mode[-1] * np.exp(-rate * step) + gain)
    u = np.outer(mode, np.exp(1j * np.pi * np.linspace(-1, 1, 100, endpoint=False))).real
    return hpc_ldm.Trajectory(t=t, mu=np.zeros(0), u=u[..., None], inputs=inputs(t))


def driven_burgers(seed, end=4.0, step=0.04, points=64, is_smooth=False):
    """u_t + u u_x = 0.1 u_xx - 0.3 u + a(t) sin x + b(t) cos 2x on a ring, from zero.

    The solver gets the inputs as a dataset has them, linear between the snapshots, unless it `is_smooth`.
    """
    t = np.linspace(0, end, round(end / step) + 1)
    random = np.random.default_rng(seed)
    first, second = (smooth_signal(random, 0.5) for _ in range(2))
    if not is_smooth:
        first, second = (partial(np.interp, xp=t, fp=signal(t)) for signal in (first, second))
    x = np.linspace(0, 2 * np.pi, points, endpoint=False)
    k = np.arange(points // 2 + 1)

    def slope(t, u):
        inner = np.fft.irfft(-0.5j * k * np.fft.rfft(u**2) - 0.1 * k**2 * np.fft.rfft(u))
        return inner - 0.3 * u + 0.5 * first(t) * np.sin(x) + 0.5 * second(t) * np.cos(2 * x)

    u = [0 * x]
    for gap in pairwise(t):
        u.append(solve_ivp(slope, gap, u[-1], first_step=step / 4, rtol=1e-7, atol=1e-9).y[:, -1])
    return hpc_ldm.Trajectory(t=t, mu=np.zeros(0), u=np.array(u)[..., None], inputs=np.c_[first(t), second(t)])


def heated_modes(t, inputs, diffusivity=1.0, points=16):
    """Solves u_t = diffusivity u_xx + a(t) sin x + b(t) sin 2x from zero, exactly for piecewise linear inputs."""
    x = np.linspace(0, np.pi, points)
    system = np.zeros((6, 6))
    system[:2, :2] = np.diag([-diffusivity, -4 * diffusivity])
    system[:4, 2:] += np.eye(4)
    z = [np.zeros(2)]
    for gap, first, last in zip(np.diff(t), inputs, inputs[1:], strict=False):
        z.append((expm(gap * system) @ np.r_[z[-1], first, (last - first) / gap])[:2])
    u = np.array(z) @ np.sin(np.outer([1, 2], x))
    return hpc_ldm.Trajectory(t=t, mu=np.array([diffusivity]), u=u[..., None], inputs=inputs)
