"""Find the stages of a model and what each declares, and refuse whatever would otherwise be ignored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, SortComponents, SOSConstraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component import ActiveIndexedComponent

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.components import OnAverage, Stage, State, StateBlock, Uncertain

_REMEDIES = {
    "Disjunct": "apply gdp.bigm or gdp.hull first",
    "Disjunction": "apply gdp.bigm or gdp.hull first",
    "LogicalConstraint": "apply the transformation core.logical_to_linear first",
    "Arc": "apply the transformation network.expand_arcs first",
    SOSConstraint.__name__: "state it with binary variables (for a Piecewise, pass pw_repn='INC')",
}


@dataclass
class StageLayout:
    """What a stage declares, by name relative to the stage. Constraints and objectives are the active ones."""

    block: Any
    label: str
    variables: dict[str, Any] = field(default_factory=dict)
    constraints: dict[str, Any] = field(default_factory=dict)
    averages: list[str] = field(default_factory=list)  # which of the constraints are OnAverage
    objectives: dict[str, Any] = field(default_factory=dict)
    states: dict[str, Any] = field(default_factory=dict)
    uncertain: dict[str, Any] = field(default_factory=dict)  # whole components, not their entries
    kinds: set[type] = field(default_factory=set)  # of all its components


@dataclass(frozen=True)
class Layout:
    stages: tuple[StageLayout, ...]
    state_names: tuple[str, ...]
    sign: float  # 1 to minimise, -1 to maximise

    @cached_property
    def first_states(self) -> dict[str, Any]:
        """Each State in the first stage that has it."""
        return {name: state for stage in reversed(self.stages) for name, state in stage.states.items()}


def read_layout(model: Any) -> Layout:
    """Read and check the whole model."""
    container = find_stages(model)
    _refuse_outside_stages(model)
    stages = tuple(read_stage(container, t) for t in range(len(container.index_set())))
    state_names = dict.fromkeys(name for stage in stages for name in stage.states)
    return Layout(stages, tuple(state_names), _shared_sign(stages))


def find_stages(model: Any) -> Stage:
    """The model's one Stage component."""
    if not isinstance(model, BlockData):
        raise ModelError(f"the model is a {type(model).__name__}; give the Pyomo model that holds the Stage")
    if not model.parent_component().is_constructed():
        raise ModelError("the model is abstract; call create_instance() on it first")
    found = [component for _, component, _ in walk(model) if isinstance(component, Stage)]
    if not found:
        raise ModelError("the model has no Stage; declare m.stage = Stage(range(...), rule=...), or use from_stages")
    if len(found) > 1:
        raise ModelError(f"the model has more than one Stage ('{found[0].name}', '{found[1].name}'); keep one")
    index = found[0].index_set()
    if not (index.isfinite() and index.isordered()):
        raise ModelError(f"Stage '{found[0].name}' has an index with no order; give a list, a range or an ordered Set")
    if not len(index):
        raise ModelError(f"Stage '{found[0].name}' has 0 stage(s); give it at least two, or one for a repeating tree")
    return found[0]


def stage_names(model: Any) -> tuple[Any, ...]:
    return tuple(find_stages(model).index_set())


def read_stage(container: Stage, t: int) -> StageLayout:
    """Read the stage at position `t`."""
    index = container.index_set().at(t + 1)
    label = f"stage {t}" if index == t else f"stage {t} ({index!r})"
    if index not in container or not container[index].active:
        raise ModelError(f"{label} is deactivated or missing; activate it, or leave it out of the Stage's index")
    stage = StageLayout(container[index], label)
    for name, component, active in walk(stage.block):
        stage.kinds.add(type(component))
        if component.ctype is Var:
            stage.variables.update(entries(name, component))
        elif isinstance(component, State):
            stage.states.update(entries(name, component))
        elif isinstance(component, Uncertain):
            if len(component) > 1 and not component.index_set().isordered():
                raise ModelError(f"{label}: Uncertain '{name}' has an index with no order; give a list or ordered Set")
            stage.uncertain[name] = component
        elif isinstance(component, Stage):
            raise ModelError(f"{label}: '{name}' is a Stage inside a stage; use a Block")
        elif active and binds(component):
            if component.ctype not in (Constraint, Objective):
                raise ModelError(f"{label}: {unsolvable(name, component)}")
            kept = stage.constraints if component.ctype is Constraint else stage.objectives
            kept.update((name, entry) for name, entry in entries(name, component) if entry.active)
            if isinstance(component, OnAverage):
                stage.averages += [name for name, entry in entries(name, component) if entry.active]
    if len(stage.objectives) > 1:
        first, second, *_ = stage.objectives
        raise ModelError(f"{label}: Objectives '{first}' and '{second}' are both active; add them, or deactivate one")
    return stage


