"""Reading every file of a fit, and checking it against what is said of its experiment."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxactin as ja
from fitting._evidence.table_means import TableMeans, summarize
from fitting._experiments import OF_MICROSCOPES, Data, Experiment
from fitting._reading.cells import listed
from fitting._reading.curves import Curve, read_curve
from fitting._reading.measurements import Measurements, read_measurements
from fitting._simulation.seen import View
from jaxactin import InputError
from jaxactin._internal import Supply, as_supply, checked_optics, checks

_READING = ("columns", "units", "pixel_size", "frame_interval", "decimal", "encoding", "sheet")
_OF_CURVES = (
    "drift",
    "stalls",
    "bleaching",
    "start_time",
    "scale",
    "offset",
    "n_filaments",
    "find_pauses",
    "pyrene_weights",
)
_OF_TABLES = (*OF_MICROSCOPES, "detection_limit", "concentration", "growth_time")


@dataclass
class File(abc.ABC):
    experiment: int
    data: Data
    name: str
    description: list[str]
    warnings: list[str]

    @property
    @abc.abstractmethod
    def highest_concentration(self) -> float: ...


@dataclass
class CurveFile(File):
    curve: Curve
    supplies: list[Supply]
    """Each trace's."""

    @property
    def highest_concentration(self) -> float:
        return max(level for supply in self.supplies for level in _levels(supply))

    @property
    def is_bulk(self) -> bool:
        return isinstance(self.supplies[0], ja.ClosedPool) or self.curve.observable == "pyrene"

    @property
    def averaged(self) -> float:
        """The number of filaments behind each trace."""
        if self.data.n_filaments is not None:
            return checks.integer("n_filaments", self.data.n_filaments)
        return self.curve.n_filaments or (math.inf if self.is_bulk else 1)

    @property
    def is_tracked(self) -> bool:
        """Whether each trace is the length of one filament."""
        return self.curve.observable == "length" and self.averaged == 1

    @property
    def frame_interval(self) -> float:
        intervals = np.concatenate([np.diff(np.unique(t.time)) for t in self.curve.traces])
        return float(np.median(intervals)) if intervals.size else 0.0


@dataclass
class TableFile(File):
    measurements: Measurements
    means: TableMeans
    view: View
    protocol: ja.Protocol | None
    """If the concentration was not constant, or had ADP monomers."""

    @property
    def highest_concentration(self) -> float:
        return max(self.means.rows_by_level if self.protocol is None else _levels(self.protocol))


