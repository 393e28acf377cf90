"""What lies behind a look-ahead's decision, as tables: its plan, and the past that resembles today."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.lookahead.scenarios import ForecastScenarios
from pyomo_covariate.lookahead.tree_program import Plan
from pyomo_covariate.policy.records import Recorder, StageRecord, add_labels

if TYPE_CHECKING:
    import pandas as pd

_MOST_SIMILAR = 10
Planned = list[tuple[StageRecord, FloatArray]]  # by depth, with the probability of each node


def record_plan(problem: Problem, plan: Plan) -> Planned:
    recorder, planned = Recorder(problem, (), ["ahead"]), []
    for t, nodes, costs, columns in zip(plan.span, plan.nodes, plan.costs, plan.columns, strict=True):
        choices = Choices(np.isfinite(costs), costs, costs, columns[:, problem.program.stages[t].outgoing], columns)
        planned.append((recorder.record(t, nodes.y, choices, columns[:, :0]), nodes.probabilities))
    return planned


def plan_frame(planned: Planned, stage_names: Sequence[Any]) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for record, probabilities in planned:
        means = record.values[0] + probabilities @ (record.values - record.values[0])  # exact for a known value
        spreads, row = np.sqrt(probabilities @ (record.values - means) ** 2), {"stage": record.stage}
        for name, mean, spread in zip(record.names, means, spreads, strict=True):
            row |= {} if name in record.absent else {name: mean, f"spread({name})": spread}
        rows.append(row)
    frame = pd.DataFrame(rows)
    add_labels(frame, "stage_name", stage_names, by="stage")
    return frame.rename_axis("ahead")


def most_similar(maker: ForecastScenarios, situation: Situations) -> dict[str, np.ndarray]:
    """By weight, and among equal weights by the distance of the covariates and the expected path from today's."""
    assert situation.transitions is not None
    samples, weights = PackedTransitions.of(situation.transitions).children(0)
    past = maker.forecaster.stages[situation.t].past
    today = past.summary(situation.covariates, maker.forecast(situation)[0].point)
    spreads = np.where(np.ptp(past.summaries, axis=0) > 0, past.summaries.std(axis=0), np.inf)
    distances = np.sqrt(np.square((past.summaries[samples] - today) / spreads).mean(axis=1))
    best = np.lexsort((distances, -weights.round(12)))[:_MOST_SIMILAR]
    return {past.kind: past.labels[samples[best]], "weight": weights[best], "distance": distances[best]}
