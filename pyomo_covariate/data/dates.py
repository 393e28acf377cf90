"""Dates as people write them, and their distances on the calendar."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import label
from pyomo_covariate.errors import DataError

Blame = Callable[[int, str], DataError]  # from a value's position and its problem

_THREE_NUMBERS = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(\s.*)?")
_WITH_YEAR = re.compile(
    r"\d{4}([-/.]\d{1,2}\b.*|-\d\d-\d\dT.*|-?Q[1-4])|\d{1,2}[-/]\d{4}"
    r"|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\b\d{4}\b.*",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)
DAY = np.timedelta64(1, "D")
HOUR = np.timedelta64(1, "h")
_ORDERS = ["dmy", "mdy", "ymd"]


def looks_like_date(value: object) -> bool:
    if isinstance(value, str):
        return len(value) < 60 and any(form.fullmatch(value) for form in (_THREE_NUMBERS, _WITH_YEAR, _CLOCK))
    return isinstance(value, datetime.date | datetime.time | pd.Period | np.datetime64)


def parse_dates(values: Sequence[Any], date_format: str | None, blame: Blame) -> list[pd.Timestamp]:
    """Parse all values in one order of day, month and year. If two orders fit and differ, refuse to choose."""
    fits: dict[str, list[pd.Timestamp]] = {}
    furthest = 0
    numbered = not date_format and any(isinstance(v, str) and _THREE_NUMBERS.fullmatch(v) for v in values)
    for order in _ORDERS if numbered else _ORDERS[:1]:
        dates: list[pd.Timestamp] = []
        try:
            for value in values:
                dates.append(_parse(value, order, date_format))
            fits[order] = dates
        except (ValueError, OverflowError, re.error):
            furthest = max(furthest, len(dates))
    if not fits:
        expected = f"of the form {date_format!r}" if date_format else "like the others"
        raise blame(furthest, f"is not a date {expected}; correct it, or give its form with date_format=")
    dates = next(iter(fits.values()))
    for i, choices in enumerate(zip(*fits.values(), strict=True)):
        if len(set(choices)) > 1:
            options = [
                f"{date:%d %B %Y} (pass date_format={_format_of(values[i], order)!r})"
                for order, date in zip(fits, choices, strict=True)
            ]
            raise blame(i, f"is ambiguous: it may be {' or '.join(options)}")
        if (dates[i].tzinfo is None) != (dates[0].tzinfo is None):
            raise blame(i, f"cannot be compared with {label(values[0])!r}; give a time zone for all or for none")
    return dates


def is_clock(value: object, date_format: str | None) -> bool:
    """Whether a value is a time of day with no date."""
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return False
    if date_format and not re.search("%[dmyYbBjcx]", date_format):
        return True
    return isinstance(value, datetime.time) or bool(_CLOCK.fullmatch(label(value)))


def wall_times(dates: Sequence[pd.Timestamp]) -> np.ndarray:
    """What the clock showed, to the millisecond, since spreadsheets store times as inexact fractions."""
    exact = np.array([date.tz_localize(None).to_datetime64() for date in dates], dtype="datetime64[us]")
    return (exact + np.timedelta64(500, "us")).astype("datetime64[ms]")


def time_of_day(times: np.ndarray) -> np.ndarray:
    return times - times.astype("datetime64[D]")


def calendar_ticks(times: np.ndarray, groups: IntArray) -> IntArray:
    """Each time as a count of the unit in which its group can be evenly spaced: months differ in length."""
    return (times.astype("datetime64[M]") if is_monthly(times, groups) else times).astype(np.int64)


def is_monthly(times: np.ndarray, groups: IntArray) -> bool:
    """Whether each group keeps to one time on one day of the month, or on the last day of a shorter month."""

    def most_in_group(values: IntArray) -> IntArray:
        return pd.Series(values).groupby(groups).transform("max").to_numpy()

    clock = time_of_day(times).astype(np.int64)
    index = pd.DatetimeIndex(times)
    day = index.day.to_numpy()
    same_day = day == np.minimum(most_in_group(day), index.days_in_month)
    return bool((clock == most_in_group(clock)).all() and same_day.all())


def _parse(value: Any, order: str, date_format: str | None) -> pd.Timestamp:
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    text = label(value)
    # A format without hours is meant for another column than one of clock times.
    if date_format and not (isinstance(value, datetime.time) or (_CLOCK.fullmatch(text) and "%M" not in date_format)):
        return pd.Timestamp(datetime.datetime.strptime(text, date_format))
    if _CLOCK.fullmatch(text):
        return pd.Timestamp(f"2000-01-01 {text}")
    if match := _THREE_NUMBERS.fullmatch(text):
        part = dict(zip(order, match.group(1, 3, 4), strict=True))
        if len(part["y"]) == 1:
            raise ValueError(text)
        year = int(part["y"]) if len(part["y"]) == 4 else datetime.datetime.strptime(part["y"], "%y").year
        return pd.Timestamp(f"{datetime.date(year, int(part['m']), int(part['d']))}{match[5] or ''}")
    if not looks_like_date(text):
        raise ValueError(text)
    return pd.Timestamp(text)


def _format_of(text: str, order: str) -> str:
    """The `strptime` format of three numbers in this order, with any time of day after them."""
    match = _THREE_NUMBERS.fullmatch(label(text))
    assert match
    date = match[2].join(f"%{'Y' if part == 'y' and len(match[4]) == 4 else part}" for part in order)
    time = match[5] or ""
    hour = "%I" if time.lower().endswith("m") else "%H"
    for pattern, directive in [(r"\d+:\d+", f"{hour}:%M"), (r":\d+", ":%S"), (r"(?i)[ap]m$", "%p")]:
        time = re.sub(pattern, directive, time, count=1)
    return date + time
