"""From a problem with `OnAverage` limits, and a way to train it without them, to a rule that meets them."""

from __future__ import annotations

from functools import partial

from pyomo.common.config import ConfigDict

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.building.limits.measuring import TreeMeter, along_data
from pyomo_covariate.building.limits.search import PriceSearch, Trainer
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.priced_rule import PricedRule
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS

_USUAL_TRAININGS = 10  # that share a time limit
_DECISIONS, _INTEGER_DECISIONS = 60_000, 8_000  # of one measurement
_PLANS = 1000  # likewise, for a look-ahead
_PRECISION, _PRECISION_OF_PLANS = 0.01, 0.08


def train_within_limits(
    problem: Problem,
    start: FloatArray | None,
    config: ConfigDict,
    train: Trainer,
) -> tuple[PricedRule, TrainingReport]:
    """`train` reads the `config`."""
    _refuse_options(problem, config)
    limit, config.time_limit = config.time_limit, config.time_limit and config.time_limit / _USUAL_TRAININGS
    is_integer = any(stage.integer.any() for stage in problem.program.stages)
    meter = TreeMeter(problem, start, _INTEGER_DECISIONS if is_integer else _DECISIONS, config.threads)
    return PriceSearch(problem, train, meter, _PRECISION, limit).run()


def plan_within_limits(
    problem: Problem, start: FloatArray | None, samples: PathSet | None, config: ConfigDict, train: Trainer
) -> tuple[PricedRule, TrainingReport]:
    """`samples` are the data of a learned tree."""
    _refuse_options(problem, config)
    if config.tree is None:
        raise ModelError(f"the price of OnAverage {problem.program.limit_names[0]!r} is found on a tree; give tree=")
    meter = (
        TreeMeter(problem, start, _PLANS, config.threads) if samples is None else partial(along_data, samples, _PLANS)
    )
    return PriceSearch(problem, train, meter, _PRECISION_OF_PLANS).run()


def _refuse_options(problem: Problem, config: ConfigDict) -> None:
    given = [name for name in ("risk", "checkpoint", "warm_start", "bound") if config[name] is not None]
    given += ["solver"] * (config.solver not in BUILT_IN_SOLVERS)
    if given:
        raise ModelError(
            f"{given[0]}= cannot be used with OnAverage {problem.program.limit_names[0]!r}, whose price is searched by "
            "training several times. Leave it out; or train once without it, and put policy.prices in the objective"
        )
