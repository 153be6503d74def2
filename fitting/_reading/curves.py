"""Tables of one observable against time."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fitting._reading import curve_columns, datasets, groups, other_data, sources, unstated
from fitting._reading import units as _units
from fitting._reading.cells import listed
from fitting._reading.headers import Columns, Vocabulary
from fitting._reading.labels import labelling_columns
from fitting._reading.layout import NoClockError
from fitting._reading.options import ReadingOptions
from fitting._reading.repeats import Repeat, namesakes_among, replicates_among
from fitting._reading.rows import RowChoice
from fitting._reading.signals import find_signals, unlike_headers
from fitting._reading.sources import Source
from fitting._reading.table import Table
from fitting._reading.traces import Splitter
from jaxactin import InputError
from jaxactin._internal import ALL_OBSERVABLES, checks

SIGNALS = (*ALL_OBSERVABLES, "pyrene")


@dataclass(frozen=True, eq=False)
class Curve:
    """Checked time courses, from `read_curve`. Several traces lie end to end in the arrays.

    Attributes:
        observable: What was measured.
        time: In seconds.
        values: In `unit`.
        errors: One standard error for each value, if the file gave them.
        unit: As in the file.
        factor: From `unit` to protomers per filament, or to µM if `unit` is a concentration.
            For "a.u." and "fraction" it is 1.
        n_filaments: How many filaments the values average, if the source says.
        description: What was read, and in which units.
        warnings: What was not used, and why, and what was assumed.
        labels: One for each trace.
        starts: The index of each trace's first point.
        concentrations: Each trace's in µM, or None if the source gives no constant one.
        is_simulated: Whether it is a run of jaxactin's, whose conditions are exact.
        assumptions: What was assumed or left out, and needs no warning.
        checksums: Each source's SHA-256.
        unlike_headers: Those of its columns, if they seem to name different samples. Such a curve
            can be read, but not fitted as one.
    """

    observable: str
    time: NDArray[np.float64]
    values: NDArray[np.float64]
    errors: NDArray[np.float64] | None
    unit: str
    factor: float
    n_filaments: int | None
    description: list[str]
    warnings: list[str]
    labels: tuple[str, ...] = ("1",)
    starts: tuple[int, ...] = (0,)
    concentrations: tuple[float | None, ...] = (None,)
    is_simulated: bool = False
    assumptions: tuple[str, ...] = ()
    checksums: tuple[tuple[str, str], ...] = ()
    unlike_headers: tuple[str, ...] = ()

    @property
    def traces(self) -> list["Curve"]:
        """Each trace as a `Curve` of its own."""
        parts = map(slice, self.starts, [*self.starts[1:], None])
        return [
            dataclasses.replace(
                self,
                time=self.time[part],
                values=self.values[part],
                errors=None if self.errors is None else self.errors[part],
                labels=(label,),
                starts=(0,),
                concentrations=(level,),
                unlike_headers=(),
            )
            for part, label, level in zip(parts, self.labels, self.concentrations, strict=True)
        ]

    def __str__(self) -> str:
        return "\n".join([*self.description, *self.warnings])


def joined(traces: list[Curve], description: list[str], warnings: list[str]) -> Curve:
    """Join the traces into one curve, in the unit of the first."""
    first, scales = traces[0], [trace.factor / traces[0].factor for trace in traces]
    for trace in traces:
        if curve_columns.kind_of(trace.unit) != curve_columns.kind_of(first.unit) or (
            trace.errors is None
        ) != (first.errors is None):
            raise InputError(
                f"the traces {first.labels[0]!r} and {trace.labels[0]!r} differ in their kind of "
                "unit or in having error bars: read them separately"
            )
    pairs = list(zip(traces, scales, strict=True))
    errors = [trace.errors * scale for trace, scale in pairs if trace.errors is not None]
    return dataclasses.replace(
        first,
        time=np.concatenate([trace.time for trace in traces]),
        values=np.concatenate([trace.values * scale for trace, scale in pairs]),
        errors=np.concatenate(errors) if errors else None,
        n_filaments=min(trace.n_filaments or 0 for trace in traces) or None,
        description=description,
        warnings=warnings,
        labels=tuple(trace.labels[0] for trace in traces),
        starts=tuple(np.cumsum([0] + [trace.time.size for trace in traces[:-1]]).tolist()),
        concentrations=tuple(trace.concentrations[0] for trace in traces),
        is_simulated=all(trace.is_simulated for trace in traces),
        unlike_headers=max((trace.unlike_headers for trace in traces), key=len),
    )


def _traces(
    table: Table, observable: str, attrs: Mapping[str, Any], block: int | str | None
) -> list[Curve]:
    named, cells, is_own = table.positions(), table.cells, attrs.get("is_own", False)
    for position, header in enumerate(cells.headers if table.vocabulary.positional else ()):
        name = table.vocabulary.recognise(header)  # skipping these would merge traces
        is_free = name not in named and not any(position in of_name for of_name in named.values())
        if name in ("filament", "concentration") and is_free:
            named[name] = [position]
    explained = {position for of_name in named.values() for position in of_name}
    if labels := labelling_columns(table, explained):
        named["filament"] = sorted([*named.get("filament", ()), *labels])
    signals = find_signals(table, observable, named)
    is_known = [~np.isnan(signal.column.values) for signal in signals]
    table.note_rows(~np.any(is_known, axis=0), "hold no measurement")
    used = {c.position for s in signals for c in (s.time, s.column, *s.bars.values())}
    explained |= used
    splitter, clocks = Splitter(table, named, used), {s.time.position: s.time for s in signals}
    seconds = {}
    for position, time in clocks.items():
        of_clock = [known for s, known in zip(signals, is_known, strict=True) if s.time is time]
        if np.any(of_clock):
            is_read = np.any(of_clock, axis=0)
            seconds[position] = curve_columns.checked_seconds(table, time, is_read, is_own)
    levels = [
        curve_columns.concentrations(table, position, is_own)
        for position in named.get("concentration", ())[:1]
    ]
    namesakes = namesakes_among(cells, [signal.column.position for signal in signals])
    unlike = unlike_headers(table, observable, signals)
    traces, repeats = list[Curve](), list[Repeat]()
    for signal, known, namesake in zip(signals, is_known, namesakes, strict=True):
        if not known.any():
            table.notes.append(f"{cells.title(signal.column.position)} is empty")
            continue
        unit = curve_columns.signal_unit(table, observable, signal.column, is_own)
        clock, errors = (
            seconds[signal.time.position],
            curve_columns.error_bars(table, signal, unit, known),
        )
        level = np.full(known.size, signal.concentration)
        for column in levels:
            level = column.values * (column.unit.factor if column.unit else 1)
        stem = _units.without_units(cells.headers[signal.column.position])
        shown = curve_columns.shown_unit(unit)
        factor = unit.factor / shown.factor
        stem = " ".join([stem, *(namesake.title or ())]).strip()
        prefix = "" if len(signals) == 1 else stem or f"column {signal.column.position + 1}"
        for part in splitter.traces(clock, np.flatnonzero(known)):
            label, rows = part[:2]
            trace = Curve(
                observable,
                clock[rows],
                factor * signal.column.values[rows],
                None if errors is None else factor * errors[rows],
                *shown[:2],
                attrs.get("n_filaments"),
                [],
                [],
                labels=(f"{prefix} {label}".strip(),),
                concentrations=(curve_columns.constant_concentration(table, level[rows]),),
                is_simulated=is_own,
                unlike_headers=unlike,
            )
            traces.append(trace)
            repeats.append(namesake.repeat(part, signal.column.values[rows]))
    if (
        observable == "bound"
        and not is_own
        and other_data.are_event_times(
            np.concatenate([trace.values for trace in traces]), (trace.time for trace in traces)
        )
    ):
        raise other_data.event_times_error(table.source)
    is_kept = replicates_among(table, observable, repeats, block)
    if block == "all":
        explained |= splitter.telling
    kept_rows = [repeat.rows for repeat in itertools.compress(repeats, is_kept)]
    groups.check_traces(table, kept_rows, explained, "filament" in named)
    table.note_unused(used, [])
    time, bars = signals[0].time, signals[0].bars
    table.origins = [
        table.origin("time", list(clocks.values()), time.unit.symbol if time.unit else "s"),
        table.origin(observable, [signal.column for signal in signals], unit.symbol),
        *(table.origin(name, [bar], (bar.unit or unit).symbol) for name, bar in bars.items()),
        *(table.origin("concentration", [c], c.unit.symbol if c.unit else "µM") for c in levels),
    ]
    return list(itertools.compress(traces, is_kept))


class _File(NamedTuple):
    traces: list[Curve]
    """If their clock counts frames, frame 0 is still time 0."""
    lowest_frame: float | None
    description: list[str]
    omissions: list[str]
    warnings: list[str]
    source: str
    missing: list[unstated.Missing]
    rates: dict[str, float]
    """Those of a simulated run."""


def _read_file(
    source: Source,
    observable: str,
    vocabulary: Vocabulary,
    options: ReadingOptions,
    block: int | str | None,
) -> _File:
    warnings: list[str] = []
    if (dataset := datasets.as_dataset(source)) is not None:
        source = datasets.curve_frame(datasets.renamed(dataset, vocabulary), observable, warnings)
        vocabulary = Vocabulary(vocabulary.units, None)
    cells = sources.read_cells(source, vocabulary, options)
    table = Table(cells, vocabulary, options)
    traces = _traces(table, observable, getattr(source, "attrs", {}), block)
    description = table.description(cells.rows.size, table.origins)
    return _File(
        traces,
        table.lowest_frame,
        description,
        cells.omissions,
        warnings + table.warnings,
        table.source,
        table.missing,
        {} if dataset is None else datasets.rates_of(dataset),
    )


def _refuse_unstated(files: list[_File]) -> None:
    missing = [one for file in files for one in file.missing]
    if not missing:
        return
    fact = "the actin concentration, in µM, which its experiment can give"
    of_experiment = [
        unstated.Missing(file.source, fact, "concentration", 1, is_of_experiment=True)
        for file in files
        if any(trace.concentrations[0] is None for trace in file.traces)
    ]
    raise unstated.refusal(missing, of_experiment=of_experiment)


def read_curve(
    source: Source,
    observable: str,
    *,
    columns: Columns = None,
    units: Mapping[str, str] | None = None,
    pixel_size: float | None = None,
    frame_interval: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    rows: RowChoice = None,
    block: int | str | None = None,
) -> Curve:
    """Read one or more time courses. Other arguments are those of `read_measurements`.

    Args:
        source: A table with the columns `time` and the observable, and optionally `filament`,
            `concentration`, and `error` or `low` and `high`. Or one with a column for each
            filament, or a run, whose mean is taken. Or a list of these, or a pattern of files.
        observable: Such as "length", "n_released" or "pyrene". In µM or nM, it is a total over a
            closed pool.
        block: Of a file that repeats its columns: a number from 1, a part of the block's title, or
            "all" if they are replicates.

    Examples:
        >>> read_curve("examples/phosphate.csv", "n_released").labels
        ('A1', 'A2', 'A3')
    """
    if other_data.is_speed(observable):
        other_data.refuse_by_headers("the curve", [observable])
    observable = checks.choice("observable", observable, SIGNALS)
    options = ReadingOptions.checked(
        units=units,
        rows=rows,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        pixel_size=pixel_size,
        frame_interval=frame_interval,
    )
    if block is not None and not isinstance(block, str):
        block = checks.integer("block", block)
    known = {"time": _units.TIME, "filament": _units.LABEL, "concentration": _units.CONCENTRATION}
    known |= dict.fromkeys((observable, "error", "low", "high"), _units.AMOUNT)
    vocabulary, several = Vocabulary(known, columns), sources.expanded(source)

    def read(one: Source) -> _File:
        try:
            return _read_file(one, observable, vocabulary, options, block)
        except NoClockError as refusal:
            try:
                lenient = Vocabulary(known, columns, is_lenient=True)
                return _read_file(one, observable, lenient, options, block)
            except NoClockError:
                raise refusal from None

    files = list(map(read, several))
    _refuse_unstated(files)
    datasets.refuse_unlike_rates([file.rates for file in files])
    # Frames count from 0 if any file has a frame 0, and otherwise from 1, alike in all files.
    first_frame = int(all(file.lowest_frame is None or file.lowest_frame >= 1 for file in files))
    traces, description, warnings = list[Curve](), list[str](), list[str]()
    assumptions, checksums = list[str](), dict[str, str]()
    for number, (one, file) in enumerate(zip(several, files, strict=True), 1):
        name = "" if len(several) == 1 else one.name if isinstance(one, Path) else str(number)
        origin = 0 if file.lowest_frame is None else first_frame * (options.frame_interval or 0)
        for trace in file.traces:
            label = f"{name} {trace.labels[0]}".strip() or "1"
            traces.append(dataclasses.replace(trace, time=trace.time - origin, labels=(label,)))
        description += file.description
        warnings += [f"{name}: {line}" if name else line for line in file.warnings]
        assumptions += [f"{name}: {line}" if name else line for line in file.omissions]
        checksums |= sources.checksum(one, *(p for t in file.traces for p in (t.time, t.values)))
    if len(several) > 3:
        description = [*description[:2], f"Read {len(several) - 1} more files in the same way."]
    if any(file.lowest_frame is not None for file in files):
        description.append(f"Frame {first_frame} is time 0.")
        assumptions.append(description[-1])
    if len(traces) > 1:
        description.append(f"{len(traces):,} traces ({listed(t.labels[0] for t in traces)}).")
    lone = [trace.labels[0] for trace in traces if trace.time.size == 1]
    if 0 < len(lone) < len(traces):
        warnings.append(
            f"These traces have only one point, as a misspelt label gives: {listed(lone)}."
        )
    curve = joined(traces, description, warnings)
    return dataclasses.replace(
        curve, assumptions=tuple(assumptions), checksums=tuple(checksums.items())
    )
