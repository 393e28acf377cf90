"""Sorting the nodes of a policy graph into stages, in a line or in a cycle, with one subproblem for each stage."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from pyomo_covariate.errors import DataError
from pyomo_covariate.interchange.documents import require_within, shown
from pyomo_covariate.interchange.policy_graph import (
    ADDED,
    AT_LEAST,
    AT_MOST,
    Domain,
    PolicyGraph,
    Polynomial,
    Subproblem,
    Symbol,
    add_term,
    plus,
)

SUM_TOLERANCE = 1e-6  # files hold rounded probabilities


class Layers(NamedTuple):
    stages: list[list[str]]  # the nodes that can be reached, in the file's order
    repeats: bool
    discounts: list[float]  # one for each transition
    cost_weights: dict[str, float]  # by node: what makes up for a discount on the way that is not its stage's


def sort_into_layers(graph: PolicyGraph) -> Layers:
    """Where the probabilities that leave a node sum to less than 1, that sum is a discount."""
    entry = _total("the root", graph.starts, graph)
    entry = 1.0 if entry > 1 - SUM_TOLERANCE else entry  # it counts only once
    if not entry:
        raise DataError("no node follows the root, so there is no stage 0")
    totals = {name: _total(f"node {shown(name)}", node.successors, graph) for name, node in graph.nodes.items()}
    depths = _depths(graph)
    period = _period(graph, depths)
    count = period or 1 + max(depths.values())
    require_within("stages", count)
    if count == 1 and not period:
        raise DataError("the graph has a single stage and no cycle; a multistage problem needs a second stage")
    stages: list[list[str]] = [[] for _ in range(count)]
    for name in graph.nodes:
        if name in depths:
            if not totals[name] and (period or depths[name] < count - 1):
                raise DataError(
                    f"node {shown(name)} has no successor, while other paths go on; "
                    "only graphs whose paths all end in the same stage, or all repeat, are read"
                )
            stages[depths[name] % count].append(name)
    # The deepest node of a stage is in the cycle, if only some are.
    discounts = [totals[max(names, key=depths.__getitem__)] for names in stages]
    ratios = {name: totals[name] / discounts[depth % count] for name, depth in depths.items() if totals[name]}
    if period and min(discounts) == 1:
        raise DataError(
            f"the cycle through node {shown(max(depths, key=depths.__getitem__))} has no discount, so its cost has "
            "no end; let the probabilities that leave one of its stages sum to less than 1"
        )
    # A cycle's cost goes as one over what its discount lacks of 1, so a difference must be small beside that too.
    tolerance = min(2 * SUM_TOLERANCE, (1 - math.prod(discounts)) / 100) if period else 2 * SUM_TOLERANCE
    weights = _cost_weights(graph, ratios, entry, tolerance)
    return Layers(stages, bool(period), discounts if period else discounts[:-1], weights)


def _total(label: str, successors: dict[str, float], graph: PolicyGraph) -> float:
    for name, probability in successors.items():
        if name not in graph.nodes:
            raise DataError(f"{label} leads to {shown(name)}, which is not among the nodes")
        if not 0 <= probability <= 1 + SUM_TOLERANCE:
            raise DataError(f"{label} leads to {shown(name)} with the probability {probability:g}, not from 0 to 1")
    total = math.fsum(successors.values())
    if total > 1 + SUM_TOLERANCE:
        raise DataError(f"the probabilities that leave {label} sum to {total:.9g}, which is more than 1")
    # Short stages have a discount as near to 1 as a sum of rounded numbers is, but its digits tell them apart.
    is_one = total > 1 - 1e-13 or (total > 1 - SUM_TOLERANCE and 1 - total <= _rounding(successors.values()))
    return 1.0 if is_one else float(f"{total:.13g}")


def _rounding(numbers: Iterable[float]) -> float:
    """The most that their sum can have lost, if each was rounded at its last digit."""
    return 0.501 * sum(10.0 ** int(Decimal(repr(number)).as_tuple().exponent) for number in numbers if number)


def _targets(successors: dict[str, float]) -> Iterator[str]:
    return (name for name, probability in successors.items() if probability)


def _depths(graph: PolicyGraph) -> dict[str, int]:
    """The fewest steps from stage 0 to each node, the nearest first."""
    depths = dict.fromkeys(_targets(graph.starts), 0)
    found = list(depths)
    for name in found:
        for target in _targets(graph.nodes[name].successors):
            if target not in depths:
                depths[target] = depths[name] + 1
                found.append(target)
    return depths


def _period(graph: PolicyGraph, depths: dict[str, int]) -> int:
    """The number of stages in the cycle, or 0 for none. Every edge must lead one stage on, or a whole cycle back."""
    edges = {}  # by how far it goes back, an edge that does not lead to the next depth
    for name, depth in depths.items():
        for target in _targets(graph.nodes[name].successors):
            if depths[target] <= depth:
                edges[depth + 1 - depths[target]] = name, target
    period = min(edges, default=0)
    has_cycle = bool(edges) and _has_cycle(graph, depths)
    for span, (name, target) in edges.items():
        if span % period or not has_cycle:
            raise DataError(
                f"the edge from node {shown(name)} to {shown(target)} skips a stage or closes a second cycle; "
                "only linear and Markovian graphs, with one cycle or none, are read"
            )
    return period


def _has_cycle(graph: PolicyGraph, depths: dict[str, int]) -> bool:
    parents = dict.fromkeys(depths, 0)
    for name in depths:
        for target in _targets(graph.nodes[name].successors):
            parents[target] += 1
    peeled = [name for name, count in parents.items() if not count]
    for name in peeled:
        for target in _targets(graph.nodes[name].successors):
            parents[target] -= 1
            if not parents[target]:
                peeled.append(target)
    return len(peeled) < len(depths)


def _cost_weights(graph: PolicyGraph, ratios: dict[str, float], entry: float, tolerance: float) -> dict[str, float]:
    """`ratios` has each node's own discount over its stage's. They must multiply up alike on all ways to a node."""
    weights = dict.fromkeys(_targets(graph.starts), entry)
    for name, ratio in ratios.items():
        weight = weights[name] * (1.0 if math.isclose(ratio, 1, rel_tol=tolerance) else ratio)
        for target in _targets(graph.nodes[name].successors):
            if not math.isclose(weights.setdefault(target, weight), weight, rel_tol=tolerance):
                raise DataError(
                    f"the ways to node {shown(target)}, one of them through {shown(name)}, are discounted differently; "
                    "the probabilities that leave each node of a stage must have the same sum"
                )
    return weights


class Merged(NamedTuple):
    subproblem: Subproblem
    values: dict[Symbol, dict[Subproblem, float]]  # of each added symbol, in the subproblems where it is not 0


def merge(by_node: Mapping[str, Subproblem]) -> Merged:
    """A number in which the nodes differ becomes an uncertain value. A row that a node lacks is all zeros there."""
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
