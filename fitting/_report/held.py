"""What would become of the estimates and the tests if a held rate were wrong."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fitting._presentation.findings import SIGNIFICANCE, TESTS
from fitting._report.context import Context
from fitting._result import Fit
from fitting._setup.files import File
from fitting._simulation.batch import model_of
from fitting._simulation.curves import CurveSample
from fitting._simulation.tables import TableSample
from fitting._statistics.emulator import Emulator
from fitting._statistics.least_squares import Array
from fitting._statistics.profiles import THRESHOLD, Station
from fitting._statistics.slips import refit_with_slips
from fitting._statistics.sources import RunRequest
from jaxactin._internal import FIELDS, regimes

_REPORTED_CHANGE = math.log(1.1)
_SIMULATED_CHANGE = 0.3
"""In a rate's logarithm. A smaller change would drown in Monte Carlo noise."""
_NOTABLE = 0.5
"""In standard errors of the estimate."""
_NAMED_SLIP = 0.4
"""A held rate is named if it has to move by this share of the largest move."""
_OF_CLEAVED_TIPS = {"omega_off_adp_pi", "omega_off_adp", "omega_r", "rho_r", "omega_r_tip"}


class _Responses(NamedTuple):
    """How the residuals would change with 10% more of each held rate."""

    names: list[str]
    columns: Array
    untried: list[str]
    """The rates that could not be varied for some file. Their columns leave that file out."""

    def warnings(self, subject: str) -> list[str]:
        if not self.untried:
            return []
        return [
            f"The model could not be simulated with other values of {', '.join(self.untried)}. "
            f"{subject} may depend on the values that were held. To check, fit again with each "
            "of these rates 10% higher or lower."
        ]


def _held_rates(context: Context, source: int, file: File, x: Array) -> dict[str, float]:
    """Return the rates that the fit takes as exact, and that can act on this file.

    A rho of 1, like a rate of 0, is a choice of model rather than a measurement.
    """
    values = context.simulator.values_at[source](x)
    supply = context.parameters.experiments[file.experiment].concentration
    skipped = set(context.parameters.axes(file.experiment))
    skipped |= {name for name in ("rho_c", "rho_r") if values[name] == 1}
    exchanges_slowly = getattr(supply, "exchange_rate", math.inf) < math.inf
    if not getattr(supply, "adp_fraction", 0) and not exchanges_slowly:
        skipped.add("k_on_adp")
    if not values["k_nucleation"]:
        skipped.add("nucleation_order")
    sample = context.simulator.samples[source]
    if isinstance(sample, TableSample) and sample.protocol is None:
        levels = sample.means.rows_by_level
        if all(regimes.can_leap(model_of(values), level) for level in levels):
            skipped |= _OF_CLEAVED_TIPS
    return {name: values[name] for name in FIELDS if values[name] and name not in skipped}


def _slopes(
    context: Context, held: Mapping[int, Mapping[str, float]], x: Array, step: float
) -> dict[int, Array]:
    """Return each source's slopes, with a column for the logarithm of each of its held rates.

    A simulation changes that logarithm by `step`. The column is NaN if it fails.
    """
    simulator = context.simulator
    slopes, jobs, changes = {}, [], []
    for source, rates in held.items():
        predictor = context.inference.objective.predictors[source]
        sample = simulator.samples[source]
        if isinstance(predictor, Emulator):
            # A pool's mean is far surer than that of as many independent filaments.
            is_pool = isinstance(sample, CurveSample) and sample.replicates_pools
            size = (1 if is_pool else 2) * min(run.size for run in predictor.runs)
            # The same job number gives the same random numbers, so much of the noise cancels.
            jobs += [RunRequest(source, x, size, predictor.n_jobs)] * (len(rates) + 1)
            changes += [{}, *({name: rate * math.exp(step)} for name, rate in rates.items())]
        elif isinstance(sample, TableSample):
            slopes[source] = sample.by_theory(simulator.values_at[source](x), list(rates)).slopes
    runs = simulator(jobs, changes) if jobs else []
    for source in {job.source for job in jobs}:
        means = (run.means for job, run in zip(jobs, runs, strict=True) if job.source == source)
        base, *others = np.broadcast_arrays(*means)  # A run that failed has a single NaN.
        slopes[source] = np.column_stack([other - base for other in others]) / step
    return slopes


