"""Putting the parts of a report together into a `Fit`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fitting._evidence.priors import Prior
from fitting._presentation.findings import PRODUCT, TESTS, Estimate, held_at
from fitting._report import curves, estimates, joint, tables
from fitting._report.context import Context, FileReport
from fitting._report.estimates import CleavageProduct
from fitting._result import Fit
from fitting._setup.files import CurveFile, TableFile
from fitting._statistics.budget import error_budget, statistical_profiles
from fitting._statistics.errors import pooled_p
from fitting._statistics.objective import POOR_FIT, Misfit
from fitting._statistics.sources import Simulation
from jaxactin._internal import FIELDS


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


def _experiments(
    context: Context, values: Sequence[Estimate], reports: Sequence[FileReport]
) -> list[dict[str, Any]]:
    """List each experiment's own estimates, and under `data` those of each of its files."""
    files = [
        {"file": file.name, **report.entry, "systematics": {}}
        for file, report in zip(context.files, reports, strict=True)
    ]
    experiments: list[dict[str, Any]] = [
        {"name": name, "model": dict(experiment.model), "systematics": {}}
        for name, experiment in zip(
            context.experiment_names, context.parameters.experiments, strict=True
        )
    ]
    for axis, (parameter, estimate) in enumerate(zip(context.parameters.all, values, strict=True)):
        owners = [files[place] for place in parameter.files]
        if not owners and parameter.experiment is not None:
            owners = [experiments[parameter.experiment]]
        for owner in owners:
            (owner if parameter.error is None else owner["systematics"])[parameter.name] = estimate
            if parameter.name in FIELDS:
                owner["model"][parameter.name] = estimate.estimate
            if parameter.is_rho:
                owner[TESTS[parameter.name]] = context.inference.profiles[axis].p_at_upper_bound
    for file, entry in zip(context.files, files, strict=True):
        experiments[file.experiment].setdefault("data", []).append(entry)
    return experiments


def _priors(context: Context) -> dict[str, int]:
    """Return the block of each source of systematic error."""
    evidence = context.inference.objective.evidence
    return {prior.name: block for block, prior in enumerate(evidence) if isinstance(prior, Prior)}


def _tensions(context: Context) -> dict[str, Misfit]:
    """Test each source of systematic error's stated values against the data."""
    errors, space = context.inference.errors, context.solution.question.space
    tensions = {name: errors.tension(block, space) for name, block in _priors(context).items()}
    return {name: misfit for name, misfit in tensions.items() if misfit is not None}


def _contradictions(tensions: Mapping[str, Misfit]) -> Iterator[str]:
    for name, misfit in tensions.items():
        if misfit.is_poor:
            yield (
                f"The best fit does not describe the data with {name} as it is given "
                f"(p = {misfit.p:.1g}), even within its error. Check it, or make it free."
            )


def _rivals(context: Context) -> Iterator[str]:
    parameters, profiles = context.parameters.all, context.inference.profiles
    for tested in context.solution.question.space.tested_axes:
        if (rival := profiles[tested].rival) is not None:
            where = ", ".join(
                f"{context.labels[axis]} = {parameters[axis].value(rival.point.x[axis]):.2g}"
                for axis in sorted(profiles)
            )
            yield (
                f"There is a second, separate fit near {where}, with a chi-square higher by "
                f"{rival.rise:.2g}. Choosing between the two leans on the errors being as assumed."
            )


def _file_reports(
    context: Context, undetermined: Sequence[str], product: Estimate | None
) -> Iterator[FileReport]:
    for place, file in enumerate(context.files):
        if isinstance(file, CurveFile):
            report = curves.report(context, place, file)
        else:
            assert isinstance(file, TableFile)
            report = tables.report(context, place, file, undetermined, product)
        where = f"{file.name}: " if len(context.files) > 1 else ""
        if len(context.experiment_names) > 1:
            where = f"{context.experiment_names[file.experiment]}, {where}"
        yield report._replace(
            description=[*file.description, *report.description],
            warnings=[where + warning for warning in (*file.warnings, *report.warnings)],
        )


def _statistical(
    context: Context,
    values: Sequence[Estimate],
    product: CleavageProduct | None,
    full: Estimate | None,
) -> dict[str, Estimate]:
    inference = context.inference
    problem, profiles = statistical_profiles(inference, context.solution.question)
    by_label = {}
    for axis in sorted(profiles):
        parameter = context.parameters.all[axis]
        estimate = estimates.from_profile(parameter, inference.best.x[axis], profiles[axis])
        estimate = estimates.in_stated_units(context, parameter, estimate)
        by_label[context.labels[axis]] = estimates.within(estimate, values[axis])
    if product is not None and full is not None:
        by_label[PRODUCT] = estimates.within(
            product.estimate(problem, inference.errors, profiles), full
        )
    return by_label


