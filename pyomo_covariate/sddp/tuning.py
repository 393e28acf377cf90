"""How much training samples, and the switches of its heuristics.

`examples/benchmarks/ablation.py` turns each switch off. A heuristic stays only while it clearly pays there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

CLOSED_GAP = 1e-3  # of a sampled measurement
EXACT_GAP = 1e-6  # of one that solves every node
SETTLED_GAP = 5e-3
NEW_TRIAL_SHARE = 1 / 3  # new trial states for each old one; so the work of all passes is a few times that of the last
WIDEST_CHECKED_GAP = 0.05  # a policy with a wider one tells already that it may be far from the best


@dataclass(frozen=True)
class Tuning:
    exact_nodes: int = 20_000  # the largest tree on which the policy is evaluated at every node
    gap_paths: int = 64  # of a routine measurement on a larger one
    least_batch: int = 200  # of one stage's solves, so that handing them out takes little beside them
    cycle_forward_paths: int = 256
    cycle_gap_paths: int = 32
    cycle_gap_steps: int = 3000  # of one such path
    cycle_gap_solves: int = 40_000
    stability_situations: int = 192
    coverage_solves: int = 50_000  # to find where a trained policy goes
    check_solves: int = 200  # of one step of a check in use

    regularizes: bool = True  # pull early trial states together, where there are many states
    breaks_ties: bool = True
    compiles_passes: bool = True
    recomputes_cuts: bool = True  # on long horizons
    repeats_full_passes: bool = True  # which cut every sample; the first pass always does
    waits_while_climbing: bool = True  # before it measures the gap
    seeks_rare_errors: bool = True  # when it samples the gap
    explores_forecasts: bool = True  # beyond those in the data
    cuts_rivals: bool = True  # the decisions in other cells that are nearly as good
    extrapolates: bool = True  # the cuts by cell of a cycle
    lazy_constraints: bool = True  # leave out inequalities that have never been tight


CHEAP_SOLVES = Tuning()
DEAR_SOLVES = replace(
    CHEAP_SOLVES,
    exact_nodes=6000,
    gap_paths=16,
    least_batch=0,
    cycle_forward_paths=16,
    cycle_gap_paths=8,
    cycle_gap_steps=300,
    cycle_gap_solves=1000,
    stability_situations=24,
    coverage_solves=200,
    check_solves=24,
)


def tuning_for(is_on_kernel: bool) -> Tuning:
    return CHEAP_SOLVES if is_on_kernel else DEAR_SOLVES
