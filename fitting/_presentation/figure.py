"""Laying out a fit's figure: the data on the left, and the rates in a narrow column beside them."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from fitting._presentation.data_panels import data_panels
from fitting._presentation.findings import Findings
from fitting._presentation.rate_panels import rate_panels
from jaxactin import plot

_DATA_PANEL_INCHES = 3.7, 3.1
_RATE_PANEL_INCHES = 2.7, 2.0
_LEAST_DATA_WIDTH = 5.2
"""In inches. A single file still gets two thirds of the figure."""


def _styled_axes(figure: Figure, place: SubplotSpec) -> Axes:
    axis = figure.add_subplot(place)
    axis.set_prop_cycle(color=plot.COLORS)
    axis.spines[["top", "right"]].set_visible(False)
    return axis


def draw(fit: Findings) -> Figure:
    of_data, of_rates = list(data_panels(fit)), rate_panels(fit)
    columns = 1 if len(of_data) <= 2 else 2 if len(of_data) <= 8 else 4
    rows = math.ceil(len(of_data) / columns)
    widths = [max(_DATA_PANEL_INCHES[0] * columns, _LEAST_DATA_WIDTH)]
    if of_rates:
        widths.append(_RATE_PANEL_INCHES[0])
    height = max(_DATA_PANEL_INCHES[1] * rows, _RATE_PANEL_INCHES[1] * len(of_rates))

    figure, (placeholder,) = plot.panels(1, 1)
    placeholder.remove()
    figure.set_size_inches(sum(widths), height)
    halves = figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
    # The column of rates is left partly empty where its panels would be far taller than wide.
    rate_rows = max(len(of_rates), int(height / _DATA_PANEL_INCHES[1]))
    layouts = [(of_data, rows, columns), (of_rates, rate_rows, 1)]
    for half, (panels, n_rows, n_columns) in zip(halves, layouts, strict=False):
        grid = half.add_gridspec(n_rows, n_columns)
        for number, panel in enumerate(panels):
            panel(_styled_axes(half, grid[number]))
    return figure
