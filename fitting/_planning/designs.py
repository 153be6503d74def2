"""What can be planned, with the keys of each kind, and simulating it once.

The simulated table goes through the readers like a measured one, and gives the fit its times and
its noise. Its values are then replaced by their expectation.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxactin as ja
from fitting._conditions import conditions_of
from fitting._curves.simulation import output_for
from fitting._experiments import Data, Experiment, names_in
from fitting._kinds import READING, actual_supply, is_plain, levels
from fitting._parameters.coordinates import model_of
from fitting._reading.curves import SIGNALS
from fitting._reading.measurements import MEASURED
from fitting._statistics.sources import Floats
from fitting._tables import seen
from jaxactin import InputError
from jaxactin._internal import (
    PROTOMER_NM,
    PYRENE_WEIGHTS,
    DeviceChoice,
    Order,
    Series,
    as_supply,
    checked_optics,
    checks,
    pyrene_of,
)

_LARGE_SAMPLE = 512
"""So many filaments give the covariance of a table's means to a few per cent."""
_PILOT = 128


class Bench(NamedTuple):
    """Where one planned file is simulated."""

    rates: Mapping[str, float]
    experiment: Experiment
    data: Data
    number: int
    place: int
    """These are the experiment's among the experiments, and the file's among its `data`."""
    rng: np.random.Generator
    devices: DeviceChoice

    @property
    def model(self) -> ja.Model:
        return model_of(self.rates)

    @property
    def design(self) -> "Design":
        return design_of(self.experiment, self.data)

    @property
    def planned(self) -> dict[str, Any]:
        """All the keys of its design, checked."""
        return _checked(self.design, self.data)

    @property
    def supply(self) -> Any:
        of_table = self.data.concentration if self.design is TABLE else None
        if self.experiment.concentration is None:
            if of_table is None:
                raise InputError("planned data need their experiment's concentration: give it")
            return as_supply(of_table)
        stated = as_supply(self.experiment.concentration)
        if of_table is not None and not np.isclose(levels(stated), of_table).any():
            raise InputError(
                f"the planned table's concentration of {of_table:g} µM contradicts its "
                "experiment's: drop one of the two"
            )
        if isinstance(stated, ja.ClosedPool):
            return dataclasses.replace(stated, n_pilot=_PILOT)
        return actual_supply(
            stated, {**self.rates, "concentration": 1, "residual": self.experiment.residual or 0}
        )

    @property
    def last_time(self) -> float:
        """In the experiment's history. It is infinite for a table of settled filaments."""
        planned = self.planned
        if self.design is TABLE:
            return float(planned["growth_time"] or self.data.growth_time or math.inf)
        return float(_frame_times(self, planned)[1][-1])

    def run(self, order: Order) -> dict[str, Any]:
        """It goes the way of a fit's runs, so that no other kernel has to be compiled."""
        (arrays,) = Series(self.devices).run([order._replace(seed=int(self.rng.integers(2**31)))])
        if isinstance(arrays, InputError):
            raise arrays
        return dict(arrays)

    def signal(self, times: Floats, n_filaments: int) -> Floats:
        """Return each filament's at these times. In a pool, that is its share of the sample's."""
        name = str(self.data.signal)
        output = output_for({name}, times, is_rough=False)
        arrays = self.run(Order(self.model, self.supply, output, n_filaments, 0, dict))
        weights = self.data.pyrene_weights or PYRENE_WEIGHTS
        signal = pyrene_of(arrays, weights) if name == "pyrene" else arrays[name]
        return np.asarray(signal * arrays.get("weight", 1.0))

    def as_measured(self, signal: Floats, noise: float) -> Floats:
        scale = 1 if self.data.scale is None else self.data.scale
        return scale * (signal + self.rng.normal(0, noise, signal.shape)) + (self.data.offset or 0)


