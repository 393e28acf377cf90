"""Where an Uncertain's default was built into a model: put the Uncertain back in a copy, or else tell the user."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

from pyomo.core import Binary, Constraint, ConstraintList, Expression, Objective, Reals, Var, VarList, value
from pyomo.core.base.param import ParamData
from pyomo.core.base.piecewise import Bound
from pyomo.core.expr.visitor import replace_expressions
from pyomo.version import version

from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.modeling.components import State
from pyomo_covariate.modeling.frozen_defaults.disjunctions import Disjunctions, NoRangeError, range_of
from pyomo_covariate.modeling.frozen_defaults.reads import (
    Read,
    Traced,
    has_variables,
    is_harmless,
    outline,
    variables_in,
)
from pyomo_covariate.modeling.layout import Layout, StageLayout, read_layout, stage_of, walk
from pyomo_covariate.modeling.pyomo_internals import write_bounds, written_bounds

Notes = list[tuple[str, Read]]  # each with the name of its Uncertain


def thawed_layout(model: Any, layout: Layout, has_first_data: bool) -> Layout:
    """The layout of a mended copy, or `layout` itself if there is nothing to mend. Warn of what cannot be mended."""
    notes = notes_by_stage(layout, has_first_data)
    doubts: dict[str, str] = {}  # one warning for what a rule does in every stage
    for stage, own in zip(layout.stages, notes, strict=True):
        for doubt in doubts_of(stage, own):
            doubts.setdefault(doubt, stage.label)
    for doubt, label in doubts.items():
        warn(f"{label}: {doubt}")
    if not any(_can_mend(read) for own in notes for _, read in own):
        return layout
    return thaw(model.clone(), has_first_data)


def thaw(copy: Any, has_first_data: bool) -> Layout:
    """Mend a private copy of a model in place, and stop watching its Uncertains."""
    layout = read_layout(copy)
    notes = [[(name, read) for name, read in own if _can_mend(read)] for own in notes_by_stage(layout, has_first_data)]
    for stage, own in zip(layout.stages, notes, strict=True):
        for uncertain in stage.uncertain.values():
            uncertain._reads = None
            for entry in uncertain.values() if uncertain.is_indexed() else ():
                entry.__class__ = ParamData
        if own:
            _mend(stage, own)
    return read_layout(copy) if any(notes) else layout


def notes_by_stage(layout: Layout, has_first_data: bool) -> list[Notes]:
    notes: dict[int, Notes] = {id(stage.block): [] for stage in layout.stages}
    for t, stage in enumerate(layout.stages):
        for name, uncertain in stage.uncertain.items():
            reads = uncertain._reads
            if reads is None or (
                t == 0
                and not has_first_data
                and all(uncertain[i](exception=False) == seen for i, seen in reads.numbers.items())
            ):
                continue  # without data, the default is the truth
            for read in reads.notes:
                home = stage.block if read.target is None else stage_of(read.target)
                if home is None and read.kind == "param" and read.target.model() is stage.block.model():
                    home = stage.block
                notes.get(id(home), []).append((name, read))  # a deleted component, or another model's, has no home
    return [sorted(own, key=lambda note: note[1].when) for own in notes.values()]


def _can_mend(read: Read) -> bool:
    if read.kind == "fix":
        is_plain = not (has_variables(read.details) or _loses_trace(read.details))
        return is_plain and read.target.fixed and type(read.target.value) is Traced
    return read.kind in ("bigm", "hull", "piecewise")


def doubts_of(stage: StageLayout, notes: Notes) -> Iterator[str]:
    now = outline(stage.block) if any(read.kind == "code" for _, read in notes) else None
    for name, read in notes:
        default = f"the default of Uncertain '{name}'"
        if read.kind == "code":
            filename, line, then = read.details
            if then != now and not is_harmless(filename, line):
                yield (
                    f"{filename}:{line} reads {default} as a number, and the stage was changed after that. If the "
                    "number went into the model, the data cannot change it there. Write the Uncertain itself, with "
                    "Pyomo's functions such as exp and Expr_if; if the default is meant, write it as a plain number"
                )
        elif read.kind == "param":
            yield (
                f"{read.target.ctype.__name__} '{_name(read.target)}' holds {default}, and the data cannot "
                "change it. Use an Expression in its place; if the default is meant, write it as a plain number"
            )
        elif read.kind == "unknown":
            raise changed_pyomo(f"{stage.label}: it is unknown what became of {default} ({read.details})")
        elif read.kind == "other":
            yield (
                f"{read.details} has read {default}, so the bounds or constraints that it wrote may hold for that "
                "value only. Leave it out, or apply it to the extensive form"
            )
    for name, variable in _still_fixed(stage, [note for note in notes if note[1].kind in ("fix", "start")]):
        yield (
            f"Var '{_name(variable.parent_component())}' is fixed at a number taken from the default of Uncertain "
            f"'{name}', and the data cannot change it. Unfix it, and set it equal to the Uncertain in a Constraint"
        )


def _still_fixed(stage: StageLayout, notes: Notes) -> Iterator[tuple[str, Any]]:
    """The Vars that are fixed at a default and cannot be mended, each with the name of the Uncertain."""
    latest = {id(read.target): (name, read) for name, read in notes}
    for variable in stage.variables.values() if notes else ():
        # A Var with no note of its own has copied another's number.
        name, read = latest.get(id(variable)) or latest.get(id(variable.parent_component())) or notes[-1]
        is_own_fix = read.kind == "fix" and read.target is variable
        if not variable.fixed or (is_own_fix and _can_mend(read)):
            continue
        # A function such as exp gives a plain number, which may or may not have been set again since.
        is_untraced = is_own_fix and _loses_trace(read.details) and variable.value == value(read.details, False)
        if is_untraced or type(variable.value) is Traced:
            yield name, variable


def _loses_trace(expression: Any) -> bool:
    if not getattr(expression, "is_expression_type", bool)():
        return False
    is_arithmetic = expression.getname() in ("sum", "prod", "mon", "div", "pow", "neg", "abs")
    return not is_arithmetic or any(map(_loses_trace, expression.args))


def _mend(stage: StageLayout, notes: Notes) -> None:
    def of_kind(kind: str) -> list[Read]:
        return [read for _, read in notes if read.kind == kind]

    fixes = {id(read.target): read for read in of_kind("fix")}
    for read in of_kind("hull"):
        if read.target is not None:
            _restore_bounds(read.target, *read.details)
    for name, read in notes:
        if read.kind == "piecewise":
            _redo_piecewise(stage, name, read)
    _unfix(stage, list(fixes.values()))
    if not (fixes or of_kind("bigm") or of_kind("hull")):
        return
    disjunctions = Disjunctions(stage.block)
    try:
        disjunctions.redo_big_m()
        if fixes or of_kind("hull"):
            disjunctions.redo_hull()
    except NoRangeError as error:
        name = next(name for name, read in notes if read.kind != "piecewise")
        raise ModelError(
            f"{stage.label}: a GDP transformation has built the default of Uncertain '{name}' into the model, and "
            f"that cannot be undone, since {error}. Use gdp.bigm, with a bigM= that is large enough for all data"
        ) from None


def _unfix(stage: StageLayout, fixes: list[Read]) -> None:
    """The expression stands in for the Var, so that a product with another Var stays linear."""
    fixes = [read for read in fixes if not any(read.target is state.incoming for state in stage.states.values())]
    if not fixes:
        return
    formulas = {id(read.target): read.details for read in fixes}
    for _, part, _ in walk(stage.block):
        if part.ctype in (Constraint, Objective, Expression):
            for entry in part.values():
                if any(id(variable) in formulas for variable in variables_in(entry.expr)):
                    entry.set_value(replace_expressions(entry.expr, formulas))
    for read in fixes:
        variable = read.target
        variable.unfix()
        variable.value = None
        write_bounds(variable, read.details, read.details)
        if not (variable.is_integer() and isinstance(variable.parent_block().parent_component(), State)):
            variable.domain = Reals  # a fixed Var need not be in its domain


def _restore_bounds(variable: Any, bounds: tuple[Any, Any], numbers: tuple[Any, Any]) -> None:
    """Unless the user has set another bound since."""
    ends = zip(written_bounds(variable), bounds, numbers, (min, max), strict=True)
    restored = (  # the bounds of a local Var were also widened to take in 0
        bound if isinstance(now, (int, float)) and then is not None and now in (then, widest(then, 0)) else now
        for now, bound, then, widest in ends
    )
    write_bounds(variable, *restored)


def _redo_piecewise(stage: StageLayout, name: str, read: Read) -> None:
    """The incremental form holds whatever shape the data give the curve."""
    index, x, y, points, heights = read.details
    curve = read.target[index]
    if hasattr(curve, "rows"):
        return
    # Without Vars of its own, Pyomo's form goes on beyond the breakpoints.
    is_confined = any(part.ctype is Var for _, part, _ in walk(curve))
    with suppress(NoRangeError):
        low, high = range_of(x)
        are_numbers = isinstance(low, (int, float)) and isinstance(high, (int, float))
        is_confined |= heights is not None and are_numbers and points[0] <= low and high <= points[-1]
    if heights is None or not is_confined:
        raise ModelError(
            f"{stage.label}: Piecewise '{_name(read.target)}' has built the default of Uncertain '{name}' into "
            "the model. Bound its variable by numbers within its breakpoints, or write the pieces as Constraints"
        )
    for part in list(curve.component_objects(descend_into=False)):
        curve.del_component(part)
    curve.rows, curve.filled, curve.is_full = ConstraintList(), VarList(bounds=(0, 1)), VarList(within=Binary)
    filled = [curve.filled.add() for _ in points[1:]]
    for earlier, later in pairwise(filled):
        is_full = curve.is_full.add()
        curve.rows.add(later <= is_full)
        curve.rows.add(is_full <= earlier)

    def along(ends: list[Any]) -> Any:
        return ends[0] + sum((b - a) * part for (a, b), part in zip(pairwise(ends), filled, strict=True))

    curve.rows.add(x == along(points))
    excess = y - along(heights)
    curve.rows.add({Bound.Lower: excess >= 0, Bound.Upper: excess <= 0, Bound.Equal: excess == 0}[curve._bound_type])


def changed_pyomo(problem: str) -> ModelError:
    return ModelError(
        f"{problem}. Pyomo {version} has changed internals that pyomo-covariate relies on, so the model could come out "
        "wrong. Upgrade pyomo-covariate, or install Pyomo 6.11"
    )


def _name(component: Any) -> str:
    return component.getname(fully_qualified=True, relative_to=stage_of(component))
