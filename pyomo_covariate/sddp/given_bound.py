"""Catching a bound that is none, the user's or our own, which would otherwise give a wrong optimum without a sign."""

from __future__ import annotations

from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.sddp.convergence import Check
from pyomo_covariate.sddp.graph import Graph


def question_given_bound(graph: Graph, check: Check, tolerance: float) -> bool:
    """For a check whose gap has closed. Raise if it refutes the bound, and tell whether a warning was given."""
    given = graph.approximation.formulation.bound
    if check.gap < -10 * tolerance:
        raise refuted_given_bound(given)
    # A wrong bound takes away the reason to go past it, so its only trace may be that the policy ends up on it.
    for t, nodes, states in check.evaluation.trials:
        stage = graph.approximation.stages[t]
        future, links = stage.future, graph.nodes[t].links
        reached = future.bound + 1e-7 * (1 + abs(future.bound))
        if future.bound > future.optimality.cuts.floor and any(
            future.cuts_at(links, node, state)[0] <= reached for node, state in zip(nodes.tolist(), states, strict=True)
        ):
            warn(
                f"{stage.program.label}: the cost-to-go reaches bound={given!r}, so the result is wrong if it could "
                "go further. Leave bound out; none is needed"
            )
            return True
    return False


def refuted_given_bound(given: float | None, remedy: str = "Leave bound out; none is needed") -> ModelError:
    return ModelError(
        f"bound={given!r} does not bound the cost-to-go of every stage: the policy does better than it allows. {remedy}"
    )


def warn_of_refuted_bound(report: TrainingReport) -> None:
    warn(
        f"the policy does better on the tree than its bound of {report.bound:,.8g} allows, so that bound is wrong and "
        "the policy may not be the best. Check that every stage is convex, and narrow the range of its coefficients"
    )
