"""Writing bounded states in binary, so that the cuts for binary states can close the gap."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.errors import ModelError

_MOST_BITS = 24  # beyond this, a MIP's tolerance on the highest bit outweighs the lowest


@dataclass(frozen=True)
class _Grid:
    lowest: float
    steps: FloatArray  # what each bit is worth


class Binarization:
    """The working states are the user's, in order, with each binarized one replaced by its bits."""

    def __init__(self, program: MultistageProgram, data: Sequence[FloatArray], precisions: Mapping[str, float]) -> None:
        self._grids: dict[int, _Grid] = {}
        for name, precision in precisions.items():
            states = [i for i, full in enumerate(program.state_names) if name in (full, full.partition("[")[0])]
            if not states:
                raise ModelError(f"binarize names {name!r}, but the states are {', '.join(program.state_names)}")
            if isinstance(precision, bool) or not (isinstance(precision, Real) and 0 < float(precision) < math.inf):
                raise ModelError(f"binarize gives {name!r} the precision {precision!r}; give a positive number")
            self._grids |= {state: _grid(program, data, state, float(precision)) for state in states}
        sizes = [len(self._grids[i].steps) if i in self._grids else 1 for i in range(len(program.state_names))]
        self._first: IntArray = np.cumsum([0, *sizes])
        names = [name for name, size in zip(program.state_names, sizes, strict=True) for _ in range(size)]
        stages = tuple(map(self._expand, program.stages))
        self.program = MultistageProgram(stages, tuple(names), self.encode(program.initial[None])[0], program.sign)

    def __bool__(self) -> bool:
        return bool(self._grids)

    def encode(self, states: FloatArray) -> FloatArray:
        """An incoming state need not be on the grid: its lowest bit takes the remainder."""
        working = np.repeat(states, np.diff(self._first), axis=1)
        for state, grid in self._grids.items():
            level = (states[:, state] - grid.lowest) / grid.steps[0]
            whole = np.clip(np.round(level), 0, 2 ** len(grid.steps) - 1).astype(np.int64)
            bits = working[:, self._first[state] : self._first[state + 1]]
            bits[:] = whole[:, None] >> np.arange(len(grid.steps)) & 1
            bits[:, 0] += np.where(np.abs(level - whole) > 1e-9, level - whole, 0.0)
        return working

    def decode(self, working: FloatArray) -> FloatArray:
        states = working[:, self._first[:-1]]
        for state, grid in self._grids.items():
            states[:, state] = grid.lowest + working[:, self._first[state] : self._first[state + 1]] @ grid.steps
        return states

    def _expand(self, stage: StageProgram) -> StageProgram:
        if not self._grids:
            return stage
        ends: list[list[int]] = [[], []]
        for state, pair in enumerate(zip(stage.incoming.tolist(), stage.outgoing.tolist(), strict=True)):
            for is_outgoing, column in enumerate(pair):
                if (grid := self._grids.get(state)) is None:
                    ends[is_outgoing].append(column)
                    continue
                name, first = stage.column_names[column], len(stage.column_names)
                bits, bounds = range(first, first + len(grid.steps)), (0, 1) if is_outgoing else (-np.inf, np.inf)
                names = [f"bit {k - first} of {name}" for k in bits]
                stage = stage.with_columns(names, bounds[0], bounds[1], integer=bool(is_outgoing))
                terms = {column: 1.0} | dict(zip(bits, -grid.steps, strict=True))
                stage = stage.with_row(f"the grid of {name}", terms, grid.lowest, grid.lowest)
                ends[is_outgoing] += bits
        return replace(stage, incoming=np.array(ends[0], np.int64), outgoing=np.array(ends[1], np.int64))


def _grid(program: MultistageProgram, data: Sequence[FloatArray], state: int, precision: float) -> _Grid:
    name, lowest, highest = program.state_names[state], math.inf, -math.inf
    for stage, samples in zip(program.stages, data, strict=True):
        lowest = min(lowest, stage.lower.extremes(samples)[0][stage.outgoing[state]])
        highest = max(highest, stage.upper.extremes(samples)[1][stage.outgoing[state]])
        if not math.isfinite(highest - lowest):
            raise ModelError(f"{stage.label}: binarize needs finite bounds on State '{name}'; give it bounds=")
    if all(stage.integer[stage.outgoing[state]] for stage in program.stages):
        lowest, highest = math.ceil(lowest), math.floor(highest)
    steps = float(highest - lowest) / precision + 1e-9
    if steps >= 2**_MOST_BITS:
        raise ModelError(f"binarize would need over {_MOST_BITS} bits for '{name}'; give a coarser precision")
    if steps < 1 and highest > lowest:
        raise ModelError(f"binarize would hold '{name}' at {lowest:g}, its one grid point; give a finer precision")
    bits = max(math.floor(steps).bit_length(), 1)
    return _Grid(float(lowest), precision * 2.0 ** np.arange(bits))
