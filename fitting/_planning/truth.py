"""From a request with planned data to one whose data are simulated from the truth."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

import jaxactin as ja
from fitting import _pipeline
from fitting._experiments import OF_A_POOL
from fitting._parameters.samples import experiment_names, sample_names
from fitting._planning.designs import Bench, simulated
from fitting._presentation.findings import Estimate, sample_of
from fitting._request import Request
from fitting._result import Fit
from jaxactin import InputError
from jaxactin._internal import is_rate, name_in


def check_shared_rates_of_phases(request: Request) -> None:
    """A free rate that experiments share has one true value, whichever step's table gives it."""
    for key in request.free:
        values = {
            dict(getattr(experiment.concentration, "changes", ())).get(key)
            for experiment in request.experiments
            if key not in (*experiment.free, *experiment.model)
        }
        if len(stated := sorted(value for value in values if value is not None)) > 1:
            raise InputError(
                f"{key} is one free rate for all experiments, but their steps give it the true "
                f"values {stated[0]:g} and {stated[-1]:g}: give one, or make it free in each "
                "experiment instead"
            )


def with_rates_of_samples(request: Request) -> Request:
    """Give each experiment the true value of every rate that its sample has free."""
    by_sample: dict[str, dict[str, float]] = {}
    pairs = list(zip(sample_names(request.experiments), request.experiments, strict=True))
    for sample, experiment in pairs:
        stated = dict(experiment.model)
        if isinstance(experiment.concentration, ja.ClosedPool):
            stated["exchange_rate"] = experiment.concentration.exchange_rate
        for name in sorted(stated.keys() & set(experiment.free)):
            if by_sample.setdefault(sample, {}).setdefault(name, stated[name]) != stated[name]:
                raise InputError(f"the sample {sample} has two true values of {name}: give one")
    experiments = []
    for sample, experiment in pairs:
        known = by_sample.get(sample, {})
        own = {name: known[name] for name in filter(is_rate, experiment.free) if name in known}
        experiments.append(dataclasses.replace(experiment, model={**experiment.model, **own}))
    return request._replace(experiments=experiments)


def _measured_part(request: Request) -> Request | None:
    parts = []
    for experiment, sample in zip(
        request.experiments, sample_names(request.experiments), strict=True
    ):
        if measured := [data for data in experiment.data if data.planned is None]:
            parts.append(dataclasses.replace(experiment, data=measured, sample=sample))
    free = [n for n in request.free if any(n not in (*e.free, *e.model) for e in parts)]
    return request._replace(experiments=parts, free=free, reference=None) if parts else None


def fit_of_measured_data(request: Request) -> Callable[[], Fit]:
    """Return a function that fits them when it is first called, for all designs of a plan."""

    @functools.cache
    def fit() -> Fit:
        measured = _measured_part(with_rates_of_samples(request))
        assert measured is not None
        return _pipeline.run(measured)

    return fit


def with_measured_rates(request: Request, fit_of_measured: Callable[[], Fit]) -> Request:
    """A free rate without a value takes it from any measured data, or else its default."""
    if (measured := _measured_part(request)) is None:
        return request
    own = (n for e in measured.experiments for n in e.free if is_rate(n) and n not in e.model)
    if not {*measured.free, *own} - request.rates.keys():
        return request
    fit, experiments = fit_of_measured(), list(request.experiments)
    shared = {name: fit.parameters[name].estimate for name in measured.free}
    for number, sample in enumerate(sample_names(experiments)):
        entry = next((entry for entry in fit.experiments if sample_of(entry) == sample), {})
        fitted = {
            name: value.estimate
            for name, value in entry.items()
            if isinstance(value, Estimate) and is_rate(name) and name not in request.rates
        }
        experiments[number] = dataclasses.replace(
            experiments[number], model={**fitted, **experiments[number].model}
        )
    note = "Free rates that [model] lacks are taken to be as the measured data give them."
    rates = {**shared, **request.rates}
    return request._replace(experiments=experiments, rates=rates, notes=[*request.notes, note])


def benches_of(request: Request) -> Iterator[Bench]:
    """Yield one for each planned file."""
    for number, experiment in enumerate(request.experiments):
        rates = {**dataclasses.asdict(ja.Model()), **request.rates, **experiment.model}
        for place, data in enumerate(experiment.data):
            if data.planned is not None:
                rng = np.random.default_rng([request.seed, number, place])
                yield Bench(rates, experiment, data, number, place, rng, request.devices)


@contextmanager
def naming_experiment(request: Request, bench: Bench) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        name = experiment_names(request.experiments)[bench.number]
        raise InputError(f"experiment {name}: {error}") from None


def _check_free_values(request: Request, bench: Bench) -> None:
    experiment, rates = bench.experiment, bench.rates
    shared = (name for name in request.free if name not in experiment.model)
    for name in (n for n in (*shared, *experiment.free) if is_rate(n) or n in OF_A_POOL):
        value = (
            getattr(experiment.concentration, name)
            if name in OF_A_POOL
            else rates.get(name, rates[name_in(name)])
        )
        if not 0 < value < math.inf and not name.startswith("rho"):
            where = "in the concentration" if name in OF_A_POOL else "under [model]"
            raise InputError(
                f"{name} is free, and its true value would be {value:g}, which no fit can reach: "
                f"give the value that you expect {where}"
            )


def with_simulated_data(request: Request) -> Request:
    files, notes = [list(one.data) for one in request.experiments], list(request.notes)
    for bench in benches_of(request):
        with naming_experiment(request, bench):
            _check_free_values(request, bench)
            files[bench.number][bench.place] = simulated(bench, notes)
    pairs = zip(request.experiments, files, strict=True)
    experiments = [dataclasses.replace(experiment, data=data) for experiment, data in pairs]
    return request._replace(experiments=experiments, notes=list(dict.fromkeys(notes)))
