"""Turn off each of training's heuristics, and print what a model then needs, over what it needs with all on.

Each model lists the heuristics that can act on it. Work is counted, not timed, so all but the seconds repeat exactly.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import cache, partial
from statistics import geometric_mean
from unittest.mock import patch

import cases
import lot_sizing
import numpy as np
import pyomo.environ as pyo
import rare_regimes
import setups

import pyomo_covariate as pc
from pyomo_covariate.core.workers import OutOfTime
from pyomo_covariate.sddp import tuning
from pyomo_covariate.sddp.training import Training

MOST_WORK, EARLY_WORK = 12_000_000, 800_000
LINE = "repeats_full_passes", "waits_while_climbing", "breaks_ties"


def train_within(train, most, seed):
    """The policy, and the work that it took."""
    iterate, spent = Training._iterate, [0]

    def counted(training):
        if spent[0] > most:
            raise OutOfTime
        found = iterate(training)
        spent[0] = training._graph.effort
        return found

    with patch.object(Training, "_iterate", counted):
        return train(seed=seed, threads=1), spent[0]


def work(train, seed):
    """To converge. A run that is cut off counts only the work so far."""
    return train_within(train, MOST_WORK, seed)[1]


@cache
def early_bound(train):
    """It is first asked for with all heuristics on."""
    return train_within(train, EARLY_WORK, seed=99)[0].bound


def work_to_an_early_bound(train, seed):
    bound = early_bound(train)
    return train_within(partial(train, stop=lambda last: last.bound >= bound), 4 * EARLY_WORK, seed)[1]


def seconds(train, seed):
    started = time.process_time()
    train(seed=seed, threads=1)
    return time.process_time() - started


def gap(train, seed):
    """The policy's sampled cost less the bound, after a sixth of the most work."""
    policy = train_within(train, MOST_WORK / 6, seed)[0]
    return abs(policy.sample(150).mean - policy.bound)


def wrong_intervals(_, seed):
    """One more than their number, among 15 models."""
    runs = [rare_regimes.run(15 * seed + own, iteration_limit=60) for own in range(15)]
    return 1 + sum(run["status"] == "converged" and not run["holds"] for run in runs)


def cost_above_foresight(_, seed):
    """Of a policy that is stopped before it is measured, and so is not checked in use, once demand has doubled."""

    def day(b, t):
        b.stock, b.demand = pc.State(initial=0, bounds=(0, None)), pc.Uncertain(default=0)
        b.order, b.rush = pc.Decision(bounds=(0, 115)), pc.Decision(bounds=(0, None))
        left = b.stock.incoming + b.rush - b.demand
        b.serve, b.refill = pyo.Constraint(expr=left >= 0), pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.cost = pyo.Objective(expr=b.order + 4 * b.rush + 0.1 * left)

    m, rng = pyo.ConcreteModel(), np.random.default_rng(seed)
    m.stage = pc.Stage(range(5), rule=day)
    levels = np.append(np.linspace(20, 60, 60), np.linspace(90, 110, 30))[:, None]
    X, demand = levels * rng.normal(1, 0.02, (90, 4)), levels * [0.6, 0.8, 1, 1.5] * rng.normal(1, 0.1, (90, 4))
    trees, split = {"": pc.CovariateScenarioTree(pc.SAAWeights(), forecast=True)}, [(range(60), range(60, 90))]
    options = {"perfect_foresight": True, "stop": lambda last: last.iteration == 7, "threads": 1}
    return np.ptp(pc.cross_validate(m, X, {"demand": demand}, trees, split, **options)["mean"])


def lots(**options):
    case = cases.Case(lot_sizing.build_model(), *lot_sizing.generate_paths(30, seed=1), np.zeros(3), k=6)
    return case.train(**options)


def dear_orders(**options):
    return setups.dear_order().train(**options)


def reported_gap(train, seed):
    """After four processor seconds, or when training ends by itself."""
    started = time.process_time()
    return train(seed=seed, threads=1, stop=lambda last: time.process_time() - started > 4 and last.gap >= 0).gap


def made(build, *arguments):
    built = cache(partial(build, *arguments))
    return lambda **options: built().train(**options)


MODELS = {
    "inventory": (work, made(cases.generated_inventory, 200), LINE),
    "inventory, timed": (seconds, made(cases.generated_inventory, 200), ("compiles_passes",)),
    "storage, 24 stages, timed": (seconds, made(cases.storage, 24), ("compiles_passes",)),
    "hydro, timed": (seconds, partial(made(cases.hydro), iteration_limit=40), ("compiles_passes",)),
    "portfolio": (work_to_an_early_bound, made(cases.portfolio), LINE[:2]),
    "weekly": (work_to_an_early_bound, made(cases.weekly), LINE[:2]),
    "80 reservoirs": (work_to_an_early_bound, made(cases.cascade, 80, 12), ("regularizes",)),
    "storage, 200 stages": (work, made(cases.storage, 200), ("recomputes_cuts",)),
    "hydro": (work_to_an_early_bound, made(cases.hydro), ("regularizes", *LINE[:2])),
    "20 reservoirs": (gap, made(cases.cascade, 20), ("regularizes", *LINE[:2])),
    "20 reservoirs, idle limits": (work_to_an_early_bound, made(cases.cascade, 20, 12, 240), ("lazy_constraints",)),
    "MSPLib 14": (work, made(cases.msplib, 14), ("regularizes", *LINE)),
    "rare regimes": (wrong_intervals, None, ("seeks_rare_errors",)),
    "a forecast beyond the data": (cost_above_foresight, None, ("explores_forecasts",)),
    "lot sizing": (reported_gap, lots, ("cuts_rivals",)),
    "set-ups": (reported_gap, dear_orders, ("cuts_rivals", "extrapolates")),
}


def without(heuristic, figure, train, seeds):
    off = {heuristic: False} if heuristic else {}
    presets = {name: replace(getattr(tuning, name), **off) for name in ("CHEAP_SOLVES", "DEAR_SOLVES")}
    with patch.multiple(tuning, **presets):
        return geometric_mean(figure(train, seed) for seed in range(seeds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.CovariateWarning)
    cases.generated_inventory(20).train(iteration_limit=10, threads=1)
    print("| Model | Figure | With each heuristic off |\n|---|---|---|")
    for name in options.only:
        figure, train, heuristics = MODELS[name]
        try:
            plain = without(None, figure, train, options.seeds)
        except SystemExit as missing_data:
            print(f"| {name} | | {missing_data} |")
            continue
        ratios = [f"`{each}` {without(each, figure, train, options.seeds) / plain:.2f}" for each in heuristics]
        print(f"| {name} | {figure.__name__.replace('_', ' ')} | {', '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
