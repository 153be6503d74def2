"""What the panels of a fit's figure have in common."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxactin import plot
from jaxactin._internal import printable

Panel = Callable[[Axes], None]
LEGEND: dict[str, Any] = {"fontsize": "small", "frameon": False}
ALARM = "#B00020"
MECHANISM_STYLES: dict[str, dict[str, Any]] = {
    "random cleavage": {"color": "#D55E00", "linestyle": ":"},
    "vectorial cleavage": {"color": "#009E73", "linestyle": "-."},
    "random release": {"color": "#CC79A7", "linestyle": ":"},
    "vectorial release": {"color": "#E69F00", "linestyle": "-."},
}
_MOST_LEGEND_ENTRIES = 8


def short(name: str, width: int = 24) -> str:
    """Return a user's name as it can stand in a figure, with the middle of a long one left out."""
    name = printable(name)
    return name if len(name) <= width else f"{name[: width // 2]}…{name[1 - width // 2 :]}"


def set_title(axis: Axes, title: str, *, is_poor: bool = False) -> None:
    lines = textwrap.wrap(f"{short(title, 70)} {'(poor fit)' * is_poor}", 40)
    style: dict[str, Any] = {"color": ALARM if is_poor else "k", "fontsize": "medium"}
    axis.set_title("\n".join(lines), parse_math=False, usetex=False, **style)


def colors_of(names: Sequence[str]) -> dict[str, Any]:
    distinct = list(dict.fromkeys(names))
    if len(distinct) < len(plot.COLORS):
        return dict(zip(distinct, plot.COLORS, strict=False))
    return dict(
        zip(distinct, colormaps["viridis"](np.linspace(0, 0.9, len(distinct))), strict=True)
    )


def add_legend(axis: Axes, handles: dict[str, Any]) -> None:
    if 1 < len(handles) <= _MOST_LEGEND_ENTRIES:
        legend = axis.legend(list(handles.values()), ["."] * len(handles), **LEGEND)
        # Matplotlib would drop a label that begins with an underscore, and typeset one with a $.
        for text, name in zip(legend.get_texts(), handles, strict=True):
            text.set(text=short(name), parse_math=False, usetex=False)
