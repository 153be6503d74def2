"""A fit as text, and as a table for a notebook."""

import html
import itertools
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from jaxactin._internal import QUANTITIES, printable

if TYPE_CHECKING:
    from fitting._result import Estimate, Fit

PRODUCT = "omega_c_sqrt_rho_c"
POOR_FIT_PHRASE = "The best fit does not describe"
"""Every warning of misfit has these words, in stored fits too."""
_UNITS = {PRODUCT: "1/s", "ends": "µM", "exchange_rate": "1/s", "start_time": "s"}
_TESTS = {"p_random": "cleavage (rho_c = 1)", "p_random_release": "release (rho_r = 1)"}
_STRONG_CORRELATION = 0.8


def units_of(name: str) -> str:
    return QUANTITIES[name].units if name in QUANTITIES else _UNITS.get(name, "1")


def _p(value: float) -> str:
    return "p < 1e-10" if value < 1e-10 else f"p = {value:.2g}"


def _fitted(entry: dict[str, Any]) -> dict[str, "Estimate"]:
    return {name: e for name, e in entry.items() if not getattr(e, "fixed", True)}


def _rows(fit: "Fit") -> Iterator[tuple[str, Any]]:
    """Labels with their estimates, and headings with None."""

    def row(name: str, estimate: "Estimate", indent: str = "", unit: str = "") -> tuple[str, Any]:
        unit = unit if name == "offset" and unit else units_of(name)
        return indent + name + f" ({unit})" * (unit != "1"), estimate

    yield from itertools.starmap(row, fit.parameters.items())
    several = sum(len(experiment["data"]) for experiment in fit.experiments) > 1
    for experiment in fit.experiments:
        shown = set() if several else fit.parameters.keys()
        if several:
            yield f"Experiment {experiment['name']}", None
        yield from (
            row(n, e, "  " * several) for n, e in _fitted(experiment).items() if n not in shown
        )
        for entry in experiment["data"]:
            if entry["signal"] is not None:
                residual = f"residuals of {entry['rms']:.2g} {entry['unit']} rms"
                yield (
                    f"  {entry['file']}, {entry['signal']}: {residual}"
                    if several
                    else residual.capitalize()[0] + residual[1:],
                    None,
                )
            for name in (name for name in _fitted(entry) if name not in shown):
                yield row(name, entry[name], "    " * several, entry["unit"])


def _remark(fit: "Fit", label: str, estimate: "Estimate") -> str:
    if label.split()[0] in fit.uncertain:
        return " (given, with its error)"
    is_one_sided = label.strip().startswith("rho") and estimate.high == 1 and not estimate.fixed
    return " (one-sided)" * is_one_sided


def _verdicts(fit: "Fit") -> Iterator[str]:
    yield f"Identifiable: {'yes' if fit.identifiable else 'no'}."
    is_poor_fit = any(POOR_FIT_PHRASE in warning for warning in fit.warnings)
    for key, what in _TESTS.items():
        found = [
            ("", getattr(fit, key)),
            *((f" in {e['name']}", e.get(key)) for e in fit.experiments),
        ]
        for where, p in ((where, p) for where, p in found if p is not None):
            if is_poor_fit and p < 0.05:
                yield (
                    f"There is no verdict on random {what}{where}, because the model does not "
                    "describe the data. Any flaw of the experiment could pass for cooperativity."
                )
                continue
            yield f"Random {what}{where} is {'rejected' if p < 0.05 else 'not rejected'}: {_p(p)}."
    if fit.p_goodness is not None:
        yield f"Goodness of fit: chi-square {fit.chi_square:.3g}, {_p(fit.p_goodness)}."
    pairs = {
        pair: fit.correlations[pair[0]][pair[1]]
        for pair in itertools.combinations(fit.correlations, 2)
    }
    strong = sorted(
        (p for p in pairs if abs(pairs[p]) > _STRONG_CORRELATION), key=lambda p: -abs(pairs[p])
    )
    if strong:
        named = (f"{one} and {other}, {pairs[one, other]:+.2f}" for one, other in strong[:4])
        yield f"Most correlated: {'; '.join(named)}."
    effects = [
        f"{rate} moves " + " and ".join(f"{n} by {v:+.0%}" for n, v in list(moved.items())[:2])
        for rate, moved in list(fit.sensitivities.items())[:3]
    ]
    if effects:
        yield (
            f"Held rates that matter most: a 10% higher {'; '.join(effects)}. Their own errors "
            "enter the intervals only if given as uncertain."
        )


def summary(fit: "Fit") -> str:
    lines = [*fit.description, f"Method: {fit.method}.", ""]
    lines += [
        label if e is None else f"{label:26}{e}{_remark(fit, label, e)}" for label, e in _rows(fit)
    ]
    lines += ["", *_verdicts(fit), *(f"Warning: {warning}" for warning in fit.warnings)]
    layout: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return "\n".join(
        textwrap.fill(printable(line), 100, subsequent_indent="  ", **layout) for line in lines
    )


def _safe(text: str) -> str:
    """A notebook would take what lies between dollar signs as mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def table(fit: "Fit") -> str:
    rows = [
        f'<tr><th colspan="3" style="text-align:left">{_safe(label)}</th></tr>'
        if e is None
        else f"<tr><th>{_safe(label)}</th><td>{e.estimate:.4g}</td>"
        f"<td>{'fixed' if e.fixed else e.range}{_remark(fit, label, e)}</td></tr>"
        for label, e in _rows(fit)
    ]
    notes = "<br>".join(map(_safe, [*fit.description, f"Method: {fit.method}."]))
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr><th></th><th>Estimate</th>'
        f"<th>95% interval</th></tr></thead><tbody>{''.join(rows)}</tbody></table>"
        f"<p>{'<br>'.join(map(_safe, _verdicts(fit)))}</p>"
        + "".join(f"<p><strong>Warning:</strong> {_safe(line)}</p>" for line in fit.warnings)
        + f"<details><summary>What was read</summary>{notes}</details></div>"
    )
