"""Scenario reduction: a few weighted paths that stand for many."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray

_ROUNDS = 8
_WIDTHS = 0.4, 0.67, 1.0  # of a tree after each split, as shares of its scenarios
_LEAST_SEGMENT = 4  # stages, so that an order's lead time mostly ends within the first


def clusters(points: FloatArray, weights: FloatArray, count: int) -> IntArray:
    """The cluster of each point, numbered from 0, by weighted k-means. Nothing is drawn at random.

    Neither SciPy's nor scikit-learn's will do: the one takes no weights, and a loaded policy does without the other.
    """
    centres = [weights @ points / weights.sum()]
    distances = np.square(points - centres[0]).sum(axis=1)
    for _ in range(count):  # the farthest first, so that the tails get clusters of their own
        if not distances.any():
            break
        centres.append(points[np.argmax(weights * distances)])
        distances = np.minimum(distances, np.square(points - centres[-1]).sum(axis=1))
    means, labels = np.array(centres[-count:] if not distances.any() else centres[:count]), np.zeros(0, np.int64)
    for _ in range(_ROUNDS):
        nearest = (np.square(means).sum(axis=1) - 2 * points @ means.T).argmin(axis=1)
        if np.array_equal(nearest, labels):
            break
        labels = np.unique(nearest, return_inverse=True)[1]
        means = cluster_means(points, weights, labels)[0]
    return labels


def cluster_means(points: FloatArray, weights: FloatArray, labels: IntArray) -> tuple[FloatArray, FloatArray]:
    """And the clusters' probabilities."""
    members = (labels == np.arange(labels.max() + 1)[:, None]) * weights
    shares = members.sum(axis=1)
    return members @ points / shares[:, None], shares / shares.sum()


def reduced(
    paths: FloatArray, weights: FloatArray, leads: IntArray, count: int, branches: bool
) -> tuple[FloatArray, FloatArray]:
    """At most `count` paths, with their probabilities. The columns are standardised, and `leads` has that of each.

    In a fan, each scenario knows its whole future after one step, so its plan is too bold. A tree that `branches`
    splits again, twice if it is long, each time by what happens until the next split. Until then its paths are equal.
    """
    weights, is_uncertain = weights / weights.sum(), np.ptp(paths, axis=0) > 0
    if len(paths) <= count:
        return paths, weights
    if not is_uncertain.any():
        return paths[:1], np.ones(1)
    ahead = (leads - leads[is_uncertain].min()).clip(min=0)
    step = max((ahead.max() + 1) // 8, _LEAST_SEGMENT) if branches else ahead.max() + 1
    segments = np.searchsorted([step, 2 * step][: 1 + int(ahead.max() >= 4 * step)], ahead, "right")
    labels, means = np.zeros(len(paths), np.int64), np.empty(paths.shape)
    for segment, share in enumerate(_WIDTHS[-1 - segments.max() :]):
        own = segments == segment
        # Today's decision hangs most on the nearest stages, which a fan must tell apart among all the others.
        points = paths[:, own] / (1 + ahead[own]) ** (0.5 if branches else 1.0)
        labels = _split(points, weights, labels, max(round(share * count), min(count, 2)))
        found, shares = cluster_means(paths[:, own], weights, labels)
        for place in np.flatnonzero((ahead == 0)[own] & is_uncertain[own]):
            found[:, place] = _slice_means(paths[:, own][:, place], weights, found[:, place], shares)
        means[:, own] = found[labels]
    means[:, ~is_uncertain] = paths[0, ~is_uncertain]
    return means[np.unique(labels, return_index=True)[1]], np.bincount(labels, weights).astype(float)


def _slice_means(values: FloatArray, weights: FloatArray, means: FloatArray, shares: FloatArray) -> FloatArray:
    """The clusters keep their order, and each takes the mean of its own slice of the values' distribution.

    Means of clusters in many dimensions are far calmer than the values, and a decision often rests on a quantile of
    the next stage. At later stages this would overstate the spread of sums.
    """
    order, ranks, found = np.argsort(values), np.argsort(means, kind="stable"), np.empty(len(means))
    mass, moment = (np.append(0.0, np.cumsum(terms[order])) for terms in (weights, weights * values))
    found[ranks] = np.diff(np.interp(np.append(0.0, np.cumsum(shares[ranks])), mass, moment)) / shares[ranks]
    return found.clip(values.min(), values.max())


def _split(points: FloatArray, weights: FloatArray, groups: IntArray, count: int) -> IntArray:
    """Each group into clusters, so that there are `count` in all, and the likelier groups get more."""
    shares = np.bincount(groups, weights)
    sizes, labels, total = np.ones(len(shares), np.int64), groups.copy(), 0
    for _ in range(count - len(sizes)):
        sizes[np.argmax(shares / sizes)] += 1
    for group, size in enumerate(sizes.tolist()):
        own = groups == group
        labels[own] = total + clusters(points[own], weights[own], size)
        total = labels[own].max() + 1
    return labels
