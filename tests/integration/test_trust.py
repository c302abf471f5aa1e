"""`make trust` in miniature, and at full size on the shipped models and on Burgers' loop."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scoreboard.board import OURS, Board
from benchmarks.scoreboard.cases import CASES
from benchmarks.timing import Bench
from benchmarks.trust import tables
from benchmarks.trust.coverage import AIMS, LARGEST_RATIO, snapshot_coverage
from benchmarks.trust.growing import Growth
from benchmarks.trust.states import MOST_FALSE_ALARMS, missed_and_false
from benchmarks.trust.subjects import SHIPPED, board_subject, paper_subject
from benchmarks.trust.wider import wider_draws

pytestmark = pytest.mark.filterwarnings("ignore:.*the model was trained on")


@pytest.mark.parametrize("runs", [4, pytest.param(64, marks=pytest.mark.acceptance)])
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_knows_its_errors_and_its_states(name, runs):
    subject = paper_subject(name, name, runs)
    found = snapshot_coverage(subject)
    print(found)
    assert found.keys() == AIMS.keys()
    assert all(one.share >= AIMS[key] and one.ratio <= LARGEST_RATIO for key, one in found.items())
    missed, false = missed_and_false(subject)
    assert not missed and false <= MOST_FALSE_ALARMS


def test_a_kept_model_of_the_scoreboard_gets_its_row(tmp_path):
    board = Board(tmp_path, tmp_path, settings=["train.steps=2", "model.kind=conv"])
    assert board_subject(board, "stiff", 2) is None
    board.run("stiff", replace(CASES["stiff"], peers={}), [OURS])
    subject = board_subject(board, "stiff", 2)
    assert [one.run.t[-1] for one in (*subject.tests, *subject.wider)] == [2.5] * 4
    text = tables.estimates([tables.estimate_row("stiff", subject, Bench(miniature=True)), ["dye", "not run"]])
    assert text.count("%") == 6 and len({line.count("|") for line in text.splitlines()}) == 1


def test_wider_draws_leave_one_range_each_and_span_four_times_its_width():
    mu = wider_draws([(10, 11), (0.1, 1.1)], 400, seed=0)
    assert (((mu < [10, 0.1]) | (mu > [11, 1.1])).sum(1) == 1).all() and mu.min() > 0
    np.testing.assert_allclose(np.ptp(mu, axis=0), 4, rtol=0.03)


def test_both_comparisons_of_a_growing_model_run(tmp_path):
    small = ["problem.nodes=64", "problem.steps=50", "model.widths=[8]", "sampling.low=[0.05]"]
    text = tables.growing([Growth(tmp_path, 0, steps=10, settings=[*small, "sampling.outer_low=[0.05]"], tests=2)])
    assert "(10 steps" in text and "(3 steps" in text


@pytest.mark.acceptance
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_chosen_simulations_halve_the_largest_error(tmp_path, seed):
    chosen, spaced = Growth(tmp_path, seed).chosen_and_spaced()
    print(chosen, spaced)
    assert chosen.largest < spaced.largest / 2


@pytest.mark.acceptance
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_an_earlier_model_saves_two_thirds_of_the_steps(tmp_path, seed):
    continued, fresh = Growth(tmp_path, seed).continued_and_fresh()
    print(continued, fresh)
    assert continued.mean <= fresh.mean
