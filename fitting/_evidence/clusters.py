"""Errors from the scatter between traces, which hold however the filaments differ."""

import numpy as np

from fitting._statistics import tails
from fitting._statistics.least_squares import Array
from fitting._statistics.objective import Misfit, Share, Unabsorbed


def cluster_robust(residuals: Array, directions: Array) -> Share:
    """Return the cluster-robust (sandwich) covariance along the directions.

    There is one cluster per trace. `residuals` are weighted and over (trace, bin), and
    `directions` have one more axis. Each trace's score is corrected for its own leverage.
    """
    scores = np.einsum("tb,tbd->td", residuals, directions)
    weights = (directions**2).sum(axis=1)
    leverages = weights / np.maximum(weights.sum(axis=0), 1e-300)
    scores = (scores - leverages * scores.sum(axis=0)) / np.sqrt(np.maximum(1 - leverages, 0.1))
    effective_traces = 1 / max((leverages[:, 0] ** 2).sum(), 1e-9)
    return Share(scores.T @ scores, max(effective_traces - 1, 1))


def shortfall(wanted: Array, present: Array) -> Array:
    """Return what the covariance `present` lacks of being at least `wanted` in every direction."""
    if wanted.size == 1:
        return np.maximum(wanted - present, 0)
    sizes = np.sqrt(np.maximum(np.diag(wanted) + np.diag(present), 1e-300))
    values, vectors = np.linalg.eigh((wanted - present) / np.outer(sizes, sizes))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(sizes, sizes)


def misfit_of_the_mean(residuals: Array, shapes: Unabsorbed) -> Misfit:
    """Test whether all traces miss the model alike, by more than their scatter explains.

    A few dozen traces cannot give a covariance S that is good enough to invert. So the plain sum
    of squares is compared with the trace of S, and gets the (tr S)² / tr S² degrees of freedom of
    Satterthwaite's approximation. Correlated tracking noise makes these fewer than the shapes.
    """
    size = shapes.residuals.size
    if not size:
        return Misfit(0, 0, 1)
    directions = shapes.directions.reshape(*residuals.shape, size)
    scatter = cluster_robust(residuals, directions)
    # Traces count as scattering no less than the model's do.
    lacking = max((directions**2).sum() - np.trace(scatter.covariance), 0) / size
    # The rest of each direction lies in other blocks, whose weights are taken as right.
    flat = shapes.directions
    covariance = scatter.covariance + (1 + lacking) * np.eye(size) - flat.T @ flat
    covariance = covariance + shapes.simulation_covariance
    expected = float(np.trace(covariance))
    freedom = expected**2 / float((covariance**2).sum())
    ratio = float(shapes.residuals @ shapes.residuals) / expected
    p = tails.f_p(ratio, freedom, freedom * scatter.freedom)
    return Misfit(ratio * freedom, freedom, float(p))
