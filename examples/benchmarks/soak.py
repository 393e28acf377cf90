"""Solve many random small models by SDDP, and compare each with its extensive form.

The models mix degenerate data, free variables, negative costs, missing recourse, both senses and all kinds of tree.
SDDP gets each in odd units, with every variable and constraint scaled by a factor of its own. The extensive form gets
the plain units, so that the reference can be trusted.

SDDP's model also gets idle limits, big-Ms, unpaid penalties or an outlying path, of 1e6 to 1e15 times its other
numbers. The extensive form gets the clean model, with a small M.
"""

import argparse
import gc
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from itertools import chain

import highspy
import numpy as np
import pyomo.environ as pyo
from joblib import Parallel, delayed
from random_models import (
    SMALL_M,
    build_model,
    huge,
    random_stage,
    random_trees,
    with_idle_limits,
    with_penalties,
    with_switches,
)
from tqdm import tqdm

import pyomo_covariate as pc

TOLERANCE = 2e-6
RIGHT = {"optimal", "infeasible", "unbounded", "within its gap"}
HIGHS_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,  # the costs of a rare node are tiny
}
TIME_LIMIT = 3  # seconds; a few integer models with an outlier would take minutes
KINDS = "limits", "big-Ms", "penalties", "outliers"


def solve_extensive_form(m, **options):
    """The optimum, or "infeasible", or "unbounded"."""
    ef = pyo.TransformationFactory("covariate.extensive_form").create_using(m, **options)

    highs = highspy.Highs()
    for name, value in HIGHS_OPTIONS.items():
        highs.setOptionValue(name, value)
    with tempfile.TemporaryDirectory() as folder:  # a file is far quicker than Pyomo's own interface
        ef.write(f"{folder}/tree.lp")
        assert highs.readModel(f"{folder}/tree.lp") != highspy.HighsStatus.kError

    def is_solved():
        highs.run()
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    if is_solved():
        return highs.getObjectiveValue()
    width = highs.getNumCol()
    highs.changeColsCost(width, np.arange(width, dtype=np.int32), np.zeros(width))
    highs.clearSolver()
    return "unbounded" if is_solved() else "infeasible"


class Case:
    """A clean model with its optimum, and the same model as a modeller might write it."""

    def __init__(self, seed, magnitudes, forecast=False):
        self.seed, self.rng = seed, np.random.default_rng(seed)
        rng = self.rng
        states, horizon, has_recourse = rng.integers(1, 4), rng.integers(1, 5), rng.random() < 0.5
        self.stages = [random_stage(rng, states, has_recourse) for _ in range(horizon + 1)]
        self.initial = rng.integers(0, 3, states)
        self.sense = pyo.minimize if rng.random() < 0.6 else pyo.maximize
        self.make_tree, self.starts = random_trees(rng, horizon, forecast)
        self.risk = [pc.Expectation(), pc.CVaR(0.4, 0.5), pc.WorstCase()][rng.choice(3, p=[0.7, 0.2, 0.1])]
        self.solver = "highs" if rng.random() < 0.2 else None
        self.tree, self.written, self.kinds = self.make_tree(), self.stages, []
        self.optimum = self.solve(self.stages, risk=self.risk)
        if magnitudes and self.optimum != "unbounded":
            self.add_huge_numbers()

    def solve(self, stages, tree=None, start=None, **options):
        model = build_model(stages, self.initial, self.sense)[0]
        x0 = self.starts[0] if start is None else start
        return solve_extensive_form(model, tree=tree or self.make_tree(), x0=x0, **options)

    def add_huge_numbers(self):
        rng, horizon = self.rng, len(self.stages) - 1
        self.kinds = sorted(rng.choice(KINDS, rng.choice([1, 1, 2, 4]), replace=False).tolist())
        if "big-Ms" in self.kinds:
            later = rng.integers(horizon + 1) * (rng.random() < 0.3)
            self.stages[later] = with_switches(rng, self.stages[later], len(self.initial))
            self.optimum = self.solve(self.stages, risk=self.risk)
            self.written = [replace(stage, big_m=huge(rng)) for stage in self.stages]
        if "penalties" in self.kinds and self.optimum != "infeasible":
            self.penalty = huge(rng)
            self.written = [with_penalties(stage, self.penalty) for stage in self.written]
        if "limits" in self.kinds:
            limit = huge(rng)
            self.written = [with_idle_limits(rng, stage, limit) for stage in self.written]
        if "outliers" in self.kinds:
            # The first value moves right-hand sides and bounds. The second also moves prices and coefficients.
            self.outlier = rng.choice([-1, 1], (horizon, 2)) * (rng.random((horizon, 2)) < [0.8, 0.1])
            self.tree = self.make_tree(self.outlier * huge(rng))

    def is_unbounded_somewhere(self):
        """A policy needs a decision for every start and sample, also one that the risk measure ignores.

        A ray may also be found before the infeasibility that makes it moot.
        """
        return any(isinstance(self.solve(self.stages, start=x0), str) for x0 in self.starts)

    def other_optima(self):
        """Those of plain models that differ less from the one written, should a huge number matter after all."""
        if "big-Ms" in self.kinds:
            yield self.solve([replace(stage, big_m=20 * SMALL_M) for stage in self.stages], risk=self.risk)
        if "penalties" in self.kinds and self.optimum != "infeasible" and self.penalty < 1e12:
            yield self.solve([with_penalties(stage, self.penalty) for stage in self.stages], risk=self.risk)


