"""Tables of numbers as spreadsheets and solvers save them."""

import codecs
import csv
import io
import logging
import re
import warnings
from collections import Counter
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import FileRef, reading
from hpc_ldm.importing.readers.base import TableReader
from hpc_ldm.importing.readers.written_numbers import PLAIN, are_labels, decimal_mark, is_number, value_of
from hpc_ldm.importing.tables import Decimal, Reading, Table

log = logging.getLogger(__name__)

Sheet = tuple[np.ndarray, tuple[str, ...] | None]  # (row, column), and the header
_Row = tuple[int, dict[int, str]]  # A row is its line's number, and its filled cells by column.

_LARGEST_FILE = 2**28
_UNIT = re.compile(r"-|\[.*\]|\(.*\)")
_COMMENT = re.compile(r"[ \t]*(?!#(DIV/0|N/A|VALUE|REF|NUM|NAME|NULL)\b)[#%]+ *")  # A spreadsheet's errors are cells.
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_NO_SEPARATOR = "\x1f"
_SAMPLED_LINES = 60


def _read(ref: FileRef, decimal: Decimal | None) -> Table:
    """A key picks one column by its header."""
    readings = []
    for flags, sheet in _Text(ref.path, decimal, may_lack_values=False).sheets().items():
        values, names = with_column(ref, sheet)
        readings.append(Reading(values, names, flags, is_transposed=False))
        if not names:
            readings.append(Reading(values.T, None, flags, is_transposed=True))
    return Table(ref, readings)


def with_column(ref: FileRef, sheet: Sheet) -> Sheet:
    """Keeps the column that the key names, if there is one."""
    values, names = sheet
    if ref.key is None:
        return sheet
    if ref.key not in (names or ()):
        raise HpcLdmError(f"{ref.path} has no column {ref.key!r}. Its header is {names or 'missing'}.")
    return values[:, [(names or ()).index(ref.key)]], (ref.key,)


def read_sheet(path: Path, decimal: Decimal | None) -> Sheet:
    """Reads a table of snapshots, which may be long and may hold NaN."""
    text = _Text(path, decimal, may_lack_values=True)
    sheets = text.plain_sheets() or text.sheets()
    if len(sheets) > 1:
        raise HpcLdmError(f"In {path} the commas may part cells or mark decimals. Add {' or '.join(sheets)}.")
    return sheets.popitem()[1]


def _decoded(path: Path) -> str:
    if path.stat().st_size > _LARGEST_FILE:
        raise HpcLdmError(f"{path} is larger than {_LARGEST_FILE >> 20} MiB, the limit of a table. Use a .npy file.")
    with reading(path):
        content = path.read_bytes()
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
        if encoding is None and 0 in content[:2]:
            encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
        try:
            text = content.decode(encoding or "utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode(encoding or "cp1252", "strict" if encoding else "replace")
    if "\0" in text:
        raise HpcLdmError(f"{path} is neither text nor an array file. Save it as CSV, or as an array such as .npy.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{MINUS SIGN}", "-")


class _Text:
    """A file's lines, with its comments set apart."""

    def __init__(self, path: Path, decimal: Decimal | None, may_lack_values: bool) -> None:
        self._path = path
        self._decimal = decimal
        self._may_lack_values = may_lack_values
        self._lines = _decoded(path).split("\n")

    def plain_sheets(self) -> dict[str, Sheet] | None:
        """Leaves all but the first lines to NumPy, if it reads the last of those as they are read here."""
        head = self._lines[:_SAMPLED_LINES]
        rest = self._lines[_SAMPLED_LINES - 1 :]
        if len(rest) < _SAMPLED_LINES:
            return None
        try:
            with warnings.catch_warnings(action="error"):
                values = np.loadtxt(rest, delimiter="," if "," in rest[0] else None, comments=None, ndmin=2)
            sheets = self.sheets(head)
        except (ValueError, UserWarning):
            return None
        (first, names), *others = sheets.values()
        if others or not np.array_equal(first[-1], values[0], equal_nan=True):
            return None
        return {"": (np.concatenate([first[:-1], values]), names)}

    def sheets(self, lines: list[str] | None = None) -> dict[str, Sheet]:
        """Returns each way to read the file, under the flag that would choose it."""
        text, comments = _without_comments(self._path, lines or self._lines)
        decimal = self._decimal
        lines = [line.strip(" ") for line in re.sub(r'"[^"\n]*"', "q", text).split("\n") if line.strip(" ,;\t")]
        last = lines[-1] if lines else ""
        separator = next((mark for mark in ";\t|" if mark in last), None)
        # Numbers between spaces may have commas only within them, where a table with commas would have one alone.
        words = last.split(" ")
        if (
            not separator
            and len(words) > 1
            and ("," not in last or all(PLAIN.fullmatch(w) and w[-1] != "," != w[0] for w in words if w))
        ):
            separator = " "
        sheet = partial(self._sheet, text, comments)
        if separator:
            return {"": sheet(separator, decimal)}
        # Commas part the cells, or they are the decimal marks of a single column.
        body = list(takewhile(lambda line: PLAIN.fullmatch(line) and "." not in line, reversed(lines)))
        above = lines[: len(lines) - len(body)][-1:] or list(comments.values())[-1:]
        has_commas = ["," in line for line in (*body, *above)]
        if decimal == "point" or not any(has_commas[: len(body)]) or (above and all(has_commas) and not decimal):
            return {"": sheet(",", decimal)}
        if decimal == "comma" or not all(has_commas):
            return {"": sheet(_NO_SEPARATOR, decimal)}
        return {"--decimal point": sheet(",", "point"), "--decimal comma": sheet(_NO_SEPARATOR, "comma")}

    def _sheet(self, text: str, comments: dict[int, str], separator: str, decimal: Decimal | None) -> Sheet:
        path = self._path
        header, body = _header_and_body(path, _rows(path, text, separator))
        header = header or _commented_header(path, comments, separator, body)
        columns = _number_columns(path, header, body)
        cells = [cells.get(column, "") for _, cells in body for column in columns]
        mark = decimal or decimal_mark(path, cells, may_group_by_points=separator == ";")
        values = np.array([[self._value(row, column, mark) for column in columns] for row in body])
        if columns[1:] and set(columns) - set(header) == {0} and (np.diff(values[:, 0]) == 1).all():
            values = values[:, 1:]
            columns = columns[1:]  # The first column held the unnamed row numbers of pandas and R.
        return values, tuple(" ".join(header[c].split()) for c in columns) if set(columns) <= set(header) else None

    def _value(self, row: _Row, column: int, mark: Decimal) -> float:
        cell = row[1].get(column, "")
        value = value_of(cell, mark)
        if value is None or not (self._may_lack_values or np.isfinite(value)):
            raise HpcLdmError(
                f"{self._path}, line {row[0]}, column {column + 1}: {repr(cell) if cell else 'an empty cell'} is not a "
                f"finite number with a decimal {mark}. Write each plainly, without units."
            )
        return value


def _without_comments(path: Path, lines: list[str]) -> tuple[str, dict[int, str]]:
    """Blanks the lines behind # or %, and returns them by their numbers. Rows with labels such as #1 stay."""
    marks = {number: found for number, line in enumerate(lines, 1) if (found := _COMMENT.match(line))}
    plain = ["" if number in marks else line for number, line in enumerate(lines, 1)]
    if not any(re.search(r"(^|[\s,;|\"])[-+.]?[0-9]", line) for line in plain):
        marks = {number: found for number, found in marks.items() if not re.match(r"#[0-9]", lines[number - 1])}
        plain = ["" if number in marks else line for number, line in enumerate(lines, 1)]
    return "\n".join(plain), {number: lines[number - 1][found.end() :] for number, found in marks.items()}


def _rows(path: Path, text: str, separator: str) -> list[_Row]:
    text = re.sub(r"(?m)^ +", "", text) if separator == " " else text
    with reading(path):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, {i: cell.strip() for i, cell in enumerate(row) if cell.strip()}) for row in reader]
    return [(line, cells) for line, cells in rows if cells and not re.fullmatch("sep=.?", cells.get(0, ""))]


