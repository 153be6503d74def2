"""What every part of a report may look at, and what the part on one file returns."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fitting._setup.files import File
from fitting._setup.parameters import Parameters
from fitting._simulation.batch import BatchSimulator
from fitting._stages import Solution
from fitting._statistics.inference import Inference


@dataclass(frozen=True)
class Context:
    files: Sequence[File]
    parameters: Parameters
    simulator: BatchSimulator
    solution: Solution

    @property
    def inference(self) -> Inference:
        return self.solution.inference

    @functools.cached_property
    def experiment_names(self) -> list[str]:
        numbered = enumerate(self.parameters.experiments, 1)
        return [str(number if e.name is None else e.name) for number, e in numbered]

    @functools.cached_property
    def labels(self) -> list[str]:
        """A distinct name for each coordinate, such as "ends of A1"."""
        labels: list[str] = []
        for parameter in self.parameters.all:
            label = parameter.name
            if parameter.experiment is not None and len(self.experiment_names) > 1:
                label += f" of {self.experiment_names[parameter.experiment]}"
            if len(parameter.files) == 1 and len(self.files) > 1:
                label += f" in {self.files[parameter.files[0]].name}"
            labels.append(f"{label} ({len(labels) + 1})" if label in labels else label)
        return labels


class FileReport(NamedTuple):
    """One file's share of a result."""

    entry: dict[str, Any]
    """What `Fit.experiments` lists for it."""
    comparison: dict[str, list[Any]]
    description: list[str]
    warnings: list[str]
    is_poor_fit: bool
    distributions: Sequence[dict[str, Any]] = ()
    minimum_growth_time: float | None = None
