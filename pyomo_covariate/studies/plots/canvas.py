"""What all the plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyomo_covariate.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text that holds a user's words
GREY = "0.45"


def axes(ax: Axes | None, height: float = 4.2) -> Axes:
    """The user's Axes, or those of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("plots need matplotlib; run: pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.0, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise DataError(f"ax is {ax!r:.80}; give one matplotlib Axes, or None for a new figure")
    return ax


def describe(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium", **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def count_along_x(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend(ax: Axes, artists: Sequence[Any], **options: Any) -> None:
    """The labels are set afterwards, because matplotlib drops those that start with an underscore."""
    box = ax.legend(artists, ["label"] * len(artists), fontsize="small", edgecolor="none", **options)
    for text, artist in zip(box.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), **LITERAL)


def require_kind(value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise DataError(f"give {wanted}, not a {type(value).__name__}")
