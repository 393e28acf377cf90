"""The public face of a trained policy."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.compiled_model import EndValue, StageProgram
from pyomo_covariate.core.decision_rule import DecisionRule
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.names import Position
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.datasets.forecasts import check_leads
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, InfeasibleError, ModelError
from pyomo_covariate.files.atomic import read_path
from pyomo_covariate.files.policies import PolicyWriter, open_policy, pack, read_policy, unpack
from pyomo_covariate.lookahead.rule import LookaheadRule
from pyomo_covariate.lookahead.scenarios import ForecastScenarios
from pyomo_covariate.notebook import as_html, shortened
from pyomo_covariate.policy.cautions import Cautions, forecast_lines
from pyomo_covariate.policy.decision import StageDecision
from pyomo_covariate.policy.fixing import choose_with
from pyomo_covariate.policy.given_scenarios import read_scenarios
from pyomo_covariate.policy.inputs import absent_states, read_fixed, read_outcome
from pyomo_covariate.policy.inspection import cut_frame, stage_as_model
from pyomo_covariate.policy.observer import Observer
from pyomo_covariate.policy.plans import most_similar, record_plan
from pyomo_covariate.policy.records import Recorder
from pyomo_covariate.policy.rollout import Decider, Step, drawn_steps, infeasible_situation, roll_out
from pyomo_covariate.policy.run import Run, follow, read_rows
from pyomo_covariate.policy.simulation import Simulation
from pyomo_covariate.policy.warm_up import compile_if_needed
from pyomo_covariate.sddp.checks.coverage import Coverage
from pyomo_covariate.sddp.checks.rule import CheckedRule, coverage_of
from pyomo_covariate.sddp.cyclic.end_value import end_value_of
from pyomo_covariate.sddp.last_stage import end_weights
from pyomo_covariate.sddp.rule import CutRule

if TYPE_CHECKING:
    import pandas as pd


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
        self._end_values: dict[int, EndValue] = {}
        compile_if_needed()

    @property
    def bound(self) -> float | None:
        """The proven bound on the weighted problem: lower when minimising, upper when maximising.

        It is for `x0`, or the mean over the starts in the data, each with its own outcome if stage 0 takes data. It
        says nothing of the cost on new data; `simulate` does. A basestock policy has None. If the tree repeats,
        the proof takes a state with no bound, or a forecast, to stay within a wide range around those of training.
        """
        return self._report.bound

    @property
    def gap(self) -> float | None:
        """How far the policy's own value on the tree may be from `bound`, as a share of it; None if not measured."""
        return self._report.gap

    @property
    def prices(self) -> dict[str, float]:
        """For each `OnAverage`, what one more unit of room would save. It is 0 for a limit that holds anyway."""
        return {}

    @property
    def status(self) -> str:
        """Why training stopped, such as `"converged"`, `"gap_open"` or the option that fired."""
        return self._report.status

    @property
    def history(self) -> pd.DataFrame:
        """By iteration: `iteration`, `seconds`, `bound`, `cuts` and, where measured, `statistical_bound` and `gap`."""
        import pandas as pd

        return pd.DataFrame(self._report.history)

    @property
    def work(self) -> dict[str, float]:
        """Where training's time went, and how it solved. It is empty for basestock, a checkpoint or an older file.

        The keys are `setup_seconds`, `pass_seconds`, `measuring_seconds`, `kernel_solves`, `fell_back` (those of them
        that went on to HiGHS) and `other_solves`.
        """
        return dict(self._report.work)

    def bound_at(self, x0: Any, *, y: Any = None) -> float:
        """The proven bound for other covariates at stage 0. It is valid for any, and tightest near those trained on.

        `y` is as in `decide`, for a stage 0 that takes data.
        """
        situation = self._observer.situation(Position(0), x0, y, None)
        return float(self._problem.program.sign * self._rule.bound(situation)[0])

    def decide(
        self,
        t: Any,
        x: Any = None,
        y: Any = None,
        state: Mapping[str, Any] | None = None,
        *,
        forecasts: Any = None,
        scenarios: Any = None,
        fix: Mapping[str, Any] | None = None,
    ) -> StageDecision:
        """Decide one stage. For many paths, `simulate` is far quicker.

        Args:
            t: The stage's name, or its position from 0. A whole number is always a position, so give a
                name that is a number as text: `"3"`.
            x: The covariates known now, in order or by column name. Stage 0 falls back on the `x0` of training. The
                last stage needs none. For a known chain, the index of the current outcome.
            y: This stage's uncertain values by name. Stage 0 falls back on their defaults, unless it takes data
                and training had no `x0`.
            state: The `.state` of the decision before. Stage 0 falls back on the initial state.
            forecasts: For a look-ahead: each Uncertain's name, to what is said now of the coming stages, of shape
                `(H,)` or `(H, size)`. Unless `state` is the last decision's own, give the row before too, as in
                `F[name][-2:]`, so that the latest error can correct it.
            scenarios: For a look-ahead, in place of `x` and `forecasts`: each Uncertain's name, to equally likely paths
                of shape `(S, H)` or `(S, H, size)`, to one path for a known value, or to a DataFrame with a row for
                each coming stage and a column for each quantile.
            fix: Values for some variables, by their names in `.values`. The others are then chosen, and
                `cost + cost_to_go` tells what that choice would cost.
        """
        program, rule, t = self._problem.program, self._rule, self._stage(t)
        fixed, given, solved = {} if fix is None else read_fixed(self._problem, t, fix), None, None
        if scenarios is not None:
            require(isinstance(rule, LookaheadRule), "only a policy from covariate.lookahead takes scenarios")
            require(forecasts is None, "give scenarios for all uncertain values, or forecasts, but not both")
            given = read_scenarios(self._problem, t, scenarios)
        elif not self._problem.order.is_last(t):
            self._expect(forecasts)
        situation = self._observer.situation(t, x, y, state, forecasts, needs_weights=given is None)
        with Workers() as workers:
            if isinstance(rule, LookaheadRule):
                choices = rule.choices(t, [solved := rule.solve(situation, workers, given, fixed, is_priced=True)])
            elif fixed:
                choices = choose_with(fixed, self._checked(workers), situation, workers)
            else:
                choices = self._checked(workers).choose(situation, workers)
            if not choices.feasible[0] and fixed:
                raise InfeasibleError(f"{program.stages[t].label}: no decision is feasible with fix={fix!r:.200}")
            if not choices.feasible[0]:
                raise InfeasibleError(infeasible_situation(self._problem, rule, situation, 0))
        stage = program.stages[situation.t]
        values = dict(zip(stage.column_names, stage.as_written(choices.columns)[0].tolist(), strict=True))
        passed_on = self._observer.passed_on(t, choices.outgoing, situation.forecasts)
        passed_on.start = situation.covariates if self._problem.chain.static else None
        for incoming, outgoing in absent_states(self._problem, situation.t).values():
            del values[stage.column_names[incoming]], values[stage.column_names[outgoing]]
        decision = StageDecision(
            values,
            passed_on,
            float(program.sign * choices.cost[0]) + 0.0,
            float(program.sign * choices.cost_to_go[0]) + 0.0,
        )
        if solved is not None:
            vars(decision)["_planned"] = record_plan(self._problem, solved.plan)
            vars(decision)["_stage_names"] = program.stage_names
        if situation.transitions is not None and (maker := self._forecast_scenarios):
            vars(decision)["_similar"] = most_similar(maker, situation)
        return decision

    def marginal_values(self, t: Any, x: Any, state: Mapping[str, Any], *, y: Any = None) -> dict[str, float]:
        """How stage `t`'s cost-to-go changes per unit of each state that it passes on, given the covariates `x`.

        When minimising, a store that saves later cost has a negative slope; a water value is minus that. At a kink
        the slope is that of one side. `y` is as in `decide`. It tells a known chain's node, and that of an end value.
        """
        t = self._stage(t)
        states = self._observer.state(t, state, leaving=True)
        with Workers() as workers:
            values, slopes = self._cost_to_go(self._checked(workers), t, x, states, y)
        if np.isinf(values[0]):
            raise InfeasibleError(f"stage {t}: a later stage can be infeasible from {dict(state)}, so it has no slopes")
        if np.isnan(slopes).any():
            raise ModelError("this policy has no slopes in the states; train one by SDDP, without binarize")
        named = zip(self._problem.program.state_names, slopes[0].tolist(), strict=True)
        absent = absent_states(self._problem, t)
        return {name: slope for name, slope in named if name not in absent}

    def cuts(self, t: Any = None) -> pd.DataFrame:
        """The cuts that stage `t`, or every stage, looks ahead to, in the user's names, sign and units.

        The columns are `stage`, `kind`, `sample`, `intercept`, and `slope(name)` and `trial(name)` for each state that
        the stage passes on. The guide to using a policy says how the rows make up the cost-to-go.
        """
        rule, problem = self._cut_rule(), self._problem
        every = range(len(problem.order.leading) + (problem.program.end is not None))
        return cut_frame(rule, every if t is None else [self._stage(t)])

    def stage_model(self, t: Any, x: Any = None, y: Any = None, state: Mapping[str, Any] | None = None) -> Any:
        """The problem that `decide` solves for the same arguments, as a Pyomo model to read, write, change or solve.

        Each variable and constraint of the stage is a component under its local name: `model.order`, or
        `model.component("stock.outgoing")`. The incoming states are fixed, and `objective` has the `cost_to_go` in it.
        """
        rule, situation = self._cut_rule(), self._observer.situation(t, x, y, state)
        with Workers() as workers:
            if isinstance(checked := self._checked(workers), CheckedRule):
                checked.choose(situation, workers)
                rule = checked.current
            return stage_as_model(rule, situation.t, rule.batch(situation, workers))

    def target(self, t: Any, x: Any = None) -> float:
        """The level that a basestock policy orders up to at stage `t`, given the covariates `x`.

        It is NaN at the last stage, and where the order is fixed. Under a static tree, give stage 0's covariates.
        """
        if (targets := getattr(self._rule, "targets", None)) is None:
            raise ModelError("only a policy from covariate.basestock has targets")
        if self._problem.order.is_last(t := self._stage(t)):
            return np.nan
        return float(targets(t, self._observer.weights(t, x, None))[0]) + 0.0

    def simulate(
        self, X: Any, Y: Any, *, forecasts: Any = None, on_infeasible: str = "raise", duals: Sequence[str] = ()
    ) -> Simulation:
        """Run the policy along given paths. Judge it on paths that it was not trained on.

        Args:
            X: Covariates, shaped as in training.
            Y: Uncertain values, shaped as in training.
            forecasts: For a look-ahead, shaped as in training.
            on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost for that path.
            duals: Local names of constraints whose duals `to_frame()` should show. Integer decisions are held fixed.
        """
        self._expect(forecasts)
        return self._simulate(PathSet.read_for(self._problem.chain, X, Y, forecasts), on_infeasible, duals)

    def _simulate(self, data: PathSet, on_infeasible: str, duals: Sequence[str] = ()) -> Simulation:
        simulation = self._roll_out(self._observer.along(data), on_infeasible, duals, is_checked=True)
        simulation._path_labels = data.labels.paths
        return simulation

    def run(
        self,
        X: Any,
        Y: Any,
        first_stage: Any = None,
        state: Mapping[str, Any] | None = None,
        *,
        forecasts: Any = None,
        on_infeasible: str = "raise",
        duals: Sequence[str] = (),
    ) -> Run:
        """Follow one series with a repeating policy, and carry the state from row to row, across any gap too.

        Args:
            X: The covariates of each row, as for `fit_series`.
            Y: The uncertain values of each row.
            first_stage: The stage of row 0, by default the first. Leave it out where the rows' times tell it.
            state: What enters row 0, by default the initial state.
            forecasts: For a look-ahead, as for `fit_series`.
            on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost and keep the state.
            duals: As in `simulate`.
        """
        problem = self._problem
        if not problem.order.repeats:
            raise DataError("this policy has a last stage, so give it paths, with policy.simulate(X, Y)")
        first = None if first_stage is None else self._stage(first_stage)
        series = read_rows(problem.chain, X, Y, problem.program.stage_names, first, forecasts)
        if state is None and problem.order.repeat_from == 1 and problem.chain.first is None:
            state = self.decide(Position(0)).state
        elif state is None and problem.order.repeat_from:
            raise DataError("some stages come before this policy's cycle; decide them, and give the last one's state=")
        self._expect(forecasts)
        check_leads(series.forecasts, series.outcomes, series.places.ticks)
        for name, values in series.forecasts.items():
            values[0, 0] = getattr(state, "expected", {}).get((series.stages[0], name), np.nan)
        return self._run(series, state, on_infeasible, duals)

    def _run(self, series: Series, state: Any, on_infeasible: str, duals: Sequence[str] = ()) -> Run:
        problem = self._problem
        states = problem.program.initial[None] if state is None else self._observer.state(int(series.stages[0]), state)
        with Workers() as workers:
            decider = Decider(
                problem, self._checked(workers), Recorder(problem, duals, ["row"]), on_infeasible, workers
            )
            run, states = follow(decider, series, states, self._observer)
        run.state = self._observer.passed_on(int(series.stages[-1]), states, series.forecasts)
        return run

    def sample(self, n: int, seed: int = 0, *, on_infeasible: str = "raise", duals: Sequence[str] = ()) -> Simulation:
        """Run the policy along `n` paths drawn from the tree. This tests the training, not the weights.

        Paths start at `x0`, or at starts drawn from the data. Those of a repeating policy end where the discount has
        fallen to 1e-4. The other arguments are those of `simulate`.
        """
        if not isinstance(n, Integral) or n < 1:
            raise DataError(f"n is {n!r}; give the number of paths, 1 or more")
        if self._forecast_scenarios:
            raise ModelError("a look-ahead makes its scenarios from each day's data; give it days, by simulate or run")
        steps = drawn_steps(self._problem, self._start, int(n), np.random.default_rng(seed))
        return self._roll_out(steps, on_infeasible, duals, is_checked=False)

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
        from pyomo_covariate.policy.priced import policy_of

        opened = open_policy(read_path(path), model, trusted)
        if opened[1].get("method") == "many series":
            from pyomo_covariate.panel import policy, storage  # they need pandas, which other policies do without

            compile_if_needed()
            return policy.ManySeriesPolicy(*storage.read_policy(*opened))  # type: ignore[return-value]
        return (policy_of if cls is Policy else cls)(*read_policy(*opened))

    def __getstate__(self) -> dict[str, Any]:
        others = {name: value for name, value in vars(self).items() if name not in ("_problem", "_rule", "_coverage")}
        return others | {"packed": pack(self._problem, self._rule)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_end_values": {}} | state)
        self._problem, self._rule = unpack(vars(self).pop("packed"))
        compile_if_needed()

    def __repr__(self) -> str:
        return "\n  ".join(self._lines())

    def _repr_html_(self) -> str:
        program, (title, *lines) = self._problem.program, self._lines()
        facts = [(name, text) for name, _, text in (line.partition(": ") for line in lines)]
        names = [("stages", shortened(program.stage_names)), ("states", shortened(program.state_names))]
        return as_html(title, facts + names)

    def _lines(self) -> list[str]:
        problem, program = self._problem, self._problem.program
        sense = "minimising" if program.sign > 0 else "maximising"
        stages = _counted(len(program.stages), "repeating stage" if problem.order.repeats else "stage")
        if opening := problem.chain.repeat_from:
            stages = (
                f"{_counted(opening, 'stage')} and then {_counted(len(program.stages) - opening, 'repeating stage')}"
            )
        states = _counted(len(program.state_names), "state")
        lines = [f"Policy by covariate.{self._rule.method}, {sense} over {stages} with {states}"]
        lines += self._report.lines(getattr(self._rule, "risk", ())) + forecast_lines(problem.chain)
        lines += self._rule.lines() if isinstance(self._rule, LookaheadRule) else []
        if (discounts := dict.fromkeys(f"{each:.6g}" for each in problem.discounts)).keys() != {"1"}:
            lines.append(f"discount: {shortened(discounts if len(discounts) == 1 else problem.discounts)}")
        return lines

    def _roll_out(
        self, steps: Iterator[Step], on_infeasible: str, duals: Sequence[str], is_checked: bool
    ) -> Simulation:
        problem = self._problem
        recorder = Recorder(problem, duals, ["path", "step"] if problem.order.repeats else ["path"])
        with Workers(self._threads) as workers:
            rule = self._checked(workers) if is_checked else self._rule
            return Simulation(
                *roll_out(Decider(problem, rule, recorder, on_infeasible, workers), steps), problem.program
            )

    def _cut_rule(self) -> CutRule:
        if not isinstance(self._rule, CutRule):
            raise ModelError(f"a {self._rule.method} policy has no cuts; train one with covariate.sddp")
        return self._rule

    @cached_property
    def _coverage(self) -> Coverage | None:
        return coverage_of(self._rule, self._report, self._start) if isinstance(self._rule, CutRule) else None

    def _checked(self, workers: Workers) -> DecisionRule:
        """The rule for one call."""
        if self._coverage is None:
            return self._rule
        return CheckedRule(self._cut_rule(), self._coverage, self._report.gap, workers)

    @property
    def _observer(self) -> Observer:
        maker = self._forecast_scenarios
        return Observer(self._problem, self._start, self._cautions, maker.forecaster.reach if maker else {})

    @property
    def _forecast_scenarios(self) -> ForecastScenarios | None:
        maker = getattr(self._rule, "maker", None)
        return maker if isinstance(maker, ForecastScenarios) else None

    def _expect(self, forecasts: Any) -> None:
        if forecasts is None and (reach := self._observer.reach):
            self._cautions.of_missing_forecasts(list(reach))

    def _stage(self, t: Any) -> int:
        return self._problem.program.position_of(t)

    def _end_value(self, t: int, last: StageProgram) -> EndValue:
        """For a finite model whose `last` stage stands for stage `t`."""
        if t not in self._end_values:
            with Workers() as workers:
                self._end_values[t] = end_value_of(self._checked(workers), t)
        names = self._problem.program.stages[t].uncertain_names
        return self._end_values[t].for_outcomes(names, last.uncertain_names)

    def _cost_to_go(
        self, rule: DecisionRule, t: int, x: Any, states: FloatArray, y: Any = None
    ) -> tuple[FloatArray, FloatArray]:
        """Values and slopes at many outgoing states, in the user's sign."""
        problem = self._problem
        outcome = None if y is None else read_outcome(problem, t, y, has_defaults=False)
        if not problem.order.is_last(t):
            transitions: Transitions | None = self._observer.weights(t, x, outcome)
        elif problem.program.end is None:
            return np.zeros(len(states)), np.zeros(states.shape)
        else:
            transitions = end_weights(problem.program, None if outcome is None else problem.y_of(t, outcome))
        values, slopes = rule.cost_to_go(t, transitions, states)
        return problem.program.sign * values + 0.0, problem.program.sign * slopes + 0.0


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
