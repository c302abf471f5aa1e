"""Numbers as people write them in a table's cells: with either decimal mark, and perhaps with grouped digits."""

import re
from collections.abc import Sequence
from pathlib import Path

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.tables import Decimal

PLAIN = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][-+]?[0-9]+)?|nan|inf(inity)?)", re.IGNORECASE)
_SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
# India groups in twos before the last three digits.
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}(?P<spacer>[{other}{_SPACERS}])([0-9]{{2,3}}(?P=spacer))*[0-9]{{3}}(\{own}[0-9]*)?"
    )
    for mark, own, other in (("point", ".", ","), ("comma", ",", "."))
}
_QUANTITY = re.compile(
    r"[-+(]?[$€£]?\s?[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?\)?"
    r"(\s+\S+|[%‰€°].*|[kMGmµunc]?(m|s|g|K|Pa|N|J|W|Hz|V|bar)([/^²³].*)?|[kM]|deg|rad|min|h|rpm|)"
)
_LABEL_HEADER = re.compile(r"(?i)(.*[-_ ])?(case|run|name|label|id|sample|sim|simulation|file|folder|job|tag)s?")


def value_of(cell: str, mark: Decimal) -> float | None:
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped["spacer"], "")
    if not PLAIN.fullmatch(cell) or ("." if mark == "comma" else ",") in cell:
        return None
    return float(cell.replace(",", ".").lower().replace("d", "e"))  # Fortran writes 1.5D+02.


def is_number(cell: str) -> bool:
    return bool(PLAIN.fullmatch(cell) or any(pattern.fullmatch(cell) for pattern in _GROUPED.values()))


def are_labels(texts: Sequence[str], header: str) -> bool:
    """Tells labels such as 1a or 2024-05-01 from numbers with a unit or a fault, which must not vanish."""
    words = [text for text in texts if text and not is_number(text)]
    if words and _LABEL_HEADER.fullmatch(header):
        return True
    return len(words) == sum(map(bool, texts)) and not any(map(_QUANTITY.fullmatch, words))


def decimal_mark(path: Path, cells: Sequence[str], may_group_by_points: bool) -> Decimal:
    """Takes the mark of the first number that can be read in only one way."""
    unclear = None
    for cell in cells:
        if "." in cell or "," in cell:
            with_point, with_comma = (value_of(cell, mark) is not None for mark in ("point", "comma"))
            if with_point != with_comma:
                return "point" if with_point else "comma"
            if with_point and ("," in cell or may_group_by_points):
                unclear = unclear or cell
    if unclear:
        mark, other = ("comma", "point") if "," in unclear else ("point", "comma")
        raise HpcLdmError(
            f"{path}: the {mark} in {unclear!r} may mark decimals or thousands. Add --decimal {mark} for decimals, "
            f"or --decimal {other} for thousands."
        )
    return "point"
