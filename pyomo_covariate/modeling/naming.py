"""The names that a model gives its stages and the entries of its Uncertains, and data in their order."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

from pyomo_covariate.core.names import Names, title_of
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.modeling.components import Uncertain
from pyomo_covariate.modeling.layout import find_stages, stage_names, walk
from pyomo_covariate.tree import CovariateScenarioTree, unfitted_copy

Data = TypeVar("Data", PathSet, Series)


def names_in(model: Any) -> Names:
    indexes: dict[str, list[list[str]]] = {}
    for block in find_stages(model).values():
        for name, component, _ in walk(block):
            if isinstance(component, Uncertain) and component.is_indexed():
                index = [name_as_text(entry) for entry in component.index_set()]
                for key in (name, component.local_name):  # `Y` may use either
                    if index not in indexes.setdefault(title_of(key), []):
                        indexes[title_of(key)].append(index)
    return Names([name_as_text(name) for name in stage_names(model)], indexes)


def in_model_order(
    model: Any, data: Data, trees: Mapping[Hashable, CovariateScenarioTree]
) -> tuple[Data, dict[Hashable, CovariateScenarioTree]]:
    """A study's data and candidates. The parts that it takes of the data go by position."""
    aligned = data.aligned(names_in(model))
    return aligned, {label: unfitted_copy(tree, aligned.labels) for label, tree in trees.items()}