def unsolvable(name: str, component: Any) -> str:
    kind = component.ctype.__name__
    remedy = _REMEDIES.get(kind, "transform it to plain constraints, or deactivate it")
    return f"{kind} '{name}' cannot be solved as it is; {remedy}"


def stage_of(component: Any) -> Any:
    """The block of the stage that a component is, or is in; None outside the stages."""
    while component is not None and not isinstance(component, Stage):
        if isinstance(component.parent_component(), Stage):
            return component
        component = component.parent_block()
    return None


def walk(block: Any, prefix: str = "", active: bool = True) -> Iterator[tuple[str, Any, bool]]:
    """Each component under a block, with its relative name and whether the blocks above it are active.

    It enters inactive blocks, because a transformed Disjunct keeps live variables. It does not enter a Stage.
    """
    for component in block.component_objects(descend_into=False):
        if component.is_reference():
            continue
        name = prefix + component.local_name
        yield name, component, active
        if isinstance(component, StateBlock):
            yield from walk(component, prefix, active and component.active)
        elif isinstance(component, Block) and not isinstance(component, Stage):
            for entry_name, entry in entries(name, component):
                yield from walk(entry, entry_name + ".", active and entry.active)


def entries(name: str, component: Any) -> list[tuple[str, Any]]:
    """The entries of a component by name. Asking each for its own name is many times slower."""
    if not component.is_indexed():
        return [(name, entry) for entry in component.values()]
    # An unordered set is sorted, because its own order changes from one process to the next.
    return [(name + subscript(index), entry) for index, entry in component.items(SortComponents.ORDERED_INDICES)]


def subscript(index: Any) -> str:
    parts = index if type(index) is tuple else (index,)
    # The cache tells 1 from 1.0, but not within a nested tuple.
    return (_subscript_of.__wrapped__ if tuple in map(type, parts) else _subscript_of)(*parts)


@lru_cache(maxsize=2**14, typed=True)
def _subscript_of(*parts: Any) -> str:
    """Most stages have the same indices."""
    plain = [part.item() if isinstance(part, np.generic) else part for part in parts]  # its repr depends on NumPy
    return index_repr(tuple(plain) if len(plain) > 1 else plain[0])


def binds(component: Any) -> bool:
    """Whether a component restricts or scores solutions, as opposed to holding data or other components."""
    return (
        isinstance(component, ActiveIndexedComponent)
        and component.ctype is not Block
        and any(entry.active for entry in component.values())
    )


def _refuse_outside_stages(model: Any) -> None:
    for name, component, active in walk(model):
        if isinstance(component, (State, Uncertain)):
            kind = "State" if isinstance(component, State) else "Uncertain"
            raise ModelError(f"{kind} '{name}' is outside the stages; declare it in the Stage's rule")
        if active and binds(component):
            raise ModelError(
                f"{component.ctype.__name__} '{name}' is outside the stages; move it into one, or deactivate it. "
                "Stages are linked only by States, and their objectives are added up"
            )


def _shared_sign(stages: tuple[StageLayout, ...]) -> float:
    by_sign = {
        1.0 if objective.is_minimizing() else -1.0: (stage.label, name)
        for stage in reversed(stages)
        for name, objective in stage.objectives.items()
    }
    if len(by_sign) > 1:
        (label, name), (other, _) = by_sign[-1.0], by_sign[1.0]
        raise ModelError(f"{label}: Objective '{name}' maximises, but {other} minimises; give all stages one sense")
    return next(iter(by_sign), 1.0)
