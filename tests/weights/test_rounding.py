import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import pyomo_covariate as pc
from pyomo_covariate.weights.scaling import without_rounding
from tests.weights.families import dense, each_family, linear_data

ROWS = 60
COUNTS = np.arange(1.0, ROWS + 1)
NOISY = {
    "single precision": np.repeat([float(np.float32(2.99)), 2.99], ROWS // 2),
    "large, in single precision": np.repeat([float(np.float32(123456.78)), 123456.78], ROWS // 2),
    "one odd row": np.r_[float(np.float32(0.19)), np.full(ROWS - 1, 0.19)],
    "a running mean": np.cumsum(np.full(ROWS, 0.7)) / COUNTS,
    "revenue over units, in single precision": (2.99 * COUNTS).astype(np.float32) / COUNTS,
    "what is left of 0": 0.1 * COUNTS + 0.2 * COUNTS - 0.3 * COUNTS,
}
REAL = {
    "seconds since 1970": 1.7e9 + COUNTS,
    "with fractions": 1.7e9 + COUNTS / 4,
    "tiny units": 1e-15 * np.sqrt(COUNTS),
    "a grid's frequency": 50 + 1e-3 * np.sin(COUNTS),
    "cents of a large price": 25_000 + COUNTS % 2 / 100 + COUNTS % 3 / 100,
    "one huge value": np.r_[1e18, COUNTS[1:]],
}


@pytest.mark.parametrize("column", NOISY.values(), ids=NOISY)
def test_a_column_of_rounding_becomes_constant(column):
    cleaned = without_rounding(column[:, None])
    assert np.ptp(column) > 0 == np.ptp(cleaned)
    assert cleaned[0, 0] == pytest.approx(column[0])


@pytest.mark.parametrize("column", REAL.values(), ids=REAL)
def test_small_real_differences_stay(column):
    assert np.abs(without_rounding(column[:, None])[:, 0] - column).max() < 0.02 * np.ptp(column[1:])


def test_each_level_of_a_price_becomes_one_value():
    prices = np.repeat([0.0, 2.99, 3.19], 10)
    column = np.r_[prices, prices.astype(np.float32), 0.1 + 0.2 - 0.3]
    assert np.unique(without_rounding(column[:, None])) == pytest.approx([0, 2.99, 3.19])


@each_family
def test_weights_ignore_rounding(family):
    X, y = linear_data(ROWS, 1)
    noisy, clean = (np.column_stack([X, price]) for price in (NOISY["single precision"], np.full(ROWS, 2.99)))
    np.testing.assert_allclose(dense(clone(family).fit(noisy, y), noisy), dense(clone(family).fit(clean, y), clean))


@pytest.mark.parametrize("forecast", [True, LinearRegression()])
@pytest.mark.parametrize("column", NOISY.values(), ids=NOISY)
def test_a_forecast_fits_no_slope_to_rounding(column, forecast):
    x, y = linear_data(ROWS, 1)
    X = np.stack([np.column_stack([x, column])] * 2, axis=1)
    tree = pc.CovariateScenarioTree(pc.SAAWeights(), forecast=forecast).fit(X, {"demand": np.c_[40 + y, 50 + y]})
    assert tree.outcomes(0, [1, column[0] + 0.2])["demand"].mean() == pytest.approx(43, abs=1)
