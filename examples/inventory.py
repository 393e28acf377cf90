"""Inventory control over twelve stages, with three covariates that predict demand.

This is section 5.1 of Bertsimas and McCord, "From Predictions to Prescriptions in Multistage Optimization Problems".
Goods ordered in advance are cheap but arrive a stage later, so it pays to know what demand is coming. The program
trains one policy that ignores the covariates and one that uses them, and runs both on paths that neither has seen.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc

HORIZON = 11  # stages 0 to 11
PERSISTENCE = 0.7


def period(b, t):
    b.stock = pc.State(initial=0)
    b.arriving = pc.State(initial=0, bounds=(0, None))
    b.ordered = pc.State(initial=0, bounds=(0, 50 * (t + 1)))
    b.demand = pc.Uncertain(default=0)
    b.advance = pc.Decision(within=pyo.NonNegativeReals)
    b.rush = pc.Decision(within=pyo.NonNegativeReals)
    b.held = pyo.Var(within=pyo.NonNegativeReals)
    b.backlog = pyo.Var(within=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.arriving.incoming + b.rush - b.demand)
    b.split = pyo.Constraint(expr=b.stock.outgoing == b.held - b.backlog)
    b.pipeline = pyo.Constraint(expr=b.arriving.outgoing == b.advance)
    b.budget = pyo.Constraint(expr=b.ordered.outgoing == b.ordered.incoming + b.advance)
    b.cost = pyo.Objective(expr=5 * b.advance + 10 * b.rush + 5 * b.held + 10 * b.backlog)


def build_model():
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(HORIZON + 1), rule=period)
    return m


def generate_paths(n, seed):
    """Draw `n` paths: covariates X of shape (n, 11, 3), and Y = {"demand": an array (n, 11)}."""
    # The loadings are part of the market, so they are the same for every seed.
    market = np.random.default_rng(0)
    mean_loadings = market.permuted(np.tile([0.8, 1.0, 1.0], (HORIZON, 1)), axis=1)
    spread_loadings = market.permuted(np.tile([-1.0, 1.0, 0.0], (HORIZON, 1)), axis=1)

    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, HORIZON, 3))
    X[:, 0] /= np.sqrt(1 - PERSISTENCE**2)  # the stationary law
    for t in range(1, HORIZON):
        X[:, t] += PERSISTENCE * X[:, t - 1]
    factors = X + 0.25 * rng.standard_normal(X.shape)
    shocks = rng.standard_normal((n, HORIZON))
    demand = 50 + 12 * (mean_loadings * factors).sum(axis=2) + 5 * (spread_loadings * X).sum(axis=2) * shocks
    return X, {"demand": np.maximum(demand, 0)}


def main():
    X, Y = generate_paths(100, seed=1)
    X_test, Y_test = generate_paths(2000, seed=2)
    model = build_model()

    print(f"Trained on {len(X)} paths. Mean cost on {len(X_test)} other paths, with 95% intervals:")
    means = {}
    for label, weights in {"SAA": pc.SAAWeights(), "kNN": pc.KNNWeights()}.items():
        tree = pc.CovariateScenarioTree(weights).fit(X, Y)
        policy = pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree)
        held_out = policy.simulate(X_test, Y_test)
        low, high = held_out.interval()
        means[label] = held_out.mean
        print(f"  {label}  {held_out.mean:7.1f}  ({low:.1f} to {high:.1f})")
    print(f"The covariates save {1 - means['kNN'] / means['SAA']:.1%}.")
    return means


if __name__ == "__main__":
    main()
