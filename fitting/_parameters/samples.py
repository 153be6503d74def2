"""Which experiments were done with the same actin, and which of their rates are compared."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import jaxactin as ja
from fitting._experiments import Experiment
from fitting._parameters.parameter import Parameter
from fitting._statistics.sources import Floats
from jaxactin._internal import FIELDS, checks

OF_A_SAMPLE = (*FIELDS, "exchange_rate")
"""What belongs to the actin, and not to one movie or well."""


def experiment_names(experiments: Sequence[Experiment]) -> list[str]:
    return [str(number if e.name is None else e.name) for number, e in enumerate(experiments, 1)]


def sample_names(experiments: Sequence[Experiment]) -> list[str]:
    """Return each experiment's. Two that only have the same name stay samples of their own."""
    names, samples = experiment_names(experiments), list[str]()
    for number, (name, experiment) in enumerate(zip(names, experiments, strict=True), 1):
        is_taken = any(e.sample is None and n == name for n, e in zip(samples, experiments))  # noqa: B905
        own_name = f"{name} ({number})" if is_taken else name
        samples.append(own_name if experiment.sample is None else str(experiment.sample))
    return samples


def sharing_free_rates(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Return the experiments, each with every rate free that any of its sample has free."""
    samples, free = sample_names(experiments), dict[str, list[str]]()
    for sample, experiment in zip(samples, experiments, strict=True):
        free.setdefault(sample, []).extend(n for n in experiment.free if n in OF_A_SAMPLE)
    shared = []
    for sample, experiment in zip(samples, experiments, strict=True):
        is_pool = isinstance(experiment.concentration, ja.ClosedPool)
        names = [name for name in free[sample] if is_pool or name != "exchange_rate"]
        shared.append(dataclasses.replace(experiment, free=[*experiment.free, *names]))
    return shared


class Ratio(NamedTuple):
    """A rate of one sample over the same rate of the reference."""

    rate: str
    sample: str
    reference: str
    axes: tuple[int, int]
    """Those of the numerator and the denominator."""

    def weights(self, parameters: Sequence[Parameter]) -> Floats:
        """With these, the coordinates add up to its logarithm."""
        weights = np.zeros(len(parameters))
        weights[list(self.axes)] = parameters[self.axes[0]].unit * np.array([1, -1])
        return weights


def ratios_to(
    reference: str | None,
    experiments: Sequence[Experiment],
    parameters: Sequence[Parameter],
    notes: list[str],
) -> Iterator[Ratio]:
    """Yield one for each rate that is fitted apart for a sample and for the reference."""
    samples = sample_names(experiments)
    distinct = list(dict.fromkeys(samples))
    base = (
        distinct[0] if reference is None else checks.choice("reference", str(reference), distinct)
    )
    free = [(axis, p) for axis, p in enumerate(parameters) if p.is_free and p.name in OF_A_SAMPLE]
    for rate in dict.fromkeys(p.name for _, p in free if p.experiments):
        axes: dict[str, int] = {}
        for axis, parameter in (pair for pair in free if pair[1].name == rate):
            sharing = [n for n, e in enumerate(experiments) if rate not in (*e.free, *e.model)]
            axes |= {samples[number]: axis for number in parameter.experiments or sharing}
        if base not in axes:
            notes.append(f"{rate} is not compared, since it is not free in the reference, {base}.")
        elif parameters[axes[base]].is_linear:
            notes += [f"{rate} is not compared, since it is no rate."] * (len(axes) > 1)
        else:
            others = (s for s in distinct if axes.get(s, axes[base]) != axes[base])
            yield from (Ratio(rate, sample, base, (axes[sample], axes[base])) for sample in others)
