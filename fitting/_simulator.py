"""Turning the requests of a round into one batch of orders for the simulator, and back."""

import collections
import itertools
from collections.abc import Sequence

import numpy as np

from fitting._kinds import Recipe, Sample
from fitting._statistics.sources import Run, RunRequest
from jaxactin import InputError
from jaxactin._internal import DeviceChoice, Series


class BatchSimulator:
    """The simulator of a fit, whose samples are numbered like its sources."""

    def __init__(self, samples: Sequence[Sample], seed: int, devices: DeviceChoice) -> None:
        self._samples, self._seed, self._series = samples, seed, Series(devices)
        self._counts = collections.Counter[int]()
        self.first_refusal: InputError | None = None
        """Why the first run that failed did so."""

    def _recipe(self, request: RunRequest) -> Recipe | InputError:
        sample = self._samples[request.source]
        self._counts[request.source] += 1
        # The seed is mixed, since the user's simulated data may have had this very seed.
        entropy = [self._seed, request.source, self._counts[request.source]]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        try:
            return sample.recipe(sample.scope.values(request.x), request.size, seed)
        except InputError as error:
            return error

    def __call__(self, requests: Sequence[RunRequest]) -> list[Run]:
        recipes = [self._recipe(request) for request in requests]
        orders = [order for r in recipes if isinstance(r, Recipe) for order in r.orders]
        digests, runs = iter(self._series.run(orders)), []
        for (_, x, size), recipe in zip(requests, recipes, strict=True):
            is_possible = isinstance(recipe, Recipe)
            parts = list(itertools.islice(digests, len(recipe.orders))) if is_possible else [recipe]  # type: ignore[union-attr]
            refusal = next((part for part in parts if isinstance(part, InputError)), None)
            if refusal is None and isinstance(recipe, Recipe):
                runs.append(Run(x, size, *recipe.combine(parts)))
            else:
                self.first_refusal = self.first_refusal or refusal
                runs.append(Run(x, size, None, np.zeros((0, 0))))
        return runs
