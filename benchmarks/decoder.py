"""Decoding 1000 snapshots with the presets' decoders, on one core."""

import os
from collections.abc import Callable, Iterator
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.cases import NAMES
from benchmarks.page import table
from benchmarks.timing import Bench, ms, one_core, require_agreement, times
from hpc_ldm.config.loading import load_config
from hpc_ldm.kernels import dispatch, native, reference
from hpc_ldm.kernels.self_check import coder_inputs
from hpc_ldm.kernels.shapes import CoderLayout

GRIDS = {"burgers": (16,), "adr": (4, 4)}
CHUNK = 25  # PyTorch is fastest on pieces that stay in cache


def plain(x: Tensor, weights: list[Tensor], layout: CoderLayout) -> Tensor:
    return reference.coder(x, weights, layout)


def channels_last(x: Tensor, weights: list[Tensor], layout: CoderLayout) -> Tensor:
    """PyTorch has this format only from 2D up, so a 1D grid goes in as one row."""
    functional = torch.nn.functional
    take = iter(weights).__next__
    activate = reference.ACTIVATIONS[layout.activation]
    stretch = (1.0, 2.0) if layout.dimension == 1 else (2.0, 2.0)

    def convolve(hidden: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        return functional.conv2d(hidden, weight, bias, padding=[side // 2 for side in weight.shape[2:]])

    hidden = convolve((x[:, None] if layout.dimension == 1 else x).movedim(-1, 1), take(), take())
    hidden = hidden.contiguous(memory_format=torch.channels_last)
    for level, width in enumerate(layout.widths):
        if width != hidden.shape[1]:
            hidden = convolve(hidden, take())
        if level:
            hidden = functional.interpolate(hidden, scale_factor=stretch, mode="bilinear")
        inner = convolve(activate(hidden), take(), take())
        hidden = convolve(activate(inner), take(), take()).add_(hidden)
    patches = convolve(hidden, take(), take())
    return (patches if layout.dimension == 1 else functional.pixel_shuffle(patches, 2)).movedim(1, -1)


def contenders(x: Tensor, weights: list[Tensor], layout: CoderLayout) -> dict[str, Callable[[], Tensor]]:
    as_rows = [weight[:, :, None] if weight.ndim == 3 else weight for weight in weights]
    last = [w.contiguous(memory_format=torch.channels_last) if w.ndim == 4 else w for w in as_rows]
    frozen = [torch.nn.Parameter(weight, requires_grad=False) for weight in last]
    compiled = torch.compile(lambda z: channels_last(z, frozen, layout), dynamic=False, options={"freezing": True})

    def in_chunks(decode: Callable[[Tensor], Tensor]) -> Callable[[], Tensor]:
        return lambda: torch.cat([decode(chunk) for chunk in x.split(CHUNK)])

    def fused(instructions: str) -> Tensor:
        os.environ[native.OVERRIDE] = instructions
        return dispatch.coder(x, weights, layout, "cpu")

    return {
        "eager, whole batch": lambda: plain(x, weights, layout),
        f"eager, {CHUNK} at a time": in_chunks(lambda z: plain(z, weights, layout)),
        f"channels-last, {CHUNK} at a time": in_chunks(lambda z: channels_last(z, last, layout)),
        f"compiled, frozen weights, channels-last, {CHUNK} at a time": in_chunks(compiled),
        **{f"**hpc-ldm, {name}**": lambda name=name: fused(name) for name in native.instruction_sets()},
    }


def run(bench: Bench) -> Iterator[str]:
    columns = {}
    for preset, grid in GRIDS.items():
        settings = load_config(preset).model
        layout = CoderLayout(len(grid), 1, 1, tuple(settings.widths), is_decoder=True, activation=settings.activation)
        x, *weights = coder_inputs(bench.size(1000, 2), grid, layout)
        with one_core(), torch.no_grad(), patch.dict(os.environ):
            calls = contenders(x, weights, layout)
            expected = plain(x, weights, layout)
            for name, call in calls.items():
                require_agreement(name, [call()], [expected])
            columns[NAMES[preset]] = bench.race(calls, rounds=9)
    rows = [[name, *(ms(column[name].median) for column in columns.values()), ""] for name in calls]
    peers, builds = ([name for name in calls if ("hpc-ldm" in name) == ours] for ours in (False, True))
    for build, target in zip(builds[:-1] or builds, ("4x", "1x"), strict=False):
        ratios = (min(column[name].median for name in peers) / column[build].median for column in columns.values())
        rows.append([f"{build.strip('*')} over PyTorch's best", *map(times, ratios), target])
    yield table(["ms", *columns, "target"], rows)
