"""A user's table of states, with a row for each series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import as_floats
from pyomo_covariate.data.catalog import Catalog, describe_key
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.readers.many import Keys
from pyomo_covariate.data.tables.columns import is_among
from pyomo_covariate.data.tables.numerals import parse_numbers
from pyomo_covariate.data.tables.table import count_matches, from_frame
from pyomo_covariate.errors import DataError
from pyomo_covariate.notebook import shortened


def read_states(table: Any, catalog: Catalog, names: Sequence[str]) -> tuple[IntArray, FloatArray]:
    """The series of each row, and its states. The table of the last decisions will do, by its `.outgoing` columns."""
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise DataError(
            f"state must be a DataFrame with a row for each series: the keys {list(catalog.by)} as its index or as "
            f"columns, and the columns {shortened(names)}; got {table!r:.80}"
        )
    if table.index.nlevels == len(catalog.by) == 1 and not count_matches([*table, table.index.name], catalog.by):
        # An index that only counts the rows could pass for keys that are numbers.
        table = table if isinstance(table.index, pd.RangeIndex) else table.rename_axis(catalog.by[0])
    columns = [f"{name}.outgoing" if name not in table and f"{name}.outgoing" in table else name for name in names]
    cells = from_frame("the table of states", table, [*catalog.by, *columns])
    keys = Keys.one_row_each(cells, catalog.by).distinct
    if unknown := [key for key in keys if key not in catalog.positions]:
        raise DataError(
            f"the table of states has {describe_key(catalog.by, unknown[0])}"
            f"{f' and {len(unknown) - 1} more' * (len(unknown) > 1)}, which X and Y do not know. Correct the key. If "
            "the series is new, give it a row in attributes=, or a row with an empty value in the data"
        )
    numbers = parse_numbers(cells, dict.fromkeys(columns, np.arange(len(cells))), None, {})
    states = np.column_stack([np.empty((len(cells), 0)), *(numbers[column] for column in columns)])
    if np.isnan(states).any():
        row, column = np.argwhere(np.isnan(states))[0]
        raise DataError(f"the table of states has no {columns[column]!r} for {describe_key(catalog.by, keys[row])}")
    return np.array([catalog.positions[key] for key in keys]), states


def read_by_row(
    value: Any, table: pd.DataFrame, catalog: Catalog, series: IntArray, size: int, title: str
) -> FloatArray:
    """One value for all rows of the table of states, or one for each. A pandas object goes by its index."""
    is_indexed = isinstance(value, pd.Series | pd.DataFrame)
    if is_indexed and all(is_among(name, list(map(label, value.index.names))) for name in catalog.by):
        # The keys come first, as those that are numbers could pass for the labels of the table's rows.
        keys = Keys.one_row_each(from_frame(title, value.index.to_frame(index=False), catalog.by), catalog.by)
        rows = {key: row for row, key in enumerate(keys.distinct)}
        if lacking := [each for each in series if catalog.keys[each] not in rows]:
            raise DataError(f"{title} lacks {catalog.describe(lacking[0])}; add its row")
        value = value.iloc[[rows[catalog.keys[each]] for each in series]]
    elif is_indexed and not value.index.equals(table.index):
        if not value.index.is_unique or not table.index.isin(value.index).all():
            raise DataError(f"{title} must have the index of the table of states, or one named {list(catalog.by)}")
        value = value.loc[table.index]
    numbers = as_floats(value, title)
    numbers = numbers[:, None] if numbers.ndim == 1 and size == 1 else numbers
    if numbers.shape not in ((), (size,), (len(table), size)) or not np.isfinite(numbers).all():
        raise DataError(f"{title} must be one finite number, or one for each of the {len(table)} rows of the states")
    return np.broadcast_to(numbers, (len(table), size))
