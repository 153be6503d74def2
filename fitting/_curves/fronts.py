"""Coordinates in which the curves of a cooperative reaction are simple functions of the rates.

A protomer reacts unaided at the rate rho·omega, or when a front reaches it. Fronts move at the
speed omega. They start from unaided reactions, and also exist from the outset with a density q: at
the seed, and for release wherever a tip has released its phosphate before it was buried. At the age
t, the share of the protomers that have not reacted is then about

    exp(-(rho + q)·omega·t - rho·(omega·t)² / 2).

A curve depends mostly on the age at which that is 1/e, so good fits lie along a narrow, bent valley
in rho and omega. And rho hardly matters below q². An emulator smooths over such a valley unless it
works with the inverse of that age in place of omega, and with rho + q² in place of rho.
"""

from dataclasses import dataclass

import numpy as np

import jaxactin as ja
from fitting._parameters.coordinates import Scope
from fitting._statistics.sources import Floats, Prediction

_REACTIONS = {"rho_c": "omega_c", "rho_r": "omega_r"}
_SETTING_FRONTS = ("rho_c", "omega_c", "rho_r", "omega_r_tip")
_FAST_OFF = 20.0
"""In 1/s. An ADP off-rate far above this makes little further difference to a measured curve."""
_STEP = 1e-4


@dataclass(frozen=True)
class FrontCoordinates:
    scope: Scope
    growth_rate: float
    """In protomers per second, at the highest concentration and with the stated rates."""
    grown: float
    """The protomers that a filament gains in the whole experiment."""

    @classmethod
    def of(cls, scope: Scope, protocol: ja.Protocol, end: float) -> "FrontCoordinates | None":
        """Return None if no rho is free."""
        if not any(p.is_free and p.name in _REACTIONS for p in scope.varied.values()):
            return None
        starts, levels = np.transpose(protocol.steps)
        rates = scope.stated("k_on") * levels
        grown = rates @ np.diff(np.minimum(starts, end), append=end)
        return cls(scope, max(rates.max(), 1), max(grown, 1))

    def _features(self, points: Floats) -> Floats:
        """The points and the result have the scope's coordinates along their last axis."""
        parameters, features = list(self.scope.varied.values()), points.copy()
        columns = {parameter.name: column for column, parameter in enumerate(parameters)}
        rho_c, omega_c, rho_r, tip_release = (
            parameters[columns[name]].unbounded_value(points[..., columns[name]])
            if name in columns
            else self.scope.constants[name]
            for name in _SETTING_FRONTS
        )
        cleaved_tips = rho_c * omega_c / (self.growth_rate + rho_c * omega_c)
        released_tips = cleaved_tips * tip_release / (self.growth_rate + tip_release)
        for name, rho, at_tips in (("rho_c", rho_c, 0), ("rho_r", rho_r, released_tips)):
            if name not in columns:
                continue
            density = 1 / self.grown + at_tips
            # A lone front gives a sharp bend, which even a few further fronts round off. So most of
            # the seed's share is left out, and the lone front lies well apart from all else.
            features[..., columns[name]] = np.log(rho + density**2 - 0.97 / self.grown**2) / 2
            if _REACTIONS[name] in columns:
                inverse_age = rho + density + np.sqrt((rho + density) ** 2 + 2 * rho)
                features[..., columns[_REACTIONS[name]]] += np.log(inverse_age)
        if "omega_off_adp" in columns:
            # Once ADP protomers leave at once, shrinkage waits for the release alone.
            off_rate = features[..., columns["omega_off_adp"]]
            features[..., columns["omega_off_adp"]] = -np.logaddexp(-off_rate, -np.log(_FAST_OFF))
        return features

    def __call__(self, points: Floats) -> Prediction:
        """Return the new coordinates of each point, and their slopes by the old ones."""
        steps = np.vstack([np.zeros(points.shape[1]), _STEP * np.eye(points.shape[1])])
        features = self._features(points[:, None] + steps)
        slopes = (features[:, 1:] - features[:, :1]).transpose(0, 2, 1) / _STEP
        return Prediction(features[:, 0], slopes)
