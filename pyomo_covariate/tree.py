"""The scenario tree: past paths, and weights that say which of them resemble today."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.expansion import MAX_NODES, expand_from
from pyomo_covariate.chains.fitting import Fitted, ForecastFit, learn_chain
from pyomo_covariate.chains.forecast import warn_of_limits
from pyomo_covariate.chains.known import KnownChain, known_chain
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.checks import number_between
from pyomo_covariate.core.markov_chain import Chain, later_outcomes, step_to
from pyomo_covariate.core.names import Names
from pyomo_covariate.data.time.calendar import position_among, stage_names_of
from pyomo_covariate.datasets.alignment import ArrayLabels, DataLabels
from pyomo_covariate.datasets.arrays import check_stage
from pyomo_covariate.datasets.forecasts import check_leads
from pyomo_covariate.datasets.known import KnownData, read_known
from pyomo_covariate.datasets.panel import Panel, has_many_series
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.forecasts.forecasters import PointForecaster
from pyomo_covariate.forecasts.pooled.fitting import check_settings
from pyomo_covariate.notebook import as_html, shortened

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


class CovariateScenarioTree:
    """A scenario tree whose branches are past samples, weighted by how well they match the covariates.

    The tree is implicit, so its size does not matter until `expand` or the extensive form writes it out. It assumes
    that `x_t` holds all that the past says about the future, and that decisions do not change what is observed. Do
    not use it where they do, as prices change demand.

    Args:
        weights: An estimator such as `KNNWeights()`, or a list with one for each of the stages 0 to T - 1. Any
            object with `fit(X, y)` and `weights(X_new)` will do. It is cloned, and never changed.
        static: Whether stage 0's covariates stand for those of every stage, in training and in use.
        forecast: With one, a scenario is today's forecast with a past path's error, and the weights choose among the
            errors. `True` is a built-in regression. A scikit-learn regressor is cloned for each stage. A dict from
            an Uncertain's name to a covariate's name or position, or to a list of those, takes your own forecast.

    Attributes:
        estimators_: After `fit`, the fitted estimator of each stage.
    """

    def __init__(self, weights: Any, static: bool = False, *, forecast: Any = None) -> None:
        self._weights = weights
        self._static = static
        self._forecast = None if forecast is False else forecast
        self._data: PathSet | Series | Panel | KnownData | None = None  # a model may call for another order
        self._chain: LearnedChain | KnownChain | None = None
        self._fits: list[Fitted] = []
        self._forecast_fit: ForecastFit | None = None
        self._flat: set[str] = set()  # the names whose data came with no axis for the index
        self._discount: Any = None  # what a file said of it
        self._reordered: tuple[Names, CovariateScenarioTree] | None = None  # fitted in the last model's order

    def fit(
        self, X: Any, Y: Mapping[str, Any], *, first_stage: bool | None = None, forecasts: Any = None
    ) -> CovariateScenarioTree:
        """Learn each stage's weights from `N` past paths. The data are copied.

        Args:
            X: Covariates of shape `(N, T, d)` or `(N, T)`, or a list of `T` arrays `(N, d_t)`. `X[i, t]` is known
                at stage `t`. It may be None with `SAAWeights`.
            Y: Each Uncertain's name, to shape `(N, T)` or `(N, T, size)`. `Y[name][i, t]` is revealed at stage
                `t + 1`. With `T + 1` columns, the first fills stage 0.
            first_stage: Whether `Y` has that column. It is needed only where `X` is None.
            forecasts: For `covariate.lookahead`: each Uncertain's name, to shape `(N, T, H)` or `(N, T, H, size)`.
                `forecasts[name][i, t]` is what was said at stage `t` of the next `H` stages, and NaN where nothing was.

        Returns:
            This tree.

        Raises:
            DataError: If shapes disagree, a value is NaN or infinite, or the weights cannot be fitted.
        """
        self._require_fittable()
        has_first = None if first_stage is None else bool(first_stage)
        return self._fit(PathSet.read(X, Y, has_first, static=bool(self._static), forecasts=forecasts))

    def fit_series(
        self, X: Any, Y: Mapping[str, Any], period: int = 1, first_stage: int | None = None, *, forecasts: Any = None
    ) -> CovariateScenarioTree:
        """Learn a tree that repeats for ever, from one long series. The data are copied.

        The model has `period` stages, and stage 0 follows the last. Each row after the first is a sample of its stage,
        unless it comes after a gap. Training needs a `discount`.

        Many series, from `read_series(by=...)`, are only checked and kept. `covariate.lookahead` then fits one forecast
        to all, as far ahead as the model needs.

        Args:
            X: Covariates of shape `(n, d)` or `(n,)`, as from `read_series`. Row `r` is known at time `r`.
            Y: Each Uncertain's name, to shape `(n,)` or `(n, size)`. Row `r` is known at time `r` too.
            period: The number of stages in a cycle. With 1, only the covariates tell the rows apart.
            first_stage: The position of row 0's stage, by default 0. Leave it out if `X` remembers its times and the
                stages are named by weekday, month or time of day, or numbered as hours, months, quarters, weeks or
                days of the year. Training then matches the rows with the names.
            forecasts: For `covariate.lookahead`: each Uncertain's name, to shape `(n, H)` or `(n, H, size)`, as from
                `read_forecasts`. Row `r` is what was said at time `r` of the next `H` rows, and NaN where nothing was.

        Returns:
            This tree.
        """
        self._require_fittable()
        if has_many_series(X, Y):
            check_settings(self._weights, self._forecast)
            self._data = replace(Panel.read(X, Y, forecasts), period=period, first_stage=first_stage)
            self._chain = None
            return self
        series = Series.read(X, Y, period, first_stage, forecasts=forecasts)
        check_leads(series.forecasts, series.outcomes, series.places.ticks)
        self._fit(series)
        series.warn_of_times()
        return self

    def _fit(self, data: PathSet | Series) -> CovariateScenarioTree:
        if isinstance(data, PathSet):
            paths = data.as_static() if self._static else data
        elif self._static:
            raise DataError("a series has no stage 0 whose covariates could stand for all; leave static out")
        else:
            paths = PathSet.of(data)
        if self._forecast is None:
            self._chain, self._fits = learn_chain(self._weights, paths)
        else:
            fit = ForecastFit(self._weights, PointForecaster(self._forecast, paths))
            chain = fit.chain()
            self._forecast_fit, self._chain, self._fits = fit, chain, fit.fits(tuple(chain.roles))
        self.estimators_ = [fit.estimator for fit in self._fits]
        self._data, self._reordered, self._flat = data, None, _flat_names(data.labels.arrays)
        return self

    @property
    def _path_labels(self) -> np.ndarray | None:
        return self._data.labels.paths if isinstance(self._data, PathSet) else None

    @property
    def _stage_names(self) -> list[str | int] | None:
        return stage_names_of(chain_of(self))

    def _stage(self, t: Any) -> int:
        return check_stage(position_among(t, self._stage_names), len(chain_of(self).outcomes))

    def _require_fittable(self) -> None:
        if isinstance(self._chain, KnownChain):
            raise DataError("a tree from from_transitions has nothing to fit; use CovariateScenarioTree(weights)")
        if hasattr(self._static, "fit") or isinstance(self._static, Mapping):
            raise DataError(f"static is {self._static!r:.80}; give a forecast by its name, as forecast=...")

    @classmethod
    def from_transitions(
        cls,
        outcomes: Sequence[Mapping[str, Any]],
        transitions: Sequence[Any],
        repeat: bool = False,
        *,
        first_stage: bool = False,
        noise: Sequence[Any] | None = None,
        repeat_from: int | None = None,
    ) -> CovariateScenarioTree:
        """Make the tree of a known Markov chain. It needs no `x0`.

        At later stages `x` is the index of the current outcome. It may be left out where all rows of the matrix are
        equal, or where `y` tells which outcome it is.

        Args:
            outcomes: `outcomes[t]` maps each Uncertain's name to the `n` outcomes of stage `t + 1`, of shape `(n,)`
                or `(n, size)`.
            transitions: `transitions[t]` is the dense or sparse matrix of probabilities from the outcomes of stage
                `t` to those of stage `t + 1`. A single row stands for equal rows, and the first is `1 x n`.
            repeat: Whether the chain goes on for ever. With `P` entries, the model has `P` stages, and `outcomes[t]`
                fills stage `(t + 1) % P`. The first matrix then has a row for each of the last outcomes.
            first_stage: Whether both lists have one more entry in front: stage 0's outcomes and their probabilities.
            noise: `noise[t]` goes with `outcomes[t]`, which are then Markov states, and fills other Uncertains with
                values that say nothing of the future. It is None, a dict of equally likely values, a pair of such a
                dict and their probabilities, or a list with one of those for each state.
            repeat_from: The stage that follows the last, for ever; those before it are passed once. The last entry of
                both lists leads back there. Leave it out if it equals the entry that first leads there, in one row.

        Raises:
            DataError: If shapes disagree, or a row is not a probability distribution.
        """
        tree, data = cls(None), read_known(outcomes, transitions, bool(repeat), bool(first_stage), noise, repeat_from)
        tree._data, tree._chain, tree._flat = data, known_chain(data), _flat_names(data.arrays)
        return tree

    def weights(self, t: Any, x: Any = None) -> FloatArray:
        """The weights of stage `t + 1`'s samples, as a dense array `(N,)`.

        Args:
            t: The stage's position, from 0, or its label in the data, such as `"Mon"`.
            x: The covariates at stage `t`, or at stage 0 if the tree is static. Give numbers in order, or, if `X`
                had column names, a dict, Series or one-row DataFrame. Weights that ignore covariates need none.
        """
        chain, t = chain_of(self), self._stage(t)
        found = chain.transitions_at(t, chain.read_covariates(t, x))
        return found.rows.toarray()[found.row_of[0]]

    def outcomes(self, t: Any, x: Any = None) -> dict[str, FloatArray]:
        """The scenarios of stage `t + 1` that go with `weights(t, x)`, by name, of shape `(N,)` or `(N, size)`.

        With a forecast they are the forecast at `x` with each past error. Without one they are the past outcomes.
        """
        chain, t = chain_of(self), self._stage(t)
        covariates = chain.read_covariates(t, x)
        warn_of_limits(chain, t, covariates)
        found = chain.transitions_at(t, covariates)
        outcomes = step_to(chain, t, np.arange(found.rows.shape[1]), found.forecasts)[0]
        return {name: values[:, 0] if name in self._flat else values for name, values in outcomes.items()}

    def expand(self, x0: Any = None, max_nodes: int = MAX_NODES) -> nx.DiGraph:
        """Write out the tree that starts at `x0`, over positive weights.

        With `k` neighbours it has about `k ** T` nodes, so this is for looking at small cases.

        Args:
            x0: The covariates at stage 0.
            max_nodes: The most nodes to build. They are counted first.

        Returns:
            A graph with its root at node 0. Nodes carry `stage`, `sample` (None at the root) and `probability`.
            If stage 0 has data and `x0` is None, each of its samples is a root. Edges carry `weight`. With a
            forecast, nodes after the root also carry their `outcome` by name.

        Raises:
            DataError: If the tree has more than `max_nodes` nodes.
        """
        chain = chain_of(self)
        number_between(max_nodes, "max_nodes", or_high=True)
        return expand_from(chain, x0, max_nodes)

    def summary(self) -> pd.DataFrame:
        """Show whether the covariates help, before any solve.

        The gain is in forecasting the next outcomes, not in cost: `cross_validate` measures that. The weights are
        fitted five more times.

        Returns:
            One row for each stage `t`, about the weights that lead to stage `t + 1`. `weights` is the family and its
            size, and `samples` is `N`. `neighbors` is the mean number of positive weights, and `effective_samples`
            the mean of `1 / sum(w ** 2)`. `gain` is the share of SAA's cross-validated CRPS that the weights save,
            and `gain_error` its standard error. Both are NaN for a known chain, and where the weights cannot be
            fitted on four fifths of the samples.

            With a forecast, `forecast_gain` is the share that it saves with equal weights, and `gain` is the share of
            the rest that the weights save. `errors` tells whether they are `"added"` or `"scaled"`.
        """
        from pyomo_covariate.chains.summary import summarize

        return summarize(chain_of(self), self._fits, self._forecast_fit)

    def __repr__(self) -> str:
        chain = self._chain
        stages = "" if chain is None else f"stages 0 to {len(later_outcomes(chain))}{', repeating' * chain.repeats}"
        if isinstance(chain, KnownChain):
            most = max(step.rows.shape[1] for step in chain.steps)
            return f"<CovariateScenarioTree: a known chain, {stages}, up to {most} outcomes each>"
        settings = f"{self._weights!r}{', static' if self._static else ''}"
        settings += "" if self._forecast is None else f", forecast={self._forecast!r}"
        if chain is None:
            held = f"{len(self._data.values)} series" if isinstance(self._data, Panel) else "not fitted"
            return f"<CovariateScenarioTree: {settings}, {held}>"
        size = f"{sum(map(len, chain.covariates))} rows" if chain.repeats else f"{len(chain.covariates[0])} paths"
        paths = f"{size} of {', '.join(chain.outcomes[0])}"
        return f"<CovariateScenarioTree: {settings}, {stages}, {paths}>"

    def _repr_html_(self) -> str:
        chain, facts = self._chain, [("tree", repr(self).removeprefix("<CovariateScenarioTree: ").removesuffix(">"))]
        if chain is not None and self._stage_names:
            facts.append(("stages", shortened(self._stage_names)))
        if chain is not None:
            facts.append(("uncertain", shortened(dict.fromkeys(name for stage in chain.outcomes for name in stage))))
        if isinstance(chain, LearnedChain) and (encoding := chain.encodings[0]):
            facts.append(("covariates", shortened(encoding.names)))
        return as_html("CovariateScenarioTree", facts)


def _flat_names(arrays: Sequence[ArrayLabels]) -> set[str]:
    return {str(array.name) for array in arrays if array.is_flat}


def unfitted_copy(tree: CovariateScenarioTree, labels: DataLabels | None = None) -> CovariateScenarioTree:
    """With the same settings. Give the `labels` of aligned data, whose columns a forecast of the user's must follow."""
    forecast = labels.forecast_in_order(tree._forecast) if labels else tree._forecast
    return CovariateScenarioTree(tree._weights, tree._static, forecast=forecast)


