"""The one way from experiments to a `Fit`: read, choose parameters, screen, solve and report."""

from collections.abc import Callable

from threadpoolctl import threadpool_limits

from fitting._layout import FitLayout, read_all
from fitting._parameters.choosing import choose_parameters
from fitting._parameters.conditions import StatedErrors
from fitting._parameters.idle import refuse_idle_settings
from fitting._report.assemble import result
from fitting._request import Request
from fitting._result import Fit
from fitting._simulator import BatchSimulator
from fitting._statistics.problem import FitSoFar, NoFitError, Problem, Progress, Solution
from fitting._statistics.search import solve
from fitting._statistics.sources import Formula, Simulation
from fitting._tables.simulation import UnsettledError
from jaxactin import InputError
from jaxactin._internal import on_host, reporting


class _ProgressBar:
    """The rounds cannot be counted ahead, so each does a share of what is left."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance, self._left = advance, 100.0

    def step(self, share: float = 0.15) -> None:
        self._advance(share * self._left)
        self._left *= 1 - share


def laid_out(request: Request) -> FitLayout:
    """Read the files, and choose the parameters."""
    experiments, free, errors = request.experiments, request.free, request.uncertain
    stated_errors = StatedErrors(errors, request.systematics)
    files = read_all(experiments, stated_errors)
    per_experiment = {name for experiment in experiments for name in experiment.free}
    of_measured = sorted(pair for file in files for pair in file.measured_rates.items())
    spoken_of = {*request.rates, *errors, *per_experiment, *free}
    usual_errors = {name: error for name, error in of_measured if name not in spoken_of}
    free = [*free, *usual_errors]
    if not free and not per_experiment:
        raise InputError("no rate is free: name at least one to fit, as in free = ['omega_r']")
    are_runs = [
        all(file.is_run for file in files if file.origin.experiment == number)
        for number in range(len(experiments))
    ]
    of_files = [condition for file in files for condition in file.conditions.values()]
    parameters = choose_parameters(
        experiments,
        of_files,
        are_runs,
        request.rates,
        free,
        stated_errors,
        request.exact_rates,
        request.reference,
        usual_errors,
    )
    refuse_idle_settings(parameters)
    return FitLayout.of(files, parameters)


def _sized(simulation: Simulation, size: int | None) -> Simulation:
    if size is None:
        return simulation
    size = -(-size // simulation.smallest_run) * simulation.smallest_run
    return simulation._replace(smallest_run=size, telling_run=size, largest_run=size)


def _screened(
    layout: FitLayout, problem: Problem, progress: Progress
) -> tuple[FitLayout, Progress]:
    """Leave out the flaws that only a fit can show. Only its runs and its start survive it.

    Pauses are judged by the best fit with random reactions. Given a free rho, a fit would explain
    them by cooperative release, under which filaments scatter so widely that none stands out.
    """
    space = problem.space
    problem = problem._replace(space=space.holding(space.tested_axes, space.upper))
    # Stalls slow the first fit, which hides some of them. A third look seldom finds more.
    for _ in range(3 * any(file.is_screened for file in layout.files)):
        solution, progress = solve(problem._replace(weigh=layout.blocks), progress, roughly=True)
        before = layout
        layout = layout.screened(FitSoFar(solution.x, solution.objective.predictors))
        if [file.left_out for file in layout.files] == [file.left_out for file in before.files]:
            break
    return layout, progress


def _solved(
    layout: FitLayout, request: Request, on_round: Callable[[], None]
) -> tuple[FitLayout, Solution, BatchSimulator]:
    """A sample goes by its exact theory if that holds at the best fit, and else by simulation."""
    samples, space = layout.samples, layout.parameters.space
    for sample in samples:
        sample.check(space.start, simulates=False)
    simulations = [_sized(sample.simulation(), request.n_simulated) for sample in samples]
    sources = [
        s.formula() or simulation for s, simulation in zip(samples, simulations, strict=True)
    ]
    simulator, progress = BatchSimulator(samples, request.seed, request.devices), Progress()
    if any(file.is_planned for file in layout.files):
        progress = Progress(starts=space.start[None])
    problem = Problem(space, sources, layout.blocks, simulator, request.seed, on_round)
    while by_theory := [n for n, source in enumerate(sources) if isinstance(source, Formula)]:
        try:
            solution, progress = solve(problem, progress, roughly=True)
            failing = [
                number for number in by_theory if not samples[number].formula_holds(solution.x)
            ]
        except NoFitError:
            failing = by_theory
        if not failing:
            break
        for number in failing:
            sources[number] = simulations[number]
    try:
        layout, progress = _screened(layout, problem, progress)
        solution, _ = solve(problem._replace(weigh=layout.blocks), progress, roughly=False)
    except NoFitError:
        raise simulator.first_refusal or UnsettledError from None
    for sample, source in zip(samples, sources, strict=True):
        sample.check(solution.x, simulates=isinstance(source, Simulation))
    return layout, solution, simulator


def run(request: Request) -> Fit:
    layout = laid_out(request)
    with (
        on_host(),
        threadpool_limits(1, "blas"),  # The matrices are small, and the simulator needs the cores.
        reporting("per cent of the fit", 100, request.progress) as advance,
    ):
        bar = _ProgressBar(advance)
        fit = result(*_solved(layout, request, bar.step), request)
        bar.step(1)
    return fit
