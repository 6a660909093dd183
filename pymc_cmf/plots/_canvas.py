"""The axes to draw on, and text that is never read as mathematics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pymc_cmf.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None, width: float = 5.0, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def require_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise ValueError(f"Pass a Fit, such as fit() returns, not a {type(fit).__name__}.")


def describe(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def add_legend(ax: Axes, handles: Sequence[Any], names: Sequence[Any], title: Any = None) -> None:
    # The names are set afterwards, since matplotlib hides one that starts with an underscore.
    legend = ax.legend(handles, ["?"] * len(handles), fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), **LITERAL)
    if title is not None:
        legend.set_title(str(title))
        legend.get_title().set(**LITERAL)
