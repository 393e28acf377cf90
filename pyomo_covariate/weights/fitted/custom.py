"""A user's own weights class as a weigher."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.rows import as_distributions, share_equal_rows, weigh_distinct


@dataclass(frozen=True)
class Custom:
    estimator: Any
    n_samples: int

    def transitions(self, covariates: FloatArray) -> Transitions:
        found = weigh_distinct(covariates, self.n_samples, self._ask)
        shared = share_equal_rows(found.rows)
        return Transitions(shared.rows, shared.row_of[found.row_of])

    def check(self, n_samples: int, n_covariates: int) -> None:
        require(self.n_samples == n_samples, "the weights are for another number of samples")
        require_estimator(self.estimator)

    def _ask(self, covariates: FloatArray) -> csr_array:
        label = f"what {type(self.estimator).__name__}.weights returned"
        return as_distributions(self.estimator.weights(covariates.copy()), (len(covariates), self.n_samples), label)


def require_estimator(estimator: Any) -> None:
    if isinstance(estimator, type):
        raise DataError(f"the weights must be an instance, not a class; write {estimator.__name__}()")
    if not all(callable(getattr(estimator, method, None)) for method in ("fit", "weights")):
        raise DataError(
            f"the weights need the methods fit(X, y) and weights(X_new), as KNNWeights() has; got {estimator!r:.80}"
        )