def _given(data: Data, names: Sequence[str]) -> dict[str, Any]:
    values = {name: getattr(data, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _name(source: Any) -> str:
    if isinstance(source, list | tuple):
        return listed(map(_name, source))
    if isinstance(source, Measurements):
        return Path(source.source).name
    return Path(source).name if isinstance(source, str | Path) else "the data"


def _levels(supply: Supply) -> list[float]:
    return (
        [supply.total_actin] if isinstance(supply, ja.ClosedPool) else [c for _, c in supply.steps]
    )


def _agreed(name: str, supply: Supply | None, stated: float | None) -> Supply:
    if supply is None and stated is None:
        raise InputError(
            f"{name} does not say at which concentration it was measured: give the experiment's, "
            "with --concentration or --protocol (concentration=)"
        )
    if supply is not None and stated is not None and not np.isclose(_levels(supply), stated).any():
        raise InputError(
            f"{name} has data at {stated:g} µM, which contradicts the concentration given: leave "
            "that out, or describe each concentration as an experiment of its own"
        )
    return supply or as_supply(stated or 0)


def _curve_file(number: int, data: Data, supply: Supply | None) -> CurveFile:
    curve, name = data.file, _name(data.file)
    if not isinstance(curve, Curve):
        curve = read_curve(curve, str(data.signal), **_given(data, _READING))
    elif data.signal not in (None, curve.observable):
        raise InputError(f"the curve holds {curve.observable}, but signal is {data.signal!r}")
    if curve.unit == "a.u." and "scale" not in data.free and data.scale is None:
        raise InputError(f"{name} is in arbitrary units, which need a scale: add scale to free")
    is_total = curve.unit.endswith("M") or curve.unit == "fraction"
    if is_total and not (isinstance(supply, ja.ClosedPool) and supply.total_actin):
        raise InputError(
            f"{curve.observable} in {curve.unit} is a total over all filaments: "
            "give their concentration, as a ClosedPool or with --ends"
        )
    supplies = [_agreed(name, supply, level) for level in curve.concentrations]
    return CurveFile(number, data, name, [*curve.description], [*curve.warnings], curve, supplies)


def _measurements(data: Data, supply: Supply | None) -> Measurements:
    if isinstance(data.file, Measurements):
        return data.file
    options = _given(data, (*_READING, "concentration", "growth_time"))
    try:
        return read_measurements(data.file, **options)
    except InputError as error:
        if supply is None or "no column for concentration" not in str(error):
            raise
        return read_measurements(data.file, **options, concentration=max(_levels(supply)))


def _table_file(number: int, data: Data, supply: Supply | None) -> TableFile:
    name, protocol = _name(data.file), None
    if isinstance(supply, ja.ClosedPool):
        raise InputError(
            f"{name} has no signal, and a measurement table cannot be of a closed pool"
        )
    table = _measurements(data, supply)
    limit = checks.number("detection_limit", data.detection_limit or 1, "protomers", maximum=1e7)
    optics = checked_optics(**_given(data, OF_MICROSCOPES))
    view = View(max(math.ceil(limit), 1), optics)
    warnings, notes = list(table.warnings), list(table.description)
    use_spread = checks.flag("use_spread", data.use_spread or False)
    means = summarize(table, view.limit, optics.resolution, use_spread, warnings)
    groups = means.groups
    for group in groups:
        _agreed(name, supply, group.concentration)
    if supply is not None and (len(set(_levels(supply))) > 1 or supply.adp_fraction):
        protocol = supply
        if any(np.isinf(s.times).any() for group in groups for s in group.statistics):
            raise InputError(f"{name} needs a growth_time for every filament, under this protocol")
    if table.is_imaged and data.resolution is None:
        warnings.append(
            "The lengths look measured by a microscope, but every protomer is taken as resolved. "
            "Blur hides short gaps and islands: at 250 nm it makes rho_c come out over a hundred "
            "times too small, a false finding of cooperativity. Give the resolution in nm, or "
            "resolution=0 if nothing was blurred."
        )
    if view.limit > 1:
        notes.append(f"Islands under {view.limit} protomers count as unseen.")
    if optics.resolution:
        notes.append(f"ATP is seen through a blur of {optics.resolution:g} nm.")
    if any(group.freedom == math.inf for group in groups):
        notes.append("The errors of the means are taken as exact and independent.")
    return TableFile(number, data, name, notes, warnings, table, means, view, protocol)


def _read(number: int, data: Data, supply: Supply | None) -> File:
    is_curve = data.signal is not None or isinstance(data.file, Curve)
    for key in _given(data, _OF_TABLES if is_curve else _OF_CURVES):
        kind = "measurement tables: drop it" if is_curve else "curves: give the file's signal"
        raise InputError(f"{_name(data.file)} has {key}, which is only for {kind}")
    for key in _given(data, _READING) if isinstance(data.file, Curve | Measurements) else ():
        raise InputError(
            f"{key} comes too late for data that are already read: give it to the reader"
        )
    return (_curve_file if is_curve else _table_file)(number, data, supply)


def read_all(experiments: Sequence[Experiment]) -> list[File]:
    return [
        _read(number, data, experiment.concentration)  # type: ignore[arg-type]
        for number, experiment in enumerate(experiments)
        for data in experiment.data
    ]
