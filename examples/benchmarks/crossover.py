"""Where HiGHS catches up with the dense kernel: the same sparse network, ever larger, on each."""

import time
from unittest import mock

import cases

from pyomo_covariate.solvers import selection

SIZES = (2, 8), (4, 26), (6, 54), (10, 90), (15, 135), (20, 180), (30, 270)  # depots, customers


def seconds_to_train(case, **options):
    started = time.perf_counter()
    policy = case.train(stop=lambda last: last.iteration == 4, threads=1, **options)
    return time.perf_counter() - started, policy


def main():
    print(f"The kernel takes tableaus of up to {selection.LARGEST_TABLEAU:,} entries.\n")
    print("| Rows | States | Tableau | HiGHS's time over the kernel's | Fell back |\n|---|---|---|---|---|")
    cases.network(*SIZES[0]).train(iteration_limit=1)
    for depots, customers in SIZES:
        case = cases.network(depots, customers)
        with mock.patch.object(selection, "LARGEST_TABLEAU", 10**9):
            ours, policy = seconds_to_train(case)
        approximation = policy._rule.approximation
        shape, statistics = approximation.stages[1].solver.first.form.shape, approximation.statistics
        ratio = seconds_to_train(case, solver="highs")[0] / ours
        size, fell_back = shape.width * shape.height, statistics.fell_back / statistics.on_kernel
        print(f"| {shape.rows} | {depots} | {size:,} | {ratio:.1f} | {fell_back:.2%} |", flush=True)


if __name__ == "__main__":
    main()
