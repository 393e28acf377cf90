"""The prices at which trained rules meet the limits, and the blend of those rules that just meets them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.building.limits.measuring import Outcome
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.priced_rule import Part, PricedRule, excess_matrix, priced
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.errors import InfeasibleError, ModelError, warn
from pyomo_covariate.native.compiling import clock

_LEVELS = 1, 4, 16, 128, 4096, 2**20  # times the usual price, while a limit is not met
_TRIALS_PER_LIMIT = 25
_MET = 1e-7  # of the size of an excess
_CLOSED, _CLOSED_IF_SAMPLED = 1e-7, 3e-4  # of the cost
_BLENDS, _BLENDS_IF_SAMPLED = 24, 6
_NEAR_ENOUGH = 2e-3  # of the size of a sampled excess

Trainer = Callable[[Problem], tuple[Any, TrainingReport]]


class Trial(NamedTuple):
    part: Part
    outcome: Outcome


class PriceSearch:
    """Trains at one set of prices after another.

    With a last stage, a trained rule's cost and excesses are a plane over the dual function, and Kelley's method finds
    its top. In a cycle the cost is discounted and the limit is not, and a look-ahead minimises no one total. There,
    only the excesses tell which way the prices lie, and the region that is left is halved.
    """

    def __init__(
        self,
        problem: Problem,
        train: Trainer,
        measure: Callable[[PricedRule], Outcome],
        precision: float,
        time_limit: float | None = None,
    ) -> None:
        """`precision` is the share of a price to which halving finds it."""
        self._problem, self._train, self._measure, self._precision = problem, train, measure, precision
        self._names, self._deadline = problem.program.limit_names, clock() + (time_limit or np.inf)
        self._trials: list[Trial] = []
        self._caps = _usual_prices(problem)
        self._stopped: str | None = None
        cycling = {name for t in problem.order.cycling for name, _ in problem.program.stages[t].excesses}
        if problem.order.repeats and (once := set(self._names) - cycling):
            raise ModelError(
                f"OnAverage {min(once)!r} has no long run, as no stage of the cycle has it; make it a Constraint"
            )

    def run(self) -> tuple[PricedRule, TrainingReport]:
        prices = np.zeros(len(self._names))
        with suppress(ModelError):  # without its price, the model may be unbounded; another fault will show again
            self._try(prices)
        if not self._trials or not self._meets(self._trials[0].outcome):
            self._raise_until_met()
            prices = self._narrow()
        rule, outcome = self._best_rule(prices)
        return rule, self._report(rule, outcome)

    def _raise_until_met(self) -> None:
        """By some mixture of the trials. Its duals tell in what proportions the limits that are not met need prices."""
        usual, count, least = self._caps, len(self._names), np.inf
        direction, levels = usual, iter(_LEVELS)
        while True:
            if self._trials:
                found = self._mixture(np.zeros(len(self._trials)), np.zeros(count), np.ones(count))
                if found.fun <= _MET:
                    return
                if self._stopped == "interrupted":
                    raise KeyboardInterrupt
                direction = np.maximum(-found.ineqlin.marginals, 0.0) / self._sizes
            if (level := next(levels, None)) is None:
                if found.fun > 0.99 * least:
                    raise self._out_of_reach(found.x[-count:])
                level = _LEVELS[-1]
            least = found.fun if self._trials else least
            prices = level * direction / (direction / usual).max()
            self._caps = np.maximum(self._caps, prices)
            self._try(prices)

    def _narrow(self) -> FloatArray:
        for trials_left in reversed(range(_TRIALS_PER_LIMIT * len(self._names))):
            is_done, prices = self._top_of_planes() if self._has_planes else self._centre()
            is_capped = (prices >= self._caps * (1 - 2 * self._precision)) & (self._excesses[-1] > 0)
            is_capped &= len(self._names) > 1  # one limit is met at its cap
            if self._stopped or not trials_left or (is_done and not is_capped.any()):
                break
            self._caps = np.where(is_capped, 4 * self._caps, self._caps)
            self._try(prices)
        return prices

    def _try(self, prices: FloatArray) -> None:
        part = Part(prices, *self._train(priced(self._problem, prices)))
        outcome = self._measure(PricedRule(self._problem, [part], prices, prices))
        if not np.isfinite(outcome.cost):
            raise InfeasibleError(
                f"OnAverage {self._names[0]!r} cannot be measured, as the policy is infeasible on some paths. Add a "
                "slack variable with a cost, or train for longer"
            )
        self._trials.append(Trial(part, outcome))
        if part.report.status == "interrupted" or clock() > self._deadline:
            self._stopped = "interrupted" if part.report.status == "interrupted" else "time_limit"

    @property
    def _has_planes(self) -> bool:
        """Cuts that leave a gap open do not find the least total, so their planes would stop the search too soon."""
        reports = [trial.part.report for trial in self._trials]
        return not self._problem.order.repeats and all(own.gap is not None and own.gap < 2e-3 for own in reports)

    @property
    def _sizes(self) -> FloatArray:
        return np.maximum(np.max([trial.outcome.sizes for trial in self._trials], axis=0), 1e-12)

    @property
    def _excesses(self) -> FloatArray:
        """By trial and limit, as shares of their sizes. One that is only rounding is 0."""
        shares = np.array([trial.outcome.excesses for trial in self._trials]) / self._sizes
        return np.where(np.abs(shares) <= _MET, 0.0, shares)

    def _meets(self, outcome: Outcome) -> bool:
        return bool((outcome.excesses <= _MET * self._sizes).all())

    def _mixture(self, costs: FloatArray, targets: FloatArray, penalties: FloatArray) -> Any:
        """The cheapest shares of the trials whose excesses add up to the targets or less, or else pay a penalty."""
        count = len(self._names)
        return scipy.optimize.linprog(
            np.append(costs, penalties),
            np.hstack([self._excesses.T, -np.eye(count)]),
            targets,
            [np.append(np.ones(len(costs)), np.zeros(count))],
            [1.0],
        )

    def _top_of_planes(self) -> tuple[bool, FloatArray]:
        """Whether the search is done, and the prices to try next."""
        costs = np.array([trial.outcome.cost for trial in self._trials])
        unit = max(np.ptp(costs), 1e-9 * np.abs(costs).max(), 1e-12)
        found = self._mixture((costs - costs.min()) / unit, np.zeros(len(self._names)), self._caps * self._sizes / unit)
        prices = np.maximum(-found.ineqlin.marginals * unit / self._sizes, 0.0)
        planes = costs, np.array([trial.outcome.excesses for trial in self._trials])
        best = max((planes[0] + planes[1] @ trial.part.prices).min() for trial in self._trials)
        closed = _CLOSED if all(trial.outcome.is_exact for trial in self._trials) else _CLOSED_IF_SAMPLED
        return found.fun * unit + costs.min() - best <= closed * max(abs(best), np.ptp(costs) * 1e-3), prices

    def _centre(self) -> tuple[bool, FloatArray]:
        """Of the largest ball of prices that no trial has ruled out, in units of the caps."""
        count = len(self._names)
        tried = np.array([trial.part.prices for trial in self._trials]) / self._caps
        normals = np.array([trial.outcome.excesses for trial in self._trials]) * self._caps
        normals = np.where(
            self._excesses == 0, -_MET * self._sizes * self._caps, normals
        )  # met, maybe at a lower price
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        rows, ends = np.vstack([-normals, -np.eye(count), np.eye(count)]), -(normals * tried).sum(axis=1)
        found = scipy.optimize.linprog(
            np.append(np.zeros(count), -1.0),
            np.column_stack([rows, np.ones(len(rows))]),
            np.concatenate([ends, np.zeros(count), np.ones(count)]),
            bounds=[(0, 1)] * count + [(None, None)],
        )
        centre, radius = found.x[:-1], found.x[-1]
        return radius <= self._precision * max(centre.max(), 0.01), centre * self._caps

    def _best_rule(self, prices: FloatArray) -> tuple[PricedRule, Outcome]:
        options = [(PricedRule(self._problem, [part], prices, own.excesses), own) for part, own in self._trials]
        options += self._blends(prices, picks_one=False)
        if any(stage.integer.any() for stage in self._problem.program.stages):
            options += self._blends(prices, picks_one=True)
        if not (met := [option for option in options if self._meets(option[1])]):
            rule, outcome = min(options, key=lambda option: (option[1].excesses / self._sizes).max())
            worst = int((outcome.excesses / self._sizes).argmax())
            warn(
                f"the policy is over OnAverage {self._names[worst]!r} by {outcome.excesses[worst]:.3g}, as no blend "
                "was found that meets all limits at once. Tighten that limit a little"
            )
            return rule, outcome
        return min(met, key=lambda option: option[1].cost)

    def _blends(self, prices: FloatArray, picks_one: bool) -> Iterator[tuple[PricedRule, Outcome]]:
        """A blend's excess is not the blend of the excesses, so the target is moved until the limit is just met."""
        costs = np.array([own.cost for _, own in self._trials])
        if not self._has_planes:  # what a rule for other prices can lose at these, beside the price of its excess
            losses = [np.abs((prices - part.prices) * own.excesses).sum() for part, own in self._trials]
            costs = np.array(losses) - [prices @ own.excesses for _, own in self._trials]
        costs, count = (costs - costs.min()) / (np.ptp(costs) or 1.0), len(self._names)
        targets, tried, is_exact = np.zeros(count), [], all(own.is_exact for _, own in self._trials)
        for _ in range(_BLENDS if is_exact else _BLENDS_IF_SAMPLED):
            shares = self._mixture(costs, targets, np.full(count, 1e6)).x[:-count]
            used = [i for i in np.argsort(-shares, kind="stable") if shares[i] > 1e-9]
            parts = [self._trials[i].part._replace(share=shares[i] / shares[used].sum()) for i in used]
            rule = PricedRule(self._problem, parts, prices, prices, picks_one)
            outcome = self._trials[used[0]].outcome if len(used) == 1 else self._measure(rule)
            if not np.isfinite(outcome.cost):
                return
            yield replace(rule, excesses=outcome.excesses), outcome
            excesses, binds = outcome.excesses / self._sizes, shares @ self._excesses > targets - 1e-9
            near = _MET if is_exact else _NEAR_ENOUGH * outcome.sizes / self._sizes
            if self._meets(outcome) and (~binds | (excesses >= -near)).all():
                return
            tried.append((targets, excesses + (0.0 if is_exact else near / 2)))
            targets = np.where(binds | (excesses > 0), _next_targets(tried), targets)

    def _report(self, rule: PricedRule, outcome: Outcome) -> TrainingReport:
        """Each price gives a bound for a line. The gap is to the blend's own cost."""
        reports, sign = [trial.part.report for trial in self._trials], self._problem.program.sign
        work = {name: sum(own.work[name] for own in reports) for name in reports[0].work}
        report = replace(rule.parts[0].report, work=work)
        report = replace(report, status=self._stopped or report.status)
        if self._problem.order.repeats or report.bound is None:
            return report
        bound = max(sign * own.bound for own in reports if own.bound is not None)
        gap = abs(outcome.cost - bound) / max(abs(outcome.cost), abs(bound), 1e-12)
        status = (
            "gap_open" if report.status == "converged" and gap > (1e-3 if outcome.is_exact else 0.02) else report.status
        )
        return replace(
            report,
            status=status,
            bound=sign * bound,
            statistical_bound=sign * outcome.cost,
            gap=gap,
            is_exact=outcome.is_exact,
        )

    def _out_of_reach(self, shortfalls: FloatArray) -> InfeasibleError:
        worst, unit = int(shortfalls.argmax()), "a stage" if self._problem.order.repeats else "in all"
        return InfeasibleError(
            f"OnAverage {self._names[worst]!r} cannot be met{' with the others' * (len(self._names) > 1)}: even at a "
            f"price of {self._caps[worst]:.3g}, the policy is over it by {shortfalls[worst] * self._sizes[worst]:.4g} "
            f"{unit}. Relax the limit, or give the model a way to meet it"
        )


