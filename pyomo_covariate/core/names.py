"""What a model and its training data call their stages and columns, as text."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Names:
    """Each array goes by its title: "X", or such as "Y['inflow']". Those without labels are left out."""

    model_stages: list[str] = field(default_factory=list)
    indexes: dict[str, list[list[str]]] = field(default_factory=dict)  # of an Uncertain; stages may differ in theirs
    stages: dict[str, list[str]] = field(default_factory=dict)  # of the training data, in the model's order
    columns: dict[str, list[str]] = field(default_factory=dict)  # likewise
    moved: list[str] = field(default_factory=list)  # the training arrays that came in another order


def title_of(name: str) -> str:
    return f"Y[{name!r}]"
