"""A fit is a stack of blocks of residuals, each of which knows its own errors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from fitting._solving.optimize import Point, Problem, Vector
from fitting._solving.surface import REACH, Surface

Predictions = Callable[[Vector], tuple[Vector, Vector]]
"""From coordinates to values and their Jacobian."""

_VAGUE = 0.1
"""The precision that any coordinate is given, so that none has an infinite variance."""


class Share(NamedTuple):
    """One source of error's part in a covariance, and its degrees of freedom."""

    covariance: Vector
    freedom: float = math.inf
    sets_weight: bool = False
    """Whether the same estimate of it also weighs its block against the others."""


class Misfit(NamedTuple):
    """A block's goodness of fit, judged before any of its errors were widened."""

    chi_square: float
    freedom: float
    p: float


class Block(ABC):
    """Residuals are weighted as well as is known, but intervals rest on `variance` alone."""

    predict: Predictions
    can_fold = False
    """Whether distant rates can give the same predictions, however poor the fits between them."""

    @abstractmethod
    def whiten(self, x: Vector, values: Vector, jacobian: Vector) -> tuple[Vector, Vector]:
        """The weighted residuals of these predictions, and their Jacobian."""

    def reweigh(self, x: Vector, known: Vector) -> None:
        """Judge the errors at `x`. `known` is the precision that the other blocks give it."""
        return

    def variance(self, directions: Vector) -> list[Share]:
        """Of the weighted residuals along each column, as judged when they were last weighed."""
        return [Share(directions.T @ directions)]

    def screen(self, x: Vector) -> bool:
        """Leave out what the model is not meant to describe, and say if that changed anything."""
        return False

    def misfit(self, point: Point, leverage: float) -> Misfit | None:
        """`point` has this block's rows, and `leverage` is how many of them the fit has used up."""
        return None


class Coordinates(NamedTuple):
    lower: Vector
    upper: Vector
    steps: Vector
    """Over which predictions are close to linear."""
    rugged: list[int]
    """Those along which there may be several good fits, and whose upper bound is a hypothesis."""


class Stack:
    def __init__(self, blocks: Sequence[Block], coordinates: Coordinates) -> None:
        self.blocks, self.coordinates = blocks, coordinates
        self.sizes: list[int] = []

    @property
    def surfaces(self) -> list[Surface]:
        return list({id(s): s for b in self.blocks if isinstance(s := b.predict, Surface)}.values())

    @property
    def problem(self) -> Problem:
        tolerance = 0.02 if self.surfaces else 1e-5
        return Problem(self._residuals, *self.coordinates[:2], tolerance, self.significance)

    def _residuals(self, x: Vector) -> tuple[Vector, Vector]:
        parts = [block.whiten(x, *block.predict(x)) for block in self.blocks]
        self.sizes = [residuals.size for residuals, _ in parts]
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def split(self, rows: Vector) -> list[Vector]:
        return np.split(rows, np.cumsum(self.sizes)[:-1])

    def reweigh(self, x: Vector, jacobian: Vector | None = None) -> None:
        own = [np.zeros((x.size, x.size))] * len(self.blocks)
        if jacobian is not None:
            own = [part.T @ part for part in self.split(jacobian)]
        for block, precision in zip(self.blocks, own, strict=True):
            block.reweigh(x, sum(own) - precision + _VAGUE * np.eye(x.size))

    def shares(self, directions: Vector) -> list[Share]:
        pairs = zip(self.blocks, self.split(directions), strict=True)
        total, shares = (directions**2).sum(0) + 1e-300, []
        for block, part in pairs:
            others = 1 - (part**2).sum(0) / total
            for share in block.variance(part):
                # Meier's correction: a block that looks quiet by chance gets too much weight.
                factor = np.sqrt(1 + share.sets_weight * 4 * others / max(share.freedom, 2))
                widened = share.covariance * np.outer(factor, factor)
                shares.append(share._replace(covariance=widened))
        return shares

    def variance_along(self, direction: Vector) -> tuple[float, float]:
        """With its degrees of freedom, after Satterthwaite."""
        shares = [(float(c[0, 0]), freedom) for c, freedom, _ in self.shares(direction[:, None])]
        total = max(sum(part for part, _ in shares), 1e-300)
        return total, 1 / max(sum((part / total) ** 2 / freedom for part, freedom in shares), 1e-7)

    def significance(self, point: Point, best: Point) -> float:
        """How much worse `point` is, as a chi-square of one degree of freedom.

        The rise is scaled by the residuals' real variance along the line between the two.
        """
        rise = point.chi_square - best.chi_square
        line = point.residuals - best.residuals
        if not 0 < rise < math.inf or not line.any():
            return max(rise, 0.0)
        variance, freedom = self.variance_along(line / np.linalg.norm(line))
        tail = stats.t.sf(math.sqrt(rise / variance), freedom)
        return float(stats.norm.isf(max(tail, 1e-300)) ** 2)

    def influence(self, point: Point, moving: Vector | bool = True) -> Vector:
        """How the estimates follow from the residuals, with a column for each coordinate."""
        jacobian = point.jacobian * moving
        precision = jacobian.T @ jacobian + _VAGUE / 100 * np.eye(point.x.size)
        return -linalg.solve(precision, jacobian.T, assume_a="pos").T

    def covariance(self, point: Point, longest: float = math.inf) -> Vector:
        """To first order, and with no standard error above about so many steps."""
        curvature = point.jacobian.T @ point.jacobian + _VAGUE / 100 * np.eye(point.x.size)
        middle = sum(share.covariance for share in self.shares(point.jacobian))
        middle = middle + _VAGUE / 100 * np.eye(point.x.size)
        precision = curvature @ linalg.solve(middle, curvature, assume_a="sym")
        precision = precision + np.diag(REACH / (longest * self.coordinates.steps)) ** 2
        return np.asarray(linalg.pinvh((precision + precision.T) / 2, rtol=1e-15))

    def misfits(self, best: Point) -> list[Misfit | None]:
        """A coordinate that is pressed against its bound absorbs nothing."""
        moving = 1.0 * (best.x > self.coordinates.lower) * (best.x < self.coordinates.upper)
        leverages = -(self.influence(best, moving) * best.jacobian).sum(axis=1)
        parts = (self.split(rows) for rows in (best.residuals, best.jacobian * moving, leverages))
        return [
            block.misfit(Point(best.x, float(own @ own), own, jacobian), float(leverage.sum()))
            for block, own, jacobian, leverage in zip(self.blocks, *parts, strict=True)
        ]
