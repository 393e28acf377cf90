"""Which branches of the tree a measurement follows, so that it finds the Bellman residuals that are rare and large.

Where those lie is not known beforehand, so the proposal is a mixture. Each of its parts is scale-free:
it asks how a branch ranks, and not how large a penalty may be.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray

_NEGLIGIBLE = 1e-16  # a probability; the tails are followed no further


class Branches(NamedTuple):
    """All children of the situations that a measurement has reached at one stage."""

    parents: IntArray  # positions among those situations, in order
    samples: IntArray
    weights: FloatArray  # the probability that each stands for
    values: FloatArray  # the best guess of each one's cost from there on


def priorities(branches: Branches, states: FloatArray) -> FloatArray:
    """Each branch's probability under the proposal. `states` are those that the parents pass on."""
    parents, samples, weights, values = branches
    is_known = np.isfinite(values)
    values = np.where(is_known, values, values.max(where=is_known, initial=0.0))
    rare_sample = weights / np.bincount(samples, weights)[samples]
    costly = weights * (values - values.min())
    costliest = _along_tail(weights, values)
    # The cuts know nothing of a penalty that training never paid. It lies beyond the states that it has seen, and
    # the way there leads from an extreme state to an unusual child.
    of_parent = np.bincount(parents, weights).astype(float)
    extreme = sum((_along_tail(of_parent, side * state) for state in states.T for side in (1, -1)), of_parent)
    unusual = np.square(values - (np.bincount(parents, weights * values) / of_parent)[parents])
    outward = extreme[parents] * (_within(parents, unusual) + _within(parents, np.ones(len(parents))))
    mixture = (0.4, weights), (0.1, rare_sample), (0.1, costly), (0.2, costliest), (0.2, outward)
    return np.sum([share / (part.sum() or 1.0) * part for share, part in mixture], axis=0)


def resample(priority: FloatArray, count: int, rng: np.random.Generator) -> tuple[IntArray, FloatArray, FloatArray]:
    """About `count` positions; the chance that each had; and the factor on its weight that makes up for the rest."""
    if len(priority) <= count:
        return np.arange(len(priority)), np.ones(len(priority)), np.ones(len(priority))
    is_sure = np.zeros(len(priority), bool)
    while True:
        draws, rest = max(count - int(is_sure.sum()), 1), np.where(is_sure, 0.0, priority)
        chances = rest / rest.sum() * draws
        if not (chances > 1).any():
            break
        is_sure |= chances > 1
    # One draw from each stretch, since a fixed stride could meet the same child of every parent.
    drawn = np.searchsorted(np.cumsum(chances), np.arange(draws) + rng.random(draws))
    times = np.bincount(np.minimum(drawn, len(priority) - 1), minlength=len(priority))
    times[is_sure], chances[is_sure] = 1, 1.0
    kept = np.flatnonzero(times)
    return kept, chances[kept], times[kept] / chances[kept]


def _along_tail(weights: FloatArray, keys: FloatArray) -> FloatArray:
    """Shares that give as much to the highest millionth, by weight, as to the highest thousandth or tenth."""
    order, shares = np.argsort(-keys, kind="stable"), np.empty(len(keys))
    shares[order] = weights[order] / (np.cumsum(weights[order]) + _NEGLIGIBLE)
    return shares


def _within(groups: IntArray, amounts: FloatArray) -> FloatArray:
    totals = np.bincount(groups, amounts)
    return amounts / np.where(totals > 0, totals, 1.0)[groups]
