import numpy as np
import pytest
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, MultiTaskLasso
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor, RegressorChain
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

import pyomo_covariate as pc
from tests.weights.families import dense, linear_data


def test_neighbours_are_those_of_the_least_squares_prediction():
    (X, y), (queries, _) = linear_data(80), linear_data(10, seed=1)
    slope = np.linalg.lstsq(np.column_stack([X, np.ones(80)]), y, rcond=None)[0][:3]
    gaps = np.abs((queries @ slope)[:, None] - X @ slope)
    regressor = LinearRegression()
    np.testing.assert_allclose(
        dense(pc.PredictionWeights(regressor, 5).fit(X, y), queries), (gaps <= np.sort(gaps)[:, [4]]) / 5
    )
    assert not hasattr(regressor, "coef_")


def test_ridge_sees_past_irrelevant_covariates():
    (X, y), (queries, _) = linear_data(150, d=20), linear_data(100, d=20, seed=1)
    ridge, raw = (
        w.fit(X, y).weights(queries) @ y - 3 * queries[:, 0] for w in (pc.PredictionWeights(), pc.KNNWeights())
    )
    assert np.mean(ridge**2) < np.mean(raw**2) / 4


@pytest.mark.parametrize(
    "regressor", [None, SVR(), make_pipeline(StandardScaler(), SVR())], ids=["ridge", "svr", "pipe"]
)
def test_every_outcome_counts(regressor):
    X, _ = linear_data(200)
    predicted = pc.PredictionWeights(regressor, 5).fit(X, X[:, :2]).weights(X) @ X[:, :2]
    assert (np.mean((predicted - X[:, :2]) ** 2, axis=0) < 0.1).all()


def test_a_regressor_that_predicts_nan_is_named():
    class Broken(LinearRegression):
        def predict(self, X):
            return np.full(len(X), np.nan)

    with pytest.raises(pc.DataError, match=r"Broken\.predict returned is NaN"):
        pc.PredictionWeights(Broken()).fit(*linear_data(20))


class OneColumn:
    """No scikit-learn estimator, so it has no tags."""

    def fit(self, X, y):
        self.slopes = np.linalg.lstsq(X, y.reshape(len(X)), rcond=None)[0]

    def predict(self, X):
        return X @ self.slopes


STACK = StackingRegressor([("line", LinearRegression())], cv=2)
SELECTING = make_pipeline(SelectKBest(f_regression, k=2), LinearRegression())
COMPOSED = {
    "stack": STACK,
    "piped stack": make_pipeline(StandardScaler(), STACK),
    "vote": VotingRegressor([("line", LinearRegression())]),
    "selection": SELECTING,
    "transformed selection": TransformedTargetRegressor(SELECTING, transformer=StandardScaler()),
    "searched selection": GridSearchCV(SELECTING, {"selectkbest__k": [2]}, cv=2),
    "each output": MultiOutputRegressor(LinearRegression()),
    "piped chain": make_pipeline(StandardScaler(), RegressorChain(LinearRegression())),
    "multi-task": MultiTaskLasso(1e-4),
    "searched multi-task": GridSearchCV(MultiTaskLasso(), {"alpha": [1e-4]}, cv=2),
    "no tags": OneColumn(),
}


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("name", COMPOSED)
def test_a_composed_regressor_finds_a_line_for_any_number_of_outcomes(name, width):
    X, today = linear_data(60)[0], np.array([0.3, -0.2, 0.1])
    slopes = np.array([[3.0, 2.0], [2.0, -2.0], [0.0, 0.0]])[:, :width]
    tree = pc.CovariateScenarioTree(pc.SAAWeights(), forecast=COMPOSED[name])
    scenarios = tree.fit(X[:, None], {"y": (X @ slopes)[:, None]}).outcomes(0, today)["y"]
    np.testing.assert_allclose(scenarios.mean(axis=0), today @ slopes, atol=0.02)
    weights = clone(pc.PredictionWeights(COMPOSED[name], 1)).fit(X, X @ slopes).weights(X)
    np.testing.assert_allclose(weights @ X @ slopes, X @ slopes)


@pytest.mark.parametrize(
    ("pipeline", "message"),
    [
        (make_pipeline(StandardScaler()), "end in a regressor"),
        (make_pipeline(make_column_transformer((StandardScaler(), ["heat"])), SVR()), "pick columns by position"),
    ],
)
def test_a_pipeline_that_cannot_work_is_told_what_to_do(pipeline, message):
    with pytest.raises(pc.DataError, match=f"Pipeline could not be fitted: .*{message}"):
        pc.PredictionWeights(pipeline).fit(*linear_data(20))
