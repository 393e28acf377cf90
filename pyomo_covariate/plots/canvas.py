"""What all the plots share."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_covariate.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text that holds a user's words
GREY = "0.45"
_AXIS_LETTERS = 64  # about as many as fit side by side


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


def stages_along_x(ax: Axes, names: Sequence[Any] | None) -> None:
    """The axis runs over positions, and shows the stages' names if there are any."""
    texts = [text_of(name) for name in names or ()]
    if texts == [str(t) for t in range(len(texts))]:
        count_along_x(ax)
        return
    room = max(_AXIS_LETTERS // (max(map(len, texts)) + 2), 2)
    step = -(-len(texts) // room)
    ax.set_xticks(range(0, len(texts), step), texts[::step], **LITERAL)


def name_stage(t: int, names: Sequence[Any] | None) -> str:
    """For titles: "stage 2", or "stage 2 (Tue)"."""
    return f"stage {t}" if not names or text_of(names[t]) == str(t) else f"stage {t} ({text_of(names[t])})"


def text_of(label: Any) -> str:
    if isinstance(label, tuple):
        return " ".join(map(text_of, label))
    if isinstance(label, np.datetime64 | datetime.datetime):
        return pd.Timestamp(label).strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
    return str(label)


def legend(ax: Axes, artists: Sequence[Any], **options: Any) -> None:
    """The labels are set afterwards, because matplotlib drops those that start with an underscore."""
    box = ax.legend(artists, ["label"] * len(artists), fontsize="small", edgecolor="none", **options)
    for text, artist in zip(box.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), **LITERAL)


def require_kind(value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise DataError(f"give {wanted}, not a {type(value).__name__}")
