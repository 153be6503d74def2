"""The panels of a fit's figure that show what is known of the rates."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fitting._presentation.findings import Estimate, Findings, sample_of
from fitting._presentation.ratios import estimate_in
from fitting._presentation.style import LEGEND, Panel, colors_of, short
from fitting._presentation.wording import axis_label
from fitting._statistics.profiles import JOINT_REACH, REACH
from fitting._statistics.sources import Floats
from jaxactin import plot

_MOST_PANELS = 3
_MOST_NAMED_SAMPLES = 14
_PLACE_OF_ZERO = 1e-10
"""Where a rho of 0 is drawn on a logarithmic axis."""
_HIGHEST_SHOWN_RISE = 4 * REACH**2


def _set_logarithmic_ticks(scale: Axis, name: str = "") -> None:
    low, high = scale.get_view_interval()
    scale.set_minor_formatter(NullFormatter())
    if name.startswith("rho") and low <= _PLACE_OF_ZERO:
        last = math.floor(math.log10(high))
        zero = round(math.log10(_PLACE_OF_ZERO))
        step = 1 + (last - zero) // 4
        powers = range(last, zero + step // 2, -step)
        labels = [f"$10^{{{power}}}$" for power in powers]
        scale.set_ticks([_PLACE_OF_ZERO, *(10.0**power for power in powers)], ["0", *labels])
        scale.set_ticks([], minor=True)
        return
    if high > 1000 * low:
        scale.set_major_locator(LogLocator(numticks=5))
        return
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if high < 3 * low:
        scale.set_major_locator(MaxNLocator(3))
    elif high < 30 * low:
        scale.set_major_locator(LogLocator(subs=(1, 3) if high > 8 * low else (1, 2, 5)))
    else:
        scale.set_major_locator(LogLocator())


def _draw_profile(axis: Axes, name: str, profiles: Sequence[Mapping[str, Any]]) -> None:
    for profile, style in zip(profiles, ("-", "--"), strict=False):
        values = np.maximum(profile["rates"][profile["along"]], _PLACE_OF_ZERO)
        smooth = np.geomspace(values[0], values[-1], 400)
        rise = np.interp(np.log(smooth), np.log(values), np.sqrt(profile["rise"])) ** 2
        axis.plot(smooth, rise, style, color=plot.COLORS[0], label=profile["weights"])
    axis.axhline(REACH**2, color="0.5", lw=0.8, ls=":", label="95% limit")
    axis.set(xscale="log", ylim=(0, _HIGHEST_SHOWN_RISE), ylabel=r"$\Delta\chi^2$")
    axis.set_xlabel(axis_label(name))
    if (label := profiles[0]["along"]) != name:
        axis.set_title(short(label, 40), parse_math=False, usetex=False, fontsize="small")
    _set_logarithmic_ticks(axis.xaxis, name)
    axis.legend(**LEGEND)


def _draw_region(axis: Axes, pair: Mapping[str, Estimate], outline: Sequence[Any]) -> None:
    (across, first), (up, second) = pair.items()
    axis.fill(*np.maximum(outline, _PLACE_OF_ZERO), alpha=0.35, lw=1.5, ec=plot.COLORS[0])
    axis.plot(*np.maximum([first.estimate, second.estimate], _PLACE_OF_ZERO), "k+", ms=10)
    axis.set(xscale="log", yscale="log", xlabel=axis_label(across), ylabel=axis_label(up))
    axis.set_title("Joint 95% region", fontsize="small")
    _set_logarithmic_ticks(axis.xaxis, across)
    _set_logarithmic_ticks(axis.yaxis, up)


def _oval(pair: Mapping[str, Estimate], correlation: float) -> list[Floats]:
    """Return a region to first order, but stretched on each side to match the intervals."""
    angle, outline = np.linspace(0, 2 * np.pi, 100), []
    for (name, rate), turn in zip(pair.items(), (0, math.acos(correlation)), strict=True):
        outward = np.cos(angle + turn) * JOINT_REACH / REACH
        ends = np.where(outward > 0, rate.high or rate.estimate, rate.low or rate.estimate)
        side = rate.estimate * (ends / rate.estimate) ** abs(outward)
        outline.append(np.minimum(side, 1) if name.startswith("rho") else side)
    return outline


def _draw_intervals(axis: Axes, fitted: Mapping[str, Estimate]) -> None:
    for row, rate in enumerate(fitted.values()):
        best = rate.estimate or _PLACE_OF_ZERO
        low = best / 100 if rate.low is None else rate.low or _PLACE_OF_ZERO
        ends = [low, rate.high or best * 100]
        axis.plot(ends, [row, row], "-" if rate.low and rate.high else ":", color=plot.COLORS[0])
        axis.plot(best, row, "ko", ms=4)
    axis.set_yticks(np.arange(len(fitted)), [axis_label(name) for name in fitted])
    axis.set(
        xscale="log",
        xlabel="95% interval (dotted: unbounded, or down to 0)",
        ylim=(-1, len(fitted)),
    )
    _set_logarithmic_ticks(axis.xaxis)


def _draw_samples(axis: Axes, fit: Findings, rate: str) -> None:
    """An arrow stands for an end that the data leave open."""
    ratios = [ratio for ratio in fit.ratios if ratio["rate"] == rate]
    samples = [ratios[0]["reference"], *(ratio["sample"] for ratio in ratios)]
    colors = colors_of(list(map(sample_of, fit.experiments)))
    for row, sample in enumerate(samples):
        own, color = estimate_in(fit, rate, sample), colors[sample]
        low = own.low or (own.high or own.estimate) / 10
        high = own.high or (own.low or own.estimate) * 10
        axis.plot([low, high], [row, row], color=color)
        axis.plot(
            np.clip(own.estimate, low, high),
            row,
            "o",
            color=color,
            alpha=float(bool(own.low and own.high)),
        )
        for end, place, arrow in ((own.low, low, "<"), (own.high, high, ">")):
            axis.plot(place, row, "|" if end else arrow, color=color)
    for row, ratio in enumerate(ratios if len(ratios) < _MOST_NAMED_SAMPLES / 2 else (), 1):
        text = " to ".join(
            f"{end:.3g}" if end else "unbounded" for end in (ratio["low"], ratio["high"])
        )
        axis.text(
            0.5,
            row - 0.12,
            f"ratio {text}",
            transform=axis.get_yaxis_transform(),
            ha="center",
            va="bottom",
            fontsize="small",
        )
    step = math.ceil(len(samples) / _MOST_NAMED_SAMPLES)
    names = [short(sample, 16) for sample in samples[::step]]
    axis.set_yticks(range(0, len(samples), step), names, parse_math=False, usetex=False)
    axis.set(xscale="log", xlabel=axis_label(rate), ylim=(len(samples) - 0.3, -0.7))
    axis.set_title("95% intervals. Shared errors cancel in a ratio.", fontsize="small")
    _set_logarithmic_ticks(axis.xaxis)


def _profile_panels(fit: Findings) -> Iterator[Panel]:
    for label in dict.fromkeys(profile["along"] for profile in fit.profiles):
        if label.startswith("rho"):
            profiles = [profile for profile in fit.profiles if profile["along"] == label]
            yield functools.partial(_draw_profile, name=label.split()[0], profiles=profiles)


def _region_panels(fit: Findings) -> Iterator[Panel]:
    """Yield the most telling first: what is unbounded, and then the most correlated pairs."""
    fitted = {
        name: rate
        for name, rate in fit.parameters.items()
        if name in (*fit.model, "ends") and not rate.fixed and name not in fit.uncertain
    }
    if fit.region:
        (across, values), (up, lows), (_, highs) = fit.region.items()
        pair = {name: fitted[name] for name in (across, up.removesuffix("_low"))}
        outline = [*values, *values[::-1]], [*lows, *highs[::-1]]
        yield functools.partial(_draw_region, pair=pair, outline=outline)
        return
    determined = (n for n in fitted if n in fit.correlations and n not in fit.undetermined)
    bounded = [name for name in determined if fitted[name].low]
    pairs = list(itertools.combinations(bounded, 2))
    if fitted and (not pairs or len(bounded) < len(fitted) or len(pairs) > _MOST_PANELS):
        yield functools.partial(_draw_intervals, fitted=fitted)
    for one, other in sorted(pairs, key=lambda names: -abs(fit.correlations[names[0]][names[1]])):
        pair = {one: fitted[one], other: fitted[other]}
        oval = _oval(pair, fit.correlations[one][other])
        yield functools.partial(_draw_region, pair=pair, outline=oval)


def rate_panels(fit: Findings) -> list[Panel]:
    """Return each sample's rates, the profile along each free rho, and some joint regions."""
    compared = dict.fromkeys(ratio["rate"] for ratio in fit.ratios)
    panels: list[Panel] = [functools.partial(_draw_samples, fit=fit, rate=r) for r in compared]
    panels += _profile_panels(fit)
    return panels + list(_region_panels(fit))[: max(_MOST_PANELS - len(panels) - len(compared), 1)]
