"""The Triton programs. kernels/reference.py is the definition, and kernels/gpu.py pads every size to a power of two.

Triton's interpreter cannot show a race, so there is none to have: a program owns what it writes, and reads only
what earlier launches wrote. Its state stays in registers, and neighbours come from `tl.gather`, whose barriers
are the compiler's. Padding holds zero weights and is no point's neighbour, so nothing needs a mask.

A grid is a table `neighbours[tap, point]`, with -1 outside. Filters are [tap, input, output]. For each evaluation
of the vector field, the thin tape has [state, slope] and the wide one [three activations, two raw convolutions].
"""

from typing import TypeAlias

import triton
import triton.language as tl

Pointer: TypeAlias = tl.tensor


@triton.jit
def _places(rows: tl.constexpr, columns: tl.constexpr) -> tl.tensor:
    return tl.arange(0, rows)[:, None] * columns + tl.arange(0, columns)[None, :]


@triton.jit
def _row(values: Pointer, size: tl.constexpr) -> tl.tensor:
    return tl.load(values + tl.arange(0, size))[None, :]


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    """The CPU kernel's rational fit: a vendor's tanh is not in the interpreter. NaN passes."""
    x = tl.where(x > 8.0, 8.0, tl.where(x < -8.0, -8.0, x))
    s = x * x
    p = ((1.14751479e-5 * s + 2.95581089e-3) * s + 0.129303577) * s + 1.0
    q = (((2.47324351e-7 * s + 2.39315376e-4) * s + 2.38357984e-2) * s + 0.462636119) * s + 1.0
    return x * p / q


@triton.jit
def _add_product(total: tl.tensor, a: tl.tensor, b: tl.tensor) -> tl.tensor:
    if a.shape[0] >= 16 and a.shape[1] >= 16 and b.shape[1] >= 16:
        total = tl.dot(a, b, total, input_precision="ieee")
    else:  # This sums over the first axis, because the compiler rewrites the usual form into a TF32 product.
        total += tl.sum(tl.trans(a)[:, :, None] * b[:, None, :], 0)
    return total


@triton.jit
def _convolve(
    x: tl.tensor, weights: Pointer, neighbours: Pointer, taps: tl.constexpr, outputs: tl.constexpr
) -> tl.tensor:
    points: tl.constexpr = x.shape[0]
    inputs: tl.constexpr = x.shape[1]
    total = tl.zeros((points, outputs), tl.float32)
    for tap in range(taps):
        neighbour = tl.load(neighbours + tap * points + tl.arange(0, points))[:, None]
        shifted = tl.gather(x, tl.broadcast_to(tl.maximum(neighbour, 0), (points, inputs)), 0)
        weight = tl.load(weights + tap * inputs * outputs + _places(inputs, outputs))
        total = _add_product(total, tl.where(neighbour >= 0, shifted, 0.0), weight)
    return total


@triton.jit
def _collect(x: tl.tensor, followers: Pointer, most: tl.tensor) -> tl.tensor:
    """Adds up, at each point, the values of the points in `followers[:, point]`, where -1 is none."""
    points: tl.constexpr = x.shape[0]
    total = tl.zeros_like(x)
    for row in range(most):
        follower = tl.load(followers + row * points + tl.arange(0, points))[:, None]
        values = tl.gather(x, tl.broadcast_to(tl.maximum(follower, 0), (points, x.shape[1])), 0)
        total += tl.where(follower >= 0, values, 0.0)
    return total


@triton.jit
def _combine(coefficients: Pointer, stride: tl.constexpr, terms: tl.tensor) -> tl.tensor:
    return tl.sum(tl.load(coefficients + stride * tl.arange(0, terms.shape[0]))[:, None, None] * terms, 0)


@triton.jit
def _replace(terms: tl.tensor, index: tl.tensor, term: tl.tensor) -> tl.tensor:
    return tl.where(tl.arange(0, terms.shape[0])[:, None, None] == index, term[None], terms)


