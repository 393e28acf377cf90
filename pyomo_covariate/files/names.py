"""The names by which a policy matches new data, as JSON."""

from dataclasses import asdict
from typing import Any

from pyomo_covariate.core.names import Names
from pyomo_covariate.errors import DataError


def dump_names(names: Names) -> dict[str, Any]:
    return asdict(names)


def load_names(saved: Any) -> Names:
    """Older files have none."""
    match saved:
        case None:
            return Names()
        case {"model_stages": own, "indexes": dict(indexes), "stages": dict(stages), "columns": dict(columns)}:
            lists = [own, saved.get("moved"), *stages.values(), *columns.values()]
            if all(isinstance(each, list) and all(map(_is_texts, each)) for each in [lists, *indexes.values()]):
                return Names(own, indexes, stages, columns, saved["moved"])
    raise DataError("the saved names of stages and columns are not lists of text")


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)
