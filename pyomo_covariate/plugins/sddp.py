"""The transformation `covariate.sddp`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_covariate.errors import ModelError
from pyomo_covariate.plugins.options import instance_of, number, read_options, whole_number

if TYPE_CHECKING:
    from pyomo_covariate.policy import Policy

_FAMILIES = "benders", "strengthened", "lagrangian", "integer"


def _families(value: Any) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) else tuple(value)
    if not names or not all(name in _FAMILIES for name in names):
        raise ValueError(f"give one or more of {', '.join(map(repr, _FAMILIES))}")
    return names


def _options() -> ConfigDict:
    config, positive = ConfigDict("covariate.sddp"), number("a positive number", lambda value: value > 0)
    for name, default, domain, description in (
        ("tree", None, None, "A fitted CovariateScenarioTree."),
        ("x0", None, None, "Today's covariates. Without them, the policy is trained for every start in the data."),
        ("discount", None, None, "The weight of the next stage: one number, or a list with one per transition."),
        ("end_value", None, None, "A repeating Policy, or (policy, stage), that values the states left at the end."),
        ("settle", False, instance_of(bool, "True or False"), "Stop once a repeating policy has stopped changing."),
        ("iteration_limit", None, whole_number(1), "Stop after this many iterations."),
        ("time_limit", None, positive, "Stop after this many seconds, but not within the first iteration."),
        ("gap", None, positive, "Stop at this relative gap to the statistical bound."),
        ("stall", None, whole_number(1), "Stop when this many iterations have moved the bound by under a millionth."),
        ("stop", None, instance_of(Callable, "a function"), "Stop when stop(last iteration) is true."),
        ("seed", 0, whole_number(0), "The seed of the sampled paths."),
        ("threads", None, whole_number(1), "By default one per core, up to 4. They never change the policy."),
        ("cluster", None, None, "A dask.distributed.Client whose workers share the solves of large stages."),
        ("cuts", None, _families, "Linear cut families for integer stages. By default, cheap ones and then cells."),
        ("binarize", None, instance_of(Mapping, "a dict from state to precision"), "The states to write in binary."),
        ("risk", None, None, "A risk measure, or a list with one for each stage after the first."),
        ("solver", None, instance_of(str, "a solver's name"), "'highs', or any Pyomo solver that gives duals."),
        ("checkpoint", None, instance_of(str | os.PathLike, "a file's path"), "A policy file to keep current."),
        ("warm_start", None, None, "A Policy whose cuts to go on from."),
        ("progress", None, instance_of(bool, "True or False"), "By default, a bar shows on a terminal after a second."),
        ("bound", None, number("a finite number", math.isfinite), "A known bound on every stage's cost-to-go."),
    ):
        config.declare(name, ConfigValue(default, domain, description))
    return config


@TransformationFactory.register("covariate.sddp", doc="Train a policy by stochastic dual dynamic programming.")
class SDDP(Transformation):
    """Trains a policy by SDDP. Do not use it for non-convex continuous stages; the extensive form takes those."""

    CONFIG = _options()

    def apply_to(self, model: Any, **options: Any) -> Policy:
        """Train. If there is one start, stage 0's solution is loaded into the model; nothing else in it changes."""
        # Imported here to keep Numba, SciPy and scikit-learn out of `import pyomo_covariate`.
        from pyomo_covariate.building.sddp import train_by_sddp

        return train_by_sddp(model, read_options(self.CONFIG, options))

    def create_using(self, model: Any, **options: Any) -> None:
        """Refused, because the result is a policy and not a model."""
        raise ModelError("covariate.sddp makes a policy, not a model; write policy = ....apply_to(model, tree=...)")
