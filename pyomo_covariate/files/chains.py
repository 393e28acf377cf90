"""A chain as JSON and plain arrays. Nothing is pickled, and the keys here are part of the file format."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.forecast import CENTRED, FOLLOWS, IGNORES, ForecastChain
from pyomo_covariate.chains.known import KnownChain, returns_alike
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.chains.opened import OpenedChain
from pyomo_covariate.checks import located, require
from pyomo_covariate.core.markov_chain import Chain, Motion, Outcomes, with_columns
from pyomo_covariate.core.names import Names
from pyomo_covariate.data.covariates import Encoding
from pyomo_covariate.data.spacing import LEAPS, WEEK_MS, Spacing
from pyomo_covariate.data.time.calendar import Moment
from pyomo_covariate.datasets.arrays import entries_of
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.fields import entry, load_finite
from pyomo_covariate.files.user_objects import UnavailableTypeError
from pyomo_covariate.files.weighers import TABLE, TRIED_ROWS, VECTOR, ChainReader, ChainWriter
from pyomo_covariate.forecasts.residuals import ResidualForm
from pyomo_covariate.weights.fitted.predicted import Predicted

_LINES = "base", "slope", "next_base", "next_slope"


def dump_chain(chain: Chain) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A description that `json.dumps` takes, and the arrays it names: float64, int32 or uint8, keyed `chain_<n>`."""
    if isinstance(chain, OpenedChain):
        meta, arrays = dump_chain(chain.cycle)
        return meta | {"opened": True}, arrays
    if not isinstance(chain, KnownChain | LearnedChain):
        raise DataError(f"a {type(chain).__name__} cannot be saved")
    writer = ChainWriter()
    stages = []
    for t, outcomes in enumerate(chain.outcomes):
        stage: dict[str, Any] = {"outcomes": _dump_outcomes(writer, outcomes)}
        if isinstance(chain, KnownChain):
            stage["transitions"] = writer.transitions(chain.steps[t])
        else:
            encoding = chain.encodings[t]
            stage["covariates"] = writer.array(chain.covariates[t])
            stage["encoding"] = None if encoding is None else encoding.to_json()
            if isinstance(chain, ForecastChain):
                stage["features"] = writer.array(chain.features[t])
            with located(f"stage {t}"):
                stage["weights"] = writer.record(weigher := chain.weighers[t])
            if chain.repeats and isinstance(weigher, Predicted):
                seen = chain.features[t] if isinstance(chain, ForecastChain) else chain.covariates[t]
                stage["predicted"] = writer.array(weigher.predictor.predict(seen[:TRIED_ROWS]))
        stages.append(stage)
    kind = "known" if isinstance(chain, KnownChain) else "learned"
    meta = {"kind": kind, "static": chain.static, "stages": stages, "names": dump_names(chain.labels)}
    meta |= _dump_extras(writer, chain)
    if isinstance(chain, ForecastChain):
        meta |= {"kind": "forecast", "forecast": dump_forecast(chain, writer)}
    return meta, writer.arrays


def _dump_outcomes(writer: ChainWriter, outcomes: Outcomes) -> list[dict[str, str]]:
    return [{"name": name, "values": writer.array(values)} for name, values in outcomes.items()]


def _dump_extras(writer: ChainWriter, chain: KnownChain | LearnedChain) -> dict[str, Any]:
    """Each is left out where it does not apply, as it is in the versions before 3."""
    extras: dict[str, Any] = {"repeats": True} if chain.repeats else {}
    if chain.repeat_from:  # it is read as a line, which is then closed
        extras = {"repeat_from": chain.repeat_from}
    if chain.first is not None and "repeats" not in extras:
        extras["first"] = {"outcomes": _dump_outcomes(writer, chain.first)}
    if chain.first_shares is not None:
        extras["first_shares"] = writer.array(chain.first_shares)
    if isinstance(chain, KnownChain) and chain.markov_states:
        extras["markov_states"] = [int(count) for count in chain.markov_states]
    if chain.calendar is not None:
        extras["calendar"] = list(chain.calendar)
    if chain.spacing is not None:
        extras["spacing"] = asdict(chain.spacing) | {"open": list(chain.spacing.open)}
    return extras


