"""Time to build the extensive form of an inventory model, beside mpi-sppy on the same tree.

python examples/benchmarks/extensive_form.py
"""

from __future__ import annotations

import gc
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils.sputils import create_EF

import pyomo_covariate as pc

Demands = list[list[float]]  # the equally likely demands of each stage after the first

# 1 + 9 + 90 + 900 + 9,000 nodes. mpi-sppy builds every stage again for each leaf, so depth counts against it.
BRANCHING = (9, 10, 10, 10)
SHALLOWEST_BRANCHING = (99, 100)  # 10,000 nodes too, in the shape that suits mpi-sppy best short of two stages


def draw_demands(branching: tuple[int, ...]) -> Demands:
    rng = np.random.default_rng(0)
    return [rng.uniform(20, 80, count).tolist() for count in branching]


def add_period(b: Any, stock: Any, arriving: Any, next_stock: Any, advance: Any, demand: Any) -> Any:
    """Declare what the two models have in common, and return the stage's cost."""
    b.rush = pyo.Var(within=pyo.NonNegativeReals)
    b.held = pyo.Var(within=pyo.NonNegativeReals)
    b.backlog = pyo.Var(within=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=next_stock == stock + arriving + b.rush - demand)
    b.split = pyo.Constraint(expr=next_stock == b.held - b.backlog)
    return 5 * advance + 10 * b.rush + 5 * b.held + 10 * b.backlog


def build_ours(demands: Demands) -> Any:
    def period(b: Any, t: int) -> None:
        b.stock = pc.State(initial=0)
        b.order = pc.State(initial=0, bounds=(0, 60))
        b.demand = pc.Uncertain(default=0)
        cost = add_period(b, b.stock.incoming, b.order.incoming, b.stock.outgoing, b.order.outgoing, b.demand)
        b.cost = pyo.Objective(expr=cost)

    model = pyo.ConcreteModel()
    model.stage = pc.Stage(range(len(demands) + 1), rule=period)
    counts = [1, *map(len, demands)]
    transitions = [np.full(shape, 1 / shape[1]) for shape in itertools.pairwise(counts)]
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": values} for values in demands], transitions)
    return pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree)


def build_mpisppy(demands: Demands) -> Any:
    branches = itertools.product(*(range(len(values)) for values in demands))
    paths = {f"scenario{number}": path for number, path in enumerate(branches)}

    def scenario(name: str) -> Any:
        path, model = paths[name], pyo.ConcreteModel()
        model.stage = pyo.Block(range(len(demands) + 1))
        model._mpisppy_probability, model._mpisppy_node_list = 1 / len(paths), []
        stock = arriving = total = 0
        for t, b in model.stage.items():
            b.stock, b.order = pyo.Var(), pyo.Var(bounds=(0, 60))
            cost = add_period(b, stock, arriving, b.stock, b.order, demands[t - 1][path[t - 1]] if t else 0)
            stock, arriving, total = b.stock, b.order, total + cost
            if t < len(demands):
                node = "_".join(["ROOT", *map(str, path[:t])])
                weight, parent = (1 / len(demands[t - 1]), node.rpartition("_")[0]) if t else (1.0, None)
                shared = [b.stock, b.order]
                model._mpisppy_node_list.append(
                    ScenarioNode(node, weight, t + 1, cost, shared, model, parent_name=parent)
                )
        model.cost = pyo.Objective(expr=total)
        return model

    return create_EF(list(paths), scenario)


def optimum(model: Any) -> float:
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def seconds_to(build: Callable[[Demands], Any], demands: Demands) -> float:
    gc.collect()
    start = time.process_time()
    build(demands)
    return time.process_time() - start


def measure(branching: tuple[int, ...] = BRANCHING) -> dict[str, float]:
    """Processor seconds from the data to a model, for both, after a check that they state the same problem."""
    small = draw_demands((3, 2, 3))
    ours, theirs = optimum(build_ours(small)), optimum(build_mpisppy(small))
    if not math.isclose(ours, theirs, rel_tol=1e-7):
        raise RuntimeError(f"the optima differ: {ours} here, {theirs} by mpi-sppy")
    demands = draw_demands(branching)
    seconds, mpisppy_seconds = seconds_to(build_ours, demands), seconds_to(build_mpisppy, demands)
    nodes = 1 + int(np.cumprod(branching).sum())
    return {"nodes": nodes, "seconds": seconds, "mpisppy_seconds": mpisppy_seconds, "ratio": mpisppy_seconds / seconds}


def main() -> None:
    for branching in (BRANCHING, SHALLOWEST_BRANCHING):
        result = measure(branching)
        print(
            f"{result['nodes']:,} nodes in {len(branching) + 1} stages: {result['seconds']:.1f} s, "
            f"mpi-sppy {result['mpisppy_seconds']:.1f} s, ratio {result['ratio']:.1f}"
        )


if __name__ == "__main__":
    main()
