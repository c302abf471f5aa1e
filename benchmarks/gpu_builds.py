"""Compiles the Triton programs for GPUs that need not be there, and reads what each would occupy."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, CompiledKernel

from benchmarks.page import table
from benchmarks.rollout import caller, problem
from benchmarks.timing import Bench
from hpc_ldm.kernels import gpu, gpu_launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# These are the presets' latent grids, and the largest that the defaults choose: in 1D with a mirror's ghost points.
_GRIDS = {"16 points": (16,), "4 x 4": (4, 4), "16 x 16": (16, 16), "264 points": (264,)}
_MINIATURE_GRIDS = {name: _GRIDS[name] for name in ("16 points", "16 x 16")}
Program = tuple[ASTSource, dict[str, int]]  # A program comes with the options of its launch.
_POINTERS = {"torch.float32": "*fp32", "torch.int32": "*i32"}


def launched_programs(grid: tuple[int, ...]) -> list[Program]:
    """Lists the programs that one forward and backward pass launches, without repeats."""
    found = {}

    def record(program: Any, _: tuple[int, ...], *arguments: Any) -> None:
        signature = {}
        constants = {}
        aligned = {}
        for parameter, value in zip(program.params, arguments, strict=True):
            if parameter.is_constexpr:
                signature[parameter.name] = "constexpr"
                constants[parameter.name] = value
            elif isinstance(value, Tensor):
                signature[parameter.name] = _POINTERS[str(value.dtype)]
                aligned[(parameter.num,)] = [["tt.divisibility", 16]]
            else:
                signature[parameter.name] = "i32"
        found[program, *constants.values()] = (
            ASTSource(program, signature, constants, aligned),
            gpu_launch.options(program, arguments),
        )

    with patch.object(gpu_launch, "launch", record):
        caller(gpu.rollout, problem(grid, 2, 2), backward=True)()
    return list(found.values())


def resources(kernel: CompiledKernel) -> tuple[int, int, int]:
    """Registers a thread, bytes spilled a thread, and bytes of shared memory."""
    if "amdgcn" in kernel.asm:
        registers, spilled = (
            re.search(rf"\.{name}:\s*(\d+)", kernel.asm["amdgcn"])[1]
            for name in ("vgpr_count", "private_segment_fixed_size")
        )
    else:
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
        registers, spilled = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    return int(registers), int(spilled), kernel.metadata.shared


def build(program: Program, target: GPUTarget) -> CompiledKernel:
    program_ast, options = program
    kernel = triton.compile(program_ast, target=target, options=options)
    if coarse := re.search(r"\S*[tx]f32\S*", kernel.asm["amdgcn" if target.backend == "hip" else "ptx"]):
        raise SystemExit(f"{program_ast.name} is not true float32 on {target.arch}: it has {coarse[0]}.")
    return kernel


def run(bench: Bench) -> Iterator[str]:
    rows = []
    for name, grid in bench.size(_GRIDS, _MINIATURE_GRIDS).items():
        programs = launched_programs(grid)
        for program in dict.fromkeys(source.name for source, _ in programs):
            cells = []
            for target in TARGETS.values():
                sizes = [resources(build(one, target)) for one in programs if one[0].name == program]
                cells.append(" / ".join(str(max(column)) for column in zip(*sizes, strict=True)))
            rows.append([f"{program}, {name}", *cells])
    yield table(["registers / bytes spilled / bytes of shared memory", *TARGETS], rows)
