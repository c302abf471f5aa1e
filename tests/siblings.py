"""Small 1D problems whose facts are known, solved by the method of lines."""

import numpy as np
from scipy.integrate import solve_ivp

import hpc_ldm

X = np.linspace(0, 1, 48)


def bump(centre, width=0.07):
    return np.exp(-(((X - centre) / width) ** 2))


def pulse(t):
    return np.exp(-(((t - 1.2) / 0.25) ** 2))


def rod(forcing, count=16, times=61, end=3.0, start=0.0, cubic=0.0, moves=False, noise=0.0, seed=0):
    """u_t = D u_xx - u - cubic u^3 + 5 forcing(t) bump(x) with insulated ends, from start cos(pi x).

    The parameters are D, and the source's strength or, if it `moves`, its place.
    """
    random = np.random.default_rng(seed)
    t = np.linspace(0, end, times)
    mu = random.uniform([0.01, 0.3], [0.025, 0.7], (count, 2))
    sources = 5 * (bump(mu[:, 1:]) if moves else 2 * mu[:, 1:] * bump(0.4))

    def slope(time, flat):
        u = flat.reshape(count, -1)
        bend = np.diff(np.pad(u, [(0, 0), (1, 1)], "reflect"), 2) / X[1] ** 2
        return (mu[:, :1] * bend - u - cubic * u**3 + forcing(time) * sources).ravel()

    initial = np.tile(start * np.cos(np.pi * X), count)
    u = solve_ivp(slope, (0, end), initial, t_eval=t, rtol=1e-8, atol=1e-10, max_step=0.02).y.reshape(count, len(X), -1)
    u = u + random.normal(0, noise * u.std(), u.shape)
    return [hpc_ldm.Trajectory(t=t, mu=one, u=values.T[..., None]) for one, values in zip(mu, u, strict=True)]
