"""The plans of several designs, side by side."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import xarray as xr

from fitting._presentation.findings import Estimate, ratio_label, sample_of
from fitting._result import Fit
from jaxactin import InputError
from jaxactin._internal import files, is_rate, printable, version_attributes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 4
"""So many quantities fit across a screen."""
INTERRUPTED = "interrupted"


class Unfinished(NamedTuple):
    """A design that has no plan."""

    settings: dict[str, float]
    reason: str

    def __str__(self) -> str:
        return f"{_as_text(self.settings)} ({self.reason})"


def _has_verdict(plan: Fit) -> bool:
    """Otherwise the search has not come to rest, or measured data contradict the model."""
    return plan.converged is not False and not plan.poor_fit


def _span_as_text(span: float) -> str:
    if math.isnan(span):
        return "no verdict"
    return "unbounded" if span == math.inf else f"{span:.3g}"


def _spans(plan: Fit) -> dict[str, float]:
    """Return the upper end of each interval over its lower end. The ratios come first."""
    estimates = {ratio_label(r): Estimate(r["estimate"], r["low"], r["high"]) for r in plan.ratios}
    estimates |= {name: rate for name, rate in plan.parameters.items() if name in plan.truth}
    for entry in plan.experiments:
        own = ((name, rate) for name, rate in entry.items() if isinstance(rate, Estimate))
        for name, rate in own:
            owner = sample_of(entry) if is_rate(name) else entry["name"]
            estimates[f"{name} of {owner}"] = rate
    return {n: e.high / e.low if e.high and e.low else math.inf for n, e in estimates.items()}


@dataclass(frozen=True, repr=False)
class Designs:
    """What `plan` returns with `vary`. It prints as a table.

    Attributes:
        settings: What was varied, for each design.
        plans: The plan of each.
        unfinished: The `settings` of each design that is missing from those, and the `reason`.
    """

    settings: list[dict[str, float]]
    plans: list[Fit]
    unfinished: Sequence[Unfinished] = ()

    @property
    def was_interrupted(self) -> bool:
        return any(design.reason == INTERRUPTED for design in self.unfinished)

    def to_xarray(self) -> xr.Dataset:
        """Return each interval's `span`, high over low, and each `power`, over `design`.

        Both are NaN for a design whose plan has not converged, or fits its measured data poorly.
        """
        spans = pd.DataFrame(map(_spans, self.plans)).rename_axis(
            index="design", columns="quantity"
        )
        powers = pd.DataFrame([plan.power for plan in self.plans], dtype=float)
        powers = powers.rename_axis(index="design", columns="hypothesis")
        settings = {name: ("design", [s[name] for s in self.settings]) for name in self.settings[0]}
        table = xr.Dataset({"span": spans, "power": powers}, settings, version_attributes())
        return table.where(xr.DataArray(list(map(_has_verdict, self.plans)), dims="design"))

    def summary(self, *, verbose: bool = False) -> str:
        """Return the table, and with `verbose` every quantity and each design's own summary."""
        table, most = self.to_xarray(), None if verbose else _MOST_SHOWN
        columns = {("", name): [f"{s[name]:g}" for s in self.settings] for name in self.settings[0]}
        for name, values in itertools.islice(table.power.to_pandas().items(), most):
            columns["Power against", f"{name} = 1"] = [
                "no verdict" if math.isnan(v) else f"{v:.0%}" for v in values
            ]
        for name, values in itertools.islice(table.span.to_pandas().items(), most):
            columns["Span of", name] = list(map(_span_as_text, values))
        cells = [list(map(printable, [*heads, *values])) for heads, values in columns.items()]
        widths = [max(map(len, column)) for column in cells]
        rows = (zip(row, widths, strict=True) for row in zip(*cells, strict=True))
        lines = ["  ".join(cell.rjust(width) for cell, width in row) for row in rows]
        lines += ["", "A span is the upper end of the expected 95% interval over its lower end."]
        lines += [printable(f"Not finished: {design}") for design in self.unfinished]
        warned: dict[str, list[int]] = {}
        for number, plan in enumerate(self.plans, 1):
            for warning in plan.warnings:
                warned.setdefault(warning, []).append(number)
        for warning, numbers in warned.items():
            lines.append(printable(f"Warning for row {', '.join(map(str, numbers))}: {warning}"))
        for settings, plan in zip(self.settings, self.plans, strict=True) if verbose else ():
            lines += ["", printable(f"With {_as_text(settings)}:"), plan.summary()]
        return "\n".join(lines)

    __str__ = __repr__ = summary

    def to_json(self) -> str:
        """Return each design's `settings` and `plan`, and the `unfinished`, as strict JSON."""
        pairs = zip(self.settings, self.plans, strict=True)
        designs = [{"settings": s, "plan": json.loads(plan.to_json())} for s, plan in pairs]
        unfinished = [design._asdict() for design in self.unfinished]
        content = {"kind": "designs", "designs": designs, "unfinished": unfinished}
        return json.dumps(content | version_attributes(), indent=2)

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write `to_json` to a .json file, whole or not at all."""
        if Path(path).suffix.lower() != ".json":
            raise InputError(
                f"designs are saved as JSON: end the name of {path} in .json, or for a table use "
                "to_xarray().to_dataframe()"
            )
        files.write_whole(path, f"{self.to_json()}\n".encode(), overwrite=overwrite)

    def plot(self) -> "Figure":
        """Draw the power and the spans against the first setting that was varied."""
        from jaxactin import plot

        table, (along, *others) = self.to_xarray(), self.settings[0]
        panels = [
            (f"Power against\n{printable(n)} = 1", v) for n, v in table.power.to_pandas().items()
        ]
        panels += [
            (f"95% interval, high / low\n{printable(n)}", v)
            for n, v in table.span.to_pandas().items()
        ]
        panels = panels[:_MOST_SHOWN]
        figure, axes = plot.panels(1, len(panels))
        lines: dict[str, list[int]] = {}
        for row, settings in enumerate(self.settings):
            lines.setdefault(_as_text({name: settings[name] for name in others}), []).append(row)
        for axis, (title, values) in zip(axes, panels, strict=True):
            for label, rows in lines.items():
                rows = sorted(rows, key=lambda row: self.settings[row][along])
                axis.plot(table[along][rows], values[rows], "o-", label=printable(label))
            is_power = title.startswith("Power")
            axis.set(ylim=(0, 1.05) if is_power else (1, None))
            if values.eq(math.inf).any():
                title += " (gaps: unbounded)"
            axis.set_xlabel(printable(along), parse_math=False)
            axis.set_title(title, parse_math=False, fontsize="medium")
        if others:
            texts: Any = axes[0].legend(fontsize="small", frameon=False).get_texts()
            for text in texts:
                text.set_parse_math(False)
        return figure


def _as_text(settings: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in settings.items())
