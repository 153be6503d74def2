"""A fit as text, and as a table for a notebook."""

import html
import itertools
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fitting._presentation import answers
from fitting._presentation.findings import Estimate, Findings, ratio_label, sample_of
from fitting._presentation.wording import error_source, p_value, units_of, with_error
from jaxactin._internal import is_rate, printable

_STRONG_CORRELATION = 0.8
"""Above this, one rate explains most of another's variance, which a reader should know."""
_NOTABLE_SHARE = 0.15
"""Removing a source with less than this share of a variance narrows its interval by under 8%."""
_LINE_WIDTH = 100
_MOST_BRIEF_ROWS = 6
"""Of one kind, in a summary that is to fit on one screen."""


class _Row(NamedTuple):
    """A row without an estimate is a heading."""

    label: str
    estimate: Estimate | None = None
    statistical: Estimate | None = None
    remark: str = ""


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
    elif name.startswith("rho") and not estimate.fixed:
        if fit.poor_fit or fit.converged is False:
            remark = " (no verdict)"
        elif (estimate.low == 0) != (estimate.high == 1):
            remark = " (one-sided)"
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
            if file["signal"] is not None and not file.get("is_planned"):
                lead = (
                    "Residuals"
                    if has_one_file
                    else f"  {file['file']}, {file['signal']}: residuals"
                )
                yield _Row(f"{lead} of {file['rms']:.2g} {file['unit']} rms")
            for name, estimate in _fitted(file).items():
                if name not in shown:
                    yield _row(fit, name, estimate, 2 * indent, file["unit"])


def _brief_rows(fit: Findings) -> Iterator[_Row]:
    """Yield the shared estimates and each sample's, but not those of single files."""
    yield from (_row(fit, name, estimate) for name, estimate in fit.parameters.items())
    own: dict[str, dict[str, Estimate]] = {}
    for experiment in fit.experiments:
        for name, estimate in _fitted(experiment).items():
            owner = (
                sample_of(experiment)
                if is_rate(name) or name == "exchange_rate"
                else experiment["name"]
            )
            if fit.parameters.get(name) != estimate:
                own.setdefault(name, {})[owner] = estimate
    for name, by_owner in own.items():
        values = [estimate.estimate for estimate in by_owner.values()]
        if len(values) > _MOST_BRIEF_ROWS:
            label = _row(fit, name, next(iter(by_owner.values()))).label
            yield _Row(
                f"{label} runs from {min(values):.3g} to {max(values):.3g} among {len(values)}"
            )
            continue
        for owner, estimate in by_owner.items():
            row = _row(fit, name, estimate)
            yield row._replace(label=row.label.replace(name, f"{name} of {owner}", 1))


def _budgets(fit: Findings) -> dict[str, dict[str, float]]:
    """Return those of the ratios and the shared rates, or else all."""
    budgets = {ratio_label(ratio): ratio["budget"] for ratio in fit.ratios}
    budgets |= {name: fit.budget[name] for name in fit.parameters if name in fit.budget}
    return budgets or fit.budget


def _shares(fit: Findings, most: int | None) -> Iterator[str]:
    """Name the sources that dominate each error, and without a `most` the controls for them."""
    by_rate, sources = [], dict[str, None]()
    for name, shares in list(_budgets(fit).items())[:most]:
        notable = {source: share for source, share in shares.items() if share >= _NOTABLE_SHARE}
        listed = (f"{error_source(s).description} {share:.0%}" for s, share in notable.items())
        if notable:
            by_rate.append(f"{name}: {', '.join(listed)}")
        sources |= dict.fromkeys(notable)
    sources.pop("statistical", None)
    if sources or (fit.ratios and by_rate):
        yield f"Largest shares of the variance. {'. '.join(by_rate)}."
    if sources and most is None:
        by_control: dict[str, list[str]] = {}
        for description, control in map(error_source, sources):
            by_control.setdefault(control, []).append(description)
        controls = (f"For {' and '.join(names)}, {what}." for what, names in by_control.items())
        yield f"Controls that would narrow the intervals. {' '.join(controls)}"


