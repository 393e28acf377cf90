"""The transformation `covariate.basestock`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_covariate.errors import ModelError
from pyomo_covariate.plugins.options import instance_of, read_options, whole_number

if TYPE_CHECKING:
    from pyomo_covariate.policy import Policy


def _options() -> ConfigDict:
    config, of_block = ConfigDict("covariate.basestock"), instance_of(Callable, "a function of a stage's block")
    for name, default, domain, description in (
        ("tree", None, None, "A fitted CovariateScenarioTree."),
        ("x0", None, None, "Today's covariates, at which stage 0's solution is loaded into the model."),
        ("order", None, of_block, "From a stage's block to the Var to set. Fix it where a stage cannot order."),
        ("level", None, of_block, "From a stage's block to the linear expression that the order raises."),
        ("seed", 0, whole_number(0), "The seed of the sampled paths."),
        ("threads", None, whole_number(1), "By default one per core, up to 4. They never change the policy."),
    ):
        config.declare(name, ConfigValue(default, domain, description))
    return config


@TransformationFactory.register("covariate.basestock", doc="Train a policy that orders up to a learned target.")
class Basestock(Transformation):
    """Trains a policy that orders up to a target, which depends on the stage and the covariates.

    It is a heuristic, and claims no bound. Only the order looks ahead, so do not use it where other decisions must
    too, or where the best level depends on today's price. For continuous stages, `covariate.sddp` finds the optimum.
    """

    CONFIG = _options()

    def apply_to(self, model: Any, **options: Any) -> Policy:
        """Train. If there is one start, stage 0's solution is loaded into the model; nothing else in it changes."""
        # Imported here to keep Numba, SciPy and scikit-learn out of `import pyomo_covariate`.
        from pyomo_covariate.building.basestock import train_basestock

        return train_basestock(model, read_options(self.CONFIG, options))

    def create_using(self, model: Any, **options: Any) -> None:
        """Refused, because the result is a policy and not a model."""
        raise ModelError(
            "covariate.basestock makes a policy, not a model; call apply_to(model, ...) and keep its result"
        )
