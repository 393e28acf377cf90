"""Scenarios follow their forecast however high or low it is, or a warning says that they do not."""

import numpy as np
import pytest

import pyomo_covariate as pc
from tests.forecasts.shops import battery, fitted, shop
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
RNG = np.random.default_rng(0)
OUTLOOK, NOISE, CHANCE = RNG.uniform(60, 140, (200, 1)), RNG.normal(size=(200, 1)), RNG.random((200, 1))


def tree_of(values, name="demand", forecast=None, outlook=OUTLOOK):
    return fitted(outlook, {name: values}, pc.SAAWeights(), forecast or {name: 0})


@pytest.mark.parametrize("forecast", [None, True])
@pytest.mark.parametrize("closed", [1, 4])
def test_closed_days_leave_a_low_forecast_low(closed, forecast):
    demand = OUTLOOK + 2 * NOISE
    demand[:closed] = 0
    scenarios = tree_of(demand, forecast=forecast).outcomes(0, [15])["demand"]
    assert np.median(scenarios) == pytest.approx(15, abs=5)
    assert scenarios.min() >= 0


def test_small_values_beside_huge_ones_keep_their_size():
    outlook = np.where(CHANCE < 0.2, 100 * OUTLOOK, OUTLOOK / 100)
    tree = tree_of(outlook * (1 + 0.1 * NOISE), outlook=outlook)
    assert tree.outcomes(0, [1])["demand"].mean() == pytest.approx(1, rel=0.1)


def test_spikes_keep_their_size_for_a_demand_and_for_a_price():
    ratios = np.exp(0.1 * NOISE) * np.where(CHANCE < 0.05, 15, 1)
    outlook = OUTLOOK**3 / 1e4
    scenarios = tree_of(outlook * ratios, outlook=outlook).outcomes(0, [200])["demand"]
    assert scenarios.mean() == pytest.approx(200 * ratios.mean(), rel=0.05)
    policy = train(battery(2), tree_of(outlook * ratios, "price", outlook=outlook), x0=[200])
    assert policy.bound == pytest.approx(20 - scenarios.mean())


def test_an_outcome_after_a_forecast_near_zero_is_no_spike():
    outlook = np.r_[[[0.01]], OUTLOOK[1:] ** 3 / 1e4]
    demand = np.r_[[[50.0]], (outlook * (1 + 0.2 * NOISE))[1:]]
    assert tree_of(demand, outlook=outlook).outcomes(0, [100])["demand"].max() < 500


def test_a_published_price_may_be_the_first_negative_one():
    policy = train(battery(2), tree_of(OUTLOOK + NOISE, "price"), x0=[-30])
    assert policy.bound == pytest.approx(-30 + NOISE.mean())


@pytest.mark.parametrize("forecast", [None, True])
def test_a_raised_forecast_is_told_wherever_it_is_asked_for(forecast):
    tree = tree_of(OUTLOOK + 2 * NOISE, forecast=forecast)
    asks = [
        lambda: tree.outcomes(0, [-30]),
        lambda: train(shop(2), tree, x0=[-30]),
        lambda: train(shop(2), tree).decide(0, [-30]),
        lambda: train(shop(2), tree).simulate([[-30.0], [90.0]], {"demand": [[70.0], [90.0]]}),
    ]
    for ask in asks:
        with pytest.warns(pc.CovariateWarning, match=r"forecast of 'demand' is -\d+.*, and is raised to"):
            ask()


def test_a_raised_regression_of_a_price_is_told():
    with pytest.warns(pc.CovariateWarning, match="x0, stage 1: the forecast of 'price' is -.* raised"):
        train(battery(2), tree_of(OUTLOOK + NOISE, "price", True), x0=[-30])


def test_negative_forecasts_like_those_in_training_are_no_news():
    tree = tree_of(np.maximum(OUTLOOK - 100 + NOISE, 0), forecast=True)
    assert tree.outcomes(0, [62])["demand"].mean() < 5


def test_scenarios_that_cannot_rise_with_their_forecast_are_told():
    demand = np.where(CHANCE < 0.6, 0.0, 100 + 5 * NOISE) + 0.6 * (OUTLOOK - 60) * (CHANCE >= 0.6)
    outlook = 40 + 0.24 * (OUTLOOK - 60)
    with pytest.warns(pc.CovariateWarning, match="is 500, but its scenarios have a mean of only"):
        tree_of(demand, outlook=outlook).outcomes(0, [500])


@pytest.mark.parametrize("mark, sign, words", [("point_forecast", 1, "clipped"), ("careful_planner", -1, "raised")])
def test_a_planner_tells_of_a_forecast_that_it_cuts_off(mark, sign, words):
    X = 50 + sign * np.linspace(0, 100, 40)[:, None]
    Y, split = {"demand": np.maximum(X + NOISE[:40], 0)}, [(range(15), range(15, 40))]
    with pytest.warns(pc.CovariateWarning) as said:
        pc.cross_validate(shop(2), X, Y, {"SAA": pc.SAAWeights()}, split, **{mark: True})
    assert any(mark.replace("_", " ") in str(each.message) and words in str(each.message) for each in said)
