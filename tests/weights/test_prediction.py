import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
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
