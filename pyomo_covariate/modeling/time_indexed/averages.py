"""The limits that the entries of an OnAverage become."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from math import inf

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.time_indexed.flat import Entry, Form, Place, Row, is_first, renamed, text_of


def as_limits(entries: Sequence[Row], period: int | None) -> list[Row]:
    """Each is at most 0. Every entry is a limit of its own, but in a cycle those that lie a period apart are one."""
    groups: dict[Hashable, list[Row]] = defaultdict(list)
    for row in entries:
        if row.lower > -inf and row.upper < inf:
            raise ModelError(
                f"OnAverage '{text_of(row.place.written)}' is an equality or a range; give it one <= or >="
            )
        if not row.form.terms:
            raise ModelError(f"OnAverage '{text_of(row.place.written)}' holds only numbers; deactivate it")
        if period is not None and (once := [a for a in row.form.terms if isinstance(a, Entry) and is_first(a)]):
            raise ModelError(
                f"OnAverage '{text_of(row.place.written)}' has '{text_of(once[0].place.written)}', which is decided "
                "once, and so would count for nothing in a cycle's long run. Use a Var over the time that equals it"
            )
        if period is None or (time := row.place.time) is None:
            groups[row].append(row)
        else:  # an index that is only numbered like the time does not move with the stage
            groups[row.place.series, time % period, row.form.stage - time].append(row)
    return [_total(rows, period) for rows in groups.values()]


def _total(rows: Sequence[Row], period: int | None) -> Row:
    place, form = rows[0].place, Form()
    for row in rows:
        end, sign = (row.upper, 1.0) if row.upper < inf else (row.lower, -1.0)
        form.add(row.form, sign).constant -= sign * end
    if len(rows) == 1 or period is None or place.time is None:
        name = place.dated(period is not None)
    else:
        name = renamed(place.series, "", ((place.time - 1) % period,) * (period > 1))
    return Row(Place(name, name), form, upper=0.0)
