"""From the user's model to a flat one. Whatever would have to be guessed is refused here."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import inf
from numbers import Integral
from typing import Any

from pyomo.core import Block, Constraint, Objective, Param, SortComponents, Var, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression

from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.modeling.components import OnAverage, Stage, State
from pyomo_covariate.modeling.layout import binds, unsolvable
from pyomo_covariate.modeling.pyomo_internals import written_bounds
from pyomo_covariate.modeling.time_indexed import doubts
from pyomo_covariate.modeling.time_indexed.averages import as_limits
from pyomo_covariate.modeling.time_indexed.expressions import FormReader
from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Datum,
    Entry,
    FlatModel,
    Form,
    Path,
    Place,
    Row,
    Variable,
    atoms_in,
    family_of,
    text_of,
)
from pyomo_covariate.modeling.time_indexed.time_index import Family, TimeIndex


class ModelReader:
    """Reads the model and changes nothing in it. A Var counts once an active constraint or the objective uses it."""

    def __init__(self, model: Any, time: TimeIndex, uncertain: Sequence[Any], decided: Mapping[Any, Any]) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"the model is a {type(model).__name__}; give a Pyomo model")
        if not model.parent_component().is_constructed():
            raise ModelError("the model is abstract; call create_instance() on it first")
        self._time, self._forms = time, FormReader(self._atom_of)
        self._atoms: dict[int, Atom | None] = {}  # by the id of the user's entry
        self._variables: list[Variable] = []
        self._data: list[Datum] = []
        self._rows: list[Row] = []
        self._guessed: dict[Entry, Hashable] = {}  # the index of each Var whose time only its numbers tell
        self._known_times: set[Hashable] = {None}  # the indices that the user's options show to be the time
        self._too_late: set[int] = set()  # the ids of uncertain entries after the last point
        self._families: dict[Any, dict[Any, Family]] = {Var: {}, Param: {}, Constraint: {}, Objective: {}}
        self._params: dict[str, list[tuple[tuple[Any, ...], Path]]] = {}
        self._collect(model, (), (), True)
        self._collect_uncertain(uncertain)
        time.note_other_indices(family for kind in self._families.values() for family in kind.values())
        variables = list(self._families[Var].values())
        self._family_of = {id(entry): family for family in variables for entry in family.entries}
        names = list(dict.fromkeys(family.name for family in variables))
        self.decided = {
            name: _checked_timing(key, when) for key, when in decided.items() for name in _named(key, names, "decided")
        }

    def read(self, period: int | None) -> FlatModel:
        for family in self._families[Param].values():
            self._read_data(family)
        averages: list[Row] = []
        for family in self._families[Constraint].values():
            for place, constraint in zip(self._lenient_places(family), family.entries, strict=True):
                row = self._row(place, constraint)
                (averages if isinstance(family.components[-1], OnAverage) else self._rows).append(row)
        flat = FlatModel(self._variables, self._data, self._rows, *self._objective(), as_limits(averages, period))
        doubts.refuse_unused_data(flat)
        doubts.refuse_false_times(
            flat, {v: index for v, index in self._guessed.items() if index not in self._known_times}
        )
        doubts.warn_of_disorder(flat, self._time.points)
        doubts.warn_of_totals_decided_first(flat)
        doubts.warn_of_big_m(flat)
        return flat

    def _collect(self, block: Any, above: tuple[Any, ...], path: Path, is_active: bool) -> None:
        """Inactive blocks are entered, because a transformed Disjunct keeps live variables."""
        for component in block.component_objects(descend_into=False):
            kind, chain, name = component.ctype, (*above, component), component.local_name
            if component.is_reference():
                continue
            if isinstance(component, Stage | State):
                raise ModelError(f"'{component.name}' shows that the model has stages already; use it as it is")
            if kind.__name__ in ("DerivativeVar", "Integral"):
                raise ModelError(f"'{component.name}' is not discretised; apply dae.finite_difference first")
            if kind not in (Constraint, Objective) and is_active and binds(component):
                raise ModelError(unsolvable(component.name, component))
            if kind is Param:
                self._params.setdefault(family_of((*path, (name, ()))), []).append((chain, path))
            elif kind in self._families or isinstance(component, Block):
                for index, entry in component.items(SortComponents.ORDERED_INDICES):
                    own = (*path, (name, _parts(index)))
                    if isinstance(component, Block):
                        self._collect(entry, chain, own, is_active and entry.active)
                    elif kind is Var or (is_active and entry.active):
                        self._add_entry(kind, chain, own, entry)

    def _add_entry(self, kind: Any, chain: tuple[Any, ...], path: Path, entry: Any) -> None:
        shape = tuple((name, len(index)) for name, index in path)
        if (family := self._families[kind].get(shape)) is None:
            family = self._families[kind][shape] = Family(chain)
        family.paths.append(path)
        family.entries.append(entry)

    def _collect_uncertain(self, uncertain: Sequence[Any]) -> None:
        for name in dict.fromkeys(name for key in uncertain for name in _named(key, list(self._params), "uncertain")):
            for chain, path in self._params[name]:
                param = chain[-1]
                if not param.mutable:
                    raise ModelError(
                        f"Param '{param.name}' is not mutable, so Pyomo has built its numbers into the model; declare "
                        "it with mutable=True"
                    )
                made = set(param.sparse_keys())  # asking for any other entry would add it to the user's Param
                indices = param.index_set() if param.index_set().isfinite() else param.sparse_keys()
                if len(made) > 1 and param.index_set().isfinite() and not param.index_set().isordered():
                    raise ModelError(f"Param '{param.name}' has an index with no order; give a list or an ordered Set")
                for index in indices:
                    entry = param[index] if index in made else None
                    self._add_entry(Param, chain, (*path, (param.local_name, _parts(index))), entry)

    def _read_data(self, family: Family) -> None:
        """Entries outside the time, such as the demand before the first period, stay numbers."""
        places = self._time.places(family)
        if places[0].time is None or self._time.has_two_times(family):
            raise ModelError(
                f"the uncertain Param '{family.name}' needs exactly one index that is the time, to tell when each "
                "value is seen; index it by the time"
            )
        self._known_times.add(self._time.guessed_index(family))
        for place, entry in zip(places, family.entries, strict=True):
            if (place.time or 0) > len(self._time.points):
                self._too_late.add(id(entry))
            if not place.is_on_point and entry is not None:
                raise ModelError(f"the uncertain '{text_of(place.written)}' lies between two points; add it to time=")
            if place.is_on_point and place.time is not None and 1 <= place.time <= len(self._time.points):
                value = None if entry is None else entry(exception=False)
                self._data.append(Datum(stage=place.time, place=place, path=place.series, value=value))
                if entry is not None:
                    self._atoms[id(entry)] = self._data[-1]

    def _atom_of(self, leaf: Any) -> Atom | None:
        if leaf.is_indexed():
            raise ModelError(f"uses '{leaf.name}', which is no single Var or Param; pick one of its entries")
        if id(leaf) in self._too_late:
            self._too_late.clear()
            warn(
                f"the uncertain '{leaf.name}' comes after the last point of time=, {self._time.points[-1]!r}, so it "
                "is taken as known, at its present value. Add its period to time=, or put a number in its place"
            )
        if id(leaf) not in self._atoms and leaf.is_variable_type():
            if id(leaf) in self._family_of:
                self._read_variables(self._family_of[id(leaf)])
            elif not leaf.fixed:
                raise ModelError(f"uses '{leaf.name}', which is no plain Var of this model; add it, or fix it")
        return self._atoms.get(id(leaf))

    def _read_variables(self, family: Family) -> None:
        when, last = self.decided.get(family.name), len(self._time.points)
        if (when is None and all(entry.fixed for entry in family.entries)) or isinstance(when, str) or callable(when):
            places, guessed = self._lenient_places(family), None
        else:
            places, guessed = self._timed_places(family, when), self._time.guessed_index(family)
            if when is not None:
                self._known_times.add(guessed)
        if places[0].time is None and when is None:  # all are fixed, and so plain numbers
            self._atoms.update((id(entry), None) for entry in family.entries)
            return
        kind = when if isinstance(when, str) else "timed"
        if callable(when):
            stages = [self._stage_by(when, place) for place in places]
        elif isinstance(when, str):
            stages = [0 if when == "first" else last] * len(places)
        else:
            stages = [(place.time or 0) - (when or 0) for place in places]
        leads = {
            None if place.time is None else place.time - k for place, k in zip(places, stages, strict=True) if k > 0
        }
        is_regular = kind == "timed" and len(leads) < 2 and None not in leads and any(p.is_on_point for p in places)
        for place, stage, entry in zip(places, stages, family.entries, strict=True):
            keeps_name = is_regular and place.is_on_point and 0 <= stage <= last
            keeps_name = keeps_name and (not leads or (place.time or 0) - stage in leads)
            path = place.series if keeps_name else place.dated(is_regular)
            self._atoms[id(entry)] = variable = self._variable(entry, place, path, min(max(stage, 0), last), kind)
            if guessed is not None:
                self._guessed[variable] = guessed

    def _timed_places(self, family: Family, lead: int | None) -> list[Place]:
        places, name = self._time.places(family, lead is not None), family.name
        if places[0].time is None:
            numbered = " If it is indexed by some of the periods, give 0." * bool(family.columns and lead is None)
            raise ModelError(
                f"has Var '{name}', which has no time index. Say when it is decided: decided={{{name!r}: 'first'}} "
                "before anything is seen, 'last' once all is seen, or a function from its index to a time point."
                + numbered
            )
        if self._time.has_two_times(family):
            raise ModelError(
                f"has Var '{name}', with two indices that look like the time. Say when it is decided, by a function of "
                f"all its indices, as in decided={{{name!r}: lambda s, t: s}}"
            )
        return places

    def _lenient_places(self, family: Family) -> list[Place]:
        """Where the time serves only for names."""
        try:
            return self._time.places(family)
        except ModelError:
            return [Place(path, path) for path in family.paths]

    def _stage_by(self, function: Callable[..., Any], place: Place) -> int:
        point = function(*(part for _, index in place.written for part in index))
        stage = self._time.period_of(point)
        if stage is None and point not in ("first", "last"):
            raise ModelError(
                f"has '{text_of(place.written)}', for which the function in decided= gave {point!r:.80}; return a time "
                "point, 'first' or 'last'"
            )
        return stage or (0 if point == "first" else len(self._time.points))

    def _variable(self, entry: Any, place: Place, path: Path, stage: int, kind: str) -> Variable:
        variable = Variable(stage=stage, place=place, path=path, kind=kind, domain=entry.domain, value=entry.value)
        self._variables.append(variable)
        if entry.fixed:
            if entry.value is None:
                raise ModelError(f"has '{entry.name}', which is fixed at None; fix it at a number")
            variable.is_fixed, variable.lower, variable.upper = True, float(entry.value), float(entry.value)
            lower, upper = (bound if type(bound) in (int, float) else None for bound in written_bounds(entry))
            least, most = entry.domain.bounds()
            variable.bounds_if_free = _first_of(lower, least, -inf), _first_of(upper, most, inf)
            variable.is_integer = entry.is_integer() and variable.lower.is_integer()
            return variable
        variable.is_integer = entry.is_integer()
        ends, uncertain = list(entry.domain.bounds()), list[Form | None]([None, None])
        for side, (bound, tighter) in enumerate(zip(written_bounds(entry), (max, min), strict=True)):
            if bound is not None and type(bound) not in (int, float):
                form = FormReader(self._atom_of).read(bound)  # another walk is under way
                bound = None if form.terms else form.constant
                if form.terms and kind != "last" and all(atom.stage == stage for atom in atoms_in([form])):
                    uncertain[side] = form
                elif form.terms:
                    limit = place._replace(
                        written=_bound_path(place.written, side), series=_bound_path(place.series, side)
                    )
                    excess = Form({variable: 1.0}).add(form, -1.0)
                    self._rows.append(Row(limit, excess, *((-inf, 0.0) if side else (0.0, inf))))
            if bound is not None:
                ends[side] = bound if ends[side] is None else tighter(bound, ends[side])
        variable.lower = -inf if ends[0] is None else float(ends[0])
        variable.upper = inf if ends[1] is None else float(ends[1])
        variable.uncertain_bounds = uncertain[0], uncertain[1]
        return variable

    def _row(self, place: Place, constraint: Any) -> Row:
        """A range with uncertain ends becomes two rows, of which the first is added here."""
        relation = constraint.expr
        with _within("Constraint", place):
            sides = [self._forms.read(side) for side in relation.args if side is not None]
        if len(sides) == 3 and not sides[0].terms and not sides[2].terms:
            return Row(place, sides[1], sides[0].constant, sides[2].constant)
        if len(sides) == 3:
            self._rows.append(Row(place, sides.pop(0).add(sides[0], -1.0), -inf, 0.0))
        is_equality = isinstance(relation, EqualityExpression)
        if not sides[0].terms:  # keep the signs as they were written, for the duals
            return Row(place, sides[1], sides[0].constant, sides[0].constant if is_equality else inf)
        if not sides[1].terms:
            return Row(place, sides[0], sides[1].constant if is_equality else -inf, sides[1].constant)
        return Row(place, sides[0].add(sides[1], -1.0), 0.0 if is_equality else -inf, 0.0)

    def _objective(self) -> tuple[Row, Any]:
        found = [
            pair for each in self._families[Objective].values() for pair in zip(each.paths, each.entries, strict=True)
        ]
        if len(found) > 1:
            first, second = (text_of(path) for path, _ in found[:2])
            raise ModelError(f"Objectives '{first}' and '{second}' are both active; add them, or deactivate one")
        if not found:
            return Row(Place((("objective", ()),), (("objective", ()),)), Form()), minimize
        path, objective = found[0]
        with _within("Objective", place := Place(path, path)):
            return Row(place, self._forms.read(objective.expr)), objective.sense


@contextmanager
def _within(kind: str, place: Place) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        problem = str(error)
        joint = " " if problem.startswith(("has ", "uses ", "holds ", "divides ")) else ": "
        raise ModelError(f"{kind} '{text_of(place.written)}'{joint}{problem}") from None


def _first_of(*numbers: float | None) -> float:
    return next(float(number) for number in numbers if number is not None)


def _parts(index: Any) -> tuple[Any, ...]:
    return () if index is None else index if type(index) is tuple else (index,)


def _bound_path(path: Path, side: int) -> Path:
    return (*path[:-1], (f"{path[-1][0]}_{('lower', 'upper')[side]}_bound", path[-1][1]))


def _named(key: Any, names: list[str], option: str) -> list[str]:
    """A component in blocks goes by its dotted name without indices, or else by its own name."""
    if not isinstance(key, str) and hasattr(key, "parent_component") and key.parent_component() is key:
        steps: list[str] = []
        while key.parent_block() is not None:
            steps.insert(0, key.local_name)
            key = key.parent_block().parent_component()
        key = ".".join(steps)
    found = [key] if isinstance(key, str) and key in names else []
    if found := found or [name for name in names if isinstance(key, str) and name.endswith(f".{key}")]:
        return found
    close = difflib.get_close_matches(str(key), names, 1)
    advice = f"did you mean {close[0]!r}?" if close else f"it has {names!s:.200}"
    kind = "Var" if option == "decided" else "Param"
    raise ModelError(f"{option} names {str(key)!r}, which is no whole {kind} of the model; {advice}")


def _checked_timing(key: Any, when: Any) -> Any:
    if isinstance(when, Integral) and not isinstance(when, bool) and int(when) >= 0:
        return int(when)
    if callable(when) or (isinstance(when, str) and when in ("first", "last")):
        return when
    raise ModelError(
        f"decided[{str(key)!r}] is {when!r:.80}; give the number of periods ahead, 0 or more, or 'first', 'last', or a "
        "function from the Var's index to a time point"
    )
