"""Ask random policies at random states, and judge each decision by value iteration.

The models have whole-number data and the structure of a network, so the best decisions from whole states are whole,
and value iteration on those is exact. Between them the value is their convex envelope.
"""

import argparse
import itertools
import pickle
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_covariate as pc
from pyomo_covariate.tree import chain_of

QUESTIONS = 12
# A decision is wrong if it loses this share of all that is left to pay, or this share of one usual stage's cost.
SHARE_OF_TOTAL, SHARE_OF_STAGE = 0.01, 0.1


@dataclass
class Reservoir:
    room: int
    turbine: int
    loads: np.ndarray
    cheap: int
    prices: np.ndarray

    @classmethod
    def drawn(cls, rng, stages):
        room, turbine, cheap = rng.integers([8, 4, 1], [60, 12, 5]).tolist()
        return cls(room, turbine, rng.integers(3, 12, stages), cheap, np.sort(rng.integers(1, [10, 100])))

    @property
    def limits(self):
        return {"level": self.room}

    def build(self, b, t):
        b.water, b.coal = pyo.Var(bounds=(0, self.turbine)), pyo.Var(bounds=(0, self.cheap))
        b.gas = pyo.Var(bounds=(0, None))
        b.balance = pyo.Constraint(expr=b.level.outgoing <= b.level.incoming + b.y - b.water)
        b.serve = pyo.Constraint(expr=b.water + b.coal + b.gas >= int(self.loads[t]))
        return int(self.prices[0]) * b.coal + int(self.prices[1]) * b.gas

    def costs(self, t, y, before, after):
        water = np.minimum(before[0] + y - after[0], self.turbine)
        rest = np.maximum(self.loads[t] - water, 0)
        cost = self.prices[0] * np.minimum(rest, self.cheap) + self.prices[1] * np.maximum(rest - self.cheap, 0)
        return np.where(water >= 0, cost, np.inf)


@dataclass
class Shop:
    """Sales are lost, and an order is `lead` stages on its way before it is added to the stock."""

    lead: int
    room: int
    most: int
    prices: np.ndarray
    holding: float
    shortage: int

    @classmethod
    def drawn(cls, rng, stages):
        lead = int(rng.integers(3))
        room, most = rng.integers([8, 3], [(120, 10), (20, 8), (12, 5)][lead]).tolist()
        return cls(lead, room, most, rng.integers(1, 5, stages), rng.integers(3) / 4, int(rng.integers(7, 20)))

    @property
    def limits(self):
        return {"stock": self.room} | {f"due{k}": self.most for k in range(self.lead)}

    def build(self, b, t):
        b.sold, b.order = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, self.most))
        dues = [b.component(f"due{k}") for k in range(self.lead)]
        arriving = [*(due.incoming for due in dues), b.order]
        b.wanted, b.there = pyo.Constraint(expr=b.sold <= b.y), pyo.Constraint(expr=b.sold <= b.stock.incoming)
        b.balance = pyo.Constraint(expr=b.stock.outgoing <= b.stock.incoming - b.sold + arriving[0])
        b.travel = pyo.Constraint(range(self.lead), rule=lambda b, k: dues[k].outgoing == arriving[k + 1])
        return int(self.prices[t]) * b.order + self.holding * b.stock.outgoing + self.shortage * (b.y - b.sold)

    def costs(self, t, y, before, after):
        sold = np.minimum(np.minimum(y, before[0]), before[0] - after[0] + (before[1] if self.lead else self.most))
        order = after[-1] if self.lead else np.maximum(after[0] - before[0] + sold, 0)
        cost = self.prices[t] * order + self.holding * after[0] + self.shortage * (y - sold)
        return np.where((sold >= 0) & (before[2] == after[1] if self.lead == 2 else True), cost, np.inf)


