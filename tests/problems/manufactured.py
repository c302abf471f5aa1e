"""Problems whose solutions are chosen first: u_t = div(k grad u) + f, on any mesh and with any boundary."""

import numpy as np

import hpc_ldm

CONDUCTIVITY = 0.7
WAVE_VECTOR = np.array([1.3, -0.9, 1.1])


class Curved:
    """u = (1 + t) sin(k . x + 1). Every scheme is exact for its part in time, so only the mesh errs."""

    def value(self, x, t):
        return (1 + t) * np.sin(self._phase(x))

    def gradient(self, x, t):
        return np.multiply.outer(WAVE_VECTOR[: len(x)], (1 + t) * np.cos(self._phase(x)))

    def source(self, x, t):
        """Gives u_t - div(k grad u)."""
        return np.sin(self._phase(x)) + CONDUCTIVITY * np.sum(WAVE_VECTOR[: len(x)] ** 2) * self.value(x, t)

    def _phase(self, x):
        return np.tensordot(WAVE_VECTOR[: len(x)], x, 1) + 1


class Flat:
    """u = sin(3 t + 1) (k . x + 1). The elements hold it exactly, so only the time steps err."""

    def value(self, x, t):
        return np.sin(3 * t + 1) * (np.tensordot(WAVE_VECTOR[: len(x)], x, 1) + 1)

    def gradient(self, x, t):
        return np.multiply.outer(WAVE_VECTOR[: len(x)], np.full(x.shape[1:], np.sin(3 * t + 1)))

    def source(self, x, t):
        return 3 * np.cos(3 * t + 1) * (np.tensordot(WAVE_VECTOR[: len(x)], x, 1) + 1)


def box_normal(x):
    """Gives the outward normal at points on a box's sides, from their own extent. It is zero anywhere else."""
    flat = x.reshape(len(x), -1)
    is_low, is_high = (np.isclose(flat, ends[:, None], rtol=1e-12, atol=1e-12) for ends in (flat.min(1), flat.max(1)))
    return np.select([is_low, is_high], [-1.0, 1.0]).reshape(x.shape)


def manufactured(exact, boundary, **members):
    """Makes the class. The left side and any hole are fixed for `mixed`, which has radiation on the other sides."""

    class Manufactured(hpc_ldm.Problem):
        """Diffusion with the source and the boundary values that make `exact` its solution."""

        parameters = ("exchange",)
        linear = boundary != "mixed"

        def initial(self, x):
            return exact.value(x, 0)[None]

        def residual(self, u, t):
            if getattr(self, "_loaded_at", None) != t:
                self._load = self.elements.load(lambda x: exact.source(x, t))
                self._loaded_at = t
            return CONDUCTIVITY * self.elements.weak_diffusion(u) - self._load

        def dirichlet(self, x, t):
            is_fixed = ~box_normal(x).any(0)
            if boundary in ("dirichlet", "mixed"):
                is_fixed |= True if boundary == "dirichlet" else x[0] == x[0].min()
            return np.where(is_fixed, exact.value(x, t), np.nan)

        def flux(self, u, x, t):
            conducted = -CONDUCTIVITY * (box_normal(x) * exact.gradient(x, t)).sum(0)
            if boundary == "mixed":
                return conducted + self.mu[0] * ((u + 4) ** 4 - (exact.value(x, t) + 4) ** 4) / 100
            exchange = self.mu[0] * (1 + t + x[0] ** 2) if boundary == "robin" else 0
            return conducted + exchange * (u - exact.value(x, t))

    return type("Manufactured", (Manufactured,), members)
