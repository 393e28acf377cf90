"""Reading a transformation's options."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from pyomo.common.config import ConfigDict

from pyomo_covariate.errors import ModelError


def read_options(declared: ConfigDict, options: Mapping[str, Any]) -> ConfigDict:
    config = declared()
    for name, value in options.items():
        if name not in declared:
            close = difflib.get_close_matches(name, list(declared), 1)
            advice = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(declared)}"
            owner = getattr(declared, "_description", "the transformation")  # private, so it may go
            raise ModelError(f"{owner} has no option {name!r}; {advice}")
        try:
            if value is not None:
                config[name] = value
        except ValueError as error:
            raise ModelError(f"{name} is {value!r}; {error.__context__ or error}") from None
    return config


def number(wanted: str, accepts: Callable[[float], bool], kind: Callable[[Any], Any] = float) -> Callable[[Any], Any]:
    """A domain for `ConfigValue`."""

    def domain(value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value) or not accepts(float(value)):
            raise ValueError(f"give {wanted}")
        return kind(value)

    return domain


def whole_number(least: int) -> Callable[[Any], Any]:
    return number(f"a whole number, {least} or more", lambda value: value >= least and value % 1 == 0, int)


def instance_of(kind: Any, wanted: str) -> Callable[[Any], Any]:
    def domain(value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError(f"give {wanted}")
        return value

    return domain
