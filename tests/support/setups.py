"""Small models whose cost-to-go is not convex, with their optima by brute force."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import staged


@dataclass(frozen=True)
class Plant:
    """A store, and a machine that makes whole batches or nothing. All data are whole, so a table holds the optimum.

    Without `shortage`, demand must be met, so many states are infeasible.
    """

    top: int
    batch: int
    most: int  # batches
    fixed: int
    start_up: int  # with one, whether the machine ran is a second state
    holding: float
    shortage: int | None
    big_m: float
    is_whole: bool  # whether the stock is declared so
    sign: int
    initial: int
    demands: tuple
    chances: tuple  # from each demand to the next

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        count, batch, most = int(rng.integers(2, 4)), int(rng.integers(1, 5)), int(rng.integers(1, 4))
        chances = rng.dirichlet(np.ones(count), count if rng.random() < 0.6 else 1)
        return cls(
            top=int(rng.integers(3, 13)),
            batch=batch,
            most=most,
            fixed=int(rng.integers(2, 20)),
            start_up=int(rng.choice([0, 6])),
            holding=float(rng.choice([0.25, 1.0])),
            shortage=None if rng.random() < 0.4 else int(rng.integers(5, 15)),
            big_m=float(rng.choice([most, 1e4, 1e9])),
            is_whole=bool(rng.random() < 0.5),
            sign=int(rng.choice([1, -1])),
            initial=int(rng.integers(0, 4)),
            demands=tuple(rng.choice(batch * most + 2, count, replace=False).tolist()),
            chances=tuple(map(tuple, np.broadcast_to(chances, (count, count)))),
        )

    def rule(self, b, t):
        b.stock = pc.State(
            initial=self.initial, bounds=(0, self.top), within=pyo.Integers if self.is_whole else pyo.Reals
        )
        b.demand = pc.Uncertain(default=0)
        b.batches = pc.Decision(within=pyo.Integers, bounds=(0, self.most))
        b.short = pc.Decision(within=pyo.Integers, bounds=(0, max(self.demands) if self.shortage else 0))
        cost = self.holding * b.stock.outgoing + (self.shortage or 0) * b.short
        if self.start_up:
            b.on, b.started = pc.State(initial=0, within=pyo.Binary), pc.Decision(bounds=(0, 1))
            b.starting = pyo.Constraint(expr=b.started >= b.on.outgoing - b.on.incoming)
            runs, cost = b.on.outgoing, cost + self.start_up * b.started
        else:
            b.runs = runs = pc.Decision(within=pyo.Binary)
        b.balance = pyo.Constraint(
            expr=b.stock.outgoing == b.stock.incoming + self.batch * b.batches + b.short - b.demand
        )
        b.switch = pyo.Constraint(expr=b.batches <= self.big_m * runs)
        b.cost = pyo.Objective(expr=self.sign * (cost + self.fixed * runs), sense=self.sign)

    def line(self, stages):
        steps = [self.chances[:1], *[self.chances] * (stages - 2)]
        tree = pc.CovariateScenarioTree.from_transitions([{"demand": self.demands}] * (stages - 1), steps)
        return staged(self.rule, stages), tree

    def cycle(self):
        tree = pc.CovariateScenarioTree.from_transitions([{"demand": self.demands}], [self.chances], repeat=True)
        return staged(self.rule, 1), tree

    @cache  # noqa: B019
    def _costs(self, demand):
        """By incoming stock and switch, and by outgoing ones."""
        costs = np.full((self.top + 1, 2) * 2, np.inf)
        shorts = range(max(self.demands) + 1 if self.shortage else 1)
        for stock, was, runs, batches, short in itertools.product(
            range(self.top + 1), (0, 1), (0, 1), range(self.most + 1), shorts
        ):
            if 0 <= (left := stock + self.batch * batches + short - demand) <= self.top and (runs or not batches):
                cost = (
                    self.holding * left + (self.shortage or 0) * short + runs * (self.fixed + self.start_up * (1 - was))
                )
                costs[stock, was, left, runs] = min(costs[stock, was, left, runs], cost)
        return costs

    def backed_up(self, ahead):
        """From the cost-to-go after each demand to the value before it."""
        return np.array([(self._costs(d) + own).min(axis=(2, 3)) for d, own in zip(self.demands, ahead, strict=True)])

    def expected(self, values, risk=np.dot):
        return np.array([np.apply_along_axis(lambda own, row=row: risk(row, own), 0, values) for row in self.chances])

    def costs_to_go(self, stages, discount=1.0, end=0.0, risk=None):
        """Of the first of so many stages, by demand, stock and switch."""
        ahead = np.zeros((len(self.demands), self.top + 1, 2)) + end
        for _ in range(stages - 1):
            values = self.backed_up(ahead)
            ahead = discount * (
                self.expected(values, risk) if risk else (np.array(self.chances)[..., None, None] * values).sum(axis=1)
            )
        return ahead

    def optimum(self, stages, **options):
        """Of a line, as a minimisation."""
        return (self._costs(0)[self.initial, 0] + self.costs_to_go(stages, **options)[0]).min()

    def endless_optima(self, discount):
        """By the first demand."""
        return self.backed_up(self.costs_to_go(300, discount))[:, self.initial, 0]


SHOP = Plant(14, 5, 2, 15, 0, 0.5, 9, 2.0, True, 1, 0, (1, 3, 4), ((0.6, 0.3, 0.1), (0.3, 0.4, 0.3), (0.1, 0.3, 0.6)))


def batches(b, t):
    """Stock with no upper bound, a set-up cost and a minimum order."""
    b.stock, b.demand = pc.State(initial=0, bounds=(0, None)), pc.Uncertain(default=0)
    b.order, b.short = pc.Decision(bounds=(0, None)), pc.Decision(bounds=(0, None))
    b.go = pc.Decision(within=pyo.Binary)
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.order + b.short - b.demand)
    b.most, b.least = pyo.Constraint(expr=b.order <= 100 * b.go), pyo.Constraint(expr=b.order >= 12 * b.go)
    b.cost = pyo.Objective(expr=25 * b.go + b.stock.outgoing + 6 * b.short)


def learned_paths(paths, stages):
    rng = np.random.default_rng(0)
    X = rng.random((paths, 1)) + 0.2 * rng.random((paths, stages))
    return X[:, :, None], {"demand": 4 + 10 * X + rng.random(X.shape)}
