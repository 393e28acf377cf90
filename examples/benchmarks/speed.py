"""Every speed figure in one table, each as a ratio to a baseline in the same run. It takes about ten minutes.

Set PYOMO_COVARIATE_SHARED to the folder that holds data/. Fitting the weights and compiling the
stages are on the clock; imports and loading the cached kernel, which a process does once, are timed by themselves.
Our times are medians over seeds. Run nothing else meanwhile.
"""

import argparse
import gc
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import cases
import numpy as np
import pyomo.environ as pyo
import yardstick
from baseline import run_yardstick
from data_files import data_file
from scipy.spatial import KDTree

import pyomo_covariate as pc

THREADS = 2
RACES = "inventory", "hydro", "products", "portfolio", "weekly", "network"
LOAD_AND_DECIDE = """
import sys
sys.path.append("..")
import inventory, pyomo_covariate as pc
pc.Policy.load({path!r}, inventory.build_model()).decide(0, x=[0, 0, 0])
"""


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def median_run(case, seeds, **options):
    """The seconds and the policy of the middle one of some runs."""
    gc.collect()  # or freeing the yardstick's models would be on our clock
    runs = sorted((timed(case.train, seed=seed, **options) for seed in range(seeds)), key=lambda run: run[0])
    return runs[seeds // 2]


def row(case, measured):
    print(f"| {case} | {measured} |", flush=True)


def race(options):
    curves = {}
    for name in options.cases:
        case, seeds = getattr(cases, name)(), 1 if name == "network" else 5
        theirs = run_yardstick(name, case, options.seconds).curve
        seconds, bound = theirs[-1]
        case.train(iteration_limit=1)
        rule = {"stop": lambda last, bound=bound: last.bound >= bound, "time_limit": 4 * seconds}
        (alone, _), (ours, policy) = (median_run(case, seeds, threads=threads, **rule) for threads in (1, THREADS))
        statistics = policy._rule.approximation.statistics
        fallback = (
            f"{statistics.fell_back / statistics.on_kernel:.3%} fell back" if statistics.on_kernel else "all on HiGHS"
        )
        row(
            f"`{name}`: to the yardstick's bound of {bound:,.6g} at {seconds:.1f} s",
            f"{seconds / ours:.1f} times sooner ({ours:.2f} s); {seconds / alone:.1f} on one thread; {fallback}"
            if policy.bound >= bound
            else f"not reached in {ours:.0f} s",
        )
        longer = case.train(threads=THREADS, time_limit=min(8 * ours, seconds), stop=lambda _: False)
        history = longer.history  # its clock starts after the weights are fitted, so shift it to end with ours
        curves[name] = (
            theirs,
            np.column_stack([history.seconds + ours - policy.history.seconds.iloc[-1], history.bound]),
        )
    draw(curves, options.picture)


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    for ax, (name, (theirs, ours)) in zip(panels, curves.items(), strict=False):
        target = theirs[-1, 1]
        for curve, label, colour in ((ours, "pyomo-covariate", "C0"), (theirs, "yardstick", "C1")):
            ax.step(curve[:, 0], curve[:, 1] / target, where="post", label=label, color=colour)
        ax.axhline(1, color="grey", linewidth=0.6)
        ax.set(title=name, xscale="log", xlabel="seconds", ylabel="bound / yardstick's last bound")
        ax.tick_params(which="minor", labelbottom=False)
        ax.set_ylim(bottom=max(min(ours[0, 1], theirs[1, 1]) / target - 0.01, 0))
    for ax in panels[len(curves) :]:
        ax.set_axis_off()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=110)


