"""One iteration with cells, on a line or a cycle."""

from __future__ import annotations

import math

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.backward import BackwardStep
from pyomo_covariate.sddp.partitioned.extrapolation import Extrapolation, doubt_of
from pyomo_covariate.sddp.partitioned.monitor import Findings, Monitor
from pyomo_covariate.sddp.partitioned.seeding import first_cuts
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts
from pyomo_covariate.sddp.partitioned.subproblem import Contacts
from pyomo_covariate.sddp.stopping import Stopping, Verdict
from pyomo_covariate.solvers.base import INFEASIBLE, Batch
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.stage import StageModel

_SPLIT_SHARE = 0.3  # of the mean loss of a leaf, what is worth a split
_MOST_PROOFS = 3  # passes in a row that add no cut, and only let a cycle's bound catch up
_PROVEN_ENOUGH = 0.3  # of the gap, what MacQueen's bound may lack
_CELL_BYTES, _MOST_CELLS = 1500 * 2**20, 4096


class PartitionedSDDP:
    """Goes on from linear cuts. It splits the outgoing states into cells, and cuts each as if there were no others.

    Every backward pass recomputes all cuts, since a cell left behind would look cheap and draw the policy to it. The
    graph gets only policies that have been measured, so a stop at any time leaves valid cuts, and a gap that is theirs.
    """

    def __init__(self, graph: Graph, stopping: Stopping, seed: int, linear: Evaluation) -> None:
        self._graph, self._rng = graph, np.random.default_rng([seed, graph.approximation.count_cuts()])
        self._monitor = Monitor(graph, stopping, self._rng)
        self.is_exact, self.tolerance = self._monitor.is_exact, self._monitor.tolerance
        self._route, self._cycle = graph.order.leading, graph.order.cycling if graph.order.repeats else ()
        self._extrapolation = Extrapolation(self._cycle or self._route)
        self._stages: list[StageModel] = list(graph.approximation.stages)
        self._cuts: dict[int, StageCuts] = {}
        self._contacts: dict[int, Contacts] = {}
        self._findings: Findings | None = None
        self._shifts: dict[int, float] = {}  # by stage, what makes a cycle's cuts valid
        self._adopted, self._bound, self._linear_bound = linear, linear.lower, linear.lower
        self._unshifted = self._doubt = 0.0
        self._proofs = 0
        samples = sum(self._stages[t].cost_to_go.samples for t in self._route)
        self._most_cells = min(_CELL_BYTES // (256 * samples * (len(graph.approximation.initial) + 2)), _MOST_CELLS)

    def iterate(self, is_last: bool) -> float:
        graph = self._graph
        if not self._cuts:
            self._cuts = first_cuts(graph, self._route, self._rng)
        elif self._cycle and graph.approximation.is_risk_neutral and graph.tuning.extrapolates:
            guess = self._cuts[self._cycle[0]] = self._extrapolation.guess(self._cuts, self._contacts)
            self._stages[guess.t] = guess.as_stage()
        if len(rises := self._go_backward()):
            self._extrapolation.learn(rises)
        self._shifts, self._unshifted = self._find_shifts(rises), self._solve_starts()
        self._bound = max(self._bound, self._unshifted + self._shifts.get(0, 0.0))
        return self._bound

    def judge(self, is_last: bool) -> Verdict:
        monitor = self._monitor
        self._adopted = monitor.against(self._adopted, self._bound)
        if self._doubt > _PROVEN_ENOUGH * monitor.excess and self._proofs < _MOST_PROOFS and not is_last:
            self._proofs += 1
            return Verdict(self._adopted)
        self._findings, self._proofs = monitor.measure(self._stages, self._cuts, self._unshifted, self._bound), 0
        if self._is_worth_adopting(self._findings.evaluation):
            self._adopted = self._findings.evaluation
            self._graph.adopt([_raised(stage, self._shifts.get(t)) for t, stage in enumerate(self._stages)])
        status = monitor.status(self._adopted.gap)
        return Verdict(self._adopted, status, monitor.pays_penalty(is_stuck=status is not None))

    def _is_worth_adopting(self, measured: Evaluation) -> bool:
        """Early cells can decide worse than linear cuts do. Sampling cannot tell that under a risk measure."""
        slack = self.tolerance / 10 * abs(self._bound) + self._graph.round_off
        lower = self._unshifted + self._shifts.get(0, 0.0) + slack
        if not (self.is_exact or self._graph.approximation.is_risk_neutral):
            return lower >= self._bound
        return lower >= self._linear_bound and measured.lower + measured.excess <= self._adopted.upper + slack

    def _go_backward(self) -> FloatArray:
        """It returns how each cut of a cycle's first stage rose. None did if the pass started from the linear cuts."""
        order, findings, self._findings, rises = self._graph.order, self._findings, None, np.zeros(0)
        leaves = sum(len(own.partition.leaves) for own in self._cuts.values())
        for t in self._contacts.keys() & self._cycle:  # a hole in summed cuts would draw the contacts again
            self._cuts[order.after(t)] = self._cuts[order.after(t)].having_visited(self._contacts[t].outgoing)
        for t in reversed(self._route):
            step = BackwardStep(self._cuts[t], self._stages[order.after(t)])
            own_rises = step.recompute()
            rises = own_rises if self._cycle[:1] == (t,) else rises
            if findings and t in findings.requests:
                step.refine(findings.requests[t], _SPLIT_SHARE * findings.loss / leaves, self._most_cells)
            self._cuts[t], self._contacts[t], self._stages[t] = step.cuts, step.contacts, step.cuts.as_stage()
        return rises

    def _find_shifts(self, rises: FloatArray) -> dict[int, float]:
        """MacQueen's, by stage. They hold for any old cuts, and are negative where those were too high."""
        discounts, shifts = self._graph.approximation.problem.discounts, {}
        if len(rises):
            rounds = 1 / (1 - math.prod(discounts[t] for t in self._cycle))
            amount, self._doubt = rounds * float(rises.min()), rounds * doubt_of(rises)
            for t in reversed(self._route):
                shifts[t] = amount = amount * discounts[t]
        return shifts

    def _solve_starts(self) -> float:
        graph, targets = self._graph, self._graph.targets
        batch = Batch(graph.starts, targets.nodes, graph.initial_states(len(targets.nodes)), graph.workers, warm=True)
        found = graph.solve_on(self._stages[0], batch)
        if ((found.status == INFEASIBLE) & (targets.shares > 0)).any():
            raise InfeasibleError(
                f"{self._stages[0].program.label}: every decision can lead to a state from which no integer decision "
                "of a later stage is feasible, though a fractional one is. Add a slack variable with a cost"
            )
        return targets.mean(found.value)


def _raised(stage: StageModel, amount: float | None) -> StageModel:
    cost_to_go = stage.cost_to_go
    return stage.afresh(cost_to_go.raised(amount)) if amount and isinstance(cost_to_go, PartitionedCostToGo) else stage
