"""Rewrite what is decided "last", which as written would need every earlier period as a state.

All three rewrites leave the optimum as it was.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from math import inf

from pyomo.core import Reals

from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    FlatModel,
    Form,
    Path,
    Place,
    Row,
    Term,
    Variable,
    atoms_in,
    forms_in,
    range_of,
    renamed,
)
from pyomo_covariate.modeling.time_indexed.time_index import changed


def substitute_totals(flat: FlatModel) -> list[Variable]:
    """A Var that only names a part of the objective gives way to its definition. Return those Vars."""
    rows_of, gone, found = _rows_by_last_variable(flat), set(), []
    limited = {atom for row in flat.averages for atom in row.form.terms}
    pending = list(rows_of)
    for variable in pending:
        rows = [row for row in rows_of[variable] if row not in gone]
        if len(rows) != 1 or variable.is_integer or variable in limited:
            continue
        row, price = rows[0], flat.objective.form.terms.get(variable, 0.0)
        if row.lower != row.upper or not price:
            continue
        factor = row.form.terms[variable]
        rest = {atom: -value / factor for atom, value in row.form.terms.items() if atom is not variable}
        definition = Form(rest, (row.lower - row.form.constant) / factor)
        least, most = (end + definition.constant for end in range_of(rest))
        if least < variable.lower or most > variable.upper:
            continue
        del flat.objective.form.terms[variable]
        flat.objective.form.add(definition, price)
        gone.add(row)
        found.append(variable)
        pending += [atom for atom in rest if isinstance(atom, Variable) and atom in rows_of]
    substituted = set(found)
    flat.rows = [row for row in flat.rows if row not in gone]
    flat.variables = [variable for variable in flat.variables if variable not in substituted]
    return found


def decide_once_known(flat: FlatModel) -> None:
    """Waiting longer tells nothing, so a month's peak is decided as that month ends."""
    rows_of, seen = _rows_by_last_variable(flat), set()
    for start in rows_of:
        if start in seen:
            continue
        linked, stage = [start], 0
        seen.add(start)
        for variable in linked:
            for atom in (atom for row in rows_of[variable] for atom in row.form.terms):
                if not isinstance(atom, Variable) or atom not in rows_of:
                    stage = max(stage, atom.stage)
                elif atom not in seen:
                    seen.add(atom)
                    linked.append(atom)
        for variable in linked:
            variable.stage = stage or variable.stage


def find_series(flat: FlatModel) -> None:
    """An index that only tells the stage, such as the month of a peak, is the time of a Var that has no other."""
    families = defaultdict(list)
    for variable in flat.variables:
        if variable.place.time is None and variable.kind != "first":
            families[tuple((name, len(index)) for name, index in variable.path)].append(variable)
    for shape, variables in families.items():
        dropped: dict[tuple[int, int], tuple[()]] = {}
        for step, part in ((step, part) for step, (_, size) in enumerate(shape) for part in range(size)):
            pairs = {(variable.stage, variable.path[step][1][part]) for variable in variables}
            if 1 < len(pairs) == len(dict(pairs)) == len({value for _, value in pairs}):
                dropped[step, part] = ()
        for variable in variables:
            variable.place = variable.place._replace(series=changed(variable.path, dropped))


def track_extremes(flat: FlatModel) -> list[Variable]:
    """Of many limits on one late Var, only the tightest so far needs to be carried. Return those Vars."""
    late = _rows_by_last_variable(flat)
    groups: dict[tuple[tuple[tuple[Variable, float], ...], float], list[tuple[Row, Form]]] = defaultdict(list)
    for row in dict.fromkeys(row for rows in late.values() for row in rows):
        own = [(atom, value) for atom, value in row.form.terms.items() if isinstance(atom, Variable) and atom in late]
        own.sort(key=lambda item: repr(item[0].path))
        rest = Form({atom: value for atom, value in row.form.terms.items() if atom not in late}, row.form.constant)
        if row.lower < row.upper and rest.terms and rest.stage < own[0][0].stage:
            scale = own[0][1]
            for end, way in ((row.lower, 1.0), (row.upper, -1.0)):
                if abs(end) < inf:
                    key = tuple((atom, float(f"{value / scale:.14g}")) for atom, value in own)
                    groups[key, way if scale > 0 else -way].append((row, Form({}, end / scale).add(rest, -1 / scale)))
    groups = {key: limits for key, limits in groups.items() if len(limits) > 1}
    covered: dict[Row, int] = defaultdict(int)
    names: set[tuple[Path, int]] = set()
    for (terms, way), limits in groups.items():
        for row, _ in limits:
            covered[row] += 1
        flat.rows += _running_extreme(flat, terms, way, limits, names)
    flat.rows = [row for row in flat.rows if covered.get(row) != (row.lower > -inf) + (row.upper < inf)]
    return [terms[0][0] for terms, _ in groups]


def _running_extreme(
    flat: FlatModel,
    terms: tuple[tuple[Variable, float], ...],
    way: float,
    limits: list[tuple[Row, Form]],
    names: set[tuple[Path, int]],
) -> Iterator[Row]:
    """The sum of `terms` is at least each limit if `way` is 1, and at most each if it is -1."""
    owner, total = terms[0][0], Form(dict[Atom, float](terms))
    by_stage = defaultdict(list)
    for row, limit in limits:
        by_stage[limit.stage].append((row, limit))
    stages, path = range(min(by_stage), owner.stage), renamed(owner.place.series, "_so_far")
    while any((path, stage) in names for stage in stages):
        path = renamed(path, "_")
    names.update((path, stage) for stage in stages)

    def oriented(form: Form) -> list[float]:
        return sorted(way * (end + form.constant) for end in range_of(form.terms))

    def beyond(place: Place, form: Form, limit: Form) -> Row:
        return Row(place, Form().add(limit, way).add(form, -way), upper=0.0)

    least, cap = oriented(total)
    most, extremes = least, []
    for stage in stages:
        for _, limit in by_stage[stage]:
            least, most = (max(pair) for pair in zip((least, most), oriented(limit), strict=True))
        lower, upper = sorted([way * min(least, cap), way * min(most, cap)])
        place = Place(path, path, stage)
        extreme = Variable(stage=stage, place=place, path=path, kind="helper", domain=Reals, lower=lower, upper=upper)
        flat.variables.append(extreme)
        extremes.append(Form({extreme: 1.0}))
        yield from (beyond(row.place, extremes[-1], limit) for row, limit in by_stage[stage])
    kept = renamed(path, "_holds")
    yield from (beyond(Place(kept, kept), later, earlier) for earlier, later in pairwise([*extremes, total]))


def _rows_by_last_variable(flat: FlatModel) -> dict[Variable, list[Row]]:
    """Those inside a nonlinear term are left as they are."""
    rows_of: dict[Variable, list[Row]] = {v: [] for v in flat.variables if v.kind == "last" and not v.is_fixed}
    if rows_of:
        terms = [atom for row in (*flat.rows, *flat.totals) for atom in row.form.terms if isinstance(atom, Term)]
        inside = set(atoms_in(form for term in terms for form in forms_in(term)))
        rows_of = {variable: [] for variable in rows_of if variable not in inside}
        for row in flat.rows:
            for atom in row.form.terms:
                if isinstance(atom, Variable) and atom in rows_of:
                    rows_of[atom].append(row)
    return rows_of
