"""Which index of a component is the time, and which period each of its entries belongs to."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from numbers import Number
from typing import Any, NamedTuple

from pyomo.core import Block, VarList
from pyomo.core.base.set import SetData, SetOperator

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.time_indexed.flat import Path, Place, family_of

# How sure it is that an index is the time: by its values, or by how its set was declared.
_NO, _SIMILAR, _SAME_VALUES, _DECLARED = range(4)


class Column(NamedTuple):
    """One position of an index."""

    source: Any  # the Set that it comes from, if that is known
    values: dict[Any, None]
    step: int = 0
    part: int = 0


@dataclass
class Family:
    """The entries of a component, in all entries of its blocks, whose indices have one shape."""

    components: tuple[Any, ...]  # one for each step of a path
    paths: list[Path] = field(default_factory=list)
    entries: list[Any] = field(default_factory=list)

    @property
    def name(self) -> str:
        return family_of(self.paths[0])

    @cached_property
    def columns(self) -> list[Column]:
        """Those that could be a time. A VarList or a block with an endless index only counts its entries."""
        columns = []
        for step, component in enumerate(self.components):
            size = len(self.paths[0][step][1])
            if not size or isinstance(component, VarList):
                continue
            if isinstance(component, Block) and not component.index_set().isfinite():
                continue
            for part, source in enumerate(_sources(component.index_set(), size)):
                is_plain = source is not None and source.dimen == 1 and source.isfinite()
                values = dict.fromkeys(source if is_plain else ())
                values.update((path[step][1][part], None) for path in self.paths)
                columns.append(Column(source, values, step, part))
        return columns


class TimeIndex:
    """The user's time points. Each may be a tuple, such as a day and an hour."""

    def __init__(self, time: Any) -> None:
        self.points = _read_points(time)
        self._tuples = [_as_tuple(point) for point in self.points]
        self._periods = {point: k for k, point in enumerate(self._tuples, 1)}
        size = len(self._tuples[0])
        sources = _sources(time, size) if isinstance(time, SetData) else [None] * size
        self._axes = [
            Column(source, dict.fromkeys(point[i] for point in self._tuples)) for i, source in enumerate(sources)
        ]
        self._others: list[Column] = []

    def period_of(self, point: Any) -> int | None:
        return self._periods.get(_as_tuple(point))

    def note_other_indices(self, families: Iterable[Family]) -> None:
        """Units may be numbered like the periods. An index that stands beside the time somewhere is no time."""
        others = {}
        for family in families:
            for axis in self._axes:
                ranks = [self._rank(column, axis) for column in family.columns]
                if (best := max(ranks, default=_NO)) < _SAME_VALUES:
                    continue
                source = family.columns[ranks.index(best)].source
                for column, rank in zip(family.columns, ranks, strict=True):
                    is_axis = any(self._rank(column, each) >= best for each in self._axes)
                    if rank and not is_axis and column.source is not source:
                        others[id(column.source), column.part] = column
        self._others = list(others.values())

    def places(self, family: Family, is_said_to_be_timed: bool = False) -> list[Place]:
        """Raises a `ModelError` if two indices are equally like the time."""
        times = self._time_columns(family, False) or (is_said_to_be_timed and self._time_columns(family, True))
        if not times:
            return [Place(path, path) for path in family.paths]
        points = [[tuple(path[c.step][1][c.part] for c in columns) for path in family.paths] for columns in times]
        located = [self._locate(own, columns) for own, columns in zip(points, times, strict=True)]
        dropped, places = {(column.step, column.part): () for column in times[0]}, []
        for i, path in enumerate(family.paths):
            (time, nth), *more = (where[own[i]] for where, own in zip(located, points, strict=True))
            # What tells apart the entries of one period takes the place of their times.
            changes: dict[tuple[int, int], tuple[Any, ...]] = dict(dropped) if nth or more else dropped
            if nth:
                changes[times[0][0].step, times[0][0].part] = (nth,)
            for (column, *_), (other, _) in zip(times[1:], more, strict=True):
                changes[column.step, column.part] = (other - time,)
            latest = max([time, *(other for other, _ in more)])
            places.append(Place(path, changed(path, changes), latest, times[0][0].step, not nth and not more))
        return places

    def has_two_times(self, family: Family) -> bool:
        return len(self._time_columns(family, False)) > 1

    def guessed_index(self, family: Family) -> Hashable:
        """What stands for the family's time index, if only its whole numbers make it one. Otherwise None."""
        for columns in self._time_columns(family, False):
            for column, axis in zip(columns, self._axes, strict=True):
                if self._rank(column, axis) < _DECLARED and _could_count_anything(column):
                    is_plain = column.source is not None and column.source.dimen == 1
                    return id(column.source) if is_plain else family.name
        return None

    def _time_columns(self, family: Family, is_said_to_be_timed: bool) -> list[list[Column]]:
        """For each time in the index, a column for each part of a time point."""
        found: list[Column] = []
        for axis in self._axes:
            free = [column for column in family.columns if not any(column is taken for taken in found)]
            ranks = [self._rank(column, axis, is_said_to_be_timed) for column in free]
            if not any(ranks):
                return [found] if found and is_said_to_be_timed else []  # a day, of days and hours
            best = [column for column, rank in zip(free, ranks, strict=True) if rank == max(ranks)]
            if len(self._axes) == 1:
                source = best[0].source
                if (
                    max(ranks) < _DECLARED
                    and not is_said_to_be_timed
                    and all(column.source is source for column in best)
                ):
                    return [
                        [column] for column, rank in zip(free, ranks, strict=True) if rank and column.source is source
                    ]
                if max(ranks) == _DECLARED:
                    return [[column] for column in best]
            if len(best) > sum(other.values == axis.values for other in self._axes[len(found) :]):
                raise ModelError(
                    f"'{family.name}' has {len(best)} indices whose values look like the time. Index it by a Set, and "
                    "pass that very Set as time="
                )
            found.append(best[0])
        return [found]

    def _rank(self, column: Column, axis: Column, is_said_to_be_timed: bool = False) -> int:
        shared = sum(value in axis.values for value in column.values)
        if not shared:
            return _NO
        if _is_declared_with(column.source, axis.source):
            return _DECLARED
        is_same = shared == len(column.values) == len(axis.values)
        for other in () if is_said_to_be_timed else self._others:
            is_that_set = other.source is column.source and other.source is not None and other.source.dimen == 1
            if is_that_set or (not is_same and other.values == column.values):
                return _NO
        if is_same:
            return _SAME_VALUES
        is_close = 2 * shared > len(axis.values) and 3 * shared >= 2 * len(column.values) - 2
        return _SIMILAR if is_close or is_said_to_be_timed or not _could_count_anything(column) else _NO

    def _locate(self, points: Sequence[Any], columns: Sequence[Column]) -> Mapping[Any, tuple[int, int]]:
        """Each point's period. One between two periods belongs to the later, and also has its count among such."""
        if len(columns) < len(self._axes):
            starts = {point[: len(columns)]: k for point, k in reversed(self._periods.items())}
            if unknown := [point for point in points if point not in starts]:
                raise ModelError(f"no time point begins with {unknown[0]}; give decided= a function for that Var")
            return {point: (k, 0) for point, k in starts.items()}
        located = {point: (self._periods[point], 0) for point in points if point in self._periods}
        if all(point in located for point in points):
            return located
        order = [(value,) for value in columns[0].values] if len(columns) == 1 else list(dict.fromkeys(points))
        for after, between in self._by_next_period(order).items():
            for nth, point in enumerate(between, 1):
                if after == 1:
                    located[point] = nth - len(between), 0
                else:
                    located[point] = (after + nth - 1, 0) if after > len(self.points) else (after, nth)
        return located

    def _by_next_period(self, order: list[Any]) -> dict[int, list[Any]]:
        """The points that are not in the time: by their values if those rise with it, or else by their own order."""
        groups: dict[int, list[Any]] = {}
        try:
            if all(earlier < later for earlier, later in pairwise(self._tuples)):
                for point in sorted(point for point in order if point not in self._periods):
                    groups.setdefault(bisect_left(self._tuples, point) + 1, []).append(point)
                return groups
        except TypeError:
            groups = {}
        after = 1
        for point in order:
            if point in self._periods:
                after = self._periods[point] + 1
            else:
                groups.setdefault(after, []).append(point)
        return groups


