"""What follows a stage: `cost-to-go(s) = risk over children j of (highest cut of j at s)`, and the feasible states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.pool import CutPool
from pyomo_covariate.cuts.reweighting import MEAN, NEUTRAL, Risk, reweight
from pyomo_covariate.cuts.slots import Cuts, highest_cut
from pyomo_covariate.cuts.transitions import PackedTransitions, children_of, pick
from pyomo_covariate.native.compiling import entry, inner
from pyomo_covariate.native.lanes import LANES
from pyomo_covariate.native.spans import as_spans

FEASIBILITY_TOLERANCE = 1e-9
_UNLIMITED = 2**40


class ChildScratch(NamedTuple):
    """Room for one number per child."""

    values: FloatArray
    weights: FloatArray
    positions: IntArray

    @classmethod
    def sized(cls, children: int) -> ChildScratch:
        return cls(np.empty(children), np.empty(children), np.empty(children, np.int64))


@dataclass
class CostToGo:
    optimality: CutPool
    feasibility: CutPool  # a state is feasible for a sample where its highest cut is at most 0
    risk: Risk = NEUTRAL
    bound: float = -np.inf  # the user's, on the cost-to-go of any node
    reach: float = 100.0  # how far a trial state goes along a ray on which the cuts so far fall without end
    farthest: float = 1e6  # the reach beyond which such a fall counts as endless

    @classmethod
    def empty(cls, samples: int, states: int, floor: float, limit: int = LANES, selective: bool = True) -> CostToGo:
        return cls(
            CutPool(samples, states, floor=floor, limit=limit, selective=selective),
            CutPool(samples, states, floor=0.0, limit=_UNLIMITED, selective=False),
        )

    @property
    def samples(self) -> int:
        return len(self.optimality.cuts.held)

    @property
    def floor(self) -> float:
        return max(self.optimality.cuts.floor, self.bound)

    def feasibility_only(self) -> CostToGo:
        """The same feasible states, as they grow, at no cost."""
        free = CostToGo.empty(self.samples, self.feasibility.cuts.width - 1, 0.0)
        return replace(free, feasibility=self.feasibility, farthest=self.farthest)

    def for_solving(self) -> CostToGo:
        """Without the trial states, to send to another machine."""
        return replace(self, optimality=self.optimality.for_reading(), feasibility=self.feasibility.for_reading())

    def cuts_at(
        self, links: PackedTransitions, node: int, state: FloatArray
    ) -> tuple[float, FloatArray, float, FloatArray]:
        """The cost-to-go and the cut that gives it, then the violation and its cut. A cut is (intercept, *slope)."""
        optimality, feasibility = np.zeros((2, len(state) + 1))
        scratch = ChildScratch.sized(self.samples)
        pools = self.optimality.cuts, self.feasibility.cuts
        value, violation = _cuts_at(*pools, self.risk, links, node, state, scratch, optimality, feasibility)
        return value, optimality, violation, feasibility

    def draw_adverse(
        self, links: PackedTransitions, nodes: IntArray, states: FloatArray, uniforms: FloatArray
    ) -> IntArray:
        """One child of each node: by its own weight or by its risk-adjusted one, half and half."""
        drawn, scratch = np.empty(len(nodes), np.int64), ChildScratch.sized(self.samples)
        _draw_adverse(self.optimality.cuts, self.risk, links, nodes, states, uniforms, scratch, drawn)
        return drawn


@inner
def _evaluate_children(cuts: Cuts, samples: IntArray, state: FloatArray, scratch: ChildScratch) -> bool:
    """Tell whether every child has a value yet."""
    finite = True
    for j in range(len(samples)):
        scratch.values[j], scratch.positions[j] = highest_cut(cuts, samples[j], state)
        finite &= scratch.values[j] > -np.inf
    return finite


@inner
def cost_to_go(
    cuts: Cuts,
    risk: Risk,
    samples: IntArray,
    weights: FloatArray,
    state: FloatArray,
    scratch: ChildScratch,
    cut: FloatArray,
) -> float:
    """Fill `cut` with the aggregate cut that is highest at the state, and return its value there."""
    if not _evaluate_children(cuts, samples, state, scratch):
        return -np.inf
    for i in range(cuts.width):
        cut[i] = 0.0
    if risk.kind != MEAN:
        cut[0] = -reweight(risk, samples, weights, scratch.values, scratch.weights)
        weights = scratch.weights
    value = cut[0]
    for j in range(len(samples)):
        value += weights[j] * scratch.values[j]
        if scratch.positions[j] < 0:
            cut[0] += weights[j] * cuts.floor
        else:
            for i in range(cuts.width):
                cut[i] += weights[j] * cuts.numbers[scratch.positions[j] + i * LANES]
    return value


@inner
def worst_violation(cuts: Cuts, samples: IntArray, state: FloatArray, cut: FloatArray) -> float:
    """Fill `cut` with the feasibility cut that the state breaks most, and return by how much; 0 if by round-off."""
    if len(cuts.numbers) == 0:
        return 0.0
    worst, found = 0.0, -1
    for j in range(len(samples)):
        value, at = highest_cut(cuts, samples[j], state)
        if at >= 0 and value > max(worst, 2 * FEASIBILITY_TOLERANCE * (1.0 + abs(cuts.numbers[at]))):
            worst, found = value, at
    if found >= 0:
        for i in range(cuts.width):
            cut[i] = cuts.numbers[found + i * LANES]
    return worst


@entry
def _cuts_at(
    optimality: Cuts,
    feasibility: Cuts,
    risk: Risk,
    links: PackedTransitions,
    node: int,
    state: FloatArray,
    scratch: ChildScratch,
    optimality_cut: FloatArray,
    feasibility_cut: FloatArray,
) -> tuple[float, float]:
    samples, weights = children_of(as_spans(links), node)
    value = cost_to_go(
        as_spans(optimality), risk, samples, weights, as_spans(state), as_spans(scratch), as_spans(optimality_cut)
    )
    return value, worst_violation(as_spans(feasibility), samples, as_spans(state), as_spans(feasibility_cut))


@entry
def _draw_adverse(
    cuts: Cuts,
    risk: Risk,
    links: PackedTransitions,
    nodes: IntArray,
    states: FloatArray,
    uniforms: FloatArray,
    scratch: ChildScratch,
    drawn: IntArray,
) -> None:
    room = as_spans(scratch)
    for path in range(len(nodes)):
        samples, weights = children_of(as_spans(links), nodes[path])
        if uniforms[path] < 0.5 and _evaluate_children(as_spans(cuts), samples, as_spans(states[path]), room):
            reweight(risk, samples, weights, room.values, room.weights)
            weights = room.weights[: len(samples)]
        drawn[path] = samples[pick(weights, 2.0 * uniforms[path] % 1.0)]
