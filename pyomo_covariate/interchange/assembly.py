"""From a policy graph to a model and a known chain, whose Markov states are the nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo.core import Block, ConcreteModel, Constraint, Integers, Objective, Reals, maximize, minimize, quicksum
from scipy.sparse import csr_array

from pyomo_covariate.chains.known import KnownChain, known_chain
from pyomo_covariate.checks import located
from pyomo_covariate.datasets.known import read_known
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.interchange.documents import require_within, shown
from pyomo_covariate.interchange.layers import Layers, merge, sort_into_layers
from pyomo_covariate.interchange.policy_graph import (
    ADDED,
    AT_LEAST,
    AT_MOST,
    EQUAL,
    INCOMING,
    OUTGOING,
    RANDOM,
    VARIABLE,
    Domain,
    PolicyGraph,
    Polynomial,
    Subproblem,
    Symbol,
    times,
)
from pyomo_covariate.modeling import Decision, Stage, State, Uncertain
from pyomo_covariate.tree import CovariateScenarioTree

_COST_WEIGHT = Symbol(ADDED, "cost_weight")
_ENDS = {AT_LEAST: (0.0, None), AT_MOST: (None, 0.0), EQUAL: (0.0, 0.0)}


class _Layer:
    """One stage."""

    def __init__(self, graph: PolicyGraph, names: list[str], cost_weights: dict[str, float]) -> None:
        self._nodes = {name: graph.nodes[name] for name in names}
        self._cost_weights = cost_weights
        self.subproblem, self._added = merge({name: node.subproblem for name, node in self._nodes.items()})
        if any(cost_weights[name] != 1 for name in names):
            weighted = times(self.subproblem.objective, {(_COST_WEIGHT,): 1.0})
            self.subproblem = replace(self.subproblem, objective=weighted)
        self.data = self.subproblem.data()
        self._counts = {name: len(node.realizations) for name, node in self._nodes.items()}
        self.count = sum(self._counts.values())
        self._place = {name: place for place, name in enumerate(names)}
        has_noise = self.count > len(names)
        self._noisy = {symbol: None for symbol in self.data if symbol.kind == RANDOM and has_noise}

    def successors(self) -> list[dict[str, float]]:
        """Of each node, or of one if all have the same."""
        rows = [node.successors for node in self._nodes.values()]
        return rows[:1] if all(row == rows[0] for row in rows) else rows

    def count_transitions(self, rows: list[dict[str, float]]) -> int:
        return sum(self._counts[name] for row in rows for name, share in row.items() if share)

    def reached_by(self, rows: list[dict[str, float]]) -> csr_array:
        """The probabilities of its nodes, without the discount."""
        totals = [sum(row.values()) for row in rows]
        sources, targets, shares = zip(
            *((i, self._place[name], p / totals[i]) for i, row in enumerate(rows) for name, p in row.items() if p),
            strict=True,
        )
        return csr_array((shares, (sources, targets)), shape=(len(rows), len(self._nodes)))

    def value(self, symbol: Symbol, name: str, realization: int = 0) -> float:
        """At a node. A value that it lacks is 0."""
        node = self._nodes[name]
        if symbol == _COST_WEIGHT:
            return self._cost_weights[name]
        if symbol.kind == ADDED:
            return self._added[symbol].get(node.subproblem, 0.0)
        return node.realizations[realization].values.get(symbol.name, 0.0)

    def defaults(self) -> dict[Symbol, float]:
        return {symbol: self.value(symbol, next(iter(self._nodes))) for symbol in self.data}

    def outcomes(self, names: Names) -> dict[str, list[float]]:
        steady = [symbol for symbol in self.data if symbol not in self._noisy]
        return {names[symbol]: [self.value(symbol, name) for name in self._nodes] for symbol in steady}

    def noise(self, names: Names) -> list[Any] | None:
        if not self._noisy:
            return None
        noise = []
        for name, node in self._nodes.items():
            draws = range(len(node.realizations))
            values = {names[symbol]: [self.value(symbol, name, i) for i in draws] for symbol in self._noisy}
            noise.append((values, [realization.probability for realization in node.realizations]))
        return noise


def assemble(graph: PolicyGraph) -> tuple[Any, CovariateScenarioTree]:
    layers = sort_into_layers(graph)
    stages = _stages_within_limits(graph, layers)
    names = Names()
    for symbol in [Symbol(OUTGOING, name) for name in graph.initial]:
        names[symbol]  # states have the first claim to a name
    model = ConcreteModel()
    model.stage = Stage(range(len(stages)))
    for t, stage in enumerate(stages):
        with located(f"stage {t}"):
            fill_block(model.stage[t], stage.subproblem, graph, names, stage.defaults())
    tree = CovariateScenarioTree(None)
    tree._chain = _chain(stages, names, stages[0].reached_by([graph.starts]), layers.repeats)
    tree._flat = {names[symbol] for stage in stages for symbol in stage.data}
    if min(layers.discounts) < 1:
        tree._discount = layers.discounts[0] if len(set(layers.discounts)) == 1 else layers.discounts
    _warn_of_weighted_costs(layers)
    return model, tree


def _stages_within_limits(graph: PolicyGraph, layers: Layers) -> list[_Layer]:
    """Many stages may share a subproblem, and a node's realizations each get all of its edges."""
    size = len(graph.initial) * len(layers.stages)
    for names in layers.stages:
        size += sum(subproblem.size() for subproblem in {graph.nodes[name].subproblem for name in names})
        require_within("variables, constraints and terms", size)
    stages = [_Layer(graph, names, layers.cost_weights) for names in layers.stages]
    require_within("uncertain values", sum(stage.count * len(stage.data) for stage in stages))
    pairs = _steps(stages, layers.repeats)
    require_within(
        "transition probabilities", sum(after.count_transitions(stage.successors()) for stage, after in pairs)
    )
    return stages


