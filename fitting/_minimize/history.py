"""From the steps of `minimize` to its result, which withholds whatever the steps did not find."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from fitting._minimize.problems import Rates
from fitting._minimize.stepping import NEARBY, Row, within_bounds
from jaxactin import InputError
from jaxactin._internal import QUANTITIES, version_attributes

_TELLING_STEPS = 20
"""Noise gives so many slopes the same sign about twice in a million."""
_FAINT_SLOPE = 1e-5
"""Under this, the epsilon of an optax optimizer slows it down, and a plain descent stands still."""
_HARDLY_MOVED = 0.01


def _in_problems(is_affected: Any) -> str:
    if not is_affected.ndim:
        return ""
    count, first = is_affected.sum(), is_affected.argmax()
    return f" in {count} of {is_affected.size} problems, first in problem {first}"


class History:
    """The arrays are over the steps that were taken, and then over any problems."""

    def __init__(self, rows: Sequence[Row], names: Sequence[str]) -> None:
        stacked = jax.tree.map(lambda *values: np.array(values, float), *rows)
        self.losses, self.slopes = stacked.loss, stacked.slopes
        self.rates = {name: stacked.rates[name] for name in names}
        self.has_failed = stacked.is_finite == 0

    def withhold_after_failures(self) -> None:
        """A problem has no rates after the step at which its loss or its slope was not finite."""
        if not self.has_failed.any():
            return
        step, *problem = (int(index[0]) for index in np.nonzero(self.has_failed))
        where = ", ".join(f"{n} = {v[step, *problem]:.3g}" for n, v in self.rates.items())
        message = f"the loss or its slope is not finite at step {step}, where {where}"
        if self.has_failed[0].all():
            raise InputError(f"{message}: give another start, or guard the loss")
        if problem:
            count, total = self.has_failed[-1].sum(), self.has_failed[-1].size
            message += f", in problem {problem[0]}. In all, {count} of {total} fail"
        warnings.warn(f"{message}. The rates are NaN from there on", stacklevel=3)
        for values in self.rates.values():
            values[1:] = np.where(self.has_failed[:-1], np.nan, values[1:])
            values[-1] = np.where(self.has_failed[-1], np.nan, values[-1])

    def _movement(self, name: str) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.ptp(np.log(self.rates[name]), axis=0)

    def _is_frozen(self, name: str) -> Any:
        """Say where the optimizer holds this rate on purpose, as `optax.set_to_zero` does."""
        others_move = np.max([self._movement(other) for other in self.rates], axis=0) > 0
        return (self._movement(name) == 0) & others_move

    def _doubts(self, name: str, *, is_scale_free: bool) -> dict[str, Any]:
        """Return each reason to doubt that the rate is at a minimum, with where it holds."""
        steepest = abs(self.slopes[name]).max(axis=0)
        flat = f"the loss does not change with {name} at its start: start where it does, or drop it"
        doubts = {flat: steepest == 0}
        if not is_scale_free:
            faint = (
                f"the slope by {name} is under {_FAINT_SLOPE:g}, too faint for this optimizer: "
                "multiply the loss by a large number, or use the default optimizer"
            )
            doubts[faint] = steepest < _FAINT_SLOPE
        if len(self.losses) >= _TELLING_STEPS:
            timid = (
                f"the optimizer has moved {name} by under {_HARDLY_MOVED:.0%}: raise its learning "
                "rate, or use the default optimizer"
            )
            doubts[timid] = (self._movement(name) < _HARDLY_MOVED) & ~self._is_frozen(name)
            overshot = (
                f"{name} has overshot to where the loss is flat: give an optimizer with smaller "
                "steps, such as optax.adam(0.03)"
            )
            doubts[overshot] = self._is_stranded()
        return {reason: holds & ~self.has_failed[-1] for reason, holds in doubts.items()}

    def _is_stranded(self) -> Any:
        """Say where the last steps have had no slope at all, though the loss was lower before."""
        last = _TELLING_STEPS // 2
        is_flat = np.all([slopes[-last:] == 0 for slopes in self.slopes.values()], axis=(0, 1))
        return is_flat & (self.losses[:-last].min(axis=0) < self.losses[-last:].min(axis=0))

    def _is_under_way(self, name: str) -> Any:
        """Say where the slope has kept its sign throughout the last steps."""
        signs = np.sign(self.slopes[name][-_TELLING_STEPS:]).sum(axis=0)
        return (abs(signs) == _TELLING_STEPS) & ~self.has_failed[-1] & ~self._is_frozen(name)

    def _least_rise(self, name: str, slopes_at: Callable[[Rates], Rates]) -> Any:
        """Return the lesser of the outward slopes on the two sides of one rate's last value.

        That is positive at a minimum. Unlike a summed loss, slopes are each problem's own.
        """
        with np.errstate(divide="ignore"):
            last: Any = {n: np.log(np.nan_to_num(v[-1], nan=1)) for n, v in self.rates.items()}
        rises = []
        for side in (1, -1):
            nearby = within_bounds(last | {name: last[name] + side * NEARBY})
            is_at_bound = np.isclose(nearby[name], last[name], rtol=0, atol=NEARBY / 2)
            rises.append(np.where(is_at_bound, np.inf, side * slopes_at(nearby)[name]))
        return np.fmin(*rises)

    def withhold_false_minima(
        self, slopes_at: Callable[[Rates], Rates], *, is_scale_free: bool
    ) -> None:
        """Withhold each rate that has stopped short of a minimum, or has not yet reached one.

        Args:
            slopes_at: Gives the slopes at some logarithms, always with the same key.
            is_scale_free: Whether the optimizer is known to be indifferent to the loss's units.
        """
        withheld, unfinished = {}, {}
        for name in self.rates:
            doubts = self._doubts(name, is_scale_free=is_scale_free)
            is_doubtful = np.any(list(doubts.values()), axis=0)
            is_under_way = self._is_under_way(name) & ~is_doubtful
            if not (is_doubtful | is_under_way).any():
                continue
            rise = self._least_rise(name, slopes_at)
            if (is_false := is_doubtful & ~(rise > 0)).any():
                reasons = (reason for reason, holds in doubts.items() if (holds & is_false).any())
                withheld[name] = is_false, next(reasons)
            if (is_unfinished := is_under_way & (rise < 0)).any():
                unfinished[name] = is_unfinished
        if sum(is_false.all() for is_false, _ in withheld.values()) == len(self.rates):
            raise InputError(next(reason for _, reason in withheld.values()))
        for name, (is_false, reason) in withheld.items():
            warnings.warn(f"{name} is NaN{_in_problems(is_false)}, because {reason}", stacklevel=3)
            self.rates[name] = np.where(is_false, np.nan, self.rates[name])
        for name, is_unfinished in unfinished.items():
            warnings.warn(
                f"{name} is NaN at the last step{_in_problems(is_unfinished)}, because the loss is "
                f"still falling along {name}: give more steps, or start from the step before",
                stacklevel=3,
            )
            self.rates[name][-1] = np.where(is_unfinished, np.nan, self.rates[name][-1])

    def to_dataset(self, steps: int, seed: int) -> xr.Dataset:
        """Any of the `steps` that were not taken are NaN."""
        dims = ("step", "problem")
        variables: dict[str, Any] = {"loss": (dims[: self.losses.ndim], self.losses, {})}
        for name, values in self.rates.items():
            attrs = QUANTITIES[name]._asdict() if name in QUANTITIES else {}
            variables[name] = dims[: values.ndim], values, attrs
        coordinates = dict(zip(dims, map(np.arange, self.has_failed.shape), strict=False))
        dataset = xr.Dataset(variables, coordinates, {"seed": seed, **version_attributes()})
        return dataset.reindex(step=np.arange(steps))
