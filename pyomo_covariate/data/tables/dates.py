"""Dates and times as people write them."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.spacing import SHORT_MONTHS
from pyomo_covariate.errors import DataError, warn

Blame = Callable[[int, str], DataError]  # from a value's position and its problem

DAY = np.timedelta64(1, "D")
HOUR = np.timedelta64(1, "h")
MONTH_NAME = rf"(?<![a-z])(?:{'|'.join(SHORT_MONTHS)})[a-z]*"
_ORDERS = ["dmy", "mdy", "ymd"]
_THREE_NUMBERS = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})")
_SHORT_YEAR = re.compile(rf"(\d\d?)[- ]?({MONTH_NAME})[- ]?(\d\d)", re.IGNORECASE)
_WEEK = re.compile(
    r"(?=.*(?P<year>\d{4}))(\d{4}[-/ ]?)?(?:[CK]?W|week) ?(?P<n>\d\d?)(-(?P<day>[1-7])|[-/, ]+\d{4})?", re.I
)
_QUARTER = re.compile(r"(?=.*(?P<year>\d{4}))(\d{4}[-/ ]?)?Q(?P<n>[1-4])([-/ ]?\d{4})?", re.IGNORECASE)
_DIGITS = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:[T ]?([0-2]\d)([0-5]\d)?([0-5]\d)?(Z)?)?")
_WITH_YEAR = re.compile(
    rf"\d{{4}}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/]\d{{4}}|(?=.*\d{{4}}).*{MONTH_NAME}.*", re.IGNORECASE
)
_CLOCK = re.compile(
    r"(?:^|T|,? (?:- |at )?)(?P<hour>\d\d?)(?=:\d| ?[ap]\.?m\b)"
    r"(?::(?P<minute>[0-5]\d?)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?)?(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?\(?(?P<letters>(?-i:[A-Z]{3,4})|Z)\b)?"
    r"(?: ?(?P<sign>[-+\u2212])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?\b)?\)?(?: \([a-z ]{6,}\))?",
    re.IGNORECASE,
)
# After a whole date, an hour needs no colon.
_BARE_CLOCK = re.compile(r"(\d[-/.] ?\d\d?[-/.] ?\d+ |\dT)(\d\d?)(\d\d)?(\d\d)?h?(?=$|Z| ?[-+]\d)")
_CLOCK_FORMAT = re.compile(r"(T|,? )?%[HI].*?(?= ?%[YyGdmbBaA]|$)")
_UNTIL = re.compile(r" (?:[-\u2013\u2014]|to) (?=.*\d)|\u2013|/(?=\d{4}-\d\d-)")
_BARE_END = re.compile(r"(?<=\d:\d\d)-\d\d?:\d\d$")
_ZONES = {
    letters: hours
    for hours, names in {
        **{0: "Z UTC GMT WET", 1: "CET MEZ BST WEST", 2: "CEST MESZ EET", 3: "EEST MSK", 9: "JST KST", 10: "AEST"},
        **{11: "AEDT", 12: "NZST", 13: "NZDT", -4: "EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST"},
    }.items()
    for letters in names.split()
}


def looks_like_date(value: object) -> bool:
    if not isinstance(value, str):
        return isinstance(value, datetime.date | datetime.time | pd.Period | np.datetime64)
    if len(value) > 100:
        return False
    day, clock = _day_and_clock(_start(_BARE_END.sub("", value)))
    return _is_day(day) if day else clock is not None


def are_dates(values: Sequence[Any]) -> bool:
    """Whether all are days or times of days. That includes digits such as 20240131."""
    return len(values) > 0 and all(
        (looks_like_date(value) and not is_clock(value, None)) or _DIGITS.fullmatch(label(value)) for value in values
    )


def date_readings(values: Sequence[Any], date_format: str | None, blame: Blame) -> dict[str, list[pd.Timestamp]]:
    """The values in each order of day, month and year that fits them all."""
    texts = {i: label(v) for i, v in enumerate(values) if not isinstance(v, datetime.date | np.datetime64 | pd.Period)}
    # "08:00-09:00" ends with an offset from UTC, unless that changes from row to row.
    if len({end[0] for text in texts.values() if (end := _BARE_END.search(text))}) > 2:
        texts = {i: _BARE_END.sub("", text) for i, text in texts.items()}
    texts = {i: _start(text) for i, text in texts.items()}
    parts = {i: _day_and_clock(text) for i, text in texts.items()}
    zones = _zones(
        {clock["letters"].upper(): i for i, (_, clock) in parts.items() if clock and clock["letters"]}, blame
    )
    if any(clock and not (clock["letters"] or clock["sign"]) for _, clock in parts.values()):
        zones = {
            letters: 0 for letters, hours in zones.items() if not hours
        }  # local times, marked as the clocks change
    numbered = not date_format and any(_THREE_NUMBERS.fullmatch(day) for day, _ in parts.values())
    fits, furthest = {}, 0
    for order in _ORDERS if numbered else _ORDERS[:1]:
        dates: list[pd.Timestamp] = []
        try:
            for i, value in enumerate(values):
                if i in texts:
                    dates.append(pd.Timestamp(_parse(texts[i], *parts[i], order, date_format, zones)))
                else:
                    dates.append(value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value))
            fits[order] = dates
        except (ValueError, OverflowError, re.error):
            furthest = max(furthest, len(dates))
    if not fits:
        expected = f"of the form {date_format!r}" if date_format else "like the others"
        raise blame(furthest, f"is not a date {expected}; correct it, or give its form with date_format=")
    return fits


def parse_dates(values: Sequence[Any], date_format: str | None, blame: Blame) -> list[pd.Timestamp]:
    """If two orders of day, month and year fit and differ, refuse to choose. An interval stands for its start."""
    fits = date_readings(values, date_format, blame)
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


def dates_in(index: pd.Index) -> pd.Index | None:
    """An index of dates of any type, or the one level of it that holds each date once."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if isinstance(index, pd.IntervalIndex):
        return dates_in(index.left)
    if index.nlevels == 1:
        return index if are_dates(index[:1]) and are_dates(index.dropna()) else None
    levels = map(index.get_level_values, range(index.nlevels))
    return next((level for level in levels if level.is_unique and dates_in(level) is not None), None)


