"""Laying out a fit's figure: the data first, and then what is known of the rates."""

import math

from matplotlib.figure import Figure

from fitting._presentation.data_panels import data_panels
from fitting._presentation.findings import Findings
from fitting._presentation.rate_panels import rate_panels
from fitting._presentation.style import ALARM
from jaxactin import plot


def _heading(fit: Findings) -> str:
    if fit.poor_fit:
        return "Poor fit: the model does not describe these data"
    if fit.converged is False:
        return "The fit did not converge"
    return "A plan, with simulated data" if fit.truth else ""


def draw(fit: Findings) -> Figure:
    panels = [*data_panels(fit), *rate_panels(fit)]
    columns = 2 if len(panels) in (1, 2, 4) else 3 if len(panels) <= 9 else 4
    figure, axes = plot.panels(math.ceil(len(panels) / columns), columns)
    figure.set_figheight(1.1 * figure.get_figheight())
    for unused in axes[len(panels) :]:
        unused.remove()
    for panel, axis in zip(panels, axes, strict=False):
        axis.locator_params(nbins=5)
        panel(axis)
    if heading := _heading(fit):
        is_alarming = fit.poor_fit or fit.converged is False
        figure.suptitle(heading, color=ALARM if is_alarming else "k", fontweight="bold")
    return figure
