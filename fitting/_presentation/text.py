"""A fit as text, and as a table for a notebook."""

import html
import itertools
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fitting._presentation.findings import SIGNIFICANCE, TESTS, Estimate, Findings
from fitting._presentation.wording import error_source, units_of
from jaxactin._internal import printable

_HYPOTHESES = {"rho_c": "cleavage (rho_c = 1)", "rho_r": "release (rho_r = 1)"}
_STRONG_CORRELATION = 0.8
"""Above this, one rate explains most of another's variance, which a reader should know."""
_NOTABLE_SHARE = 0.15
"""Removing a source with less than this share of a variance narrows its interval by under 8%."""
_LINE_WIDTH = 100


class _Row(NamedTuple):
    """A row without an estimate is a heading."""

    label: str
    estimate: Estimate | None = None
    statistical: Estimate | None = None
    remark: str = ""


def _p(value: float) -> str:
    return "p < 1e-10" if value < 1e-10 else f"p = {value:.2g}"


def _fitted(entry: Mapping[str, Any]) -> dict[str, Estimate]:
    return {
        name: value
        for name, value in entry.items()
        if isinstance(value, Estimate) and not value.fixed
    }


def _row(fit: Findings, name: str, estimate: Estimate, indent: int = 0, unit: str = "") -> _Row:
    unit = unit if name == "offset" and unit else units_of(name)
    label = " " * indent + (name if unit == "1" else f"{name} ({unit})")
    remark = ""
    if name in fit.uncertain and name in fit.model:
        remark = " (given, with its error)"
    elif estimate.fixed and fit.held_rates.get(name, {}).get("error"):
        remark = f", but within its error the fit has {fit.held_rates[name]['fitted'].estimate:.4g}"
    elif name.startswith("rho") and estimate.high == 1 and not estimate.fixed:
        remark = " (one-sided)"
    elif name.startswith("rho") and not estimate.fixed and (fit.poor_fit or fit.converged is False):
        remark = " (no verdict: see below)"
    return _Row(label, estimate, remark=remark)


def _rows(fit: Findings) -> Iterator[_Row]:
    for name, estimate in fit.parameters.items():
        statistical = fit.statistical.get(name, estimate)
        differs = statistical.range != estimate.range
        yield _row(fit, name, estimate)._replace(statistical=statistical if differs else None)
    has_one_file = sum(len(experiment["data"]) for experiment in fit.experiments) == 1
    shown, indent = (set(fit.parameters), 0) if has_one_file else (set(), 2)
    for experiment in fit.experiments:
        if not has_one_file:
            yield _Row(f"Experiment {experiment['name']}")
        for name, estimate in _fitted(experiment).items():
            if name not in shown:
                yield _row(fit, name, estimate, indent)
        for file in experiment["data"]:
            if file["signal"] is not None:
                lead = (
                    "Residuals"
                    if has_one_file
                    else f"  {file['file']}, {file['signal']}: residuals"
                )
                yield _Row(f"{lead} of {file['rms']:.2g} {file['unit']} rms")
            for name, estimate in _fitted(file).items():
                if name not in shown:
                    yield _row(fit, name, estimate, 2 * indent, file["unit"])


def _verdict(fit: Findings, hypothesis: str, rho: str, p: float) -> str:
    if p >= SIGNIFICANCE:
        return f"Random {hypothesis} is not rejected: {_p(p)}."
    if fit.poor_fit:
        return (
            f"There is no verdict on random {hypothesis}, because the model does not describe the "
            "data. Any flaw of the experiment could pass for cooperativity."
        )
    if fit.converged is False:
        return f"There is no verdict on random {hypothesis}, because the fit did not converge."
    if rho in fit.fragile_findings:
        return (
            f"There is no firm verdict on random {hypothesis}. It has {_p(p)}, but only if the "
            "held rates are exact: see the warning."
        )
    return f"Random {hypothesis} is rejected: {_p(p)}."


def _tests(fit: Findings) -> Iterator[str]:
    for rho, hypothesis in _HYPOTHESES.items():
        if (p := getattr(fit, TESTS[rho])) is not None:
            yield _verdict(fit, hypothesis, rho, p)
        for experiment in fit.experiments:
            if (p := experiment.get(TESTS[rho])) is not None:
                name = experiment["name"]
                label = f"{rho} of {name}" if len(fit.experiments) > 1 else rho
                yield _verdict(fit, f"{hypothesis} in {name}", label, p)
    if fit.p_goodness is not None:
        yield f"Goodness of fit: chi-square {fit.chi_square:.3g}, {_p(fit.p_goodness)}."


