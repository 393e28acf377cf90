"""Starting a cycle from another policy's cuts. They are only a guess, so the data and the model may have changed."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.sddp.approximation import Approximation, CutTable
from pyomo_covariate.sddp.warm_start import grids_of

_FEW_CUTS = 500  # of a stage
_KEPT_SHARE = 0.25  # of more; sweeps only add trial states, so each retraining would be slower than the last


def seed_cuts(old: Approximation, new: Approximation) -> None:
    """Each sample takes the cuts of the old sample that is most like it."""
    before, now = old.problem, new.problem
    if not (old.order.repeats and new.order.repeats and before.horizon == now.horizon):
        raise ModelError("warm_start: a repeating policy goes only with another of as many stages. Leave it out")
    if (before.program.state_names, before.program.sign) != (now.program.state_names, now.program.sign):
        raise ModelError("warm_start was trained on a different model: its states or its sense differ. Leave it out")
    if old.following.entries != new.following.entries or grids_of(old) != grids_of(new):
        message = "warm_start: the forecasts or the grid of binarize differ, so training starts afresh"
        warn(message)
        return
    for t in new.order.leading:
        table = old.export_cuts(t)[0]
        if old.is_aggregated[t] or new.is_aggregated[t]:
            nearest = np.zeros(new.stages[t].future.samples, np.int64)
        else:
            nearest = _nearest(old, new, new.order.after(t))
        starts = np.searchsorted(table.samples, np.arange(old.stages[t].future.samples + 1))
        counts = np.diff(starts)[nearest]
        kept = np.ceil(_KEPT_SHARE * counts).astype(np.int64) if counts.sum() > _FEW_CUTS else counts
        owners = np.repeat(np.arange(len(nearest)), kept)
        places = np.arange(len(owners)) - (np.cumsum(kept) - kept)[owners]
        rows = starts[nearest][owners] + places * counts[owners] // kept[owners]
        none = CutTable._make(column[:0] for column in table)
        new.restore_cuts(t, CutTable(owners, *(column[rows] for column in table[1:])), none)


def _nearest(old: Approximation, new: Approximation, t: int) -> np.ndarray:
    """By outcome and covariates. A row that both have finds itself."""
    earlier, now = (
        np.hstack([problem.y[t], *getattr(problem.chain, "covariates", ())[t : t + 1]])
        for problem in (old.problem, new.problem)
    )
    if earlier.shape[1] != now.shape[1] or not now.shape[1]:
        return np.arange(len(now)) % len(earlier)
    spread = np.where(earlier.std(axis=0) > 0, earlier.std(axis=0), 1.0)
    return np.asarray(KDTree(earlier / spread).query(now / spread)[1])
