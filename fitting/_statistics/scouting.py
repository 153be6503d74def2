"""Looking for valleys that the profiles cross nowhere.

Along a tested coordinate, such as a rho, the model changes its nature, and the other coordinates
have to move far to make up for that. An emulator smooths over a narrow valley in which it has no
runs. So a tested coordinate and one other are held at random values, and wherever the emulator
cannot rule out the best fit there, it is made surer.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fitting._statistics.conclusions import MOST_STARTS, distinct
from fitting._statistics.design import Doubt, KeyPoints, needs_of
from fitting._statistics.families import families_of
from fitting._statistics.least_squares import minimize
from fitting._statistics.objective import MISTRUST, Points
from fitting._statistics.problem import Problem, Solution
from fitting._statistics.profiles import REACH, Profile
from fitting._statistics.sources import Floats, RunRequest

_SCOUTS = 64
_SCOUTING_ROUNDS = 7
"""In so many, runs follow the scouts."""
_RANGE = 1.5
"""By so much the other coordinate moves. For a rate that is a factor of 4.5."""
_CLEARLY_EXCLUDED = 4.0
"""In standard errors."""


def scouts(solution: Solution, known: Floats, rng: np.random.Generator) -> Points:
    """Return the best fit and then the scouts. Half set out from it, and half from `known` fits."""
    space, rows = solution.space, np.arange(_SCOUTS)
    tested = [axis for axis in space.tested_axes if space.lower[axis] < space.upper[axis]]
    others = [axis for axis in space.free_axes if axis not in space.tested_axes]
    if not tested or not others or not isinstance(solution.objective.doubt, Doubt):
        return solution.best
    starts, is_held = np.tile(solution.x, (_SCOUTS, 1)), np.zeros((_SCOUTS, solution.x.size), bool)
    along, across = rng.choice(tested, _SCOUTS), rng.choice(others, _SCOUTS)
    starts[rows, along] = rng.uniform(space.plausible[0][along], space.upper[along])
    starts[::2] = rng.choice(known, _SCOUTS // 2)
    starts[rows, across] += rng.uniform(-_RANGE, _RANGE, _SCOUTS)
    is_held[rows, along] = is_held[rows, across] = True
    # A quarter look for a better fit at the lower bound, where the valley may be narrow. Every
    # other one of these has all that is held as stated, which is the hypothesis in its pure form.
    lowest, pure = rows[: _SCOUTS // 4], rows[1 : _SCOUTS // 4 : 2]
    starts[lowest, along[lowest]] = space.lower[along[lowest]]
    starts[pure, across[pure]] = rng.uniform(*(ends[across[pure]] for ends in space.plausible))
    starts[pure[:, None], space.uncertain_axes] = space.start[space.uncertain_axes]
    is_held[pure, across[pure]] = False
    is_held[pure[::2, None], space.uncertain_axes] = True
    found = minimize(solution.objective, space, starts, 0.5, is_held=is_held, effort=0.15).points
    found = Points.joined([solution.best, found])
    return found.take(np.flatnonzero(found.chi_square < math.inf))


def _walls(rounds: Sequence[Mapping[int, Profile]], best: Floats) -> Iterator[Floats]:
    """Yield where each wide interval that is still growing is first clearly excluded.

    A long valley seems to end where the runs do, since the emulator's error passes for misfit.
    """
    for (axis, profile), side in itertools.product(rounds[-1].items(), (-1, 1)):
        ends = [side * one[axis].values[one[axis].outermost(side)] for one in rounds]
        is_growing = max(ends[-2:]) > max(ends[:-2], default=-math.inf) + 0.1
        is_wide = ends[-1] - side * best[axis] > math.log(2)
        row = profile.outermost(side, _CLEARLY_EXCLUDED) + side
        if is_wide and is_growing and 0 <= row < profile.distances.size:
            yield from profile.points.x[[row]][profile.distances[[row]] < math.inf]


def _not_ruled_out(problem: Problem, solution: Solution, found: Points, walls: Floats) -> KeyPoints:
    """The first point that was `found` is the best fit."""
    chi_squares = (found.residuals**2).sum(axis=1)
    margins = np.maximum(np.sqrt(np.maximum(chi_squares - chi_squares[0], 0)) - REACH, 0)
    x, allowed = found.x, np.maximum((margins / MISTRUST) ** 2, 2)
    if walls.size:
        rises = solution.objective.evaluate(walls).chi_square - chi_squares[0]
        of_walls = np.maximum(rises, REACH**2) / (MISTRUST * _CLEARLY_EXCLUDED**2)
        x, allowed = np.vstack([x, walls]), np.append(allowed, of_walls)
    for source in problem.sources:
        implausibility = source.implausibility(x)
        allowed[implausibility > implausibility[0] + 0.5] = 1e100
    return KeyPoints(x, allowed, np.arange(len(allowed)) == 0)


def scouted(
    problem: Problem, solution: Solution, found: Points, profiles: Sequence[Mapping[int, Profile]]
) -> tuple[list[RunRequest], Floats]:
    """Return the runs that could show more of a valley, and starts from which to look for it.

    The `profiles` are those of every round so far.
    """
    doubt, families = solution.objective.doubt, families_of(problem.sources)
    if not isinstance(doubt, Doubt) or not families or len(found.x) == 1:
        return [], solution.minima.x[:0]
    followed = found if len(profiles) <= _SCOUTING_ROUNDS else solution.best
    points = _not_ruled_out(problem, solution, followed, np.array([*_walls(profiles, solution.x)]))
    needs = (needs_of(f, doubt, dict.fromkeys(f.members, points), 2) for f in families)
    requests = [request for one in needs if one.exploring > 2 for request in one.requests]
    return requests, distinct(found, solution.space).x[: MOST_STARTS // 2]
