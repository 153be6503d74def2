"""The one way from experiments to a `Fit`.

    read -> choose parameters -> wire -> screen -> infer -> report

Two further passes can follow, each a whole inference of its own on the same simulations: one that
adds the spread between traces, and one that gives all points equal weights. Last, any finding of
cooperativity is checked against errors in the rates that are held.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import jaxactin as ja
from fitting import _stages
from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveEvidence
from fitting._evidence.spreads import ALLOWED_DIFFERENCE, SpreadEvidence
from fitting._experiments import Experiment
from fitting._presentation.findings import SIGNIFICANCE, TESTS
from fitting._report import assemble, weaker
from fitting._report.context import Context
from fitting._report.held import with_fragile_findings, with_sensitivities
from fitting._result import Fit
from fitting._setup.files import File, TableFile, read_all
from fitting._setup.parameters import choose_parameters
from fitting._setup.wiring import spreads_of, wire
from fitting._statistics.errors import pooled_p
from fitting._statistics.objective import Evidence
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, checks, on_host, reporting

_LOOSE = 4.0
"""A rate whose interval spans more than this factor is worth the risks of using the spread."""
_SPREAD_FITS = 0.01
"""The spread is used only if its goodness of fit is above this."""
_UNEQUAL_ERRORS = 1.2
"""Error bars within this factor of one another are as good as equal weights."""


class Options(NamedTuple):
    seed: int
    n_simulated: int | None
    systematics: bool
    progress: bool | None

    def checked(self) -> "Options":
        size = self.n_simulated
        return Options(
            checks.integer("seed", self.seed, minimum=0),
            size
            if size is None
            else checks.integer("n_simulated", size, minimum=64, maximum=2**16),
            checks.flag("systematics", self.systematics),
            self.progress,
        )


class _Progress:
    """The rounds cannot be counted ahead, so each does a share of what is left."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance, self._left = advance, 100.0

    def step(self, share: float = 0.08) -> None:
        self._advance(share * self._left)
        self._left *= 1 - share


def _reconsidered(context: Context, evidence: Sequence[Evidence]) -> Context:
    return dataclasses.replace(context, solution=_stages.solve_again(context.solution, evidence))


def _loose_rates(fit: Fit) -> list[str]:
    return [
        name
        for name, rate in fit.parameters.items()
        if name in fit.model and name in fit.statistical
        if rate.low is None or rate.high is None or rate.high > _LOOSE * rate.low
    ]


def _undecided_axes(context: Context) -> set[int]:
    """Return those of the rhos for which a value of 1 is not rejected."""
    profiles, tested = context.inference.profiles, context.solution.question.space.tested_axes
    return {axis for axis in tested if profiles[axis].p_at_upper_bound >= SIGNIFICANCE}


def _with_spreads(context: Context, fit: Fit) -> tuple[Context, Fit]:
    """If the mean traces leave a rate loose, and the model explains their spread, use that too.

    Filaments that differ also spread, so the spread may never be what rejects a rho of 1.
    """
    question, loose = context.solution.question, _loose_rates(fit)
    undecided = _undecided_axes(context)
    # A rho that may be 1 stays loose whatever the spread says, so it alone is not worth the pass.
    may_help = set(loose) - {context.labels[axis] for axis in undecided}
    spreads = spreads_of(question, context.simulator) if may_help else []
    if not spreads:
        return context, fit
    fuller = _reconsidered(context, [*question.evidence, *spreads])
    pairs = zip(fuller.solution.question.evidence, fuller.inference.errors.misfits, strict=True)
    misfits = [misfit for data, misfit in pairs if isinstance(data, SpreadEvidence) and misfit]
    if (pooled_p(misfits) or 0) < _SPREAD_FITS or fuller.inference.doubts:
        return context, fit
    if undecided - _undecided_axes(fuller):
        return context, fit
    settled = assemble.result(fuller)
    if fit.undetermined == settled.undetermined and _loose_rates(settled) == loose:
        return context, fit
    alone = " and ".join(f"{name} = {fit.parameters[name].range}" for name in loose)
    warning = (
        f"The mean traces alone give {alone}. The narrower intervals also use the spread between "
        f"traces, which assumes that filaments differ by no more than {ALLOWED_DIFFERENCE:.0%} in "
        "the fitted rates, and in nothing else. use_spread=false leaves it out."
    )
    tests = {
        name: max(getattr(fit, name), getattr(settled, name))
        for name in TESTS.values()
        if getattr(fit, name) is not None
    }
    return fuller, dataclasses.replace(settled, warnings=[*settled.warnings, warning], **tests)


def _leans_on_error_bars(data: Evidence) -> bool:
    if not isinstance(data, CurveEvidence) or not data.use_errors:
        return False
    errors = np.concatenate([trace.errors for trace in data.traces if trace.errors is not None])
    return len(data.traces) < ENOUGH_FOR_SCATTER and errors.max() > _UNEQUAL_ERRORS * errors.min()


def _with_equal_weights_too(context: Context, fit: Fit) -> Fit:
    evidence = context.solution.question.evidence
    if not any(map(_leans_on_error_bars, evidence)):
        return fit
    unweighted = [
        dataclasses.replace(data, use_errors=False)
        if isinstance(data, CurveEvidence) and _leans_on_error_bars(data)
        else data
        for data in evidence
    ]
    return weaker.of(fit, assemble.result(_reconsidered(context, unweighted)))


def _measures_growth(file: File) -> bool:
    return isinstance(file, TableFile) and any(s.name == "length" for s in file.means.statistics)


def run(
    experiments: Sequence[Experiment],
    model: ja.Model,
    free: Sequence[str],
    uncertain: Mapping[str, float],
    held: set[str],
    options: Options,
) -> Fit:
    """Fit the experiments. `held` are the rates that the user has set."""
    options, files = options.checked(), read_all(experiments)
    errors = {
        name: checks.number(
            f"the error of {name}", error, QUANTITIES[name].units if name in vars(model) else "1"
        )
        for name, error in uncertain.items()
    }
    per_experiment = {name for experiment in experiments for name in experiment.free}
    for file in filter(_measures_growth, files):
        file.description.append("The lengths, taken without any seed, measure the growth rate.")
        if "k_on" not in {*held, *errors, *per_experiment, *free}:
            free = [*free, "k_on"]
    if not free and not per_experiment:
        raise InputError("no rate is free: name at least one to fit, as in free = ['omega_r']")
    parameters = choose_parameters(experiments, files, model, free, errors, options.systematics)
    wiring = wire(files, parameters, options.seed, options.n_simulated)

    with (
        on_host(),
        threadpool_limits(1, "blas"),  # The matrices are small, and the simulator needs the cores.
        reporting("per cent of the fit", 100, options.progress) as advance,
    ):
        progress = _Progress(advance)
        wiring = wiring._replace(question=wiring.question._replace(on_round=progress.step))
        solution = _stages.solve(files, parameters, wiring)
        of_means = Context(files, parameters, wiring.simulator, solution)
        context, fit = _with_spreads(of_means, assemble.result(of_means))
        fit = _with_equal_weights_too(context, with_sensitivities(fit, context))
        fit = with_fragile_findings(fit, of_means)
        progress.step(1)
    return dataclasses.replace(fit, uncertain=errors)
