"""The tutorial, block by block, and what its text claims of the outputs."""

import re
import runpy

import numpy as np
import pytest
from support import ROOT, borrowing_python, launch

TUTORIAL = runpy.run_path(str(ROOT / "scripts/tutorial.py"))


def numbers(text):
    return list(map(float, re.findall(r"\d\.\d+(?:e[+-]\d+)?", text)))


def assert_as_told(folder, places):
    assert list(places) == re.findall(r"(?m)^<!-- (\w+) -->", TUTORIAL["PAGE"].read_text())
    assert float(re.search(r"mean error is ([\d.e-]+)%", places["verdict"])[1]) < 0.1
    assert "warning" not in places["inside"] and np.load(folder / "inside.npz")["estimated_error"].max() < 1e-2
    assert "warning: growth" in places["outside"] and np.load(folder / "outside.npz")["estimated_error"].max() > 0.1
    (before, _), (after, estimate) = (numbers(places[name]) for name in ("before", "after"))
    assert before > 0.05 and after < 0.05 * before and estimate < 0.05
    assert (np.loadtxt(folder / "next.csv", delimiter=",", skiprows=1)[:, 0] > 4).all()
    true = runpy.run_path(str(folder / "front.py"))["simulate"](np.array([7.0, 0.01]))
    assert numbers(places["exported"]) == pytest.approx([true.u[-1].mean()], abs=5e-3)
    assert (folder / "first.png").exists() and (folder / "second.png").exists()


def test_the_tutorial_does_what_it_says(tmp_path):
    assert_as_told(tmp_path, TUTORIAL["follow"](tmp_path))


@pytest.mark.acceptance
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_needs_no_clone(tmp_path, source):
    """The new environment borrows our libraries, so that only the committed hpc-ldm is built and installed."""
    python = borrowing_python(tmp_path / "venv")
    pip = ["env", f"--chdir={tmp_path}", python, "-m", "pip"]
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        assert launch(*pip, "wheel", "--no-deps", package, timeout=1800).returncode == 0
        (package,) = tmp_path.glob("*.whl")
    install = launch(*pip, "install", "--no-deps", "--ignore-installed", package, timeout=1800)
    assert install.returncode == 0, install.stderr
    (tmp_path / "work").mkdir()
    assert_as_told(tmp_path / "work", TUTORIAL["follow"](tmp_path / "work", python.parent))
