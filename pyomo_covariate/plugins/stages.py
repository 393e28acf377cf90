"""The transformation `covariate.stages`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_covariate.errors import ModelError
from pyomo_covariate.plugins.options import instance_of, read_options, whole_number


@TransformationFactory.register("covariate.stages", doc="Turn a model over a time set into a model with a Stage.")
class Stages(Transformation):
    """Turns a deterministic model over a time set into a model with a `Stage`, and finds its states.

    Do not use it where a number was computed from an uncertain Param while the model was built, as with `value()` or
    another Param: that number stays as it is.
    """

    CONFIG = ConfigDict("covariate.stages")
    CONFIG.declare("time", ConfigValue(description="The periods in order: the model's Set, a range or a list."))
    CONFIG.declare("uncertain", ConfigValue(description="The mutable Params that the data fill, or their names."))
    CONFIG.declare("decided", ConfigValue(None, instance_of(Mapping, "a dict by Var name"), "When Vars are decided."))
    CONFIG.declare("period", ConfigValue(None, whole_number(1), "Make one cycle of this many stages."))

    def create_using(self, model: Any, **options: Any) -> Any:
        """Build the stages. The model itself is not changed.

        Args:
            model: A concrete model over a time set.
            **options: `time` and `uncertain`, and optionally `decided` and `period`. A Var is decided once its own
                period's data are seen, unless `decided` maps its name to a number of periods ahead, to `"first"`, to
                `"last"`, or to a function from its index to a time point. A Var with no time must be named there.

        Returns:
            A model with the blocks `stage[...]`. Stage 0 opens, and the k-th time point is stage k. With `period`, the
            stages are one cycle, which begins like the first time point. Print it to see its states.
        """
        from pyomo_covariate.modeling.time_indexed.conversion import convert

        # A ConfigValue would call a Set or a Param that it is given.
        time, uncertain = options.pop("time", None), options.pop("uncertain", None)
        config = read_options(self.CONFIG, options)
        if time is None or uncertain is None:
            raise ModelError("covariate.stages needs time= and uncertain=, as in time=m.T, uncertain=['demand']")
        is_one = isinstance(uncertain, str) or hasattr(uncertain, "ctype") or not isinstance(uncertain, Iterable)
        return convert(model, time, [uncertain] if is_one else list(uncertain), config.decided or {}, config.period)

    def apply_to(self, model: Any, **options: Any) -> None:
        """Refused, because the stages would take the place of the model's own components."""
        raise ModelError(
            "covariate.stages builds a new model and leaves yours as it is; "
            "write stages = TransformationFactory('covariate.stages').create_using(model, time=..., uncertain=...)"
        )
