"""Markdown tables, and their places in the docs. A place is between <!-- name --> and <!-- /name -->."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def marked(text: str, is_missed: bool) -> str:
    return f"**{text}, missed**" if is_missed else text


def _split(text: str, name: str) -> list[str]:
    """Returns what stands before a place, in it and after it."""
    return re.split(rf"(?s)(?<=<!-- {name} -->\n)(.*?)(?=<!-- /{name} -->)", text)


def replaced(text: str, sections: Mapping[str, str]) -> str:
    for name, section in sections.items():
        before, _, after = _split(text, name)
        text = f"{before}{section}\n{after}"
    return text


def rewrite(page: Path, sections: Mapping[str, str]) -> None:
    page.write_text(replaced(page.read_text(), sections))


def read_cells(page: Path, name: str, index: int = 0) -> tuple[list[str], list[list[str]]]:
    """Returns the header and the rows of one of a place's tables."""
    text = re.findall(r"(?m)(?:^\|.*\n)+", _split(page.read_text(), name)[1])[index]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
    return header, rows


def read_table(page: Path, name: str, index: int = 0) -> tuple[list[str], dict[str, list[str]]]:
    """Returns the header and the rows by their first cells, which must differ."""
    header, rows = read_cells(page, name, index)
    return header, {row[0]: row[1:] for row in rows}


def rewrite_row(page: Path, name: str, row: Sequence[str]) -> None:
    """Replaces the row that has this first cell, or adds it. A long run so keeps each result as it comes."""
    header, rows = read_table(page, name)
    if len(row) != len(header):
        raise ValueError(f"The table {name} has the columns {header}, which {row} does not fill.")
    rows[row[0]] = list(row[1:])
    rewrite(page, {name: table(header, ([first, *cells] for first, cells in rows.items()))})
