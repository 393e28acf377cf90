"""Converting a time-indexed model, and its stochastic optimum found without that."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from pyomo_covariate.modeling.layout import read_layout

OUTCOMES = (3.0, 9.0)
POSITIVE = pyo.NonNegativeReals


def started(periods):
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=list(periods))
    m.demand = pyo.Param(m.T, initialize=6, mutable=True)
    return m


def convert(m, decided=None, **options):
    options = {"time": getattr(m, "T", None), "uncertain": ["demand"]} | options
    return pyo.TransformationFactory("covariate.stages").create_using(m, decided=decided, **options)


def states(stages):
    return sorted(read_layout(stages).state_names)


def coin_flips(count, **options):
    return pc.CovariateScenarioTree.from_transitions([{"demand": OUTCOMES}] * count, [[[0.5, 0.5]]] * count, **options)


def train(stages, tree=None, **options):
    tree = tree or coin_flips(len(stages.stage) - 1)
    return pyo.TransformationFactory("covariate.sddp").apply_to(stages, tree=tree, threads=1, **options)


def solved(model):
    """The optimum, or None if there is none."""
    results = pyo.SolverFactory("highs").solve(model, load_solutions=False, options={"mip_rel_gap": 0})
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def extensive_form(stages, tree=None, **options):
    tree = tree or coin_flips(len(stages.stage) - 1)
    return pyo.TransformationFactory("covariate.extensive_form").create_using(stages, tree=tree, **options)


def brute_force(original, seen, demands=lambda m: list(m.demand.values())):
    """A copy of the model for each path. `seen(var)` is how many of the demands that Var may depend on."""
    whole, first_copy, costs, averages = pyo.ConcreteModel(), {}, [], {}
    whole.ties = pyo.ConstraintList()
    for number, path in enumerate(itertools.product(OUTCOMES, repeat=len(demands(original)))):
        m = original.clone()
        for demand, value in zip(demands(m), path, strict=True):
            demand.set_value(value)
        for v in m.component_data_objects(pyo.Var):
            twin = first_copy.setdefault((v.name, path[: max(seen(v), 0)]), v)
            if twin is not v and not v.fixed:
                whole.ties.add(v == twin)
        for limit in m.component_data_objects(pyo.Constraint):
            if isinstance(limit.parent_component(), pc.OnAverage):
                averages.setdefault(limit.name, []).append(limit.expr.arg(0) - limit.expr.arg(1))
                limit.deactivate()
        (objective,) = m.component_data_objects(pyo.Objective)
        objective.deactivate()
        costs.append(objective.expr)
        whole.add_component(f"path_{number}", m)
    for excesses in averages.values():
        whole.ties.add(sum(excesses) <= 0)
    whole.mean = pyo.Objective(expr=sum(costs) / len(costs), sense=objective.sense)
    return solved(whole)


def by_index(periods, decided=None, position=-1):
    """For `brute_force`, where the time stands at that position of every index."""

    def seen(v):
        when = (decided or {}).get(v.parent_component().local_name, 0)
        if isinstance(when, str):
            return 0 if when == "first" else len(periods)
        t = v.index()[position] if isinstance(v.index(), tuple) else v.index()
        return list(periods).index(t) + 1 - when if t in periods else len(periods) * (t > max(periods))

    return seen


def assert_same_optimum(m, stages, seen, **options):
    assert np.isclose(solved(extensive_form(stages)), brute_force(m, seen, **options), rtol=1e-7)
