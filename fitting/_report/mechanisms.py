"""What each sample would look like under the best random and the best vectorial fit."""

from collections.abc import Iterator

import numpy as np

from fitting._kinds import MechanismFit
from fitting._layout import FitLayout
from fitting._presentation.findings import REACTIONS
from fitting._statistics.problem import Solution
from fitting._statistics.sources import Floats, Formula, Prediction, RunRequest, Simulator


def _best_fits(layout: FitLayout, solution: Solution) -> Iterator[tuple[int, str, Floats]]:
    """Yield each sample's number with the name and the best fit of each mechanism."""
    for number, sample in enumerate(layout.samples):
        for axis in sorted(set(solution.space.tested_axes) & sample.scope.varied.keys()):
            profile, reaction = solution.profiles[axis], REACTIONS[sample.scope.varied[axis].name]
            for kind, row in (("random", -1), ("vectorial", 0)):
                if np.isfinite(profile.distances[row]):
                    yield number, f"{kind} {reaction}", profile.points.x[row]


def by_sample(
    layout: FitLayout, solution: Solution, simulate: Simulator
) -> list[dict[str, MechanismFit]]:
    """Simulate these fits afresh, since an emulator is only rough where a fit is bad."""
    fits: list[dict[str, MechanismFit]] = [{} for _ in layout.samples]
    names, requests = [], []
    for number, name, x in _best_fits(layout, solution):
        predictor = solution.objective.predictors[number]
        if isinstance(predictor, Formula):
            values = predictor.predict(x[None]).values
            fits[number][name] = MechanismFit(x, Prediction.without_slopes(values))
        else:
            names.append(name)
            requests.append(RunRequest(number, x, layout.samples[number].simulation().telling_run))
    for name, request, run in zip(names, requests, simulate(requests), strict=True):
        if run.means is not None:
            prediction = Prediction.without_slopes(run.means[None])
            fits[request.source][name] = MechanismFit(run.x, prediction)
    return fits
