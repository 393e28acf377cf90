"""Markdown pricing: a season's stock is sold down a ladder of prices, and the price may never go back up.

Demand depends on the price, yet nothing uncertain does. What is uncertain is the number of visitors, and each rung
turns a known share of them into buyers. The program trains a policy, and checks it against dynamic programming.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc

PRICES = [60, 48, 36, 24]
BUYERS = [0.1, 0.15, 0.25, 0.4]  # of the visitors, at each price
STOCK, SALVAGE, RELABELLING = 150, 5, 40
WEEKS, VISITORS = 8, [40, 100, 160]
NEXT_WEEK = [[0.7, 0.25, 0.05], [0.2, 0.6, 0.2], [0.05, 0.25, 0.7]]  # from each number of visitors to each
RUNGS = range(len(PRICES))


def week(b, t):
    """Sell at the price that was set last week, and then set the next."""
    b.stock = pc.State(initial=STOCK, bounds=(0, STOCK))
    b.on = pc.State(RUNGS, within=pyo.Binary, initial={k: int(k == 0) for k in RUNGS})
    b.visitors = pc.Uncertain(default=0)
    b.sold = pc.Decision(RUNGS, bounds=(0, None))
    b.relabel = pc.Decision(bounds=(0, 1))
    b.demand = pyo.Constraint(RUNGS, rule=lambda b, k: b.sold[k] <= BUYERS[k] * b.visitors * b.on[k].incoming)
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming - sum(b.sold.values()))
    b.one_price = pyo.Constraint(expr=sum(b.on[k].outgoing for k in RUNGS) == 1)
    b.only_down = pyo.Constraint(expr=sum(k * (b.on[k].outgoing - b.on[k].incoming) for k in RUNGS) >= 0)
    b.changed = pyo.Constraint(RUNGS, rule=lambda b, k: b.relabel >= b.on[k].outgoing - b.on[k].incoming)
    revenue = sum(PRICES[k] * b.sold[k] for k in RUNGS) + (SALVAGE if t == WEEKS else 0) * b.stock.outgoing
    b.profit = pyo.Objective(expr=revenue - RELABELLING * b.relabel, sense=pyo.maximize)


def best_profit():
    """By dynamic programming on the visitors, the rung and the stock. All demands are whole, so it is exact."""
    stocks, rungs = np.arange(STOCK + 1), np.array(RUNGS)
    moves = np.select([rungs == rungs[:, None], rungs > rungs[:, None]], [0, -RELABELLING], -np.inf)
    ahead = np.zeros((len(VISITORS), len(PRICES), 1)) + SALVAGE * stocks
    for _ in range(WEEKS):
        left, values = (moves[:, :, None] + ahead[:, None]).max(axis=2), np.empty(ahead.shape)
        for i, k in np.ndindex(values.shape[:2]):
            sold = np.minimum(np.arange(round(BUYERS[k] * VISITORS[i]) + 1)[:, None], stocks)
            values[i, k] = (PRICES[k] * sold + left[i, k, stocks - sold]).max(axis=0)
        ahead = np.tensordot(NEXT_WEEK, values, 1)
    return (moves[0] + ahead[1, :, STOCK]).max()


def main(**options):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(WEEKS + 1), rule=week)
    steps = [[NEXT_WEEK[1]], *[NEXT_WEEK] * (WEEKS - 1)]
    tree = pc.CovariateScenarioTree.from_transitions([{"visitors": VISITORS}] * WEEKS, steps)
    policy = pyo.TransformationFactory("covariate.sddp").apply_to(m, tree=tree, **options)
    print(policy, f"\nDynamic programming gives {best_profit():,.2f}.")

    middle = WEEKS // 2
    print(f"The price to set after week {middle}, at full price so far, by the stock and that week's visitors:")
    for stock in (60, 90, 120):
        state = {"stock": stock} | {f"on[{k}]": int(k == 0) for k in RUNGS}
        decisions = [policy.decide(middle, x=i, y={"visitors": seen}, state=state) for i, seen in enumerate(VISITORS)]
        prices = [sum(PRICES[k] * each.state[f"on[{k}]"] for k in RUNGS) for each in decisions]
        print(
            f"  {stock:4} left:", *(f"{price:.0f} after {seen}," for price, seen in zip(prices, VISITORS, strict=True))
        )
    return policy


if __name__ == "__main__":
    main()
