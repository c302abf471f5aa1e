"""Markdown tables, and their places in the docs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def rewrite(page: Path, sections: Mapping[str, str]) -> None:
    """Each section goes between <!-- name --> and <!-- /name -->."""
    text = page.read_text()
    for name, section in sections.items():
        before, _, after = re.split(rf"(?s)(?<=<!-- {name} -->\n)(.*?)(?=<!-- /{name} -->)", text)
        text = f"{before}{section}\n{after}"
    page.write_text(text)
