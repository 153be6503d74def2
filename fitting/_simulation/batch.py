"""Turning the jobs of a round into one batch of orders for the simulator, and back."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

import jaxactin as ja
from fitting._statistics.least_squares import Array
from fitting._statistics.sources import Run, RunRequest
from jaxactin import InputError
from jaxactin._internal import FIELDS, Order, Series, Supply

Values = Mapping[str, float]
"""A sample's rates and conditions by name. "concentration" is a factor on the stated ones."""

KEPT_DEVIATIONS = 128
"""A run keeps so many filaments for its covariance. Those of nearby runs are pooled."""


class Recipe(NamedTuple):
    """How to simulate a sample at one point."""

    orders: list[Order]
    combine: Callable[[list[Any]], tuple[Array, Array]]
    """From the orders' digests to the means and the deviations of a `Run`."""


class Sample(Protocol):
    """Something that is simulated as a whole: an experiment's curves, or one table."""

    def recipe(self, values: Values, size: int, seed: int) -> Recipe:
        """Raises an `InputError` if these values cannot be simulated, or not in bearable time."""


def model_of(values: Values) -> ja.Model:
    return ja.Model(**{name: values[name] for name in FIELDS})


def actual_supply(stated: Supply, values: Values) -> Supply:
    """Return what the filaments really went through, given the sample's conditions."""
    active_share = values.get("concentration", 1.0)
    if isinstance(stated, ja.ClosedPool):
        fitted: Any = {name: values[name] for name in ("ends", "exchange_rate") if name in values}
        return dataclasses.replace(stated, total_actin=active_share * stated.total_actin, **fitted)
    steps, before = [], 0.0
    for start, level in stated.steps:
        left_behind = values.get("residual", 0.0) * max(before - level, 0)
        steps.append((start, active_share * (level + left_behind)))
        before = level
    return ja.Protocol(steps, stated.adp_fraction, stated.seed_length)


@dataclasses.dataclass(frozen=True)
class BatchSimulator:
    """The simulator of a fit. Samples and their `values_at` are numbered like its sources."""

    samples: Sequence[Sample]
    values_at: Sequence[Callable[[Array], dict[str, float]]]
    seed: int
    series: Series = dataclasses.field(default_factory=Series)

    def __call__(
        self, jobs: Sequence[RunRequest], changes: Sequence[Values] | None = None
    ) -> list[Run]:
        """Simulate the jobs, each with its `changes` to the held rates, if there are any."""
        recipes = [
            self._recipe(job, changed)
            for job, changed in zip(jobs, changes or [{}] * len(jobs), strict=True)
        ]
        possible = [recipe for recipe in recipes if isinstance(recipe, Recipe)]
        digests = iter(self.series.run([order for recipe in possible for order in recipe.orders]))
        runs = []
        for job, recipe in zip(jobs, recipes, strict=True):
            is_possible = isinstance(recipe, Recipe)
            parts = list(itertools.islice(digests, len(recipe.orders))) if is_possible else [recipe]  # type: ignore[union-attr]
            refusal = next((part for part in parts if isinstance(part, InputError)), None)
            if refusal is None and isinstance(recipe, Recipe):
                runs.append(Run.of(job, *recipe.combine(parts)))
            elif refusal is not None and job.number == 0 and changes is None:
                raise refusal  # It is the user's own start that cannot be simulated.
            else:
                runs.append(Run.failed(job))
        return runs

    def _recipe(self, job: RunRequest, changed: Values) -> Recipe | InputError:
        # The seed is mixed, since the user's simulated data may have had this very seed.
        seed = np.random.SeedSequence([self.seed, job.source, job.number]).generate_state(1)[0]
        values = self.values_at[job.source](job.x) | dict(changed)
        try:
            return self.samples[job.source].recipe(values, job.size, int(seed))
        except InputError as error:
            return error
