"""The forward and backward passes of Algorithm 1, with cuts kept per sample."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import repeat

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.pool import CutPool
from pyomo_covariate.native.handoff import alone
from pyomo_covariate.sddp.cuts.benders import Children, Family, benders, find_cuts
from pyomo_covariate.sddp.diagnosis import infeasible_start, unbounded_stage
from pyomo_covariate.sddp.finite.compiled_passes import CompiledPasses
from pyomo_covariate.sddp.finite.regularization import NO_PULL, Pull
from pyomo_covariate.sddp.finite.schedule import light_weight
from pyomo_covariate.sddp.graph import Graph, Trial, draw_stretches, passed_on
from pyomo_covariate.solvers.base import INFEASIBLE, UNBOUNDED, Batch, Solutions
from pyomo_covariate.solvers.stage import NumericalError, StageModel

_RAY_PATHS = 32
_EXPLORING_PATHS = 8
_THREADED_CUTS = 100  # fewer are added before a second thread has joined in


class Passes:
    """Forward passes find trial states by running the policy; backward passes add cuts at them, last stage first.

    `compile` hands their plain case to compiled code, which gives back any stage that it cannot finish.
    """

    def __init__(self, graph: Graph, rng: np.random.Generator) -> None:
        self.graph, self._rng, self._stages = graph, rng, graph.approximation.stages
        self.families: Sequence[Family] = (benders,)
        self._after = graph.order.after
        self.cuts_added = 0
        self.pulls: Iterator[Pull] = repeat(NO_PULL)
        self._compiled: CompiledPasses | None = None
        afters = {t: graph.order.after(t) for t in graph.order.leading}
        self._children = {t: Children(graph, u, self._stages[u], self._solve_bounded, t) for t, u in afters.items()}
        self._light = [light_weight(links) for links in graph.links]

    def compile(self) -> None:
        """Run passes in compiled code from now on, if the stages suit that. Every sample must have a cut."""
        self._compiled = CompiledPasses(self.graph, self._light) if CompiledPasses.suits(self.graph) else None

    def forward(self, starts: IntArray) -> list[Trial]:
        graph, pull = self.graph, next(self.pulls)
        if self._compiled is not None and any(stage.kernel is None for stage in self._stages):
            self._compiled = None
        is_plain = graph.adjustment.tie_break is None
        trials = self._compiled.forward(starts, pull, self._rng) if self._compiled and is_plain else []
        if not trials:
            solutions = graph.decide(0, starts, graph.initial_states(len(starts)), warm=True)
            trials = [pull.on(passed_on(0, starts, solutions))]
        return trials[:-1] + self._go_on(trials[-1], pull)

    def _go_on(self, trial: Trial, pull: Pull = NO_PULL, evenly: bool = False) -> list[Trial]:
        """The trial, and those that follow it at each stage that still looks ahead."""
        graph, trials = self.graph, [trial]
        while not graph.order.is_last(t := graph.order.after(trial.stage)):
            if evenly:
                nodes = graph.links[trial.stage].draw(trial.nodes, self._rng.random(len(trial.nodes)), 1.0)
            else:
                nodes = graph.draw_children(trial, self._rng, graph.even_share)
            trial = pull.on(passed_on(t, nodes, graph.decide(t, nodes, trial.states, warm=True)))
            trials.append(trial)
        return trials

    def backward(self, trials: Sequence[Trial], every_child: bool = False) -> None:
        trials = [trial for trial in trials if len(trial.nodes)]
        if not self._has_run_compiled(trials, every_child=every_child):
            self._backward(trials, every_child)

    def _backward(self, trials: Sequence[Trial], every_child: bool) -> None:
        for t, nodes, states in reversed(trials):
            if not len(nodes):
                continue
            if self.graph.approximation.is_single_cut[t]:
                self.cut_at(t, nodes, states)
                continue
            # A child of little weight matters little, so it is solved only now and then.
            light = 0.0 if every_child or self._stages[t].cost_to_go.risk.kind else self._light[t]
            samples, uniforms = self.graph.samples(self._after(t)), self._rng.random(len(nodes))
            self.cut_at(t, *self.graph.links[t].tasks(nodes, states, samples, light, uniforms))

    def backward_on_every_sample(self, trials: Sequence[Trial]) -> None:
        """A full pass: give every sample a cut, also those that only unseen covariates would give weight."""
        if self._has_run_compiled(trials, every_sample=True):
            return
        states = [self.graph.initial_states(1)]
        for trial in trials:
            states.append(trial.states if len(trial.states) else states[-1])
        for trial, own in zip(reversed(trials), reversed(states), strict=False):
            self._cut_every_sample(trial.stage, own)

    def _has_run_compiled(self, trials: Sequence[Trial], every_sample: bool = False, every_child: bool = False) -> bool:
        if self._compiled is None or not trials:
            return False
        kinds = {"every_sample": every_sample, "every_child": every_child}
        added = self._compiled.backward(trials, self._rng, self.cut_at, **kinds)
        self.cuts_added += added or 0
        return added is not None

    def recompute_cuts(self, trials: Sequence[Trial], least_gain: float) -> None:
        """A backward pass that also recomputes every old cut, and keeps only those that gain `least_gain`.

        Over many stages, a pass raises the value by the sum of what all later stages gained. Its cuts would then lie
        above all older ones, and the shape that those had found would be lost.
        """
        graph, by_stage = self.graph, defaultdict(list)
        for trial in trials:
            by_stage[trial.stage].append(trial)
        for t in reversed(graph.order.leading):
            cost_to_go, after = self._stages[t].cost_to_go, self._after(t)
            owners, _, _, old = cost_to_go.optimality.export()
            nodes, states = (np.concatenate([trial[part] for trial in by_stage[t]]) for part in (1, 2))
            pool = cost_to_go.optimality.emptied()
            if not len(old) + len(states):
                continue
            if not graph.approximation.is_single_cut[t]:
                nodes, states = graph.links[t].tasks(nodes, states, graph.samples(after))
            self.cut_at(t, np.append(owners, nodes), np.vstack([old, states]), pool, least_gain)
            cost_to_go.optimality = pool

    def cut_at(
        self, t: int, samples: IntArray, states: FloatArray, fresh: CutPool | None = None, least_gain: float = 0.0
    ) -> None:
        """Cut each of these children of stage `t` at its own state; in a single-cut stage, all children at each."""
        pool, known = self._stages[t].cost_to_go.optimality if fresh is None else fresh, None
        if self.graph.approximation.is_single_cut[t]:
            states = np.array(list({state.tobytes(): state for state in states}.values()))
            samples = np.zeros(len(states), np.int64)
        elif fresh is None:
            known = pool.values(samples, states)
        found = find_cuts(self._children[t], samples, states, self.families, known)
        self.cuts_added += found.feasibility_cuts
        run = self.graph.workers.run_compiled if len(samples) > _THREADED_CUTS else alone
        for values, slopes in found.by_family:
            self.cuts_added += pool.add(samples, states, values, slopes, run, least_gain)

    def explore_forecasts(self) -> None:
        """Cut along paths whose forecasts lie beyond those in the data, where a drifting series will take them."""
        graph, approximation = self.graph, self.graph.approximation
        paths, hidden = _EXPLORING_PATHS, len(approximation.forecast_states.entries)
        stretches = draw_stretches(paths, hidden, self._rng)
        nodes, states, trials = graph.targets.draw(paths, self._rng), graph.initial_states(paths), []
        for t, motion in zip(graph.order.leading, approximation.problem.chain.motions, strict=True):
            solutions = graph.decide(t, nodes, states, warm=True)
            trials.append(trial := passed_on(t, nodes, solutions))
            stretches = stretches[solutions.has_state]
            trial.states[:, -hidden:] = motion.beyond(stretches) / approximation.units.states[-hidden:]
            nodes, states = graph.draw_children(trial, self._rng, graph.even_share), trial.states
        self.backward_on_every_sample(trials)

    def stop_rays_at_other_starts(self) -> None:
        """Cut until the other starts are bounded, as the first pass does for later stages. A true ray is left."""
        graph, cost_to_go = self.graph, self._stages[0].cost_to_go
        if graph.others is not None and cost_to_go.floor == -np.inf:
            reach, nodes = cost_to_go.reach, graph.others.nodes
            with suppress(NumericalError):
                self._solve_bounded(
                    0, self._stages[0], graph.batch(0, nodes, graph.initial_states(len(nodes)), warm=True)
                )
            cost_to_go.reach = reach

    def bound(self) -> float:
        targets = self.graph.targets
        batch = self.graph.batch(0, targets.nodes, self.graph.initial_states(len(targets.nodes)), warm=True)
        solutions = self._solve_bounded(0, self._stages[0], batch)
        if (solutions.status == INFEASIBLE).any():
            raise infeasible_start(self.graph, int(targets.nodes[solutions.status == INFEASIBLE][0]))
        return float(targets.shares @ solutions.value)

    def _cut_every_sample(self, t: int, states: FloatArray) -> None:
        samples = np.arange(self._stages[t].cost_to_go.samples)
        self.cut_at(t, samples, states[samples % len(states)])

    def _solve_bounded(self, t: int, stage: StageModel, batch: Batch) -> Solutions:
        """Solve tasks of stage `t`. Where the cuts so far fall without end, first make cuts far along that ray."""
        solutions = self.graph.solve_on(stage, batch)
        cost_to_go, rounds, idle = stage.cost_to_go, 0, 0
        while solutions.status.any() and len(tasks := np.flatnonzero(solutions.status == UNBOUNDED)):
            is_hopeless = (
                self.graph.order.is_last(t) or self.graph.order.repeats or cost_to_go.reach > cost_to_go.farthest
            )
            hopeless = tasks if is_hopeless else tasks[~solutions.has_state[tasks]]
            if len(hopeless):
                task = int(hopeless[0])
                raise unbounded_stage(self.graph.approximation, t, batch, task, solutions.outgoing[task])
            before, rounds = self.cuts_added, rounds + 1
            rays = Trial(t, batch.node[tasks], solutions.outgoing[tasks])
            self._follow_rays(rays, deep=idle > 0 or rounds % 4 == 0)
            idle = idle + 1 if self.cuts_added == before else 0
            if idle == 3 or rounds % (20 + 10 * rays.states.shape[1]) == 0:
                cost_to_go.reach, idle = 10 * cost_to_go.reach, 1
            solutions.overwrite(tasks, self.graph.solve_on(stage, replace(batch.only(tasks), known=None)))
        return solutions

    def _follow_rays(self, rays: Trial, deep: bool) -> None:
        """The cost-to-go's slope far along a ray may depend on any later stage, so some rounds go to the last."""
        picked = np.resize(self._rng.permutation(len(rays.nodes)), _RAY_PATHS)
        trial = rays.only(picked)
        self._backward(self._go_on(trial, evenly=True) if deep else [trial], every_child=True)
        self._cut_every_sample(trial.stage, trial.states)
