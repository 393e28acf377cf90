"""Whether a line of the user's code can put a number into a model, as far as its source tells."""

from __future__ import annotations

import ast
import linecache
from functools import lru_cache

_OUTPUT = ("print", "pprint", "display", "write", "debug", "info", "warning", "warn", "error", "value")
_STARTS = {"Var": "initialize", "Decision": "initialize", "State": "initial", "Uncertain": "default"}
_NUMBERS = ("value", "lb", "ub", "bounds")


def is_harmless(filename: str, line: int) -> bool:
    """True if the line only prints, checks, or gives a component its starting value. False if there is no source."""
    statements = _statements("".join(linecache.getlines(filename)))
    here = [statement for statement in statements if statement.lineno <= line <= _last_own_line(statement)]
    return bool(here) and all(map(_keeps_nothing, here))


@lru_cache(maxsize=8)
def _statements(source: str) -> list[ast.stmt]:
    try:
        return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.stmt)]
    except (SyntaxError, ValueError):
        return []


def _last_own_line(statement: ast.stmt) -> int:
    """Of an `if` or a loop, the last line before its body."""
    body = getattr(statement, "body", None)
    return max(statement.lineno, body[0].lineno - 1) if body else statement.end_lineno or statement.lineno


def _keeps_nothing(statement: ast.stmt) -> bool:
    if isinstance(statement, (ast.If, ast.For)):
        return all(map(_keeps_nothing, statement.body + statement.orelse))
    if isinstance(statement, ast.Expr):
        return _only_shows(statement.value)
    if isinstance(statement, ast.Assign) and isinstance(call := statement.value, ast.Call):
        harmless = _STARTS.get(_called(call) or "")
        others = [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg != harmless)]
        return harmless is not None and not any(map(_may_read, others))
    return isinstance(statement, (ast.Assert, ast.Raise))


def _only_shows(expression: ast.expr) -> bool:
    if isinstance(expression, ast.Tuple):
        return all(map(_only_shows, expression.elts))
    return _called(expression) in _OUTPUT if isinstance(expression, ast.Call) else isinstance(expression, ast.Attribute)


def _may_read(argument: ast.expr) -> bool:
    return any(
        (isinstance(node, ast.Call) and _called(node) != "range") or getattr(node, "attr", None) in _NUMBERS
        for node in ast.walk(argument)
    )


def _called(call: ast.Call) -> str | None:
    return getattr(call.func, "attr", getattr(call.func, "id", None))
