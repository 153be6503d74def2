"""A fit as one HTML file, which needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence

from fitting._conditions import FACTORS, key_for
from fitting._presentation import answers, methods, text
from fitting._presentation.figure import draw
from fitting._presentation.findings import Estimate, Findings, ratio_label
from fitting._presentation.text import safe
from fitting._presentation.wording import FLAWS, error_source, p_value, units_of, with_error

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
  color: #1a1a1a; background: white; overflow-wrap: anywhere; }}
h2 {{ margin-top: 2rem; font-size: 1.25rem; border-bottom: 1px solid #ccc; }}
table {{ border-collapse: collapse; margin: 1rem 0; }}
th, td {{ text-align: left; padding: 0.15rem 1.5rem 0.15rem 0; border-bottom: 1px solid #eee; }}
tbody th {{ font-weight: normal; white-space: pre-wrap; }}
tbody th[colspan] {{ color: #555; }}
img {{ max-width: 100%; }}
.verdict {{ padding: 0.25rem 1rem; border-left: 5px solid #0072B2; background: #f0f6fa; }}
.poor {{ border-color: #B00020; background: #fdf0f2; }}
</style></head><body><h1>{title}</h1>
"""
_NOT_RECORDED = "<p>The release that made this fit did not record them.</p>"


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{safe(line)}</p>" for line in lines)


def _list(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{safe(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" if items else "<p>None.</p>"


def _table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{safe(cell)}</td>' for cell in row)}</tr>" for row in rows)
    head = "".join(f"<th>{header}</th>" for header in headers)
    return body and f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _ratios(fit: Findings) -> Iterator[list[str]]:
    for ratio in fit.ratios:
        interval = Estimate(ratio["estimate"], ratio["low"], ratio["high"]).range
        test = "not tested in a plan" if fit.truth else p_value(ratio["p"])
        yield [ratio_label(ratio), f"{ratio['estimate']:.4g}", interval, test]


def _figure(fit: Findings) -> str:
    draw(fit).savefig(content := io.BytesIO(), format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    return f'<img alt="The data against the fit, and the rates" src="{source}">'


def _held_rates(fit: Findings) -> Iterator[list[str]]:
    """Those that are 0, or are a rho of 1, or cannot act on these data have no error."""
    for label, held in fit.held_rates.items():
        fitted = f"{held['fitted'].estimate:.4g}" if held["error"] else ""
        yield [label, with_error(held), units_of(label.split()[0]), fitted]
    own = [entry.get("model", {}) for entry in fit.experiments]
    for name, value in fit.model.items():
        is_free = name in fit.parameters and not fit.parameters[name].fixed
        if not (is_free or name in fit.held_rates or (own and all(name in o for o in own))):
            yield [name, f"{value:.4g} (exact)", units_of(name), ""]
    for entry, rates in zip(fit.experiments, own, strict=True):
        for name in (n for n in rates if n not in entry and n not in entry.get("systematics", ())):
            if (label := f"{name} of {entry['name']}") not in fit.held_rates:
                yield [label, f"{rates[name]:.4g} (exact)", units_of(name), ""]


def _conditions(fit: Findings) -> Iterator[list[str]]:
    for held in fit.conditions:
        name, is_everywhere = held["name"], len(held["experiments"]) == len(fit.experiments)
        unit = "times the stated" if name in FACTORS else units_of(name)
        meaning = f"{name}: {error_source(key_for(name)).description}"
        yield [
            meaning,
            with_error(held),
            unit,
            "all" if is_everywhere else ", ".join(held["experiments"]),
        ]


def _flaws(fit: Findings) -> Iterator[list[str]]:
    for experiment in fit.experiments:
        for file in experiment["data"]:
            for kind in FLAWS:
                for flaw in file.get(kind, ()):
                    start = flaw.get("left_out_from", flaw.get("start"))
                    when = (
                        f"at {flaw['time']:.4g} s" if "time" in flaw else f"from {start:.4g} s on"
                    )
                    yield [experiment["name"], file["file"], flaw["trace"], kind, when]


def page(fit: Findings) -> str:
    verdicts = list(answers.verdicts(fit)) or [
        f"{name} is {rate.estimate:.4g} (95%: {rate.range})."
        for name, rate in fit.parameters.items()
        if not rate.fixed
    ]
    paragraph, recorded = methods.paragraph(fit), fit.provenance
    sections = {
        "Estimates": _table(["Ratio", "Estimate", "95% interval", "Test of 1"], _ratios(fit))
        + text.estimates_table(fit)
        + _paragraphs(text.conclusions(fit, verbose=True)),
        "Figure": _figure(fit),
        "Warnings": _list(text.all_warnings(fit)),
        "Assumed or left out": _list(text.assumptions(fit))
        + _table(["Experiment", "File", "Trace", "Flaw", "Left out"], _flaws(fit)),
        "Held rates": _table(["Rate", "Held at", "Unit", "After the fit"], _held_rates(fit)),
        "Assumed errors of the conditions": _table(
            ["Condition", "Held at", "Unit", "Experiments"], _conditions(fit)
        )
        if recorded
        else _NOT_RECORDED,
        "Methods": _paragraphs([paragraph]) + _list(methods.references(paragraph)),
        "How the files were read": _list(fit.description),
        "Inputs and versions": _table(["Input", "SHA-256"], recorded["sha256"].items())
        + _table(["Program", "Version"], recorded["versions"].items())
        + _paragraphs([f"The seed was {recorded['seed']}."])
        if recorded
        else _NOT_RECORDED,
    }
    is_doubtful = fit.poor_fit or fit.converged is False
    return (
        _HEAD.format(title=f"A {'plan' if fit.truth else 'fit'} by jaxactin")
        + f'<div class="verdict{" poor" * is_doubtful}">{_paragraphs(verdicts)}</div>\n'
        + "".join(f"<h2>{title}</h2>\n{content}\n" for title, content in sections.items())
        + "</body></html>\n"
    )
