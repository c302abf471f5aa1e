"""A solver of your own, as a function from parameters to a trajectory. It could as well start another program.

hpc-ldm run examples/black_box.toml --out runs/black-box
"""

import numpy as np

import hpc_ldm


def drifting_pulse(mu):
    """u_t + speed u_x = diffusivity u_xx on a ring, by Fourier series."""
    speed, diffusivity = mu
    x = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    t = np.linspace(0, 6, 61)
    start = np.fft.rfft(np.exp(4 * (np.cos(x) - 1)))
    k = np.arange(len(start))
    u = np.fft.irfft(start * np.exp(np.outer(t, -1j * speed * k - diffusivity * k**2)))
    return hpc_ldm.Trajectory(t=t, mu=mu, u=u[..., None])


drifting_pulse.parameters = ("speed", "diffusivity")
drifting_pulse.fields = ("dye",)