def _frame_times(bench: Bench, planned: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return the times on the file's own clock, and in the experiment's history."""
    times = planned["interval"] * np.arange(planned["frames"], dtype=float)
    start = checks.number("start_time", bench.data.start_time or 0, "s")
    return times, start + (1 - (bench.data.stalls or 0)) * times


def _traces(bench: Bench, planned: Mapping[str, Any]) -> pd.DataFrame:
    n_traces, averaged = planned["filaments"], bench.data.n_filaments or 1
    times, history = _frame_times(bench, planned)
    signal = bench.signal(history, n_traces * averaged)
    signal = signal.reshape(n_traces, averaged, -1).mean(axis=1)
    is_seen, name = np.ones(signal.shape, bool), str(bench.data.signal)
    if name == "length":
        # A filament that has grown is lost when it shrinks back to its anchor.
        mean, anchor = signal.mean(axis=0), np.nan_to_num(-bench.supply.seed_length, neginf=0)
        is_shrinking = (np.arange(times.size) > mean.argmax()) & (
            mean.max() > 3 * signal[:, mean.argmax()].std()
        )
        is_seen = ~np.logical_or.accumulate(is_shrinking & (signal <= anchor), axis=1)
        signal = signal + (bench.data.drift or 0) * times / PROTOMER_NM
    unit, size = ("nm", PROTOMER_NM) if name.endswith("length") else ("counts", 1)
    trace, frame = np.nonzero(is_seen)
    values = bench.as_measured(size * signal, planned["noise"])[is_seen]
    header = f"{name} ({'a.u.' if name == 'pyrene' else unit})"
    return pd.DataFrame({"filament": trace + 1, "time (s)": times[frame], header: values})


def _bulk_curve(bench: Bench, planned: Mapping[str, Any]) -> pd.DataFrame:
    times, history = _frame_times(bench, planned)
    signal = bench.signal(history, _PILOT).sum(axis=0)
    signal = np.tile(
        signal * np.exp(-(bench.data.bleaching or 0) * times), (planned["replicates"], 1)
    )
    values = bench.as_measured(signal, planned["noise"] * np.ptp(signal))
    header = f"{bench.data.signal} ({'a.u.' if bench.data.signal == 'pyrene' else 'µM'})"
    replicate, frame = np.indices(values.shape).reshape(2, -1)
    table = pd.DataFrame({"trace": replicate + 1, "time (s)": times[frame], header: values.ravel()})
    return table if planned["replicates"] > 1 else table.drop(columns="trace")


def _seen_filaments(bench: Bench, planned: Mapping[str, Any]) -> Mapping[str, Any]:
    data, optics = bench.data, {n: getattr(bench.data, n) for n in conditions_of("table")}
    supply, growth_time = bench.supply, bench.last_time
    if not isinstance(supply, ja.Protocol):
        raise InputError("a table cannot be of a closed pool: give the planned curve's signal")
    is_constant = is_plain(supply)
    if growth_time == math.inf and not is_constant:
        raise InputError("a planned table needs its growth_time, under this protocol")
    view = seen.View(
        max(math.ceil(data.detection_limit or 1), 1),
        checked_optics(**{name: value for name, value in optics.items() if value is not None}),
    )
    course = seen.course(
        bench.model, supply.steps[0][1] if is_constant else supply, np.array([growth_time])
    )
    if not course.is_affordable:
        raise InputError(
            "these filaments would take too long to settle: give a shorter growth_time"
        )
    course = course._replace(times=course.times[:1])
    size = max(planned["filaments"], _LARGE_SAMPLE)
    run = bench.run(
        seen.order(course, view, size, int(bench.rng.integers(2**31)), dict, islands=True)
    )
    return run | {"concentration": max(level for _, level in supply.steps), "time": growth_time}


def _table(bench: Bench, planned: Mapping[str, Any]) -> pd.DataFrame:
    """It has a large sample, of which the first `filaments` are the planned ones."""
    run, measured = _seen_filaments(bench, planned), planned["measured"]
    counts = run["n_islands"][:, 0]
    rows = np.arange(counts.size)
    columns = {name: run[name][:, 0] for name in measured if name != "island_length"}
    if "island_length" in measured:  # A filament without any island has one row, with a 0.
        rows = np.repeat(rows, np.maximum(counts, 1))
        columns["island_length"] = np.zeros(rows.size)
        columns["island_length"][counts[rows] > 0] = run["island_length"]
    table = pd.DataFrame({"filament": rows + 1, "concentration (µM)": run["concentration"]})
    if run["time"] < math.inf:
        table["growth_time (s)"] = run["time"]
    for name, values in columns.items():
        header = name
        if name != "n_islands":
            values = values * abs(bench.rng.normal(1, planned["noise"], values.size))
            header, values = f"{name} (protomers)", values
            if bench.data.resolution:
                header, values = f"{name} (nm)", PROTOMER_NM * values
        table[header] = values if name == "island_length" else values[rows]
    return table


class Design(NamedTuple):
    name: str
    keys: Mapping[str, Any]
    """With their defaults. One that is `...` has none."""
    noise_unit: str
    simulate: Callable[[Bench, Mapping[str, Any]], pd.DataFrame]


TRACES = Design(
    "traces", dict.fromkeys(("filaments", "interval", "frames", "noise"), ...), "nm", _traces
)
BULK = Design(
    "bulk curves",
    {"interval": ..., "frames": ..., "noise": 0.005, "replicates": 1},
    "1",
    _bulk_curve,
)
TABLE = Design(
    "tables",
    {"filaments": ..., "measured": ("island_length",), "growth_time": None, "noise": 0},
    "1",
    _table,
)


def design_of(experiment: Experiment, data: Data) -> Design:
    if data.signal is None:
        return TABLE
    checks.choice("signal", data.signal, SIGNALS)
    return BULK if isinstance(experiment.concentration, ja.ClosedPool) else TRACES


def _checked(design: Design, data: Data) -> dict[str, Any]:
    if data.file is not None:
        raise InputError("some data have both a file and planned: drop one of them")
    if not isinstance(data.planned, Mapping):
        raise InputError(
            f"planned must be a table of {', '.join(design.keys)}, got {data.planned!r}"
        )
    for key in data.planned:
        checks.choice(f"key for planned {design.name}", key, design.keys)
    planned = {**design.keys, **data.planned}
    if missing := [key for key, value in planned.items() if value is ...]:
        raise InputError(f"planned {design.name} need {' and '.join(missing)}: add that")
    for key in planned.keys() & {"filaments", "frames", "replicates"}:
        planned[key] = checks.integer(key, planned[key], maximum=10**5)
    for key in (key for key in ("interval", "growth_time") if planned.get(key) is not None):
        planned[key] = checks.number(key, planned[key], "s")
        if not planned[key]:
            raise InputError(f"the planned {key} is 0: give a time above it")
    if "measured" in planned:
        planned["measured"] = names_in("measured", planned["measured"], MEASURED)
    if planned.get("growth_time") and data.growth_time:
        raise InputError("growth_time is given twice: drop one of them")
    most = 1e6 if design is TRACES else 1  # The others are shares.
    planned["noise"] = checks.number("noise", planned["noise"], design.noise_unit, maximum=most)
    return planned


def simulated(bench: Bench, notes: list[str]) -> Data:
    """Return the planned data with a simulated table as their file."""
    data, design, planned = bench.data, bench.design, bench.planned
    if unread := [key for key in (*READING[1:], "block") if getattr(data, key) is not None]:
        notes.append(
            f"Planned data are not read from a file, so {', '.join(unread)} have no effect."
        )
    table = design.simulate(bench, planned)
    table.attrs["source"] = "simulated data"
    in_the_table = ("concentration", "growth_time") if design is TABLE else ()
    dropped: Any = dict.fromkeys((*READING, "block", *in_the_table))
    return dataclasses.replace(data, file=table, planned=planned, **dropped)
