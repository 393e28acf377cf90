"""The components that declare a multistage model.

Each keeps the ctype of the Pyomo component that it extends, so writers and transformations see nothing new.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, KeysView
from functools import update_wrapper
from typing import Any

import numpy as np
from pyomo.core.base.block import Block, BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.constraint import Constraint, IndexedConstraint, ScalarConstraint
from pyomo.core.base.initializer import BoundInitializer, Initializer
from pyomo.core.base.param import IndexedParam, Param, ParamData, ScalarParam
from pyomo.core.base.PyomoModel import ConcreteModel
from pyomo.core.base.set import Reals, SetInitializer
from pyomo.core.base.units_container import units as pyomo_units
from pyomo.core.base.var import IndexedVar, ScalarVar, Var
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.frozen_defaults.reads import Reads, watched


def _in_order(index: Any) -> Any:
    """Pyomo would make an unordered set of an array, a pandas Index or the keys of a dict."""
    if isinstance(index, (dict, KeysView)):
        return list(index)
    return index.tolist() if hasattr(index, "tolist") else index


class Stage(IndexedBlock):
    """An indexed Block that holds one block per stage. A model has exactly one, under any name.

    Do not let a stage refer to the variables of another: pass what it needs through a `State`.

    Args:
        index: Any ordered set, such as `range(12)` or month names. Elsewhere `t` is the position in it, from 0.
        rule: `rule(block, index)` declares one stage. Without it the blocks start empty.
        doc: A description, as on any component.
    """

    def __init__(self, index: Any, *, rule: Callable[..., Any] | None = None, doc: str | None = None) -> None:
        if isinstance(index, (int, np.integer)):
            raise ModelError(f"Stage takes an ordered set, not a count; write Stage(range({index}), ...)")
        super().__init__(_in_order(index), rule=rule, doc=doc)


class StateData(BlockData):
    """One entry of a `State`."""

    @property
    def initial(self) -> Any:
        return self._initial[0]

    @initial.setter
    def initial(self, value: Any) -> None:
        self._start_at(value)

    def _start_at(self, value: Any) -> None:
        units = self.incoming.get_units()
        if units is not None and hasattr(value, "is_expression_type"):  # a plain number is in those units already
            value = pyomo_units.convert(value, units)
        self._initial = [value]  # in a list, or the block would adopt a Param as its own component

    def _refuse_arithmetic(self, other: Any) -> Any:
        raise ModelError(f"State '{self.name}' is in an expression; write its .incoming or its .outgoing")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __le__ = __ge__ = _refuse_arithmetic


class State(Block):
    """A quantity that one stage hands to the next, as the Vars `incoming` and `outgoing`.

    Stages are linked by the State's local name and index: `b.stored[r].incoming` is the `b.stored[r].outgoing` of
    the stage before. It need not be in every stage. Do not use it for what later stages do not need, since every
    state slows training.

    Args:
        *sets: The index sets, if any.
        initial: The value of `incoming` in the first stage that has the State: a value, dict or rule.
        bounds: The bounds of `outgoing`, as for a `Var`.
        within: The domain of `outgoing`, as for a `Var`.
        domain: Another name for `within`.
        units: The units of both Vars. An `initial` or a bound in other units is converted.
        doc: A description, as on any component.
    """

    _ComponentDataClass = StateData

    def __new__(cls, *sets: Any, **options: Any) -> Any:
        return object.__new__((IndexedState if sets else ScalarState) if cls is State else cls)

    def __init__(
        self,
        *sets: Any,
        initial: Any = None,
        bounds: Any = None,
        within: Any = None,
        domain: Any = None,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(*map(_in_order, sets), rule=_declare_state, doc=doc)
        self._units = units
        self._initial_rule = Initializer(initial)
        self._bounds_rule = BoundInitializer(bounds, self)
        if within is not None and domain is not None:
            raise ModelError("State got both within= and domain=, which mean the same; give one")
        self._domain_rule = SetInitializer(next(given for given in (within, domain, Reals) if given is not None))

    update_wrapper(__new__, __init__, assigned=())  # `help` shows the arguments of `__new__`


class ScalarState(State, ScalarBlock, StateData):
    pass


class IndexedState(State, IndexedBlock):
    pass


class StateBlock(ScalarBlock):
    """Holds States without adding to their names, so that a State can have the name of the Var that it carries."""


def _declare_state(entry: StateData, *_: Any) -> None:
    state, index = entry.parent_component(), entry.index()
    parent = state.parent_block()
    bounds = None if state._bounds_rule is None else state._bounds_rule(parent, index)
    entry.incoming = Var(units=state._units)
    entry.outgoing = Var(within=state._domain_rule(parent, index, state), bounds=bounds, units=state._units)
    entry._start_at(_entry_of(state._initial_rule, parent, index))


def _entry_of(rule: Any, parent: BlockData, index: Any) -> Any:
    """What an initializer gives for an index, or None where it gives nothing."""
    if rule is None or (rule.contains_indices() and index not in rule.indices()):
        return None
    return rule(parent, index)


class Decision(Var):
    """A `Var` that reports show. It takes the arguments of a `Var`.

    Do not use it for slacks and other bookkeeping: a plain `Var` is optimised just the same.
    """

    def __new__(cls, *sets: Any, bounds: Any = None, within: Any = Reals, **options: Any) -> Any:  # named for `help`
        return object.__new__((IndexedDecision if sets else ScalarDecision) if cls is Decision else cls)


class ScalarDecision(Decision, ScalarVar):
    pass


class IndexedDecision(Decision, IndexedVar):
    pass


class Uncertain(Param):
    """A mutable `Param` that the data fills, under its name, before the stage decides.

    It may stand in right-hand sides, bounds, costs and coefficients, inside any expression of parameters. In a
    sub-block, it takes the data named `"block.name"` if there is any, and else the data named `"name"`.

    Do not build the model from its number, as with `value()` or a `Param` made from it: that freezes the default,
    and training warns of it. Use Pyomo's own functions, such as `exp` and `Expr_if`, and an `Expression`.

    Args:
        *sets: The index sets, if any. The data's last axis follows their order.
        default: The value at stage 0, which has no data: a value, dict, rule, or list in the order of the index.
        units: Its units, as for a `Param`.
        doc: A description, as on any component.
    """

    def __new__(cls, *sets: Any, **options: Any) -> Any:
        return object.__new__((IndexedUncertain if sets else ScalarUncertain) if cls is Uncertain else cls)

    def __init__(self, *sets: Any, default: Any = None, units: Any = None, doc: str | None = None) -> None:
        super().__init__(*map(_in_order, sets), mutable=True, within=Reals, units=units, doc=doc)
        self._listed = np.ravel(default).tolist() if isinstance(default, (list, tuple, np.ndarray)) else None
        self._default_rule = Initializer(default) if self._listed is None else None
        self._reads: Reads | None = Reads()

    update_wrapper(__new__, __init__, assigned=())

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        indices = self.index_set()
        if self._listed is not None and len(self._listed) != len(indices):
            raise ModelError(
                f"Uncertain '{self.name}' has {len(indices)} entries, but its default lists {len(self._listed)}"
            )
        for position, index in enumerate(indices):
            entry = self[index]
            if entry(exception=False) is None:
                listed = self._listed
                default = listed[position] if listed else _entry_of(self._default_rule, self.parent_block(), index)
                if default is not None:
                    self[index] = default
            if entry is not self:
                entry.__class__ = UncertainData  # Param has no hook for the class of its entries

    def _home(self) -> Any:
        """Its stage, or the whole model while that is not yet a stage."""
        block = self.parent_block()
        while block.parent_block() is not None and not isinstance(block.parent_component(), Stage):
            block = block.parent_block()
        return block


class UncertainData(ParamData):
    """One entry of an indexed `Uncertain`."""

    __slots__ = ()

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return watched(self, super().__call__(*arguments, **options))


class ScalarUncertain(Uncertain, ScalarParam):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return watched(self, super().__call__(*arguments, **options))


class IndexedUncertain(Uncertain, IndexedParam):
    pass


class OnAverage(Constraint):
    """A limit that holds in expectation, and not on every path: `OnAverage(b.lost <= 0.05 * b.demand)`.

    Both sides are added up over the stages that have an OnAverage of this name, with no discount. In a cycle, it holds
    in the long run. Do not use it for what must never happen: on some paths the limit is passed.

    Args:
        *arguments: A linear inequality; or the index sets, if there is a `rule`.
        **options: Those of a `Constraint`, such as `rule`.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        is_indexed = bool(arguments) and not _is_relation(arguments[0])
        return object.__new__((IndexedOnAverage if is_indexed else ScalarOnAverage) if cls is OnAverage else cls)

    def __init__(self, *arguments: Any, rule: Any = None, **options: Any) -> None:
        if arguments and _is_relation(arguments[0]):
            arguments, options["expr"] = arguments[1:], arguments[0]
        elif rule is None and "expr" not in options:
            raise ModelError("OnAverage takes a relation, as in OnAverage(b.lost <= 0.05 * b.demand), or a rule=")
        super().__init__(*map(_in_order, arguments), **options, **({} if rule is None else {"rule": rule}))

    update_wrapper(__new__, __init__, assigned=())


