"""The rows of a study's table. Each is fitted on the training part of a split, and run on the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.transformation import TransformationFactory

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.building.end_values import read_end_value
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.datasets.arrays import entries_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.forecasts.forecasters import forecast_columns
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.compile.checked import CheckedModel, check_model
from pyomo_covariate.modeling.forecasting import stuck_entries
from pyomo_covariate.policy.policy import Policy
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS
from pyomo_covariate.studies.results import Termination, worst_termination
from pyomo_covariate.tree import CovariateScenarioTree, fitted_copy

Data = PathSet | Series
LOOKAHEAD = "covariate.lookahead"


class Result(NamedTuple):
    """Of one contender on one split. The costs are by held-out path or row, in the user's sign."""

    costs: FloatArray
    termination: Termination = Termination()
    state: Any = None  # what the last row of a series passed on
    policy: Policy | None = None


@dataclass(frozen=True)
class Setting:
    """What all contenders share, so that no option can reach only some of them."""

    model: Any
    transformation: str
    options: Mapping[str, Any]
    on_infeasible: str
    recenter: bool

    def check(self, paths: PathSet) -> CheckedModel:
        repeats = paths.series is not None
        return check_model(self.model, paths.outcomes[:-1] if repeats else paths.outcomes, paths.first, repeats)

    def compile(self, paths: PathSet) -> MultistageProgram:
        repeats, options = paths.series is not None, self.options
        discounts = read_discounts(options.get("discount"), len(paths.outcomes), repeats)
        program = compile_checked(self.check(paths), options.get("solver") not in BUILT_IN_SOLVERS, ())
        return replace(program, discounts=discounts, end=read_end_value(options.get("end_value"), program, repeats))


@dataclass(frozen=True)
class Contender(ABC):
    setting: Setting

    @abstractmethod
    def judge(self, train: Data, test: Data, earlier: Result | None) -> Result:
        """`earlier` is the result of the split before, if this one goes on from it."""

    def run(self, policy: Policy, test: Data, earlier: Result | None) -> Result:
        termination, on_infeasible = Termination.of(policy._report), self.setting.on_infeasible
        if isinstance(test, PathSet):
            return Result(policy._simulate(test, on_infeasible).costs, termination)
        run = policy._run(test, earlier and earlier.state, on_infeasible)
        return Result(run.costs, termination, run.state, policy)


@dataclass(frozen=True)
class Candidate(Contender):
    """A user's tree, with the policy that the study's transformation makes of it."""

    tree: CovariateScenarioTree

    def judge(self, train: Data, test: Data, earlier: Result | None) -> Result:
        tree, setting = fitted_copy(self.tree, train), self.setting
        is_stuck = setting.transformation != LOOKAHEAD and self._stuck(samples_of(train))
        if is_stuck and isinstance(test, PathSet):
            return self._from_each_start(tree, test)
        if is_stuck or setting.transformation == LOOKAHEAD:
            return self.run(self._train(tree, LOOKAHEAD), test, earlier)._replace(policy=None)
        warm = {"warm_start": earlier.policy} if earlier else {}
        return self.run(self._train(tree, setting.transformation, **warm), test, earlier)

    def _stuck(self, paths: PathSet) -> list[Entry]:
        """The values with a forecast that one trained policy cannot follow."""
        if self.tree._forecast is None or not self.setting.recenter:
            return []
        every = entries_of(paths.outcomes[0])
        entries = [every[column] for column in forecast_columns(self.tree._forecast, every)]
        if self.setting.transformation == "covariate.basestock":
            return entries
        stuck = stuck_entries(self.setting.check(paths), paths.series is not None)
        return [entry for entry in entries if entry in stuck]

    def _train(self, tree: CovariateScenarioTree, method: str, **more: Any) -> Policy:
        # A clone, because training may load a solution into the model.
        transformation = TransformationFactory(method)
        return transformation.apply_to(self.setting.model.clone(), tree=tree, **self.setting.options, **more)

    def _from_each_start(self, tree: CovariateScenarioTree, test: PathSet) -> Result:
        results = []
        for path in np.arange(test.count)[:, None]:
            try:
                results.append(
                    self.run(
                        self._train(tree, self.setting.transformation, x0=test.covariates[0][path]),
                        test.take(path),
                        None,
                    )
                )
            except InfeasibleError as error:
                raise error if error._row is None else InfeasibleError._at("path", path[0], error._problem) from None
        terminations = [each.termination for each in results]
        return Result(np.concatenate([each.costs for each in results]), worst_termination(terminations))


def samples_of(data: Data) -> PathSet:
    return data if isinstance(data, PathSet) else PathSet.of(data)
