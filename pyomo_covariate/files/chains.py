"""A chain as JSON and plain arrays, for policy files. Nothing is pickled."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.forecast import ForecastChain
from pyomo_covariate.chains.known import KnownChain
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.markov_chain import Chain, Outcomes
from pyomo_covariate.data.covariates import Encoding
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.fields import entry
from pyomo_covariate.files.forecasts import dump_forecast, load_forecast
from pyomo_covariate.files.names import dump_names, load_names
from pyomo_covariate.files.user_objects import UnavailableTypeError
from pyomo_covariate.files.weighers import TABLE, Reader, Writer
from pyomo_covariate.weights.checks import located, require


def dump_chain(chain: Chain) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A description that `json.dumps` takes, and the arrays it names: float64, int32 or uint8, keyed `chain_<n>`."""
    if not isinstance(chain, KnownChain | LearnedChain):
        raise DataError(f"a {type(chain).__name__} cannot be saved")
    writer = Writer()
    stages = []
    for t, outcomes in enumerate(chain.outcomes):
        stage: dict[str, Any] = {"outcomes": [{"name": k, "values": writer.array(v)} for k, v in outcomes.items()]}
        if isinstance(chain, KnownChain):
            stage["transitions"] = writer.transitions(chain.steps[t])
        else:
            encoding = chain.encodings[t]
            stage["covariates"] = writer.array(chain.covariates[t])
            stage["encoding"] = None if encoding is None else encoding.to_json()
            if isinstance(chain, ForecastChain):
                stage["features"] = writer.array(chain.features[t])
            with located(f"stage {t}"):
                stage["weights"] = writer.record(chain.weighers[t])
        stages.append(stage)
    kind = "known" if isinstance(chain, KnownChain) else "learned"
    meta = {"kind": kind, "static": chain.static, "stages": stages, "names": dump_names(chain.labels)}
    if isinstance(chain, ForecastChain):
        meta |= {"kind": "forecast", "forecast": dump_forecast(chain, writer)}
    return meta, writer.arrays


def check_storable(chain: Chain) -> None:
    """Raise now the DataError that saving would raise later. Only a user's own estimator can cause one."""
    dump_chain(chain)


def load_chain(meta: Any, arrays: Mapping[str, np.ndarray], trusted: Iterable[str | type] = ()) -> Chain:
    """The inverse of `dump_chain`. A user's own types are built only if `trusted` holds them or their full names."""
    return replace(_load_chain(meta, arrays, trusted), labels=load_names(meta.get("names")))


def _load_chain(
    meta: Any, arrays: Mapping[str, np.ndarray], trusted: Iterable[str | type]
) -> KnownChain | LearnedChain:
    reader = Reader(arrays, [trusted] if isinstance(trusted, str | type) else list(trusted))
    try:
        kind, stages = entry(meta, "kind", str), entry(meta, "stages", list)
        require(kind in ("known", "learned", "forecast") and stages, "it has no stages, or is of an unknown kind")
        if kind == "known":
            return _load_known(reader, stages)
        static = entry(meta, "static", bool)
        if kind == "learned":
            return _load_learned(reader, stages, static)
        features = [reader.array(stage, "features", TABLE) for stage in stages]
        return load_forecast(meta.get("forecast"), reader, _load_learned(reader, stages, static, features), features)
    except UnavailableTypeError:
        raise
    except DataError as error:
        raise DataError(f"the saved scenario tree is damaged, or from a newer release: {error}") from error


def _load_outcomes(reader: Reader, stage: Any, n_samples: int) -> Outcomes:
    saved = entry(stage, "outcomes", list)
    outcomes = {entry(item, "name", str): reader.array(item, "values", TABLE) for item in saved}
    require(all(len(values) == n_samples for values in outcomes.values()), "the outcomes differ in number")
    return outcomes


def _load_known(reader: Reader, stages: list[Any]) -> KnownChain:
    outcomes, steps, n_nodes = [], [], 1
    for stage in stages:
        steps.append(reader.transitions(entry(stage, "transitions", dict), n_nodes))
        n_nodes = steps[-1].rows.shape[1]
        outcomes.append(_load_outcomes(reader, stage, n_nodes))
    return KnownChain(outcomes, steps)


def _load_learned(
    reader: Reader, stages: list[Any], static: bool, features: list[FloatArray] | None = None
) -> LearnedChain:
    covariates = [reader.array(stage, "covariates", TABLE) for stage in stages]
    n_samples = len(covariates[0])
    outcomes, encodings, weighers = [], [], []
    for stage, table, seen in zip(stages, covariates, features or covariates, strict=True):
        outcomes.append(_load_outcomes(reader, stage, n_samples))
        has_values = outcomes[-1] and all(values.size for values in outcomes[-1].values())
        require(has_values and len(table) == len(seen) == n_samples, "the stages differ in their number of samples")
        encoding = None if stage.get("encoding") is None else Encoding.from_json(stage["encoding"])
        require(encoding is None or len(encoding.names) == table.shape[1], "the covariates' names do not fit them")
        encodings.append(encoding)
        weighers.append(reader.weigher(stage.get("weights"), seen))
    return LearnedChain(outcomes, covariates, encodings, weighers, static, ())