def _steps(stages: list[_Layer], repeats: bool) -> list[tuple[_Layer, _Layer]]:
    return list(zip(stages, stages[1:] + stages[:1] * repeats, strict=False))


def _chain(stages: list[_Layer], names: Names, starts: csr_array, repeats: bool) -> KnownChain:
    steps = _steps(stages, repeats)
    filled = [after for _, after in steps]
    transitions = [after.reached_by(stage.successors()) for stage, after in steps]
    has_first = not repeats and stages[0].count > 1  # or the defaults fill stage 0
    if has_first:
        filled, transitions = stages, [starts, *transitions]
    outcomes, noise = [stage.outcomes(names) for stage in filled], [stage.noise(names) for stage in filled]
    return known_chain(read_known(outcomes, transitions, repeats, has_first, noise), starts.toarray()[0])


def _warn_of_weighted_costs(layers: Layers) -> None:
    for name, weight in layers.cost_weights.items():
        if weight != 1:
            warn(
                f"the way to node {shown(name)} has another discount than its stage, so the model multiplies that "
                f"node's objective by {weight:.9g}, the Uncertain 'cost_weight'. The bound and the decisions are the "
                "file's, but each stage's reported cost includes that weight"
            )
            return


class Names:
    """The component of each symbol has its name in the file, unless a Block or another symbol has taken that."""

    def __init__(self) -> None:
        self._taken = {*dir(Block(concrete=True)), "constraints", "objective"}
        self._given: dict[Symbol, str] = {}

    def __getitem__(self, symbol: Symbol) -> str:
        if symbol not in self._given:
            name = _printable(symbol.name).lstrip("_") or "unnamed"
            parts = ("", ".incoming", ".outgoing") if symbol.kind == OUTGOING else ("",)
            suffix = "_"
            while any(name + part in self._taken for part in parts):
                name, suffix = name + suffix, str(len(self._taken))
            self._taken.update(name + part for part in parts)
            self._given[symbol] = name
        return self._given[symbol]


def _printable(name: str) -> str:
    require_within("characters in a name", len(name))
    return name if name.isprintable() else "".join(letter if letter.isprintable() else "_" for letter in name)


def fill_block(
    block: Any, subproblem: Subproblem, graph: PolicyGraph, names: Names, defaults: Mapping[Symbol, float]
) -> None:
    """`defaults` has a value for each uncertain one. A state that the subproblem lacks is held at 0."""
    components: dict[Symbol, Any] = {}
    for name, initial in graph.initial.items():
        symbol = Symbol(OUTGOING, name)
        state = State(initial=initial, **_options(symbol, subproblem.domains.get(symbol, Domain(0.0, 0.0))))
        block.add_component(names[symbol], state)
        components[Symbol(INCOMING, name)], components[symbol] = state.incoming, state.outgoing
    own = {symbol: Uncertain(default=value) for symbol, value in defaults.items()}
    for symbol, domain in subproblem.domains.items():
        if symbol.kind == VARIABLE:
            own[symbol] = Decision(**_options(symbol, domain))
    for symbol, component in own.items():
        block.add_component(names[symbol], component)
    components |= own

    rows: dict[str, Any] = {}
    for (name, relation), polynomial in subproblem.rows.items():
        label, (lower, upper) = _printable(name), _ENDS[relation]
        if any(polynomial):  # a term besides the constant
            body = _expression(polynomial, components, f"constraint {shown(name)}")
            while label in rows:
                label = f"{label} #{len(rows)}"
            rows[label] = body == 0 if relation == EQUAL else (lower, body, upper)
        elif (lower is not None and polynomial.get((), 0) < 0) or (upper is not None and polynomial.get((), 0) > 0):
            raise DataError(f"constraint {shown(name)} has no variable and can never hold")
    block.constraints = Constraint(list(rows), rule=lambda _, label: rows[label])
    cost = _expression(subproblem.objective, components, "the objective")
    block.objective = Objective(expr=cost, sense=maximize if graph.maximizes else minimize)


def _options(symbol: Symbol, domain: Domain) -> dict[str, Any]:
    if domain.lower > domain.upper:
        raise DataError(f"{shown(symbol.name)} must be at least {domain.lower:g} and at most {domain.upper:g}")
    bounds = tuple(end if math.isfinite(end) else None for end in (domain.lower, domain.upper))
    return {"bounds": bounds, "within": Integers if domain.integer else Reals}


def _expression(polynomial: Polynomial, components: Mapping[Symbol, Any], owner: str) -> Any:
    if not all(map(math.isfinite, polynomial.values())):
        raise DataError(f"the numbers in {owner} are too large to add or multiply")
    return quicksum(
        math.prod((components[symbol] for symbol in product), start=coefficient)
        for product, coefficient in polynomial.items()
    )
