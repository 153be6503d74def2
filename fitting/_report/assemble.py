"""Putting the parts of a report together into a `Fit`. Nothing changes it afterwards."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fitting._kinds import FileReport, FinishedFit
from fitting._layout import FitLayout
from fitting._presentation.findings import (
    PRODUCT,
    TESTS,
    VECTORIAL_TESTS,
    Estimate,
    held_at,
)
from fitting._report import (
    complaints,
    estimates,
    held,
    joint,
    mechanisms,
    notices,
    power,
    ratios,
    record,
)
from fitting._report.estimates import CleavageProduct
from fitting._request import Request
from fitting._result import Fit
from fitting._statistics.goodness import pooled_p
from fitting._statistics.problem import FitSoFar, Solution
from fitting._statistics.profiles import Profile
from fitting._statistics.sampling import Draws, draw
from fitting._statistics.sources import Formula, Simulator
from jaxactin._internal import is_rate


def _comparison(reports: Sequence[FileReport]) -> dict[str, list[Any]]:
    """Return one table for all files, with None where a column does not apply."""
    parts = [report.comparison for report in reports]
    sizes = [len(part["measured"]) for part in parts]
    columns: dict[str, list[Any]] = {name: [] for name in itertools.chain(*parts)}
    for part, size in zip(parts, sizes, strict=True):
        for name, cells in columns.items():
            cells += part.get(name, [None] * size)
    if len(parts) > 1:
        columns["file"] = np.repeat(range(len(parts)), sizes).tolist()
    return columns


def _tests(rho: str, profile: Profile) -> dict[str, float]:
    return {TESTS[rho]: profile.p, VECTORIAL_TESTS[rho]: profile.p_of_lower_bound}


def _experiments(
    layout: FitLayout, solution: Solution, values: Sequence[Estimate], reports: Sequence[FileReport]
) -> list[dict[str, Any]]:
    """List each experiment's own estimates, and under `data` those of each of its files."""
    files = [
        {
            "file": file.origin.name,
            **report.entry,
            "systematics": {},
            "warnings": report.warnings,
            "is_poor_fit": report.is_poor_fit,
            "is_planned": file.is_planned,
        }
        for file, report in zip(layout.files, reports, strict=True)
    ]
    experiments: list[dict[str, Any]] = [
        {
            "name": layout.experiment_names[number],
            "sample": layout.sample_names[number],
            "history": record.history_of(layout, number),
            "model": dict(experiment.model),
            "systematics": {},
        }
        for number, experiment in enumerate(layout.parameters.experiments)
    ]
    for axis, (parameter, estimate) in enumerate(zip(layout.parameters.all, values, strict=True)):
        owners = [files[n] for n in parameter.files] or [
            experiments[n] for n in parameter.experiments
        ]
        for owner in owners if not parameter.is_exact else ():
            (owner if parameter.is_free else owner["systematics"])[parameter.name] = estimate
            if is_rate(parameter.name) and not parameter.has_default_error:
                owner["model"][parameter.name] = estimate.estimate
            if axis in solution.space.tested_axes:
                owner |= _tests(parameter.name, solution.profiles[axis])
    for file, entry in zip(layout.files, files, strict=True):
        experiments[file.origin.experiment].setdefault("data", []).append(entry)
    return experiments


def _file_reports(
    layout: FitLayout,
    solution: Solution,
    draws: Draws,
    undetermined: Sequence[str],
    product: Estimate | None,
    simulate: Simulator,
) -> Iterator[FileReport]:
    rivals = mechanisms.by_sample(layout, solution, simulate)
    fit, blocks = FitSoFar(solution.x, solution.objective.predictors), solution.objective.blocks
    for place, file in enumerate(layout.files):
        link = layout.links[place]
        own = [n for n, block in enumerate(blocks) if block.owner == place]
        labels = [layout.labels[axis] for axis in link.scope.varied]
        left_open = [label for label in undetermined if label in labels]
        misfits = [solution.misfits[number] for number in own]
        own_blocks = [blocks[number] for number in own]
        outcome = FinishedFit(
            fit, own_blocks, misfits, draws, left_open, product, rivals[link.source]
        )
        report = file.report(link, outcome)
        yield report._replace(warnings=[*file.warnings, *report.warnings])


