"""The finite-sample guarantee for nearest-neighbour weights (Theorem 4)."""

from __future__ import annotations

import math

import numpy as np

from pyomo_covariate.checks import number_between, whole_number
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.base import chosen_size, neighbor_exponent


def regret_bound(
    *,
    n_paths: int,
    horizon: int,
    n_covariates: int,
    n_decisions: int,
    diameter: float,
    decision_lipschitz: float,
    covariate_lipschitz: float,
    noise: float,
    density: float,
    k: int | None = None,
    alpha: float = 0.05,
    covering: float = 3.0,
) -> float:
    """Theorem 4's bound on how much more the first decision costs than the best one, under `KNNWeights`.

    It is the least epsilon at which the tail inequality in the theorem's proof gives a probability of at most
    `alpha`. A covering number counts as at least 1, and epsilon is kept where Hoeffding's inequality applies.

    The bound is very loose: at any practical `N` it is usually far above the whole cost. Use it to see how regret
    scales, and never to judge a policy or to size a data set. `Policy.simulate` on held-out paths does that.

    Args:
        n_paths: N, the number of independent training paths. At least `2 * n_covariates`.
        horizon: T, the number of stages after stage 0.
        n_covariates: d, the most covariates of any stage. They must lie in the unit cube, and are not scaled.
        n_decisions: p, the most decision variables of any stage.
        diameter: D, the largest diameter of a stage's feasible decisions.
        decision_lipschitz: L, the Lipschitz constant of the cost-to-go in the decision.
        covariate_lipschitz: M, the Lipschitz constant of the expected cost-to-go in the covariates.
        noise: Sigma, the subgaussian scale of the cost-to-go around its conditional mean.
        density: g, such that a ball of radius `r` in the covariates has probability above `g * r ** d`.
        k: The number of neighbours. None means the default of `KNNWeights`.
        alpha: The probability with which the bound may fail.
        covering: Rho, such that `(rho * D / r) ** p` balls of radius `r` cover a set of diameter D. 3 always does.

    Returns:
        The bound, in units of cost.

    Raises:
        DataError: If a constant is out of range.
    """
    d, p = whole_number(n_covariates, "n_covariates"), whole_number(n_decisions, "n_decisions")
    n, horizon = whole_number(n_paths, "n_paths", least=2 * d), whole_number(horizon, "horizon")
    k = chosen_size("k", k, n, 1.0, None, neighbor_exponent(d))
    alpha, covering = number_between(alpha, "alpha", high=1), number_between(covering, "covering")
    noise, density = number_between(noise, "noise"), number_between(density, "density")
    decision_scale = number_between(diameter, "diameter") * number_between(decision_lipschitz, "decision_lipschitz")
    covariate_scale = 16 * horizon * number_between(covariate_lipschitz, "covariate_lipschitz")

    def log_probability(epsilon: np.float64) -> float:
        spare_neighbors = n * density * (epsilon / covariate_scale) ** d + 1 - k
        if spare_neighbors <= 0:
            return math.inf
        decision_cover = p * np.log(max(4 * horizon * covering * decision_scale / epsilon, 1))
        covariate_cover = d * np.log(max(math.sqrt(d) * covering * covariate_scale / epsilon, 1))
        orderings = d * math.log(25 / d) + 2 * d * math.log(n)
        bias = covariate_cover - 2 / n * spare_neighbors**2
        variance = math.log(2) + orderings - k * (epsilon / (8 * horizon * noise)) ** 2
        return math.log(horizon) + decision_cover + np.logaddexp(bias, variance)

    # The probability falls with epsilon, but jumps and overflows, so bisect its logarithm and keep the safe end.
    low, high = -700.0, 700.0
    with np.errstate(over="ignore", invalid="ignore"):
        if not log_probability(np.exp(high)) <= math.log(alpha):
            raise DataError("the constants are so large that the bound overflows; measure cost in larger units")
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (low, middle) if log_probability(np.exp(middle)) <= math.log(alpha) else (middle, high)
    return math.exp(high)
