"""Weekly orders for 599 store-products, by the rules of the VN2 inventory competition.

    python many_items.py              # the competition's own rule, a careful planner and ours, on six windows
    python many_items.py forecasts    # the planner's forecast and ours, within the weeks before the first window
    python many_items.py censoring    # what is learned from demand that was cut off on purpose, in those weeks too
    python many_items.py growth       # time and memory of one order, for the items and for ten times as many

An order placed after week `w` arrives for week `w + 3`. Orders are whole. A unit left over costs 0.2 a week, and a lost
sale 1. A game is six orders, and its score is the cost of the six weeks that they reach.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from data_files import data_file
from sklearn.ensemble import HistGradientBoostingRegressor

import pyomo_covariate as pc

sys.path.append(str(Path(__file__).parents[1] / "studies"))
from store_orders import new_policy, store

WINDOWS = (105, 113, 125, 133, 141, 149)  # the weeks known at a game's first order; the competition itself had 157
HOLDING = 0.2


def wide(path):
    table = pd.read_csv(path, index_col=["Store", "Product"])
    return table.set_axis(pd.to_datetime(table.columns), axis=1)


def history(sales=None):
    """Demand by item and week. It is unknown, and NaN, where the item was out of stock."""
    table = wide(sales or data_file("vn2", "sales.csv"))
    return table.where(wide(data_file("vn2", "in_stock.csv"))[table.columns])


def play(policy, demand, known, start=None):
    """The score of `policy(past, stock)`, where `stock` has the units on hand, due next week, and due after that."""
    if start is None:
        start = np.outer(demand.iloc[:, known - 13 : known].mean(axis=1).fillna(0).round(), [1, 1, 1])
    (on_hand, first, second), score = np.transpose(start), 0.0
    for week in range(8):
        past, sold = demand.iloc[:, : known + week], demand.iloc[:, known + week].fillna(0).to_numpy()
        order = np.round(policy(past, np.c_[on_hand, first, second])).clip(0) if week < 6 else 0 * on_hand
        left = on_hand + first - sold
        on_hand, first, second = left.clip(0), second, order
        if week >= 2:
            score += HOLDING * on_hand.sum() - left.clip(max=0).sum()
    return score


def seasons(past, ahead):
    """A factor for each past and coming week, shared by all items."""
    weeks = pd.date_range(past.columns[0], periods=past.shape[1] + ahead, freq="7D").isocalendar().week.to_numpy()
    factors = past.mean().groupby(weeks[: past.shape[1]]).mean()
    return (factors / factors.mean()).reindex(weeks).fillna(1).to_numpy()


def coverage_rule(past, stock):
    """The competition's benchmark: order up to four weeks of a seasonal 13-week mean."""
    factors = seasons(past, 4)
    level = (past / factors[:-4]).iloc[:, -13:].mean(axis=1).fillna(0).to_numpy()
    return level * factors[-4:].sum() - stock.sum(axis=1)


def features(past):
    """What is known after each week, `(items, weeks, d)`, in units of the item's recent level, and that level."""
    series, factors = past.T, seasons(past, 3)
    level = series.rolling(52, min_periods=1).mean().ffill().fillna(0) + 0.5
    own = [series.shift(lag) for lag in (0, 1, 2, 49, 50, 51)]
    own += [series.rolling(span, min_periods=1).mean() for span in (4, 8, 13, 26)]
    own += [series.rolling(13, min_periods=2).std(), series.rolling(5, min_periods=1, center=True).mean().shift(50)]
    product = (series / level).T.groupby(level="Product").transform("mean").T
    columns = [*(column / level for column in own), level, (series == 0).rolling(13, min_periods=1).mean()]
    columns += [product, product.rolling(4, min_periods=1).mean(), product.shift(50)]
    columns += [np.broadcast_to(factors[step : step + len(series), None], series.shape) for step in range(4)]
    return np.stack([np.transpose(np.asarray(column, float)) for column in columns], axis=2), level.to_numpy().T


