"""A compiled model together with its data: what any kind of policy is trained on."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.core.markov_chain import Chain, Outcomes, Transitions
from pyomo_covariate.core.stage_order import StageOrder, require_discounted
from pyomo_covariate.errors import DataError

_NEGLIGIBLE_WEIGHT = 1e-4


class Problem:
    """A program with its chain: the order of the stages, and each sample's values as its stage takes them."""

    def __init__(self, program: MultistageProgram, chain: Chain) -> None:
        self.program, self.chain = program, chain
        self.horizon = len(program.stages) - 1
        count = len(program.stages)
        self.order = StageOrder.cycle(count, chain.repeat_from) if chain.repeats else StageOrder.line(count)
        self.discounts = program.discounts or (1.0,) * len(self.order.leading)
        if chain.repeat_from and program.discounts:
            require_discounted(program.discounts[chain.repeat_from :])
        # Both are by stage, then by sample. A stage without data has one sample: the defaults.
        self.y = [stage.default[None] for stage in program.stages]
        if chain.first is not None:
            self.y[0] = self.y_of(0, chain.first, len(chain.transitions(0).row_of))
        for t, outcomes in zip(self.order.leading, chain.outcomes, strict=True):
            count = len(next(iter(outcomes.values()))) if outcomes else chain.transitions(t).rows.shape[1]
            self.y[self.order.after(t)] = self.y_of(self.order.after(t), outcomes, count)
        self.data = [self.data_of(t, y) for t, y in enumerate(self.y)]

    def with_stages(self, stages: Sequence[StageProgram]) -> Problem:
        """They must take the same data."""
        other = copy.copy(self)
        other.program = replace(self.program, stages=tuple(stages))
        return other

    def y_of(self, t: int, outcomes: Outcomes, count: int = 1) -> FloatArray:
        """The uncertain values that stage `t` declares, side by side in its order."""
        return np.hstack([np.zeros((count, 0)), *(outcomes[name] for name in self.program.stages[t].uncertain)])

    def data_of(self, t: int, y: FloatArray) -> FloatArray:
        return np.array(self.program.stages[t].evaluate(y), float, order="C")

    def first_transitions(self, start: FloatArray | None) -> Transitions:
        """From the given start, or else from each start in the data."""
        return self.chain.transitions(0) if start is None else self.chain.transitions_at(0, start)

    def first_y(self, start: FloatArray | None, count: int) -> FloatArray:
        """For the `count` nodes of `first_transitions`. A given start has the defaults."""
        if start is None and self.chain.first is not None:
            return self.y[0]
        return np.repeat(self.program.stages[0].default[None], count, axis=0)

    def weights_ahead(self) -> Iterator[tuple[int, float]]:
        """The stages of a path, each with its discount from stage 0. A cycle ends where the rest hardly counts."""
        weight = 1.0
        for t in self.order.onward(0):
            yield t, weight
            weight *= 1.0 if self.order.is_last(t) else self.discounts[t]
            if self.order.repeats and weight < _NEGLIGIBLE_WEIGHT:
                return

    def describe(self, t: int, y: FloatArray, state: FloatArray, sample: int | None = None) -> str:
        """For errors: "stage 3, sample 1 (need = 15), with incoming state stock = 2"."""
        stage = self.program.stages[t]
        values = f" ({_listed(stage.uncertain_names, y)})" if len(y) else ""
        numbered = "" if sample is None else f", sample {sample}"
        return f"{stage.label}{numbered}{values}, with incoming state {_listed(self.program.state_names, state)}"


def read_start(chain: Chain, x0: Any) -> FloatArray | None:
    if x0 is None:
        return None
    if chain.repeats:
        raise DataError("a repeating policy serves every start, so leave x0 out, and pass today's x to policy.decide")
    try:
        return chain.read_covariates(0, x0)
    except DataError as error:
        raise DataError(f"x0: {error}") from None


def _listed(names: Sequence[str], values: FloatArray) -> str:
    pairs = [f"{name} = {value + 0.0:.6g}" for name, value in zip(names, values.tolist(), strict=True)]
    return ", ".join(pairs[:12] + ["..."] * (len(pairs) > 12)) or "none"