def joined_time(parts: Sequence[Any], second_column: str) -> str:
    """One text from a date and an hour; a year and its week or quarter; or a year, month, day, hour and minute."""
    texts = [label(part) for part in parts]
    count = 3 if re.fullmatch(r"\d{4}", texts[0]) else 1
    if count == 3 and texts[1].isdecimal() and (unit := re.search(r"(w)(eek|oche|k?$)|^(q)", second_column.lower())):
        texts[1] = (unit[1] or unit[3]) + texts[1]
    day, clock = "-".join(texts[:count]).removesuffix(" 00:00:00"), ":".join(texts[count:])
    hour = re.fullmatch(r"(\d\d?)( ?- ?\d\d?)?", clock)
    return f"{day} {hour[1]}:00" if hour else f"{day} {clock}".strip()


def is_clock(value: object, date_format: str | None) -> bool:
    """Whether a value is a time of day with no date."""
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return False
    if date_format and not re.search("%[dmyYGbBjcx]", date_format):
        return True
    return not _day_and_clock(_start(label(value)))[0]


def wall_times(dates: Sequence[pd.Timestamp]) -> np.ndarray:
    """What the clock showed, to the millisecond, since spreadsheets store times as inexact fractions."""
    exact = np.array([date.tz_localize(None).to_datetime64() for date in dates], dtype="datetime64[us]")
    return (exact + np.timedelta64(500, "us")).astype("datetime64[ms]")


def time_of_day(times: np.ndarray) -> np.ndarray:
    return times - times.astype("datetime64[D]")


def origin_of(values: Any, times: np.ndarray) -> int:
    """As in `Rows`, from the values that were read as these rising times."""
    if isinstance(first := values[0], pd.Period):
        return (first.start_time.quarter - first.quarter) % 4 if first.freqstr.startswith("Q") else 0
    is_midnight = time_of_day(times) == np.timedelta64(0, "s")
    clock = _day_and_clock(label(values[is_midnight.argmax()]))[1]
    return int(clock is not None and clock["hour"] == "24" and not is_midnight.all())


def _start(text: str) -> str:
    """Of "start - end". A day and its time with a dash between them are no interval."""
    start, *end = _UNTIL.split(text)
    if not end:
        return text
    day, clock = _day_and_clock(start)
    return start if clock or (_is_day(day) and _day_and_clock(end[0])[0]) else " - ".join([start, *end[:1]])


def _day_and_clock(text: str) -> tuple[str, re.Match[str] | None]:
    if digits := _DIGITS.fullmatch(text):
        day, hour, minute, second, zone = digits.groups("")
        return day, _CLOCK.match(f"{hour}:{minute or 0}:{second or '00'}{zone}")
    if bare := _BARE_CLOCK.search(text):
        text = "{}{}{}:{}:{}{}".format(text[: bare.start()], *bare.groups("00"), text[bare.end() :])
    clock = _CLOCK.search(text)
    return (text[: clock.start()] + text[clock.end() :]).strip(" ,") if clock else text, clock


