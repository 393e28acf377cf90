"""What the stages are called. A policy takes a whole number for a position, so numbers are not used as names."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from pyomo_covariate.data.spacing import SHORT_MONTHS, SHORT_WEEKDAYS


def names_of_line(points: Sequence[Any]) -> list[Any]:
    if any(isinstance(point, Number | tuple) for point in points):
        return list(range(len(points) + 1))
    return [0, *points]


def names_of_cycle(points: Sequence[Any], period: int) -> list[Any] | None:
    """Names such as "Mon" or "05:00", by which the rows of a series find their stages; None for positions."""
    readings = [[point[-1] for point in points]] if isinstance(points[0], tuple) else []
    if all(moments := list(map(_as_moment, points))):
        clocks = [f"{each:%H:%M}" for each in moments if each]
        days = [SHORT_WEEKDAYS[each.weekday()] for each in moments if each]
        months = [SHORT_MONTHS[each.month - 1] for each in moments if each]
        readings = [clocks, days, months, [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]]
    for names in readings:
        if len(set(names)) == period > 1 and names[period:] == names[:-period] and isinstance(names[0], str):
            return names[:period]
    return None


def _as_moment(point: Any) -> datetime.date | None:
    if isinstance(point, np.datetime64):
        return point.astype("datetime64[s]").item()
    try:
        return datetime.datetime.fromisoformat(point) if isinstance(point, str) else point + datetime.timedelta(0)
    except (ValueError, TypeError):
        return None