def load_chain(meta: Any, arrays: Mapping[str, np.ndarray], trusted: Iterable[str | type] = ()) -> Chain:
    """The inverse of `dump_chain`. A user's own types are built only if `trusted` holds them or their full names."""
    chain = replace(_load_chain(meta, arrays, trusted), labels=load_names(meta.get("names")))
    if "repeat_from" in meta:
        chain = replace(chain, repeats=True, repeat_from=entry(meta, "repeat_from", int))
        require(isinstance(chain, KnownChain) and chain.repeat_from > 0 and returns_alike(chain), "the cycle is broken")
    if "opened" in meta and entry(meta, "opened", bool):
        require(chain.repeats and not chain.repeat_from, "the opening stage leads to no cycle")
        return OpenedChain.of(chain)
    return chain


def _load_chain(
    meta: Any, arrays: Mapping[str, np.ndarray], trusted: Iterable[str | type]
) -> KnownChain | LearnedChain:
    reader = ChainReader(arrays, [trusted] if isinstance(trusted, str | type) else list(trusted))
    try:
        kind, stages = entry(meta, "kind", str), entry(meta, "stages", list)
        require(kind in ("known", "learned", "forecast") and stages, "it has no stages, or is of an unknown kind")
        if kind == "known":
            return _load_known(reader, meta, stages)
        static = entry(meta, "static", bool)
        if kind == "learned":
            return _load_learned(reader, meta, stages, static)
        features = [reader.array(stage, "features", TABLE) for stage in stages]
        learned = _load_learned(reader, meta, stages, static, features)
        return load_forecast(meta.get("forecast"), reader, learned, features)
    except UnavailableTypeError:
        raise
    except DataError as error:
        raise DataError(f"the saved scenario tree is damaged, or from a newer release: {error}") from error


def _load_outcomes(reader: ChainReader, stage: Any, n_samples: int) -> Outcomes:
    saved = entry(stage, "outcomes", list)
    outcomes = {entry(item, "name", str): reader.array(item, "values", TABLE) for item in saved}
    require(all(len(values) == n_samples for values in outcomes.values()), "the outcomes differ in number")
    return outcomes


def _load_known(reader: ChainReader, meta: Any, stages: list[Any]) -> KnownChain:
    repeats = _repeats(meta)
    shares = reader.array(meta, "first_shares", VECTOR) if repeats or "first" in meta else None
    require(shares is None or (shares.min(initial=0) >= 0 and np.isclose(shares.sum(), 1)), "the starts are impossible")
    outcomes, steps, n_nodes = [], [], 1 if shares is None else len(shares)
    first = _load_outcomes(reader, meta["first"], n_nodes) if "first" in meta else None
    for stage in stages:
        steps.append(reader.transitions(entry(stage, "transitions", dict), n_nodes))
        n_nodes = steps[-1].rows.shape[1]
        outcomes.append(_load_outcomes(reader, stage, n_nodes))
    require(not repeats or n_nodes == len(steps[0].row_of), "the last transitions do not lead to stage 0")
    counts = entry(meta, "markov_states", list) if "markov_states" in meta else []
    fit = [type(count) is int and 0 < count <= len(step.row_of) for count, step in zip(counts, steps, strict=False)]
    require(all(fit) and len(counts) in (0, len(steps)), "the Markov states do not fit the transitions")
    first = outcomes[-1] if repeats else first
    return KnownChain(outcomes, steps, repeats=repeats, first=first, first_shares=shares, markov_states=counts)


