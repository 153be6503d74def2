"""The sentences that answer what a fit or a plan was asked."""

from collections.abc import Iterator, Mapping
from typing import Any

from fitting._presentation.findings import (
    REACTIONS,
    SIGNIFICANCE,
    TESTS,
    VECTORIAL_TESTS,
    Findings,
    ratio_label,
    sample_of,
)
from fitting._presentation.wording import error_source, p_value


def _why_no_verdict(fit: Findings) -> str | None:
    if fit.poor_fit:
        return "the model does not describe the data"
    return "the fit did not converge" if fit.converged is False else None


def _chance(fit: Findings, label: str) -> str:
    stated, with_errors = fit.power[label], fit.power_with_errors[label]
    if abs(stated - with_errors) < 0.03:
        return f"{stated:.0%}"
    return f"{stated:.0%}, or {with_errors:.0%} if what is held is off by its errors"


def _on_test(fit: Findings, hypothesis: str, label: str, p: float) -> str:
    subject = hypothesis[0].upper() + hypothesis[1:]
    if p >= SIGNIFICANCE:
        return f"{subject} is not rejected: {p_value(p)}."
    if reason := _why_no_verdict(fit):
        return f"There is no verdict on {hypothesis}, because {reason}."
    if label in fit.fragile_findings:
        return (
            f"There is no firm verdict on {hypothesis}. It has {p_value(p)}, but only if the held "
            "rates are exact: see the warning."
        )
    return f"{subject} is rejected: {p_value(p)}."


def _what_remains(reaction: str, excludes_random: bool, excludes_vectorial: bool) -> str:
    """Cooperative reactions run from one limit to the other, so some of them always remain."""
    if excludes_random and excludes_vectorial:
        return f"The data exclude random and vectorial {reaction}. Cooperative {reaction} remains."
    if excludes_random:
        return f"The data exclude random {reaction}. Vectorial and cooperative {reaction} remain."
    if excludes_vectorial:
        return f"The data exclude vectorial {reaction}. Random and cooperative {reaction} remain."
    return (
        f"The data exclude no mechanism: random, cooperative and vectorial {reaction} all remain."
    )


def _on_mechanisms(
    fit: Findings, rho: str, tests: Mapping[str, Any], label: str, sample: str | None
) -> Iterator[str]:
    """`tests` has the p-values, and `label` names the rho among the fit's parameters."""
    reaction, where = REACTIONS[rho], "" if sample is None else f" in {sample}"
    random, vectorial = f"random {reaction} ({rho} = 1)", f"vectorial {reaction} ({rho} = 0)"
    if fit.truth:
        if label in fit.power:
            yield f"The chance of rejecting {random}{where} is {_chance(fit, label)}."
        else:
            yield f"The chance of rejecting {random}{where} is unknown: {_why_no_verdict(fit)}."
        return
    p_random, p_vectorial = tests[TESTS[rho]], tests.get(VECTORIAL_TESTS[rho])
    if p_vectorial is None:  # Earlier releases did not test it.
        yield _on_test(fit, random + where, label, p_random)
        return
    if reason := _why_no_verdict(fit):
        yield f"There is no verdict on the mechanism of {reaction}{where}, because {reason}."
        return
    is_firm = label not in fit.fragile_findings
    excludes_random = is_firm and p_random < SIGNIFICANCE
    yield _what_remains(reaction + where, excludes_random, is_firm and p_vectorial < SIGNIFICANCE)
    yield _on_test(fit, random + where, label, p_random)
    yield _on_test(fit, vectorial + where, label, p_vectorial)


def _size(ratio: Mapping[str, Any]) -> str:
    rate, low, high = f"{ratio['rate']} of {ratio['sample']} is", ratio["low"], ratio["high"]
    of_reference = f"times that of {ratio['reference']}"
    if low is None and high is None:
        return f"{rate} in no known ratio to that of {ratio['reference']}"
    if low is None or high is None:
        bound = f"at most {high:.3g}" if low is None else f"at least {low:.3g}"
        return f"{rate} {bound} {of_reference} (one-sided)"
    return f"{rate} {ratio['estimate']:.3g} {of_reference} (95%: {low:.3g} to {high:.3g})"


def _on_difference(fit: Findings, ratio: Mapping[str, Any]) -> str:
    if (label := ratio_label(ratio)) in fit.power:
        return f"{_size(ratio)}. The chance of finding a difference is {_chance(fit, label)}."
    if ratio["p"] >= SIGNIFICANCE and not fit.truth:
        return f"{_size(ratio)}. No difference is shown: {p_value(ratio['p'])}."
    if reason := _why_no_verdict(fit):
        return f"{_size(ratio)}. There is no verdict, because {reason}."
    return f"{_size(ratio)}. They differ: {p_value(ratio['p'])}."


def _on_samples(fit: Findings, most: int | None) -> Iterator[str]:
    shown = fit.ratios
    if most is not None and len(shown) > most:
        shown = sorted(shown, key=lambda ratio: ratio["p_unadjusted"])[:most]
    yield from (_on_difference(fit, ratio) for ratio in shown)
    if others := [ratio for ratio in fit.ratios if ratio not in shown]:
        n_low = sum(ratio["p"] < SIGNIFICANCE for ratio in others)
        yield f"Of {len(others)} other ratios, {n_low} have p < {SIGNIFICANCE}."
    if len(fit.ratios) > 1:
        yield (
            f"The tests allow for {len(fit.ratios)} comparisons, by Holm's method. Each interval "
            "holds for its own ratio."
        )


def verdicts(fit: Findings, most_ratios: int | None = None) -> Iterator[str]:
    if fit.truth:
        truth = ", ".join(f"{name} = {value:.3g}" for name, value in list(fit.truth.items())[:6])
        yield f"This is a plan: what to expect if {truth}{', ...' * (len(fit.truth) > 6)}."
    if fit.poor_fit:
        yield "The fit is poor, so the true rates may lie outside these intervals."
    yield from _on_samples(fit, most_ratios)
    for rho, test in TESTS.items():
        if getattr(fit, test) is not None:
            yield from _on_mechanisms(fit, rho, vars(fit), rho, None)
        for name, entry in {sample_of(e): e for e in fit.experiments if test in e}.items():
            label = f"{rho} of {name}" if len(fit.experiments) > 1 else rho
            yield from _on_mechanisms(fit, rho, entry, label, name)


def best_control(fit: Findings) -> Iterator[str]:
    """Name the one control that would do most for what is tested, or else for any shared rate."""
    of_tests = {ratio_label(ratio): ratio["best_control"] for ratio in fit.ratios}
    of_tests |= {label: c for label, c in fit.best_controls.items() if label.startswith("rho")}
    of_shared = {name: c for name, c in fit.best_controls.items() if name in fit.parameters}
    candidates = {n: c for n, c in (of_tests or of_shared or fit.best_controls).items() if c}
    label = min(candidates, key=lambda label: candidates[label]["width"], default=None)
    if label is None or candidates[label]["width"] > 0.9:
        yield "No one control would narrow an interval by as much as 10%."
        return
    description, control = error_source(candidates[label]["source"])
    yield (
        f"The control that would help most is for {description}: {control}. That would narrow the "
        f"interval of {label} by about {1 - candidates[label]['width']:.0%}."
    )
