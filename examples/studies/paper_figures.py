"""Figures 1 and 2 of Bertsimas and McCord: held-out cost against the number of training paths.

python examples/studies/paper_figures.py [--sets 100] [--jobs 2] [--quick] [--out paper_figures]

Every method trains on the same sets, at its default size, and runs on one common test set. So the intervals cover the
luck of the training sets only. Each result is written to runs.csv as it comes: after a kill, the same command goes on
from there. The figures and summary.csv use the training sets that are complete.
"""

from __future__ import annotations

import argparse
import io
import json
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyomo.environ as pyo
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.stats import t as student
from tqdm import tqdm

import pyomo_covariate as pc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import inventory
import lot_sizing

METHODS = {  # the weights, whether the tree is static, and the style of the line
    "SAA": (pc.SAAWeights(), False, "ko-"),
    "static kNN": (pc.KNNWeights(), True, "C0s--"),
    "static forest": (pc.ForestWeights(), True, "C1^--"),
    "kNN": (pc.KNNWeights(), False, "C0s-"),
    "forest": (pc.ForestWeights(), False, "C1^-"),
    "auto": (pc.AutoWeights(), False, "C2D-"),
}


class Experiment(NamedTuple):
    title: str
    claim: str  # the paper's, of the saving over SAA
    example: Any
    methods: list[str]
    transformation: str
    options: dict[str, Any]


EXPERIMENTS = {
    1: Experiment(
        "inventory control by SDDP",
        "over 15%",
        inventory,
        ["SAA", "kNN", "forest", "auto"],
        "covariate.sddp",
        {"progress": False},
    ),
    2: Experiment(
        "lot sizing by basestock policies",
        "nearly 15%",
        lot_sizing,
        ["SAA", "static kNN", "static forest", "kNN", "forest"],
        "covariate.basestock",
        {"order": lot_sizing.order, "level": lot_sizing.level},
    ),
}
FULL = {"sets": 100, "sizes": [25, 50, 100, 200, 400], "test_paths": 2000, "out": Path("paper_figures")}
QUICK = {"sets": 2, "sizes": [15, 40], "test_paths": 200, "out": Path("paper_figures_quick")}
KEY = ["set", "figure", "N", "method"]
HEADER = ",".join([*KEY, "cost", "status", "cpu_seconds"]) + "\n"


def run_one(training_set: int, figure: int, size: int, method: str, settings: dict[str, Any]) -> str:
    """Train one policy, and return its line of runs.csv. The smaller training sets are parts of the largest."""
    started, experiment = time.process_time(), EXPERIMENTS[figure]
    X, Y = experiment.example.generate_paths(max(settings["sizes"]), (1, training_set))
    tree = pc.CovariateScenarioTree(*METHODS[method][:2]).fit(X[:size], {"demand": Y["demand"][:size]})
    transformation = pyo.TransformationFactory(experiment.transformation)
    policy = transformation.apply_to(experiment.example.build_model(), tree=tree, threads=1, **experiment.options)
    if policy.status == "interrupted":  # a half-trained policy must not go on record
        raise KeyboardInterrupt
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside the training data")  # as some of so many test paths must be
        cost = policy.simulate(*experiment.example.generate_paths(settings["test_paths"], (2, 0))).mean
    return f"{training_set},{figure},{size},{method},{cost!r},{policy.status},{time.process_time() - started:.3f}\n"


def whole_lines(path: Path) -> bytes:
    """A kill can tear the last line, and what is left of it may still look like a result."""
    content = path.read_bytes() if path.exists() else b""
    return content[: content.rfind(b"\n") + 1]


def read_runs(folder: Path) -> pd.DataFrame:
    path = folder / "runs.csv"
    try:
        types = {"set": int, "figure": int, "N": int, "method": str, "cost": float, "cpu_seconds": float}
        runs = pd.read_csv(io.BytesIO(whole_lines(path) or HEADER.encode()), dtype=types)[HEADER.strip().split(",")]
        if runs.isna().any(axis=None):
            raise ValueError("a line lacks a value")
    except (KeyError, ValueError) as error:
        sys.exit(f"{path} is damaged ({error}); delete the faulty line, or choose another --out")
    return runs.drop_duplicates(KEY)