def _budget(context: Context, product: CleavageProduct | None) -> dict[str, dict[str, float]]:
    inference = context.inference
    unit = np.eye(inference.best.x.size)
    weights = {context.labels[axis]: unit[axis] for axis in sorted(inference.profiles)}
    if product is not None:
        weights[PRODUCT] = unit[product.omega_axis] + 0.5 * unit[product.rho_axis]
    evidence = inference.objective.evidence
    sources = {name: list(evidence[block].own_axes) for name, block in _priors(context).items()}
    return {label: error_budget(inference.errors, row, sources) for label, row in weights.items()}


def _shared_estimates(context: Context, values: Sequence[Estimate]) -> dict[str, Estimate]:
    """A table is about rho_c and omega_c, so it lists these two even if they are held."""
    parameters, shared = context.parameters, dict[str, Estimate]()
    if any(isinstance(file, TableFile) for file in context.files):
        shared = {name: held_at(parameters.rates[name]) for name in ("rho_c", "omega_c")}
    pairs = zip(parameters.all, values, strict=True)
    return shared | {parameter.name: value for parameter, value in pairs if parameter.is_shared}


def _shared_tests(context: Context) -> dict[str, Any]:
    tests: dict[str, float | None] = dict.fromkeys(TESTS.values())
    for axis in context.solution.question.space.tested_axes:
        if (parameter := context.parameters.all[axis]).is_shared:
            tests[TESTS[parameter.name]] = context.inference.profiles[axis].p_at_upper_bound
    return tests


def result(context: Context) -> Fit:
    """Report all but the sensitivities, which take further simulations."""
    product = CleavageProduct.of(context)
    context = context if product is None else product.centred(context)
    inference, parameters = context.inference, context.parameters
    values = [
        estimates.in_stated_units(context, *pair)
        for pair in zip(parameters.all, estimates.of_coordinates(context), strict=True)
    ]
    undetermined = [
        label
        for label, parameter, estimate in zip(context.labels, parameters.all, values, strict=True)
        if estimates.is_undetermined(parameter, estimate)
    ]
    shared = _shared_estimates(context, values)
    model = {**parameters.rates, **{name: value.estimate for name, value in shared.items()}}
    if product is not None:
        shared[PRODUCT] = product.estimate(inference.problem, inference.errors, inference.profiles)
    reports = list(_file_reports(context, undetermined, shared.get(PRODUCT)))

    misfits = [misfit for misfit in inference.errors.misfits if misfit and misfit.freedom]
    tensions = _tensions(context)
    misfits += tensions.values()
    p_goodness, complaints = pooled_p(misfits), list(_contradictions(tensions))
    files_fit_poorly = any(report.is_poor_fit for report in reports)
    if p_goodness is not None and p_goodness < POOR_FIT and not (complaints or files_fit_poorly):
        complaints.append(
            f"The best fit does not describe the data as a whole (p = {p_goodness:.1g}), although "
            "no one file stands out. Check the conditions, and the rates that are held."
        )
    warnings = [warning for report in reports for warning in report.warnings]
    warnings += [*complaints, *_rivals(context)]
    if undetermined and not (len(reports) == 1 and isinstance(context.files[0], TableFile)):
        warnings.append(
            f"These data do not determine {' or '.join(undetermined)}: values anywhere within the "
            "intervals fit about as well. Hold a rate, or measure another signal."
        )
    warnings += [
        f"The fit did not converge: {doubt}. Start it nearer the best fit, or free fewer rates."
        for doubt in inference.doubts
    ]

    is_simulated = any(
        isinstance(source, Simulation) for source in context.solution.question.sources
    )
    description = [line for report in reports for line in report.description]
    description += [] if product is None else product.notes
    description += _included_errors(context, is_simulated)
    growth_times = [report.minimum_growth_time for report in reports]
    return Fit(
        parameters=shared,
        identifiable=not undetermined,
        method="simulation" if is_simulated else "steady-state theory",
        warnings=warnings,
        description=description,
        p_goodness=p_goodness,
        chi_square=sum(m.chi_square for m in misfits) if misfits else inference.best.chi_square,
        minimum_growth_time=max(filter(None, growth_times), default=None),
        model=model,
        comparison=_comparison(reports),
        region=joint.region(context),
        experiments=_experiments(context, values, reports),
        undetermined=undetermined,
        correlations=joint.correlations(context),
        distributions=[
            sample | {"file": place}
            for place, report in enumerate(reports)
            for sample in report.distributions
        ],
        statistical=_statistical(context, values, product, shared.get(PRODUCT)),
        budget=_budget(context, product),
        converged=not inference.doubts,
        convergence_problems=list(inference.doubts),
        poor_fit=files_fit_poorly or bool(complaints),
        profiles=joint.profiles(context),
        **_shared_tests(context),
    )


def _included_errors(context: Context, is_simulated: bool) -> list[str]:
    sources = [*_priors(context), *(["the Monte Carlo simulation"] if is_simulated else [])]
    sentences = [f"The intervals include the errors of: {', '.join(sources)}."] if sources else []
    if not _priors(context).keys() - set(FIELDS):
        sentences.append("Every condition is taken as exact.")
    return sentences
