"""A year of Brazil's power system: use the water now, or burn fuel and keep it for a dry season?

Four regions have a reservoir each and 95 thermal plants between them. Each year of the inflow record is one
path, and this month's inflows say which past years to trust about the next.

    python examples/hydrothermal.py --data FOLDER                 # January's plan; SAA against kNN
    python examples/hydrothermal.py --data FOLDER --all-weights   # every family of weights
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_covariate as pc

REGIONS = ["Southeast", "South", "Northeast", "North"]
NODES = [*REGIONS, "Hub"]  # the hub only passes energy on
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
SPILL_PRICE = 0.001
NEIGHBOURS = 15

WHERE_TO_GET_THE_DATA = """\
This example needs the data of Brazil's power system, which Lingquan Ding publishes with MSPPy under a BSD licence.
Copy the folder doc/source/examples/hydro_thermal/data from https://github.com/lingquant/msppy
and name it with --data FOLDER."""


@dataclass
class System:
    """The power system. Water is counted as the energy it can give."""

    reservoirs: pd.DataFrame  # by region: capacity, stored, january_inflow, turbines
    plants: pd.DataFrame  # by region and number: least, most, price
    demand: pd.DataFrame  # months by regions
    shortage: pd.DataFrame  # by tier: price, depth (a share of demand)
    lines: pd.DataFrame  # by origin and destination: capacity, price


def read_system(folder: Path | str) -> System:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(Path(folder) / f"{name}.csv", index_col=0)

    def by_line(name: str) -> pd.Series:
        return read(name).set_axis(NODES).set_axis(NODES, axis="columns").stack()

    hydro = read("hydro")
    reservoirs = {
        region: {
            "capacity": hydro.UB[f"StoredEnergy_{r}"],
            "stored": hydro.INITIAL[f"StoredEnergy_{r}"],
            "january_inflow": hydro.INITIAL[f"inflow_{r}"],
            "turbines": hydro.UB[f"hydro_{r}"],
        }
        for r, region in enumerate(REGIONS)
    }
    plants = pd.concat({region: read(f"thermal_{r}") for r, region in enumerate(REGIONS)})
    lines = pd.DataFrame({"capacity": by_line("exchange"), "price": by_line("exchange_cost")})
    return System(
        reservoirs=pd.DataFrame.from_dict(reservoirs, orient="index"),
        plants=plants.rename(columns={"LB": "least", "UB": "most", "OBJ": "price"}),
        demand=read("demand").set_axis(MONTHS).set_axis(REGIONS, axis="columns"),
        shortage=read("deficit").rename(columns={"OBJ": "price", "DEPTH": "depth"}),
        lines=lines[lines.capacity > 0],
    )


def build_model(system: System) -> pyo.ConcreteModel:
    reservoirs, plants = system.reservoirs.to_dict("index"), system.plants.to_dict("index")
    tiers, lines = system.shortage.to_dict("index"), system.lines.to_dict("index")

    m = pyo.ConcreteModel("Brazil")
    m.regions = pyo.Set(initialize=REGIONS)
    m.plants = pyo.Set(initialize=list(plants))
    m.tiers = pyo.Set(initialize=list(tiers))
    m.lines = pyo.Set(initialize=list(lines))

    def month(b: pyo.Block, name: str) -> None:
        demand = system.demand.loc[name].to_dict()

        b.stored = pc.State(
            m.regions,
            initial=system.reservoirs.stored.to_dict(),
            bounds=lambda b, r: (0, reservoirs[r]["capacity"]),
        )
        b.inflow = pc.Uncertain(m.regions, default=system.reservoirs.january_inflow.to_dict())

        b.hydro = pc.Decision(m.regions, bounds=lambda b, r: (0, reservoirs[r]["turbines"]))
        b.spill = pc.Decision(m.regions, within=pyo.NonNegativeReals)
        b.thermal = pc.Decision(m.plants, bounds=lambda b, *p: (plants[p]["least"], plants[p]["most"]))
        b.unserved = pc.Decision(m.regions, m.tiers, bounds=lambda b, r, k: (0, tiers[k]["depth"] * demand[r]))
        b.flow = pc.Decision(m.lines, bounds=lambda b, *line: (0, lines[line]["capacity"]))

        def net_import(node: str) -> pyo.Expression:
            arriving = sum(b.flow[origin, to] for origin, to in m.lines if to == node)
            leaving = sum(b.flow[origin, to] for origin, to in m.lines if origin == node)
            return arriving - leaving

        @b.Constraint(m.regions)
        def water_balance(b, r):
            return b.stored[r].outgoing == b.stored[r].incoming + b.inflow[r] - b.hydro[r] - b.spill[r]

        @b.Constraint(m.regions)
        def energy_balance(b, r):
            return b.hydro[r] + sum(b.thermal[r, :]) + net_import(r) + sum(b.unserved[r, :]) == demand[r]

        b.hub_balance = pyo.Constraint(expr=net_import("Hub") == 0)

        fuel = sum(plants[p]["price"] * b.thermal[p] for p in m.plants)
        shortage = sum(tiers[k]["price"] * b.unserved[r, k] for r, k in b.unserved)
        transmission = sum(lines[line]["price"] * b.flow[line] for line in m.lines)
        b.cost = pyo.Objective(expr=fuel + shortage + transmission + SPILL_PRICE * sum(b.spill.values()))

    m.stage = pc.Stage(MONTHS, rule=month)
    return m


def read_inflows(folder: Path | str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One path a year. This month's log inflows are the covariates of next month's inflows."""
    records = {}
    for r, region in enumerate(REGIONS):
        years_by_months = pd.read_csv(Path(folder) / f"hist_{r}.csv", sep=";", index_col="YEAR")
        records[region] = years_by_months.rename_axis(columns="month").unstack()
    inflows = pd.DataFrame(records)
    logs = np.log(inflows).add_prefix("log ")
    return pc.read_paths(
        inflows.join(logs),
        path="year",
        stage="month",
        covariates=list(logs),
        uncertain={"inflow": REGIONS},
        first_stage=False,
        incomplete="drop",  # three regions have no record of 1983
    )


