"""What both readers make of a file: nodes, each with a subproblem, its realizations and its successors."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

VARIABLE, INCOMING, OUTGOING, RANDOM = "variable", "incoming", "outgoing", "random"
ADDED = "added"  # an uncertain value of our own, which tells the nodes of a stage apart
AT_LEAST, AT_MOST, EQUAL = ">=", "<=", "=="


class Symbol(NamedTuple):
    kind: str
    name: str  # for INCOMING and OUTGOING, the state's

    @property
    def is_data(self) -> bool:
        return self.kind in (RANDOM, ADDED)


Product = tuple[Symbol, ...]  # sorted, and empty for the constant
Polynomial = dict[Product, float]


class Domain(NamedTuple):
    lower: float = -math.inf
    upper: float = math.inf
    integer: bool = False

    def within(self, other: Domain) -> Domain:
        return Domain(max(self.lower, other.lower), min(self.upper, other.upper), self.integer or other.integer)


@dataclass(eq=False)
class Subproblem:
    """A row, found by its name and its relation, compares its polynomial with 0."""

    domains: dict[Symbol, Domain] = field(default_factory=dict)  # of the variables and the outgoing states
    rows: dict[tuple[str, str], Polynomial] = field(default_factory=dict)
    objective: Polynomial = field(default_factory=dict)

    def add_row(self, name: str, relation: str, polynomial: Polynomial) -> None:
        while (name, relation) in self.rows:
            name = f"{name} #{len(self.rows)}"
        self.rows[name, relation] = polynomial

    def size(self) -> int:
        return len(self.domains) + len(self.rows) + sum(map(len, self.rows.values())) + len(self.objective)

    def data(self) -> list[Symbol]:
        """The uncertain values that it uses, in order of appearance."""
        products = (product for polynomial in (*self.rows.values(), self.objective) for product in polynomial)
        return list(dict.fromkeys(symbol for product in products for symbol in product if symbol.is_data))


class Realization(NamedTuple):
    probability: float
    values: dict[str, float]


class Node(NamedTuple):
    subproblem: Subproblem
    realizations: list[Realization]
    successors: dict[str, float]


class PolicyGraph(NamedTuple):
    initial: dict[str, float]  # by state
    starts: dict[str, float]  # the root's successors
    nodes: dict[str, Node]
    maximizes: bool


def add_term(polynomial: Polynomial, symbols: Product, coefficient: float) -> None:
    product = tuple(sorted(symbols))
    polynomial[product] = polynomial.get(product, 0.0) + coefficient
    if not polynomial[product]:
        del polynomial[product]


def plus(left: Polynomial, right: Polynomial, factor: float = 1.0) -> Polynomial:
    total = dict(left)
    for product, coefficient in right.items():
        add_term(total, product, factor * coefficient)
    return total


def times(left: Polynomial, right: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for first, factor in left.items():
        for second, coefficient in right.items():
            add_term(total, first + second, factor * coefficient)
    return total
