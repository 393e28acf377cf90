"""From a flat model with its states to Pyomo blocks."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from pyomo.core import Binary, Block, ConcreteModel, Constraint, Integers, Objective, Set, Var, inequality, quicksum

from pyomo_covariate.modeling.components import Decision, OnAverage, Stage, State, StateBlock, Uncertain
from pyomo_covariate.modeling.time_indexed.expressions import applied
from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Datum,
    FlatModel,
    Form,
    PartialSum,
    Path,
    Row,
    Term,
    Variable,
    family_of,
    narrowed,
    renamed,
    text_of,
)
from pyomo_covariate.modeling.time_indexed.state_names import Carried


class StagedModel(ConcreteModel):
    """An ordinary model with a `Stage`. Printing it tells how it was made."""

    _summary = ""

    def __str__(self) -> str:
        # The extensive form is a copy of it without the stages.
        return self._summary if self.component("stage") is not None else super().__str__()

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))


@dataclass
class StagePlan:
    """All that one stage holds."""

    variables: list[Variable] = field(default_factory=list)
    data: list[Datum] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    shares: dict[Row, Form] = field(default_factory=lambda: defaultdict(Form))  # of the objective and each OnAverage
    incoming: dict[Path, Carried] = field(default_factory=dict)
    outgoing: dict[Path, Carried] = field(default_factory=dict)
    given: dict[Atom, Form] = field(default_factory=dict)  # the values of atoms that no stage decides
    initial: dict[Path, float] = field(default_factory=dict)


def plans_of(flat: FlatModel, stages: Iterable[int]) -> dict[int, StagePlan]:
    """With no states yet, and without the constants of the totals."""
    plans, elsewhere = {stage: StagePlan() for stage in stages}, StagePlan()
    for variable in flat.variables:
        plans.get(variable.stage, elsewhere).variables.append(variable)
    for datum in flat.data:
        plans.get(datum.stage, elsewhere).data.append(datum)
    for row in flat.rows:
        plans.get(row.form.stage, elsewhere).rows.append(row)
    for total in flat.totals:
        for atom, factor in total.form.terms.items():
            plans.get(atom.stage, elsewhere).shares[total].terms[atom] = factor
    return plans


class ModelWriter:
    def __init__(self, flat: FlatModel, local: Mapping[Form, dict[Atom, float]], name: str) -> None:
        self._flat, self._local = flat, local
        self.model = StagedModel(name)
        self.model.indices = Block()
        self._sets: dict[tuple[Any, ...], Any] = {}

    def write(self, plans: Sequence[StagePlan], names: Sequence[Any], repeats_from: int | None) -> StagedModel:
        self.model.stage = Stage(names)
        self._state_paths = {path for plan in plans for path in plan.outgoing}
        integers = [t for t, plan in enumerate(plans) if any(v.is_integer and not v.is_fixed for v in plan.variables)]
        # A whole number that is only passed on should not make a MIP of stages that are all continuous.
        last = max(integers, default=-1)
        for t, (plan, block) in enumerate(zip(plans, self.model.stage.values(), strict=True)):
            self._write_stage(block, plan, t <= last or (repeats_from is not None and last >= repeats_from))
        return self.model

    def _write_stage(self, block: Any, plan: StagePlan, keeps_integers: bool) -> None:
        self._values: dict[Atom, Any] = {}
        self._given = plan.given
        data = self._declare(block, [datum.path for datum in plan.data], lambda _: Uncertain)
        for datum, entry in zip(plan.data, data, strict=True):
            self._values[datum] = entry
            if datum.value is not None:
                entry.set_value(datum.value)
        helpers = {variable.path for variable in plan.variables if variable.kind == "helper"}
        paths = [variable.path for variable in plan.variables]
        variables = self._declare(block, paths, lambda path: Var if path in helpers else Decision)
        self._values.update(zip(plan.variables, variables, strict=True))
        for variable, entry in zip(plan.variables, variables, strict=True):
            self._describe(variable, entry)
        links = self._write_states(block, plan, keeps_integers)
        self._write_rows(block, _row_paths(plan.rows), list(map(self._relation, plan.rows)), Constraint)
        for side, variable in ((side, v) for v in plan.variables for side in (0, 1) if v.uncertain_bounds[side]):
            self._bound(block, variable, side)
        averages = [row for row in self._flat.averages if row in plan.shares]
        relations = [self._relation(Row(row.place, plan.shares[row], row.lower, row.upper)) for row in averages]
        self._write_rows(block, [row.place.series for row in averages], relations, OnAverage)
        name = _free_name(block, self._flat.objective.place.written[-1][0])
        cost = self._expression(plan.shares[self._flat.objective])
        block.add_component(name, Objective(expr=cost, sense=self._flat.sense))
        name = _free_name(block, "passed_on")
        self._write_rows(block, [((name, (text_of(path),)),) for path in links], list(links.values()), Constraint)

    def _describe(self, variable: Variable, entry: Any) -> None:
        entry.domain = variable.domain
        if variable.value is not None:
            entry.set_value(variable.value, skip_validation=True)
        if variable.is_fixed:
            entry.fix()
        else:
            entry.bounds = _finite(variable.lower), _finite(variable.upper)

    def _bound(self, block: Any, variable: Variable, side: int) -> None:
        """Only the domain can be the other limit on that side, since Pyomo holds one bound for each."""
        form, entry = variable.uncertain_bounds[side], self._values[variable]
        (entry.setub if side else entry.setlb)(self._expression(form))

    def _write_states(self, block: Any, plan: StagePlan, keeps_integers: bool) -> dict[Path, Any]:
        """Return what ties each outgoing state."""
        passed = {path: (each.atom, each.scale) for path, each in plan.outgoing.items()}
        for entry in (*plan.variables, *plan.data):  # a state with its name must equal it, needed or not
            if entry.path in self._state_paths:
                passed.setdefault(entry.path, (entry, 1.0))
        paths, links = list(passed | plan.incoming), dict[Path, Any]()
        if not paths:
            return links
        block.add_component(_free_name(block, "states", plan), holder := StateBlock())
        states = dict(zip(paths, self._declare(holder, paths, lambda _: State), strict=True))
        for path, each in plan.incoming.items():
            self._values[each.atom] = states[path].incoming if each.scale == 1 else states[path].incoming / each.scale
        for path, state in states.items():
            state.initial = plan.initial.get(path)
            if path not in passed:
                state.outgoing.fix(0)
                continue
            atom, scale = passed[path]
            lower, upper = sorted(scale * end for end in _range_as_state(atom))
            if path in plan.outgoing and (need := plan.outgoing[path].need).factor == scale and path != _path_of(atom):
                lower, upper = narrowed((lower, upper), (need.lower, need.upper))
            if keeps_integers and atom.is_integer and scale.is_integer():
                state.outgoing.domain = Binary if (lower, upper) == (0, 1) else Integers
            state.outgoing.bounds = _finite(lower), _finite(upper)
            links[path] = state.outgoing == self._expression(Form({atom: scale}))
        return links

    def _write_rows(self, block: Any, paths: Sequence[Path], relations: Sequence[Any], kind: Any) -> None:
        for (parent, name), members in _by_component(paths).items():
            own = {_key(paths[i][-1][1]): relations[i] for i in members}
            component = kind(expr=own[None]) if None in own else kind(self._set(own), rule=own)
            self._parent(block, parent).add_component(name, component)

    def _declare(self, block: Any, paths: Sequence[Path], kind_of: Callable[[Path], Any]) -> list[Any]:
        """The entry at each path."""
        entries: list[Any] = [None] * len(paths)
        for (parent, name), members in _by_component(paths).items():
            keys, kind = [_key(paths[i][-1][1]) for i in members], kind_of(paths[members[0]])
            component = kind() if keys == [None] else kind(self._set(keys))
            self._parent(block, parent).add_component(name, component)
            for i, key in zip(members, keys, strict=True):
                entries[i] = component[key]
        return entries

    def _parent(self, block: Any, path: Path) -> Any:
        for name, index in path:
            if block.component(name) is None:
                block.add_component(name, Block(Set(dimen=None)) if index else Block())
            component = block.component(name)
            if index and _key(index) not in component.index_set():
                component.index_set().add(_key(index))
            block = component[_key(index)]
        return block

    def _set(self, keys: Iterable[Any]) -> Any:
        """Most stages have the same indices, and a Set is slow to make."""
        keys = tuple(keys)
        if keys not in self._sets:
            sizes = {len(key) if type(key) is tuple else 1 for key in keys}
            self._sets[keys] = Set(initialize=keys, dimen=sizes.pop() if len(sizes) == 1 else None)
            self.model.indices.add_component(f"set_{len(self._sets)}", self._sets[keys])
        return self._sets[keys]

    def _relation(self, row: Row) -> Any:
        body = self._expression(Form(self._local.get(row.form, row.form.terms)))
        lower, upper = row.lower - row.form.constant, row.upper - row.form.constant
        if lower == upper:
            return body == lower
        return body <= upper if lower == -inf else body >= lower if upper == inf else inequality(lower, body, upper)

    def _expression(self, form: Any) -> Any:
        if not isinstance(form, Form):
            return form
        terms = self._local.get(form, form.terms)
        parts = [self._value(atom) if factor == 1 else factor * self._value(atom) for atom, factor in terms.items()]
        parts += [form.constant] * bool(form.constant or not parts)
        return parts[0] if len(parts) == 1 else quicksum(parts)

    def _value(self, atom: Atom) -> Any:
        if atom not in self._values:
            if atom in self._given:
                self._values[atom] = self._expression(self._given[atom])
            elif isinstance(atom, PartialSum):
                self._values[atom] = self._expression(Form(atom.terms))
            else:
                assert isinstance(atom, Term)
                self._values[atom] = applied(atom, list(map(self._expression, atom.arguments)))
        return self._values[atom]


def _row_paths(rows: Sequence[Row]) -> list[Path]:
    """Without the time, unless a constraint then has two entries of one name."""
    counts = Counter(row.place.series for row in rows)
    crowded = {family_of(path) for path, count in counts.items() if count > 1}
    paths = [row.place.dated(False) if family_of(row.place.series) in crowded else row.place.series for row in rows]
    crowded, seen = {family_of(path) for path, count in Counter(paths).items() if count > 1}, Counter[Path]()
    for i, path in enumerate(paths):
        if family_of(path) in crowded:
            paths[i] = renamed(path, "", (seen[path],))
            seen[path] += 1
    return paths


def _by_component(paths: Sequence[Path]) -> dict[tuple[Path, str], list[int]]:
    members = defaultdict(list)
    for i, path in enumerate(paths):
        members[path[:-1], path[-1][0]].append(i)
    return members


def _key(index: tuple[Any, ...]) -> Any:
    return None if not index else index[0] if len(index) == 1 else index


def _range_as_state(atom: Atom) -> tuple[float, float]:
    """A policy may be given another value than the one that is fixed."""
    if isinstance(atom, Variable) and atom.is_fixed:
        return min(atom.lower, atom.bounds_if_free[0]), max(atom.upper, atom.bounds_if_free[1])
    return atom.lower, atom.upper


def _path_of(atom: Atom) -> Path | None:
    return getattr(atom, "path", None)


def _finite(end: float) -> float | None:
    return end if abs(end) < inf else None


def _free_name(block: Any, name: str, plan: StagePlan | None = None) -> str:
    coming = {row.place.series[0][0] for row in plan.rows} if plan else ()
    while hasattr(block, name) or name in coming:
        name += "_"
    return name
