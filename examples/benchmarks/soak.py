"""Solve many random small models by SDDP, and compare each with its extensive form.

The models mix degenerate data, free variables, negative costs, missing recourse, both senses and all kinds of tree.
SDDP gets each in odd units, with every variable and constraint scaled by a factor of its own. The extensive form gets
the plain units, so that the reference can be trusted.
"""

import argparse
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from tqdm import tqdm

import pyomo_covariate as pc

TOLERANCE = 2e-6
RIGHT = {"optimal", "infeasible", "unbounded"}


@dataclass
class RandomStage:
    """The columns are the incoming states, the outgoing ones and the rest. `*_noise` multiplies an Uncertain."""

    matrix: np.ndarray
    matrix_noise: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    row_noise: np.ndarray
    cost: np.ndarray
    cost_noise: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    upper_noise: np.ndarray


def random_stage(rng, states, has_recourse):
    rows, others = rng.integers(1, 4), rng.integers(1, 5)
    columns = 2 * states + others

    def sparse(share, *shape, most=2):
        return rng.integers(-most, most + 1, shape) * (rng.random(shape) < share)

    carry = np.hstack([-np.diag(rng.choice([1, 1, 0.5], states)), np.eye(states), sparse(0.7, states, others)])
    matrix = np.vstack([carry, sparse(0.5, rows, columns)])
    lower = rng.choice([-np.inf, -3, 0, 0, 0], columns)
    upper = rng.choice([np.inf, 2, 5, 5, 9], columns)
    cost = rng.integers(-2, 5, columns) * (rng.random(columns) < 0.8)
    cost[:states] *= rng.random(states) < 0.2
    middle = np.append(np.zeros(states), rng.integers(0, 3, rows))
    row_lower = middle - np.append(np.zeros(states), rng.choice([0, 3, np.inf], rows))
    row_upper = middle + np.append(np.zeros(states), rng.choice([0, 3, 6], rows))
    penalised = np.flatnonzero(has_recourse | (rng.random(len(matrix)) < 0.4))
    slacks = np.eye(len(matrix))[:, penalised]

    def with_slacks(values, fill):
        return np.append(values, np.full(2 * len(penalised), fill))

    return RandomStage(
        matrix=np.hstack([matrix, slacks, -slacks]),
        matrix_noise=np.hstack([sparse(0.05, *matrix.shape) / 4, 0 * slacks, 0 * slacks]),
        row_lower=row_lower,
        row_upper=row_upper,
        row_noise=sparse(0.8, len(matrix)),
        cost=with_slacks(cost, rng.choice([8, 20, 1000])),
        cost_noise=with_slacks(sparse(0.2, columns), 0),
        lower=with_slacks(lower, 0),
        upper=with_slacks(upper, np.inf),
        upper_noise=with_slacks(sparse(0.2, columns) / 2, 0),
    )


def build_model(stages, initial, sense, rng=None):
    """With `rng`, in random units. Returns the model, and what its objective is in the plain units' terms."""

    def factors(count, lowest, highest):
        return 10 ** rng.uniform(lowest, highest, count) if rng else np.ones(count)

    states, quantity, price = len(initial), factors(1, -5, 7)[0], factors(1, -5, 6)[0]
    state_units = quantity * factors(states, -2, 2)

    def finite(value, unit, noise=0):
        return (float(value) + noise) * float(unit) if np.isfinite(value) else None

    def rule(b, t):
        stage = stages[t]
        unit = np.concatenate([state_units, state_units, quantity * factors(len(stage.cost) - 2 * states, -2, 2)])
        b.noise = pc.Uncertain(range(2), default=0)

        def bounds(j):
            return finite(stage.lower[j], unit[j]), finite(
                stage.upper[j], unit[j], float(stage.upper_noise[j]) * b.noise[0]
            )

        b.s = pc.State(
            range(states), initial=dict(enumerate(initial * state_units)), bounds=lambda _, i: bounds(states + i)
        )
        b.z = pyo.Var(range(2 * states, len(unit)), bounds=lambda _, j: bounds(j))
        columns = [*(b.s[i].incoming for i in range(states)), *(b.s[i].outgoing for i in range(states)), *b.z.values()]

        def total(base, noise, scale):
            return sum(
                (float(base[j]) + float(noise[j]) * b.noise[1]) * float(scale / unit[j]) * columns[j]
                for j in np.flatnonzero((base != 0) | (noise != 0))
            )

        b.rows = pyo.ConstraintList()
        for i, scale in enumerate(quantity * factors(len(stage.matrix), -2, 2)):
            if stage.matrix[i].any():
                body = (
                    total(stage.matrix[i], stage.matrix_noise[i], scale)
                    + float(stage.row_noise[i] * scale) * b.noise[i % 2]
                )
                b.rows.add((finite(stage.row_lower[i], scale), body, finite(stage.row_upper[i], scale)))
        cost = total(stage.cost, stage.cost_noise, quantity * price) + float(quantity * price) * b.noise[0]
        b.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(len(stages)), rule=rule)
    return m, quantity * price