def fitted_copy(tree: CovariateScenarioTree, data: PathSet | Series) -> CovariateScenarioTree:
    return unfitted_copy(tree)._fit(data)


def in_order_of(tree: CovariateScenarioTree, model: Names) -> tuple[CovariateScenarioTree, Names]:
    """The tree, or a copy fitted on its data in the model's order, and the names by which to match new data."""
    chain_of(tree)
    if isinstance(tree._data, KnownData) and any(array.columns for array in tree._data.arrays):
        other = copy.copy(tree)
        other._chain = known_chain(tree._data.aligned(model))
        return other, model
    if not isinstance(tree._data, PathSet | Series):
        return tree, model
    data = tree._data.aligned(model)
    if not (names := data.labels.names).moved:
        return tree, names
    if tree._reordered is None or tree._reordered[0] != names:
        tree._reordered = names, unfitted_copy(tree, data.labels)._fit(data)
    return tree._reordered[1], names


def shift_for(tree: CovariateScenarioTree, stage_names: Sequence[Any]) -> int:
    """Which stage of a series' tree is the model's stage 0."""
    shift = tree._data.shift_to(stage_names) if isinstance(tree._data, Series) else 0
    if shift and isinstance(tree._weights, list | tuple):
        first = -shift % len(stage_names)
        raise DataError(
            f"the list of weights goes by stage, so pass first_stage={first} to fit_series, as its times say"
        )
    return shift