def _shared_estimates(layout: FitLayout, values: Sequence[Estimate]) -> dict[str, Estimate]:
    """Return the shared rates that are free, or that the user or a kind of data wants to see."""
    listed = (name for file in layout.files for name in file.listed_rates)
    own = [{*experiment.free, *experiment.model} for experiment in layout.parameters.experiments]
    rates, unshared = layout.parameters.rates, set.intersection(*own)
    shared = {name: held_at(rates[name]) for name in listed if name not in unshared}
    pairs = zip(layout.parameters.all, values, strict=True)
    return shared | {p.name: value for p, value in pairs if p.is_shared and not p.has_default_error}


def _held_rates(layout: FitLayout, values: Sequence[Estimate]) -> dict[str, dict[str, Any]]:
    return {
        label: {
            "value": rate.start,
            "error": 0.0 if rate.is_exact else rate.error,
            "error_is_relative": rate.error_is_of_logarithm,
            "fitted": held_at(rate.start) if rate.is_exact else estimate,
        }
        for label, rate, estimate in zip(layout.labels, layout.parameters.all, values, strict=True)
        if is_rate(rate.name) and not rate.is_free
    }


def _shared_tests(layout: FitLayout, solution: Solution) -> dict[str, Any]:
    tests: dict[str, float | None] = dict.fromkeys([*TESTS.values(), *VECTORIAL_TESTS.values()])
    for axis in solution.space.tested_axes:
        if (parameter := layout.parameters.all[axis]).is_shared:
            tests |= _tests(parameter.name, solution.profiles[axis])
    return tests


def _assumptions(layout: FitLayout) -> Iterator[str]:
    parameters = layout.parameters
    keys = {parameters.all[axis].key for axis in parameters.space.uncertain_axes}
    if not any(map(is_rate, keys)):
        yield "Every held rate is taken as exact."
    if all(map(is_rate, keys)):
        yield "Every condition is taken as exact."
    if parameters.ratios:
        yield "The samples are taken to be alike in every rate that is not their own."
    yield from parameters.notes


def _expectations(layout: FitLayout, solution: Solution, is_sound: bool) -> dict[str, Any]:
    """Return the fields that only a plan has. A poor or unconverged one has no powers."""
    if not any(file.is_planned for file in layout.files):
        return {}
    free = (
        (label, p)
        for label, p in zip(layout.labels, layout.parameters.all, strict=True)
        if p.is_free
    )
    powers = dict(power.of_hypotheses(layout, solution)) if is_sound else {}
    return {
        "truth": {label: parameter.start for label, parameter in free},
        "power": {label: chance.as_stated for label, chance in powers.items()},
        "power_with_errors": {label: chance.with_errors for label, chance in powers.items()},
    }


def _included_errors(layout: FitLayout, is_simulated: bool) -> Iterator[str]:
    parameters = layout.parameters
    keys = dict.fromkeys(parameters.all[axis].key for axis in parameters.space.uncertain_axes)
    if sources := [*keys, *["the Monte Carlo simulation"] * is_simulated]:
        yield f"The intervals include the errors of: {', '.join(sources)}."


