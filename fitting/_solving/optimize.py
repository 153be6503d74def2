"""Least squares in a box, over the logarithms of a few rates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

Vector = NDArray[np.float64]

_LONGEST_STEP = 1.5
_MOST_STEPS = 100


class Problem(NamedTuple):
    residuals: Callable[[Vector], tuple[Vector, Vector]]
    """Whitened residuals and their Jacobian. NaN where the model cannot be evaluated."""
    lower: Vector
    upper: Vector
    tolerance: float
    """A gain in chi-square too small to go after."""
    significance: Callable[["Point", "Point"], float] = lambda a, b: max(
        a.chi_square - b.chi_square, 0
    )
    """How much worse one point is than another, as a chi-square of one degree of freedom."""


class Point(NamedTuple):
    x: Vector
    chi_square: float
    residuals: Vector
    jacobian: Vector


def evaluate(problem: Problem, x: Vector) -> Point:
    residuals, jacobian = problem.residuals(x)
    valid = np.isfinite(residuals).all() and np.isfinite(jacobian).all()
    return Point(x, float(residuals @ residuals) if valid else np.inf, residuals, jacobian)


def _scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Levenberg and Marquardt's preconditioner, as an optax transformation."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        damped = extra["curvature"] + extra["damping"] * jnp.eye(gradient.size)
        return jnp.linalg.solve(damped, gradient), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


_OPTIMIZER = optax.chain(
    _scale_by_curvature(), optax.clip_by_global_norm(_LONGEST_STEP), optax.scale(-1.0)
)


@jax.jit
def _step(x: Any, gradient: Any, curvature: Any, damping: Any, lower: Any, upper: Any) -> Any:
    # A rate that is pressed against its bound stays there while the others move.
    moves = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
    updates, _ = _OPTIMIZER.update(
        gradient * moves,
        _OPTIMIZER.init(x),
        curvature=curvature * jnp.outer(moves, moves),
        damping=damping,
    )
    return optax.projections.projection_box(optax.apply_updates(x, updates), lower, upper)


def minimize(problem: Problem, start: Vector, hopeless: float = np.inf) -> Point:
    """Above a `hopeless` chi-square, it goes only after gains that would soon bring it there."""
    best = evaluate(problem, np.clip(start, problem.lower, problem.upper))
    if start.size == 0 or best.chi_square == np.inf:
        return best
    damping = 1e-3
    for _ in range(_MOST_STEPS):
        gradient, curvature = best.jacobian.T @ best.residuals, best.jacobian.T @ best.jacobian
        x = np.asarray(_step(best.x, gradient, curvature, damping, problem.lower, problem.upper))
        step = x - best.x
        promised = -2 * gradient @ step - step @ curvature @ step
        if abs(promised) < max(problem.tolerance, (best.chi_square - hopeless) / 10):
            break
        trial = evaluate(problem, x) if promised > 0 else best
        if trial.chi_square < best.chi_square:
            best, damping = trial, max(damping / 10, 1e-3)
        else:  # about halves the step
            damping = max(4 * damping, abs(gradient @ step) / (step @ step))
    return best
