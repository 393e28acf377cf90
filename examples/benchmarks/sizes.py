"""Many states, long horizons, published problems and a cluster. It takes about 15 minutes; run nothing else meanwhile.

Set PYOMO_COVARIATE_SHARED to the folder that holds data/, and COBRE_PYTHON to a Python of 3.12 or later
that has cobre-python 0.18.0, NumPy and PyArrow. Everything runs on one thread. Checking and compiling the stages are on
our clock; building the Pyomo model and the imports are not.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import warnings
from concurrent.futures import ProcessPoolExecutor

import cascades
import cases
from data_files import data_file
from speed import row, timed

import pyomo_covariate as pc

CASCADES = (20, 24, 0), (40, 24, 0), (40, 24, 480), (80, 24, 0), (150, 24, 0)  # reservoirs, stages and idle limits


def warm_up():
    cases.generated_inventory(20).train(iteration_limit=10, threads=1)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def reach(cascade, bound, limit):
    """For a process of its own: the seconds, whether the bound was reached, and the peak MB before and after."""
    warm_up()
    before = peak_megabytes()
    rule = {"stop": lambda last: last.bound >= bound, "time_limit": limit}
    seconds, policy = timed(cases.cascade(*cascade).train, threads=1, **rule)
    return seconds, policy.bound >= bound, before, peak_megabytes()


def cobre(options):
    if "COBRE_PYTHON" not in os.environ:
        return row("Cobre", "skipped: COBRE_PYTHON is not set")
    runs = {}
    for reservoirs, stages, idle in CASCADES:
        if (reservoirs, stages) not in runs:  # Cobre gets no idle limits, which can only help it
            script = [os.environ["COBRE_PYTHON"], "-B", cascades.__file__]
            given = map(str, (reservoirs, options.seconds, stages))
            runs[reservoirs, stages] = json.loads(subprocess.check_output([*script, *given]))
        theirs = runs[reservoirs, stages]
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            job = process.submit(reach, (reservoirs, stages, idle), theirs["bound"], 2 * options.seconds)
            seconds, has_reached, before, peak = job.result()
        sooner = f"{theirs['seconds'] / seconds:.1f} times sooner" if has_reached else "not reached"
        row(
            f"{reservoirs} reservoirs{f' with {idle} idle limits' * bool(idle)}: to Cobre's bound of "
            f"{theirs['bound']:.3g} at {theirs['seconds']:.0f} s",
            f"{sooner} ({seconds:.1f} s); {peak - before:.0f} MB above our imports of {before:.0f}, "
            f"against {theirs['peak_mb']} in all",
        )


def horizon(options):
    warm_up()
    base, _ = timed(cases.storage(200).train, threads=1)
    for stages in (2000, 8760):
        seconds, policy = timed(cases.storage(stages).train, threads=1)
        row(
            f"{stages:,} hourly stages with one state, against 200 ({base:.1f} s)",
            f"{policy.status} in {seconds:.0f} s, {seconds / base:.1f} times the time",
        )


def msplib(options):
    warm_up()
    for number in (14, 15, 17, 18):
        seconds, policy = timed(cases.msplib(number).train, threads=1)
        row(f"MSPLib {number}", f"{policy.status} in {seconds:.1f} s, to {policy.bound:,.7g}")
    case = cases.msplib(11)
    for limit in (8.4, 42):
        policy = case.train(threads=1, time_limit=limit)
        row(
            f"MSPLib 11 after {limit} s",
            f"a bound of {policy.bound:.3g}, a sampled cost of {policy.sample(2000).mean:.3g}",
        )


def wide_rows(options):
    warm_up()
    for most in (None, 100):
        seconds, entries = [], []
        for paths in (500, 5000):
            case, weights = cases.generated_inventory(paths), pc.KernelWeights(max_neighbors=most)
            took, policy = timed(case.train, weights, threads=1, iteration_limit=10)
            seconds.append(took)
            entries.append(policy._problem.chain.transitions(1).rows.nnz)
        row(
            f"`KernelWeights(max_neighbors={most})`, 10 iterations: 5,000 paths against 500 ({seconds[0]:.1f} s)",
            f"{seconds[1] / seconds[0]:.0f} times the time, for {entries[1] / entries[0]:.0f} times the weights",
        )


def cluster(options):
    from distributed import Client

    warm_up()
    case, seconds, bounds = cases.cascade(150), {}, set()
    for workers in (0, 1, 2):
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pc.CovariateWarning)
                cases.cascade(150, 3).train(threads=1, cluster=client, iteration_limit=1)  # the workers' imports
                seconds[workers], policy = timed(case.train, threads=1, cluster=client, iteration_limit=12)
            bounds.add(policy.bound)
    row(
        f"150 reservoirs, 12 iterations: two Dask workers ({seconds[2]:.0f} s)",
        f"{seconds[1] / seconds[2]:.2f} times one worker, {seconds[0] / seconds[2]:.2f} times none; "
        f"{'the same' if len(bounds) == 1 else 'ANOTHER'} bound",
    )


def main():
    parts = {part.__name__: part for part in (cobre, msplib, cluster, wide_rows, horizon)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", type=float, default=60, help="Cobre's time")
    options = parser.parse_args()
    data_file()  # skip at once, not after some of the rows
    print("| Case | Measured |\n|---|---|")
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
