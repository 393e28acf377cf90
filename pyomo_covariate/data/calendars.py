"""Covariates that come from the calendar."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_covariate.data.calendar_names import SHORT_MONTHS, SHORT_WEEKDAYS
from pyomo_covariate.data.dates import DAY, time_of_day

CALENDAR = ("weekday", "hour", "month", "day_of_year", "time_of_day")


class Feature(NamedTuple):
    """One named covariate, with a column of `values` for each category, or one for a number."""

    name: str
    values: np.ndarray
    categories: tuple[str, ...] | None = None


def calendar_features(name: str, times: np.ndarray) -> Iterator[Feature]:
    """Categories let a regression give each its own level. A sine and a cosine put a cycle's end beside its start."""
    index = pd.DatetimeIndex(times)
    part_of_day = time_of_day(times) / DAY
    if name == "weekday":
        yield _one_hot(name, index.day_of_week, SHORT_WEEKDAYS)
    elif name == "hour":
        yield _one_hot(name, index.hour, tuple(map(str, range(24))))
    elif name == "month":
        yield _one_hot(name, index.month - 1, SHORT_MONTHS)
    else:
        part_of_year = (index.day_of_year.to_numpy() - 1 + part_of_day) / (365 + index.is_leap_year)
        angle = 2 * np.pi * (part_of_year if name == "day_of_year" else part_of_day)
        yield Feature(f"{name}_sin", np.sin(angle)[:, None])
        yield Feature(f"{name}_cos", np.cos(angle)[:, None])


def _one_hot(name: str, codes: ArrayLike, categories: tuple[str, ...]) -> Feature:
    return Feature(name, np.asarray(codes)[:, None] == np.arange(len(categories)), categories)
