"""Notes on who has asked an Uncertain for its number.

Pyomo has no hook for that, so the call stack tells. Each note is kept on the Uncertain, and so follows it through
clones and pickles. `mending.py` acts on the notes.
"""

from __future__ import annotations

import ast
import linecache
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from types import FrameType
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType, native_types
from pyomo.core import Block, Constraint, Expression, Objective, Param, RangeSet, Set, Transformation, Var
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from pyomo_covariate.modeling.pyomo_internals import written_bounds

_turns = count()
_BOUNDS = ("lb", "ub", "bounds")
# The calls by which a user gets a number to keep. All others print, write or solve, or are told apart below.
_GETTERS = {
    *_BOUNDS,
    *("value", "__call__", "evaluate_expression"),
    *("extract_values", "extract_values_sparse", "compute_bounds_on_expr", "generate_standard_repn"),
}
_OUTPUT = ("print", "pprint", "display", "write", "debug", "info", "warning", "warn", "error", "value")
_STARTS = {"Var": "initialize", "Decision": "initialize", "State": "initial", "Uncertain": "default"}
_NUMBERS = ("value", "lb", "ub", "bounds")


class Traced(float):
    """A number that a Var got from an Uncertain. It tells that one from an equal number that was set later."""

    __slots__ = ()


def _tracing(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *numbers: Traced(result) if type(result := operation(*numbers)) is float else result


for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "pow", "rpow", "neg", "abs"):
    setattr(Traced, f"__{_name}__", _tracing(getattr(float, f"__{_name}__")))
RegisterNumericType(Traced)


@dataclass
class Read:
    kind: str  # "code", "fix", "start", "param", "piecewise", "bigm", "hull", "other", "unknown", or "" for no note
    target: Any = None  # the component that got the number
    details: Any = None
    when: int = field(default_factory=lambda: next(_turns))  # to order the notes of different Uncertains

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Notes from another process come before any that this one adds."""
        global _turns
        vars(self).update(state)
        if self.when >= next(_turns):
            _turns = count(self.when + 1)


@dataclass
class Reads:
    notes: list[Read] = field(default_factory=list)
    numbers: dict[Any, Any] = field(default_factory=dict)  # by index, what the entry held when it was first read
    places: set[Any] = field(default_factory=set)  # the lines and tools that have a note already

    def add(self, read: Read) -> None:
        last = self.notes[-1] if self.notes else Read("")
        if read.kind in ("fix", "start", "param") and read.kind == last.kind and read.target is last.target:
            self.notes.pop()  # one expression often reads many entries
        self.notes.append(read)

    def is_new(self, place: Any) -> bool:
        is_new = place not in self.places
        self.places.add(place)
        return is_new


def watched(entry: Any, number: Any) -> Any:
    """Note the read that is under way, if its number may end up in the model. Return the number to hand out."""
    uncertain = entry.parent_component()
    if number is None or uncertain is None or uncertain._reads is None:
        return number
    inside: list[FrameType] = []  # Pyomo's own frames, from the read outwards
    caller: FrameType | None = sys._getframe(2)
    while caller is not None and _package(caller) == "pyomo":
        inside.append(caller)
        caller = caller.f_back
    if caller is None or _package(caller) == "pyomo_covariate":
        return number
    try:
        read = _by_pyomo(uncertain._reads, inside) or _by_code(uncertain, inside, caller)
    except (AttributeError, KeyError) as error:  # Pyomo has renamed something
        read = Read("unknown", details=repr(error))
    if read is None:
        return number
    uncertain._reads.numbers.setdefault(entry.index(), number)
    if read.kind:
        uncertain._reads.add(read)
    return Traced(number) if read.kind in ("fix", "start") else number


def outline(block: Any) -> int:
    """A quick checksum of what a block states. It changes if a part is added, grows or gets another number."""
    parts: list[Any] = []
    for component in _components(block):
        if _is_uncertain(component) or component.ctype not in (Var, Constraint, Objective, Expression, Param):
            continue
        for entry in component.sparse_values() if component.ctype is Param else component.values():
            if component.ctype is Var:
                parts += [*map(_shape, written_bounds(entry)), entry.fixed and _shape(entry.value)]
            elif component.ctype is Param:
                parts.append(_shape(entry(exception=False) if isinstance(entry, ParamData) else entry))
            else:
                parts += [getattr(entry, "active", True), *map(_shape, getattr(entry.expr, "args", [entry.expr]))]
    return zlib.crc32(repr(parts).encode())


def variables_in(expression: Any) -> Iterator[Any]:
    """Each Var as it is met, so that asking for the first is quick."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if type(node) in native_types or not hasattr(node, "is_expression_type"):
            continue
        if node.is_expression_type():
            pending += node.args
        elif node.is_variable_type():
            yield node


def has_variables(expression: Any) -> bool:
    return next(variables_in(expression), None) is not None


