"""What a chain with a forecast holds beyond a learned one. The names here are part of the file format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.forecast import CENTRED, FOLLOWS, IGNORES, ForecastChain
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.chains.paths import entries_of
from pyomo_covariate.core.markov_chain import Motion, with_columns
from pyomo_covariate.files.fields import entry, load_finite
from pyomo_covariate.files.weighers import TABLE, TRIED_ROWS, VECTOR, Reader, Writer
from pyomo_covariate.forecasts.errors import Form
from pyomo_covariate.weights.checks import located, require

_LINES = "base", "slope", "next_base", "next_slope"


def dump_forecast(chain: ForecastChain, writer: Writer) -> dict[str, Any]:
    entries = [
        {"name": name, "position": position, "role": role, "positive": positive, "scaled": scaled, "offset": offset}
        for (name, position), role, positive, scaled, offset in zip(
            chain.entries, chain.roles, *(part.tolist() for part in chain.form), strict=True
        )
    ]
    stages = []
    for t, predictor in enumerate(chain.predictors):
        arrays = {
            "predicted": predictor.predict(chain.covariates[t][:TRIED_ROWS]),
            "floors": np.where(chain.form.is_positive, chain.floors[t], 0.0),
            "centres": chain.centres[t],
            "real": np.column_stack([chain.real_outcomes[t][name][:, position] for name, position in chain.entries]),
        }
        if chain.motions:
            arrays |= {name: getattr(chain.motions[t], name) for name in (*_LINES, "seen")}
        with located(f"stage {t}"):
            stages.append({"predictor": writer.record(predictor)} | {k: writer.array(v) for k, v in arrays.items()})
    return {"entries": entries, "stages": stages}


def load_forecast(meta: Any, reader: Reader, learned: LearnedChain, features: list[FloatArray]) -> ForecastChain:
    saved, stages = entry(meta, "entries", list), entry(meta, "stages", list)
    entries = [(entry(item, "name", str), entry(item, "position", int)) for item in saved]
    roles = tuple(entry(item, "role", str) for item in saved)
    is_positive, is_scaled = (np.array([entry(item, flag, bool) for item in saved]) for flag in ("positive", "scaled"))
    form = Form(is_positive, is_scaled, np.array([load_finite(item, "offset") for item in saved]))
    is_known = all(set(entries) <= set(entries_of(outcomes)) for outcomes in learned.outcomes)
    require(is_known and len(set(entries)) == len(entries) > 0, "the forecast is of values that the tree lacks")
    require(set(roles) <= {FOLLOWS, CENTRED, IGNORES} and len(stages) == len(features), "the forecast does not fit")
    following = tuple(own for own, role in zip(entries, roles, strict=True) if role == FOLLOWS)
    width = len(entries)

    def array(stage: Any, name: str, *shape: int) -> FloatArray:
        values = reader.array(stage, name, TABLE if len(shape) == 2 else VECTOR)
        require(values.shape == shape, f"the forecast's {name!r} has the wrong shape")
        return values

    predictors, motions, real_outcomes = [], [], []
    for stage, covariates, outcomes in zip(stages, learned.covariates, learned.outcomes, strict=True):
        count = len(next(iter(outcomes.values())))
        predicted = array(stage, "predicted", min(len(covariates), TRIED_ROWS), width)
        predictors.append(reader.predictor(stage.get("predictor"), covariates, predicted))
        real_outcomes.append(with_columns(outcomes, entries, array(stage, "real", count, width)))
        if following:
            lines = [array(stage, name, count, len(following)) for name in _LINES]
            motions.append(Motion(following, *[*lines, array(stage, "seen", 3, len(following))]))
    floors, centres = (np.array([array(stage, name, width) for stage in stages]) for name in ("floors", "centres"))
    chain = ForecastChain(
        **vars(replace(learned, motions=motions)),
        real_outcomes=real_outcomes,
        entries=entries,
        roles=roles,
        form=form,
        predictors=predictors,
        floors=np.where(form.is_positive, floors, -np.inf),
        centres=centres,
        features=features,
    )
    for covariates, own in zip(learned.covariates, features, strict=True):
        expected = len(covariates), covariates.shape[1] * chain.sees_x + roles.count(CENTRED)
        require(own.shape == expected, "the weights are for other features")
    return chain
