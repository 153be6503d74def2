"""Reducing a table to means and their covariance, with the filament as the independent unit.

Sums and counts are used, because unbiased measurement noise leaves their means alone. Under blur
they can match several sets of rates, which each filament's longest island then tells apart.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from fitting._reading.datasets import MEASURABLE
from fitting._reading.measurements import MEASURED, Measurements
from fitting._tables import scatter
from fitting._tables.scatter import BirthPattern, GrowthTimes, LengthSlope, Variance
from jaxactin import InputError
from jaxactin._internal import PROTOMER_NM

SPREAD, LONGEST = "cap_length_sd", "longest_island"
_BIAS_OF_LONGEST = 0.007
"""Noise favours the larger of two like islands. A noise of 10% adds up to about this share."""
_FILAMENTS_PER_TIME = 10
_ISLANDS_PER_BATCH = 50
_FAINT_COUNT, _FAINT_LENGTH = 0.3, 0.12
"""Per filament. The length is a share of the resolution."""


class Statistic(NamedTuple):
    name: str
    value: float
    growth: GrowthTimes


@dataclass(frozen=True)
class Group:
    """Statistics at one concentration, independent of every other group's."""

    concentration: float
    statistics: list[Statistic]
    covariance: NDArray[np.float64]
    freedom: float
    """Degrees of freedom of the covariance."""
    row: int
    variances: Sequence[Variance] = ()
    slopes: Sequence[LengthSlope] = ()


class TableMeans:
    """The statistics of all groups as vectors.

    Means are compared as log(value + offset), which is nearly linear in log rates and finite at 0.
    A simulation predicts the means, then the variances, and then for all slopes the variances of
    the lengths, the variances about the line, and the covariances.
    """

    def __init__(self, groups: Sequence[Group], births: Mapping[float, BirthPattern]) -> None:
        self.groups, self.births = groups, births
        self.statistics = [statistic for group in groups for statistic in group.statistics]
        self.variances = [variance for group in groups for variance in group.variances]
        self.slopes = [slope for group in groups for slope in group.slopes]
        self.concentrations = np.array([g.concentration for g in groups for _ in g.statistics])
        self.rows_by_level = {
            float(level): np.flatnonzero(self.concentrations == level)
            for level in self.concentrations
        }
        self.values = np.array([statistic.value for statistic in self.statistics])
        covariance = linalg.block_diag(*(group.covariance for group in groups))
        self.errors = np.sqrt(np.diag(covariance))
        self.offsets = np.where(self.values < 3 * self.errors, self.errors, 0.03 * self.values)
        shifted = self.values + self.offsets
        self.transformed = np.log(shifted)
        self.transformed_covariance = covariance / np.outer(shifted, shifted)
        self.variance_rows = slice(self.values.size, self.values.size + len(self.variances))
        self.n_predicted = self.variance_rows.stop + 3 * len(self.slopes)
        self.slope_rows = slice(self.variance_rows.stop, self.n_predicted)
        self.mean_rows_of_slopes = (
            [self._mean_row(slope.length) for slope in self.slopes],
            [self._mean_row(slope.column) for slope in self.slopes],
        )

    @functools.cached_property
    def caps_within_lengths(self) -> NDArray[np.float64]:
        """A matrix with a 1 in the row of each regressed length, and in the column of its cap.

        Such a length is simulated without its cap. The rest is what has been cleaved, which the
        data may give far more precisely than either, and which an emulator could not get from the
        difference of two large predictions.
        """
        matrix = np.zeros((self.values.size, self.values.size))
        for slope, length, column in zip(self.slopes, *self.mean_rows_of_slopes, strict=True):
            matrix[length, column] = slope.column.name == "cap_length"
        return matrix

    @functools.cached_property
    def simulated_offsets(self) -> NDArray[np.float64]:
        """The offsets of the means as they are simulated."""
        rests = np.maximum(self.values - self.caps_within_lengths @ self.values, 0)
        return np.where(self.caps_within_lengths.any(axis=1), 0.03 * rests + 1, self.offsets)

    def from_simulated(self, predicted: Any) -> Any:
        """Return the plain means, without seeds, from predictions that lie along the last axis."""
        simulated = np.exp(predicted[..., : self.values.size]) - self.simulated_offsets
        return simulated + simulated @ self.caps_within_lengths.T

    def _mean_row(self, variance: Variance) -> int:
        """Return the place of the mean over the same filaments."""
        rows: list[int] = self.rows_by_level[variance.concentration].tolist()
        alike = [row for row in rows if self.statistics[row].name == variance.name]
        return min(alike, key=lambda n: abs(self.statistics[n].growth.mean - variance.growth.mean))


def seen_islands(table: pd.DataFrame, limit: int) -> "pd.Series[Any]":
    return table.island_length.where(table.island_length >= limit - 0.5)


