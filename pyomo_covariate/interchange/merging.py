"""One subproblem for all nodes of a stage. A number in which theirs differ becomes an uncertain value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_covariate.errors import DataError
from pyomo_covariate.interchange.documents import shown
from pyomo_covariate.interchange.policy_graph import (
    ADDED,
    AT_LEAST,
    AT_MOST,
    Domain,
    Polynomial,
    Subproblem,
    Symbol,
    add_term,
    plus,
)


class Merged(NamedTuple):
    subproblem: Subproblem
    values: dict[Symbol, dict[Subproblem, float]]  # of each added symbol, in the subproblems where it is not 0


def merge(by_node: Mapping[str, Subproblem]) -> Merged:
    """A row that a node lacks is all zeros there, and a variable that it lacks is in none of its rows."""
    nodes = {subproblem: name for name, subproblem in by_node.items()}
    if len(nodes) == 1:
        return Merged(next(iter(nodes)), {})
    merged = Merged(Subproblem(_widest_domains(nodes)), {})
    rows: dict[tuple[str, str], dict[Subproblem, Polynomial]] = {}
    for subproblem in nodes:
        for key, polynomial in _rows_with_own_bounds(subproblem, merged.subproblem.domains).items():
            rows.setdefault(key, {})[subproblem] = polynomial
    for key, polynomials in rows.items():
        merged.subproblem.rows[key] = _merged_polynomial(polynomials, len(nodes), merged)
    merged.subproblem.objective = _merged_polynomial({own: own.objective for own in nodes}, len(nodes), merged)
    return merged


def _widest_domains(nodes: Mapping[Subproblem, str]) -> dict[Symbol, Domain]:
    widest: dict[Symbol, Domain] = {}
    first_node: dict[Symbol, str] = {}
    for subproblem, name in nodes.items():
        for symbol, own in subproblem.domains.items():
            other, other_node = widest.setdefault(symbol, own), first_node.setdefault(symbol, name)
            if own.integer != other.integer:
                raise DataError(
                    f"{shown(symbol.name)} is an integer in only one of the nodes {shown(other_node)} and "
                    f"{shown(name)}, which share a stage; make it the same in both"
                )
            widest[symbol] = Domain(min(own.lower, other.lower), max(own.upper, other.upper), own.integer)
    return widest


def _rows_with_own_bounds(subproblem: Subproblem, widest: Mapping[Symbol, Domain]) -> dict[tuple[str, str], Polynomial]:
    """An uncertain value cannot be infinite, so a bound that is not the widest becomes a row."""
    copy = Subproblem(rows=dict(subproblem.rows))
    for symbol, own in subproblem.domains.items():
        for side, relation, end, shared in (
            ("lower", AT_LEAST, own.lower, widest[symbol].lower),
            ("upper", AT_MOST, own.upper, widest[symbol].upper),
        ):
            if end != shared:
                copy.add_row(f"the {side} bound of {symbol.name}", relation, plus({(symbol,): 1.0}, {(): -end}))
    return copy.rows


def _merged_polynomial(polynomials: Mapping[Subproblem, Polynomial], count: int, merged: Merged) -> Polynomial:
    terms: dict[tuple[Symbol, ...], dict[Subproblem, float]] = {}
    for subproblem, polynomial in polynomials.items():
        for product, coefficient in polynomial.items():
            terms.setdefault(product, {})[subproblem] = coefficient
    total: Polynomial = {}
    for product, coefficients in terms.items():
        if len(coefficients) == count and len(distinct := set(coefficients.values())) == 1:
            add_term(total, product, distinct.pop())
        else:
            symbol = Symbol(ADDED, f"by_node[{len(merged.values)}]")
            merged.values[symbol] = coefficients
            add_term(total, (*product, symbol), 1.0)
    return total
