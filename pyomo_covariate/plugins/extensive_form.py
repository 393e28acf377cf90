"""The transformation `covariate.extensive_form`."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_covariate.errors import ModelError
from pyomo_covariate.plugins.options import number, read_options

_node_count = number("a number, 1 or more", lambda value: value >= 1, lambda value: value)


@TransformationFactory.register("covariate.extensive_form", doc="Write a whole scenario tree out as one model.")
class ExtensiveForm(Transformation):
    """Writes a whole scenario tree out as one plain model, for any Pyomo solver or writer.

    Stages may be integer, nonlinear and non-convex. Do not use it for long horizons: with `k` neighbours, the tree
    has about `k ** T` nodes.
    """

    CONFIG = ConfigDict("covariate.extensive_form")
    CONFIG.declare("tree", ConfigValue(description="A fitted CovariateScenarioTree."))
    CONFIG.declare("x0", ConfigValue(description="The covariates at stage 0, if the weights depend on them."))
    CONFIG.declare("max_nodes", ConfigValue(200_000, _node_count, "The most nodes to build. They are counted first."))
    CONFIG.declare("risk", ConfigValue(description="Expectation, CVaR or WorstCase: one for all stages, or a list."))
    CONFIG.declare("discount", ConfigValue(description="The weight of the next stage: one number, or a list."))

    def create_using(self, model: Any, **options: Any) -> Any:
        """Build the extensive form. The model itself is not changed.

        Under a risk measure, read only the root's decisions: a node outside the worst tail may not count in the
        objective, and then its decisions need not be its best.

        Args:
            model: A model with a `Stage`.
            **options: `tree`, and optionally `x0`, `max_nodes`, `risk` and `discount`.

        Returns:
            A model with one active objective, `objective`, and copies of the parent model's Params and Sets.
            `node[n]` is the copy of a stage at node `n` of `tree.expand(x0)`, and `node[0]` is the root. Each
            `OnAverage` is the constraint `on_average[name]`. A component of the parent named `node`, `objective`,
            `state_link`, `on_average` or `risk` gets an underscore after its name.
        """
        # Imported here to keep SciPy and scikit-learn out of `import pyomo_covariate`.
        from pyomo_covariate.modeling.extensive_form import build_extensive_form

        config = read_options(self.CONFIG, options)
        return build_extensive_form(model, config.tree, config.x0, config["max_nodes"], config.risk, config.discount)

    def apply_to(self, model: Any, **options: Any) -> None:
        """Refused, because the extensive form would take the place of the model's stages."""
        raise ModelError(
            "covariate.extensive_form builds a new model and leaves yours as it is; "
            "write ef = TransformationFactory('covariate.extensive_form').create_using(model, tree=...)"
        )