@dataclass
class Plant:
    """Capacity is bought once, and stays."""

    largest: int
    price: int
    shortages: np.ndarray

    @classmethod
    def drawn(cls, rng, stages):
        return cls(int(rng.integers(8, 20)), int(rng.choice([2, 5, 12, 30, 80])), rng.integers(1, 6, stages))

    @property
    def limits(self):
        return {"size": self.largest}

    def build(self, b, t):
        b.added, b.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        b.grow = pyo.Constraint(expr=b.size.outgoing == b.size.incoming + b.added)
        b.serve = pyo.Constraint(expr=b.size.incoming + b.short >= b.y)
        return self.price * b.added + int(self.shortages[t]) * b.short

    def costs(self, t, y, before, after):
        cost = self.price * (after[0] - before[0]) + self.shortages[t] * np.maximum(y - before[0], 0)
        return np.where(after[0] >= before[0], cost, np.inf)


KINDS = {"reservoir": Reservoir, "shop": Shop, "plant": Plant}


class Case:
    def __init__(self, seed, kind=None):
        self.rng = rng = np.random.default_rng(seed)
        self.repeats, self.is_learned = rng.random() < 0.5, rng.random() < 0.35
        self.stages = int(rng.choice([1, 1, 2, 4]) if self.repeats else rng.integers(3, 10))
        self.discount = float(rng.choice([0.8, 0.9, 0.95, 0.99] if self.repeats else [1, 1, 0.9]))
        self.kind = kind or str(rng.choice(["reservoir", "shop", "shop", "plant"]))
        self.system = KINDS[self.kind].drawn(rng, self.stages)
        self.states = np.array(list(itertools.product(*(range(most + 1) for most in self.system.limits.values()))))
        self.initial = self.states[rng.choice([0, -1, rng.integers(len(self.states))])]
        self.tree = self._learned_tree() if self.is_learned else self._known_tree()
        self.options = {"settle": True} if self.repeats and rng.random() < 0.4 else {}
        self.chain = chain_of(self.tree)
        self.steps = len(self.chain.outcomes)
        self.y = [self.chain.outcomes[t - 1]["y"][:, 0] for t in range(self.stages)]
        self.weights = [(own := self.chain.transitions(t)).rows.toarray()[own.row_of] for t in range(self.steps)]
        if not self.repeats:
            self.y[0] = np.zeros(len(self.weights[0]))
        self.values, self.costs_to_go = self._value_iteration()

    def _known_tree(self):
        rng, count, steps = self.rng, int(self.rng.integers(2, 5)), self.stages - (not self.repeats)
        outcomes = [{"y": np.sort(rng.choice(9, count, replace=False))} for _ in range(steps)]
        matrices = [rng.dirichlet(np.ones(count), count) for _ in range(steps)]
        kind, rare = rng.integers(3), rng.choice([0, count - 1])
        for matrix in matrices:
            if kind == 0:
                matrix[:] = matrix[0]
            elif kind == 1:  # a regime that seldom comes, and then lasts
                matrix[:, rare], matrix[rare, rare] = 1e-4, 6.0
            matrix /= matrix.sum(axis=1, keepdims=True)
        if not self.repeats:
            matrices[0] = matrices[0][1:2]
        return pc.CovariateScenarioTree.from_transitions(outcomes, matrices, repeat=self.repeats)

    def _learned_tree(self):
        rng, tree = self.rng, pc.CovariateScenarioTree(pc.KNNWeights(k=4))
        shape = (1, 24 * self.stages) if self.repeats else (20, self.stages)
        x = rng.normal(size=shape)
        for t in range(1, shape[1]):
            x[:, t] = 0.7 * (x[:, t - 1] + x[:, t])
        y = np.clip(np.round(4 + 2 * np.roll(x, 1, axis=1) + rng.normal(size=shape)), 0, 10)
        if self.repeats:
            return tree.fit_series(x[0], {"y": y[0]}, period=self.stages)
        return tree.fit(x[:, :-1], {"y": y[:, 1:]})

    def model(self):
        def stage(b, t):
            for (name, most), initial in zip(self.system.limits.items(), self.initial.tolist(), strict=True):
                b.add_component(name, pc.State(initial=initial, bounds=(0, most)))
            b.y = pc.Uncertain(default=0)
            b.cost = pyo.Objective(expr=self.system.build(b, t))

        m = pyo.ConcreteModel()
        m.stage = pc.Stage(range(self.stages), rule=stage)
        return m

    def train(self):
        sddp = pyo.TransformationFactory("covariate.sddp")
        return sddp.apply_to(self.model(), tree=self.tree, discount=self.discount, threads=1, **self.options)

    def _value_iteration(self):
        """By stage, sample and state. In a cycle, the last rise is summed for ever once it is the same everywhere."""
        before, after = self.states.T[:, :, None], self.states.T[:, None, :]
        moves = {}
        for t, y in ((t, y) for t, own in enumerate(self.y) for y in set(own)):
            costs = self.system.costs(t, y, before, after)
            ends = np.argsort(costs, axis=1)[:, : np.isfinite(costs).sum(axis=1).max()]
            moves[t, y] = np.take_along_axis(costs, ends, 1), ends
        values = [np.zeros((len(y), len(self.states))) for y in self.y]
        later, per_cycle = [np.zeros_like(own) for own in values], self.discount**self.stages
        while True:
            earlier = values[0]
            for t in reversed(range(self.stages)):
                if t < self.steps:
                    later[t] = self.discount * self.weights[t] @ values[(t + 1) % self.stages]
                found = [(moves[t, y][0] + own[moves[t, y][1]]).min(axis=1) for y, own in zip(self.y[t], later[t])]  # noqa: B905
                values[t] = np.array(found)
            rise = values[0] - earlier
            if not self.repeats or np.abs(rise).max() < 1e-7:
                return values, later
            if np.ptp(rise) < 1e-8:
                values[0] += rise.min() * per_cycle / (1 - per_cycle)

    def cost_to_go(self, t, sample, state):
        is_near = (np.abs(self.states - state) < 2.5).all(axis=1)
        states, values = self.states[is_near], self.costs_to_go[t][sample][is_near]
        if (is_same := (np.abs(states - state) < 1e-9).all(axis=1)).any():
            return values[is_same][0]
        state = np.clip(state, 0, self.states[-1])
        return linprog(values, A_eq=np.vstack([states.T, np.ones(len(states))]), b_eq=[*state, 1]).fun

    def loss(self, policy, t, sample, position):
        """Of one decision, as a multiple of what is allowed."""
        names = list(self.system.limits)
        x = self.chain.covariates[t][sample] if self.is_learned else sample
        state = dict(zip(names, self.states[position].tolist(), strict=True))
        decision = policy.decide(t, x=x, y={"y": self.y[t][sample]}, state=state)
        best = self.values[t][sample, position]
        loss = decision.cost + self.cost_to_go(t, sample, [decision.state[name] for name in names]) - best
        stages = 1 / (1 - self.discount) if self.repeats else self.stages - t
        usual = max(self.values[t].mean(), best) / stages
        return loss / max(min(SHARE_OF_TOTAL * best, SHARE_OF_STAGE * usual), 1e-3 * usual, 1e-6)


def judge(seed, kind=None):
    """ "right", "wrong", or "told" if the policy warned; and the largest loss without a warning."""
    case, worst, is_told = Case(seed, kind), 0.0, False
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", pc.CovariateWarning)
        policy = case.train()
        if said:
            return "told", 0.0
        policy = pickle.loads(pickle.dumps(policy)) if seed % 2 else policy
        for _ in range(QUESTIONS):
            t = int(case.rng.integers(case.steps))
            loss = case.loss(policy, t, int(case.rng.integers(len(case.y[t]))), case.rng.integers(len(case.states)))
            worst, is_told = worst if said else max(worst, loss), is_told or bool(said)
            said.clear()
    return "wrong" if worst > 1 else "told" if is_told else "right", worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--kind", choices=KINDS)
    options, counts = parser.parse_args(), Counter()
    for seed in range(options.first, options.first + options.models):
        verdict, worst = judge(seed, options.kind)
        counts[verdict] += 1
        if verdict != "right":
            print(f"seed {seed}: {verdict}, {worst:.3g} times the allowed loss", flush=True)
    print(dict(counts))
    raise SystemExit(counts["wrong"] > 0)


if __name__ == "__main__":
    main()
