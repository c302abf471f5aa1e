"""Small 1D problems whose facts are known, solved by the method of lines."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hpc_ldm

X = np.linspace(0, 1, 48)
PERIOD = 0.83


def bump(centre, width=0.07):
    return np.exp(-(((X - centre) / width) ** 2))


def sine(t):
    return np.sin(2 * np.pi * t / PERIOD)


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


def string(with_velocity=False, count=10):
    """A plucked string, as a sum of its first modes. The parameter is the wave's speed."""
    t = np.linspace(0, 2, 61)
    k = np.pi * np.arange(1, 7)
    shapes = (np.exp(-((k / 9) ** 2)) * np.sin(0.35 * k))[:, None] * np.sin(np.outer(k, X))
    runs = []
    for c in np.linspace(0.9, 1.1, count):
        fields = [np.cos(np.outer(t, c * k)) @ shapes, -(c * k * np.sin(np.outer(t, c * k))) @ shapes]
        runs.append(hpc_ldm.Trajectory(t=t, mu=[c], u=np.stack(fields if with_velocity else fields[:1], -1)))
    return runs


def stiff_decay(ratio):
    """Two modes that fade at rates in this ratio, on logarithmic times."""
    t = np.r_[0, np.geomspace(1e-6, 1, 19)][:, None]
    modes = [np.exp(-r * t) * np.cos(3 * X) + np.exp(-ratio * r * t) * np.cos(7 * X) for r in (1, 1.5, 2)]
    return [hpc_ldm.Trajectory(t=t[:, 0], mu=[r], u=u[..., None]) for r, u in zip((1, 1.5, 2), modes, strict=True)]


def linear_system(mu, t, start=(1.0, 0.0, 0.5)):
    """Three modes: a damped oscillation whose frequency is a parameter, and a decay whose rate is the other."""
    matrix = np.array([[-0.1, mu[0], 0], [-mu[0], -0.1, 0], [0.3, 0, -mu[1]]])
    z = expm(np.multiply.outer(t, matrix)) @ start
    return hpc_ldm.Trajectory(t=t, mu=np.array(mu), u=(z @ np.sin(np.outer([3, 7, 11], X)))[..., None])


def linear_systems(count, t, seed=0):
    return [linear_system(mu, t) for mu in np.random.default_rng(seed).uniform([2, 0.5], [3, 2], (count, 2))]


def van_der_pol(damping, t):
    """A run that starts inside its limit cycle, whose period is about 7."""

    def slope(_, y):
        return [y[1], damping * (1 - y[0] ** 2) * y[1] - y[0]]

    y = solve_ivp(slope, (0, t[-1]), [0.5, 0], "DOP853", t, rtol=1e-10, atol=1e-12).y.T
    return hpc_ldm.Trajectory(t=t, mu=np.array([damping]), u=(y @ np.cos(np.outer([2, 5], X)))[..., None])


def brusselator(feed, t):
    """Two species that react on a limit cycle, with a period of about 7, and diffuse between insulated ends."""

    def slope(_, flat):
        u, v = flat.reshape(2, -1)
        spread = 0.02 * np.diff(np.pad([u, v], [(0, 0), (1, 1)], "reflect"), 2) / X[1] ** 2
        return (spread + np.array([1 + u * u * v - (feed + 1) * u, feed * u - u * u * v])).ravel()

    start = np.r_[1 + 0.5 * np.cos(np.pi * X), np.full_like(X, 3)]
    y = solve_ivp(slope, (0, t[-1]), start, "LSODA", t, rtol=1e-9, atol=1e-11).y.T
    return hpc_ldm.Trajectory(t=t, mu=np.array([feed]), u=y.reshape(len(t), 2, -1).swapaxes(1, 2))
