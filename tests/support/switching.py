"""Seeded small models with integer states, and their cost-to-go by brute force."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import staged, train

PATHS = 4
SHORTAGE_PRICE, LOT, LOT_PRICE = 4.0, 3.0, 7.0


class Switching:
    """Machines yield less in the stage in which they start. A lot, or a costly shortage, makes up the rest."""

    def __init__(self, seed, *, saa=False, machines=3, most=1, sign=1, recourse=True, horizon=3):
        rng, self.horizon = np.random.default_rng(seed), horizon
        self.machines, self.most, self.sign, self.recourse = range(machines), most, sign, recourse
        self.fresh, self.warm = rng.uniform(0.5, 2, machines).round(2), rng.uniform(2, 5, machines).round(2)
        self.running, self.starting = rng.uniform(2, 8, (2, machines)).round(2)
        self.X = rng.random((PATHS, self.horizon))
        self.need = (rng.uniform(0.1, 0.95, (PATHS, self.horizon)) * most * (self.fresh + self.warm).sum()).round(2)
        weights = pc.SAAWeights() if saa else pc.KNNWeights(k=2)
        self.tree = pc.CovariateScenarioTree(weights).fit(self.X, {"need": self.need})
        self.x0 = self.X[0, :1]
        self.states = np.array(list(itertools.product(range(most + 1), repeat=machines)), float)

    def model(self, relaxed=False):
        def period(b, t):
            whole = pyo.Reals if relaxed else pyo.Integers
            b.on = pc.State(self.machines, initial=0, bounds=(0, self.most), within=whole)
            b.need = pc.Uncertain(default=0)
            b.lot = pc.Decision(bounds=(0, 1), within=whole)
            b.started = pyo.Var(self.machines, bounds=(0, None))
            b.short = pyo.Var(bounds=(0, None if self.recourse else 0))
            b.start = pyo.Constraint(
                self.machines, rule=lambda b, i: b.started[i] >= b.on[i].outgoing - b.on[i].incoming
            )
            made = sum(self.fresh[i] * b.on[i].outgoing + self.warm[i] * b.on[i].incoming for i in self.machines)
            b.cover = pyo.Constraint(expr=made + LOT * b.lot + b.short >= b.need)
            if not self.recourse:  # half a lot would often do, so some states fail only the integer stage
                b.room = pyo.Constraint(expr=2 * b.lot <= 1 + b.on[0].incoming)
            cost = sum(self.running[i] * b.on[i].outgoing + self.starting[i] * b.started[i] for i in self.machines)
            cost += LOT_PRICE * b.lot + SHORTAGE_PRICE * b.short - 3
            b.cost = pyo.Objective(expr=self.sign * cost, sense=pyo.minimize if self.sign > 0 else pyo.maximize)

        return staged(period, self.horizon + 1)

    def train(self, **options):
        model = self.model(options.pop("relaxed", False))
        return train(model, self.tree, x0=self.x0, **options)

    def _best(self, need, ahead):
        """By incoming state."""
        incoming, outgoing, totals = self.states[:, None], self.states[None], []
        for lot in (0, 1):
            short = np.maximum(need - outgoing @ self.fresh - incoming @ self.warm - LOT * lot, 0)
            cost = outgoing @ self.running + np.maximum(outgoing - incoming, 0) @ self.starting + LOT_PRICE * lot - 3
            is_allowed = self.recourse | ((short < 1e-9) & (2 * lot <= 1 + incoming[..., 0]))
            totals.append(np.where(is_allowed, cost + SHORTAGE_PRICE * short + ahead, np.inf).min(axis=1))
        return np.minimum(*totals)

    def brute_force(self, worst=False):
        """The optimum in the user's sign, and `values[t][sample, state]` of stage `t + 1` as a minimisation."""
        values = {}

        def ahead(t, x):
            if t == self.horizon:
                return 0.0
            weights = self.tree.weights(t, x[t : t + 1])
            children = values[t][weights > 0]
            return children.max(axis=0) if worst else weights[weights > 0] @ children

        for t in reversed(range(self.horizon)):
            values[t] = np.array([self._best(self.need[i, t], ahead(t + 1, self.X[i])) for i in range(PATHS)])
        return self.sign * self._best(0.0, ahead(0, self.X[0]))[0], values