def samples_for(tree: CovariateScenarioTree, stage_names: Sequence[Any]) -> PathSet:
    """The data of a learned tree, by the stages of a model."""
    data = tree._data
    if isinstance(data, Series):
        return PathSet.of(replace(data, stages=(data.stages - shift_for(tree, stage_names)) % data.period))
    assert isinstance(data, PathSet)
    return data.as_static() if tree._static else data


def discount_of(tree: CovariateScenarioTree, option: Any) -> Any:
    return tree._discount if option is None else option


def forecast_fit_of(tree: CovariateScenarioTree) -> ForecastFit | None:
    """For the methods that take one chain for all days."""
    if isinstance(tree._data, PathSet | Series) and tree._data.forecasts:
        warn("only covariate.lookahead uses the forecasts= that the tree was fitted with; this method ignores them")
    return tree._forecast_fit


def chain_of(tree: object) -> Chain:
    """What solvers need of a user's tree. Fitting the tree again does not change it."""
    if not isinstance(tree, CovariateScenarioTree):
        raise DataError(f"tree must be a fitted CovariateScenarioTree(weights).fit(X, Y), not {tree!r:.80}")
    if isinstance(tree._data, Panel):
        raise DataError(
            "this tree holds many series, whose levels and costs no one chain can stand for. Make their policy with "
            "covariate.lookahead; for this, read one series by itself"
        )
    if tree._chain is None:
        raise DataError("the tree is not fitted; call tree.fit(X, Y) first")
    return tree._chain