def _has_numbers(cells: dict[int, str]) -> bool:
    return any(map(is_number, cells.values()))


def _header_and_body(path: Path, rows: list[_Row]) -> tuple[dict[int, str], list[_Row]]:
    widths = Counter(len(cells) for _, cells in reversed(rows) if _has_numbers(cells))
    if not widths:
        raise HpcLdmError(f"{path} has no row of plain numbers. Save a table of them, without units.")
    width = widths.most_common(1)[0][0]
    full = next(index for index, (_, cells) in enumerate(rows) if len(cells) == width and _has_numbers(cells))
    worded = [index for index, (_, cells) in enumerate(rows[:full]) if not _has_numbers(cells)]
    named = [rows[index][1] for index in worded if not all(map(_UNIT.fullmatch, rows[index][1].values()))]
    return named[-1] if named else {}, rows[worded[-1] + 1 if worded else 0 :]


def _commented_header(path: Path, comments: dict[int, str], separator: str, body: list[_Row]) -> dict[int, str]:
    """Takes the last comment above the numbers that has a name for each column."""
    filled = {column for _, cells in body for column in cells}
    for line in reversed([line for number, line in comments.items() if number < body[0][0]]):
        ways = [cells for _, cells in _rows(path, line.lstrip("\t"), separator)]
        if separator in " \t":  # A name may have spaces, if more of them part the names.
            ways += [dict(enumerate(re.split(gap, line.strip()))) for gap in (r"\s+", r"\s\s+|\t")]
        for cells in ways:
            is_worded = not _has_numbers(cells) and not all(map(_UNIT.fullmatch, cells.values()))
            if is_worded and filled - {0} <= cells.keys() and (separator != " " or cells.keys() == filled):
                return cells
    return {}


def _number_columns(path: Path, header: dict[int, str], body: list[_Row]) -> list[int]:
    """Lists the columns of numbers, with those whose numbers are missing or in a form that is then refused."""
    filled = {column for _, cells in body for column in cells}
    columns = []
    for column in sorted(filled | set(header) if filled <= set(header) else filled):
        texts = [cells.get(column, "") for _, cells in body]
        if any(texts) and not are_labels(texts, header.get(column, "")):
            columns.append(column)
        else:
            fault = "holds text" if any(texts) else "is empty"
            log.warning(
                "%s: column %d (%s) %s, and is left out.", path, column + 1, header.get(column, "no name"), fault
            )
    return columns


CSV = TableReader(
    name="CSV",
    notes="Any other text is taken for one. It may also hold [snapshots](solver-files.md#a-file-for-each-step).",
    recognises=lambda file: True,
    read=_read,
)
