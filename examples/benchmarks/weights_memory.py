"""Peak memory of fitting weights to 20,000 paths of 12 stages and keeping every stage's transitions.

python examples/benchmarks/weights_memory.py

Each family runs in a fresh process, whose whole peak counts, Python and the libraries included. The baseline is what
the same weights would take as dense N by N arrays. It needs the `resource` module, which Windows lacks.
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyomo_covariate as pc
from pyomo_covariate.tree import chain_of

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from inventory import HORIZON, generate_paths

FAMILIES = ("SAAWeights", "KNNWeights", "ForestWeights", "AutoWeights")


def weigh(family: str, n_paths: int) -> dict[str, float]:
    start = time.process_time()
    chain = chain_of(pc.CovariateScenarioTree(getattr(pc, family)()).fit(*generate_paths(n_paths, seed=1)))
    steps = [chain.transitions(t) for t in range(HORIZON)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "peak_gb": peak / 1e9,
        "share_of_dense": peak / (8 * HORIZON * n_paths**2),
        "nonzeros_per_row": sum(step.rows.nnz for step in steps) / sum(step.rows.shape[0] for step in steps),
        "cpu_seconds": time.process_time() - start,
    }


def measure(n_paths: int = 20_000, families: tuple[str, ...] = FAMILIES) -> dict[str, dict[str, float]]:
    figures = {}
    for family in families:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            figures[family] = process.submit(weigh, family, n_paths).result()
    return figures


if __name__ == "__main__":
    for family, figures in measure().items():
        print(f"{family:14}", "  ".join(f"{name} {value:.4g}" for name, value in figures.items()))
