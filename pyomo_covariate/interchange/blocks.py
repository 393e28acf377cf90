"""A subproblem as the Pyomo components of a stage."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Block, Constraint, Integers, Objective, Reals, maximize, minimize, quicksum

from pyomo_covariate.errors import DataError
from pyomo_covariate.interchange.documents import shown
from pyomo_covariate.interchange.limits import require_within
from pyomo_covariate.interchange.policy_graph import (
    AT_LEAST,
    AT_MOST,
    EQUAL,
    INCOMING,
    OUTGOING,
    VARIABLE,
    Domain,
    PolicyGraph,
    Polynomial,
    Subproblem,
    Symbol,
)
from pyomo_covariate.modeling import Decision, State, Uncertain

_ENDS = {AT_LEAST: (0.0, None), AT_MOST: (None, 0.0), EQUAL: (0.0, 0.0)}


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
