"""A block of weighted residuals, such as a file's data or a prior.

Its weights hold all that is known of its errors, so the weighted residuals are independent and of
unit variance.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fitting._statistics.sources import Floats, Prediction, Predictor


class EstimatedPart(NamedTuple):
    """A part of the weighted residuals' covariance whose size was estimated from the data."""

    covariance: Floats
    freedom: float


@dataclass(frozen=True)
class Block:
    """Its residuals are `weights` @ signal - `target`."""

    owner: int | str
    """The caller's name for whatever it comes from."""
    signal: Callable[[Floats, Prediction], Prediction]
    """From points and their predictions to what was measured. The slopes gain the `own_axes`."""
    weights: Floats
    target: Floats
    source: int | None = None
    span: slice | None = None
    """The source's values that it needs."""
    own_axes: Sequence[int] = ()
    """The coordinates that it depends on directly, and not through its source."""
    estimated: Sequence[EstimatedPart] = ()
    likely_misfits: Sequence[Floats] = ()
    """Covariances of the signal that a misfit could have, beside that of the errors themselves."""
    has_free_scale: bool = False
    """Whether the signal has a free factor, which is solved for at each point."""
    is_ceiling: bool = False
    """Whether only a signal above the target counts. Its weights are then diagonal."""
    counts_as_misfit: bool = True
    """Whether a failure of its test is held against the fit, and does not just widen its errors."""
    kind: Hashable = None
    """Blocks of one kind have the same `signal`, but for the numbers of their axes."""

    def with_errors(self, covariance: Floats) -> "Block":
        """Return the block with this covariance added to that of its weighted residuals."""
        total = np.eye(self.target.size) + covariance
        whitener = np.linalg.inv(
            np.linalg.cholesky(np.diag(np.diag(total)) if self.is_ceiling else total)
        )
        estimated = [
            part._replace(covariance=whitener @ part.covariance @ whitener.T)
            for part in self.estimated
        ]
        weights, target = whitener @ self.weights, whitener @ self.target
        return replace(self, weights=weights, target=target, estimated=estimated)

    def expecting(self, truth: Floats, predictor: Predictor) -> "Block":
        """Return the block with the data that this point would give on average, for a plan."""
        prediction = predictor.predict(truth[None]).part(self.span or slice(None))
        return replace(self, target=self.weights @ self.signal(truth[None], prediction).values[0])

    def scales(self, signal: Floats) -> Floats:
        """Return the best factor on each row of the signal, which is 1 unless it is free."""
        if not self.has_free_scale:
            return np.ones(len(signal))
        shape = signal @ self.weights.T
        return np.asarray(shape @ self.target / ((shape**2).sum(axis=1) + 1e-300))

    def residuals(self, points: Floats, prediction: Prediction) -> Prediction:
        return self.weighted(self.signal(points, prediction.part(self.span or slice(None))))

    def weighted(self, signal: Prediction) -> Prediction:
        slopes = (self.weights.astype(signal.slopes.dtype) @ signal.slopes).astype(
            float, copy=False
        )
        shape = signal.values @ self.weights.T
        if self.has_free_scale:
            scales = self.scales(signal.values)[:, None]
            unit = shape / (np.linalg.norm(shape, axis=1, keepdims=True) + 1e-300)
            slopes -= np.einsum("pr,ps->prs", unit, (unit[:, None] @ slopes)[:, 0])
            slopes *= scales[..., None]
            shape = scales * shape
        values = shape - self.target
        if self.is_ceiling:
            return Prediction(np.maximum(values, 0), slopes * (values > 0)[..., None])
        return Prediction(values, slopes)
