"""From a model and the options of `covariate.lookahead` to a policy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict

from pyomo_covariate.building.end_values import read_end_value
from pyomo_covariate.building.limits.policies import plan_within_limits
from pyomo_covariate.building.sddp import train_problem
from pyomo_covariate.chains.fitting import estimators_by_stage, fit_stage
from pyomo_covariate.chains.known import KnownChain, known_chain
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.decision_rule import DecisionRule, Situations
from pyomo_covariate.core.markov_chain import Chain, later_outcomes
from pyomo_covariate.core.matched_problem import Problem, read_start
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.datasets.arrays import entries_of
from pyomo_covariate.datasets.known import read_known
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import InfeasibleError, ModelError, warn
from pyomo_covariate.lookahead.fitting import default_horizon, fit_forecaster
from pyomo_covariate.lookahead.forecaster import StageForecaster
from pyomo_covariate.lookahead.lattice import lattice_of
from pyomo_covariate.lookahead.rule import LookaheadRule
from pyomo_covariate.lookahead.scenarios import (
    ChainScenarios,
    ForecastScenarios,
    ScenarioMaker,
    has_integers,
    seen_by_stage,
)
from pyomo_covariate.modeling.compile import compile_checked, load_solution
from pyomo_covariate.modeling.compile.checked import check_model, require_defaults
from pyomo_covariate.modeling.layout import read_layout, stage_names
from pyomo_covariate.modeling.naming import names_in
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.priced import policy_of
from pyomo_covariate.risk import measures_by_stage
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS
from pyomo_covariate.solvers.selection import refuse_integer_quadratic
from pyomo_covariate.tree import CovariateScenarioTree, chain_of, discount_of, in_order_of, samples_for
from pyomo_covariate.weights.fitted.uniform import Uniform

_LEAST_HORIZON = 12
_ITERATIONS = 20  # of the cost-to-go, unless the user says when to stop
_NODES, _FEWEST_SCENARIOS, _MOST_SCENARIOS, _INTEGER_SCENARIOS = 200, 12, 40, 8


def build_lookahead(model: Any, config: ConfigDict) -> Policy:
    if config.solver not in BUILT_IN_SOLVERS:
        raise ModelError("a look-ahead plans with HiGHS; leave solver out, or train the policy with covariate.sddp")
    for name in ("checkpoint", "binarize"):
        if config[name] is not None:
            raise ModelError(f"covariate.lookahead does not take {name}; leave it out")
    chain, samples = _read_tree(model, config)
    if chain.repeat_from:
        raise ModelError(
            "a look-ahead takes no stages before its cycle; fix what they decide, and give the cycle alone"
        )
    checked, start = check_model(model, later_outcomes(chain), chain.first, chain.repeats), read_start(chain, config.x0)
    if start is not None:
        require_defaults(checked)
    given = config.end_value if chain.repeats else None
    program = compile_checked(
        checked, False, _cut_rule(given).approximation.problem.program.state_names if given else (), allow_limits=True
    )
    refuse_integer_quadratic(program)
    discount = config.discount if config.tree is None else discount_of(config.tree, config.discount)
    end = None if given else read_end_value(config.end_value, program, chain.repeats)
    program = replace(program, discounts=read_discounts(discount, len(chain.outcomes), chain.repeats), end=end)
    problem = Problem(program, chain)
    risk = measures_by_stage(config.risk, len(problem.order.leading))
    horizon = config.horizon or (_LEAST_HORIZON if samples is None else default_horizon(samples, _LEAST_HORIZON))
    count = config.scenarios or _usual_count(problem, horizon)
    maker: ScenarioMaker | None = None
    if samples is not None:
        maker = _learn_errors(problem, config.tree, samples, horizon, count)
        problem = maker.problem
    elif config.tree is not None:
        maker = ChainScenarios(problem, horizon, count, config.seed)
    time_limit = config.time_limit

    def rule_for(problem: Problem) -> tuple[LookaheadRule, TrainingReport]:
        trained = None if given is None else _require_same_stages(_cut_rule(given), program)
        if maker and not given and (chain.repeats or horizon < problem.horizon):
            trained = _train(model, Problem(problem.program, chain if samples is None else lattice_of(samples)), config)
        return LookaheadRule(problem, maker, trained, risk, time_limit), TrainingReport("heuristic")

    rule: DecisionRule
    if program.limit_names:
        rule, report = plan_within_limits(problem, start, samples, config, rule_for)
    else:
        rule, report = rule_for(problem)
    policy = policy_of(problem, rule, report, start, config.threads)
    _load_first_stage(model, problem, rule, start, bool(samples and samples.forecasts))
    return policy


def _read_tree(model: Any, config: ConfigDict) -> tuple[Chain, PathSet | None]:
    """A learned chain has equal weights so far. Without a tree, each stage has one outcome that stands in."""
    if config.tree is None:
        return replace(_stand_in(model, config.discount), labels=names_in(model)), None
    tree, names = in_order_of(config.tree, names_in(model))
    if isinstance(chain := chain_of(tree), KnownChain):
        return replace(chain, labels=names), None
    samples = samples_for(tree, stage_names(model))
    return replace(LearnedChain.of(samples, [Uniform(len(x)) for x in samples.covariates]), labels=names), samples


def _stand_in(model: Any, discount: Any) -> KnownChain:
    """The stages repeat if there is a discount, as a line needs none."""
    stages = [
        {name: [[each(exception=False) or 1.0 for each in own.values()]] for name, own in stage.uncertain.items()}
        for stage in read_layout(model).stages
    ]
    repeats = len(stages) == 1 or (
        discount is not None and np.size(discount) in (1, len(stages)) and np.min(discount) < 1
    )
    outcomes = stages[1:] + stages[: int(repeats)]
    return known_chain(read_known(outcomes, [[[1.0]]] * len(outcomes), bool(repeats), False, None))


def _usual_count(problem: Problem, horizon: int) -> int:
    length = horizon if problem.order.repeats else min(horizon, problem.horizon)
    return (
        _INTEGER_SCENARIOS if has_integers(problem) else min(max(_NODES // length, _FEWEST_SCENARIOS), _MOST_SCENARIOS)
    )


def _learn_errors(
    problem: Problem, tree: CovariateScenarioTree, samples: PathSet, horizon: int, count: int
) -> ForecastScenarios:
    """The weights are fitted again, to the errors: the covariates that foretell a value need not foretell its error."""
    seen = seen_by_stage(problem, entries_of(samples.outcomes[0]))
    forecaster = fit_forecaster(True if tree._forecast is None else tree._forecast, samples, horizon, seen)[0]
    stages = zip(
        estimators_by_stage(tree._weights, len(samples.outcomes)), samples.covariates, forecaster.stages, strict=True
    )
    weighers = [
        fit_stage(t, estimator, x, _summary(stage)).weigher if x.size else Uniform(len(x))
        for t, (estimator, x, stage) in enumerate(stages)
    ]
    chain = replace(problem.chain, weighers=weighers)  # type: ignore[call-arg]
    return ForecastScenarios(Problem(problem.program, chain), forecaster, count)


def _summary(stage: StageForecaster) -> np.ndarray:
    """Of each sample's error path: its first step, and its mean."""
    errors = stage.errors[-1] * (np.abs(stage.spread[-1]).sum(axis=-1) > 0)
    return np.hstack([errors[:, 0], errors.mean(axis=1)])


