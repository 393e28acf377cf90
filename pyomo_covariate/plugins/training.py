"""From a model and the options of `covariate.sddp` to a policy."""

from __future__ import annotations

import math
from contextlib import closing
from typing import Any

from pyomo.common.config import ConfigDict

from pyomo_covariate.core.decision_rule import Situations
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.training_report import Report
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.future import Future
from pyomo_covariate.errors import ModelError
from pyomo_covariate.files.checkpoint import Checkpoint
from pyomo_covariate.modeling.compile import load_solution
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.building import approximate
from pyomo_covariate.risk import measures_by_stage
from pyomo_covariate.sddp.approximation import Approximation, Formulation
from pyomo_covariate.sddp.cut_rule import CutRule
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.progress import ProgressBar
from pyomo_covariate.sddp.stopping import Iteration, Stopping
from pyomo_covariate.sddp.training import Outcome, Training
from pyomo_covariate.sddp.warm_start import reuse_cuts
from pyomo_covariate.solvers.scaling import warn_of_wide_ranges
from pyomo_covariate.tree import chain_of


def train_by_sddp(model: Any, config: ConfigDict) -> Policy:
    started = clock()
    chain = chain_of(config.tree)
    risk = measures_by_stage(config.risk, len(chain.outcomes))
    formulation = Formulation(risk, dict(config.binarize or {}), config.bound, config.solver)
    earlier = _earlier_cuts(config.warm_start)
    approximation = approximate(model, chain, formulation, earlier.problem.program.state_names if earlier else ())
    problem = approximation.problem
    if config.gap is not None and not approximation.is_risk_neutral:
        raise ModelError(
            "gap cannot be used with a risk measure: the mean of simulated costs does not bound a risk-adjusted "
            "optimum. Leave it out, or use stall, iteration_limit or time_limit"
        )
    start = None if config.x0 is None else problem.start_covariates(config.x0)
    if config.solver in (None, "highs"):
        warn_of_wide_ranges([stage.program for stage in approximation.stages], problem.data)
    stopping = Stopping(config.iteration_limit, config.time_limit, config.gap, config.stall, config.stop)
    checkpoint = None if config.checkpoint is None else Checkpoint(config.checkpoint, problem, start)
    if earlier:
        reuse_cuts(earlier, approximation)

    with Workers(config.threads) as workers, closing(ProgressBar(config.progress, config.iteration_limit)) as bar:
        graph = Graph(approximation, start, workers)

        def after_iteration(training: Training) -> None:
            bar.update(training.history[-1])
            if checkpoint and checkpoint.is_due:
                checkpoint.update(CutRule(approximation), _report(training.outcome("checkpoint")))

        outcome = Training(graph, stopping, config.seed, config.cuts, started).run(after_iteration)
        rule = CutRule(approximation, outcome.emphasis)
        if checkpoint:  # within the block, where a first Ctrl-C cannot break it off
            checkpoint.finish(rule, _report(outcome))
    for stage in approximation.stages:
        stage.future.reach = Future.reach  # it can settle ties, and a loaded policy starts with the default
    policy = Policy(problem, rule, _report(outcome), start, config.threads)
    if len(graph.targets.nodes) == 1:
        first = chain.transitions(0) if start is None else chain.transitions_at(0, start)
        situation = Situations(
            0, problem.y[0], problem.program.initial[None], Transitions(first.rows, first.row_of[:1])
        )
        with Workers() as workers:
            columns = rule.choose(situation, workers).columns[0].tolist()
        load_solution(model, 0, dict(zip(problem.program.stages[0].column_names, columns, strict=True)))
    return policy


def _earlier_cuts(warm_start: Any) -> Approximation | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Policy):
        raise ModelError(f"warm_start is {warm_start!r:.80}; give a Policy, such as Policy.load(path, model)")
    if not isinstance(warm_start._rule, CutRule):
        raise ModelError(f"warm_start is a {warm_start._rule.method} policy, which has no cuts; give one from SDDP")
    return warm_start._rule.approximation


def _report(outcome: Outcome) -> Report:
    history = {
        name: list(column) for name, column in zip(Iteration._fields, zip(*outcome.history, strict=True), strict=True)
    }
    statistical_bound, gap = (None, None) if math.isnan(outcome.gap) else (outcome.statistical_bound, outcome.gap)
    return Report(outcome.status, history, outcome.history[-1].bound, statistical_bound, gap, outcome.is_exact)