def _responses(context: Context, x: Array) -> _Responses:
    objective = context.inference.objective
    held = {
        source: rates
        for file, evidence in zip(context.files, objective.evidence, strict=False)
        if (source := evidence.source) is not None
        and (rates := _held_rates(context, source, file, x))
    }
    names = list(dict.fromkeys(name for rates in held.values() for name in rates))
    responses = np.zeros((context.inference.best.residuals.size, len(names)))
    # A lower rate may take too long to settle, so those that fail are raised instead.
    for step in (-_SIMULATED_CHANGE, _SIMULATED_CHANGE):
        failed = {}
        for source, slopes in _slopes(context, held, x, step).items():
            is_known = [np.isfinite(column).all() for column in slopes.T]
            known = list(itertools.compress(held[source], is_known))
            if known:
                columns = [names.index(name) for name in known]
                responses[:, columns] += objective.response(source, x, slopes[:, is_known])
            if rest := {name: rate for name, rate in held[source].items() if name not in known}:
                failed[source] = rest
        held = failed
    untried = [name for name in names if any(name in rates for rates in held.values())]
    return _Responses(names, responses * _REPORTED_CHANGE, untried)


def _sensitivities(
    context: Context, responses: _Responses, undetermined: Sequence[str]
) -> dict[str, dict[str, float]]:
    """Return the relative change in each estimate if a held rate were 10% higher, worst first."""
    errors = context.inference.errors
    axes = [
        axis
        for axis in context.inference.profiles
        if context.parameters.all[axis].unit is None and context.labels[axis] not in undetermined
    ]
    shifts = responses.columns.T @ errors.influence[:, axes]
    importance = abs(shifts) / np.sqrt(np.diag(errors.covariance)[axes])
    return {
        responses.names[rate]: {
            context.labels[axes[column]]: float(np.expm1(shifts[rate, column]).round(4))
            for column in np.argsort(-importance[rate])
            if importance[rate, column] > _NOTABLE
        }
        for rate in np.argsort(-importance.max(axis=1, initial=0))
        if importance[rate].max(initial=0) > _NOTABLE
    }


def _changes_that_allow_random(
    context: Context, axis: int, random: Station, responses: _Responses
) -> dict[str, float]:
    """Return the relative changes in held rates with which a rejected rho of 1 would fit.

    Each has a standard error of 10%, since the rates of the literature differ by that much. The
    result is empty if the rho is rejected even so.
    """
    inference = context.inference
    problem = inference.problem.holding(axis, random.value)
    slips, rise = refit_with_slips(problem, inference.errors, random.point.x, responses.columns)
    if rise >= THRESHOLD:
        return {}
    return {
        responses.names[rate]: round(math.expm1(slips[rate] * _REPORTED_CHANGE), 4)
        for rate in np.argsort(-abs(slips))
        if abs(slips[rate]) > _NAMED_SLIP * abs(slips).max()
    }


def with_sensitivities(fit: Fit, context: Context) -> Fit:
    responses = _responses(context, context.inference.errors.best.x)
    return dataclasses.replace(
        fit,
        sensitivities=_sensitivities(context, responses, fit.undetermined),
        warnings=[*fit.warnings, *responses.warnings("The estimates")],
    )


def _rejected_axes(fit: Fit, context: Context) -> Iterator[int]:
    for axis in context.solution.question.space.tested_axes:
        rho = context.parameters.all[axis]
        owner = vars(fit) if rho.experiment is None else fit.experiments[rho.experiment]
        if owner[TESTS[rho.name]] < SIGNIFICANCE:
            yield axis


def with_fragile_findings(fit: Fit, context: Context) -> Fit:
    """Warn of any finding of cooperativity that slightly different held rates would explain.

    Only a fit that claims cooperativity is worth the further simulations.
    """
    if fit.poor_fit or not fit.converged:
        return fit
    fragile, warnings = {}, list(fit.warnings)
    for axis in _rejected_axes(fit, context):
        rho, random = context.labels[axis], context.inference.profiles[axis].stations[-1]
        if random.rise == math.inf:
            continue
        responses = _responses(context, random.point.x)
        warnings += responses.warnings(f"The finding that {rho} is under 1")
        if changes := _changes_that_allow_random(context, axis, random, responses):
            fragile[rho] = changes
    for rho, changes in fragile.items():
        listed = ", ".join(f"{rate} by {change:+.0%}" for rate, change in changes.items())
        warnings.append(
            f"The finding that {rho} is under 1 depends on rates that are held as exact. With a "
            "standard error of 10% in each, a value of 1 fits about as well, mostly by changing "
            f"{listed}. Give these rates as uncertain, or free them."
        )
    return dataclasses.replace(fit, fragile_findings=fragile, warnings=warnings)
