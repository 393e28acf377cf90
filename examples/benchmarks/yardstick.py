"""The speed yardstick: Markov-chain SDDP as today's libraries run it, straight on highspy.

Each node keeps its own warm HiGHS model. The backward pass solves all N nodes of a stage and gives
every node of the stage before a cut. There is no modelling layer to slow it down.

    python yardstick.py inventory 20     # instance, seconds; prints {"seconds", "bound", "solves"}
"""

import json
import sys
import time
from dataclasses import dataclass

import highspy
import numpy as np
import pandas as pd
from data_files import data_file

INF = highspy.kHighsInf


@dataclass
class StageLP:
    """min cost.z with matrix.z = rhs. Columns: incoming states, uncertain values, outgoing states, the rest."""

    matrix: np.ndarray
    rhs: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass
class Instance:
    stages: list[StageLP]
    initial: np.ndarray  # state before stage 0
    y0: np.ndarray  # uncertain values of stage 0
    x0: np.ndarray
    X: np.ndarray  # (N, T, d): X[i, t] is known at stage t
    Y: np.ndarray  # (N, T, q): Y[i, t] is revealed at stage t + 1
    k: int  # neighbours, by unscaled Euclidean distance


def inventory() -> Instance:
    table = pd.read_csv(data_file("inventory_n200.csv"))
    X = table[["x1", "x2", "x3"]].to_numpy().reshape(200, 12, 3)[:, :-1]
    Y = table[["demand"]].to_numpy().reshape(200, 12, 1)[:, 1:]
    # in: stock, arriving, ordered | demand | out: stock, arriving, ordered | rush, held, backlog
    matrix = np.array(
        [
            [-1, -1, 0, 1, 1, 0, 0, -1, 0, 0],
            [0, 0, -1, 0, 0, -1, 1, 0, 0, 0],
            [0, 0, 0, 0, 1, 0, 0, 0, -1, 1],
        ],
        float,
    )
    cost = np.array([0, 0, 0, 0, 0, 5, 0, 10, 5, 10], float)
    lower = np.array([0, 0, 0, 0, -INF, 0, 0, 0, 0, 0])
    stages = [
        StageLP(matrix, np.zeros(3), cost, lower, np.array([0, 0, 0, 0, INF, INF, 50 * (t + 1), INF, INF, INF]))
        for t in range(12)
    ]
    return Instance(stages, np.zeros(3), np.zeros(1), np.zeros(3), X, Y, k=20)


def hydro() -> Instance:
    folder = data_file("brazil_hydrothermal")
    plant, demand, deficit, capacity, tariff, *thermal = (
        pd.read_csv(folder / f"{name}.csv", index_col=0)
        for name in ["hydro", "demand", "deficit", "exchange", "exchange_cost", *(f"thermal_{r}" for r in range(4))]
    )
    inflow = np.stack([pd.read_csv(folder / f"hist_{r}.csv", sep=";", index_col=0) for r in range(4)], axis=2)
    inflow = inflow[~np.isnan(inflow).any(axis=(1, 2))]

    def month(t: int) -> StageLP:
        # (cost, lower, upper, {row: coefficient}); rows 0-3 balance water, rows 4-8 balance energy
        columns = [(0, 0, 0, {r: -1}) for r in [*range(4), *range(4)]]
        columns += [(0, 0, plant.UB.iloc[r], {r: 1}) for r in range(4)]
        for r in range(4):
            columns += [(0.001, 0, INF, {r: 1}), (0, 0, plant.UB.iloc[8 + r], {r: 1, 4 + r: 1})]
            columns += [(tier.OBJ, 0, tier.DEPTH * demand.iloc[t, r], {4 + r: 1}) for tier in deficit.itertuples()]
            columns += [(unit.OBJ, unit.LB, unit.UB, {4 + r: 1}) for unit in thermal[r].itertuples()]
        for a, b in zip(*np.nonzero(capacity.to_numpy()), strict=False):
            columns.append((tariff.iloc[a, b], 0, capacity.iloc[a, b], {4 + a: -1, 4 + b: 1}))
        matrix = np.zeros((9, len(columns)))
        for j, (*_, entries) in enumerate(columns):
            matrix[list(entries), j] = list(entries.values())
        cost, lower, upper = np.array([column[:3] for column in columns], float).T
        return StageLP(matrix, np.r_[np.zeros(4), demand.iloc[t], 0.0], cost, lower, upper)

    initial, y0 = plant.INITIAL.to_numpy()[:8].reshape(2, 4)
    return Instance([month(t) for t in range(12)], initial, y0, np.log(y0), np.log(inflow[:, :-1]), inflow[:, 1:], k=15)


