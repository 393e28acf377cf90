"""Many copies of one stage, each free to take its own uncertain values."""

from __future__ import annotations

import inspect
import io
import pickle
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core import Expression, value
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.core.pyomoobject import PyomoObject

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.modeling.frozen_defaults.mending import thaw
from pyomo_covariate.modeling.layout import StageLayout, stage_of, walk
from pyomo_covariate.modeling.pyomo_internals import write_value


class StageCopy(NamedTuple):
    """A block that belongs to no model yet, and its parts."""

    block: Any
    variables: dict[str, Any]
    constraints: dict[str, Any]
    uncertain: dict[str, list[Any]]  # the entries of each Uncertain
    states: dict[str, Any]
    objectives: dict[str, Any]  # at most one, deactivated
    choosers: list[Any]  # the components whose expression holds an Expr_if

    def fill(self, sizes: Mapping[str, int], y: FloatArray) -> None:
        """Set the uncertain values, once. `y` holds them side by side, as `sizes` names them."""
        numbers = iter(y.tolist())
        by_name = {name: list(islice(numbers, size)) for name, size in sizes.items()}
        for name, entries in self.uncertain.items():
            given = by_name.get(name) or by_name.get(name.rpartition(".")[2], [])
            for entry, number in zip(entries, given, strict=False):
                write_value(entry, number)
        # Keep only the branch of each Expr_if that these values pick, or HiGHS would call it nonlinear.
        for component in self.choosers:
            component.set_value(_Chooser().walk_expression(component.expr))


class StageCopier:
    """Copies a stage by unpickling it, which is several times quicker than `Block.clone`."""

    def __init__(self, stage: StageLayout) -> None:
        choosers = _make_self_contained(stage)
        for objective in stage.objectives.values():
            objective.deactivate()
        original = StageCopy(
            stage.block,
            stage.variables,
            stage.constraints,
            {name: list(component.values()) for name, component in stage.uncertain.items()},
            stage.states,
            stage.objectives,
            choosers,
        )
        stream = io.BytesIO()
        pickler = _Pickler(stream, stage.block)
        pickler.dump(original)
        self._pickled, self._shared = stream.getvalue(), pickler.shared

    def copy(self) -> StageCopy:
        return _Unpickler(self._pickled, self._shared).load()


# The hooks are methods of subclasses, since Python 3.13.0 does not let an instance set them.
class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, block: Any) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._block = block
        self.shared: list[Any] = []

    def persistent_id(self, thing: Any) -> int | None:
        """Copies share the parent's components, and whatever is not Pyomo's and so may not pickle, such as rules."""
        if isinstance(thing, ComponentBase):
            is_own = stage_of(thing) is self._block
        elif isinstance(thing, (type, InitializerBase)) or inspect.isroutine(thing):
            is_own = False
        else:
            is_own = isinstance(thing, _COPIED) or type(thing).__module__.partition(".")[0] == "pyomo"
        if is_own:
            return None
        self.shared.append(thing)
        return len(self.shared) - 1


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._shared = shared

    def persistent_load(self, position: int) -> Any:
        return self._shared[position]


_COPIED = (PyomoObject, dict, list, tuple, set, str, bytes, int, float, type(None))


def split_model(model: Any, has_first_data: bool = False) -> tuple[Any, list[StageCopier]]:
    """A clone of the model without its stages, and a copier for each stage, whose copies use the clone's Params."""
    parent = model.clone()
    layout = thaw(parent, has_first_data)
    copiers = [StageCopier(stage) for stage in layout.stages]
    container = layout.stages[0].block.parent_component()
    container.parent_block().del_component(container)
    for component in list(parent.component_objects()):
        # These may point into the stages that are now gone.
        if component.is_reference() or (component.ctype is Expression and not all(map(is_fixed, component.values()))):
            component.parent_block().del_component(component)
    return parent, copiers


def claim(model: Any, name: str, component: Any) -> Any:
    """Add a component under this very name. One of the user's that has the name gets an underscore after it."""
    taken = model.component(name)
    if hasattr(model, name):
        delattr(model, name)
    if taken is not None:
        claim(model, name + "_", taken)
    model.add_component(name, component)
    return component


def _make_self_contained(stage: StageLayout) -> list[Any]:
    """Rewrite the stage's expressions to need no other stage. Return the components that hold an Expr_if."""
    named = [entry for _, part, _ in walk(stage.block) if part.ctype is Expression for entry in part.values()]
    choosers = []
    for component in (*named, *stage.constraints.values(), *stage.objectives.values()):
        inliner, old = _Inliner(stage.block), component.expr
        new = inliner.walk_expression(old)
        if new is not old:
            component.set_value(new)
        if inliner.saw_choice:
            choosers.append(component)
    return choosers


class _Inliner(ExpressionReplacementVisitor):
    """Writes out Expressions from outside the stage, which may hold its Vars, and numbers from other stages."""

    def __init__(self, block: Any) -> None:
        super().__init__(remove_named_expressions=True)
        self._block = block
        self.saw_choice = False

    def beforeChild(self, parent: Any, node: Any, position: int) -> tuple[bool, Any]:
        self.saw_choice |= isinstance(node, Expr_ifExpression)
        if isinstance(node, ComponentBase):
            home = stage_of(node)
            if node.is_named_expression_type():
                return (False, node) if home is self._block else (True, None)
            if home is not None and home is not self._block and node.is_fixed():
                return False, value(node)
        return super().beforeChild(parent, node, position)


class _Chooser(ExpressionReplacementVisitor):
    def beforeChild(self, parent: Any, node: Any, position: int) -> tuple[bool, Any]:
        if type(node) not in native_types and node.is_named_expression_type():
            return False, node
        if isinstance(node, Expr_ifExpression) and is_fixed(node.arg(0)):
            return False, _Chooser().walk_expression(node.arg(1 if value(node.arg(0)) else 2))
        return super().beforeChild(parent, node, position)
