"""A fit's estimates and ratios as CSV, with a row for each."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from fitting._presentation.findings import Estimate, Findings, sample_of
from fitting._presentation.wording import units_of
from jaxactin._internal import printable

_COLUMNS = (
    "kind",
    "name",
    "experiment",
    "sample",
    "reference",
    "estimate",
    "low",
    "high",
    "unit",
    "p",
    "caveat",
)
_STARTS_A_FORMULA = ("=", "+", "-", "@")


def _row(name: str, estimate: Estimate, **owner: str) -> dict[str, Any]:
    return {
        "kind": "fixed" if estimate.fixed else "estimate",
        "name": name,
        **owner,
        "estimate": estimate.estimate,
        "low": estimate.low,
        "high": estimate.high,
        "unit": units_of(name),
    }


def _rows(fit: Findings) -> Iterator[dict[str, Any]]:
    for name, estimate in fit.parameters.items():
        yield _row(name, estimate)
    for experiment in fit.experiments:
        for name, estimate in experiment.items():
            if isinstance(estimate, Estimate) and fit.parameters.get(name) != estimate:
                yield _row(
                    name, estimate, experiment=experiment["name"], sample=sample_of(experiment)
                )
    for ratio in fit.ratios:
        shown = {key: ratio[key] for key in ("sample", "reference", "estimate", "low", "high", "p")}
        yield {"kind": "ratio", "name": ratio["rate"], "unit": "1", **shown}


def _caveat(fit: Findings) -> str:
    """A row may be copied by itself, so each says whether its numbers can be trusted."""
    caveats = {
        "expected of a plan, and not measured": bool(fit.truth),
        "the model does not describe the data": fit.poor_fit,
        "the fit did not converge": fit.converged is False,
        "the data do not determine every rate": not fit.identifiable,
    }
    return ", and ".join(caveat for caveat, applies in caveats.items() if applies)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a name such as "+profilin" as a formula, unless ' comes first."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_STARTS_A_FORMULA) else text


def as_csv(fit: Findings) -> bytes:
    """Return the file's content. An interval without a bound has an empty cell there."""
    table = pd.DataFrame(list(_rows(fit)), columns=list(_COLUMNS)).assign(caveat=_caveat(fit))
    # Without a byte order mark, Excel garbles the µ of µM.
    return table.map(_as_text).to_csv(index=False, lineterminator="\n").encode("utf-8-sig")
