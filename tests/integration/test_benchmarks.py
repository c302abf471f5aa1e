import os
import re
import sys

import pytest
import torch
from support import DEVICE, ROOT, launch

from benchmarks import __main__ as command
from benchmarks import gpu
from benchmarks.__main__ import PAGE, SECTIONS
from benchmarks.timing import Bench, require_agreement


def test_a_miniature_runs_and_every_peer_agrees():
    result = launch(
        sys.executable, "-m", "benchmarks", "--miniature", timeout=900, PYTHONPATH=str(ROOT), TRITON_INTERPRET="0"
    )
    assert result.returncode == 0, result.stderr
    assert all(name in result.stdout for name in ("torchode", "diffrax", "hpc-ldm, portable", "the final state"))
    assert "sm_80 | sm_90 | gfx942" in result.stdout
    assert len(re.findall(r"\| \d+ / \d+ / \d+ ", result.stdout)) == 18  # programs, grids and targets


def test_one_core_does_not_rewrite_the_page(monkeypatch, capsys):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    monkeypatch.setattr(sys, "argv", ["benchmarks"])
    monkeypatch.setattr(command, "describe_machine", lambda: pytest.fail("the run would start"))
    with pytest.raises(SystemExit):
        command.main()
    assert "need two cores" in capsys.readouterr().err


def test_the_gpu_section_runs_and_every_peer_agrees():
    with torch.compiler.set_stance("force_eager"):
        assert "Triton" in gpu.timings(Bench(miniature=True), DEVICE.type)


def test_a_contender_that_disagrees_stops_the_run():
    with pytest.raises(SystemExit, match=r"wrong differs by 1\.0e-03"):
        require_agreement("wrong", [torch.full((3,), 1.001)], [torch.ones(3)])


def test_the_page_has_a_place_for_each_section():
    assert all(f"<!-- {name} -->\n" in PAGE.read_text() for name in SECTIONS)
