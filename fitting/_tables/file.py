"""A measurement table: how it is read, sampled, compared and reported."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

import jaxactin as ja
from fitting._conditions import conditions_of
from fitting._kinds import READING, File, FileReport, FinishedFit, Link, Origin, is_plain, levels
from fitting._parameters.conditions import Stated
from fitting._parameters.coordinates import Parameters
from fitting._reading.measurements import Measurements, table_to_fit
from fitting._statistics.blocks import Block, EstimatedPart
from fitting._statistics.problem import FitSoFar
from fitting._statistics.sources import Floats, Prediction
from fitting._tables import report
from fitting._tables.means import TableMeans, summarize
from fitting._tables.seen import View
from fitting._tables.simulation import TableSample
from jaxactin import InputError
from jaxactin._internal import checked_optics, checks

_SLACK = 2.5
"""Within so many standard errors above the measured spread of caps, it has no say in the fit."""


def _measurements(origin: Origin) -> Measurements:
    if isinstance(origin.supply, ja.ClosedPool):
        raise InputError(
            f"{origin.name} has no signal, and a measurement table cannot be of a closed pool"
        )
    defaults: dict[str, float] = {}
    if origin.supply is not None:
        defaults["concentration"] = max(levels(origin.supply))
    if origin.data.planned is not None:  # These are what a plan simulates, unless told otherwise.
        defaults |= {"growth_time": math.inf, "resolution": 0, "label_fraction": 1}
    reading = origin.given((*READING, "concentration", "growth_time"))
    source: Any = origin.data.file
    return table_to_fit(source, reading, origin.given(conditions_of("table")), defaults)


def _protocol(origin: Origin, means: TableMeans) -> ja.Protocol | None:
    """Return the supply, unless it was constant and without ADP monomers."""
    supply = origin.supply
    for group in means.groups:
        origin.agreed_supply(group.concentration)
    if not isinstance(supply, ja.Protocol) or is_plain(supply):
        return None
    if any(np.isinf(statistic.times).any() for statistic in means.statistics):
        raise InputError(
            f"{origin.name} needs a growth_time for every filament, under this protocol"
        )
    return supply


def _notes(view: View, means: TableMeans) -> Iterator[str]:
    if view.limit > 1:
        yield f"Islands under {view.limit} protomers count as unseen."
    if view.optics.resolution:
        yield f"ATP is seen through a blur of {view.optics.resolution:g} nm."
    if any(group.freedom == math.inf for group in means.groups):
        yield "The errors of the means are taken as exact and independent."
    if any(statistic.name == "length" for statistic in means.statistics):
        yield "The lengths, taken without any seed, measure the growth rate."


@dataclass(frozen=True)
class TableFile(File):
    measurements: Measurements
    means: TableMeans
    view: View
    protocol: ja.Protocol | None

    @classmethod
    def read(cls, origin: Origin) -> Self:
        others = (*conditions_of("curve"), "offset", "n_filaments", "find_pauses", "discrepancy")
        for key in origin.given((*others, "block")):
            raise InputError(
                f"{origin.name} has {key}, which is only for curves: give the file's signal"
            )
        data, table = origin.data, _measurements(origin)
        limit = checks.number(
            "detection_limit", data.detection_limit or 1, "protomers", maximum=1e7
        )
        warnings = list(table.warnings)
        optics = checked_optics(**table.optics or {})
        view = View(max(math.ceil(limit), 1), optics)
        use_spread = checks.flag("use_spread", data.use_spread or False)
        planned = None if data.planned is None else data.planned["filaments"]
        means = summarize(table, view.limit, optics.resolution, use_spread, warnings, planned)
        protocol = _protocol(origin, means)
        stated = [
            Stated(name, value, value if name == "resolution" else 1)
            for name, value in optics._asdict().items()
            if optics.blurs
        ]
        return cls(
            origin=origin,
            description=[*table.description, *_notes(view, means)],
            assumptions=[*table.assumptions, *_notes(view, means)],
            warnings=warnings,
            checksums=dict(table.checksums),
            conditions=origin.parameters(stated, {"resolution"} - {*data.free}, table.is_simulated),
            is_run=table.is_simulated,
            concentrations=[max(levels(protocol))] if protocol else list(means.rows_by_level),
            measurements=table,
            means=means,
            view=view,
            protocol=protocol,
        )

    @classmethod
    def samples(cls, files: Sequence[Self], parameters: Parameters) -> Iterator[TableSample]:
        for file in files:
            place, source = file.origin.place, file.measurements.source
            scope = parameters.scope(file.origin.experiment, place)
            protocol: Any = file.protocol
            if any(
                "@" in name
                for name in (*scope.axes, *parameters.experiments[file.origin.experiment].model)
            ):
                protocol = file.origin.supply
            yield TableSample(scope, place, source, file.means, file.view, protocol)

    @property
    def listed_rates(self) -> tuple[str, ...]:
        return "rho_c", "omega_c"

    @property
    def measured_rates(self) -> tuple[str, ...]:
        return ("k_on",) * any(statistic.name == "length" for statistic in self.means.statistics)

    def blocks(self, link: Link, fit: FitSoFar | None) -> list[Block]:
        means, size = self.means, self.means.values.size
        n_fitted = sum(parameter.is_free for parameter in link.scope.varied.values())
        factor, freedom = means.small_sample_correction(n_fitted)
        # The theory's means are good to five digits. A survey needs them only to a few per cent.
        least_error = 0.05 if fit is None else 1e-5
        covariance = factor * means.transformed_covariance + least_error**2 * np.eye(size)
        weights = np.linalg.inv(np.linalg.cholesky(covariance))

        def statistics(_: Floats, prediction: Prediction) -> Prediction:
            return prediction

        block = Block(
            self.origin.place, statistics, weights, weights @ means.transformed, link.source
        )
        estimated = [EstimatedPart(np.eye(size), freedom)]
        blocks = [replace(block, span=slice(size), estimated=estimated)]
        if fit is not None and link.truth is not None:
            blocks = [blocks[0].expecting(link.truth, fit.predictors[link.source])]
        if means.ceilings:
            # Under blur, a short cap broken into unseen islands has the means of a nearly
            # vectorial front that trails the tip. That cap would vary several times as much.
            errors = np.array([ceiling.error for ceiling in means.ceilings])
            highest = np.log1p([c.statistic.value for c in means.ceilings]) + _SLACK * errors
            ceiling = replace(block, weights=np.diag(1 / errors), target=highest / errors)
            blocks.append(replace(ceiling, span=slice(size, None), is_ceiling=True))
        return blocks

    def report(self, link: Link, outcome: FinishedFit) -> FileReport:
        assert isinstance(link.sample, TableSample)
        return report.of(
            self.measurements, link.sample, outcome.fit.predictors[link.source], outcome
        )
