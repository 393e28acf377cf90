"""Risk measures: how a node weighs the costs of its children.

"Worst" means the highest cost when minimising, and the lowest reward when maximising.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import update_wrapper
from numbers import Real
from typing import Any

from pyomo_covariate.errors import ModelError, warn

_LIKE_A_CONFIDENCE_LEVEL = 0.8


@dataclass(frozen=True)
class RiskMeasure:
    def __post_init__(self) -> None:
        for parameter in fields(self):
            value = getattr(self, parameter.name)
            if not isinstance(value, Real) or not math.isfinite(value) or value < 0:
                self._refuse(parameter.name, "a finite number, 0 or more")
            object.__setattr__(self, parameter.name, float(value))

    def _refuse(self, name: str, wanted: str) -> None:
        raise ModelError(f"{type(self).__name__}: {name} is {getattr(self, name)!r}; give {wanted}")


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The weighted mean. It is the default, and the only measure under which a simulated mean bounds the optimum."""


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """`(1 - weight) * mean + weight * mean of the worst tail`.

    A tail of 0, or any below the smallest weight, is `WorstCase` by another name.

    Args:
        tail: The share of probability that counts as worst, such as 0.1. It is not a confidence level, so one from
            0.8 to below 1 warns, unless it is given by name: `CVaR(tail=0.9)`.
        weight: The share of the tail's mean in the mix.
    """

    tail: float
    weight: float = 1.0

    def __new__(cls, *given: Any, **named: Any) -> CVaR:
        if given and isinstance(given[0], Real) and _LIKE_A_CONFIDENCE_LEVEL <= (tail := float(given[0])) < 1:
            warn(
                f"CVaR({tail:g}) is the mean of the worst {100 * tail:g}%, which is nearly the plain mean: the tail is "
                f"a share, not a confidence level. For the worst {100 * (1 - tail):g}%, write CVaR({1 - tail:g}). "
                f"If you meant it, write CVaR(tail={tail:g})"
            )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tail > 1:
            self._refuse("tail", "a share from 0 to 1, such as 0.1 for the worst tenth")
        if self.tail == 0 and 0 < self.weight < 1:
            self._refuse("tail", "one below the smallest probability, such as 1e-6, to mix the mean and the worst case")
        if self.weight > 1:
            self._refuse("weight", "a share from 0 to 1")


update_wrapper(CVaR.__new__, CVaR.__init__, assigned=())  # `help` shows the arguments of `__new__`


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """The worst child that has any weight.

    Do not use it with forests or kernels, which give a little weight to most samples.
    """


@dataclass(frozen=True)
class Entropic(RiskMeasure):
    """`log(mean(exp(gamma * cost))) / gamma`.

    Do not carry a `gamma` over to a model in other units.

    Args:
        gamma: Risk aversion, per unit of the objective. 0 gives the mean.
    """

    gamma: float


@dataclass(frozen=True)
class ChiSquared(RiskMeasure):
    """The worst mean over distributions `q` with `sum((q - w) ** 2 / w) <= radius`, for the weights `w`.

    It doubts the weights, not the outcomes: do not expect it to guard against outcomes that have no weight.

    Args:
        radius: The largest chi-squared divergence. 0 gives the mean.
    """

    radius: float


@dataclass(frozen=True)
class Wasserstein(RiskMeasure):
    """The worst mean after moving weight between the children, over a mean distance of at most `radius`.

    Distance is Euclidean, between the children's uncertain values. Do not use it on values in unlike units.

    Args:
        radius: In the units of the uncertain values. With 0, weight moves only between equal outcomes.
    """

    radius: float


def measures_by_stage(risk: Any, horizon: int) -> tuple[RiskMeasure, ...]:
    """Check the `risk` option. Entry `t` of the result weighs stage `t + 1`."""
    if risk is None:
        risk = Expectation()
    measures = tuple(risk) if isinstance(risk, Sequence) and not isinstance(risk, str) else (risk,) * horizon
    if len(measures) != horizon:
        raise ModelError(f"risk lists {len(measures)} measures; give one, or {horizon}: one per stage after the first")
    for measure in measures:
        if type(measure) not in (Expectation, CVaR, WorstCase, Entropic, ChiSquared, Wasserstein):
            raise ModelError(f"risk holds {measure!r}; give a risk measure, such as CVaR(0.1)")
    return tuple(map(_without_empty_tail, measures))


def _without_empty_tail(measure: RiskMeasure) -> RiskMeasure:
    """Solvers divide by the tail."""
    if isinstance(measure, CVaR) and measure.tail == 0:
        return WorstCase() if measure.weight else Expectation()
    return measure
