"""The user's own `scenarios=`: sample paths, or a table of quantiles."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats, located, require, require_finite
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.datasets.arrays import require_names
from pyomo_covariate.datasets.forecasts import read_leads
from pyomo_covariate.errors import DataError
from pyomo_covariate.lookahead.scenarios import Scenarios, coming_stages
from pyomo_covariate.policy.inputs import sizes_in

_QUANTILE_PATHS = 20
_LEVEL = re.compile(r"\s*(?:p|q|quantile)?[ _]?(\d*\.?\d+)\s*%?\s*", re.IGNORECASE)


def read_scenarios(problem: Problem, t: int, given: Any) -> Scenarios:
    """All equally likely. Path `s` of one name goes with path `s` of the others, and a single path with all."""
    with located(problem.program.stages[t].label):
        sizes = sizes_in(problem)
        given = dict.fromkeys(sizes, given) if len(sizes) == 1 and not isinstance(given, dict) else given
        require_names(given, "scenarios")
        require(not problem.order.is_last(t), "it is the last, so leave scenarios out")
        given = {name: _upright(name, values, sizes.get(name, 1)) for name, values in given.items()}
        levels = {name: _levels(name, values) for name, values in given.items()}
        paths = {}
        for name, values in given.items():
            if levels[name] is None:
                is_single = as_floats(values, f"scenarios[{name!r}]").ndim == 1 + (sizes.get(name, 1) > 1)
                found = read_leads({name: values}, sizes, [-1][is_single:], problem.chain.labels, "scenarios")[name]
                paths[name] = found[None] if is_single else found
        count = max((len(own) for own in paths.values() if len(own) != 1), default=_QUANTILE_PATHS)
        for name, own in levels.items():
            if own is not None:
                drawn = {name: _paths_through(name, own, as_floats(given[name], f"scenarios[{name!r}]"), count)}
                paths |= read_leads(drawn, sizes, [-1], problem.chain.labels, "scenarios")
        shapes = {name: own.shape[:2] for name, own in paths.items()}
        count, horizon = (
            max(lengths, default=0) for lengths in ([s[0] for s in shapes.values()], [s[1] for s in shapes.values()])
        )
        is_even = count and horizon and all(shape in ((count, horizon), (1, horizon)) for shape in shapes.values())
        require(is_even, f"the scenarios need the same number of paths and stages, but have {shapes}")
        stages = coming_stages(problem, t, horizon)
        require(len(stages) == horizon, f"the scenarios cover {horizon} stages, but only {len(stages)} follow")
        for name in dict.fromkeys(name for stage in stages for name in problem.program.stages[stage].uncertain):
            require(name in paths, f"scenarios lacks {name!r}; give one path for a value that is known")
            require_finite(paths[name].reshape(len(paths[name]), -1), f"scenarios[{name!r}]", "path")
    every = {name: np.broadcast_to(own, (count, *own.shape[1:])) for name, own in paths.items()}
    y = [problem.y_of(stage, {name: own[:, k] for name, own in every.items()}, count) for k, stage in enumerate(stages)]
    return Scenarios(y, np.full(count, 1 / count))


def _upright(name: str, table: Any, size: int) -> Any:
    """A frame of paths has a row for each, and one of quantiles a row for each stage, unless its labels say not."""
    if size > 1 and (isinstance(table, Mapping) or _are_levels(getattr(table, "columns", ()))):
        raise DataError(f"{name!r} is indexed, so give scenarios[{name!r}] as paths, of shape (S, H, {size})")
    if size > 1 or not hasattr(table, "iloc"):
        return table
    if table.ndim == 1:
        return table.to_frame().T if _are_levels(table.index) else table
    is_dated = hasattr(table.index, "day")
    return table.T if not _are_levels(table.columns) and (is_dated or _are_levels(table.index)) else table


def _are_levels(labels: Any) -> bool:
    texts = [str(label) for label in labels]
    return all(map(_LEVEL.fullmatch, texts)) and not all(text.isdigit() for text in texts)


def _levels(name: str, table: Any) -> FloatArray | None:
    """Those of a frame whose columns are quantiles: 0.1, "0.1", "10%", "p10" or "q0.1"."""
    columns = [str(column) for column in getattr(table, "columns", ())]
    if not columns or not all(found := list(map(_LEVEL.fullmatch, columns))):
        return None
    numbers = np.array([float(match[1]) for match in found if match])
    if not _are_levels(columns):
        if np.array_equal(np.diff(numbers), np.ones(len(numbers) - 1)):
            return None  # they count the stages
        raise DataError(f"scenarios[{name!r}] has the columns {columns}; name quantiles as 0.1 or 'p10'")
    levels = numbers / (100 if numbers.max() > 1 else 1)
    is_valid = len(set(levels)) == len(levels) > 1 and levels.min() > 0 and levels.max() < 1
    require(is_valid, f"scenarios[{name!r}] needs two or more different quantiles between 0 and 1, not {columns}")
    return levels


def _paths_through(name: str, levels: FloatArray, table: FloatArray, count: int) -> FloatArray:
    """Quantiles say nothing of how stages move together, so a path keeps its rank throughout.

    Between the quantiles and beyond them, values are linear in the normal score. A tail stays at or above 0 if all
    the quantiles are.
    """
    require_finite(table, f"scenarios[{name!r}]")
    table, scores = table[:, np.argsort(levels)], scipy.special.ndtri(np.sort(levels))
    if len(crossed := np.flatnonzero((np.diff(table, axis=1) < 0).any(axis=1))):
        raise DataError(f"the quantiles of scenarios[{name!r}] cross in row {crossed[0]}; sort each row")
    wanted = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    left = np.clip(np.searchsorted(scores, wanted) - 1, 0, len(scores) - 2)
    paths = table[:, left] + np.diff(table, axis=1)[:, left] * (wanted - scores[left]) / np.diff(scores)[left]
    return paths.T.clip(0.0 if (table >= 0).all() else -np.inf)
