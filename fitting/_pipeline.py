"""The one way from experiments to a `Fit`: read, choose parameters, screen, solve and report."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from threadpoolctl import threadpool_limits

import jaxactin as ja
from fitting._experiments import Experiment
from fitting._layout import FitLayout, read_all
from fitting._parameters.choosing import choose_parameters
from fitting._parameters.conditions import StatedErrors
from fitting._report.assemble import result
from fitting._result import Fit
from fitting._simulator import BatchSimulator
from fitting._statistics.problem import FitSoFar, NoFitError, Problem, Progress, Solution
from fitting._statistics.search import solve
from fitting._statistics.sources import Formula, Simulation
from fitting._tables.simulation import UnsettledError
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, DeviceChoice, checks, on_host, reporting


class Options(NamedTuple):
    seed: int = 0
    n_simulated: int | None = None
    systematics: bool | None = None
    exact_rates: bool = False
    progress: bool | None = None
    devices: DeviceChoice = None

    def checked(self) -> "Options":
        size, systematics = self.n_simulated, self.systematics
        return Options(
            checks.integer("seed", self.seed, minimum=0),
            None
            if size is None
            else checks.integer("n_simulated", size, minimum=64, maximum=2**16),
            None if systematics is None else checks.flag("systematics", systematics),
            checks.flag("exact_rates", self.exact_rates),
            self.progress,
            self.devices,
        )


class _ProgressBar:
    """The rounds cannot be counted ahead, so each does a share of what is left."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance, self._left = advance, 100.0

    def step(self, share: float = 0.15) -> None:
        self._advance(share * self._left)
        self._left *= 1 - share


def wire(
    experiments: Sequence[Experiment],
    model: ja.Model,
    free: Sequence[str],
    errors: Mapping[str, float],
    held: set[str],
    options: Options,
) -> FitLayout:
    stated_errors = StatedErrors(errors, options.systematics)
    files = read_all(experiments, stated_errors)
    per_experiment = {name for experiment in experiments for name in experiment.free}
    measured = {name for file in files for name in file.measured_rates}
    free = [*free, *sorted(measured - {*held, *errors, *per_experiment, *free})]
    if not free and not per_experiment:
        raise InputError("no rate is free: name at least one to fit, as in free = ['omega_r']")
    are_runs = [
        all(file.is_run for file in files if file.origin.experiment == number)
        for number in range(len(experiments))
    ]
    of_files = [condition for file in files for condition in file.conditions.values()]
    parameters = choose_parameters(
        experiments, of_files, are_runs, model, free, stated_errors, options.exact_rates
    )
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
    layout: FitLayout, options: Options, on_round: Callable[[], None]
) -> tuple[FitLayout, Solution]:
    """A sample goes by its exact theory if that holds at the best fit, and else by simulation."""
    samples, space = layout.samples, layout.parameters.space
    for sample in samples:
        sample.check(space.start, simulates=False)
    simulations = [_sized(sample.simulation(), options.n_simulated) for sample in samples]
    sources = [
        s.formula() or simulation for s, simulation in zip(samples, simulations, strict=True)
    ]
    simulator, progress = BatchSimulator(samples, options.seed, options.devices), Progress()
    problem = Problem(space, sources, layout.blocks, simulator, options.seed, on_round)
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
    return layout, solution


def run(
    experiments: Sequence[Experiment],
    model: ja.Model,
    free: Sequence[str],
    uncertain: Mapping[str, float],
    held: set[str],
    options: Options,
) -> Fit:
    """Fit the experiments. `held` are the rates that the user has set."""
    options = options.checked()
    errors = {
        name: checks.number(
            f"the error of {name}", error, QUANTITIES[name].units if name in vars(model) else "1"
        )
        for name, error in uncertain.items()
    }
    layout = wire(experiments, model, free, errors, held, options)
    with (
        on_host(),
        threadpool_limits(1, "blas"),  # The matrices are small, and the simulator needs the cores.
        reporting("per cent of the fit", 100, options.progress) as advance,
    ):
        bar = _ProgressBar(advance)
        fit = result(*_solved(layout, options, bar.step), errors, options.seed)
        bar.step(1)
    return fit
