"""The public face of a trained policy."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import DecisionRule, Situations
from pyomo_covariate.core.markov_chain import Transitions, step_to
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import DataError, InfeasibleError, ModelError
from pyomo_covariate.files.atomic import read_path
from pyomo_covariate.files.policies import PolicyWriter, pack, read_policy, unpack
from pyomo_covariate.policy.cautions import Cautions, forecast_lines
from pyomo_covariate.policy.inputs import State, absent_states, read_outcome, read_stage, read_state
from pyomo_covariate.policy.rollout import Step, infeasible_situation, roll_out
from pyomo_covariate.policy.simulation import Simulation

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class StageDecision:
    """What `Policy.decide` returns, in the user's sign and units.

    Attributes:
        values: Every Var of the stage by its local name: `"advance"`, `"hydro[0]"`, `"stock.outgoing"`.
        state: The outgoing states by name, to pass to the next stage's `decide`.
        cost: The stage's own objective.
        cost_to_go: The policy's estimate for the later stages.
    """

    values: dict[str, float]
    state: dict[str, float]
    cost: float
    cost_to_go: float


class Policy:
    """Decides at any stage, for covariates seen or unseen. A transformation or `Policy.load` makes one.

    It keeps its own copy of the model's numbers and of the tree, so later changes to either do not reach it.
    """

    def __init__(
        self,
        problem: Problem,
        rule: DecisionRule,
        report: TrainingReport,
        start: FloatArray | None,
        threads: int | None = None,
    ) -> None:
        self._problem, self._rule, self._report, self._start, self._threads = problem, rule, report, start, threads
        self._cautions = Cautions()

    @property
    def bound(self) -> float | None:
        """The proven bound on the weighted problem: lower when minimising, upper when maximising.

        It is for `x0`, or the mean over the starts in the data. It says nothing of the cost on new data; `simulate`
        does. A basestock policy has None.
        """
        return self._report.bound

    @property
    def gap(self) -> float | None:
        """How far the policy's own value on the tree may be from `bound`, as a share of it; None if not measured."""
        return self._report.gap

    @property
    def status(self) -> str:
        """Why training stopped, such as `"converged"`, `"gap_open"` or the option that fired."""
        return self._report.status

    @property
    def history(self) -> pd.DataFrame:
        """By iteration: `iteration`, `seconds`, `bound`, `cuts` and, where measured, `statistical_bound` and `gap`."""
        import pandas as pd

        return pd.DataFrame(self._report.history)

    def bound_at(self, x0: Any) -> float:
        """The proven bound for other covariates at stage 0. It is valid for any, and tightest near those trained on."""
        situation = self._situation(0, x0, None, None)[0]
        return float(self._problem.program.sign * self._rule.bound(situation)[0])

    def decide(self, t: int, x: Any = None, y: Any = None, state: Mapping[str, Any] | None = None) -> StageDecision:
        """Decide one stage. For many paths, `simulate` is far quicker.

        Args:
            t: The stage's position, from 0.
            x: The covariates known now, in order or by column name. Stage 0 falls back on the `x0` of training. The
                last stage needs none. For a known chain, the index of the current outcome.
            y: This stage's uncertain values by name. Stage 0 falls back on their defaults.
            state: The `.state` of the decision before. Stage 0 falls back on the initial state.
        """
        program = self._problem.program
        situation, covariates = self._situation(t, x, y, state)
        with Workers() as workers:
            choices = self._rule.choose(situation, workers)
            if not choices.feasible[0]:
                raise InfeasibleError(infeasible_situation(self._problem, self._rule, situation, 0))
        stage = program.stages[situation.t]
        values = dict(zip(stage.column_names, stage.as_written(choices.columns)[0].tolist(), strict=True))
        passed_on = State(zip(program.state_names, choices.outgoing[0].tolist(), strict=True))
        passed_on.start = covariates if self._problem.chain.static else None
        for name, (incoming, outgoing) in absent_states(self._problem, situation.t).items():
            del passed_on[name], values[stage.column_names[incoming]], values[stage.column_names[outgoing]]
        return StageDecision(
            values,
            passed_on,
            float(program.sign * choices.cost[0]) + 0.0,
            float(program.sign * choices.cost_to_go[0]) + 0.0,
        )

    def marginal_values(self, t: int, x: Any, state: Mapping[str, Any]) -> dict[str, float]:
        """How stage `t`'s cost-to-go changes per unit of each state that it passes on, given the covariates `x`.

        When minimising, a store that saves later cost has a negative slope; a water value is minus that. At a kink
        the slope is that of one side. Do not read much into it far from the states that the policy visits.
        """
        t = read_stage(t, self._problem.horizon)
        values, slopes = self._cost_to_go(t, x, read_state(self._problem, t, state, leaving=True))
        if np.isinf(values[0]):
            raise InfeasibleError(f"stage {t}: a later stage can be infeasible from {dict(state)}, so it has no slopes")
        if np.isnan(slopes).any():
            raise ModelError("this policy has no slopes in the states; train one by SDDP, without binarize")
        named = zip(self._problem.program.state_names, slopes[0].tolist(), strict=True)
        absent = absent_states(self._problem, t)
        return {name: slope for name, slope in named if name not in absent}

    def target(self, t: int, x: Any = None) -> float:
        """The level that a basestock policy orders up to at stage `t`, given the covariates `x`.

        It is NaN at the last stage, and where the order is fixed. Under a static tree, give stage 0's covariates.
        """
        if (targets := getattr(self._rule, "targets", None)) is None:
            raise ModelError("only a policy from covariate.basestock has targets")
        if self._is_last(t):
            return np.nan
        return float(targets(t, self._transitions(t, self._covariates(t, x, None)))[0]) + 0.0

    def simulate(self, X: Any, Y: Any, *, on_infeasible: str = "raise", duals: Sequence[str] = ()) -> Simulation:
        """Run the policy along given paths. Judge it on paths that it was not trained on.

        Args:
            X: Covariates, shaped as in training.
            Y: Uncertain values, shaped as in training.
            on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost for that path.
            duals: Local names of constraints whose duals `to_frame()` should show. Integer decisions are held fixed.
        """
        problem = self._problem
        covariates, outcomes, _ = problem.chain.read_paths(X, Y)
        paths = len(covariates[0])
        self._cautions.of_outcomes(problem.chain, outcomes)

        def steps() -> Iterator[Step]:
            y = np.repeat(problem.y[0], paths, axis=0)
            for t in problem.order.leading:
                yield t, y, self._transitions(t, covariates[t], depth=6)
                y = problem.y_of(problem.order.after(t), outcomes[t], paths)
            yield problem.order.after(t), y, None

        return self._roll_out(steps(), on_infeasible, duals)

    def sample(self, n: int, seed: int = 0, *, on_infeasible: str = "raise", duals: Sequence[str] = ()) -> Simulation:
        """Run the policy along `n` paths drawn from the tree. This tests the training, not the weights.

        Paths start at `x0`, or at starts drawn from the data. The other arguments are those of `simulate`.
        """
        if not isinstance(n, Integral) or n < 1:
            raise DataError(f"n is {n!r}; give the number of paths, 1 or more")
        problem, chain, rng = self._problem, self._problem.chain, np.random.default_rng(seed)

        def steps() -> Iterator[Step]:
            first = problem.first_transitions(self._start)
            t, y, step = 0, np.repeat(problem.y[0], n, axis=0), first.only(rng.integers(len(first.row_of), size=n))
            while not problem.order.is_last(t):
                yield t, y, step
                samples = PackedTransitions.of(step).draw(np.arange(n), rng.random(n))
                outcomes, forecasts = step_to(chain, t, samples, step.forecasts)
                t = problem.order.after(t)
                y = problem.y_of(t, outcomes, n)
                if not problem.order.is_last(t):
                    step = replace(chain.transitions(t).only(samples), forecasts=forecasts)
            yield t, y, None

        return self._roll_out(steps(), on_infeasible, duals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a data file that every later release can load.

        A file already there is replaced in one step, or left whole. The file holds the training data and not the
        model, so do not pass it to anyone who may not see that data.

        Raises:
            DataError: If the file cannot be written (it is then an `OSError` too), or your own weights not be stored.
        """
        PolicyWriter(self._problem, self._start).write(read_path(path), self._rule, self._report)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Any, *, trusted: Iterable[str | type] = ()) -> Policy:
        """Read what `save` or `checkpoint=` wrote. No code in the file is run, and the model is not changed.

        Args:
            path: The file.
            model: The model that the policy was trained on, built again.
            trusted: Your own weights or regressor classes, or their full names, and the name of an outside `solver`.
                The error lists what a file needs. Do not copy that list blindly for a file from someone else.

        Raises:
            ModelError: If the model is not the one trained on.
            DataError: If the file is missing, damaged, from a newer release, or needs something not in `trusted`.
        """
        return cls(*read_policy(read_path(path), model, trusted))

    def __getstate__(self) -> dict[str, Any]:
        others = {name: value for name, value in vars(self).items() if name not in ("_problem", "_rule")}
        return others | {"packed": pack(self._problem, self._rule)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._problem, self._rule = unpack(vars(self).pop("packed"))

    def __repr__(self) -> str:
        program = self._problem.program
        sense, states = "minimising" if program.sign > 0 else "maximising", len(program.state_names)
        title = f"Policy by covariate.{self._rule.method}, {sense} over {len(program.stages)} stages"
        lines = self._report.lines(getattr(self._rule, "risk", ())) + forecast_lines(self._problem.chain)
        return "\n  ".join([f"{title} with {states} state{'s' * (states != 1)}", *lines])

    def _roll_out(self, steps: Iterator[Step], on_infeasible: str, duals: Sequence[str]) -> Simulation:
        with Workers(self._threads) as workers:
            return roll_out(self._problem, self._rule, steps, on_infeasible=on_infeasible, duals=duals, workers=workers)

    def _is_last(self, t: Any) -> bool:
        return self._problem.order.is_last(read_stage(t, self._problem.horizon))

    def _cost_to_go(self, t: int, x: Any, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Values and slopes at many outgoing states, in the user's sign."""
        if self._is_last(t):
            return np.zeros(len(states)), np.zeros(states.shape)
        values, slopes = self._rule.cost_to_go(t, self._transitions(t, self._covariates(t, x, None)), states)
        return self._problem.program.sign * values + 0.0, self._problem.program.sign * slopes + 0.0

    def _situation(self, t: Any, x: Any, y: Any, state: Any) -> tuple[Situations, FloatArray | None]:
        problem = self._problem
        t = read_stage(t, problem.horizon)
        outcome = read_outcome(problem, t, y)
        states = problem.program.initial[None] if t == 0 and state is None else read_state(problem, t, state)
        if problem.order.is_last(t):
            return Situations(t, problem.y_of(t, outcome), states, None), None
        covariates = state.start if t > 0 and isinstance(state, State) and problem.chain.static else None
        if covariates is None:
            covariates = self._covariates(t, x, outcome)
        return Situations(t, problem.y_of(t, outcome), states, self._transitions(t, covariates)), covariates

    def _covariates(self, t: int, x: Any, outcome: Any) -> FloatArray:
        if t == 0 and x is None and self._start is not None:
            return self._start
        return self._problem.chain.read_covariates(t, x, outcome)

    def _transitions(self, t: int, covariates: FloatArray, depth: int = 4) -> Transitions:
        """`depth` is how many calls up the user's own line is."""
        chain = self._problem.chain
        self._cautions.of_covariates(chain, t, covariates, self._start, depth + 1)
        return chain.transitions_at(t, covariates)