def january_covariates(system: System) -> np.ndarray:
    return np.log(system.reservoirs.january_inflow.to_numpy())


def january_plan(m: pyo.ConcreteModel) -> pd.DataFrame:
    b = m.stage["Jan"]
    plan = {
        r: {
            "inflow": b.inflow[r],
            "hydro": b.hydro[r],
            "thermal": sum(b.thermal[r, :]),
            "unserved": sum(b.unserved[r, :]),
            "left in store": b.stored[r].outgoing,
        }
        for r in m.regions
    }
    return pd.DataFrame.from_dict(plan, orient="index").map(pyo.value)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the folder with hydro.csv and the rest")
    parser.add_argument("--all-weights", action="store_true", help="compare every family, not only SAA and kNN")
    parser.add_argument("--folds", type=int, default=5, help="folds of held-out years (default: %(default)s)")
    parser.add_argument("--iterations", type=int, default=300, help="limit for January's plan (default: %(default)s)")
    parser.add_argument("--fold-gap", type=float, default=0.01, help="to train each fold to (default: %(default)s)")
    options = parser.parse_args(arguments)
    if options.data is None or not (options.data / "hydro.csv").is_file():
        raise SystemExit((f"{options.data} has no hydro.csv.\n" if options.data else "") + WHERE_TO_GET_THE_DATA)

    system = read_system(options.data)
    m = build_model(system)
    X, Y = read_inflows(options.data)

    neighbours = pc.KNNWeights(k=NEIGHBOURS, scale=False)  # logarithms are on one scale already
    tree = pc.CovariateScenarioTree(neighbours).fit(X, Y)
    policy = pyo.TransformationFactory("covariate.sddp").apply_to(
        m, tree=tree, x0=january_covariates(system), iteration_limit=options.iterations
    )
    print(f"Trained on {len(X)} years: the expected cost is at least {policy.bound / 1e6:.3f} million.")
    print(f"\nJanuary's plan\n{january_plan(m).to_string(float_format='{:,.0f}'.format)}")

    candidates = {"SAA": pc.SAAWeights(), "kNN": neighbours}
    if options.all_weights:
        candidates |= {
            "CART": pc.CARTWeights(),
            "forest": pc.ForestWeights(),
            "honest forest": pc.ForestWeights(honest=True),
            "kernel": pc.KernelWeights(),
            "prediction": pc.PredictionWeights(),
            "auto": pc.AutoWeights(),
            "auto, forecast": pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True),
        }
    # Folds are runs of years, because a dry year tends to follow a dry year. A common gap trains all weights
    # equally well, which a common number of iterations would not. A forecast doubles the states, and ends at the limit.
    results = pc.cross_validate(m, X, Y, candidates, cv=options.folds, gap=options.fold_gap, iteration_limit=1200)
    print(f"\nHeld-out years in {options.folds} folds, with 95% intervals\n{'':16}{'cost, millions':26}saving on SAA")
    for label, row in results.iterrows():
        cost = f"{row['mean'] / 1e6:.2f} ({row.low / 1e6:.2f} to {row.high / 1e6:.2f})"
        saving = "" if label == "SAA" else f"{row.saving:.1%} ({row.saving_low:.1%} to {row.saving_high:.1%})"
        print(f"{label:16}{cost:26}{saving}".rstrip())


if __name__ == "__main__":
    main()
