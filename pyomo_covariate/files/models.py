"""What a policy file says of its model, and whether the model given at loading is that one."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.checks import require
from pyomo_covariate.core.compiled_model import EndValue, MultistageProgram
from pyomo_covariate.core.markov_chain import Chain, later_outcomes
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.datasets.matching import AGREES, match_stages
from pyomo_covariate.errors import DataError, ModelError, warn
from pyomo_covariate.files.cells import dump_cells, load_cells
from pyomo_covariate.files.container import Arrays
from pyomo_covariate.files.fields import entry, load_array
from pyomo_covariate.files.version_1 import can_hide_change, probed_fingerprint
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.compile.checked import check_model
from pyomo_covariate.modeling.layout import read_layout, stage_names
from pyomo_covariate.notebook import shortened

_POOLS = "optimality", "feasibility"


class SavedModel(NamedTuple):
    version: int
    states: list[str]
    fingerprints: list[str]
    unconfirmed: list[int]
    discounts: tuple[float, ...]
    end: EndValue | None


def dump_model(program: MultistageProgram) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    meta = {
        "states": program.state_names,
        "fingerprints": [stage.fingerprint for stage in program.stages],
        "unconfirmed": program.unconfirmed,
        "discounts": program.discounts,
        "has_end": program.end is not None,
    }
    if (end := program.end) is None:
        return meta, {}
    arrays = {name: np.atleast_1d(part) for name, part in end._asdict().items() if name != "cells"}
    return meta, arrays | (dump_cells("cells", end.cells) if end.cells else {})


def load_model(meta: Any, arrays: Arrays, version: int, chain: Chain) -> SavedModel:
    states, fingerprints = (entry(meta, name, list) for name in ("states", "fingerprints"))
    require(all(isinstance(text, str) for text in states + fingerprints), "the model's description is not text")
    unconfirmed = [] if version == 1 else entry(meta, "unconfirmed", list)
    require(all(type(t) is int and 0 < t < len(fingerprints) for t in unconfirmed), "an unconfirmed stage is unknown")
    require(len(fingerprints) == len(later_outcomes(chain)) + 1, "the model and the tree differ in their stages")
    given = entry(meta, "discounts", list) if version >= 3 else None
    discounts, end = read_discounts(given or None, len(chain.outcomes), chain.repeats), None
    if version >= 3 and entry(meta, "has_end", bool):
        require(not chain.repeats, "a tree that repeats has an end value")
        end = _load_end(arrays, len(states), version)
    return SavedModel(version, states, fingerprints, unconfirmed, discounts, end)


def _load_end(arrays: Arrays, states: int, version: int) -> EndValue:
    optimality, feasibility = (load_array(arrays, name, float, (None, 1 + states)) for name in _POOLS)
    if version == 3:  # it had one node
        nodes = [np.zeros(len(cuts), np.int64) for cuts in (optimality, feasibility)]
        return EndValue(optimality, nodes[0], feasibility, nodes[1], np.ones(1), np.zeros((1, 0)), np.zeros(0), 1)
    nodes = [load_array(arrays, f"{name}_nodes", np.int64, (len(arrays[name]),)) for name in _POOLS]
    shares, scales = (load_array(arrays, name, float, (None,)) for name in ("shares", "scales"))
    outcomes = load_array(arrays, "outcomes", float, (len(shares), len(scales)))
    neighbours = int(load_array(arrays, "neighbours", np.int64, (1,))[0])
    fits = set(nodes[1]) <= set(nodes[0]) == set(range(len(shares))) and 1 <= neighbours <= len(shares)
    require(fits and (shares > 0).all(), "the nodes of the end value do not fit its cuts")
    cells = load_cells(arrays, "cells", states, len(shares))
    return EndValue(optimality, nodes[0], feasibility, nodes[1], shares, outcomes, scales, neighbours, cells)


def compile_same_model(
    path: Path, model: Any, chain: Chain, saved: SavedModel, allow_nonlinear: bool
) -> MultistageProgram:
    def refusal(difference: object) -> ModelError:
        return ModelError(
            f"{path} was trained on a different model: {difference}. Load it with the model as it was then; "
            "warm_start= can carry its cuts over to a changed one"
        )

    layout, states, fingerprints = read_layout(model), saved.states, saved.fingerprints
    if len(layout.stages) != len(fingerprints):
        raise refusal(f"that had {len(fingerprints)} stages, and this has {len(layout.stages)}")
    if sorted(layout.state_names) != sorted(states):
        raise refusal(f"that had the states {list(states)!s:.300}, and this has {list(layout.state_names)!s:.300}")
    now, then = [name_as_text(name) for name in stage_names(model)], chain.labels.model_stages
    if len(now) == len(then) and match_stages(now, then) != AGREES:
        # Stages that share a rule have one fingerprint, and a name would then pick another stage's cuts.
        difference = f"that had the stages {shortened(then)}, and this has {shortened(now)}"
        if chain.repeats:
            raise refusal(difference)
        message = f"{path} was trained on a model with other names: {difference}. They are taken by position"
        warn(message)
    try:
        checked = check_model(model, later_outcomes(chain), chain.first, chain.repeats, chain.repeat_from)
    except DataError as error:
        raise refusal(f"its data do not fit this one ({error})") from error
    program, positions = compile_checked(checked, allow_nonlinear, states, allow_limits=True), range(len(fingerprints))
    found, unconfirmed = [stage.fingerprint for stage in program.stages], saved.unconfirmed
    if saved.version == 1:
        found = [probed_fingerprint(checked, t) for t in positions]
        unconfirmed = [t for t in positions[1:] if can_hide_change(checked, t)]  # no cut describes stage 0
    changed = [program.stages[t] for t in positions if found[t] != fingerprints[t]]
    if changed:
        others = f", as {'does 1 later stage' if len(changed) == 2 else f'do {len(changed) - 1} later stages'}"
        given = ", initial state or defaults" if changed[0] is program.stages[0] else ""
        raise refusal(
            f"{changed[0].label} differs in its variables, constraints, objective{given}{others * (len(changed) > 1)}"
        )
    if saved.end and len(saved.end.shares) > 1 and len(saved.end.scales) != len(program.stages[-1].uncertain_names):
        raise refusal("its end value is for other uncertain values")
    return replace(program, unconfirmed=tuple(unconfirmed), discounts=saved.discounts, end=saved.end)