@triton.jit(do_not_specialize=["steps", "stages", "steady", "record"])
def forward(
    start: Pointer,
    dt: Pointer,
    modulation: Pointer,
    head: Pointer,
    head_bias: Pointer,
    middle: Pointer,
    tail: Pointer,
    tail_bias: Pointer,
    tableau: Pointer,
    neighbours: Pointer,
    slope_indices: Pointer,
    path: Pointer,
    thin_tape: Pointer,
    wide_tape: Pointer,
    steps: int,
    stages: int,
    steady: int,
    record: int,
    points: tl.constexpr,
    latent: tl.constexpr,
    hidden: tl.constexpr,
    taps: tl.constexpr,
    slots: tl.constexpr,
) -> None:
    """One sample's rollout. The tableau is [slots + 1, slots], with b last."""
    sample = tl.program_id(0).to(tl.int64)
    thin = _places(points, latent)
    wide = _places(points, hidden)
    slope_index = tl.broadcast_to(tl.load(slope_indices + tl.arange(0, points))[:, None], (points, latent))
    z = tl.load(start + sample * points * latent + thin)
    tl.store(path + sample * (steps + 1) * points * latent + thin, z)
    for step in range(steps):
        size = tl.load(dt + sample * steps + step)
        slopes = tl.zeros((slots, points, latent), tl.float32)
        for stage in range(stages):
            evaluation = (sample * steps + step) * stages + stage
            thin_record = thin_tape + evaluation * 2 * points * latent + thin
            wide_record = wide_tape + evaluation * 5 * points * hidden + wide
            affine = modulation + tl.where(steady != 0, sample, evaluation) * 4 * hidden
            state = z + size * _combine(tableau + stage * slots, 1, slopes)
            activation = _tanh(_convolve(state, head, neighbours, taps, hidden) + _row(head_bias, hidden))
            if record:
                tl.store(wide_record, activation)
            for layer in range(2):
                raw = _convolve(activation, middle + layer * taps * hidden * hidden, neighbours, taps, hidden)
                scale = affine + 2 * layer * hidden
                activation = _tanh(_row(scale, hidden) * raw + _row(scale + hidden, hidden))
                if record:
                    tl.store(wide_record + (1 + layer) * points * hidden, activation)
                    tl.store(wide_record + (3 + layer) * points * hidden, raw)
            slope = _convolve(activation, tail, neighbours, taps, latent) + _row(tail_bias, latent)
            slope = tl.gather(slope, slope_index, 0)
            if record:
                tl.store(thin_record, state)
                tl.store(thin_record + points * latent, slope)
            slopes = _replace(slopes, stage, slope)
        z += size * _combine(tableau + slots * slots, 1, slopes)
        tl.store(path + (sample * (steps + 1) + step + 1) * points * latent + thin, z)


