import re
import runpy
import shutil

import interface
import pytest
from support import RELEASED, ROOT

import hpc_ldm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = {
    f"{page.name}-{index}": code
    for page in PAGES
    if page.name != "tutorial.md"  # Its blocks build on each other, and tests/integration/test_tutorial.py runs them.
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
        assert path.read_text() == text, "run `make pages`"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text())]
    assert len(links) > 5
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, file, anchor)


def test_the_reference_has_every_call_and_member():
    """What it offers is a promise, so today's signatures must also be among the released ones."""
    page = (ROOT / "docs/reference/python.md").read_text().replace('"', "'")
    released = (RELEASED / "interface.txt").read_text().splitlines()
    lines = [interface.signature_line(*call) for call in interface.calls().items()]
    assert [line for line in lines if f"`{line}`" not in page or line not in released] == []
    members = {*hpc_ldm.Problem.__annotations__, *dir(hpc_ldm.Problem), *interface.TYPES}
    assert [name for name in members if name[0] != "_" and not re.search(rf"`{name}\b", page)] == []


def test_the_paths_and_names_of_the_maintainers_pages_exist():
    code = "".join(path.read_text() for folder in ("hpc_ldm", "tests") for path in (ROOT / folder).rglob("*.py"))
    words = set(re.findall(r"\w+", code))
    for page in ("architecture.md", "notation.md"):
        quoted = re.findall(r"`([\w./]+)`", (ROOT / "docs" / page).read_text())
        paths = [text for text in quoted if text.endswith(".py")]
        assert [path for path in paths if not ((ROOT / path).exists() or (ROOT / "hpc_ldm" / path).exists())] == []
        assert [text for text in quoted if text.isidentifier() and text not in words] == []
