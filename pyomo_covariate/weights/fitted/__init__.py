"""The weighers that fitting makes. They are all that a saved policy needs, so none imports scikit-learn."""

from __future__ import annotations

from typing import Protocol

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Transitions


class Weigher(Protocol):
    def transitions(self, covariates: FloatArray) -> Transitions:
        """The weights at each row of checked covariates. A row's weights never depend on the other rows."""

    def check(self, n_samples: int, n_covariates: int) -> None:
        """Raise DataError unless the arrays fit each other and these sizes. For weighers read from a file."""