def random_tree(rng, horizon):
    """A tree, and its starts."""
    paths = rng.integers(2, 4 if horizon > 3 else 6)
    noise = rng.integers(-2, 3, (paths, horizon, 2)) / 2
    kind = rng.choice(["neighbours", "neighbours", "saa", "chain"])
    if kind == "chain":
        weights = [rng.random((paths if t else 1, paths)) ** 4 + 1e-3 for t in range(horizon)]
        outcomes = [{"noise": noise[:, t]} for t in range(horizon)]
        return pc.CovariateScenarioTree.from_transitions(outcomes, [w / w.sum(axis=1)[:, None] for w in weights]), [
            None
        ]
    X = rng.normal(size=(paths, horizon))
    tree = pc.CovariateScenarioTree(pc.SAAWeights() if kind == "saa" else pc.KNNWeights(k=2)).fit(X, {"noise": noise})
    return tree, [None] if kind == "saa" else list(X[:, 0])


def solve_extensive_form(m, **options):
    """The optimum, or "infeasible", or "unbounded"."""
    ef = pyo.TransformationFactory("covariate.extensive_form").create_using(m, **options)

    def solve():
        results = pyo.SolverFactory("highs").solve(
            ef, load_solutions=False, options={"presolve": "off", "mip_rel_gap": 0}
        )
        if is_optimal := pyo.check_optimal_termination(results):
            ef.solutions.load_from(results)
        return is_optimal

    if solve():
        return pyo.value(ef.objective)
    ef.objective.set_value(0 * ef.objective.expr)
    return "unbounded" if solve() else "infeasible"


def compare(seed):
    """One of `RIGHT` if SDDP agrees with the extensive form, and else what went wrong."""
    rng = np.random.default_rng(seed)
    states, horizon, has_recourse = rng.integers(1, 4), rng.integers(1, 5), rng.random() < 0.5
    stages = [random_stage(rng, states, has_recourse) for _ in range(horizon + 1)]
    shape = stages, rng.integers(0, 3, states), pyo.minimize if rng.random() < 0.6 else pyo.maximize
    tree, starts = random_tree(rng, horizon)
    risk = [pc.Expectation(), pc.CVaR(0.4, 0.5), pc.WorstCase()][rng.choice(3, p=[0.7, 0.2, 0.1])]
    solver = "highs" if rng.random() < 0.2 else None
    plain, (scaled, unit) = build_model(*shape)[0], build_model(*shape, rng)

    expected = solve_extensive_form(plain, tree=tree, x0=starts[0], risk=risk)
    try:
        sddp = pyo.TransformationFactory("covariate.sddp")
        policy = sddp.apply_to(scaled, tree=tree, x0=starts[0], risk=risk, solver=solver, seed=seed, threads=1)
    except pc.InfeasibleError as error:
        return "infeasible" if expected == "infeasible" else f"wrongly infeasible: {error}"
    except pc.ModelError as error:
        # A policy needs a decision for every start and sample, also one that the risk measure ignores. And a ray may
        # be found before the infeasibility that makes it moot.
        verdicts = {solve_extensive_form(plain, tree=tree, x0=x0) for x0 in starts}
        return "unbounded" if "unbounded" in str(error) and verdicts & RIGHT else f"wrongly refused: {error}"
    bound = policy.bound / unit
    if isinstance(expected, str) or abs(bound - expected) > TOLERANCE * max(abs(expected), 1):
        return f"wrong bound: {bound}, {policy.status}, against {expected}"
    return "optimal" if policy.status == "converged" else f"right, but {policy.status}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    counts = Counter()
    for seed in tqdm(range(options.first_seed, options.first_seed + options.models), disable=None):
        try:
            verdict = compare(seed)
        except Exception as error:
            verdict = f"crash: {error!r}"
        counts[verdict.partition(":")[0]] += 1
        if verdict not in RIGHT:
            tqdm.write(f"seed {seed}: {verdict}")
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    raise SystemExit(not set(counts) <= RIGHT)


if __name__ == "__main__":
    main()
