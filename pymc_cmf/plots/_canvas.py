"""The axes to draw on, and text that is never read as mathematics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_cmf.predict.requests import positions_of
from pymc_cmf.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

# The sizes of names along an axis, in points.
_SMALLEST, _LARGEST = 5.0, 9.0


def axes_or_new(ax: Axes | None, width: float = 5.0, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def require_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise ValueError(f"Pass a Fit, such as fit() returns, not a {type(fit).__name__}.")


def chosen_labels(name: str, known: pd.Index, labels: Any) -> np.ndarray:
    """The positions of the entities that the user wants drawn."""
    wanted = pd.Index(labels if pd.api.types.is_list_like(labels) else [labels]).unique()
    if wanted.empty:
        raise ValueError("labels is empty, so there is nothing to draw.")
    return positions_of(f"relation {name!r}, labels", str(known.name), known, wanted, "")


def describe(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def name_ticks(ax: Axes, x: Any = None, y: Any = None) -> None:
    """Name the places 0, 1, ... along either axis, as large as fits. Call it last.

    If even small names would overlap, only every second or third is shown.
    """
    for _ in range(2):  # the names take room from the axes
        if engine := ax.figure.get_layout_engine():  # type: ignore[union-attr]
            engine.execute(ax.figure)  # type: ignore[arg-type]
        for axis, names, length in ((ax.xaxis, x, ax.bbox.width), (ax.yaxis, y, ax.bbox.height)):
            if names is None:
                continue
            names, room = list(map(str, names)), 72 * length / ax.figure.dpi / len(names)
            step = math.ceil(1.1 * _SMALLEST / room)
            size = min(step * room / 1.1, _LARGEST)
            upright = axis is ax.xaxis and 0.85 * size * max(map(len, names)) > step * room
            places = range(0, len(names), step)
            axis.set_ticks(places, names[::step], size=size, rotation=90 * upright, **LITERAL)


def add_legend(ax: Axes, handles: Sequence[Any], names: Sequence[Any], title: Any = None) -> None:
    # The names are set afterwards, since matplotlib hides one that starts with an underscore.
    legend = ax.legend(handles, ["?"] * len(handles), fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), **LITERAL)
    if title is not None:
        legend.set_title(str(title))
        legend.get_title().set(**LITERAL)
