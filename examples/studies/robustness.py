"""Whether `ChiSquared` lowers held-out cost when there are few paths, on the inventory problem with kNN weights."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_covariate as pc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from inventory import build_model, generate_paths

RADII = 0.02, 0.1, 0.3, 1.0


def held_out_costs(paths, training_set, test):
    """Without risk, and then at each radius."""
    tree = pc.CovariateScenarioTree(pc.KNNWeights()).fit(*generate_paths(paths, seed=(paths, training_set)))
    sddp, model = pyo.TransformationFactory("covariate.sddp"), build_model()
    policies = (sddp.apply_to(model, tree=tree, risk=pc.ChiSquared(radius), progress=False) for radius in (0, *RADII))
    return [policy.simulate(*test).mean for policy in policies]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20, help="training sets for each size")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 25, 50, 100])
    warnings.filterwarnings("ignore", ".*far outside the training data")  # as some do, with ten paths
    options, test = parser.parse_args(), generate_paths(2000, seed=0)
    print("Change in held-out cost against no risk measure, with paired 95% intervals. Below 0 is better.\n")
    print("| Paths | Cost without | " + " | ".join(f"radius {radius:g}" for radius in RADII) + " |")
    print("|---" * (2 + len(RADII)) + "|")
    for paths in options.sizes:
        costs = np.array([held_out_costs(paths, training_set, test) for training_set in range(options.sets)])
        changes = 100 * (costs[:, 1:] - costs[:, :1]) / costs[:, 0].mean()
        margins = stats.t.ppf(0.975, options.sets - 1) * stats.sem(changes)
        cells = [f"{mean:+.2f} ± {margin:.2f}%" for mean, margin in zip(changes.mean(axis=0), margins, strict=True)]
        print(f"| {paths} | {costs[:, 0].mean():,.0f} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
