"""Weights that ignore the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.markov_chain import Transitions


@dataclass(frozen=True)
class Uniform:
    """Every family fits to this where its weights cannot depend on the covariates, which solvers exploit."""

    n_samples: int

    def transitions(self, covariates: FloatArray) -> Transitions:
        n = self.n_samples
        row = csr_array((np.full(n, 1 / n), np.arange(n, dtype=np.int32), np.array([0, n], np.int32)), shape=(1, n))
        return Transitions(row, np.zeros(len(covariates), dtype=np.int64))

    def check(self, n_samples: int, n_covariates: int) -> None:
        require(self.n_samples == n_samples, "the equal weights are for another number of samples")
