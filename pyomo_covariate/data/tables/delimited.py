"""Delimited text as people save it: any common encoding and separator, and a title above the header."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import charset_normalizer

from pyomo_covariate.data.tables.table import HEADER_ROWS, Row, Table, count_matches, from_rows
from pyomo_covariate.errors import DataError, warn

# The semicolon is first so that a lone column keeps its decimal commas.
_SEPARATORS = ";,\t| "
# UTF-32 is first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
_RDB_FORMATS = re.compile(r"\d+[sdn](\t\d+[sdn])+")  # the row below the header in files of the USGS
_HEAD = 1 << 18  # characters searched for the header


class _Header(NamedTuple):
    matches: int
    separator: str
    line: int
    cells: list[str]


def read_delimited(origin: str, content: bytes, wanted: Sequence[str], encoding: str | None) -> Table:
    encoding = encoding or _evident_encoding(content)
    codec = encoding or _guess_code_page(content, wanted)
    try:
        text = content.decode(codec).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise DataError(f"encoding={codec!r} is not a text encoding that Python knows") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(codec, "replace").count("\n") + 1
        raise DataError(f"{origin}, row {line} is not {codec} text; correct it, or pass encoding=") from None
    if "\0" in text:
        raise DataError(f"{origin} is not a CSV, xlsx or Parquet file; save it as one, or pass a DataFrame")
    if not text.strip():
        raise DataError(f"{origin} is empty")
    header = _find_header(text, wanted)
    rows = _rows_below(origin, text, header)
    table = from_rows(origin, header.cells, rows, wanted, comma_separated=header.separator == ",")
    if encoding is None:
        _warn_of_guess(table, codec)
    return table


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if 4 * abs(even - odd) > len(content[:2000]):  # digits in UTF-16 have one zero byte each
        return "utf-16-be" if even > odd else "utf-16-le"
    # Legacy text is seldom valid UTF-8 by chance, so a few bad bytes among good ones are damage, not a code page.
    text = content.decode("utf-8", "ignore")
    good = len(text.encode()) - len(text.encode("ascii", "ignore"))
    return "utf-8" if good >= 4 * (len(content) - len(text.encode())) else None


def _guess_code_page(content: bytes, wanted: Sequence[str]) -> str:
    """The code page that spells the wanted headers. Among equals, the most plausible one."""
    sample = b"\n".join(islice((line for line in io.BytesIO(content) if not line.isascii()), 200))[:_HEAD]
    detected = [match.encoding for match in charset_normalizer.from_bytes(sample)]
    # A few accents among digits fit many code pages, so the widely used ones go first.
    plausible = [codec for codec in _CODE_PAGES if codec in detected]
    readable = []
    for codec in dict.fromkeys([*plausible, *_CODE_PAGES, *detected]):
        with suppress(UnicodeDecodeError):
            matches = _find_header(content.decode(codec), wanted).matches
            if matches == len(wanted):
                return codec
            readable.append((matches, codec))
    return max(readable, key=lambda pair: pair[0])[1]


def _warn_of_guess(table: Table, codec: str) -> None:
    for column, cells in table.cells.items():
        for row, cell in enumerate(cells):
            if cell and not cell.isascii() and any(c.isalpha() and not c.isascii() for c in cell):
                problem = f"was read as {codec}, which is a guess; confirm or correct it with encoding="
                warn(str(table.error(row, column, problem)))
                return


def _find_header(text: str, wanted: Sequence[str]) -> _Header:
    """The line that names the most wanted columns; of those the widest, and then the first."""
    lines = list(islice(io.StringIO(text[:_HEAD], newline=""), HEADER_ROWS))
    candidates = [_Header(0, ",", 0, [])]
    for separator in _SEPARATORS:
        if separator == " " and max(candidates).matches:
            break  # spaces would find column names among the words of a title
        for start in range(len(lines)):
            with suppress(csv.Error):
                reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
                cells = next(reader)
                matches = count_matches(cells, wanted)
                if separator != " " or matches == len(wanted):
                    candidates.append(_Header(matches, separator, start + reader.line_num, cells))
    return max(candidates, key=lambda header: (header.matches, sum(map(bool, header.cells))))


def _rows_below(origin: str, text: str, header: _Header) -> Iterator[Row]:
    lines: Iterator[str] = islice(io.StringIO(text, newline=""), header.line, None)
    width, spaced = len(header.cells), header.separator == " "
    if spaced:
        lines, width = map(str.strip, lines), sum(map(bool, header.cells))
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    number = header.line + 1
    try:
        for cells in reader:
            # Surplus cells shift the columns, and so does an empty cell between spaces.
            if "".join(cells[width:]).strip() or (spaced and 0 < len(cells) < width):
                raise DataError(
                    f"{origin}, row {number} has {len(cells)} cells, but the header has {width}; "
                    f"look for a missing or stray {header.separator!r}, and put quotes around cells that hold one"
                )
            is_data = number > header.line + 1 or not _RDB_FORMATS.fullmatch("\t".join(cells))
            # In a lone column, a blank line is a cell.
            if is_data and (width == 1 or len(cells) > 1 or "".join(cells).strip()):
                yield number, cells
            number = header.line + reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{origin}, row {number} cannot be split into cells ({error}); check its quotes") from None