def changed(path: Path, changes: Mapping[tuple[int, int], tuple[Any, ...]]) -> Path:
    """With other values, or none, at some steps and parts."""
    return tuple(
        (name, tuple(new for part, old in enumerate(index) for new in changes.get((step, part), (old,))))
        for step, (name, index) in enumerate(path)
    )


def _read_points(time: Any) -> list[Any]:
    if isinstance(time, SetData):
        if not (time.isfinite() and time.isordered()):
            raise ModelError(f"time is the Set '{time.name}', which has no order; declare it with ordered=True")
        if not getattr(time, "get_discretization_info", lambda: True)() and len(time) == 2:
            raise ModelError(
                f"time is the ContinuousSet '{time.name}'; discretise it first, as by dae.finite_difference"
            )
    elif not isinstance(time, Iterable) or isinstance(time, str | set | frozenset):
        raise ModelError(f"time is {time!r:.80}; give the model's ordered Set of periods, a range or a list")
    points = list(time)
    if not points or len(set(points)) < len(points) or len({len(_as_tuple(point)) for point in points}) > 1:
        raise ModelError(f"time is {points!r:.80}; give one or more points, each once, and all of one length")
    return points


def _could_count_anything(column: Column) -> bool:
    return all(isinstance(value, Number) and value % 1 == 0 for value in column.values)  # type: ignore[operator]


def _as_tuple(point: Any) -> tuple[Any, ...]:
    return point if type(point) is tuple else (point,)


def _sources(index: Any, size: int) -> list[Any]:
    """The Set behind each position of an index."""
    sources = [each for each in index.subsets(False) for _ in range(each.dimen if type(each.dimen) is int else 0)]
    return sources if len(sources) == size else [None] * size


def _is_declared_with(source: Any, time: Any) -> bool:
    if source is None or time is None or not source.dimen == time.dimen == 1:
        return False
    return any(each is time for each in _ancestors(source)) or (time.domain is source and source.isfinite())


def _ancestors(source: Any) -> Iterator[Any]:
    """A Set, and those that it was declared within or computed from."""
    yield source
    if isinstance(source, SetOperator):
        yield from (each for each in source.subsets(True) if each is not source)
    elif source.domain is not source and source.domain is not None:
        yield from _ancestors(source.domain)