def _load_learned(
    reader: ChainReader, meta: Any, stages: list[Any], static: bool, features: list[FloatArray] | None = None
) -> LearnedChain:
    covariates, repeats = [reader.array(stage, "covariates", TABLE) for stage in stages], _repeats(meta)
    outcomes, encodings, weighers = [], [], []
    for t, (stage, table, seen) in enumerate(zip(stages, covariates, features or covariates, strict=True)):
        n_samples = len(covariates[(t + 1) % len(stages)])  # only the stages of a cycle may differ in this
        outcomes.append(_load_outcomes(reader, stage, n_samples))
        has_values = outcomes[-1] and all(values.size for values in outcomes[-1].values())
        is_even = len(table) == len(seen) and (repeats or len(table) == n_samples)
        require(has_values and is_even, "the stages differ in their number of samples")
        encoding = None if stage.get("encoding") is None else Encoding.from_json(stage["encoding"])
        require(encoding is None or len(encoding.names) == table.shape[1], "the covariates' names do not fit them")
        encodings.append(encoding)
        predicted = reader.array(stage, "predicted", TABLE) if "predicted" in stage else None
        weighers.append(reader.weigher(stage.get("weights"), seen, n_samples, predicted))
    first = _load_outcomes(reader, meta["first"], len(covariates[0])) if "first" in meta else None
    first, calendar = outcomes[-1] if repeats else first, _load_calendar(meta, len(stages))
    chain = LearnedChain(outcomes, encodings, weighers, covariates=covariates, static=static, first=first)
    return replace(chain, repeats=repeats, calendar=calendar, spacing=load_spacing(meta))


def _repeats(meta: Any) -> bool:
    return "repeats" in meta and entry(meta, "repeats", bool)


def load_spacing(meta: Any) -> Spacing | None:
    if meta.get("spacing") is None:
        return None
    kinds = {"step": int, "monthly": bool, "open": list, "skips": str, "zero": int}
    step, monthly, steps, skips, zero = (entry(meta["spacing"], name, kind) for name, kind in kinds.items())
    are_steps = all(type(each) is int and 0 <= each < WEEK_MS for each in steps) and steps == sorted(set(steps))
    require(are_steps and 0 < step < 2**53 and abs(zero) < 2**60 and skips in ("", *LEAPS), "the spacing is impossible")
    return Spacing(step, monthly, tuple(steps), skips, zero)


def _load_calendar(meta: Any, period: int) -> list[Moment] | None:
    if "calendar" not in meta:
        return None
    saved = entry(meta, "calendar", list)
    require(len(saved) == period and isinstance(saved[0], dict), "the calendar does not fit the stages")
    fields = [name for name in ("month", "weekday", "minute", "number") if name in saved[0]]
    return [{name: entry(moment, name, int) for name in fields} for moment in saved]


def dump_forecast(chain: ForecastChain, writer: ChainWriter) -> dict[str, Any]:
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


def load_forecast(meta: Any, reader: ChainReader, learned: LearnedChain, features: list[FloatArray]) -> ForecastChain:
    saved, stages = entry(meta, "entries", list), entry(meta, "stages", list)
    entries = [(entry(item, "name", str), entry(item, "position", int)) for item in saved]
    roles = tuple(entry(item, "role", str) for item in saved)
    is_positive, is_scaled = (np.array([entry(item, flag, bool) for item in saved]) for flag in ("positive", "scaled"))
    form = ResidualForm(is_positive, is_scaled, np.array([load_finite(item, "offset") for item in saved]))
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


def dump_names(names: Names) -> dict[str, Any]:
    return asdict(names)


def load_names(saved: Any) -> Names:
    """Older files have none."""
    match saved:
        case None:
            return Names()
        case {"model_stages": own, "indexes": dict(indexes), "stages": dict(stages), "columns": dict(columns)}:
            lists = [own, saved.get("moved"), *stages.values(), *columns.values()]
            if all(isinstance(each, list) and all(map(_is_texts, each)) for each in [lists, *indexes.values()]):
                return Names(own, indexes, stages, columns, saved["moved"])
    raise DataError("the saved names of stages and columns are not lists of text")


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)
