"""A small Markov chain that stands for the data, on which the cost-to-go after a plan's end is quick to train."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.chains.known import KnownChain, known_chain
from pyomo_covariate.core.markov_chain import with_columns
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.known import read_known
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.lookahead.reduction import cluster_means, clusters

_MOST_NODES = 10
_PRIOR_SAMPLES = 5  # that every node is taken to have, and that go where all samples do


def lattice_of(data: PathSet) -> KnownChain:
    """Its nodes are clusters of each stage's outcomes, and its transitions are counted in the data."""
    stages, has_first = list(data.outcomes), data.first is not None and data.series is None
    stages = [data.first, *stages] if has_first and data.first else stages
    outcomes, labels = [], []
    for stage in stages:
        values, weights = as_matrix(stage), np.ones(len(as_matrix(stage)))
        labels.append(
            clusters(values / np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0), weights, _MOST_NODES)
        )
        means = cluster_means(values, weights, labels[-1])[0]
        means = np.where((values == values.round()).all(axis=0), means.round(), means)
        blank = {name: np.zeros((len(means), own.shape[1])) for name, own in stage.items()}
        outcomes.append(with_columns(blank, entries_of(stage), means))
    before = [np.zeros_like(labels[0]), *labels[:-1]]
    if data.series is not None:
        of_row, steps = np.full(len(data.series.stages), -1), data.series.pairs_by_stage()
        for rows, own in zip(steps, labels, strict=True):
            of_row[rows + 1] = own
        before = [of_row[rows] for rows in steps]
    matrices = []
    for t, (sources, targets) in enumerate(zip(before, labels, strict=True)):
        nodes = labels[t - 1].max() + 1 if t or data.series is not None else 1
        counts = np.tile(_PRIOR_SAMPLES * np.bincount(targets) / len(targets), (nodes, 1))
        np.add.at(counts, (sources[sources >= 0], targets[sources >= 0]), 1.0)
        matrices.append(counts / counts.sum(axis=1, keepdims=True))
    return known_chain(read_known(outcomes, matrices, data.series is not None, has_first, None))
