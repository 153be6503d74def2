"""From a request with planned data to one whose data are simulated from the truth."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

import jaxactin as ja
from fitting import _pipeline
from fitting._experiments import OF_A_POOL, Experiment
from fitting._parameters.samples import experiment_names, sample_names
from fitting._planning.designs import Bench, simulated
from fitting._presentation.findings import Estimate, sample_of
from fitting._request import Request
from jaxactin import InputError
from jaxactin._internal import is_rate, name_in


def _own_rates(request: Request) -> list[dict[str, float]]:
    """Return each experiment's, with the true value of what its sample has free."""
    samples, by_sample = sample_names(request.experiments), dict[tuple[str, str], float]()
    pairs = list(zip(samples, request.experiments, strict=True))
    for sample, experiment in pairs:
        for name in experiment.model.keys() & set(experiment.free):
            if (
                by_sample.setdefault((sample, name), experiment.model[name])
                != experiment.model[name]
            ):
                raise InputError(f"the sample {sample} has two true values of {name}: give one")
    return [
        {
            **experiment.model,
            **{n: v for (s, n), v in by_sample.items() if s == sample and n in experiment.free},
        }
        for sample, experiment in pairs
    ]


def _measured_part(request: Request) -> Request | None:
    parts = []
    for experiment, sample in zip(
        request.experiments, sample_names(request.experiments), strict=True
    ):
        if measured := [data for data in experiment.data if data.planned is None]:
            parts.append(dataclasses.replace(experiment, data=measured, sample=sample))
    free = [n for n in request.free if any(n not in (*e.free, *e.model) for e in parts)]
    return request._replace(experiments=parts, free=free, reference=None) if parts else None


def with_whole_truth(request: Request) -> Request:
    """A free rate without a value takes it from any measured data, or else its default."""
    experiments = [
        dataclasses.replace(experiment, model=own)
        for experiment, own in zip(request.experiments, _own_rates(request), strict=True)
    ]
    request = request._replace(experiments=experiments)
    if (measured := _measured_part(request)) is None:
        return request
    own = (n for e in measured.experiments for n in e.free if is_rate(n) and n not in e.model)
    if not {*measured.free, *own} - request.rates.keys():
        return request
    fit = _pipeline.run(measured)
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
    return request._replace(rates={**shared, **request.rates}, notes=[*request.notes, note])


def _check_free_values(
    request: Request, experiment: Experiment, rates: Mapping[str, float]
) -> None:
    shared = (name for name in request.free if name not in experiment.model)
    for name in (n for n in (*shared, *experiment.free) if is_rate(n) or n in OF_A_POOL):
        value = (
            getattr(experiment.concentration, name)
            if name in OF_A_POOL
            else rates.get(name, rates[name_in(name)])
        )
        if not 0 < value < math.inf:
            where = "in the concentration" if name in OF_A_POOL else "under [model]"
            raise InputError(
                f"{name} is free, and its true value would be {value:g}, which no fit can reach: "
                f"give the value that you expect {where}"
            )


def with_simulated_data(request: Request) -> Request:
    experiments, notes = [], list(request.notes)
    names = experiment_names(request.experiments)
    for number, experiment in enumerate(request.experiments):
        rates = {**dataclasses.asdict(ja.Model()), **request.rates, **experiment.model}
        files = list(experiment.data)
        try:
            for place, data in enumerate(files):
                if data.planned is not None:
                    _check_free_values(request, experiment, rates)
                    rng = np.random.default_rng([request.seed, number, place])
                    files[place] = simulated(
                        Bench(rates, experiment, data, rng, request.devices), notes
                    )
        except InputError as error:
            raise InputError(f"experiment {names[number]}: {error}") from None
        experiments.append(dataclasses.replace(experiment, data=files))
    return request._replace(experiments=experiments, notes=list(dict.fromkeys(notes)))
