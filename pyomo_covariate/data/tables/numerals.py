"""Numbers as people write them, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.data.tables.table import Table, show

_TRUTH = {"true": 1.0, "false": 0.0}
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_LOOKALIKES |= {0xFEE0 + code: code for code in range(ord("!"), ord("~"))}  # full-width digits and signs
_CURRENCY = re.compile(r"R\$|[$€£¥₹]")
_UNIT = re.compile(rf"{_CURRENCY.pattern}|%$")
# The usual case: no thousands separator, and no point that might be one.
_PLAIN = re.compile(r"[-+]?(?![1-9]\d{0,2}\.\d{3}$)\d+(\.\d+)?(?:[eE][-+]?\d+)?")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}([{other} '])(?:\d{{2,3}}\1)*\d{{3}}(?:[{mark}]\d*)?)"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_MARK_NAMES = {".": "point", ",": "comma"}


def looks_numeric(cell: object) -> bool:
    """Whether a cell is a number, or was probably meant as one ("12 kg"), so that it must not become a category."""
    return not isinstance(cell, str) or cell.lower() in _TRUTH or bool(re.search(r"^\W*\d|\d[.,]\d", cell))


def readings(cell: object) -> dict[str, float]:
    """The cell's finite value under each decimal mark that it fits."""
    if isinstance(cell, Real | Decimal | np.bool_):
        found = dict.fromkeys(".,", float(cell))
    elif not isinstance(cell, str) or len(cell) > 400:
        found = {}
    elif cell.lower() in _TRUTH:
        found = dict.fromkeys(".,", _TRUTH[cell.lower()])
    else:
        text = _CURRENCY.sub("", cell.translate(_LOOKALIKES), count=1).strip().removeprefix("'")
        if text.startswith("(") and text.endswith(")"):  # an accountant's minus
            text = "-" + text[1:-1].strip()
        elif text.endswith("-"):
            text = "-" + text[:-1]
        divisor = 100 if text.endswith("%") else 1
        text = text.removesuffix("%").rstrip()
        found = {
            mark: float(text.replace(match[1] or " ", "").replace(mark, ".")) / divisor
            for mark, form in _FORMS.items()
            if (match := form.fullmatch(text))
        }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def parse_numbers(
    table: Table, used: Mapping[str, IntArray], decimal: str | None, advice: Mapping[str, str]
) -> dict[str, FloatArray]:
    """Parse the used rows of each column; other rows become NaN. `advice` says what to do about other text."""
    parsed = {column: np.full(len(table), np.nan) for column in used}
    evidence: dict[str, tuple[int, str]] = {}  # for each decimal mark, the first cell that fits only it
    doubtful: list[tuple[int, str, dict[str, float]]] = []
    grouped = False  # whether some cell is sure to have a point or comma between thousands
    for column, rows in used.items():
        cells, values = table.cells[column], parsed[column]
        if cells.dtype != object:
            values[rows] = cells[rows]
            rows = rows[np.isinf(values[rows])]
        units: dict[str, int] = {}
        for row, cell in zip(rows.tolist(), cells[rows], strict=True):
            if isinstance(cell, str) and (plain := _PLAIN.fullmatch(cell)) and math.isfinite(value := float(cell)):
                values[row] = value
                units.setdefault("", row)
                if plain[1]:
                    evidence.setdefault(".", (row, column))
                continue
            found = readings(cell)
            if not found:
                raise table.error(row, column, f"is not a finite number; {advice.get(column, 'correct it')}")
            text = str(cell)
            units.setdefault("".join(_UNIT.findall(text)), row)
            if len(set(found.values())) > 1:
                doubtful.append((row, column, found))
                continue
            mark, values[row] = next(iter(found.items()))
            if len(found) == 1:
                evidence.setdefault(mark, (row, column))
                grouped |= ("," if mark == "." else ".") in text
        _check_units(table, column, units)
    mark_in_use = _decimal_mark(table, evidence, decimal)
    for row, column, found in doubtful:
        # "1,234" is read as a thousand only if the user or another cell says that thousands are separated.
        if mark_in_use is None or not (decimal or grouped or mark_in_use in table.cells[column][row]):
            choices = " or ".join(f"{value:g} (pass decimal={mark!r})" for mark, value in found.items())
            raise table.error(row, column, f"is ambiguous: it may be {choices}")
        parsed[column][row] = found[mark_in_use]
    return parsed


def _decimal_mark(table: Table, evidence: dict[str, tuple[int, str]], decimal: str | None) -> str | None:
    for mark, (row, column) in evidence.items():
        if decimal not in (None, mark):
            raise table.error(row, column, f"is not a number with decimal={decimal!r}; correct one or the other")
    if len(evidence) > 1:
        (mark, (row, column)), (other, second) = evidence.items()
        first = f"{show(table.cells[column][row])!r} in {table.describe(row)}, column {column!r}"
        problem = f"implies a decimal {_MARK_NAMES[other]}, but {first} implies a {_MARK_NAMES[mark]}; use only one"
        raise table.error(*second, problem)
    return decimal or next(iter(evidence), "." if table.comma_separated else None)


def _check_units(table: Table, column: str, first_rows: dict[str, int]) -> None:
    """A bare 5 among percentages, or dollars among euros, has no one meaning."""
    rows = [row for unit, row in first_rows.items() if unit or "%" in first_rows]
    if len(rows) > 1:
        other = f"{show(table.cells[column][rows[0]])!r} in {table.describe(rows[0])}"
        raise table.error(rows[1], column, f"is not in the same unit as {other}; use one unit")
