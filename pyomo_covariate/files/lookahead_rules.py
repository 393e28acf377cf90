"""A look-ahead rule as JSON and plain arrays. The names here are part of the file format."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.known import KnownChain
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.checks import require
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.datasets.arrays import entries_of
from pyomo_covariate.files import cut_rules
from pyomo_covariate.files.chains import dump_chain, load_chain
from pyomo_covariate.files.container import Arrays, part_of, prefixed
from pyomo_covariate.files.fields import dump_risk, entry, load_array, load_number, load_risk
from pyomo_covariate.files.weighers import INDICES, TABLE, TRIED_ROWS, ChainReader, ChainWriter
from pyomo_covariate.lookahead.forecaster import (
    BIAS_FEATURES,
    KINDS,
    SPREAD_FEATURES,
    Forecaster,
    Part,
    Past,
    StageForecaster,
    or_constant,
)
from pyomo_covariate.lookahead.rule import LookaheadRule
from pyomo_covariate.lookahead.scenarios import ChainScenarios, ForecastScenarios, ScenarioMaker, coming_stages

_FLAGS = "is_positive", "is_whole", "is_binary"
_TIME = "datetime64[ms]"


def dump_rule(rule: LookaheadRule) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    maker, arrays = rule.maker, dict[str, np.ndarray]()
    meta: dict[str, Any] = {"risk": dump_risk(rule.risk), "time_limit": rule.time_limit, "scenarios": None, "end": None}
    if isinstance(maker, ChainScenarios):
        meta["scenarios"] = {"kind": "chain", "count": maker.count, "horizon": maker.horizon, "seed": maker.seed}
    elif isinstance(maker, ForecastScenarios):
        forecaster, arrays = _dump_forecaster(maker.forecaster, rule.problem)
        meta["scenarios"] = {"kind": "forecast", "count": maker.count, "horizon": maker.horizon, **forecaster}
    if rule.trained is not None:
        parts = {
            "tree": dump_chain(rule.trained.approximation.problem.chain),
            "rule": cut_rules.dump_rule(rule.trained),
        }
        meta["end"] = {name: description for name, (description, _) in parts.items()}
        for name, (_, own) in parts.items():
            arrays |= prefixed(f"end/{name}", own)
    return meta, arrays


def load_rule(problem: Problem, meta: Any, arrays: Arrays, trusted: Iterable[str | type]) -> LookaheadRule:
    maker, trained, limit = None, None, load_number(meta, "time_limit")
    require(limit is None or limit > 0, "the time limit is not positive")
    if meta.get("scenarios") is not None:
        maker = _load_maker(problem, entry(meta, "scenarios", dict), arrays, trusted)
    if meta.get("end") is not None:
        end = entry(meta, "end", dict)
        chain = load_chain(entry(end, "tree", dict), part_of(arrays, "end/tree"), trusted)
        shapes = [
            [{name: own.shape[1] for name, own in stage.items()} for stage in each.outcomes]
            for each in (chain, problem.chain)
        ]
        require(shapes[0] == shapes[1] and chain.repeats == problem.chain.repeats, "the end's tree does not fit")
        trained = cut_rules.load_rule(
            Problem(problem.program, chain), entry(end, "rule", dict), part_of(arrays, "end/rule"), None
        )
    return LookaheadRule(problem, maker, trained, load_risk(meta, len(problem.order.leading)), limit)


def _load_maker(problem: Problem, saved: Any, arrays: Arrays, trusted: Iterable[str | type]) -> ScenarioMaker:
    kind, count, horizon = entry(saved, "kind", str), entry(saved, "count", int), entry(saved, "horizon", int)
    require(count > 0 and 0 < horizon < 10**6, "the number of scenarios or of their stages is impossible")
    if kind == "chain" and isinstance(problem.chain, KnownChain):
        require(entry(saved, "seed", int) >= 0, "the seed is negative")
        return ChainScenarios(problem, horizon, count, saved["seed"])
    require(kind == "forecast" and isinstance(problem.chain, LearnedChain), "the scenarios do not fit the tree")
    return ForecastScenarios(problem, _load_forecaster(problem, saved, arrays, trusted), count)


def _dump_forecaster(forecaster: Forecaster, problem: Problem) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    writer, stages, arrays = ChainWriter(), [], dict[str, np.ndarray]()
    for t, stage in enumerate(forecaster.stages):
        tried, (kind, labels, summaries) = _tried_rows(problem, t), stage.past
        own = [
            {"predictor": writer.record(predictor), "places": writer.array(places.astype(np.int32))}
            | {"predicted": writer.array(predictor.predict(tried))}
            for predictor, places in stage.own
        ]
        stages.append(
            {"own": own, "label": kind, "labels": (labels.astype(np.int64) if kind == "time" else labels).tolist()}
        )
        parts = {name: getattr(stage, name) for name in ("bias", "spread", "least_spread", "errors")}
        arrays |= prefixed(str(t), parts | {"summaries": summaries})
    flags = {name: getattr(forecaster, name).tolist() for name in _FLAGS}
    return {"stages": stages, "reach": forecaster.reach, **flags}, arrays | writer.arrays


def _load_forecaster(problem: Problem, saved: Any, arrays: Arrays, trusted: Iterable[str | type]) -> Forecaster:
    chain, reader, reach = problem.chain, ChainReader(arrays, trusted), entry(saved, "reach", dict)
    entries, flags = entries_of(chain.outcomes[0]), [entry(saved, name, list) for name in _FLAGS]
    require(all(len(own) == len(entries) for own in flags), "the limits do not fit the uncertain values")
    require(all(name in chain.outcomes[0] and type(own) is int for name, own in reach.items()), "a reach is unknown")
    require(len(entry(saved, "stages", list)) == len(chain.outcomes), "the forecasts do not fit the stages")
    stages = []
    for t, stage in enumerate(saved["stages"]):
        cells = len(KINDS) if reach else 1, len(coming_stages(problem, t, saved["horizon"])), len(entries)
        samples, width = len(problem.y[problem.order.after(t)]), chain.covariates[t].shape[1]
        own = [
            _load_part(reader, part, _tried_rows(problem, t), cells[1] * cells[2]) for part in entry(stage, "own", list)
        ]
        shapes = {
            "bias": (*cells, BIAS_FEATURES + width),
            "spread": (*cells, SPREAD_FEATURES + width),
            "least_spread": cells,
            "errors": (cells[0], samples, *cells[1:]),
            "summaries": (samples, width + 2 * len(entries)),
        }
        parts = {name: load_array(arrays, f"{t}/{name}", float, shape) for name, shape in shapes.items()}
        past = Past(*_load_labels(stage, samples), parts.pop("summaries"))
        stages.append(StageForecaster(own, **parts, past=past))
    return Forecaster(stages, entries, reach, *np.array([[flag is True for flag in own] for own in flags]))


def _load_part(reader: ChainReader, saved: Any, covariates: FloatArray, size: int) -> Part:
    places, predicted = reader.array(saved, "places", INDICES), reader.array(saved, "predicted", TABLE)
    require(
        predicted.shape == (len(covariates), len(places)) and ((places >= 0) & (places < size)).all(),
        "a forecast has no place",
    )
    return Part(reader.predictor(saved.get("predictor"), covariates, predicted), places)


def _load_labels(stage: Any, samples: int) -> tuple[str, np.ndarray]:
    kind, labels = entry(stage, "label", str), entry(stage, "labels", list)
    are_numbers = all(type(label) is int and abs(label) < 2**62 for label in labels)
    fit = are_numbers or (kind == "path" and all(isinstance(label, str) for label in labels))
    require(fit and len(labels) == samples and kind in ("time", "row", "path"), "the labels do not fit the samples")
    return kind, np.array(labels, _TIME if kind == "time" else None)


def _tried_rows(problem: Problem, t: int) -> FloatArray:
    return or_constant(problem.chain.covariates[t][:TRIED_ROWS])
