"""Ralston's second-order rollout in JAX, compiled whole."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel

Convolve = Callable[[jax.Array, jax.Array], jax.Array]


def xla_convolution(x: jax.Array, weight: jax.Array) -> jax.Array:
    """x is (batch, *grid, input) and weight is (*taps, input, output)."""
    space = "HW"[: x.ndim - 2]
    layout = (f"N{space}C", f"{space}IO", f"N{space}C")
    return jax.lax.conv_general_dilated(
        x, weight, (1,) * len(space), "SAME", dimension_numbers=layout, precision="highest"
    )


def matrix_product(x: jax.Array, weight: jax.Array) -> jax.Array:
    grid = x.shape[1:-1]
    padded = jnp.pad(x, [(0, 0), *[(1, 1)] * len(grid), (0, 0)])
    shifted = [
        padded[(slice(None), *(slice(tap, tap + side) for tap, side in zip(taps, grid, strict=True)))]
        for taps in itertools.product(range(3), repeat=len(grid))
    ]
    return jnp.matmul(jnp.concatenate(shifted, -1), weight.reshape(-1, weight.shape[-1]), precision="highest")


def _vector_field(convolve: Convolve, weights: Sequence[jax.Array], z: jax.Array, modulation: jax.Array) -> jax.Array:
    head, head_bias, first, second, tail, tail_bias = weights
    modulation = modulation.reshape(len(z), *[1] * (z.ndim - 2), 2, 2, -1)
    hidden = jnp.tanh(convolve(z, head) + head_bias)
    for layer, weight in enumerate((first, second)):
        hidden = jnp.tanh(modulation[..., layer, 0, :] * convolve(hidden, weight) + modulation[..., layer, 1, :])
    return convolve(hidden, tail) + tail_bias


def with_scan(convolve: Convolve, dt: float, start: jax.Array, modulation: jax.Array, *weights: jax.Array) -> jax.Array:
    """modulation is (step, stage, batch, ...), and the result (step, batch, ...)."""
    vector_field = partial(_vector_field, convolve, weights)

    def step(z: jax.Array, stages: jax.Array) -> tuple[jax.Array, jax.Array]:
        first = vector_field(z, stages[0])
        z = z + dt * (first / 4 + 3 / 4 * vector_field(z + 2 / 3 * dt * first, stages[1]))
        return z, z

    return jnp.concatenate([start[None], jax.lax.scan(step, start, modulation)[1]])


def with_diffrax(
    convolve: Convolve, dt: float, start: jax.Array, modulation: jax.Array, *weights: jax.Array
) -> jax.Array:
    steps = len(modulation)
    by_stage = modulation.reshape(-1, *modulation.shape[2:])

    def vector_field(t: jax.Array, z: jax.Array, arguments: tuple) -> jax.Array:
        table, weights = arguments
        return _vector_field(convolve, weights, z, table[jnp.floor(2 * t / dt + 0.1).astype(int)])

    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(vector_field), diffrax.Ralston(), 0.0, steps * dt, dt, start, (by_stage, weights)),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        max_steps=steps,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=steps),
        throw=False,
    ).ys


PEERS = {
    "diffrax, convolutions": partial(with_diffrax, xla_convolution),
    "diffrax, matrix products": partial(with_diffrax, matrix_product),
    "`jax.lax.scan`, convolutions": partial(with_scan, xla_convolution),
    "`jax.lax.scan`, matrix products": partial(with_scan, matrix_product),
}


def prepare(
    peer: Callable[..., jax.Array], inputs: Sequence[Tensor], backward: bool
) -> tuple[Callable[[], object], list]:
    """The call to time, on arrays in JAX's favourite layout and with the modulation ready-made, and its results."""
    start, dt, modulation, *weights = (tensor.numpy(force=True) for tensor in inputs)
    orders = [
        range(start.ndim),
        (1, 2, 0, 3, 4, 5),
        *map(_taps_first, weights),
    ]
    arrays = [jnp.asarray(a.transpose(order)) for a, order in zip([start, modulation, *weights], orders, strict=True)]
    rollout = partial(peer, float(dt[0, 0]))

    @jax.jit
    def compiled(*arrays: jax.Array) -> tuple[jax.Array, ...]:
        if not backward:
            return (rollout(*arrays),)
        path, pull_back = jax.vjp(rollout, *arrays)
        return path, *pull_back(path)

    path, *gradients = map(np.array, compiled(*arrays))
    results = [
        path.swapaxes(0, 1),
        *(g.transpose(np.argsort(order)) for g, order in zip(gradients, orders, strict=False)),
    ]
    return lambda: jax.block_until_ready(compiled(*arrays)), results


def with_modulation(
    peer: Callable[..., jax.Array], model: LatentDynamicsModel, start: Tensor, t: np.ndarray, mu: np.ndarray
) -> tuple[Callable[[], object], np.ndarray]:
    """The call to time, and its path. It computes all stages' modulations at once, and is spared the encoder."""
    dynamics = model.dynamics
    s = dynamics.latent_time(t)
    dt = float(s[1] - s[0])
    frequencies = jnp.asarray(dynamics.clock.table().frequencies)
    constants = dynamics.film.constants(dynamics.scaling(torch.from_numpy(mu[None])))
    film = [jnp.asarray(weight.numpy().T) for weight in dynamics.film.parameters()]
    weights = [jnp.asarray(w.numpy().transpose(_taps_first(w))) for w in dynamics.kernel_weights()]
    arrays = [jnp.asarray(values) for values in (start.numpy(), s[:-1], constants.numpy())]

    @jax.jit
    def compiled(start: jax.Array, s: jax.Array, constants: jax.Array, film: list, weights: list) -> jax.Array:
        angles = (s[:, None] + dt * jnp.asarray([0, 2 / 3])).reshape(-1, 1) * frequencies
        hidden = jnp.concatenate([jnp.sin(angles), jnp.cos(angles), jnp.repeat(constants, len(angles), 0)], 1)
        for layer in range(0, len(film), 2):
            hidden = (
                jnp.matmul(jax.nn.elu(hidden) if layer else hidden, film[layer], precision="highest") + film[layer + 1]
            )
        return peer(dt, start, hidden.reshape(len(s), 2, 1, 2, 2, -1), *weights)

    def call() -> jax.Array:
        return jax.block_until_ready(compiled(*arrays, film, weights))

    return call, np.array(call())[:, 0]


def _taps_first(weight: Tensor | np.ndarray) -> tuple[int, ...]:
    return (*range(2, weight.ndim), 1, 0) if weight.ndim > 1 else (0,)
