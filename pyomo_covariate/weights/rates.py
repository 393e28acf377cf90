"""Default sizes, which grow with the number of samples as the consistency theorems ask."""

from __future__ import annotations

import math

from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import number_between, whole_number


def rate(n_samples: int, factor: float, exponent: float) -> int:
    """`min(ceil(factor * N ** exponent), N - 1)`, and at least 1."""
    size = min(factor * n_samples**exponent, n_samples - 1)
    return max(1, math.ceil(size - 1e-9))  # 32 ** 0.4 is 4, and a rounding error


def neighbor_exponent(dimension: int) -> float:
    """The exponent that is best for Theorem 4, held at 0.4 past three covariates, where it would leave too few."""
    return 2 / (2 + min(max(dimension, 1), 3))


def chosen_size(
    name: str, given: int | None, n_samples: int, factor: float, exponent: float | None, default_exponent: float
) -> int:
    """The size that the user gave under `name`, or else the one that the rate gives."""
    factor = number_between(factor, "size_factor")
    exponent = default_exponent if exponent is None else number_between(exponent, "size_exponent", high=1)
    if given is None:
        return rate(n_samples, factor, exponent)
    if whole_number(given, name) > n_samples:
        raise DataError(f"{name}={given} is more than the {n_samples} samples; lower {name}, or leave it at None")
    return int(given)


def neighbor_limit(max_neighbors: int | None, n_samples: int) -> int:
    return n_samples if max_neighbors is None else min(whole_number(max_neighbors, "max_neighbors"), n_samples)
