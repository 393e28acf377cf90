"""Terms that are not linear and reach across stages."""

from __future__ import annotations

from collections import Counter
from math import inf

from pyomo.core import Reals
from pyomo.core.expr import DivisionExpression

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.time_indexed.expressions import degree
from pyomo_covariate.modeling.time_indexed.flat import (
    Datum,
    FlatModel,
    Form,
    Path,
    Place,
    Row,
    Term,
    Variable,
    atoms_in,
    forms_in,
    renamed,
    text_of,
)


def refuse_late_factors(flat: FlatModel) -> None:
    """An earlier uncertain value arrives as a state, and a state times a variable is not convex."""
    for row in (*flat.rows, *flat.totals):
        for term in atoms_in([row.form]):
            if isinstance(term, Term) and degree(term) <= 1 < degree(term, term.stage):
                inside = atoms_in(forms_in(term))
                early = next(atom for atom in inside if isinstance(atom, Datum) and atom.stage < term.stage)
                remedy = (
                    "Multiply a ratio out, as in sum(lost) <= 0.05 * sum(demand)"
                    if isinstance(term.node, DivisionExpression) and len(term.arguments[1].terms) > 1
                    else "Decide that Var no later, with decided=, or give the later period an uncertain Param of its "
                    "own that holds the earlier value"
                )
                raise ModelError(
                    f"'{text_of(row.place.written)}' cannot be split into stages: in {term.node!s:.120}, the "
                    f"uncertain '{text_of(early.place.written)}' is a factor or an argument of something that comes "
                    f"later. {remedy}"
                )


def bound_early_terms(flat: FlatModel) -> None:
    """A partial sum is an equality, which is convex only if linear. So a term is replaced by a bound on it."""
    counts: Counter[tuple[Path, int]] = Counter()
    for row in list(flat.rows):
        terms = [atom for atom in row.form.terms if isinstance(atom, Term) and degree(atom) > 1]
        if not terms or (row.lower > -inf and row.upper < inf):
            continue
        due, name = row.form.stage, ((f"{row.place.written[-1][0]}_term", ()),)
        for term in (term for term in terms if term.stage < due):
            path = renamed(name, "", (counts[name, term.stage],))
            counts[name, term.stage] += 1
            place = Place(path, path, term.stage)
            helper = Variable(stage=term.stage, place=place, path=path, kind="helper", domain=Reals)
            excess = Form({term: row.form.terms.pop(term), helper: -1.0})
            row.form.terms[helper] = 1.0
            flat.variables.append(helper)
            ends = (-inf, 0.0) if row.upper < inf else (0.0, inf)
            flat.rows.append(Row(Place(renamed(path, "_bound"), renamed(path, "_bound")), excess, *ends))
