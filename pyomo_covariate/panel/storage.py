"""A policy for many series as one file. The names here are part of the file format."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_covariate.checks import require
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.data.covariates import Encoding
from pyomo_covariate.datasets.panel import Schema
from pyomo_covariate.files.chains import dump_chain, load_chain, load_spacing
from pyomo_covariate.files.container import Arrays, part_of, prefixed, write_container
from pyomo_covariate.files.fields import dump_risk, entry, load_array, load_finite, load_number, load_risk
from pyomo_covariate.files.models import compile_same_model, dump_model, load_model
from pyomo_covariate.files.policies import blaming
from pyomo_covariate.files.user_objects import check_predictions, dump_object, load_object
from pyomo_covariate.forecasts.pooled.forecaster import TRAITS, ErrorPool, Member, Model, PooledForecaster
from pyomo_covariate.forecasts.pooled.inputs import Quantity
from pyomo_covariate.forecasts.pooled.regressions import BINS, LEAVES, BoostedTrees, FilledRegressor, Regression
from pyomo_covariate.panel.planning import SeriesPlanner, SharedModel
from pyomo_covariate.weights.fitted.predicted import Regressor

METHOD = "many series"
Trusted = Iterable[str | type]
_LISTS = "by", "ahead", "categories", "numbers"


def write_policy(path: Path, schema: Schema, forecaster: PooledForecaster, planner: SeriesPlanner) -> None:
    model, pool = planner.model, planner.pool
    arrays = {"errors": pool.errors, "traits": pool.traits}
    manifest: dict[str, Any] = {
        "method": METHOD,
        "data": {name: getattr(schema, name) for name in _LISTS}
        | {"sizes": schema.sizes, "encoding": schema.encoding.to_json()}
        | {"spacing": schema.spacing and asdict(schema.spacing)},
        "plans": {"attributes": model.attributes, "offset": model.offset, "count": planner.count}
        | {"risk": dump_risk(planner.risk), "time_limit": planner.time_limit},
        "forecast": {"length": forecaster.length, "said": forecaster.said, "neighbours": pool.neighbours, "models": []},
    }
    for part, (manifest[part], own) in {
        "model": dump_model(model.problem.program),
        "tree": dump_chain(model.problem.chain),
    }.items():
        arrays |= prefixed(part, own)
    for place, (quantity, members, blend) in enumerate(forecaster.models):
        arrays[f"{place}/blend"], saved = blend, []
        for number, (factors, regressions) in enumerate(members):
            arrays |= prefixed(f"{place}/{number}/factors", {str(i): own for i, own in enumerate(factors)})
            saved.append({"is_adjusted": bool(factors), "regressions": len(regressions)})
            for fold, regression in enumerate(regressions):
                arrays |= prefixed(f"{place}/{number}/{fold}", _dump_regression(regression))
        manifest["forecast"]["models"].append(asdict(quantity) | {"members": saved})
    write_container(path, manifest, arrays)


def _dump_regression(regression: Regression) -> dict[str, np.ndarray]:
    if isinstance(regression, BoostedTrees):
        return {name: np.atleast_1d(part) for name, part in vars(regression).items()}
    estimator = np.frombuffer(dump_object(regression.regressor.estimator), np.uint8)
    predicted = regression.predict(regression.medians[None])
    return {"estimator": estimator, "medians": regression.medians, "predicted": predicted}


def read_policy(
    path: Path, manifest: dict[str, Any], arrays: Arrays, model: Any, trusted: Trusted
) -> tuple[Schema, PooledForecaster, SeriesPlanner]:
    with blaming(path):
        chain = load_chain(entry(manifest, "tree", dict), part_of(arrays, "tree"))
        saved = load_model(entry(manifest, "model", dict), part_of(arrays, "model"), manifest["version"], chain)
        schema, plans = _load_schema(entry(manifest, "data", dict)), entry(manifest, "plans", dict)
        forecaster = _load_forecaster(entry(manifest, "forecast", dict), arrays, schema, trusted)
        attributes, limit = _texts(plans, "attributes"), load_number(plans, "time_limit")
        sizes = {**schema.sizes, **dict.fromkeys(attributes, 1)}
        fits = [{name: own.shape[1] for name, own in stage.items()} == sizes for stage in chain.outcomes]
        require(chain.repeats and all(fits), "the tree does not fit the data")
        require(entry(plans, "count", int) > 0 and (limit is None or limit > 0), "the plans' settings are impossible")
        offset, risk = entry(plans, "offset", int), load_risk(plans, len(chain.outcomes))
    problem = Problem(compile_same_model(path, model, chain, saved, False), chain)
    shared = SharedModel(problem, schema.entries, attributes, offset % len(chain.outcomes))
    schema = replace(schema, in_model=attributes)
    return schema, forecaster, SeriesPlanner(shared, forecaster.pool, plans["count"], risk, limit)


def _texts(meta: Any, name: str) -> tuple[str, ...]:
    require(all(isinstance(text, str) for text in entry(meta, name, list)), f"{name!r} is not a list of names")
    return tuple(meta[name])


def _load_schema(meta: Any) -> Schema:
    sizes, (by, ahead, categories, numbers) = entry(meta, "sizes", dict), (_texts(meta, name) for name in _LISTS)
    require(sizes and all(0 < entry(sizes, name, int) < 10**6 for name in sizes), "the sizes are impossible")
    encoding = Encoding.from_json(meta.get("encoding"))
    return Schema(by, sizes, encoding, ahead, categories, numbers, load_spacing(meta))


def _load_forecaster(meta: Any, arrays: Arrays, schema: Schema, trusted: Trusted) -> PooledForecaster:
    errors = load_array(arrays, "errors", float, (None, None, len(schema.entries)))
    traits = load_array(arrays, "traits", float, (len(errors), TRAITS * len(schema.entries) + 1))
    models = [
        _load_model(saved, part_of(arrays, str(place)), errors.shape[1], schema.cycles, trusted)
        for place, saved in enumerate(entry(meta, "models", list))
    ]
    neighbours = entry(meta, "neighbours", int)
    require(len(models) == errors.shape[2] and errors.size and 0 < neighbours <= len(errors), "the errors do not fit")
    pool = ErrorPool(errors, traits, neighbours, [model.quantity for model in models])
    return PooledForecaster(models, pool, entry(meta, "length", int), _texts(meta, "said"))


def _load_model(meta: Any, arrays: Arrays, horizon: int, cycles: Sequence[int], trusted: Trusted) -> Model:
    quantity = Quantity(entry(meta, "is_positive", bool), entry(meta, "is_whole", bool), load_finite(meta, "unit"))
    members = []
    for number, saved in enumerate(entry(meta, "members", list)):
        lengths, folds = cycles if entry(saved, "is_adjusted", bool) else [], entry(saved, "regressions", int)
        factors = [load_array(arrays, f"{number}/factors/{i}", float, (length,)) for i, length in enumerate(lengths)]
        require(0 < folds <= len(arrays) and all((own > 0).all() for own in factors), "a forecast is impossible")
        members.append(
            Member(factors, [_load_regression(part_of(arrays, f"{number}/{i}"), trusted) for i in range(folds)])
        )
    require(members and quantity.unit > 0, "a forecast is impossible")
    return Model(quantity, members, load_array(arrays, "blend", float, (horizon, 2)))


def _load_regression(arrays: Arrays, trusted: Trusted) -> Regression:
    if "estimator" in arrays:
        data = load_array(arrays, "estimator", np.uint8, (None,)).tobytes()
        regressor, medians = Regressor(load_object(data, trusted), 1), load_array(arrays, "medians", float, (None,))
        regressor.check(len(medians), 1)
        check_predictions(regressor, medians[None], load_array(arrays, "predicted", float, (1,)), data)
        return FilledRegressor(regressor, medians)
    edges, values = (
        load_array(arrays, "edges", float, (None, BINS - 2)),
        load_array(arrays, "values", float, (None, LEAVES)),
    )
    remaining = load_array(arrays, "remaining", np.int32, (len(edges), BINS, len(values)))
    (intercept,), (is_logarithm,) = (
        load_array(arrays, "intercept", float, (1,)),
        load_array(arrays, "is_logarithm", bool, (1,)),
    )
    return BoostedTrees(edges, remaining, values, float(intercept), bool(is_logarithm))