def _budget(fit: Findings) -> Iterator[str]:
    """Name the sources that dominate each shared rate's error, and the controls for them."""
    budgets = {name: fit.budget[name] for name in fit.parameters if name in fit.budget}
    by_rate, sources = [], dict[str, None]()
    for name, shares in (budgets or fit.budget).items():
        notable = {source: share for source, share in shares.items() if share >= _NOTABLE_SHARE}
        listed = (f"{error_source(s).description} {share:.0%}" for s, share in notable.items())
        if notable:
            by_rate.append(f"{name}: {', '.join(listed)}")
        sources |= dict.fromkeys(notable)
    sources.pop("statistical", None)
    if sources:
        yield f"Largest shares of the variance. {'. '.join(by_rate)}."
        by_control: dict[str, list[str]] = {}
        for description, control in map(error_source, sources):
            by_control.setdefault(control, []).append(description)
        controls = (f"For {' and '.join(names)}, {what}." for what, names in by_control.items())
        yield f"Controls that would narrow the intervals. {' '.join(controls)}"


def _dependencies(fit: Findings) -> Iterator[str]:
    pairs = [
        (one, other, fit.correlations[one][other])
        for one, other in itertools.combinations(fit.correlations, 2)
        if abs(fit.correlations[one][other]) > _STRONG_CORRELATION
    ]
    if pairs:
        strongest = sorted(pairs, key=lambda pair: -abs(pair[2]))[:4]
        named = (f"{one} and {other}, {value:+.2f}" for one, other, value in strongest)
        yield f"Most correlated: {'; '.join(named)}."
    effects = [
        f"{rate} moves " + " and ".join(f"{n} by {v:+.0%}" for n, v in list(moved.items())[:2])
        for rate, moved in list(fit.sensitivities.items())[:3]
    ]
    if effects:
        are_exact = not any(fit.held_rates.get(rate, {}).get("error") for rate in fit.sensitivities)
        remark = " Their own errors enter the intervals only if given as uncertain." * are_exact
        yield f"Held rates that matter most: a 10% higher {'; '.join(effects)}.{remark}"


def _conclusions(fit: Findings) -> list[str]:
    identifiable = f"Identifiable: {'yes' if fit.identifiable else 'no'}."
    conclusions = [identifiable, *_tests(fit), *_budget(fit), *_dependencies(fit)]
    if fit.poor_fit:
        conclusions.insert(0, "The fit is poor, so the true rates may lie outside these intervals.")
    return conclusions


def summary(fit: Findings) -> str:
    lines = [*fit.description, f"Method: {fit.method}.", ""]
    for label, estimate, statistical, remark in _rows(fit):
        lines.append(label if estimate is None else f"{label:26}{estimate}{remark}")
        if statistical is not None:
            lines.append(f"{'statistical:':>41} {statistical.range}")
    lines += ["", *_conclusions(fit), *(f"Warning: {warning}" for warning in fit.warnings)]
    wrapper = textwrap.TextWrapper(
        _LINE_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(printable(line)) for line in lines)


def _safe(text: str) -> str:
    """Escape the text. A notebook would take what lies between dollar signs as mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _html_row(row: _Row) -> str:
    if row.estimate is None:
        return f'<tr><th colspan="4" style="text-align:left">{_safe(row.label)}</th></tr>'
    interval = "fixed" if row.estimate.fixed else row.estimate.range
    return (
        f"<tr><th>{_safe(row.label)}</th><td>{row.estimate.estimate:.4g}</td>"
        f"<td>{interval}{row.remark}</td>"
        f"<td>{'' if row.statistical is None else row.statistical.range}</td></tr>"
    )


def table(fit: Findings) -> str:
    notes = "<br>".join(map(_safe, [*fit.description, f"Method: {fit.method}."]))
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr><th></th><th>Estimate</th>'
        "<th>95% interval</th><th>Statistical only</th></tr></thead>"
        f"<tbody>{''.join(map(_html_row, _rows(fit)))}</tbody></table>"
        f"<p>{'<br>'.join(map(_safe, _conclusions(fit)))}</p>"
        + "".join(f"<p><strong>Warning:</strong> {_safe(line)}</p>" for line in fit.warnings)
        + f"<details><summary>What was read</summary>{notes}</details></div>"
    )
