"""Which experiments were done with the same actin, and which of their rates are compared."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import jaxactin as ja
from fitting._experiments import Experiment, has_phase_of
from fitting._parameters.parameter import Parameter
from fitting._statistics.sources import Floats
from jaxactin._internal import checks, is_rate, name_in


def is_of_a_sample(name: str) -> bool:
    """Say whether it belongs to the actin, and not to one movie or well."""
    return is_rate(name) or name == "exchange_rate"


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
        free.setdefault(sample, []).extend(n for n in experiment.free if is_of_a_sample(n))
    shared = []
    for sample, experiment in zip(samples, experiments, strict=True):
        is_pool = isinstance(experiment.concentration, ja.ClosedPool)
        names = [
            n
            for n in free[sample]
            if has_phase_of(experiment, n) and (is_pool or n != "exchange_rate")
        ]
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
    free = [(axis, p) for axis, p in enumerate(parameters) if p.is_free and is_of_a_sample(p.name)]

    def axes_of(rate: str) -> dict[str, int]:
        sharing = [
            number
            for number, one in enumerate(experiments)
            if rate not in (*one.free, *one.model) and has_phase_of(one, rate)
        ]
        named = ((axis, parameter) for axis, parameter in free if parameter.name == rate)
        return {
            samples[n]: axis for axis, parameter in named for n in parameter.experiments or sharing
        }

    for rate in dict.fromkeys(p.name for _, p in free if p.experiments):
        axes, usual = axes_of(rate), axes_of(name_in(rate))
        holds_its_own = any(
            rate in e.model for e, s in zip(experiments, samples, strict=True) if s == base
        )
        if base in usual and base not in axes and not holds_its_own:
            axes[base] = usual[base]  # The reference's rate is the same in all its phases.
        if base not in axes:
            notes.append(f"{rate} is not compared, since it is not free in the reference, {base}.")
        elif parameters[axes[base]].is_linear:
            notes += [f"{rate} is not compared, since it is no rate."] * (len(axes) > 1)
        else:
            others = (s for s in distinct if axes.get(s, axes[base]) != axes[base])
            yield from (Ratio(rate, sample, base, (axes[sample], axes[base])) for sample in others)
