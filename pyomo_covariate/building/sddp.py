"""From a model and the options of `covariate.sddp` to a policy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.common.config import ConfigDict

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.building.end_values import read_end_value
from pyomo_covariate.building.fidelity import warn_if_unlike_data
from pyomo_covariate.building.limits.policies import train_within_limits
from pyomo_covariate.building.wrapping import wrap
from pyomo_covariate.core.matched_problem import Problem, read_start
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import ModelError
from pyomo_covariate.files.checkpoint import Checkpoint
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.compile.checked import require_defaults
from pyomo_covariate.modeling.forecasting import check_against_tree
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.warm_up import compile_if_needed
from pyomo_covariate.risk import measures_by_stage
from pyomo_covariate.sddp.approximation import Approximation, Formulation
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.sddp.stopping import Stopping
from pyomo_covariate.sddp.training import Training
from pyomo_covariate.sddp.warm_start import reuse_cuts, seed_cuts
from pyomo_covariate.solvers.cluster import Cluster
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS, outside_solver
from pyomo_covariate.tree import discount_of


def train_by_sddp(model: Any, config: ConfigDict) -> Policy:
    started = clock()
    earlier = _earlier_cuts(config.warm_start)
    checked, chain = check_against_tree(model, config.tree, config.x0)
    start = read_start(chain, config.x0)
    if start is not None:
        require_defaults(checked)
    state_order = earlier.problem.program.state_names if earlier else ()
    program = compile_checked(checked, config.solver not in BUILT_IN_SOLVERS, state_order, allow_limits=True)
    discounts = read_discounts(discount_of(config.tree, config.discount), len(chain.outcomes), chain.repeats)
    program = replace(program, discounts=discounts, end=read_end_value(config.end_value, program, chain.repeats))
    problem = Problem(program, chain)
    if program.limit_names:
        found = train_within_limits(problem, start, config, lambda own: train_problem(model, own, start, config))
        return wrap(model, problem, *found, start, config.threads)
    rule, report = train_problem(model, problem, start, config, started)
    warn_if_unlike_data(problem, rule, report, config.threads)
    return wrap(model, problem, rule, report, start, config.threads)


def train_problem(
    model: Any, problem: Problem, start: FloatArray | None, config: ConfigDict, started: float | None = None
) -> tuple[CutRule, TrainingReport]:
    """The model is read only for an outside solver."""
    started = clock() if started is None else started
    if config.settle and not problem.order.repeats:
        raise ModelError("settle is for a tree that repeats; leave it out")
    approximation = _approximate(model, problem, config)
    compile_if_needed()
    checkpoint = None if config.checkpoint is None else Checkpoint(config.checkpoint, problem, start)
    if earlier := _earlier_cuts(config.warm_start):
        (seed_cuts if problem.order.repeats or earlier.order.repeats else reuse_cuts)(earlier, approximation)
    return _train(approximation, start, config, checkpoint, started)


def _approximate(model: Any, problem: Problem, config: ConfigDict) -> Approximation:
    """The stages as the solvers take them, with no cuts yet."""
    risk = measures_by_stage(config.risk, len(problem.order.leading))
    formulation = Formulation(risk, dict(config.binarize or {}), config.bound, config.solver)
    approximation = Approximation(problem, formulation, outside_solver(model, config.solver, problem.chain))
    if config.gap is not None and not approximation.is_risk_neutral:
        raise ModelError(
            "gap cannot be used with a risk measure: the mean of simulated costs does not bound a risk-adjusted "
            "optimum. Leave it out, or use stall, iteration_limit or time_limit"
        )
    return approximation


def _train(
    approximation: Approximation,
    start: FloatArray | None,
    config: ConfigDict,
    checkpoint: Checkpoint | None,
    started: float,
) -> tuple[CutRule, TrainingReport]:
    stopping = Stopping(config.iteration_limit, config.time_limit, config.gap, config.stall, config.stop, config.settle)
    training = Training(stopping, config.seed, config.cuts, started, config.progress)
    cluster = None if config.cluster is None else Cluster(config.cluster)

    def after_iteration() -> None:
        if checkpoint and checkpoint.is_due:
            checkpoint.update(training.rule(), training.report("checkpoint"))

    with Workers(config.threads, cluster) as workers:
        rule, report = training.run(Graph(approximation, start, workers), after_iteration)
        if checkpoint:  # within the block, where a first Ctrl-C cannot break it off
            checkpoint.finish(rule, report)
    if cluster:
        cluster.warn_if_useless()
    return rule, report


def _earlier_cuts(warm_start: Any) -> Approximation | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Policy):
        raise ModelError(f"warm_start is {warm_start!r:.80}; give a Policy, such as Policy.load(path, model)")
    if not isinstance(warm_start._rule, CutRule):
        raise ModelError(f"warm_start is a {warm_start._rule.method} policy, which has no cuts; give one from SDDP")
    return warm_start._rule.approximation
