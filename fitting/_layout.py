"""Reading every file, and tying each to the sample that predicts it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fitting._curves.file import CurveFile
from fitting._experiments import Experiment
from fitting._kinds import READING, File, Link, Origin, Sample
from fitting._parameters.conditions import StatedErrors
from fitting._parameters.coordinates import Parameters
from fitting._parameters.samples import experiment_names, is_of_a_sample, sample_names
from fitting._reading import unstated
from fitting._reading.cells import listed
from fitting._reading.curves import Curve
from fitting._statistics.blocks import Block
from fitting._statistics.problem import FitSoFar
from fitting._tables.file import TableFile
from jaxactin import InputError


def _read(origin: Origin) -> File:
    data = origin.data
    if isinstance(data.file, Curve) and (too_late := origin.given((*READING, "block"))):
        raise InputError(
            f"{next(iter(too_late))} comes too late for data that are already read: give it to "
            "the reader"
        )
    if data.signal is None and not isinstance(data.file, Curve):
        return TableFile.read(origin)
    file = CurveFile.read(origin)
    if headers := file.curve.unlike_headers:
        raise InputError(
            f"{origin.name} has the columns {listed(map(repr, headers))}, whose names differ in "
            "more than a number, and one fit of different samples would be true of none. Choose "
            f"one sample's with --columns {file.curve.observable}=HEADER (columns=), or list them "
            "all there if they are replicates"
        )
    return file


def read_all(experiments: Sequence[Experiment], stated_errors: StatedErrors) -> list[File]:
    """Read every file. What any of them leave unsaid is asked for in one refusal."""
    files, missing, places = list[File](), list[unstated.Missing](), itertools.count()
    for number, experiment in enumerate(experiments):
        supply: Any = experiment.concentration
        for data in experiment.data:
            try:
                files.append(_read(Origin(number, next(places), data, supply, stated_errors)))
            except unstated.UnstatedError as error:
                missing += error.missing
                if supply is None:
                    missing += error.of_experiment
    if missing:
        raise unstated.refusal(missing)
    return files


def _samples(files: Sequence[File], parameters: Parameters) -> Iterator[Sample]:
    groups: dict[tuple[int, type[File]], list[File]] = {}
    for file in files:
        groups.setdefault((file.origin.experiment, type(file)), []).append(file)
    for (_, kind), group in groups.items():
        yield from kind.samples(group, parameters)


@dataclasses.dataclass(frozen=True)
class FitLayout:
    """The files of a fit, its parameters and its samples, which are numbered like its sources."""

    files: Sequence[File]
    parameters: Parameters
    samples: Sequence[Sample]
    links: Mapping[int, Link]
    """By the file's place."""

    @classmethod
    def of(cls, files: Sequence[File], parameters: Parameters) -> "FitLayout":
        samples = list(_samples(files, parameters))
        links = {
            place: Link(
                parameters.scope(files[place].origin.experiment, place),
                sample,
                number,
                span,
                parameters.space.start if files[place].is_planned else None,
            )
            for number, sample in enumerate(samples)
            for place, span in sample.spans.items()
        }
        return cls(files, parameters, samples, links)

    def blocks(self, fit: FitSoFar | None) -> list[Block]:
        of_files = (file.blocks(self.links[place], fit) for place, file in enumerate(self.files))
        return [*itertools.chain(*of_files), *self.parameters.priors]

    def screened(self, fit: FitSoFar) -> "FitLayout":
        files = [file.screened(self.links[place], fit) for place, file in enumerate(self.files)]
        return dataclasses.replace(self, files=files)

    @functools.cached_property
    def experiment_names(self) -> list[str]:
        return experiment_names(self.parameters.experiments)

    @functools.cached_property
    def sample_names(self) -> list[str]:
        """That of each experiment."""
        return sample_names(self.parameters.experiments)

    @functools.cached_property
    def labels(self) -> list[str]:
        """A distinct name for each coordinate, such as "ends of A1"."""
        labels: list[str] = []
        for parameter in self.parameters.all:
            label = parameter.name
            if parameter.experiments and len(self.experiment_names) > 1:
                is_of_sample = parameter.is_free and is_of_a_sample(parameter.name)
                owners = self.sample_names if is_of_sample else self.experiment_names
                label += f" of {owners[parameter.experiments[0]]}"
            if len(parameter.files) == 1 and len(self.files) > 1:
                label += f" in {self.files[parameter.files[0]].origin.name}"
            labels.append(f"{label} ({len(labels) + 1})" if label in labels else label)
        return labels
