"""The `end_value` option."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_covariate.core.compiled_model import EndValue, MultistageProgram
from pyomo_covariate.data.time.calendar import stage_at_end
from pyomo_covariate.errors import ModelError
from pyomo_covariate.policy import Policy


def read_end_value(option: Any, program: MultistageProgram, repeats: bool) -> EndValue | None:
    """The last stage stands for the policy's stage that its name tells, or else for the one at its position."""
    if option is None:
        return None
    policy, stage = option if isinstance(option, tuple) and len(option) == 2 else (option, None)
    if repeats:
        raise ModelError("a tree that repeats has no end; leave end_value out")
    if not isinstance(policy, Policy) or not policy._problem.order.repeats:
        raise ModelError("end_value must be a policy that was trained on a repeating tree, or (policy, stage)")
    if policy._problem.order.repeat_from:
        raise ModelError("end_value has stages before its cycle; fix what they decide, and train the cycle alone")
    other = policy._problem.program
    if sorted(other.state_names) != sorted(program.state_names):
        raise ModelError(
            f"end_value has the states {list(other.state_names)}, and this model {list(program.state_names)}; they "
            "must be the same"
        )
    if other.sign != program.sign:
        raise ModelError("one of end_value and this model minimises, and the other maximises; give both one sense")
    columns = program.stages[-1].column_names
    if absent := [name for name in program.state_names if f"{name}.outgoing" not in columns]:
        raise ModelError(f"{program.stages[-1].label} lacks the State {absent[0]!r}, which end_value needs")
    last = program.stages[-1]
    is_fixed = last.lower.base[last.outgoing] == last.upper.base[last.outgoing]
    for name, column in zip(program.state_names, np.where(is_fixed, last.outgoing, -1), strict=True):
        if column >= 0 and column not in (*last.matrix_columns, *last.lower.where, *last.upper.where):
            raise ModelError(f"{last.label} does not set the State {name!r}, which end_value needs; tie it to a Var")
    if stage is None:
        t = stage_at_end(program.stage_names, other.stage_names, policy._problem.chain)
    else:
        t = policy._stage(stage)
    return policy._end_value(t, program.stages[-1]).reordered(
        [other.state_names.index(name) for name in program.state_names]
    )
