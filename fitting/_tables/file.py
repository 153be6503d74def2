"""A measurement table: how it is read, sampled, compared and reported."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

import jaxactin as ja
from fitting._conditions import conditions_of
from fitting._kinds import READING, File, FileReport, FinishedFit, Link, Origin, is_plain, levels
from fitting._parameters.conditions import Stated
from fitting._parameters.coordinates import Parameters
from fitting._reading.measurements import Measurements, table_to_fit
from fitting._statistics.blocks import Block
from fitting._statistics.problem import FitSoFar
from fitting._tables import report, unsaid
from fitting._tables.comparison import ADDED_AFTERWARDS, TableComparison
from fitting._tables.means import TableMeans, summarize
from fitting._tables.seen import View
from fitting._tables.simulation import TableSample
from jaxactin import InputError
from jaxactin._internal import checked_optics, checks

_USUAL_ERROR_OF_K_ON = 0.15
"""Of its logarithm. Lengths that may include seeds do not determine k_on without this prior."""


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
    if any(np.isinf(statistic.growth.times).any() for statistic in means.statistics):
        raise InputError(
            f"{origin.name} needs a growth_time for every filament, under this protocol"
        )
    return supply


def _check_cap_holds_its_islands(table: Measurements) -> None:
    """Noise may give a filament more islands than ATP protomers, but not the mean of a table."""
    if {"cap_length", "n_islands"} <= set(table.table):
        cap, count = table.table[["cap_length", "n_islands"]].dropna().mean()
        if count > 1.5 * cap:
            raise InputError(
                f"{table.source} has {count:.3g} islands in a cap of {cap:.3g} protomers, on "
                "average, but every island has at least one: check the unit of cap_length"
            )


def _notes(view: View, means: TableMeans) -> Iterator[str]:
    if view.limit > 1:
        yield f"Islands under {view.limit} protomers count as unseen."
    if view.optics.resolution:
        yield f"ATP is seen through a blur of {view.optics.resolution:g} nm."
    if any(group.freedom == math.inf for group in means.groups):
        yield "The errors of the means are taken as exact and independent."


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
        is_doubted = origin.stated_errors.has_defaults(table.is_simulated)
        if is_doubted:
            limit = max(limit, unsaid.apparent_limit(table, optics.resolution))
        view = View(max(math.ceil(limit), 1), optics)
        _check_cap_holds_its_islands(table)
        use_spread = checks.flag("use_spread", data.use_spread or False)
        planned = None if data.planned is None else data.planned["filaments"]
        means = summarize(
            table, view.limit, optics.resolution, use_spread, warnings, planned, is_doubted
        )
        protocol = _protocol(origin, means)
        stated = [
            Stated(name, value, value if name == "resolution" else 1)
            for name, value in optics._asdict().items()
            if optics.blurs
        ]
        stated += unsaid.conditions(data, table, means, optics.resolution)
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
            scope = parameters.scope(file.origin.experiment, place).without(ADDED_AFTERWARDS)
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
    def measured_rates(self) -> dict[str, float]:
        if not any(statistic.name == "length" for statistic in self.means.statistics):
            return {}
        if not self.conditions["seed_length"].error:
            return {"k_on": 0.0}
        factor = unsaid.unexplained_growth(self.means, dataclasses.asdict(ja.Model()))
        return {"k_on": math.hypot(_USUAL_ERROR_OF_K_ON, math.log(factor))}

    def blocks(self, link: Link, fit: FitSoFar | None) -> list[Block]:
        is_blurred = self.view.optics.blurs
        return TableComparison(self.means, self.origin.place, link, is_blurred).blocks(fit)

    def report(self, link: Link, outcome: FinishedFit) -> FileReport:
        return report.of(self.measurements, link, outcome)
