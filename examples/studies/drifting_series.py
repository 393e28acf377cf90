"""Policies with and without a forecast against a careful planner, on five real series.

Set PYOMO_COVARIATE_SHARED to the folder that holds data/. benchmarks/real_series.py states the problems, splits
each series into earlier and later paths, and has its own planner. Every case gets the same settings.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_covariate as pc

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))
import real_series

CASES = "bikes", "madrid", "victoria", "kitchen", "germany"


def candidates():
    return {
        "kNN": pc.CovariateScenarioTree(pc.KNNWeights()),
        "Auto": pc.CovariateScenarioTree(pc.AutoWeights()),
        "Auto, forecast": pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True),
    }


def costs(case, planner_costs):
    """Mean held-out costs above perfect foresight."""
    foresight, planner = planner_costs(case)
    split = [(np.arange(case.training), np.arange(case.training, len(case.X)))]
    table = pc.cross_validate(case.model(), case.X, {"y": case.Y}, candidates(), split, careful_planner=True, threads=1)
    learned = {"look-ahead": candidates()["Auto, forecast"]}
    ahead = pc.cross_validate(case.model(), case.X, {"y": case.Y}, learned, split, transformation="covariate.lookahead")
    return {"planner": np.mean(planner - foresight), **(pd.concat([table["mean"], ahead["mean"]]) - foresight.mean())}


def seconds(case, needs_start):
    """Processor time on one thread to fit each tree, and to train its policy: the median of three seeds."""
    (X, Y), (later, _) = case.split()
    sddp, found = pyo.TransformationFactory("covariate.sddp"), {}
    for label, tree in candidates().items():
        options = {"tree": tree, "threads": 1, "x0": later[0, 0] if needs_start and "forecast" in label else None}
        started = time.process_time()
        tree.fit(X, Y)
        sddp.apply_to(case.model(), iteration_limit=1, **options)  # a re-centred tree fits its weights here
        found[label, "fit"], times = time.process_time() - started, []
        for seed in range(3):
            started = time.process_time()
            sddp.apply_to(case.model(), seed=seed, **options)
            times.append(time.process_time() - started)
        found[label, "train"] = np.median(times)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--times", action="store_true", help="measure time in place of cost")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.CovariateWarning)  # of drift, for the trees with no forecast
    rows = {}
    for name in options.cases:
        case = getattr(real_series, name)()
        rows[name] = seconds(case, name == "germany") if options.times else costs(case, real_series.marks)
        print(name, rows[name], flush=True)
    table = pd.DataFrame(rows).T
    if options.times:
        table["Auto, forecast", "over kNN"] = table["Auto, forecast", "train"] / table["kNN", "train"]
    else:
        for label in ("Auto, forecast", "look-ahead"):
            table[f"{label} over the planner"] = ratios = table[label] / table["planner"]
            print(f"{label}, geometric mean over the planner: {np.exp(np.log(ratios).mean()):.3f}")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
