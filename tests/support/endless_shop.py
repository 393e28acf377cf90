"""A one-state shop that never closes, with whole-number data, and its exact value by policy iteration."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import spsolve

import pyomo_covariate as pc
from pyomo_covariate.tree import chain_of


@dataclass
class Shop:
    prices: list
    holding: float = 1.0
    shortage: float = 9.0
    room: int = 12
    most: int = 8
    initial: int = 2
    fixed: float = 0.0

    @classmethod
    def drawn(cls, rng, period):
        prices = rng.integers(1, 6, period).tolist()
        return cls(prices, float(rng.integers(1, 4)) / 2, float(rng.integers(7, 15)), *rng.integers([8, 4], [16, 9]))

    def model(self, names=None):
        names = list(names or range(len(self.prices)))

        def day(b, name):
            b.stock = pc.State(initial=self.initial, bounds=(0, int(self.room)))
            b.demand = pc.Uncertain()
            b.order = pc.Decision(bounds=(0, int(self.most)))
            b.sold = pyo.Var(bounds=(0, None))
            b.wanted = pyo.Constraint(expr=b.sold <= b.demand)
            b.there = pyo.Constraint(expr=b.sold <= b.stock.incoming)
            b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming - b.sold + b.order)
            cost = self.prices[names.index(name)] * b.order + self.holding * b.stock.outgoing
            if self.fixed:
                b.opens = pyo.Var(domain=pyo.Binary)
                b.needs = pyo.Constraint(expr=b.order <= int(self.most) * b.opens)
                cost += self.fixed * b.opens
            b.cost = pyo.Objective(expr=cost + self.shortage * (b.demand - b.sold))

        m = pyo.ConcreteModel()
        m.stage = pc.Stage(names, rule=day)
        return m

    def costs(self, t, demands):
        """By sample, incoming and outgoing stock."""
        levels = np.arange(self.room + 1)
        demand, before, after, sold = np.ix_(np.ravel(demands), levels, levels, levels)
        order = after - before + sold
        cost = self.prices[t] * order + self.holding * after + self.shortage * (demand - sold)
        cost += self.fixed * (order > 0)
        is_allowed = (sold <= demand) & (sold <= before) & (order >= 0) & (order <= self.most)
        return np.where(is_allowed, cost, np.inf).min(axis=3)

    def values(self, tree, discount, weigh=None):
        """By stage, sample and incoming stock. `weigh(weights, values)` re-weighs one node's children for risk."""
        chain, period = chain_of(tree), len(self.prices)
        discounts = np.broadcast_to(discount, period)
        costs = [self.costs(t, chain.outcomes[t - 1]["demand"]) for t in range(period)]
        weights = [(own := chain.transitions(t)).rows.toarray()[own.row_of] for t in range(period)]
        values = [np.zeros(cost.shape[:2]) for cost in costs]
        if weigh is None:
            return self._by_policy_iteration(costs, weights, discounts, values)
        for _ in range(int(np.log(1e-7) / np.log(np.prod(discounts)))):
            for t in reversed(range(period)):
                later = np.array([[weigh(row, column) for column in values[(t + 1) % period].T] for row in weights[t]])
                values[t] = (costs[t] + discounts[t] * later[:, None]).min(axis=2)
        return values

    def _by_policy_iteration(self, costs, weights, discounts, values):
        period, levels = len(costs), self.room + 1
        starts = np.cumsum([0, *(own.size for own in values)])
        for _ in range(100):
            paid, entries = [], []
            for t, (cost, weight) in enumerate(zip(costs, weights, strict=True)):
                after = (t + 1) % period
                chosen = (cost + discounts[t] * (weight @ values[after])[:, None]).argmin(axis=2)
                paid.append(np.take_along_axis(cost, chosen[..., None], 2).ravel())
                node, child = np.nonzero(weight)
                rows = starts[t] + node[:, None] * levels + np.arange(levels)
                columns = starts[after] + child[:, None] * levels + chosen[node]
                entries.append([np.repeat(discounts[t] * weight[node, child], levels), rows.ravel(), columns.ravel()])
            shares, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
            moves = coo_array((shares, (rows, columns)), shape=(starts[-1], starts[-1]))
            found = spsolve((eye_array(starts[-1]) - moves).tocsc(), np.concatenate(paid))
            if np.allclose(found, np.concatenate([own.ravel() for own in values]), rtol=1e-10):
                return values
            values = [part.reshape(-1, levels) for part in np.split(found, starts[1:-1])]
        raise AssertionError("policy iteration did not end")

    def optimum(self, tree, discount, weigh=None):
        return self.values(tree, discount, weigh)[0][:, self.initial].mean()


def known_tree(rng, period, states=3):
    outcomes = [{"demand": np.sort(rng.choice(9, states, replace=False))} for _ in range(period)]
    matrices = [rng.dirichlet(np.ones(states), states) * 0.4 + 0.6 * np.eye(states) for _ in range(period)]
    return pc.CovariateScenarioTree.from_transitions(outcomes, matrices, repeat=True)


def series(rng, rows):
    weather = np.zeros(rows + 1)
    for row in range(rows):
        weather[row + 1] = 0.7 * weather[row] + rng.normal()
    demand = np.clip(np.round(4 + 1.3 * weather[:-1] + rng.normal(size=rows)), 0, 10)
    return weather[1:, None] + 0.3 * rng.normal(size=(rows, 1)), {"demand": demand}


def learned_tree(rng, period, rows=140):
    return pc.CovariateScenarioTree(pc.KNNWeights(k=6)).fit_series(*series(rng, rows), period=period)