def _next_targets(tried: list[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """For each limit, where its excess is 0: between a target that was too high and one too low, or else further on."""
    targets, excesses = map(np.array, zip(*tried, strict=True))
    found = targets[-1] - excesses[-1] * len(tried)
    for i in range(len(found)):
        over, under = np.flatnonzero(excesses[:, i] > 0), np.flatnonzero(excesses[:, i] < 0)
        if len(over) and len(under):
            a, b = over[-1], under[-1]
            share = excesses[a, i] / (excesses[a, i] - excesses[b, i]) if abs(a - b) < 3 else 0.5
            found[i] = targets[a, i] + share * (targets[b, i] - targets[a, i])
    return np.asarray(found)


def _usual_prices(problem: Problem) -> FloatArray:
    """A first guess: a middling cost, for a unit of the Var that counts most in the limit."""
    costs, factors = [], np.zeros(len(problem.program.limit_names))
    for t, (stage, data) in enumerate(zip(problem.program.stages, problem.data, strict=True)):
        costs += np.abs(stage.cost.extremes(data)).max(axis=0).tolist()
        sizes = np.abs(stage.matrix.extremes(data)).max(axis=0)
        for i, column in zip(*np.nonzero(excess_matrix(problem, t)), strict=True):
            is_own = stage.matrix_columns == column
            others = sizes[(stage.matrix_rows == stage.matrix_rows[is_own][0]) & ~is_own]
            factors[i] = others.max(initial=factors[i])
    return 2 * np.median([cost for cost in costs if cost] or [1.0]) / np.where(factors > 0, factors, 1.0)
