"""Cuts by cell as plain arrays. The names here are part of the file format: add to them, but change none."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.checks import require
from pyomo_covariate.core.partition import CellCuts, Partition
from pyomo_covariate.files.container import Arrays
from pyomo_covariate.files.fields import load_array

_POOLS = "optimality", "feasibility"


def dump_cells(key: str, cells: CellCuts) -> dict[str, np.ndarray]:
    """The edges of the cells follow from the splits, which are all finite."""
    partition = cells.partition
    parents = np.argsort(partition.halves)[len(partition.leaves) :]
    first, along = partition.halves[parents], partition.split_directions[parents]
    arrays = {
        "directions": partition.directions,
        "splits": np.column_stack([parents, along]).astype(np.int64),
        "edges": np.column_stack([partition.upper[first, along], partition.lower[first + 1, along]]),
        **dict(zip(cells._fields[1:], cells[1:], strict=True)),
    }
    return {f"{key}/{name}": np.asarray(values) for name, values in arrays.items()}


def load_cells(arrays: Arrays, key: str, states: int, nodes: int) -> CellCuts | None:
    """Compiled code checks no index, so every one is checked here."""
    if not any(name.startswith(f"{key}/") for name in arrays):
        return None
    partition = Partition.whole(load_array(arrays, f"{key}/directions", float, (None, states)))
    splits, width = load_array(arrays, f"{key}/splits", np.int64, (None, 2)), len(partition.directions)
    require(width > 0, f"{key!r} has no directions")
    for (cell, along), edges in zip(splits, load_array(arrays, f"{key}/edges", float, (len(splits), 2)), strict=True):
        fits = 0 <= cell < len(partition) and partition.halves[cell] < 0 and 0 <= along < width
        require(fits and edges[0] < partition.upper[cell, along], f"a split in {key!r} fits no cell")
        partition = partition.split(np.array([cell]), np.array([along]), edges[:1], edges[1:])
    tables = []
    for pool in _POOLS:
        cuts = load_array(arrays, f"{key}/{pool}", float, (None, states + 1))
        owners = load_array(arrays, f"{key}/{pool}_owners", np.int64, (len(cuts),))
        require(((owners >= 0) & (owners < len(partition) * nodes)).all(), f"a cut in {key!r} belongs to no cell")
        tables += [cuts, owners]
    return CellCuts(partition, load_array(arrays, f"{key}/offsets", float, (nodes, width)), *tables)
