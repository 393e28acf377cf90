"""Unit commitment: which plants to keep running, when starting one is costly and the wind is uncertain.

Whether a plant is on is a binary state. With only such states, SDDP's default cuts reach the true optimum, which the
program checks against the extensive form. Benders cuts alone do not, and the policy says so.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc

LOADS = [90, 140, 190, 150, 100]  # MW, in five blocks of hours
PLANTS = ["coal", "gas", "peaker"]
LEAST = {"coal": 50, "gas": 25, "peaker": 5}  # MW, while on
MOST = {"coal": 100, "gas": 70, "peaker": 40}
FUEL = {"coal": 20, "gas": 35, "peaker": 70}  # per MW and block
RUNNING = {"coal": 500, "gas": 300, "peaker": 80}  # per block
START = {"coal": 1800, "gas": 600, "peaker": 100}
LOST_LOAD = 400


def period(b, t):
    b.on = pc.State(PLANTS, within=pyo.Binary, initial={"coal": 0, "gas": 1, "peaker": 0})
    b.wind = pc.Uncertain(default=40)
    b.output = pc.Decision(PLANTS, within=pyo.NonNegativeReals)
    b.shed = pc.Decision(within=pyo.NonNegativeReals)
    b.started = pyo.Var(PLANTS, within=pyo.NonNegativeReals)
    b.least = pyo.Constraint(PLANTS, rule=lambda b, p: b.output[p] >= LEAST[p] * b.on[p].outgoing)
    # A plant gives only its least output in the block in which it starts.
    b.most = pyo.Constraint(
        PLANTS, rule=lambda b, p: b.output[p] <= MOST[p] * b.on[p].outgoing - (MOST[p] - LEAST[p]) * b.started[p]
    )
    b.start = pyo.Constraint(PLANTS, rule=lambda b, p: b.started[p] >= b.on[p].outgoing - b.on[p].incoming)
    b.balance = pyo.Constraint(expr=sum(b.output.values()) + b.wind + b.shed >= LOADS[t])
    b.cost = pyo.Objective(
        expr=sum(FUEL[p] * b.output[p] + RUNNING[p] * b.on[p].outgoing + START[p] * b.started[p] for p in PLANTS)
        + LOST_LOAD * b.shed
    )


def build_model():
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(len(LOADS)), rule=period)
    return m


def generate_paths(n, seed):
    """Draw `n` days: X holds the forecast of the next block's wind, and Y the wind that came."""
    rng = np.random.default_rng(seed)
    weather = rng.standard_normal((n, len(LOADS) - 1))
    for t in range(1, weather.shape[1]):
        weather[:, t] = 0.8 * weather[:, t - 1] + 0.6 * weather[:, t]
    forecast = np.clip(50 + 30 * weather, 0, 120)
    return forecast, {"wind": np.clip(forecast + 10 * rng.standard_normal(forecast.shape), 0, 120)}


def main():
    # Three neighbours keep the extensive form to 121 nodes. SDDP would take far more.
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit(*generate_paths(30, seed=1))
    model, forecast = build_model(), [45.0]
    sddp = pyo.TransformationFactory("covariate.sddp")

    print("With Benders cuts alone:", sddp.apply_to(model, tree=tree, x0=forecast, cuts="benders"), sep="\n")
    policy = sddp.apply_to(model, tree=tree, x0=forecast)
    print("With the default cuts:", policy, sep="\n")
    print("On in the first block:", ", ".join(p for p in PLANTS if pyo.value(model.stage[0].on[p].outgoing)))

    form = pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree, x0=forecast)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(form, options={"mip_rel_gap": 0}))
    optimum = pyo.value(form.objective)
    print(f"The extensive form's optimum is {optimum:,.3f}.")
    assert abs(policy.bound - optimum) <= 1e-6 * optimum
    return policy, optimum


if __name__ == "__main__":
    main()
