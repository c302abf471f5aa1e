"""Tables of numbers as spreadsheets save them."""

import codecs
import csv
import io
import logging
import math
import re
from collections import Counter
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.file_refs import FileRef, reading
from hpc_ldm.importing.readers.base import TableReader
from hpc_ldm.importing.tables import Decimal, Reading, Table

log = logging.getLogger(__name__)

Sheet = tuple[np.ndarray, tuple[str, ...] | None]  # (row, column), and the header
_Row = tuple[int, dict[int, str]]  # A row is its line's number, and its filled cells by column.

_LARGEST_FILE = 2**28
_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|nan|inf(inity)?)", re.IGNORECASE)
_UNIT = re.compile(r"-|\[.*\]|\(.*\)")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_NO_SEPARATOR = "\x1f"


def _read(ref: FileRef, decimal: Decimal | None) -> Table:
    """A key picks one column by its header."""
    readings = []
    for flags, (values, names) in _sheets(ref.path, decimal).items():
        if ref.key is not None:
            if ref.key not in (names or ()):
                raise HpcLdmError(f"{ref.path} has no column {ref.key!r}. Its header is {names or 'missing'}.")
            values = values[:, [(names or ()).index(ref.key)]]
            names = (ref.key,)
        readings.append(Reading(values, names, flags, is_transposed=False))
        if not names:
            readings.append(Reading(values.T, None, flags, is_transposed=True))
    return Table(ref, readings)


def _sheets(path: Path, decimal: Decimal | None) -> dict[str, Sheet]:
    """Returns each way to read the file, under the flag that would choose it."""
    text = _text(path)
    lines = [line.strip(" ") for line in re.sub(r'"[^"\n]*"', "q", text).split("\n") if line.strip(" ,;\t")]
    last = lines[-1] if lines else ""
    separator = next((mark for mark in ";\t|" if mark in last), " " if re.fullmatch(r"[^,]* [^,]*", last) else None)
    if separator:
        return {"": _sheet(path, _rows(path, text, separator), decimal, ",." if separator == ";" else ",")}
    # Commas part the cells, or they are the decimal marks of a single column.
    body = list(takewhile(lambda line: _NUMBER.fullmatch(line) and "." not in line, reversed(lines)))
    above = lines[: len(lines) - len(body)][-1:]
    has_commas = ["," in line for line in (*body, *above)]
    by_cells, by_marks = (partial(_sheet, path, _rows(path, text, mark)) for mark in (",", _NO_SEPARATOR))
    if decimal == "point" or not any(has_commas[: len(body)]) or (above and all(has_commas) and not decimal):
        return {"": by_cells(decimal)}
    if decimal == "comma" or not all(has_commas):
        return {"": by_marks(decimal)}
    return {"--decimal point": by_cells("point"), "--decimal comma": by_marks("comma")}


def _text(path: Path) -> str:
    if path.stat().st_size > _LARGEST_FILE:
        raise HpcLdmError(f"{path} is larger than {_LARGEST_FILE >> 20} MiB, the limit of a table. Use a .npy file.")
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    with reading(path):
        try:
            text = content.decode(encoding or "utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode(encoding or "cp1252", "strict" if encoding else "replace")
    if "\0" in text:
        raise HpcLdmError(f"{path} is neither text nor an array file. Save it as CSV, or as an array such as .npy.")
    return re.sub(r"\r\n?", "\n", text).replace("\N{MINUS SIGN}", "-")


def _rows(path: Path, text: str, separator: str) -> list[_Row]:
    text = re.sub(r"(?m)^# +", "", text)  # NumPy's header
    with reading(path):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, {i: cell.strip() for i, cell in enumerate(row) if cell.strip()}) for row in reader]
    return [(line, cells) for line, cells in rows if cells and not re.fullmatch("sep=.?", cells.get(0, ""))]


def _numbers_in(cells: dict[int, str]) -> list[int]:
    return [column for column, cell in cells.items() if _NUMBER.fullmatch(cell)]


def _sheet(path: Path, rows: list[_Row], decimal: Decimal | None, grouping_marks: str = ",") -> Sheet:
    header, body = _header_and_body(path, rows)
    columns = _number_columns(path, header, body)
    mark = decimal or _decimal_mark(path, [cells.get(c, "") for _, cells in body for c in columns], grouping_marks)
    values = np.array([[_value(path, row, column, mark) for column in columns] for row in body])
    if columns[1:] and set(columns) - set(header) == {0} and (np.diff(values[:, 0]) == 1).all():
        values = values[:, 1:]
        columns = columns[1:]  # The first column held the unnamed row numbers of pandas and R.
    return values, tuple(" ".join(header[c].split()) for c in columns) if set(columns) <= set(header) else None


def _header_and_body(path: Path, rows: list[_Row]) -> tuple[dict[int, str], list[_Row]]:
    widths = Counter(len(cells) for _, cells in reversed(rows) if _numbers_in(cells))
    if not widths:
        raise HpcLdmError(f"{path} has no row of plain numbers. Save a table of them, without units or grouped digits.")
    width = widths.most_common(1)[0][0]
    full = next(index for index, (_, cells) in enumerate(rows) if len(cells) == width and _numbers_in(cells))
    worded = [index for index, (_, cells) in enumerate(rows[:full]) if not _numbers_in(cells)]
    named = [rows[index][1] for index in worded if not all(map(_UNIT.fullmatch, rows[index][1].values()))]
    return named[-1] if named else {}, rows[worded[-1] + 1 if worded else 0 :]


def _number_columns(path: Path, header: dict[int, str], body: list[_Row]) -> list[int]:
    """Lists the columns of numbers, with those whose numbers are missing or in a form that is then refused."""
    filled = {column for _, cells in body for column in cells}
    columns = []
    for column in sorted(filled | set(header) if filled <= set(header) else filled):
        texts = [cells.get(column, "") for _, cells in body]
        if not any(texts) or any(_NUMBER.fullmatch(text) or re.match(r"[-+(.,$€£]?[0-9]", text) for text in texts):
            columns.append(column)
        else:
            log.warning(
                "%s: column %d (%s) holds text, and is left out.", path, column + 1, header.get(column, "no name")
            )
    return columns


def _decimal_mark(path: Path, cells: list[str], grouping_marks: str) -> Decimal:
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    telling = [
        cell for cell in marked if not re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}[{grouping_marks}][0-9]{{3}}", cell)
    ]
    mark: Decimal = "comma" if "," in "".join([*telling, *marked][:1]) else "point"
    if marked and not telling:
        raise HpcLdmError(
            f"{path}: the {mark} in {marked[0]!r} may mark decimals or thousands. Add --decimal {mark} for decimals, "
            "or save the numbers without grouped digits."
        )
    return mark


def _value(path: Path, row: _Row, column: int, mark: Decimal) -> float:
    cell = row[1].get(column, "")
    is_plain = _NUMBER.fullmatch(cell) and ("." if mark == "comma" else ",") not in cell
    if not is_plain or not math.isfinite(value := float(cell.replace(",", "."))):
        raise HpcLdmError(
            f"{path}, line {row[0]}, column {column + 1}: {repr(cell) if cell else 'an empty cell'} is not a finite "
            f"number with a decimal {mark}. Write each plainly, without units or grouped digits."
        )
    return value


CSV = TableReader(
    name="CSV",
    notes="Any other text is taken for one.",
    recognises=lambda file: True,
    read=_read,
)
