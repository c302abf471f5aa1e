import re
import runpy
import shutil

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = {
    f"{page.name}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"(?s)```python\n(.*?)```", page.read_text()))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_python_examples_run(name, burgers_run, burgers_data, tmp_path, monkeypatch):
    shutil.copytree(burgers_data, shutil.copytree(burgers_run, tmp_path / "runs/demo") / "data")
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec(EXAMPLES[name], variables)
    if "metrics" in variables:
        assert variables["metrics"]["long_term"]["val"]["all"] < 0.2
    else:
        assert variables["u"].shape[1:] == (len(variables.get("x", range(64))), 1)


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "scripts/reference_pages.py"))["pages"]().items():
        assert path.read_text() == text, "run `make docs`"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text())]
    assert len(links) > 5
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, file, anchor)
