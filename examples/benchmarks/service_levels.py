"""A fill rate of 95% on new days, against the base stock that a planner would tune to it on the same history.

python service_levels.py sddp
python service_levels.py lookahead
"""

import sys
import time

import numpy as np
import pyomo.environ as pyo
import scipy.optimize

import pyomo_covariate as pc

TRAINING, HELD_OUT = 1000, 2000


def day(b, t):
    b.stock, b.demand = pc.State(initial=0, bounds=(0, 100)), pc.Uncertain(default=0)
    b.order, b.lost = pc.Decision(bounds=(0, None)), pc.Decision(bounds=(0, b.demand))
    left = b.stock.incoming - b.demand + b.lost
    b.serve = pyo.Constraint(expr=left >= 0)
    b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
    b.fill_rate = pc.OnAverage(b.lost <= 0.05 * b.demand)
    b.cost = pyo.Objective(expr=left)


def forecast_with_margin(expected, demand, margin):
    """The fill rate and the mean stock that is left, if tomorrow's forecast and a margin are stocked."""
    stock, lost, left = 0.0, [], []
    for today, tomorrow in zip(demand, expected, strict=True):
        lost.append(max(today - stock, 0))
        left.append(max(stock - today, 0))
        stock = max(left[-1], tomorrow + margin)
    return 1 - sum(lost[1:]) / demand[1:].sum(), np.mean(left[1:])


def main(method):
    rng = np.random.default_rng(0)
    means = rng.uniform(10, 30, TRAINING + HELD_OUT + 1)
    demand, expected = means[:-1] * rng.gamma(16, 1 / 16, len(means) - 1), means[1:]
    past, new = slice(TRAINING), slice(TRAINING, None)
    m = pyo.ConcreteModel()
    m.stage = pc.Stage([0], rule=day)

    def data(rows):
        said = {"forecasts": {"demand": expected[rows, None]}} if method == "lookahead" else {}
        return {"X": expected[rows], "Y": {"demand": demand[rows]}, **said}

    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=100)).fit_series(**data(past))
    options = {"horizon": 1} if method == "lookahead" else {"settle": True}
    start = time.process_time()
    policy = pyo.TransformationFactory(f"covariate.{method}").apply_to(m, tree=tree, discount=0.9, threads=1, **options)
    print(f"price {policy.prices['fill_rate']:.2f}, found in {time.process_time() - start:.0f} s")
    frame = policy.run(**data(new)).to_frame()[1:]
    print(f"{method}: fill rate {1 - frame['lost'].sum() / frame['demand'].sum():.2%}, cost {frame['cost'].mean():.3f}")
    margin = scipy.optimize.brentq(
        lambda own: forecast_with_margin(expected[past], demand[past], own)[0] - 0.95, -9, 30
    )
    rate, cost = forecast_with_margin(expected[new], demand[new], margin)
    print(f"forecast with a margin: fill rate {rate:.2%}, cost {cost:.3f}")


if __name__ == "__main__":
    main(sys.argv[1])
