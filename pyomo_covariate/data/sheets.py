"""Which sheet of a workbook, or table of a dict, holds which quantity."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.request import Request, is_among
from pyomo_covariate.data.sources import Source, read_table, sheet_names
from pyomo_covariate.data.table import MissingColumnError, Table
from pyomo_covariate.errors import DataError

Reader = Callable[[Sequence[str]], Table]  # of some columns of one sheet


class Sheets:
    """The first outcome's sheet, and those that bear the name of a column."""

    def __init__(
        self, source: Source | Mapping[str, Source], request: Request, encoding: str | None, sheet: str | None
    ) -> None:
        def reader(table: Source, title: str | None) -> Reader:
            return partial(read_table, table, encoding=encoding, sheet=title)

        readers: dict[str, Reader]
        if isinstance(source, Mapping):
            readers = {label(key): partial(_titled, reader(table, sheet), key) for key, table in source.items()}
        else:
            titles = sheet_names(source) if sheet is None else []
            readers = {title: reader(source, title) for title in titles}
        self.own: dict[str, Reader] = {
            name: read for name in request.columns for title, read in readers.items() if is_among(name, [title])
        }
        lacking = [name for name in request.outcomes if name not in self.own]
        if lacking and (len(request.outcomes) > 1 or isinstance(source, Mapping)):
            raise DataError(
                f"a wide table holds one quantity, so each of {request.outcomes} needs its own, but {lacking[0]!r} has "
                "none. Give a workbook with sheets of these names and no sheet=, or a dict from each name to its table"
            )
        self.first = self.own.get(request.outcomes[0]) or reader(cast(Source, source), sheet)


def _titled(read: Reader, title: str, wanted: Sequence[str]) -> Table:
    """Frames have no name of their own."""
    try:
        table = read(wanted)
    except DataError as error:
        raise type(error)(f"for {title!r}, {error}") from None
    return replace(table, origin=f"for {title!r}, {table.origin}")


def has_column(read: Reader, name: str) -> bool:
    try:
        return bool(read([name]))
    except MissingColumnError:
        return False