class CarefulPlanner:
    """One boosted model for all items. It orders up to the forecast plus `margin` times its square root."""

    def __init__(self, margin=0.75):
        self.margin, self.models = margin, []

    def forecast(self, past):
        X, level = features(past)
        for step in range(len(self.models) + 1, 4):
            rows, scale = X[:, 13:-step], level[:, 13:-step]
            target = past.to_numpy()[:, 13 + step :] / scale
            seen = np.isfinite(target)
            model = HistGradientBoostingRegressor(loss="poisson", min_samples_leaf=100, random_state=0)
            self.models.append(model.fit(rows[seen], target[seen], sample_weight=scale[seen]))
        return np.array([model.predict(X[:, -1]) * level[:, -1] for model in self.models])

    def __call__(self, past, stock):
        first, second, third = self.forecast(past)
        left = ((stock[:, 0] + stock[:, 1] - first).clip(0) + stock[:, 2] - second).clip(0)
        return third + self.margin * np.sqrt(third) - left


def games(demand):
    ratios = []
    for known in WINDOWS:
        rule, planner = (play(policy, demand, known) for policy in (coverage_rule, CarefulPlanner()))
        started = time.process_time()
        ours = play(new_policy(), demand, known)
        ratios.append(ours / planner)
        print(
            f"after {known} weeks: the rule {rule:.0f}, the planner {planner:.0f}, ours {ours:.0f}, or "
            f"{ratios[-1]:.3f} of the planner's, in {time.process_time() - started:.0f} s",
            flush=True,
        )
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}, with a peak of {peak_memory():.2f} GB")


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def read(tables, **options):
    return pc.read_series(tables, by=["Store", "Product"], uncertain="demand", **options)


def fitted(X, Y):
    tree = pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True).fit_series(X, Y)
    return pyo.TransformationFactory("covariate.lookahead").apply_to(store(), tree=tree, discount=0.999)


def forecasts(demand):
    """The mean absolute error of the next three weeks' total, over the six orders of a game."""
    for known in (65, 73, 81, 89, 97):
        planner, policy, errors = CarefulPlanner(), fitted(*read(demand.iloc[:, :known])), []
        for week in range(known, known + 6):
            past, total = demand.iloc[:, :week], demand.iloc[:, week : week + 3].sum(axis=1, skipna=False)
            ours = policy.forecast(*read(past))["demand"][[1, 2, 3]].sum(axis=1)
            errors.append([(total - own).abs().mean() for own in (planner.forecast(past).sum(axis=0), ours)])
        print("after {} weeks: the planner is off by {:.2f}, and we by {:.2f}".format(known, *np.mean(errors, axis=0)))


def censoring(demand):
    """Each shelf holds a random share of the item's recent mean. The yardstick is the true demand's forecast."""
    demand, rng = demand.iloc[:, : WINDOWS[0]], np.random.default_rng(0)
    recent = demand.T.rolling(13, min_periods=1).mean().shift().T

    def total(tables, **options):
        X, Y = read(tables, **options)
        return fitted(X, Y).forecast(X, Y).to_numpy().sum()

    true = total(demand)
    for cover in (2.5, 1.5):
        shelf = np.ceil(recent * cover * rng.uniform(0.5, 1.5, demand.shape)).clip(lower=1).fillna(np.inf)
        sales, sold_out = demand.clip(upper=shelf), demand >= shelf
        found = total(sales), total(sales.mask(sold_out)), total({"demand": sales, "out": sold_out}, censored="out")
        print(
            f"{sold_out.sum().sum() / demand.count().sum():.0%} sold out: as a share of the true forecast, sales give "
            "{:.3f}, the other weeks alone {:.3f}, and censored= {:.3f}".format(*np.divide(found, true)),
            flush=True,
        )


def growth(demand):
    """Each copy of the items has stores of its own, and its sales thinned at random."""
    past, rng = demand.iloc[:, : WINDOWS[0]], np.random.default_rng(0)
    thinned = [past * 0 + rng.binomial(past.fillna(0).astype(int), 0.9) for _ in range(10)]
    copies = [own.rename(lambda name, k=k: name + 1000 * k, level="Store") for k, own in enumerate(thinned)]
    for table in (copies[0], pd.concat(copies)):
        started, stock = time.process_time(), np.outer(table.iloc[:, -13:].mean(axis=1).fillna(0).round(), [1, 1, 1])
        new_policy()(table, stock)
        print(f"{len(table)} items: {time.process_time() - started:.0f} s to fit and order, {peak_memory():.2f} GB")


if __name__ == "__main__":
    measures = {each.__name__: each for each in (games, forecasts, censoring, growth)}
    measures[sys.argv[1] if len(sys.argv) > 1 else "games"](history())