def _is_day(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_WITH_YEAR, _THREE_NUMBERS, _SHORT_YEAR, _WEEK, _QUARTER, _DIGITS))


def _zones(rows: dict[str, int], blame: Blame) -> dict[str, int]:
    """The hours ahead of UTC of the letters in use, given a row of each. CST alone may be China's."""
    if all(letters in _ZONES for letters in rows) and set(rows) != {"CST"}:
        return _ZONES
    row = next(row for letters, row in rows.items() if letters not in _ZONES or len(rows) == 1)
    warn(str(blame(row, "names no clear zone, so all are taken as local times; or write the offset, as in +08:00")))
    return {}


def _parse(
    text: str, day: str, clock: re.Match[str] | None, order: str, date_format: str | None, zones: dict[str, int]
) -> datetime.datetime:
    time = None
    # A format without hours is meant for another column than one of clock times.
    if date_format and (day or "%M" in date_format):
        with suppress(ValueError):
            time = _by_format(text, date_format)
    if time is None:
        if not day:
            time = datetime.datetime(2000, 1, 1)
        elif date_format:
            time = _by_format(day, _CLOCK_FORMAT.sub("", date_format).strip() if clock else date_format)
        else:
            time = _midnight(day, order)
        time += _since_midnight(clock) if clock else datetime.timedelta()
    if clock is None or time.tzinfo:
        return time
    if clock["sign"]:  # pandas would read "GMT+1" as POSIX does, as an hour behind
        ahead = (int(clock["hours"]) + int(clock["minutes"] or 0) / 60) * (1 if clock["sign"] == "+" else -1)
    elif (letters := (clock["letters"] or "").upper()) in zones:
        ahead = zones[letters]
    else:
        return time
    return time.replace(tzinfo=datetime.timezone(datetime.timedelta(hours=ahead)))


def _since_midnight(clock: re.Match[str]) -> datetime.timedelta:
    hour, second = int(clock["hour"]), float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    since = datetime.timedelta(hours=hour, minutes=int(clock["minute"] or 0), seconds=second)
    if since > datetime.timedelta(days=1):
        raise ValueError(clock[0])
    return since


def _by_format(text: str, date_format: str) -> datetime.datetime:
    """A week with no day stands for its first. `strptime` would refuse it, or ignore it."""
    if "%V" in date_format:
        date_format = date_format.replace("%Y", "%G")
    if re.search("%[VWU]", date_format) and not re.search("%[uwaAdj]", date_format):
        text, date_format = f"{text} {7 if '%U' in date_format else 1}", f"{date_format} %u"
    return datetime.datetime.strptime(text, date_format)


@lru_cache(maxsize=64)
def _midnight(day: str, order: str) -> datetime.datetime:
    if match := _THREE_NUMBERS.fullmatch(day):
        part = dict(zip(order, match.group(1, 3, 4), strict=True))
        return _by_format("{y} {m} {d}".format(**part), "%Y %m %d" if len(part["y"]) == 4 else "%y %m %d")
    if match := _SHORT_YEAR.fullmatch(day):
        month = SHORT_MONTHS.index(match[2][:3].title()) + 1
        return _by_format(f"{match[3]} {month} {match[1]}", "%y %m %d")
    if match := _WEEK.fullmatch(day):
        return datetime.datetime.fromisocalendar(int(match["year"]), int(match["n"]), int(match["day"] or 1))
    if match := _QUARTER.fullmatch(day):
        return datetime.datetime(int(match["year"]), 3 * int(match["n"]) - 2, 1)
    if not _is_day(day) or (date := pd.Timestamp(day)).tzinfo:
        raise ValueError(day)
    return date.to_pydatetime()


def _format_of(value: Any, order: str) -> str:
    """The `strptime` format of three numbers in this order, with any time of day after them."""
    day, clock = _day_and_clock(_start(label(value)))
    match = _THREE_NUMBERS.fullmatch(day)
    assert match
    date = match[2].join(f"%{'Y' if part == 'y' and len(match[4]) == 4 else part}" for part in order)
    if clock is None:
        return date
    rest = ":%M" * bool(clock["minute"]) + ":%S" * bool(clock["second"])
    return f"{date} %I{rest} %p" if clock["half"] else f"{date} %H{rest}"
