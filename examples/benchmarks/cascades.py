"""Hydrothermal systems with many reservoirs, stated once for us and for Cobre, the fastest peer that runs here.

    python cascades.py 40 30          # Cobre's bound on 40 reservoirs after 30 s of one thread, as JSON

Cobre's package, cobre-python 0.18.0, needs Python 3.12: this file runs there with it, NumPy and PyArrow.
`model` needs only our package. On short horizons, both solvers reach the extensive form's optimum.
"""

import datetime
import json
import resource
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace as Record

import numpy as np

VOLUME = 0.0036  # hm3 per hour of 1 m3/s
HOURS, LOAD_FACTORS = [90.0, 390.0, 240.0], [1.2, 1.05, 0.84]  # of the peak, shoulder and night blocks
BUSES, BASIN = 5, 10
SPILL_PRICE, EXCESS_PRICE, SHORTAGE_PRICE, LINE_PRICE = 0.001, 100.0, 5000.0, 0.01


def system(reservoirs, stages=24, outcomes=20):
    rng, basin = np.random.default_rng(reservoirs), np.arange(reservoirs) // BASIN
    last = np.minimum(basin * BASIN + BASIN - 1, reservoirs - 1)
    below = [None if h == last[h] else int(min(h + rng.integers(1, 4), last[h])) for h in range(reservoirs)]
    local = rng.lognormal(np.log(120), 0.6, reservoirs)
    natural = local.copy()
    for h, down in enumerate(below):
        if down is not None:
            natural[down] += natural[h]
    power = rng.uniform(0.25, 1.1, reservoirs)
    room = natural * VOLUME * sum(HOURS) * rng.lognormal(np.log(2.0), 0.9, reservoirs)
    bus = (basin + (rng.random(reservoirs) < 0.25) * rng.integers(1, BUSES, reservoirs)) % BUSES
    dams = [
        Record(
            bus=int(bus[h]),
            below=below[h],
            room=room[h],
            start=min(0.5, stages**2 / 500) * room[h],
            flow=natural[h] * rng.uniform(1.3, 1.9),
            power=power[h],
        )
        for h in range(reservoirs)
    ]
    energy = float(power @ natural)
    total, share = energy / 0.8, 0.6 * np.bincount(bus, power * natural, BUSES) / energy + 0.4 / BUSES
    sizes = rng.uniform(0.3, 1.7, 100)
    plants = [
        Record(bus=i % BUSES, most=size, price=float(np.exp(rng.uniform(np.log(20), np.log(900)))))
        for i, size in enumerate(sizes * 0.35 * total / sizes.sum())
    ]
    lines = [
        Record(a=a, b=b, ahead=0.06 * total, back=0.05 * total)
        for a, b in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]
    ]
    phase, inflows = rng.normal(0, 1.2, basin.max() + 1)[basin], []
    for t in range(stages):
        normal = np.random.default_rng([reservoirs, t]).normal
        noise = (
            0.6 * normal(size=(outcomes, 1))
            + 0.7 * normal(size=(outcomes, basin.max() + 1))[:, basin]
            + 0.39 * normal(size=(outcomes, reservoirs))
        )
        mean = local * (1 + 0.55 * np.cos(2 * np.pi * (t - 1 + phase) / 12))
        inflows.append(mean * np.exp(0.45 * noise - 0.45**2 / 2) if t else mean[None])
    load = total * share * (1 + 0.04 * np.cos(2 * np.pi * np.arange(stages) / 12))[:, None]
    return Record(dams=dams, plants=plants, lines=lines, inflows=inflows, load=load)


