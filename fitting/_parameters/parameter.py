"""One rate or condition, and its coordinate."""

import math
from typing import Any, NamedTuple

import numpy as np

from fitting._conditions import key_for


class Parameter(NamedTuple):
    """Its coordinate is log(value + `shift`) / `unit`, or if linear (value - `start`) / `unit`."""

    name: str
    start: float
    """The stated value, or a hint if it is free."""
    low: float
    high: float
    unit: float = 1.0
    is_linear: bool = False
    shift: float = 0.0
    plausible: tuple[float, float] | None = None
    """The range that is surveyed first. Without one, the survey keeps to the start."""
    error: float | None = None
    """Its standard error, if it is held, and None if it is free."""
    error_is_of_logarithm: bool = False
    has_default_error: bool = False
    usual_error: float = 0.0
    """A rate that is free without the user's asking has a prior this wide in its logarithm."""
    is_exact: bool = False
    """Whether it stays at its start. The error then serves only to ask what a slip would do."""
    experiments: tuple[int, ...] = ()
    files: tuple[int, ...] = ()
    """Their places among all files. Without these or experiments, it is shared."""

    def coordinate(self, value: float) -> float:
        if self.is_linear:
            return (value - self.start) / self.unit
        return math.log(value + self.shift) / self.unit

    def unbounded_value(self, coordinate: Any) -> Any:
        """It takes a number or an array, and gives the start back exactly."""
        step = self.unit * (coordinate - self.coordinate(self.start))
        value = self.start + step if self.is_linear else self.start * np.exp(step)
        if self.shift:
            value = value + self.shift * np.expm1(step)
            value = value * (value > 1e-5 * self.shift)  # Rounding would keep it from reaching 0.
        return value

    def value(self, coordinate: Any) -> Any:
        """Return the value within its bounds, which rounding could pass."""
        return np.minimum(np.maximum(self.unbounded_value(coordinate), self.low), self.high)

    def slope(self, value: Any) -> Any:
        """Return the derivative of the value by the coordinate."""
        return self.unit * (np.ones_like(value) if self.is_linear else value + self.shift)

    def held_within(self, error: float, *, of_logarithm: bool = False) -> "Parameter":
        """It then stays within five standard errors. To go that far is itself a misfit."""
        low, high = self.start - 5 * error, self.start + 5 * error
        if of_logarithm:
            low, high = self.start * math.exp(-5 * error), self.start * math.exp(5 * error)
        return self._replace(
            low=max(low, self.low),
            high=min(high, self.high),
            error=error,
            error_is_of_logarithm=of_logarithm,
        )

    def usually_within(self, error: float) -> "Parameter":
        """Return the free rate with a prior on its logarithm, which also narrows the survey."""
        plausible = self.start * math.exp(-3 * error), self.start * math.exp(3 * error)
        return self._replace(usual_error=error, plausible=plausible)

    @property
    def is_free(self) -> bool:
        return self.error is None

    @property
    def is_shared(self) -> bool:
        return not self.experiments and not self.files

    @property
    def key(self) -> str:
        return key_for(self.name)

    @property
    def is_rho(self) -> bool:
        return self.name.startswith("rho")
