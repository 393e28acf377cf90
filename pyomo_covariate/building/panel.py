"""From a model, many series and the options of `covariate.lookahead` to one policy for all."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict

from pyomo_covariate.chains.known import known_chain
from pyomo_covariate.core.markov_chain import later_outcomes
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.data.covariates import fold
from pyomo_covariate.datasets.known import read_known
from pyomo_covariate.datasets.panel import Panel
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, ModelError
from pyomo_covariate.forecasts.pooled.fitting import HeldOut, fit_pooled
from pyomo_covariate.forecasts.pooled.forecaster import PooledForecaster
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.compile.checked import check_model
from pyomo_covariate.modeling.layout import read_layout, stage_names
from pyomo_covariate.modeling.naming import names_in
from pyomo_covariate.panel.planning import SeriesPlanner, SharedModel
from pyomo_covariate.panel.policy import ManySeriesPolicy
from pyomo_covariate.policy.warm_up import compile_if_needed
from pyomo_covariate.risk import measures_by_stage
from pyomo_covariate.solvers.selection import refuse_integer_quadratic
from pyomo_covariate.tree import CovariateScenarioTree

_TAKEN = "tree", "discount", "horizon", "scenarios", "risk", "time_limit", "threads", "progress"
_SCENARIOS, _SET_UP_SCENARIOS = 32, 8
_SET_UP_HORIZON = 12
_TYPICAL_ROWS = 200


def build_for_many(model: Any, panel: Panel, config: ConfigDict) -> ManySeriesPolicy:
    panel = panel.aligned(names_in(model))
    shared = share_model(model, panel, config)
    panel = panel.with_in_model(shared.attributes)
    forecaster, planner, _ = fit_planner(shared, panel, config.tree, config)
    return ManySeriesPolicy(panel.schema, forecaster, planner)


def share_model(model: Any, panel: Panel, config: ConfigDict) -> SharedModel:
    """The model is checked against some typical rows, which stand in for a tree."""
    if untaken := [each.name() for each in config.user_values() if each.name() not in _TAKEN]:
        raise ModelError(f"a policy for many series is not trained, so it takes no {untaken[0]}; leave it out")
    names, numbers = stage_names(model), set(map(fold, panel.schema.numbers))
    if len(names) != panel.period:
        raise DataError(f"the model has {len(names)} stage(s), so pass period={len(names)} to fit_series")
    stages = read_layout(model).stages
    if limits := [name for stage in stages for name in stage.averages]:
        raise ModelError(
            f"OnAverage {limits[0]!r} would need a price for each of many series. Put a cost in the objective in its "
            "place; an attribute can make that differ by series"
        )
    declared = dict.fromkeys(name for stage in stages for name in stage.uncertain)
    attributes = [name for name in declared if name not in panel.schema.sizes and fold(name) in numbers]
    fixed = np.column_stack([np.empty((len(panel.values), 0)), *map(panel.attribute, attributes)])
    series, times = np.nonzero(np.isfinite(panel.values).all(axis=2) & np.isfinite(fixed).all(axis=1)[:, None])
    if not len(series):
        raise DataError(f"no row has a value for all of {[*panel.schema.sizes, *attributes]}; fill them in")
    picks = np.unique(np.linspace(0, len(series) - 1, _TYPICAL_ROWS).astype(int))
    outcomes = {name: panel.values[series[picks], times[picks]][:, own] for name, own in panel.places().items()}
    outcomes |= {name: fixed[series[picks], j] for j, name in enumerate(attributes)}
    known = read_known(
        [outcomes] * len(names), [np.full((1, len(picks)), 1 / len(picks))] * len(names), True, False, None
    )
    chain = replace(known_chain(known), labels=panel.labels.names)
    program = compile_checked(check_model(model, later_outcomes(chain), chain.first, True), False, ())
    refuse_integer_quadratic(program)
    program = replace(program, discounts=read_discounts(config.discount, len(names), True))
    compile_if_needed()
    return SharedModel(Problem(program, chain), panel.schema.entries, attributes, _offset(panel, names))


def _offset(panel: Panel, names: Any) -> int:
    """The times meet the stages as those of one series do."""
    if panel.period == 1:
        return 0
    ticks, clock = panel.clock()
    series = Series.read(None, {"time": clock}, panel.period, panel.first_stage, names)
    series.warn_of_times()
    if len(offsets := np.unique((series.stages - ticks) % panel.period)) > 1:
        raise DataError("the stages of many series cannot pass over a leap day or week; use a shorter cycle")
    return int(offsets[0])


def fit_planner(
    model: SharedModel, panel: Panel, tree: CovariateScenarioTree, config: ConfigDict
) -> tuple[PooledForecaster, SeriesPlanner, HeldOut]:
    program = model.problem.program
    risk = measures_by_stage(config.risk, len(program.stages))
    has_set_ups = any(
        (stage.integer & (stage.upper.base == 1) & (stage.lower.base == 0)).any() for stage in program.stages
    )
    # A decision can wait in each state for one stage. It then has to last until the same stage of the next cycle,
    # and one stage more prices what is left. An order with a set-up cost lasts for many.
    reach = len(program.state_names) + len(program.stages) + 1
    horizon = config.horizon or max(
        reach, _SET_UP_HORIZON * has_set_ups, *(own.shape[2] for own in panel.said.values())
    )
    forecaster, held_out = fit_pooled(panel, tree._weights, tree._forecast, horizon)
    count = config.scenarios or (_SET_UP_SCENARIOS if has_set_ups else _SCENARIOS)
    return forecaster, SeriesPlanner(model, forecaster.pool, count, risk, config.time_limit), held_out