def model(s):
    """The Pyomo model and its tree."""
    import pyomo.environ as pyo

    import pyomo_covariate as pc

    dams, plants, lines, buses, blocks = (
        range(n) for n in (len(s.dams), len(s.plants), len(s.lines), BUSES, len(HOURS))
    )

    def month(b, t):
        b.stored = pc.State(dams, initial=lambda b, h: s.dams[h].start, bounds=lambda b, h: (0, s.dams[h].room))
        b.inflow = pc.Uncertain(dams, default=dict(enumerate(s.inflows[0][0])))
        b.turbined = pyo.Var(dams, blocks, bounds=lambda b, h, k: (0, s.dams[h].flow))
        b.spilt = pyo.Var(dams, blocks, bounds=(0, None))
        b.thermal = pyo.Var(plants, blocks, bounds=lambda b, g, k: (0, s.plants[g].most))
        b.ahead = pyo.Var(lines, blocks, bounds=lambda b, i, k: (0, s.lines[i].ahead))
        b.back = pyo.Var(lines, blocks, bounds=lambda b, i, k: (0, s.lines[i].back))
        b.short, b.excess = (pyo.Var(buses, blocks, bounds=(0, None)) for _ in range(2))
        released = [sum(VOLUME * HOURS[k] * (b.turbined[h, k] + b.spilt[h, k]) for k in blocks) for h in dams]

        @b.Constraint(dams)
        def water(b, h):
            arriving = VOLUME * sum(HOURS) * b.inflow[h] + sum(released[u] for u in dams if s.dams[u].below == h)
            return b.stored[h].outgoing == b.stored[h].incoming + arriving - released[h]

        @b.Constraint(buses, blocks)
        def energy(b, n, k):
            hydro = sum(dam.power * b.turbined[h, k] for h, dam in enumerate(s.dams) if dam.bus == n)
            thermal = sum(b.thermal[g, k] for g in plants if s.plants[g].bus == n)
            imported = sum(
                ((x.b == n) - (x.a == n)) * (b.ahead[i, k] - b.back[i, k])
                for i, x in enumerate(s.lines)
                if n in (x.a, x.b)
            )
            return hydro + thermal + imported + b.short[n, k] - b.excess[n, k] == s.load[t, n] * LOAD_FACTORS[k]

        def hourly(k):
            fuel = sum(s.plants[g].price * b.thermal[g, k] for g in plants)
            imbalance = sum(SHORTAGE_PRICE * b.short[n, k] + EXCESS_PRICE * b.excess[n, k] for n in buses)
            return (
                fuel
                + imbalance
                + LINE_PRICE * sum(b.ahead[i, k] + b.back[i, k] for i in lines)
                + SPILL_PRICE * sum(b.spilt[h, k] for h in dams)
            )

        b.cost = pyo.Objective(expr=sum(HOURS[k] * hourly(k) for k in blocks))

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(len(s.inflows)), rule=month)
    return m, pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, {"inflow": np.stack(s.inflows[1:], axis=1)})


