"""The conditions of an experiment, and the standard errors that they have by default.

No condition of a real experiment is exact, and a slip that the residuals barely show can pass for
cooperativity. The default errors are judgements of a careful experiment, not measurements.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxactin as ja
from fitting._experiments import Experiment
from fitting._setup.files import CurveFile, File, TableFile
from jaxactin import InputError
from jaxactin._internal import PYRENE_WEIGHTS, checked_weights, checks, units

PYRENE_NAMES = ("pyrene_weight_atp", "pyrene_weight_adp_pi", "pyrene_weight_adp")


def key_for(name: str) -> str:
    """Return the key by which users make a rate or a condition free or uncertain."""
    return "pyrene_weights" if name in PYRENE_NAMES else name


class Condition(NamedTuple):
    name: str
    value: float
    default_error: float
    low: float
    high: float
    unit: float | None
    """The change that one unit of its coordinate makes, or None if that is its logarithm."""

    @property
    def key(self) -> str:
        return key_for(self.name)


def signed(name: str, value: Any, unit: str = "1") -> float:
    value = units.converted(name, value, unit)
    is_negative = isinstance(value, int | float | np.number) and value < 0
    return -checks.number(name, -value) if is_negative else checks.number(name, value)


def of_sample(experiment: Experiment, k_on: float) -> Iterator[Condition]:
    """The concentration is a factor on the stated one: the share of the actin that is active."""
    yield Condition("concentration", 1.0, 0.1, 0.1, 10.0, None)
    supply = experiment.concentration
    levels = [level for _, level in supply.steps] if isinstance(supply, ja.Protocol) else []
    drop = max((before - after for before, after in itertools.pairwise(levels)), default=0)
    if drop > 0:
        residual = checks.number("residual", experiment.residual or 0, maximum=1)
        # Shrinkage is close to linear in the attachment rate that is left, up to about 0.7 /s.
        unit = min(0.7 / max(k_on * drop, 1e-9), 0.1)
        yield Condition("residual", residual, 0.005, 0.0, max(0.5, residual), unit)


def _of_table(file: TableFile) -> Iterator[Condition]:
    resolution, threshold, labelled, false_islands = file.view.optics
    if file.view.optics.blurs:
        yield Condition(
            "resolution", resolution, 0.15 * resolution, resolution / 3, 3 * resolution, None
        )
        lowest, highest = min(0.1, threshold), max(0.9, threshold)
        yield Condition("threshold", threshold, 0.1, lowest, highest, 0.3)
        yield Condition("label_fraction", labelled, 0.0, min(0.02, labelled), 1.0, None)
        yield Condition("false_islands", false_islands, 0.15, 0.0, false_islands + 20, 0.6)


def _of_curve(file: CurveFile) -> Iterator[Condition]:
    data, curve = file.data, file.curve
    duration = max(float(np.ptp(curve.time)), 1e-9)
    start = signed("start_time", 0 if data.start_time is None else data.start_time, "s")
    clock_error = 10.0 if file.is_bulk else file.frame_interval
    yield Condition(
        "start_time", start, clock_error, start - duration / 4, start + duration / 4, duration / 10
    )
    scale = signed("scale", 1 if data.scale is None else data.scale)
    if not scale:
        raise InputError("scale is 0, which would hide the signal: give another, or make it free")
    low, high = sorted((scale / 10, scale * 10))
    yield Condition("scale", scale, 0.05 * abs(scale) * file.is_bulk, low, high, abs(scale))
    if file.is_bulk:
        fades = curve.observable == "pyrene" or curve.unit == "a.u."
        rate, reach = signed("bleaching", data.bleaching or 0, "1/s"), 2 / duration
        error = 0.03 / duration * fades
        yield Condition("bleaching", rate, error, rate - reach, rate + reach, 1 / duration)
    elif curve.observable == "length":
        drift = signed("drift", data.drift or 0)
        yield Condition("drift", drift, 0.5, drift - 100, drift + 100, 2.0)
    if file.is_tracked:
        stalls = checks.number("stalls", data.stalls or 0, maximum=0.9)
        yield Condition("stalls", stalls, 0.1, 0.0, 0.9, 1.0)
    if curve.observable == "pyrene":
        given = PYRENE_WEIGHTS if data.pyrene_weights is None else data.pyrene_weights
        weights: Sequence[float] = checked_weights(given)
        size = max(weights) / max(PYRENE_WEIGHTS)  # Users' weights may be on any scale.
        for name, weight in zip(PYRENE_NAMES, weights, strict=True):
            yield Condition(name, weight, 0.07 * size, 0.0, math.inf, size)


def of_file(file: File) -> list[Condition]:
    """Return the conditions that apply, and refuse any other that the user has spoken of."""
    if isinstance(file, TableFile):
        conditions, applicable = list(_of_table(file)), {"resolution"} - set(file.data.free)
    else:
        assert isinstance(file, CurveFile)
        conditions, applicable = list(_of_curve(file)), {"offset"}
    applicable |= {condition.key for condition in conditions}
    optional = ("drift", "stalls", "bleaching", "pyrene_weights")
    stated = [name for name in optional if getattr(file.data, name) is not None]
    for name in (*file.data.free, *(file.data.uncertain or ()), *stated):
        if name not in applicable:
            raise InputError(
                f"{file.name} has {name}, which does not apply to its kind of data: drop it. "
                f"It can have {', '.join(sorted(applicable))}"
            )
    return conditions


def is_simulated(file: File) -> bool:
    """Say whether the file is a run of jaxactin's, whose conditions are exact."""
    if isinstance(file, CurveFile):
        return file.curve.is_simulated
    return isinstance(file, TableFile) and file.measurements.is_simulated
