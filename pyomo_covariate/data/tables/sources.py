"""Open a DataFrame, or a CSV, xlsx or Parquet file, as a `Table`."""

import io
import os
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.tables.dates import are_dates
from pyomo_covariate.data.tables.delimited import read_delimited
from pyomo_covariate.data.tables.table import (
    HEADER_ROWS,
    Table,
    check_size,
    count_matches,
    from_frame,
    from_rows,
    locate,
)
from pyomo_covariate.errors import DataError

MAX_BYTES = 200_000_000
_ZIP = b"PK\x03\x04"

Source: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike[str]


def read_table(source: Source, wanted: Sequence[str], *, encoding: str | None, sheet: str | None) -> Table:
    """Read the wanted columns. A file's kind is told by its content, since extensions often lie."""
    wanted = list(dict.fromkeys(wanted))
    if isinstance(source, pd.DataFrame | pd.Series):
        table = from_frame("the table", pd.DataFrame(source), wanted)
    elif isinstance(source, str | os.PathLike):
        origin = os.fspath(source)
        content = _read_bytes(origin)
        if content.startswith(_ZIP):
            with _pages_of(origin, content) as pages:
                table = _read_sheet(origin, pages, wanted, sheet)
        elif content.startswith(b"PAR1"):
            table = _read_parquet(origin, content, wanted)
        elif content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{origin} is an old .xls or a password-protected workbook; save it as plain xlsx or CSV")
        else:
            table = read_delimited(origin, content, wanted, encoding)
    else:
        raise DataError(f"the data must be a DataFrame or the name of a file, not a {type(source).__name__}")
    if table.blank.all():
        raise DataError(f"{table.origin} has no rows below its header")
    return table


def sheet_names(source: Source) -> list[str]:
    """Only a workbook has any."""
    if not isinstance(source, str | os.PathLike) or not Path(source).expanduser().is_file():  # a pipe reads only once
        return []
    origin = os.fspath(source)
    if not (content := _read_bytes(origin)).startswith(_ZIP):
        return []
    with _pages_of(origin, content) as pages:
        return [page.title for page in pages]


def _read_bytes(origin: str) -> bytes:
    try:
        file = Path(origin).expanduser()
        _check_bytes(file.stat().st_size, origin)
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise DataError(f"cannot read {origin}: {error.strerror}") from None
    _check_bytes(len(content), origin)
    return content


def _check_bytes(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise DataError(f"{what} is over the limit of {MAX_BYTES // 10**6} MB; load it with pandas and pass the result")


@contextmanager
def _pages_of(origin: str, content: bytes) -> Iterator[list[Any]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_bytes(sum(part.file_size for part in archive.infolist()), f"{origin}, unpacked,")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like, which are not read
            with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
                yield book.worksheets
    except DataError:
        raise
    except Exception as error:  # openpyxl has no common type for a damaged file
        raise DataError(f"{origin} cannot be read as xlsx ({error}); save it again, as xlsx or CSV") from error


def _read_sheet(origin: str, pages: list[Any], wanted: Sequence[str], sheet: str | None) -> Table:
    headers = []
    for page in pages:
        if sheet is None or count_matches([page.title], [sheet]):
            page.reset_dimensions()  # some programs write wrong ones
            top = enumerate(islice(page.values, HEADER_ROWS), start=1)
            scored = [((count_matches(row, wanted), sum(c is not None for c in row)), n, row) for n, row in top]
            (matches, _), number, header = max(scored, key=lambda entry: entry[0], default=((0, 0), 0, ()))
            headers.append((matches, page, number, header))
    if not headers:
        raise DataError(f"{origin} has no sheet {sheet!r}; its sheets are {[page.title for page in pages]}")
    fitting = [page.title for matches, page, *_ in headers if matches == len(wanted)]
    if len(fitting) > 1:
        raise DataError(f"{origin}: sheets {fitting} all have these columns; choose one with sheet={fitting[0]!r}")
    _, page, number, header = max(headers, key=lambda entry: entry[0])
    rows = islice(enumerate(page.values, start=1), number, None)
    return from_rows(f"{origin}, sheet {page.title!r}", header, rows, wanted)


def _read_parquet(origin: str, content: bytes, wanted: Sequence[str]) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError(f"{origin} is a Parquet file; to read it, pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows * len(wanted), origin)
        # pandas stores an evenly spaced index as metadata, so a wanted name need not be among the file's columns.
        first = next(file.iter_batches(1), None)
        dates = [name for name, cells in (first.to_pydict() if first else {}).items() if are_dates(cells)]
        names = [name for name in file.schema_arrow.names if count_matches([name], wanted) or name in dates]
        frame = file.read(columns=names, use_pandas_metadata=True).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{origin} cannot be read as Parquet ({error})") from error
    locate(list(dict.fromkeys([*file.schema_arrow.names, *frame.index.names])), wanted, origin)
    header = tuple(label(name) for name in file.schema_arrow.names if not name.startswith("__index_level_"))
    return replace(from_frame(origin, frame, wanted), header=header)
