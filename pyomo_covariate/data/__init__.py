"""Tables and time series to the arrays `X` and `Y`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyomo_covariate.data.paths import read_paths
    from pyomo_covariate.data.series import read_series
    from pyomo_covariate.data.splitting import split
    from pyomo_covariate.data.windows import cut_paths

__all__ = ["cut_paths", "read_paths", "read_series", "split"]

# Loaded on first use, so that importing `data.covariates` does not import pandas.
_MODULES = {"read_paths": "paths", "cut_paths": "windows", "read_series": "series", "split": "splitting"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
