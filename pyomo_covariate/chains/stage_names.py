"""What the training data call the stages of a tree that has met no model."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from pyomo_covariate.chains.phases import NO_STAGE, Moment, moment_named, stages_at
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.data.calendar_names import SHORT_MONTHS, SHORT_WEEKDAYS
from pyomo_covariate.data.covariates import fold, name_as_text
from pyomo_covariate.errors import DataError


def stage_names_of(chain: Chain) -> list[str | int] | None:
    """One for each stage, from 0 on. A stage whose label no array holds has its position."""
    if chain.repeats:
        names = [_name_of(moment) for moment in getattr(chain, "calendar", None) or ()]
        return list(names) if len(set(names)) == len(names) > 1 else None
    last = len(chain.outcomes)
    of_x = chain.labels.stages.get("X")
    of_y = next((labels for title, labels in chain.labels.stages.items() if title != "X"), None)
    if of_y is None:
        texts = of_x and [*of_x, str(last)]
    elif len(of_y) > last:
        texts = of_y
    else:
        texts = [of_x[0] if of_x and of_x[0] not in of_y else "0", *of_y]
    return [int(text) if text.isdecimal() else text for text in texts] if texts else None


def position_among(t: Any, names: Sequence[Any] | None) -> Any:
    """Numbers stay positions. "Monday" is "Mon"."""
    if isinstance(t, Number):
        return t
    for position, name in enumerate(names or ()):
        if fold(name) == fold(name_as_text(t)) or moment_named(name) == (moment_named(t) or None):
            return position
    known = f"or one of {names!r:.200}" if names else "since the tree's data do not name their stages"
    raise DataError(f"the stage t is {t!r:.80}; give a whole number for its position, {known}")


def stage_at_end(names: Sequence[Any], cycle: Sequence[Any], chain: Chain) -> int:
    """The stage of a repeating policy that the last of a finite model's stages stands for."""
    for t, name in enumerate(cycle):
        if fold(name) == fold(names[-1]) or moment_named(name) == (moment_named(names[-1]) or None):
            return t
    if isinstance(names[-1], datetime.date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(names[-1])):
        from pyomo_covariate.data.dates import parse_dates, wall_times  # a saved policy does without its pandas

        times = wall_times(parse_dates(names[-1:], None, lambda _, problem: DataError(f"{names[-1]!r} {problem}")))
        if (stages := stages_at(times, chain, cycle)[0]) is not None:
            if stages[0] == NO_STAGE:
                raise DataError(f"end_value has no stage at {names[-1]}; name one, as in end_value=(policy, stage)")
            return int(stages[0])
    return (len(names) - 1) % len(cycle)


def _name_of(moment: Moment) -> str:
    parts = [SHORT_MONTHS[moment["month"]]] if "month" in moment else []
    if "weekday" in moment:
        parts.append(SHORT_WEEKDAYS[moment["weekday"]])
    if "minute" in moment:
        parts.append("{:02}:{:02}".format(*divmod(moment["minute"], 60)))
    return " ".join(parts)