class ScalarOnAverage(OnAverage, ScalarConstraint):
    pass


class IndexedOnAverage(OnAverage, IndexedConstraint):
    pass


def _is_relation(argument: Any) -> bool:
    return isinstance(argument, (RelationalExpression, bool))


def from_stages(models: Iterable[Any]) -> Any:
    """Join one model per stage into a multistage model.

    The result holds copies, so do not expect later changes to the inputs to reach it.

    Args:
        models: A `ConcreteModel` for each stage, in order. One model may stand more than once.

    Returns:
        A `ConcreteModel` with the blocks `stage[0]` to `stage[T]`.
    """
    if isinstance(models, BlockData) or not isinstance(models, Iterable):
        raise ModelError(f"from_stages takes a list of models, one per stage, not one {type(models).__name__}")
    sources = list(models)
    joined = ConcreteModel()
    joined.stage = Stage(range(len(sources)))
    for t, source in enumerate(sources):
        if not isinstance(source, BlockData):
            raise ModelError(f"stage {t}: from_stages got a {type(source).__name__}; give a ConcreteModel")
        if not source.parent_component().is_constructed():
            raise ModelError(f"stage {t}: the model is abstract; call create_instance() on it first")
        joined.stage[t].transfer_attributes_from(source.clone())
    return joined
