"""How much each family of weights saves over SAA on the inventory problem, out of sample.

python examples/studies/weights_quality.py [--training-sets 20] [--families kNN auto]

Each family trains on the same sets of 100 paths and runs on the same test paths. A second table repeats this with
covariates that are pure noise, where the best that weights can do is to lose nothing.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.stats import sem, t

import pyomo_covariate as pc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from inventory import build_model, generate_paths

FAMILIES = {
    "kNN": pc.KNNWeights(),
    "kernel": pc.KernelWeights(),
    "CART": pc.CARTWeights(),
    "honest CART": pc.CARTWeights(honest=True),
    "forest": pc.ForestWeights(),
    "truncated forest": pc.ForestWeights(max_neighbors=15),
    "honest forest": pc.ForestWeights(honest=True),
    "prediction": pc.PredictionWeights(),
    "auto": pc.AutoWeights(),
    "forecast": pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True),
}


def draw(n_paths: int, seed: tuple[int, int], noise: bool) -> tuple[Any, Any]:
    X, Y = generate_paths(n_paths, seed)
    if noise:  # covariates of the same law, from paths that have nothing to do with these demands
        X, _ = generate_paths(n_paths, (*seed, 1))
    return X, Y


def held_out_cost(weights: Any, training: tuple[Any, Any], test: tuple[Any, Any]) -> tuple[float, float]:
    """The mean cost on the test paths, and the processor seconds that training took once the weights were fitted."""
    tree = weights if isinstance(weights, pc.CovariateScenarioTree) else pc.CovariateScenarioTree(weights)
    tree.fit(*training)
    start = time.process_time()
    policy = pyo.TransformationFactory("covariate.sddp").apply_to(build_model(), tree=tree, progress=False)
    seconds = time.process_time() - start
    return policy.simulate(*test).mean, seconds


def compare(
    families: Sequence[str], *, training_sets: int = 20, n_paths: int = 100, n_test: int = 1000, noise: bool = False
) -> pd.DataFrame:
    """Mean costs, and savings over SAA in percent with the half-width of their 95% intervals."""
    # Each training set has test paths of its own, so that the intervals cover the luck of both.
    data = [(draw(n_paths, (1, i), noise), draw(n_test, (2, i), noise)) for i in range(training_sets)]
    candidates = {"SAA": pc.SAAWeights()} | {label: FAMILIES[label] for label in families}
    runs = {label: np.array([held_out_cost(w, *pair) for pair in data]).T for label, w in candidates.items()}
    table = {}
    for label, (costs, seconds) in runs.items():
        savings = 100 * (1 - costs / runs["SAA"][0])
        margin = t.ppf(0.975, training_sets - 1) * sem(savings)
        table[label] = {"cost": costs.mean(), "saving": savings.mean(), "margin": margin, "seconds": seconds.mean()}
    return pd.DataFrame.from_dict(table, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--training-sets", type=int, default=20)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    options = parser.parse_args()
    if options.training_sets < 2:
        parser.error("an interval needs at least 2 training sets")
    for title, noise in (("Covariates that predict demand", False), ("Covariates that are pure noise", True)):
        table = compare(options.families, training_sets=options.training_sets, noise=noise)
        print(f"{title}\n{table.round(2)}\n", flush=True)


if __name__ == "__main__":
    main()
