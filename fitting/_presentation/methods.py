"""A methods paragraph that says what this very fit did."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fitting._conditions import PYRENE_NAMES, key_for
from fitting._presentation.findings import (
    PRODUCT,
    REACTIONS,
    TESTS,
    VECTORIAL_TESTS,
    Estimate,
    Findings,
)
from fitting._presentation.wording import FLAWS, error_source, units_of, with_error
from jaxactin._internal import PYRENE_WEIGHTS

REFERENCES = {
    "Li, Lipowsky and Kierfeld": (
        "Xin Li, Reinhard Lipowsky and Jan Kierfeld, Coupling of actin hydrolysis and "
        "polymerization: Reduced description with two nucleotide states, arXiv:1102.2018."
    ),
    "Brooks and Carlsson": "Brooks and Carlsson (2008), for the pyrene weights.",
    "Holm": "Holm (1979), for the adjustment of several p-values.",
}
"""By the words with which the paragraph cites each."""
_MOST_NAMED = 6


def _joined(items: Iterable[str]) -> str:
    *others, last = dict.fromkeys(items)
    return f"{', '.join(others)} and {last}" if others else last


def _files(fit: Findings) -> list[Mapping[str, Any]]:
    return [file for experiment in fit.experiments for file in experiment["data"]]


def _kind(file: Mapping[str, Any]) -> str:
    planned = "planned " * bool(file.get("is_planned"))
    if file["signal"] is None:
        blur = file.get("resolution_given")
        return f"a {planned}table of single filaments" + (
            f" at a resolution of {blur:g} nm" if blur else ""
        )
    count, averaged = file["n_traces"], file.get("n_averaged", 1)
    what = f"{planned}{'bulk curve' if averaged is None else 'trace'}{'s' * (count > 1)}"
    return f"{count} {what} of {file['signal']}"


def _data(fit: Findings) -> Iterator[str]:
    described = [
        _joined(map(_kind, entry["data"]))
        + (f" ({entry['history']})" if "history" in entry else "")
        + f" for {entry['name']}" * (len(fit.experiments) > 1)
        for entry in fit.experiments
    ]
    if len(described) > _MOST_NAMED:
        kinds = _joined(map(_kind, _files(fit)))
        yield f"The data were {len(described)} experiments, with {kinds} in each that had them."
    elif described:
        yield f"The data were {'; '.join(described)}."
    screened = [file for file in _files(fit) if file.get("screened_for") and not file["is_planned"]]
    if screened:
        counts = ((sum(len(file[kind]) for file in screened), what) for kind, what in FLAWS.items())
        found = [f"{count} {what}" for count, what in counts if count]
        outcome = f"{_joined(found)} were left out" if found else "none were found"
        flaws = _joined(flaw for file in screened for flaw in file["screened_for"])
        yield f"Traces were screened for {flaws}, and {outcome}."


def _model(fit: Findings) -> Iterator[str]:
    program = f"jaxactin {fit.provenance.get('versions', {}).get('jaxactin', '')}".strip()
    how = "stochastic simulations" if fit.method == "simulation" else "the exact steady state"
    yield (
        f"They were compared with {how} of the model of Li, Lipowsky and Kierfeld, in which ATP is "
        f"cleaved and phosphate is released, by weighted least squares in {program}."
    )
    weights = [held["value"] for held in fit.conditions if held["name"] in PYRENE_NAMES]
    if tuple(weights) == PYRENE_WEIGHTS:
        yield "The pyrene weights were those of Brooks and Carlsson (2008)."
    if sizes := sorted({file.get("discrepancy") or 0 for file in _files(fit)} - {0}):
        shares = " or ".join(f"{100 * size:g}%" for size in sizes)
        yield f"The model was allowed a smooth misfit of {shares} of a curve's range."


def _free_names(entries: Iterable[Mapping[str, Any]]) -> list[str]:
    pairs = (pair for entry in entries for pair in entry.items())
    return [n for n, v in pairs if isinstance(v, Estimate) and not v.fixed and n != PRODUCT]


def _held(label: str, rate: Mapping[str, Any]) -> str:
    value, unit = with_error(rate).removesuffix(" (exact)"), units_of(label.split()[0])
    if unit == "1":
        return f"{label} = {value}"
    number, sign, error = value.partition(" ± ")
    unit = unit.removeprefix("1")
    return (
        f"{label} = {number} {unit}{sign}{error}" if "%" in error else f"{label} = {value} {unit}"
    )


def _parameters(fit: Findings) -> Iterator[str]:
    shared = [n for n in _free_names([fit.parameters]) if n in fit.model and n not in fit.uncertain]
    own, of_files = _free_names(fit.experiments), _free_names(_files(fit))
    parts = [_joined(shared)] if shared else []
    parts += [f"{_joined(own)} for each sample that had its own"] if own else []
    parts += [f"{_joined(of_files)} for each file that had them free"] if of_files else []
    yield f"The free parameters were {'; '.join(parts)}."
    for are_exact, manner in ((False, "within these standard errors"), (True, "as exact")):
        held = [
            _held(label, rate)
            for label, rate in fit.held_rates.items()
            if are_exact == (not rate["error"])
        ]
        if held:
            yield f"Rates held {manner} were {_joined(held)}."
    rhos = [n for n in TESTS if n not in (*shared, *own, *fit.held_rates) and fit.model.get(n) == 1]
    rhos = [
        name
        for name in rhos
        if not any(name in entry.get("model", ()) for entry in fit.experiments)
    ]
    if rhos:
        reactions = [REACTIONS[name] for name in rhos]
        yield f"The model had random {_joined(reactions)}."
    if sources := [key_for(held["name"]) for held in fit.conditions if held["error"]]:
        described = (error_source(source).description for source in sources)
        yield f"Errors were also allowed for {_joined(described)}."


def _inference(fit: Findings) -> Iterator[str]:
    yield "Intervals are at 95%, from the profile likelihood."
    if any(
        entry.get(name) is not None
        for entry in (vars(fit), *fit.experiments)
        for name in TESTS.values()
    ):
        yield "A random reaction was tested by the rise of chi-square with its rho held at 1."
    if any(
        e.get(n) is not None
        for e in (vars(fit), *fit.experiments)
        for n in VECTORIAL_TESTS.values()
    ):
        yield "A vectorial reaction was tested likewise, with its rho held at 0."
    if fit.ratios:
        reference = fit.ratios[0]["reference"]
        yield f"Each ratio to {reference} was profiled in the joint fit, and tested against 1."
    if len(fit.ratios) > 1:
        yield f"Their {len(fit.ratios)} p-values were adjusted by the method of Holm (1979)."
    if fit.truth:
        yield "This is a plan: the planned data were set to what the stated truth gives on average."
    if fit.poor_fit:
        yield "The model did not describe the data, so the intervals may not hold."
    if fit.converged is False:
        yield "The fit did not converge."


def paragraph(fit: Findings) -> str:
    return " ".join([*_data(fit), *_model(fit), *_parameters(fit), *_inference(fit)])


def references(text: str) -> list[str]:
    return [reference for words, reference in REFERENCES.items() if words in text]
