"""A miniature of `make results`."""

from dataclasses import replace

import pytest

from benchmarks.accuracy import advice, shipped, untold, variants
from benchmarks.accuracy.__main__ import PAGE, SECTIONS
from benchmarks.accuracy.short_runs import Lab
from benchmarks.page import read_table, rewrite, rewrite_row
from hpc_ldm.config.loading import load_config
from hpc_ldm.evaluation import evaluate


def test_the_short_runs_fill_their_tables(tmp_path, monkeypatch):
    few = ["problem.steps=25", "problem.final_time=0.75", "sampling.interp=1", "sampling.extrap=1"]
    settings = {"burgers": [*few, "sampling.points=[2]"], "adr": [*few, "sampling.points=[2,2,2]"]}
    lab = Lab(tmp_path / "data", tmp_path / "runs", steps=1, data_settings=settings)
    monkeypatch.setattr(variants, "ABLATIONS", {name: {"changed": ["train.loss=squared"]} for name in settings})
    monkeypatch.setattr(advice, "CASES", [replace(advice.CASES[-1], steps=1, size=2)])
    monkeypatch.setattr(evaluate, "render_page", lambda *_: "<title>hpc-ldm: ")
    tables = [section(lab) for section in (variants.recipes, variants.encoding, variants.schemes, advice.advice)]
    assert [text.count("\n| ") for text in tables] == [13, 4, 9, 2]
    assert "nan" not in "".join(tables)


@pytest.mark.parametrize("problem", variants.ABLATIONS)
def test_every_ablation_changes_its_preset(problem):
    plain = load_config(f"{problem}-quick")
    assert all(load_config(f"{problem}-quick", changes) != plain for changes in variants.ABLATIONS[problem].values())


def test_misses_are_marked(monkeypatch):
    errors = {"train": 1e-3, "all": 2e-3}
    steps = [{"step": step, "largest_at_training_times": error} for step, error in ((1, 1.5), (2, 1), (4, 9))]
    metrics = {
        "long_term": {"interp": errors, "extrap": errors},
        "short_term": {},
        "intervals": {"train_until": 1},
        "paper": {"long_term": {"interp": {"train": 2e-3, "all": 1e-3}}, "short_term": {}},
        "time_continuity": {split: {"training_step": 2, "steps": steps} for split in ("interp", "extrap")},
        "zero_stability": {"interp": {"mean": {"0.2": {"extrapolation": 0.01}}}},
    }
    monkeypatch.setattr(shipped, "metrics_of", lambda *_: metrics)
    assert "| interp | 1.00e-03 (2.00e-03) | **2.00e-03 (1.00e-03), missed** |" in shipped.tables(None, "adr")
    assert "| **1.00e-03 (5e-04), missed** | 1.00e-03 (3e-03) |" in shipped.targets(None)
    assert "**1.50 (1.2), missed**" in shipped.targets(None)


def test_each_section_has_its_place(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE.read_text())
    rewrite(page, dict.fromkeys(SECTIONS, "anew"))
    assert page.read_text().count("-->\nanew\n<!-- /") == len(SECTIONS)


def test_a_row_is_replaced_or_added(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- it -->\n| a | b |\n| --- | --: |\n| x | 1 |\n| y |  |\n<!-- /it -->\nafter\n")
    for row in (["x", "2"], ["z", "3"]):
        rewrite_row(page, "it", row)
    assert read_table(page, "it") == (["a", "b"], {"x": ["2"], "y": [""], "z": ["3"]})
    assert page.read_text().endswith("| z | 3 |\n<!-- /it -->\nafter\n")
    with pytest.raises(ValueError, match="does not fill"):
        rewrite_row(page, "it", ["x"])


def test_the_figures_that_no_fact_beats_are_counted(monkeypatch):
    paper = {"long_term": {"interp": {"all": 2e-3}, "extrap": {"all": 1e-3}}}
    metrics = {"long_term": {"interp": {"all": 1e-3}, "extrap": {"all": 3e-3}}, "paper": paper}
    monkeypatch.setattr(untold, "metrics_of", lambda *_: metrics)
    assert "| `adr` | 1 of 2 | 1.00e-03 | 3.00e-03 | 3.00: long term, extrap, all |" in untold.untold(None)