def claim_folder(folder: Path, settings: dict[str, Any]) -> None:
    """Results made with other settings must not be averaged with these."""
    path = folder / "settings.json"
    if not whole_lines(path) and not (folder / "runs.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings) + "\n")
    try:
        saved = dict(json.loads(path.read_text()))
    except (OSError, TypeError, ValueError):
        sys.exit(f"{folder} holds runs, but no readable settings.json; choose another --out")
    for name, value in settings.items():
        if saved.get(name) != value:
            sys.exit(f"{folder} holds runs with {name} = {saved.get(name)}, not {value}; choose another --out")


def run_missing(folder: Path, settings: dict[str, Any], sets: int, figures: Sequence[int], jobs: int) -> None:
    wanted = [
        (training_set, figure, size, method)
        for training_set in range(sets)
        for figure in figures
        for size in settings["sizes"]
        for method in EXPERIMENTS[figure].methods
    ]
    done = set(read_runs(folder)[KEY].itertuples(index=False, name=None))
    missing = [key for key in wanted if key not in done]
    kept = len(whole_lines(folder / "runs.csv"))
    with (folder / "runs.csv").open("a", buffering=1, newline="") as file:
        file.truncate(kept)
        file.write("" if kept else HEADER)
        lines = Parallel(jobs, batch_size=1, return_as="generator_unordered")(
            delayed(run_one)(*key, settings) for key in missing
        )
        for line in tqdm(lines, total=len(wanted), initial=len(wanted) - len(missing), unit="policy", smoothing=0):
            file.write(line)


def complete_sets(runs: pd.DataFrame, figure: int, sizes: Sequence[int]) -> pd.DataFrame:
    own = runs[runs["figure"] == figure]
    return own[own.groupby("set")["cost"].transform("size") == len(sizes) * len(EXPERIMENTS[figure].methods)]


def summarize(runs: pd.DataFrame) -> pd.DataFrame:
    """One figure's mean costs and savings over SAA, paired by training set, with the half-widths of 95% intervals."""
    costs = runs.pivot(index="set", columns=["N", "method"], values="cost").sort_index(axis=1)
    savings = 1 - costs.div(costs.xs("SAA", axis=1, level="method"), level="N")
    quantile = student.ppf(0.975, len(costs) - 1)
    columns = {"cost": costs.mean(), "cost_margin": quantile * costs.sem()}
    return pd.DataFrame({"sets": len(costs), **columns, "saving": savings.mean(), "margin": quantile * savings.sem()})


def draw(figure: int, summary: pd.DataFrame, test_paths: int) -> Figure:
    picture = Figure(figsize=(7, 4.4), dpi=150, layout="constrained")
    ax, sizes = picture.subplots(), summary.index.unique("N")
    for method in EXPERIMENTS[figure].methods:
        rows = summary.xs(method, level="method")
        ax.errorbar(sizes, rows["cost"], rows["cost_margin"], fmt=METHODS[method][2], ms=4, capsize=3, label=method)
    ax.set(xscale="log", xlabel="training paths, N", ylabel=f"mean cost on {test_paths:,} held-out paths")
    ax.set_xticks(sizes, [str(size) for size in sizes])
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    sets = summary["sets"].iloc[0]
    basis = f"means of {sets} training sets, with 95% intervals" if sets > 1 else "one training set"
    ax.set_title(f"Figure {figure}: {EXPERIMENTS[figure].title}\n{basis}", loc="left", fontsize="medium")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=3)
    return picture


def print_savings(figure: int, summary: pd.DataFrame, runs: pd.DataFrame) -> None:
    experiment, sets = EXPERIMENTS[figure], summary["sets"].iloc[0]
    cells = summary.apply(lambda row: f"{row.saving:.1%}" + (f" +- {row.margin:.1%}" if sets > 1 else ""), axis=1)
    print(f"\nFigure {figure}, {experiment.title}. Savings over SAA on {sets} training set{'s' * int(sets > 1)}:")
    print(cells.unstack("method")[experiment.methods[1:]].rename_axis(columns=None).to_string())
    largest = summary.index.unique("N").max()
    ours = " and ".join(f"{summary.loc[(largest, method), 'saving']:.1%} by {method}" for method in ("kNN", "forest"))
    print(f"The paper claims {experiment.claim}. At N = {largest} this run saves {ours}.")
    endings = ", ".join(f"{count} {status}" for status, count in runs["status"].value_counts().items())
    print(f"Policies: {endings}. Processor time: {runs['cpu_seconds'].sum() / sets:.1f} s per training set.")


def report(folder: Path, settings: dict[str, Any], sets: int) -> None:
    runs, summaries = read_runs(folder), {}
    for figure in EXPERIMENTS:
        complete = complete_sets(runs[runs["set"] < sets], figure, settings["sizes"])
        if complete.empty:
            print(f"\nFigure {figure}: no training set is complete yet.")
            continue
        summaries[figure] = summarize(complete)
        draw(figure, summaries[figure], settings["test_paths"]).savefig(folder / f"figure_{figure}.png")
        print_savings(figure, summaries[figure], complete)
    if summaries:
        pd.concat(summaries, names=["figure"]).to_csv(folder / "summary.csv")
        print(f"\nThe figures and summary.csv are in {folder}.")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--sets", type=int, help="the number of training sets; a later run may raise it")
    parser.add_argument("--jobs", type=int, default=1, help="policies to train at once; -1 is one per core")
    parser.add_argument("--sizes", type=int, nargs="+", help="the values of N")
    parser.add_argument("--test-paths", type=int)
    parser.add_argument("--figures", type=int, nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--draw-only", action="store_true", help="train nothing, and draw what is complete")
    parser.add_argument("--out", type=Path, help="the folder for the results")
    parser.set_defaults(**(QUICK if parser.parse_args(arguments).quick else FULL))
    options = parser.parse_args(arguments)
    if min(options.sets, options.test_paths) < 1 or min(options.sizes) < 2 or options.jobs == 0:
        parser.error("--sets and --test-paths must be 1 or more, --sizes 2 or more, and --jobs not 0")
    settings = {"sizes": sorted(set(options.sizes)), "test_paths": options.test_paths}
    settings |= {f"method {name}": f"{weights!r}, static={static}" for name, (weights, static, _) in METHODS.items()}
    if options.draw_only and not (options.out / "runs.csv").exists():
        parser.error(f"{options.out} holds no runs to draw")
    claim_folder(options.out, settings)
    try:
        if not options.draw_only:
            run_missing(options.out, settings, options.sets, sorted(set(options.figures)), options.jobs)
    except KeyboardInterrupt:
        report(options.out, settings, options.sets)
        sys.exit("Interrupted. The same command goes on from here.")
    report(options.out, settings, options.sets)


if __name__ == "__main__":
    main()
