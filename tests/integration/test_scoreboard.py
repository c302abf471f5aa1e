"""A miniature of `make scoreboard`, and its generated cases against their equations."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.io import savemat
from support import stamps, tiny

from benchmarks.scoreboard import __main__ as command
from benchmarks.scoreboard import generated, peers, rows
from benchmarks.scoreboard.board import OURS, Board
from benchmarks.scoreboard.cases import CASES


@pytest.fixture(autouse=True)
def few_settings(monkeypatch):
    for name, values in (("_RANKS", (2, 4)), ("_RIDGES", (1e-8,)), ("_QUADRATIC_RIDGES", (1e-3,))):
        monkeypatch.setattr(peers, name, values)


def test_a_pass_fills_its_rows_keeps_the_others_and_redoes_nothing(tmp_path, monkeypatch):
    t = np.linspace(0, 1, 40)
    savemat(tmp_path / "burgers_shock.mat", {"t": t, "usol": np.sin(np.linspace(0, 3, 16)[:, None] - 9 * t)})
    page = tmp_path / "page.md"
    page.write_text("<!-- scoreboard -->\n| dye | 1 | 2 | 3 | 4 | 5 | 6 |\n<!-- /scoreboard -->\n")
    monkeypatch.setattr("benchmarks.scoreboard.board.load_config", lambda *_: tiny())
    monkeypatch.setitem(CASES, "stiff", replace(CASES["stiff"], splits=2))
    folders = ["--out", tmp_path / "out", "--published", tmp_path, "--page", page]
    monkeypatch.setattr(sys, "argv", ["scoreboard", "stiff", "burgers-shock", "euler", *map(str, folders)])
    monkeypatch.setattr(command, "start_logging", lambda leads: None)
    command.main()
    done = stamps(tmp_path / "out")
    command.main()
    assert stamps(tmp_path / "out") == done
    text = page.read_text()
    assert text.count("a loss") == 2 and "| dye | 1 | 2 | 3 | 4 | 5 | 6 |" in text and "| euler | not run |" in text
    results = {
        name: Board(tmp_path / "out", tmp_path).results(name, CASES[name]) for name in ("stiff", "burgers-shock")
    }
    figures = [one["figures"][0] for found in results.values() for method, one in found.items() if method != OURS]
    assert len(figures) == 4 and max(figures) < 1e-2  # Every peer is near exact on problems of rank two.
    assert results["stiff"][OURS]["growth"] > 0
    splits = [one["figures"][0] for one in results["stiff"]["POD + RBF"]["each"]]
    assert splits[0] != splits[1] and results["stiff"]["POD + RBF"]["figures"] == [pytest.approx(np.mean(splits))]
    assert "| conv, 2 |" in text and "| conv, 3 |" in text


@pytest.mark.parametrize("methods", [["opinf"], pytest.param(["ResNet"], marks=pytest.mark.acceptance)])
def test_apebenchs_runs_fit_the_board(tmp_path, methods):
    """Its network takes most of a minute to compile."""
    known = {"opinf": peers.operator_inference, "ResNet": partial(peers.apebench_resnet, "diff_burgers", steps=5)}
    case = replace(CASES["apebench-burgers"], peers={method: known[method] for method in methods})
    board = Board(tmp_path, tmp_path, settings=["train.steps=2", "model.kind=conv"])
    board.run("case", case, [OURS, *methods])
    task = board.task("case", case)
    assert [len(task.train), len(task.val), len(task.train[0].t), len(next(task.tests())[0].t)] == [45, 5, 51, 201]
    assert rows.row("case", case, board.results("case", case))[5].startswith(methods[0])


def test_a_win_is_not_marked_and_a_diverged_peer_is_never_the_best():
    results = {
        OURS: {"figures": [0.1, 0.3], "seconds": 90, "threads": 2, "growth": None, "each": [{"kind": "modal"}]},
        "opinf": {"figures": [float("nan"), 0.0]},
        "PyDMD": {"figures": [0.4, 0.1]},
    }
    expected = ["euler", "1.0e-01, 3.0e-01", "modal, 1", "1.5, 2", "", "PyDMD: 4.0e-01, 1.0e-01", "opinf: diverges"]
    assert rows.row("euler", CASES["euler"], results) == expected


def bend(u, spacing, axis):
    return (np.roll(u, 1, axis) - 2 * u + np.roll(u, -1, axis)) / spacing**2


def slope(u, spacing, axis):
    return (np.roll(u, -1, axis) - np.roll(u, 1, axis)) / (2 * spacing)


def test_the_dye_is_the_solution_of_its_fourier_modes():
    run = generated.dye().runs[0]
    k = np.arange(65)
    modes = np.fft.rfft(run.u[0, :, 0]) * np.exp(np.outer(run.t, -1j * run.mu[0] * k - run.mu[1] * k**2))
    np.testing.assert_allclose(run.u[..., 0], np.fft.irfft(modes), atol=1e-8)


def test_the_string_is_the_solution_of_its_sine_modes():
    run = generated.string().runs[0]
    k = np.pi * np.arange(1, 100)
    shapes = np.sin(np.outer(k, np.linspace(0, 1, 128)))
    amplitudes = shapes @ run.u[0, :, 0] * 2 / 127
    np.testing.assert_allclose(run.u[..., 0], amplitudes * np.cos(np.outer(run.t, run.mu[0] * k)) @ shapes, atol=1e-5)


def test_lasdis_burgers_follows_its_characteristics():
    run = generated.lasdi_burgers().tests[0]
    x = np.linspace(-3, 3, 1001)
    start = run.u[0, :, 0]
    np.testing.assert_allclose(np.interp(x + start, x, run.u[1000, :, 0], period=6), start, atol=1e-2)


def test_the_wake_keeps_its_equation():
    q = generated.wake().runs[0].u @ [1, 1j]
    x, dx = np.linspace(-30, 30, 128, retstep=True)
    right = (
        -(2 + 0.4j) * slope(q, dx, 1) + (1 - 1j) * bend(q, dx, 1) + (0.56 - 0.005 * x**2 - (1 + 0.5j) * abs(q) ** 2) * q
    )
    assert abs(q).max() > 0.1 and abs(slope(q, 0.2, 0) - right)[1:-1, 1:-1].max() < 1e-2 * abs(right).max()


def test_the_plate_first_keeps_the_heat_that_enters_it():
    plate = generated.plate()
    run = min(plate.runs, key=lambda one: one.mu[:4].max() * one.mu[4])
    corners = plate.geometry.coords[plate.geometry.cells]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(1 - np.pi * 0.2**2, rel=1e-3)
    assert run.u[1, plate.geometry.cells, 0].mean(1) @ areas == pytest.approx(run.t[1], rel=1e-2)