def per_filament(data: Measurements, limit: int, warnings: list[str]) -> pd.DataFrame:
    """Return a row per filament and growth time. `total` and `count` are of its listed islands."""
    table = data.table.reset_index()
    table["growth_time"] = table.get("growth_time", pd.Series(np.nan, table.index)).fillna(np.inf)
    keys = ["concentration", "growth_time", "filament"]
    if "length" in table:
        table["length"] = table["length"].where(table.growth_time < np.inf)
    direct = [name for name in (*MEASURABLE, "length") if name in table]
    if "tip_length" in table:
        table["tip_length"] = table.tip_length.mask(table.tip_length < limit - 0.5, 0)
    if "island_length" not in table:
        unnamed = -1 - table.index.to_series()
        labels = table.get("filament", unnamed)
        # Rows that share a label may be one filament's, so the errors count them as one.
        return table.assign(filament=labels.where(labels >= 0, unnamed))

    table["seen"] = seen_islands(table, limit)
    if unseen := int((table.seen.isna() & (table.island_length > 0)).sum()):
        warnings.append(f"{unseen:,} islands are under the detection limit and are not used.")
    complete = "filament" in table
    if not complete:
        if direct == ["length"]:
            warnings.append("Without a filament column, the filaments' length is not used.")
            direct = []
        if direct:
            raise InputError(
                f"{data.source} has both island_length and {direct[0]}: add a filament column, "
                "to say which rows belong together"
            )
        warnings.append(
            "Without a filament column only the mean island length is known. Its error assumes "
            "that neighbouring rows come from the same filament."
        )
        within = table.groupby(keys[:2]).row
        size = (within.transform("size") // 20).clip(1, _ISLANDS_PER_BATCH)
        table["filament"] = within.cumcount() // size + within.ngroup() * len(table)
    grouped = table.groupby(keys, sort=False)
    for name in direct:
        for row in table.row[grouped[name].transform("nunique") > 1].iloc[:1]:
            raise InputError(
                f"{data.source}, row {row}, column {name!r}: this filament's rows disagree. "
                "Give the same value in each, or fill in only one"
            )
    filaments = grouped[["row", *direct]].first()
    listed = grouped.island_length.count() > 0
    sums = grouped.seen.sum().where(listed), grouped.seen.count().where(listed)
    # Beside a filament's own cap or count, its listed islands may be only a sample.
    whole = complete and not {"cap_length", "n_islands"} & set(direct)
    names = ("cap_length", "n_islands") if whole else ("total", "count")
    if whole:
        filaments[LONGEST] = grouped.seen.max().fillna(0).where(listed)
    return filaments.assign(**dict(zip(names, sums, strict=True))).reset_index()


def _time_bins(times: "pd.Series[Any]") -> "pd.Series[Any]":
    """Neighbouring growth times share a bin until it holds enough filaments for a variance."""
    bins, number, filled = {}, 0, 0
    for time, count in times.value_counts().sort_index().items():
        bins[time], filled = number, filled + count
        if filled >= max(_FILAMENTS_PER_TIME, len(times) // 12):
            number, filled = number + 1, 0
    return times.map(bins).clip(upper=max(number - 1, 0))


def _influences(rows: pd.DataFrame, use_spread: bool) -> Iterator[tuple[str, float, Any]]:
    """Return each statistic's value, and how far each filament pulls it."""
    for name in (*MEASURABLE, "length", LONGEST):
        if name in rows and rows[name].count():
            values = rows[name].dropna()
            yield name, values.mean(), values - values.mean()
            if use_spread and name == "cap_length" and (spread := values.std()) > 0:
                squares = (values - values.mean()) ** 2
                yield SPREAD, spread, (squares - squares.mean()) / (2 * spread)
    if "count" in rows and rows["count"].sum() > 0:
        mean = rows.total.sum() / rows["count"].sum()
        yield (
            "island_length",
            mean,
            ((rows.total - mean * rows["count"]) / rows["count"].mean()).dropna(),
        )


def _group(source: str, rows: pd.DataFrame, use_spread: bool, planned: int | None) -> Group:
    statistics, pulls, counts = [], [], []
    concentration, row = float(rows.concentration.iloc[0]), int(rows.row.iloc[0])
    for _, in_bin in rows.groupby("bin"):
        for name, value, influence in _influences(in_bin, use_spread):
            behind = in_bin.loc[influence.index]
            pull = influence.groupby(behind.filament).sum()
            pull = pull / len(influence) * np.sqrt(len(pull) / max(len(pull) - 1, 1))
            count = planned or len(pull)
            statistics.append(Statistic(name, value, GrowthTimes.of(behind)))
            counts.append(count)
            pulls.append(pull * np.sqrt(len(pull) / count))
    if not statistics or min(counts) < len(statistics) + 2:
        scarce = statistics[int(np.argmin(counts))].name if statistics else "island_length"
        raise InputError(
            f"{source}, row {row}, column {scarce!r}: {min(counts, default=0)} filaments at "
            f"{concentration:g} µM are too few to estimate an error; {len(statistics) + 2} are "
            f"needed. Add filaments, or give means with {scarce}_sem"
        )
    matrix = pd.concat(pulls, axis=1).fillna(0).to_numpy()
    covariance = matrix.T @ matrix
    # Whole numbers that nearly all agree understate their error. This gives about the Poisson
    # limits for up to ten that differ, and from there on it adds nothing.
    covariance += np.diag(np.maximum(3 / np.square(counts) - 0.3 * np.diag(covariance), 0))
    for i in (i for i, statistic in enumerate(statistics) if statistic.name == LONGEST):
        # If it was the whole cap in every filament, it may still be a third less in the next.
        covariance[i, i] += statistics[i].value ** 2 * (_BIAS_OF_LONGEST**2 + 0.1 / counts[i] ** 2)
    return Group(concentration, statistics, covariance, min(counts) - 1, row)


def _with_scatter(
    group: Group, rows: pd.DataFrame, resolution: float, planned: int | None, has_slopes: bool
) -> Group:
    blur, bins = resolution / PROTOMER_NM, [in_bin for _, in_bin in rows.groupby("bin")]
    variances = [v for in_bin in bins for v in scatter.variances_of(in_bin, blur, planned)]
    if any(statistic.name == SPREAD for statistic in group.statistics):
        variances = [variance for variance in variances if variance.name != "cap_length"]
    slopes = [scatter.length_slope(in_bin, blur) for in_bin in bins if has_slopes]
    return replace(group, variances=variances, slopes=[s for s in slopes if s is not None])


def _groups_of_means(table: pd.DataFrame) -> Iterator[Group]:
    for number, row in table.iterrows():
        names = [name for name in MEASURED if pd.notna(row.get(name))]
        times = np.nan_to_num([row.get("growth_time", np.inf)], nan=np.inf, posinf=np.inf)
        statistics = [Statistic(name, row[name], GrowthTimes(times, np.ones(1))) for name in names]
        covariance = np.diag([row[f"{name}_sem"] ** 2 for name in names])
        yield Group(row.concentration, statistics, covariance, np.inf, number)


def _with_faint_as_limits(group: Group, resolution: float) -> Group:
    """Take means of hardly anything seen as upper limits. Without any, return the same group.

    They are of rare events, whose rate falls off too steeply for a simulation to follow.
    """
    least = dict.fromkeys(
        ("cap_length", "tip_length", LONGEST), _FAINT_LENGTH * resolution / PROTOMER_NM
    )
    least["n_islands"] = _FAINT_COUNT
    faint = [i for i, s in enumerate(group.statistics) if s.value < least.get(s.name, 0)]
    covariance = group.covariance.copy()
    for i in faint:
        error = 2 * group.statistics[i].value + np.sqrt(covariance[i, i])
        covariance[i] = covariance[:, i] = 0
        covariance[i, i] = error**2
    names = {group.statistics[i].name for i in faint}
    variances = [variance for variance in group.variances if variance.name not in names]
    return replace(group, covariance=covariance, variances=variances) if faint else group


def summarize(
    data: Measurements,
    limit: int,
    resolution: float,
    use_spread: bool,
    warnings: list[str],
    planned: int | None,
    has_slopes: bool,
) -> TableMeans:
    """Reduce a table that was seen with this detection limit and resolution.

    For a plan, the table is a large sample, and gets the errors of the `planned` filaments.
    `has_slopes` says whether the caps are regressed on the lengths, to tell births from seeds.
    """
    births = {level: BirthPattern.of(pd.DataFrame()) for level in data.table.concentration.unique()}
    if any(name.endswith("_sem") for name in data.table):
        if "length" in data.table:
            warnings.append("The length has no standard error, and is not used.")
        groups = list(_groups_of_means(data.table))
    else:
        groups = []
        filaments = per_filament(data, limit, warnings)
        if not resolution:
            filaments = filaments.drop(columns=LONGEST, errors="ignore")
        for level, rows in filaments.groupby("concentration"):
            births[level] = BirthPattern.of(rows)
            rows = rows.assign(bin=_time_bins(rows.growth_time))
            followed = rows.groupby("filament").bin.nunique().max() > 1
            parts = [rows] if followed else [part for _, part in rows.groupby("bin")]
            for part in parts:
                group = _group(data.source, part, use_spread, planned)
                groups.append(_with_scatter(group, part, resolution, planned, has_slopes))
    if use_spread and not any(s.name == SPREAD for group in groups for s in group.statistics):
        raise InputError("use_spread needs cap_length for single filaments: leave it out")
    if not resolution:
        return TableMeans(groups, births)
    limited = [_with_faint_as_limits(group, resolution) for group in groups]
    if any(new is not old for new, old in zip(limited, groups, strict=True)):
        warnings.append(
            "Most filaments show no ATP at this resolution, so their means count only as upper "
            "limits. Image more finely, or grow them at a higher concentration."
        )
    return TableMeans(limited, births)
