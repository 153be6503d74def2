"""The one way from experiments to a `Fit`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

import jaxactin as ja
from fitting import _setup, _starts
from fitting._evidence.curves import ENOUGH_FOR_SCATTER, CurveBlock
from fitting._evidence.samples import Effort
from fitting._evidence.spreads import ALLOWED_DIFFERENCE
from fitting._evidence.tables import TableBlock
from fitting._experiments import Experiment
from fitting._files import File, TableFile, read_all
from fitting._parameters import Parameters
from fitting._report import assemble, weaker
from fitting._result import Fit
from fitting._solving.blocks import Stack
from fitting._solving.inference import Inference, NoFitError, infer
from fitting._solving.optimize import Vector
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, checks, on_host, reporting

_STAGES = {"search": 0.35, "polish": 0.75, "intervals": 0.95}
"""The share of a fit that is usually done by the end of each."""


class _Progress:
    """The simulations cannot be counted ahead, so each does part of what its stage has left."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self.advance, self.done, self.goal = advance, 0.0, 0.0
        self.span = 0.0, 100.0

    def begin(self, stage: str) -> None:
        self.reach(self.goal)
        self.goal = max(self.goal, self.span[0] + np.ptp(self.span) * _STAGES[stage])

    def reach(self, done: float) -> None:
        step, self.done = done - self.done, max(done, self.done)
        self.advance(max(step, 0))

    def tick(self) -> None:
        self.reach(self.done + (self.goal - self.done) / 25)


def _solve(
    files: Sequence[File], stack: Stack, parameters: Parameters, start: Vector, progress: _Progress
) -> Inference:
    """Tables go by the theory for as long as that holds."""
    tables = [
        (f, b) for f, b in zip(files, stack.blocks, strict=False) if isinstance(b, TableBlock)
    ]
    axes = [i for i, parameter in enumerate(parameters.all) if parameter.error is None]
    found = None
    while True:
        x = start if found is None else found.best.x
        failing = [
            block for _, block in tables if not (block.is_simulated or block.theory_holds(x))
        ]
        if found is not None and not failing:
            break
        for block in failing:
            block.simulate(stack.coordinates)
        try:
            found = infer(stack, x, axes, progress.begin)
        except NoFitError:
            raise InputError(
                "the model has no steady state near these data, or takes too long to reach it. "
                "Give growth_time, and check the units and any fixed rate"
            ) from None
    for file, block in tables:
        _starts.check_growth(file, block, found.best.x)  # type: ignore[arg-type]
    return found


def _loose(result: Fit) -> list[str]:
    """The shared rates that are known to no better than a factor of two each way."""
    free = ((name, e) for name, e in result.parameters.items() if name in result.correlations)
    return [name for name, e in free if e.low is None or e.high is None or e.high > 4 * e.low]


def _with_spreads(
    files: Sequence[File],
    parameters: Parameters,
    stack: Stack,
    spares: Sequence[_setup.Spare],
    found: Inference,
    result: Fit,
    progress: _Progress,
) -> Fit:
    """If the mean traces leave a rate loose, and the model explains their spread, use that too."""
    loose = _loose(result)
    blocks = [block for make in (spares if loose else ()) if (block := make()).size]
    if not blocks:
        return result
    fuller = Stack([*stack.blocks, *blocks], stack.coordinates)
    found = _solve(files, fuller, parameters, found.best.x, progress)
    misfits = fuller.misfits(found.best)[len(stack.blocks) :]
    if assemble.pooled([misfit for misfit in misfits if misfit]) < 0.01:  # type: ignore[operator]
        return result
    settled = assemble.result(files, parameters, fuller, found)
    if result.undetermined == settled.undetermined and _loose(settled) == loose:
        return result
    alone = " and ".join(f"{name} = {result.parameters[name].range}" for name in loose)
    settled.warnings.append(
        f"The mean traces alone give {alone}. The narrower intervals also use the spread between "
        f"traces, which assumes that filaments differ by no more than {ALLOWED_DIFFERENCE:.0%} in "
        "the fitted rates, and in nothing else. use_spread=false leaves it out."
    )
    return settled


def _leans_on_error_bars(block: object) -> bool:
    if not isinstance(block, CurveBlock) or not block.use_errors:
        return False
    errors = np.concatenate([trace.errors for trace in block.traces if trace.errors is not None])
    return len(block.traces) < ENOUGH_FOR_SCATTER and errors.max() > 1.2 * errors.min()


def _with_measured_growth(files: Sequence[File], free: Sequence[str], held: set[str]) -> list[str]:
    """Lengths with their growth times measure k_on, unless the user has spoken of it."""
    tables = (file for file in files if isinstance(file, TableFile))
    measuring = [
        f for f in tables if any(s.name == "length" for g in f.groups for s in g.statistics)
    ]
    for file in measuring:
        file.description.append("The lengths, taken without any seed, measure the growth rate.")
    return [*free, *["k_on"] * (bool(measuring) and "k_on" not in {*held, *free})]


def run(
    experiments: Sequence[Experiment],
    model: ja.Model,
    free: Sequence[str],
    uncertain: Mapping[str, float],
    *,
    held: set[str],
    seed: int,
    n_simulated: int | None,
    progress: bool | None,
) -> Fit:
    """`held` are the rates that the user has set."""
    errors = {
        n: checks.number(f"the error of {n}", e, QUANTITIES[n].units) for n, e in uncertain.items()
    }
    seed = checks.integer("seed", seed, minimum=0)
    if n_simulated is not None:
        n_simulated = checks.integer("n_simulated", n_simulated, minimum=64, maximum=2**16)
    files = read_all(experiments)
    own = {name for experiment in experiments for name in experiment.free}
    free = _with_measured_growth(files, free, held | errors.keys() | own)
    if not free and not own:
        raise InputError("no rate is free: name at least one to fit, as in free = ['omega_r']")
    parameters = Parameters(experiments, model, free, errors)
    bar = _Progress(lambda _: None)
    stack, spares = _setup.build(files, parameters, Effort(seed, n_simulated, bar.tick))
    start, weighted = parameters.start, list(filter(_leans_on_error_bars, stack.blocks))
    with on_host(), reporting("per cent of the fit", 100, progress) as bar.advance:
        for file, block in zip(files, stack.blocks, strict=False):
            if isinstance(file, TableFile) and isinstance(block, TableBlock):
                _starts.check_growth(file, block, start)
                start = _starts.from_theory(stack, block, start)
        bar.span = 0.0, 50.0 if weighted else 100.0
        found = _solve(files, stack, parameters, start, bar)
        result = assemble.result(files, parameters, stack, found)
        result = _with_spreads(files, parameters, stack, spares, found, result, bar)
        if weighted:
            for block in (block for block in weighted if isinstance(block, CurveBlock)):
                block.use_errors = False
                block.rebin()
            bar.span = 50.0, 100.0
            found = _solve(files, stack, parameters, found.best.x, bar)
            result = weaker.of(result, assemble.result(files, parameters, stack, found, brief=True))
        bar.reach(100)
    return dataclasses.replace(result, uncertain=errors)