def write_for_cobre(s, folder):
    import pyarrow as pa
    import pyarrow.parquet as pq

    def put(name, **fields):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps(fields, default=float))

    def table(name, rows, **types):
        columns = {
            key: pa.array(column, kind)
            for (key, kind), column in zip(types.items(), zip(*rows, strict=False), strict=False)
        }
        pq.write_table(pa.table(columns), folder / "scenarios" / name, compression="zstd")

    def entity(i):
        return {"id": i, "name": f"e{i}", "operational_start_date": "2000-01-01"}

    def limits(dam):
        return dict(
            min_turbined_m3s=0.0,
            max_turbined_m3s=dam.flow,
            min_generation_mw=0.0,
            max_generation_mw=dam.flow * dam.power,
        )

    stages, dams = range(len(s.inflows)), list(enumerate(s.dams))
    days = [str(datetime.date(2020, 1, 1) + datetime.timedelta(30 * t)) for t in range(len(stages) + 1)]
    shortage = [{"depth_mw": None, "cost": SHORTAGE_PRICE}]
    # One forward pass and dynamic cut selection were the best of the settings tried.
    put(
        "config.json",
        simulation={"enabled": False},
        modeling={"inflow_non_negativity": {"method": "none"}},
        training=dict(
            selection={"method": "sampled", "forward_passes": 1},
            tree_seed=1,
            cut_selection={"selection": {"method": "dynamic"}},
            stopping_rules=[{"type": "iteration_limit", "limit": 2000}],
            scenario_source={"seed": 1, "openings": {"source": "file"}},
        ),
    )
    put(
        "stages.json",
        policy_graph={"type": "finite_horizon", "annual_discount_rate": 0.0},
        stages=[
            dict(
                id=t,
                start_date=days[t],
                end_date=days[t + 1],
                num_openings=len(s.inflows[t]),
                blocks=[dict(id=k, name=f"b{k}", hours=hours) for k, hours in enumerate(HOURS)],
            )
            for t in stages
        ],
    )
    put(
        "initial_conditions.json",
        storage=[dict(hydro_id=h, value_hm3=dam.start) for h, dam in dams],
        filling_storage=[],
    )
    put(
        "penalties.json",
        bus=dict(deficit_segments=shortage, excess_cost=EXCESS_PRICE),
        line={"exchange_cost": LINE_PRICE},
        non_controllable_source={"curtailment_cost": 0.005},
        hydro=dict(
            spillage_cost=SPILL_PRICE,
            turbined_cost=0.0,
            diversion_cost=0.1,
            storage_violation_below_cost=1e4,
            filling_target_violation_cost=5e4,
            turbined_violation_below_cost=500.0,
            outflow_violation_below_cost=500.0,
            outflow_violation_above_cost=500.0,
            generation_violation_below_cost=1000.0,
            evaporation_violation_cost=5000.0,
            water_withdrawal_violation_cost=1000.0,
        ),
    )
    put("system/buses.json", buses=[dict(**entity(n), deficit_segments=shortage) for n in range(BUSES)])
    put(
        "system/lines.json",
        lines=[
            dict(
                **entity(i),
                source_bus_id=x.a,
                target_bus_id=x.b,
                capacity=dict(direct_mw=x.ahead, reverse_mw=x.back),
                exchange_cost=LINE_PRICE,
            )
            for i, x in enumerate(s.lines)
        ],
    )
    put(
        "system/thermals.json",
        thermals=[
            dict(**entity(g), bus_id=x.bus, cost_per_mwh=x.price, generation=dict(min_mw=0.0, max_mw=x.most))
            for g, x in enumerate(s.plants)
        ],
    )
    put(
        "system/hydros.json",
        hydros=[
            dict(
                **entity(h),
                downstream_id=dam.below,
                reservoir=dict(min_storage_hm3=0.0, max_storage_hm3=dam.room),
                outflow=dict(min_outflow_m3s=0.0, max_outflow_m3s=None),
                generation=dict(model="constant_productivity", **limits(dam)),
                unit_groups=[dict(id=0, name="g", bus_id=dam.bus, **limits(dam))],
            )
            for h, dam in dams
        ],
    )
    put(
        "system/hydro_production_models.json",
        production_models=[
            dict(
                hydro_id=h,
                selection_mode="stage_ranges",
                stage_ranges=[
                    dict(
                        start_stage_id=0,
                        end_stage_id=None,
                        model="constant_productivity",
                        productivity_mw_per_m3s=dam.power,
                    )
                ],
            )
            for h, dam in dams
        ],
    )
    put(
        "scenarios/load_factors.json",
        load_factors=[
            dict(bus_id=n, stage_id=t, block_factors=[dict(block_id=k, factor=f) for k, f in enumerate(LOAD_FACTORS)])
            for n in range(BUSES)
            for t in stages
        ],
    )
    whole, natural, real = pa.int32(), pa.uint32(), pa.float64()
    table(
        "load_seasonal_stats.parquet",
        [(n, t, s.load[t, n], 0.0) for n in range(BUSES) for t in stages],
        bus_id=whole,
        stage_id=whole,
        mean_mw=real,
        std_mw=real,
    )
    # Cobre's inflow is mean + std * noise, so these openings give exactly our outcomes.
    mean, std = [y.mean(0) for y in s.inflows], [y.std(0) if len(y) > 1 else 0.1 * y[0] for y in s.inflows]
    table(
        "inflow_seasonal_stats.parquet",
        [(h, t, mean[t][h], std[t][h]) for h, _ in dams for t in stages],
        hydro_id=whole,
        stage_id=whole,
        mean_m3s=real,
        std_m3s=real,
    )
    table(
        "noise_openings.parquet",
        [
            (t, o, h, (y[h] - mean[t][h]) / std[t][h])
            for t in stages
            for o, y in enumerate(s.inflows[t])
            for h, _ in dams
        ],
        stage_id=whole,
        opening_index=natural,
        entity_index=natural,
        value=real,
    )


def run_cobre(s, seconds):
    import cobre

    with tempfile.TemporaryDirectory() as folder:
        write_for_cobre(s, Path(folder, "case"))
        study, curve = cobre.Study(Path(folder, "case"), output_dir=Path(folder, "out"), threads=1), []
        start = time.process_time()

        def is_over(iteration):
            if not curve or curve[-1][0] < seconds:
                curve.append((time.process_time() - start, iteration["lower_bound"]))
            return curve[-1][0] >= seconds

        study.train(is_over)
    return {
        "seconds": curve[-1][0],
        "bound": curve[-1][1],
        "iterations": len(curve),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


if __name__ == "__main__":
    print(json.dumps(run_cobre(system(int(sys.argv[1]), *map(int, sys.argv[3:])), float(sys.argv[2]))))
