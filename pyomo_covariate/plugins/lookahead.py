"""The transformation `covariate.lookahead`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_covariate.errors import ModelError
from pyomo_covariate.plugins.options import read_options, whole_number
from pyomo_covariate.plugins.sddp import SDDP

if TYPE_CHECKING:
    from pyomo_covariate.policy import Policy


def _options() -> ConfigDict:
    """Those of `covariate.sddp` go to the training of the cost-to-go in which the plans end."""
    config = ConfigDict("covariate.lookahead")
    config.declare("horizon", ConfigValue(None, whole_number(1), "The stages to plan for. By default, all forecast."))
    config.declare("scenarios", ConfigValue(None, whole_number(1), "The most scenarios of a plan."))
    config.declare_from(SDDP.CONFIG)
    return config


@TransformationFactory.register("covariate.lookahead", doc="Make a policy that plans anew at every decision.")
class Lookahead(Transformation):
    """Makes a policy that solves a short stochastic problem at each decision, on that day's forecasts."""

    CONFIG = _options()

    def apply_to(self, model: Any, **options: Any) -> Policy:
        """Learn the forecasts' errors, and train the cost-to-go. With `x0`, stage 0's solution is loaded."""
        from pyomo_covariate.building.lookahead import build_lookahead
        from pyomo_covariate.building.panel import build_for_many
        from pyomo_covariate.datasets.panel import Panel

        config = read_options(self.CONFIG, options)
        if isinstance(data := getattr(config.tree, "_data", None), Panel):
            return build_for_many(model, data, config)  # type: ignore[return-value]
        return build_lookahead(model, config)

    def create_using(self, model: Any, **options: Any) -> None:
        """Refused, because the result is a policy and not a model."""
        raise ModelError(
            "covariate.lookahead makes a policy, not a model; write policy = ....apply_to(model, tree=...)"
        )
