import sys
from pathlib import Path

import pytest
import torch
from support import launch

from benchmarks.__main__ import PAGE, SECTIONS
from benchmarks.timing import require_agreement


def test_a_miniature_runs_and_every_peer_agrees():
    root = str(Path(__file__).parent.parent)
    # Compiling would take minutes, and tests nothing of ours.
    result = launch(sys.executable, "-m", "benchmarks", "--miniature", PYTHONPATH=root, TORCH_COMPILE_DISABLE="1")
    assert result.returncode == 0, result.stderr
    assert all(name in result.stdout for name in ("torchode", "diffrax", "hpc-ldm, portable", "the final state"))


def test_a_contender_that_disagrees_stops_the_run():
    with pytest.raises(SystemExit, match=r"wrong differs by 1\.0e-03"):
        require_agreement("wrong", [torch.full((3,), 1.001)], [torch.ones(3)])


def test_the_page_has_a_place_for_each_section():
    assert all(f"<!-- {name} -->\n" in PAGE.read_text() for name in SECTIONS)