def train_at_size(paths, seeds):
    """For a process of its own: the seconds, the peak in MB, the status, and the bound's gap to the sampled cost."""
    cases.generated_inventory(20).train(iteration_limit=10)
    case, times = cases.generated_inventory(paths), []
    for seed in range(seeds):
        policy = None  # or the peak would be that of two
        gc.collect()
        seconds, policy = timed(case.train, seed=seed, threads=THREADS)
        times.append(seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return median(times), peak, policy.status, policy.sample(50_000).mean / policy.bound - 1


def scale(options):
    figures = []
    for paths, seeds in ((200, 5), (2000, 3), (20_000, 1)):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            figures.append(process.submit(train_at_size, paths, seeds).result())
    (base, *_), (seconds, peak, _, gap), (most_seconds, most_peak, status, _) = figures
    row(
        f"2,000 paths against 200 ({base:.2f} s), to the default stop",
        f"{seconds / base:.1f} times the time, {peak:.0f} MB, {abs(gap):.2%} from its simulated cost",
    )
    measured = f"{status} in {most_seconds:.0f} s ({most_seconds / base:.0f} times), {most_peak:,.0f} MB"
    row("20,000 paths", measured)


def families(options):
    case = cases.inventory()
    case.train(iteration_limit=10)
    base, _ = median_run(case, 5, threads=THREADS)
    for name, weights in {"SAA": pc.SAAWeights(), "Forest": pc.ForestWeights()}.items():
        seconds, _ = median_run(case, 5, weights=weights, threads=THREADS)
        label = f"{name} against kNN ({base:.2f} s), to the default stop"
        row(label, f"{seconds / base:.1f} times the time")


def use(options):
    unseen = cases.generated_inventory(10_000)
    X, Y = unseen.X, unseen.Y
    instance, policy = yardstick.inventory(), cases.inventory().train(threads=THREADS)
    demands = np.column_stack([np.zeros(len(X)), Y["demand"]])

    def solve_every_stage(nodes_of_paths):
        for nodes, path in zip(nodes_of_paths, demands, strict=True):
            state = instance.initial
            for node, demand in zip(nodes, path, strict=True):
                node.y = [demand]
                state = node.solve(state)[2]

    # The yardstick's policy is its nodes with their cuts. Finding the nearest node is off its clock.
    (root,), *later = run_yardstick("inventory", None, 5).nodes
    nearest = [KDTree(instance.X[:, t]).query(X[:, t])[1] for t in range(1, len(later))] + [np.zeros(len(X), int)]
    trained = [[root, *(nodes[i] for nodes, i in zip(later, path, strict=True))] for path in np.transpose(nearest)]
    bare = [yardstick.Node(stage, instance.y0, len(instance.initial)) for stage in instance.stages]
    ours = median(timed(policy.simulate, X, Y)[0] for _ in range(3))
    theirs, least = timed(solve_every_stage, trained)[0], timed(solve_every_stage, [bare] * len(X))[0]
    row(
        "`simulate` on 10,000 unseen paths, against a highspy solve per stage and path",
        f"{theirs / ours:.1f} times faster ({ours:.2f} s); {least / ours:.1f} against one LP a stage with no cuts",
    )
    state = policy.decide(0).state
    each = median(timed(policy.decide, 1, x=X[i, 1], y={"demand": 50}, state=state)[0] for i in range(500))
    solves = each / theirs * demands.size
    row("One `decide`", f"{1e3 * each:.2f} ms, the time of {solves:.1f} highspy solves")


def threads(options):
    for name, iterations in {"inventory": 300, "hydro": 100, "products": 60, "portfolio": 100, "weekly": 40}.items():
        case, runs = getattr(cases, name)(), {1: [], THREADS: []}
        case.train(iteration_limit=10)
        for count in 5 * list(runs):
            runs[count].append(timed(case.train, threads=count, stop=lambda last, n=iterations: last.iteration == n))
        one, two = (median(seconds for seconds, _ in each) for each in runs.values())
        costs = [each[0][1].simulate(case.X + 0.01, case.Y).costs for each in runs.values()]
        is_same = np.array_equal(*costs)
        measured = f"{one / two:.2f} times, {'the same' if is_same else 'ANOTHER'} policy"
        row(f"Two threads against one: `{name}`, {iterations} iterations", measured)


def start_up(options):
    def seconds_of(code):
        folder = Path(__file__).parent
        return median(timed(subprocess.run, [sys.executable, "-c", code], check=True, cwd=folder)[0] for _ in range(5))

    pyomo, ours = seconds_of("import pyomo.environ"), seconds_of("import pyomo.environ, pyomo_covariate")
    row(f"Import, against Pyomo alone ({pyomo:.2f} s)", f"{ours / pyomo:.2f} times the time")
    first = seconds_of("import cases; cases.generated_inventory(20).train(iteration_limit=1)")
    row(
        "A new process to its first policy, with the kernel cached",
        f"{first:.1f} s, {first / pyomo:.0f} times Pyomo's import",
    )
    case = cases.generated_inventory(200)
    trees = {
        "kNN": pc.CovariateScenarioTree(pc.KNNWeights()),
        "`AutoWeights`": pc.CovariateScenarioTree(pc.AutoWeights()),
        "a forecast": pc.CovariateScenarioTree(pc.KNNWeights(), forecast=True),
    }
    for name, tree in trees.items():
        policy = pyo.TransformationFactory("covariate.sddp").apply_to(case.model, tree=tree.fit(case.X, case.Y))
        with tempfile.TemporaryDirectory() as folder:
            policy.save(path := Path(folder, "saved.policy"))
            seconds = seconds_of(LOAD_AND_DECIDE.format(path=str(path)))
        row(f"A new process loads a policy with {name} and decides", f"{seconds / pyomo:.1f} times Pyomo's import")


def extensive_form(options):
    from extensive_form import measure

    result = measure()
    measured = f"{result['ratio']:.1f} times faster ({result['seconds']:.1f} s)"
    row(f"Building an extensive form of {result['nodes']:,} nodes, against mpi-sppy", measured)


def main():
    # `scale` is first, because a child's peak memory starts from its parent's.
    parts = {part.__name__: part for part in (scale, race, families, use, threads, start_up, extensive_form)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cases", nargs="+", choices=RACES, default=list(RACES), help="those of the race")
    parser.add_argument("--seconds", type=float, default=30, help="the yardstick's time")
    parser.add_argument("--picture", type=Path, default=Path("bound_against_time.png"))
    options = parser.parse_args()
    data_file()  # skip at once, not after some of the rows
    print("| Case | Measured |\n|---|---|")
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