def _by_pyomo(reads: Reads, inside: list[FrameType]) -> Read | None:
    """A read by a part of Pyomo that builds or changes a model."""
    if not inside:
        return None
    frames = {frame.f_code.co_name: frame for frame in inside}  # of each name, the outermost
    outermost = inside[-1]
    name = outermost.f_code.co_name
    if name in ("solve", "write", "display", "pprint", "__call__"):
        return None
    tool = next((frames[call].f_locals.get("self") for call in ("create_using", "apply_to") if call in frames), None)
    if isinstance(tool, Transformation):
        return _by_transformation(reads, tool, frames)
    if outermost.f_globals["__name__"].startswith("pyomo.contrib.fbbt") and name not in _GETTERS:
        return Read("other" if reads.is_new("fbbt") else "", details="FBBT")
    if "_characterize_function" in frames:
        given, curve = frames["_characterize_function"].f_locals, frames["add"].f_locals
        parts = curve["index"], curve["_self_xvar"], curve["_self_yvar"], given["points"], given.get("values")
        return Read("piecewise", curve["self"], parts)
    for frame in inside:
        call = frame.f_code.co_name
        if call not in ("set_value", "_setitem_impl", "_setitem_when_not_present", "construct"):
            continue
        owner = frame.f_locals.get("self")
        if isinstance(owner, VarData) and call == "set_value":
            expression = frame.f_locals["val"]
            if isinstance(expression, (int, float)):  # by now, Pyomo only compares it with the bounds
                return Read("")
            return Read("fix", owner, expression) if owner.fixed else Read("start", owner.parent_component())
        if owner is not None and getattr(owner, "ctype", None) in (Param, Set, RangeSet):
            component = owner.parent_component()
            return Read("") if _is_uncertain(component) else Read("param", component)
    return None


def _by_transformation(reads: Reads, tool: Any, frames: dict[str, FrameType]) -> Read:
    module = type(tool).__module__
    if module == "pyomo.gdp.plugins.bigm" and "_estimate_M" in frames:
        return Read("bigm" if reads.is_new(module) else "")
    if module == "pyomo.gdp.plugins.hull":
        # It puts the numbers that it has read in place of a Var's bounds.
        owner = next((frames[call].f_locals.get("self") for call in _BOUNDS if call in frames), None)
        if isinstance(owner, VarData):
            return Read("hull", owner, (written_bounds(owner), owner.bounds))
        return Read("hull" if reads.is_new(module) else "")
    if "set_value" in frames and isinstance(frames["set_value"].f_locals.get("val"), (int, float)):
        return Read("")
    return Read("other" if reads.is_new(module) else "", details=f"the transformation {type(tool).__name__}")


def _by_code(uncertain: Any, inside: list[FrameType], caller: FrameType) -> Read | None:
    """A read by the user's own code. Only a later change of the stage can show that the number was used."""
    if inside:
        if inside[-1].f_code.co_name not in _GETTERS:
            return None
        asked = inside[-1].f_locals.get("obj", inside[-1].f_locals.get("self"))
        is_bound = inside[-1].f_code.co_name in _BOUNDS
        if not is_bound and any(not variable.fixed for variable in variables_in(getattr(asked, "expr", asked))):
            return None  # a report on a solution
    place = caller.f_code.co_filename, caller.f_lineno
    if place in uncertain._reads.places or _is_start_value(caller):
        return Read("")
    uncertain._reads.places.add(place)
    return Read("code", details=(*place, outline(uncertain._home())))


def _is_start_value(frame: FrameType | None) -> bool:
    """Whether the rule that is running is the `initialize=` of a Var, or the `default=` of an Uncertain."""
    callers = []
    while frame is not None:
        if _package(frame) in ("pyomo", "pyomo_covariate"):
            callers.append(frame.f_locals.get("self"))
            if frame.f_code.co_name == "construct":
                built = callers[-1]
                is_start = isinstance(built, Var) and any(rule is built._rule_init is not None for rule in callers)
                return is_start or _is_uncertain(built)
        frame = frame.f_back
    return False


def _is_uncertain(component: Any) -> bool:
    return isinstance(component, Param) and hasattr(component, "_reads")


def _package(frame: FrameType) -> str:
    module = frame.f_globals.get("__name__", "")
    return "" if module == f"{__package__}.self_check" else module.partition(".")[0]  # that one plays the user


def _components(block: Any) -> Iterator[Any]:
    for component in block.component_objects(descend_into=False):
        if component.is_reference():
            continue
        if isinstance(component, Block):
            for entry in component.values():
                yield from _components(entry)
        else:
            yield component


def _shape(node: Any) -> Any:
    if isinstance(node, (int, float)):
        return float(node)
    return [arg if type(arg) in (int, float) else None for arg in getattr(node, "args", ())]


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