class Node:
    """One stage problem at one training sample. The last column is the cost-to-go, which is at least 0."""

    def __init__(self, lp: StageLP, y: np.ndarray, states: int) -> None:
        self.y, self.states = y, states
        self.fixed = np.arange(states + len(y), dtype=np.int32)
        self.in_cut = np.r_[len(self.fixed) + np.arange(states), len(lp.cost)].astype(np.int32)
        self.highs = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
            self.highs.setOptionValue(option, value)
        n = len(lp.cost) + 1
        self.highs.addVars(n, np.r_[lp.lower, 0], np.r_[lp.upper, INF])
        self.highs.changeColsCost(n, np.arange(n, dtype=np.int32), np.r_[lp.cost, 1])
        for row, rhs in zip(lp.matrix, lp.rhs, strict=False):
            used = np.flatnonzero(row).astype(np.int32)
            self.highs.addRow(rhs, rhs, len(used), used, row[used])

    def solve(self, state: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the value, its slope in the incoming state, and the outgoing state."""
        values = np.concatenate([state, self.y])
        self.highs.changeColsBounds(len(values), self.fixed, values, values)
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self.highs.clearSolver()
            self.highs.run()
            assert self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        solution = self.highs.getSolution()
        slope = np.array(solution.col_dual[: self.states])
        outgoing = np.array(solution.col_value[len(values) : len(values) + self.states])
        return self.highs.getObjectiveValue(), slope, outgoing

    def add_cut(self, intercept: float, slope: np.ndarray) -> None:
        self.highs.addRow(intercept, INF, len(self.in_cut), self.in_cut, np.r_[-slope, 1])


def train(case: Instance, seconds: float) -> dict[str, float]:
    start, rng, solves = time.perf_counter(), np.random.default_rng(0), 0
    states, horizon = len(case.initial), len(case.stages) - 1

    def neighbours(t: int, queries: np.ndarray) -> np.ndarray:
        return np.argsort(((case.X[:, t] - queries[:, None]) ** 2).sum(axis=2))[:, : case.k]

    children = [neighbours(t, case.X[:, t] if t else case.x0[None]) for t in range(horizon)]
    nodes = [[Node(case.stages[0], case.y0, states)]]
    nodes += [[Node(case.stages[t + 1], y, states) for y in case.Y[:, t]] for t in range(horizon)]
    while True:
        bound, _, state = nodes[0][0].solve(case.initial)
        if time.perf_counter() - start > seconds:
            return {"seconds": time.perf_counter() - start, "bound": bound, "solves": solves}
        trial, sample = [state], 0
        for t in range(1, horizon):
            sample = rng.choice(children[t - 1][sample])
            trial.append(nodes[t][sample].solve(trial[-1])[2])
        for t in reversed(range(horizon)):
            values, slopes, _ = map(np.array, zip(*(node.solve(trial[t]) for node in nodes[t + 1]), strict=False))
            for node, value, slope in zip(
                nodes[t], values[children[t]].mean(1), slopes[children[t]].mean(1), strict=False
            ):
                node.add_cut(value - slope @ trial[t], slope)
            solves += len(values) + 1


if __name__ == "__main__":
    print(json.dumps(train({"inventory": inventory, "hydro": hydro}[sys.argv[1]](), float(sys.argv[2]))))