def result(layout: FitLayout, solution: Solution, simulate: Simulator, request: Request) -> Fit:
    parameters = layout.parameters
    draws = draw(solution, [*solution.profiles.values(), *solution.contrasts], request.seed)
    values = estimates.of_coordinates(layout, solution, draws)
    by_label = dict(zip(layout.labels, values, strict=True))
    undetermined = [
        label
        for label, parameter in zip(layout.labels, parameters.all, strict=True)
        if estimates.is_undetermined(parameter, by_label[label])
    ]
    shared, product = _shared_estimates(layout, values), CleavageProduct.of(layout, solution)
    quantities = {layout.labels[axis]: p.weights for axis, p in solution.profiles.items()}
    if product is not None:
        shared[PRODUCT] = by_label[PRODUCT] = product.estimate(solution, solution.space)
        quantities[PRODUCT] = product.weights
    reports = list(
        _file_reports(layout, solution, draws, undetermined, shared.get(PRODUCT), simulate)
    )

    misfits = [misfit for misfit in solution.misfits if misfit is not None]
    p_goodness, has_poor_file = pooled_p(misfits), any(report.is_poor_fit for report in reports)
    of_misfit = complaints.of_misfit(solution, p_goodness, has_poor_file)
    poor_fit = has_poor_file or bool(of_misfit)
    is_sound = not poor_fit and not solution.convergence_problems
    fragile = held.fragile_findings(layout, solution) if is_sound else {}
    warnings = notices.grouped(layout, [report.warnings for report in reports], exactly=False)
    warnings += of_misfit
    if set(undetermined) - {label for report in reports for label in report.explained}:
        warnings.append(
            f"These data do not determine {' or '.join(undetermined)}: values anywhere within the "
            "intervals fit about as well. Hold a rate, or measure another signal."
        )
    warnings += [
        *complaints.of_search(layout, solution, not undetermined),
        *held.fragility_warnings(layout, fragile),
    ]

    is_simulated = not all(isinstance(source, Formula) for source in solution.objective.predictors)
    pairs = list(zip(layout.files, reports, strict=True))
    general = [*request.notes, *(product.notes if product else ()), *_assumptions(layout)]
    description = [line for f, r in pairs for line in (*f.description, *r.assumptions, *r.remarks)]
    description += [*_included_errors(layout, is_simulated), *general]
    assumed = [[*file.assumptions, *report.assumptions] for file, report in pairs]
    budgets, controls = held.error_budgets(layout, solution, quantities)
    growth_times = [report.minimum_growth_time for report in reports]
    at_best = {name: rate.estimate for name, rate in shared.items() if is_rate(name)}
    return Fit(
        parameters=shared,
        identifiable=not undetermined,
        method="simulation" if is_simulated else "steady-state theory",
        warnings=warnings,
        description=description,
        p_goodness=p_goodness,
        chi_square=sum(m.chi_square for m in misfits)
        if misfits
        else float(solution.best.chi_square[0]),
        minimum_growth_time=max(filter(None, growth_times), default=None),
        model={**parameters.rates, **at_best},
        comparison=_comparison(reports),
        region=joint.region(layout, solution),
        experiments=_experiments(layout, solution, values, reports),
        undetermined=undetermined,
        correlations=joint.correlations(layout, solution),
        sensitivities=held.sensitivities(layout, solution, undetermined),
        uncertain=dict(request.uncertain),
        distributions=[
            sample | {"file": place}
            for place, report in enumerate(reports)
            for sample in report.distributions
        ],
        statistical=estimates.statistical(layout, solution, product, by_label),
        budget=budgets,
        converged=not solution.convergence_problems,
        convergence_problems=list(solution.convergence_problems),
        poor_fit=poor_fit,
        profiles=joint.profiles(layout, solution),
        fragile_findings=fragile,
        held_rates=_held_rates(layout, values),
        stored_draws=joint.stored_draws(layout, draws),
        ratios=ratios.entries(layout, solution, values),
        best_controls=controls,
        assumptions=[*notices.grouped(layout, assumed, exactly=True), *general],
        conditions=record.assumed_conditions(layout),
        provenance=record.provenance(layout, request.seed, request.checksums),
        **_expectations(layout, solution, is_sound),
        **_shared_tests(layout, solution),
    )