@triton.jit(do_not_specialize=["steps", "stages", "steady", "most_followers"])
def backward(
    path_gradient: Pointer,
    dt: Pointer,
    modulation: Pointer,
    head: Pointer,
    middle: Pointer,
    tail: Pointer,
    tableau: Pointer,
    neighbours: Pointer,
    followers: Pointer,
    thin_tape: Pointer,
    wide_tape: Pointer,
    start_gradient: Pointer,
    dt_gradient: Pointer,
    modulation_gradient: Pointer,
    slope_gradients: Pointer,
    raw_gradients: Pointer,
    steps: int,
    stages: int,
    steady: int,
    most_followers: int,
    points: tl.constexpr,
    latent: tl.constexpr,
    hidden: tl.constexpr,
    taps: tl.constexpr,
    slots: tl.constexpr,
) -> None:
    """The exact adjoint, given the adjoint filters. It leaves each convolution's output gradient for `correlate`."""
    sample = tl.program_id(0).to(tl.int64)
    thin = _places(points, latent)
    wide = _places(points, hidden)
    carried = tl.load(path_gradient + (sample * (steps + 1) + steps) * points * latent + thin)
    for steps_done in range(steps):
        step = steps - 1 - steps_done
        size = tl.load(dt + sample * steps + step)
        state_gradients = tl.zeros((slots, points, latent), tl.float32)
        size_gradient = tl.zeros((points, latent), tl.float32)
        for stages_done in range(stages):
            stage = stages - 1 - stages_done
            evaluation = (sample * steps + step) * stages + stage
            wide_record = wide_tape + evaluation * 5 * points * hidden + wide
            raw_gradient = raw_gradients + evaluation * 3 * points * hidden + wide
            affine = modulation + tl.where(steady != 0, sample, evaluation) * 4 * hidden
            pull = tl.load(tableau + slots * slots + stage) * carried
            pull += _combine(tableau + stage, slots, state_gradients)
            size_gradient += pull * tl.load(thin_tape + (2 * evaluation + 1) * points * latent + thin)
            slope_gradient = _collect(size * pull, followers, most_followers)
            tl.store(slope_gradients + evaluation * points * latent + thin, slope_gradient)
            gradient = _convolve(slope_gradient, tail, neighbours, taps, hidden)
            for layers_done in range(2):
                layer = 1 - layers_done
                activation = tl.load(wide_record + (1 + layer) * points * hidden)
                gradient *= 1.0 - activation * activation
                scale_gradient = modulation_gradient + (2 * evaluation + layer) * 2 * hidden + tl.arange(0, hidden)
                tl.store(scale_gradient, tl.sum(gradient * tl.load(wide_record + (3 + layer) * points * hidden), 0))
                tl.store(scale_gradient + hidden, tl.sum(gradient, 0))
                gradient *= _row(affine + 2 * layer * hidden, hidden)
                tl.store(raw_gradient + (1 + layer) * points * hidden, gradient)
                gradient = _convolve(gradient, middle + layer * taps * hidden * hidden, neighbours, taps, hidden)
            activation = tl.load(wide_record)
            gradient *= 1.0 - activation * activation
            tl.store(raw_gradient, gradient)
            state_gradients = _replace(state_gradients, stage, _convolve(gradient, head, neighbours, taps, latent))
        tl.store(dt_gradient + sample * steps + step, tl.sum(size_gradient))
        carried += tl.sum(state_gradients, 0)
        carried += tl.load(path_gradient + (sample * (steps + 1) + step) * points * latent + thin)
    tl.store(start_gradient + sample * points * latent + thin, carried)


@triton.jit(do_not_specialize=["evaluations"])
def correlate(
    images: Pointer,
    gradients: Pointer,
    neighbours: Pointer,
    partial_sums: Pointer,
    evaluations: int,
    image_stride: tl.constexpr,
    gradient_stride: tl.constexpr,
    points: tl.constexpr,
    inputs: tl.constexpr,
    outputs: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """One sample's part of one tap's weight gradient. The caller adds the parts: atomics would not repeat.

    It takes a `block` of points at a time, which bounds its shared memory.
    """
    sample = tl.program_id(0).to(tl.int64)
    tap = tl.program_id(1)
    total = tl.zeros((inputs, outputs), tl.float32)
    for first in range(0, points, block):
        neighbour = tl.load(neighbours + tap * points + first + tl.arange(0, block))[None, :]
        transposed = neighbour * inputs + tl.arange(0, inputs)[:, None]
        for index in range(evaluations):
            evaluation = sample * evaluations + index
            shifted = tl.load(images + evaluation * image_stride + transposed, neighbour >= 0, 0.0)
            gradient = tl.load(gradients + evaluation * gradient_stride + first * outputs + _places(block, outputs))
            total = _add_product(total, shifted, gradient)
    tl.store(partial_sums + (sample * tl.num_programs(1) + tap) * inputs * outputs + _places(inputs, outputs), total)
