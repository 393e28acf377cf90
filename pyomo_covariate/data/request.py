"""Which columns the user asks for, and how to read them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyomo_covariate.data.covariates import label, name_as_text
from pyomo_covariate.data.table import header_key
from pyomo_covariate.errors import DataError

Columns = str | Sequence[str]
Uncertains = Columns | Mapping[str, Columns | Mapping[Any, str]]


@dataclass(frozen=True)
class Request:
    """The checked options that the readers share."""

    covariates: list[str]
    uncertain: dict[str, str | list[str]]
    categorical: list[str]
    drop: bool
    decimal: str | None
    entries: dict[str, list[str]]  # the keys, where a dict gave the columns of an indexed Uncertain

    @classmethod
    def of(
        cls,
        covariates: Columns,
        uncertain: Uncertains,
        categorical: Columns,
        incomplete: str,
        decimal: str | None,
    ) -> "Request":
        if incomplete not in ("raise", "drop"):
            raise DataError(f"incomplete= must be 'raise' or 'drop', not {incomplete!r}")
        if decimal not in (None, ".", ","):
            raise DataError(f"decimal= must be '.' or ',', not {decimal!r}")
        if not isinstance(uncertain, Mapping):
            uncertain = {column: column for column in column_names(uncertain, "uncertain")}
        outputs: dict[str, str | list[str]] = {}
        entries = {}
        for name, columns in uncertain.items():
            if isinstance(columns, Mapping):
                outputs[name] = column_names(columns.values(), f"uncertain[{name!r}]")
                entries[name] = [name_as_text(entry) for entry in columns]
            elif pd.api.types.is_list_like(columns):
                outputs[name] = column_names(columns, f"uncertain[{name!r}]")
            else:
                outputs[name] = label(columns)
        if not outputs or not all(outputs.values()):
            raise DataError("uncertain= must name at least one column, and so must each of its entries")
        inputs, texts = column_names(covariates, "covariates"), column_names(categorical, "categorical")
        if strays := [column for column in texts if column not in inputs]:
            raise DataError(f"categorical= names {strays[0]!r}, which is not among the covariates {inputs}")
        return cls(inputs, outputs, texts, incomplete == "drop", decimal, entries)

    @property
    def outcomes(self) -> list[str]:
        return [column for entry in self.uncertain.values() for column in column_names(entry, "uncertain")]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.covariates + self.outcomes))


def column_names(columns: Any, option: str) -> list[str]:
    if columns is None or isinstance(columns, set | frozenset):
        raise DataError(f"{option}= must be a list of columns, not {columns!r}")
    many = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = [label(column) for column in (columns if many else [columns])]
    if len(set(names)) < len(names):
        raise DataError(f"{option}= names a column twice: {names}")
    return names


def is_among(column: str, columns: Iterable[str]) -> bool:
    """Whether one of `columns` would find the same header."""
    return header_key(column) in map(header_key, columns)
