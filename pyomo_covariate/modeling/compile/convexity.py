"""Cuts are valid only for convex stages. A quadratic objective is tested exactly, and other terms by sampling."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.modeling.compile.checked import CheckedModel, CheckedStage
from pyomo_covariate.modeling.compile.formulas import Formula, run, steps_behind
from pyomo_covariate.modeling.compile.polynomials import Polynomial, degree

_CURVATURE_TOLERANCE = 1e-9  # on the eigenvalues of a Hessian scaled to a unit diagonal
_CHORDS = 512
_CHORD_TOLERANCE = 1e-7  # relative to the values at the ends


def refuse_nonconvex_quadratic(program: StageProgram, formulas: FloatArray, name: str, sign: float) -> None:
    varies = len(program.quadratic.where) > 0
    samples = program.quadratic.at(formulas) if varies else program.quadratic.base[None]
    columns, places = np.unique([program.quadratic_first, program.quadratic_second], return_inverse=True)
    first, second = places.reshape(2, -1)
    for sample in np.sort(np.unique(samples, axis=0, return_index=True)[1]):
        hessian = np.zeros((len(columns), len(columns)))
        hessian[first, second] = samples[sample]
        culprit = _bends_down(hessian + hessian.T)
        if culprit is not None:
            place = f"{program.label}, sample {sample}" if varies else program.label
            raise ModelError(
                f"{place}: Objective '{name}' is not {'convex' if sign > 0 else 'concave'} in "
                f"'{program.column_names[columns[culprit]]}', taken jointly with all other variables and the "
                "incoming state, so cuts would be wrong; use the extensive form (covariate.extensive_form)"
            )


def _bends_down(hessian: FloatArray) -> int | None:
    """A column that takes part in negative curvature, if any does. The answer does not depend on units."""
    diagonal = hessian.diagonal()
    flat = diagonal <= 0
    if hessian[flat].any():
        return int(np.flatnonzero(flat & hessian.any(axis=1))[0])
    coupled = np.flatnonzero(np.count_nonzero(hessian, axis=1) > 1)
    if len(coupled) == 0:
        return None
    scale = np.sqrt(diagonal[coupled])
    values, vectors = np.linalg.eigh(hessian[np.ix_(coupled, coupled)] / np.outer(scale, scale))
    return int(coupled[np.abs(vectors[:, 0]).argmax()]) if values[0] < -_CURVATURE_TOLERANCE else None


def warn_of_nonconvex_terms(checked: CheckedModel, programs: Sequence[StageProgram]) -> None:
    """Warn once, if a chord shows a term to bend the wrong way. It may still bound a convex set, so do not refuse."""
    if not any(program.nonlinear for program in programs):
        return
    incoming = checked.initial, checked.initial
    for stage, program in zip(checked.stages, programs, strict=True):
        if len(stage.formulas) == 0:
            return
        lower, upper = program.lower.extremes(stage.formulas)[0], program.upper.extremes(stage.formulas)[1]
        lower[program.incoming], upper[program.incoming] = incoming
        incoming = lower[program.outgoing], upper[program.outgoing]
        owner = _first_nonconvex(stage, checked.layout.sign, lower, upper) if program.nonlinear else None
        if owner is not None:
            warn(
                f"{program.label}: {owner} is not convex within the bounds of its variables, so the cuts and the "
                "bound may be wrong. Write a nonlinear equality as an inequality, give the variables the bounds within "
                "which it is convex, or use the extensive form (covariate.extensive_form)"
            )
            return


def _must_be_convex(stage: CheckedStage, sign: float) -> Iterator[tuple[str, Polynomial, float]]:
    """Each nonlinear function, with a sign that must make it convex."""
    algebra = stage.algebra
    if degree(algebra.objective) > 2:
        yield f"Objective '{next(iter(algebra.layout.objectives))}'", algebra.objective, sign
    for row in algebra.rows:
        for side, end in ((1.0, row.upper), (-1.0, row.lower)):
            if degree(row.body) > 1 and end != side * math.inf:
                yield f"Constraint '{row.name}'", row.body, side


def _first_nonconvex(stage: CheckedStage, sign: float, lower: FloatArray, upper: FloatArray) -> str | None:
    rng, expander = np.random.default_rng(0), stage.algebra.expander
    points = _chords(rng, lower, upper)
    y = stage.data.samples[rng.integers(len(stage.data.samples), size=_CHORDS)]
    curves = [
        (owner, expander.as_formula({key: value for key, value in terms.items() if len(key) > 1}) * side)
        for owner, terms, side in _must_be_convex(stage, sign)
    ]
    formulas = [(owner, curve) for owner, curve in curves if isinstance(curve, Formula)]
    steps = steps_behind(expander.tape.steps, [formula.step for _, formula in formulas])
    values = run(steps, lambda kind, at: points[..., at] if kind == "column" else y[:, stage.data.place_in_y[at]])
    with np.errstate(all="ignore"):
        for owner, formula in formulas:
            start, middle, end = np.broadcast_to(values[formula.step] * formula.factor, (3, _CHORDS))
            if np.any(middle - (start + end) / 2 > _CHORD_TOLERANCE * (1 + np.abs(start) + np.abs(end))):
                return owner
    return None


def _chords(rng: np.random.Generator, lower: FloatArray, upper: FloatArray) -> FloatArray:
    """The start, middle and end of random chords, of many lengths, within the bounds."""
    reach = 10.0 ** rng.uniform(-1, 4, (_CHORDS, 1))
    nearest = np.clip(0.0, lower, upper)
    low, high = np.maximum(lower, nearest - reach), np.minimum(upper, nearest + reach)
    start, end = low + (high - low) * rng.random((2, *low.shape))
    # Some chords move only a few columns, or the convex terms would hide a concave one.
    moves = rng.random(low.shape) < float(max(len(lower), 1)) ** -rng.random((_CHORDS, 1))
    end = np.where(moves, end, start)
    return np.stack([start, (start + end) / 2, end])