def _train(model: Any, problem: Problem, config: ConfigDict) -> CutRule | None:
    """A time limit is for each decision."""
    config.time_limit = None
    if not any([config.iteration_limit, config.gap, config.stall, config.stop]):
        config.stop = lambda last: last.iteration >= _ITERATIONS  # unlike a limit, it measures no gap at the end
    try:
        rule, report = train_problem(model, problem, None, config)
    except InfeasibleError as error:
        warn(
            f"the plans end in no cost-to-go, so they may run the states down towards their end. None could be "
            f"trained, as some run of past outcomes is infeasible ({error}). Add a slack variable with a cost"
        )
        return None
    if report.status == "interrupted":  # the policy has no status to tell of it, and a study must stop
        raise KeyboardInterrupt
    return rule


def _cut_rule(policy: Any) -> CutRule:
    rule = getattr(policy, "_rule", None)
    if not isinstance(rule, CutRule) or not rule.approximation.order.repeats or rule.approximation.binarization:
        raise ModelError("end_value must be a policy that covariate.sddp trained on a repeating tree, without binarize")
    return rule


def _require_same_stages(rule: CutRule, program: MultistageProgram) -> CutRule:
    other = rule.approximation.problem.program
    if [stage.fingerprint for stage in other.stages] != [stage.fingerprint for stage in program.stages]:
        raise ModelError("end_value was trained on other stages; train it on this model")
    if other.discounts != program.discounts:
        raise ModelError(f"end_value was trained with another discount, {other.discounts[0]:g}; give both the same")
    return rule


def _load_first_stage(
    model: Any, problem: Problem, rule: DecisionRule, start: np.ndarray | None, has_forecasts: bool
) -> None:
    """Without `x0`, the model loses the solution of any earlier run."""
    stage = problem.program.stages[0]
    values = [None] * len(stage.column_names)
    if start is not None and has_forecasts:
        warn(
            "no solution is loaded into the model, as x0 comes with no forecasts; call policy.decide(0, forecasts=...)"
        )
    elif start is not None:
        y, state = problem.first_y(start, 1), problem.program.initial[None]
        with Workers() as workers:
            choices = rule.choose(Situations(0, y, state, problem.first_transitions(start), start), workers)
        values = stage.as_written(choices.columns)[0].tolist() if choices.feasible[0] else values
    load_solution(model, 0, dict(zip(stage.column_names, values, strict=True)))