def _held_rates(fit: Findings) -> Iterator[str]:
    """Name those that move an estimate or add to an error, and any that the data have moved."""
    budgets, named = _budgets(fit).values(), []
    for label, held in fit.held_rates.items():
        share = max((shares.get(label.split()[0], 0) for shares in budgets), default=0)
        fitted = held["fitted"].estimate
        error = held["error"] * (held["value"] if held["error_is_relative"] else 1)
        has_moved = abs(fitted - held["value"]) > error > 0
        if label in fit.sensitivities or share >= _NOTABLE_SHARE / 3 or has_moved:
            named.append(f"{label} = {with_error(held)}" + f" (fitted {fitted:.3g})" * has_moved)
    if named:
        yield f"Held rates that matter: {', '.join(named)}."
    elif fit.held_rates:
        yield "No held rate matters much."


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
        yield f"A 10% higher {'; '.join(effects)}.{remark}"


def conclusions(fit: Findings, *, verbose: bool) -> Iterator[str]:
    quality = [] if fit.poor_fit else [f"Identifiable: {'yes' if fit.identifiable else 'no'}."]
    if fit.p_goodness is not None and not fit.truth:
        quality.append(
            f"Goodness of fit: chi-square {fit.chi_square:.3g}, {p_value(fit.p_goodness)}."
        )
    if quality:
        yield " ".join(quality)
    yield from _shares(fit, None if verbose else 3)
    yield from answers.best_control(fit) if fit.truth else ()
    yield from _held_rates(fit)
    yield from _dependencies(fit) if verbose else ()


def assumptions(fit: Findings) -> list[str]:
    """An earlier release kept these among the rest of the description."""
    return fit.description if fit.assumptions is None else fit.assumptions


def all_warnings(fit: Findings) -> list[str]:
    """Return the warnings, and after them each file's own wording of those that were merged."""
    of_files = (
        f"{experiment['name']}, {file['file']}: {warning}"
        for experiment in fit.experiments
        for file in experiment["data"]
        for warning in file.get("warnings", ())
        if not any(shown.endswith(warning) for shown in fit.warnings)
    )
    return [*fit.warnings, *of_files]


def wrapped(lines: list[str]) -> str:
    wrapper = textwrap.TextWrapper(
        _LINE_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(printable(line)) for line in lines)


def summary(fit: Findings, *, verbose: bool) -> str:
    lines = list(answers.verdicts(fit, None if verbose else _MOST_BRIEF_ROWS))
    lines += [""] * bool(lines)
    rows = list(_rows(fit) if verbose else _brief_rows(fit))
    width = max([26, *(len(row.label) + 2 for row in rows if row.estimate)])
    for label, estimate, statistical, remark in rows:
        lines.append(label if estimate is None else f"{label:{width}}{estimate}{remark}")
        if statistical is not None:
            lines.append(f"{'statistical:':>{width + 15}} {statistical.range}")
    lines += ["", *conclusions(fit, verbose=verbose)]
    if not verbose and assumptions(fit):
        lines.append(f"Assumed or left out. {' '.join(assumptions(fit))}")
    lines += [f"Warning: {w}" for w in (all_warnings(fit) if verbose else fit.warnings)]
    if verbose:
        return wrapped([*lines, "", *fit.description, f"Method: {fit.method}."])
    return wrapped([*lines, "For more, use --verbose, or summary(verbose=True)."])


def safe(text: object) -> str:
    """Escape the text. A notebook would take what lies between dollar signs as mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _html_row(row: _Row) -> str:
    if row.estimate is None:
        return f'<tr><th colspan="4" style="text-align:left">{safe(row.label)}</th></tr>'
    interval = "fixed" if row.estimate.fixed else row.estimate.range
    return (
        f"<tr><th>{safe(row.label)}</th><td>{row.estimate.estimate:.4g}</td>"
        f"<td>{interval}{row.remark}</td>"
        f"<td>{'' if row.statistical is None else row.statistical.range}</td></tr>"
    )


def estimates_table(fit: Findings) -> str:
    return (
        "<table><thead><tr><th></th><th>Estimate</th><th>95% interval</th><th>Statistical only</th>"
        f"</tr></thead><tbody>{''.join(map(_html_row, _rows(fit)))}</tbody></table>"
    )


def for_notebook(fit: Findings) -> str:
    remarks = [*conclusions(fit, verbose=False), *(fit.assumptions or ())]
    notes = "<br>".join(map(safe, [*fit.description, f"Method: {fit.method}."]))
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p>{'<br>'.join(map(safe, answers.verdicts(fit)))}</p>{estimates_table(fit)}"
        f"<p>{'<br>'.join(map(safe, remarks))}</p>"
        + "".join(f"<p><strong>Warning:</strong> {safe(line)}</p>" for line in fit.warnings)
        + f"<details><summary>What was read</summary>{notes}</details></div>"
    )
