"""Random small models and trees, and the huge numbers that modellers put into them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo
from sklearn.linear_model import LinearRegression

import pyomo_covariate as pc

SMALL_M = 500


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
    switches: list = field(default_factory=list)  # a column, its fee, and whether the binary means "off"
    big_m: float = SMALL_M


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
        b.switch = pyo.Var(range(len(stage.switches)), within=pyo.Binary)
        for binary, (j, fee, means_off) in zip(b.switch.values(), stage.switches, strict=True):
            is_on = 1 - binary if means_off else binary
            b.rows.add(columns[j] <= float(stage.big_m * unit[j]) * is_on)
            cost += float(fee * quantity * price) * is_on
        b.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(len(stages)), rule=rule)
    return m, quantity * price


def random_trees(rng, horizon, forecast=False):
    """A function that makes the tree, and its starts. Given an outlier, it adds a path that those cannot reach."""
    paths = rng.integers(2, 4 if horizon > 3 else 6)
    noise = rng.integers(-2, 3, (paths, horizon, 2)) / 2
    kind = rng.choice(["neighbours", "neighbours", "saa", "chain"])
    if forecast:
        return _forecast_tree(rng, horizon, kind == "saa")
    if kind == "chain":
        weights = [rng.random((paths if t else 1, paths)) ** 4 + 1e-3 for t in range(horizon)]
    else:
        X = rng.normal(size=(paths, horizon))

    def make(outlier=None):
        extra = int(outlier is not None and kind != "saa")
        Y = np.vstack([noise, *[[outlier]] * extra])
        if kind == "chain":
            rows = [np.pad(w / w.sum(axis=1)[:, None], [(0, 0), (0, extra)]) for w in weights]
            rows[1:] = [np.vstack([own, *[np.full(len(Y), 1 / len(Y))] * extra]) for own in rows[1:]]
            return pc.CovariateScenarioTree.from_transitions([{"noise": Y[:, t]} for t in range(horizon)], rows)
        tree = pc.CovariateScenarioTree(pc.SAAWeights() if kind == "saa" else pc.KNNWeights(k=2))
        return tree.fit(np.vstack([X, *[np.full(horizon, 100.0)] * extra]), {"noise": Y})

    return make, list(X[:, 0]) if kind == "neighbours" else [None]


def _forecast_tree(rng, horizon, is_saa):
    """Half of them have positive values, which may get scaled errors. The first start is not in the data."""
    X = rng.uniform(0, 1, (4, 1, 2)) + rng.uniform(0, 0.3, (4, horizon, 2))
    noise = X * rng.uniform(0.7, 1.3, X.shape) - rng.choice([0, 0.6])
    forecast = [True, LinearRegression(), {"noise": [0, 1]}][rng.integers(3)]
    tree = pc.CovariateScenarioTree(pc.SAAWeights() if is_saa else pc.KNNWeights(k=2), forecast=forecast)
    tree.fit(X, {"noise": noise})
    return lambda: tree, [rng.uniform(0, 1.3, 2), *X[:, 0]]


def huge(rng, size=None):
    return 10.0 ** rng.integers(6, 16, size)


def with_idle_limits(rng, stage, limit):
    """Some infinite bounds become `limit`, or other huge numbers, and so do the limits of some new rows."""

    def limits(count):
        return np.where(rng.random(count) < 0.7, limit, huge(rng, count))

    def limited(ends):
        return np.where(np.isinf(ends) & (rng.random(len(ends)) < 0.7), np.sign(ends) * limits(len(ends)), ends)

    count, width = rng.choice([0, 2, 12]), len(stage.cost)
    rows = np.eye(width)[rng.integers(width, size=count)] + (rng.random((count, width)) < 0.1)
    return replace(
        stage,
        matrix=np.vstack([stage.matrix, rows]),
        matrix_noise=np.vstack([stage.matrix_noise, 0 * rows]),
        row_lower=np.append(limited(stage.row_lower), np.full(count, -np.inf)),
        row_upper=np.append(stage.row_upper, limits(count)),
        row_noise=np.append(stage.row_noise, np.zeros(count)),
        lower=limited(stage.lower),
        upper=limited(stage.upper),
    )


def with_penalties(stage, penalty):
    """Every row may be broken, at that price."""
    slacks = np.eye(len(stage.matrix))[:, stage.matrix.any(axis=1)]
    slacks = np.hstack([slacks, -slacks])
    fills = {"cost": penalty, "cost_noise": 0, "lower": 0, "upper": np.inf, "upper_noise": 0}
    return replace(
        stage,
        matrix=np.hstack([stage.matrix, slacks]),
        matrix_noise=np.hstack([stage.matrix_noise, 0 * slacks]),
        **{name: np.append(getattr(stage, name), np.full(slacks.shape[1], fill)) for name, fill in fills.items()},
    )


def with_switches(rng, stage, states):
    """Some columns may be positive only after a fee."""
    columns = rng.permutation(np.arange(states, len(stage.cost)))[: rng.choice([1, 2, 4, 10], p=[0.35, 0.3, 0.25, 0.1])]
    return replace(stage, switches=[(int(j), int(rng.integers(1, 9)), rng.random() < 0.3) for j in columns])