def compare(seed, magnitudes=False, forecast=False, time_limit=None):
    """One of `RIGHT` if SDDP agrees with the extensive form, and else what it did instead."""
    case = Case(seed, magnitudes, forecast)
    # Most modellers who write 1e9 for "no limit" have numbers near 1 elsewhere.
    model, unit = build_model(case.written, case.initial, case.sense, None if case.kinds and seed % 2 else case.rng)
    options = {"x0": case.starts[0], "risk": case.risk, "solver": case.solver, "seed": seed, "threads": 1}
    options["time_limit"] = time_limit
    try:
        with warnings.catch_warnings(record=True) as caught:
            policy = pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=case.tree, **options)
    except pc.InfeasibleError as error:
        return "infeasible" if case.optimum == "infeasible" else f"refused: {case.kinds}: {error}"
    except pc.ModelError as error:
        is_right = "unbounded" in str(error) and case.is_unbounded_somewhere()
        return "unbounded" if is_right else f"refused: {case.kinds}: {error}"

    sign, converged = int(case.sense), policy.status == "converged"
    measured = policy.history.statistical_bound.dropna()
    bound, cost = policy.bound / unit, measured.iloc[-1] / unit if len(measured) else sign * np.inf
    for optimum in chain([case.optimum], case.other_optima()):
        if optimum == "infeasible" and not converged and np.isinf(cost):
            return f"unfinished: {case.kinds}: {policy.status}, and still infeasible"
        if not isinstance(optimum, str):
            slack = TOLERANCE * max(abs(optimum), 1)
            if converged and abs(bound - optimum) <= slack:
                return "optimal"
            if not converged and sign * bound - slack <= sign * optimum <= sign * cost + slack:
                is_integer = any(stage.switches for stage in case.stages[1:])
                return "within its gap" if is_integer else f"unfinished: {case.kinds}: {policy.status}, {policy.gap}"
    verdict = "wrong, with a warning" if any("lose digits" in str(each.message) for each in caught) else "WRONG"
    return f"{verdict}: {case.kinds}: {policy.status} from {bound} to {cost}, against {case.optimum}"


def verdict_of(seed, magnitudes, forecast):
    gc.set_threshold(50_000, 20, 20)  # collecting Pyomo's objects would else take a third of the time
    try:
        return compare(seed, magnitudes, forecast, TIME_LIMIT)
    except Exception as error:
        return f"CRASH: {error!r}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--clean", action="store_true", help="leave the huge numbers out")
    parser.add_argument("--forecast", action="store_true", help="use trees with a forecast, and no huge numbers")
    options = parser.parse_args()
    counts, seeds = Counter(), range(options.first_seed, options.first_seed + options.models)
    run = Parallel(options.jobs, return_as="generator")
    verdicts = run(
        delayed(verdict_of)(seed, not (options.clean or options.forecast), options.forecast) for seed in seeds
    )
    for seed, verdict in zip(tqdm(seeds, disable=None), verdicts, strict=True):
        counts[verdict.partition(":")[0]] += 1
        if verdict not in RIGHT:
            tqdm.write(f"seed {seed}: {verdict}")
            sys.stdout.flush()
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    raise SystemExit(bool(counts["WRONG"] + counts["CRASH"]))


if __name__ == "__main__":
    main()
