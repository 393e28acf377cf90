"""What a model and its training data call their stages and columns, as text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from pyomo_covariate.errors import warn


@dataclass(frozen=True)
class Names:
    """Each array goes by its title: "X", or such as "Y['inflow']". Those without labels are left out."""

    model_stages: list[str] = field(default_factory=list)
    indexes: dict[str, list[list[str]]] = field(default_factory=dict)  # of an Uncertain; stages may differ in theirs
    stages: dict[str, list[str]] = field(default_factory=dict)  # of the training data, in the model's order
    columns: dict[str, list[str]] = field(default_factory=dict)  # likewise
    moved: list[str] = field(default_factory=list)  # the training arrays that came in another order


class Position(int):
    """A stage's position that cannot have been meant as its name."""


def warn_if_named(t: Any, names: Sequence[Any]) -> None:
    """Among the months 1 to 12, position 3 is April."""
    if isinstance(t, Integral) and not isinstance(t, Position) and t in names and names.index(t) != t:
        warn(
            f"a whole number is a stage's position from 0, but here it is also the name of another stage: position 0 "
            f"is the stage {names[0]!r}. To go by name, give it as text, such as '{names[-1]}'"
        )


def title_of(name: str) -> str:
    return f"Y[{name!r}]"
