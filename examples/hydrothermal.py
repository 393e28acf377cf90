"""A year of Brazil's power system: use the water now, or burn fuel and keep it for a dry season?"""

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
    files = [Path(folder) / f"hist_{r}.csv" for r in range(len(REGIONS))]
    inflow = np.stack([pd.read_csv(file, sep=";", index_col=0) for file in files], axis=2)
    inflow = inflow[~np.isnan(inflow).any(axis=(1, 2))]
    return np.log(inflow[:, :-1]), {"inflow": inflow[:, 1:]}


def january_covariates(system: System) -> np.ndarray:
    return np.log(system.reservoirs.january_inflow.to_numpy())
