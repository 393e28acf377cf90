"""Formulas as text that differs whenever their values can. It is part of the fingerprint, and so may never change.

Sums and products are multiplied out and sorted. Any other operation is an atom, named by a hash of its arguments.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache

from pyomo_covariate.modeling.formulas import LEAVES, Step

Form = dict[tuple[str, ...], float]  # from a sorted product of atoms to its coefficient
_MOST_TERMS, _HIGHEST_DEGREE = 64, 16  # a larger product of two sums, or a higher one, stays an atom


@lru_cache(maxsize=4096)
def rounded(value: float) -> str:
    return f"{value + 0.0:.12g}"  # adding 0 turns -0 into 0


def written(form: Form, factor: float = 1.0) -> str:
    if form.keys() <= {()}:
        return rounded(form.get((), 0.0) * factor)
    return "+".join(["*".join([rounded(value * factor), *atoms]) for atoms, value in sorted(form.items())])


def normal_forms(steps: dict[int, Step], results: Iterable[int], name: Callable[[str, int], str]) -> dict[int, Form]:
    """The form of each result. `name` names an "uncertain" entry or a "column" by position."""
    uses = Counter(list(results))
    uses.update(operand for operation, operands in steps.values() if operation not in LEAVES for operand in operands)
    forms: dict[int, Form] = {}
    for position, (operation, operands) in steps.items():
        if operation == "number":
            forms[position] = {(): operands} if operands else {}
        elif operation == "name":
            forms[position] = {(f"name({operands!r})",): 1.0}
        elif operation in LEAVES:
            forms[position] = {(f"{operation}({name(operation, operands)!r})",): 1.0}
        elif operation == "add":
            left, right = operands
            # A long sum grows in place, or it would take quadratic time.
            forms[position] = _add_to(forms.pop(left) if uses[left] == 1 else dict(forms[left]), forms[right])
        else:
            forms[position] = _applied(operation, [forms[operand] for operand in operands])
    return forms


def _applied(operation: str, arguments: list[Form]) -> Form:
    if operation == "multiply":
        return _product(*arguments)
    if operation in ("<", "<=", "==", "!="):
        margin = _add_to(dict(arguments[0]), arguments[1], -1.0)
        signs = (1.0, -1.0) if operation in ("==", "!=") else (1.0,)
        return _atom(operation, [min(written(margin, sign) for sign in signs)])
    texts = list(map(written, arguments))
    return _atom(operation, sorted(texts) if operation in ("max", "min") else texts)


def _add_to(total: Form, terms: Form, factor: float = 1.0) -> Form:
    for atoms, value in terms.items():
        total[atoms] = total.get(atoms, 0.0) + value * factor
        if total[atoms] == 0:
            del total[atoms]
    return total


def _product(left: Form, right: Form) -> Form:
    is_long = min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_TERMS
    degrees = [max(map(len, form), default=0) for form in (left, right)]
    if is_long or (min(degrees) > 0 and sum(degrees) > _HIGHEST_DEGREE):
        return _atom("multiply", sorted([written(left), written(right)]))
    total: Form = {}
    for atoms, value in left.items():
        _add_to(total, {tuple(sorted(atoms + others)): other for others, other in right.items()}, value)
    return total


def _atom(operation: str, texts: list[str]) -> Form:
    return {(hashlib.sha256("\n".join([operation, *texts]).encode()).hexdigest(),): 1.0}
