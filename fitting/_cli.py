"""The fit, fit-curve and plan commands, which `jaxactin` finds through entry points."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

import fitting
import jaxactin as ja
from jaxactin._internal import files, options, say

_Sources = Annotated[
    list[Path], Argument(help="Text or xlsx tables, or files that jaxactin wrote.")
]

_Reference = Annotated[
    str | None, Option(help="The sample that ratios are taken to. Default: the first.")
]


def _reading(
    columns: Annotated[
        list[str] | None, Option(help="NAME=HEADER pairs, or the names in order. By commas.")
    ] = None,
    units: Annotated[
        list[str] | None, Option(help="NAME=UNIT pairs by commas, as in length=um.")
    ] = None,
    pixel_size: Annotated[float | None, Option(help="In nm, for lengths in pixels.")] = None,
    frame_interval: Annotated[float | None, Option(help="In s, for times in frames.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where it is in doubt.")] = None,
    encoding: Annotated[str | None, Option(help="Text encoding. Default: detected.")] = None,
    sheet: Annotated[str | None, Option(help="Of a workbook with several tables.")] = None,
    rows: Annotated[
        list[str] | None,
        Option(help="The table's, with its header: 12-40. Or a group's: genotype=mutant."),
    ] = None,
) -> dict[str, Any]:
    """Return the readers' keywords that are given."""
    named: Any = options.items(columns) or None
    if columns is not None and "=" in "".join(columns):
        pairs = options.pairs("--columns", columns)
        named = {name: [header for column, header in pairs if column == name] for name, _ in pairs}
    given = {
        "columns": named,
        "units": options.by_name("--units", units) or None,
        "pixel_size": pixel_size,
        "frame_interval": frame_interval,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "rows": ",".join(rows or ()) or None,
    }
    return {name: value for name, value in given.items() if value is not None}


def _solving(
    uncertain: Annotated[
        list[str] | None,
        Option(help="Standard errors of held rates or conditions: k_on=1.2,drift=0."),
    ] = None,
    no_systematics: Annotated[
        bool, Option("--no-systematics", help="Take every condition and held rate as exact.")
    ] = False,
    exact_rates: Annotated[
        bool, Option("--exact-rates", help="Take every held rate as exact.")
    ] = False,
    seed: Annotated[int | None, Option(help="Seed of the random numbers. Default: 0.")] = None,
    devices: options.Devices = None,
) -> dict[str, Any]:
    pairs = options.by_name("--uncertain", uncertain).items()
    errors = {name: options.numbers("--uncertain", value)[0] for name, value in pairs}
    given: dict[str, Any] = {
        "uncertain": errors or None,
        "seed": seed,
        "systematics": False if no_systematics else None,
    }
    given["exact_rates"] = exact_rates or None
    given["devices"] = options.items(devices) or None
    return {name: value for name, value in given.items() if value is not None}


class _Delivery(NamedTuple):
    as_json: Annotated[bool, Option("--json", help="Print only JSON.")] = False
    output: Annotated[
        Path | None, Option("--output", "-o", help="The fit as .json, or its estimates as .csv.")
    ] = None
    plot: Annotated[Path | None, Option(help="Figure to write.")] = None
    report: Annotated[Path | None, Option(help="HTML file to write, with everything.")] = None
    verbose: Annotated[bool, Option("--verbose", help="Also print how files were read.")] = False
    force: options.Force = False

    def check(self, inputs: Iterable[Any]) -> None:
        from fitting._reading.sources import expanded
        from fitting._result import saved_format

        outputs = [self.output, self.plot, self.report]
        files.check_distinct(expanded(list(inputs), repeats=True), outputs)
        for path in filter(None, (self.output, self.report)):
            files.check_writable(path, overwrite=self.force)
        if self.output is not None:
            saved_format(self.output)
        if self.plot is not None:
            files.check_figure_path(self.plot, overwrite=self.force)

    def check_with_files_of(self, experiments_file: Path) -> None:
        from fitting._experiments import read_experiments

        experiments = read_experiments(experiments_file)["experiments"]
        paths = (path for one in experiments for data in one.data for path in data.file or ())
        self.check([experiments_file, *paths])

    def check_beside_plan(self, folder: Path) -> None:
        """No output may replace the folder of `plan --write`, or a file that it writes there."""
        folder = folder.expanduser().resolve()
        for output in filter(None, (self.output, self.plot, self.report)):
            path = output.expanduser().resolve()
            is_written = re.fullmatch(r"fit\.toml|simulated_\d+_\w+\.csv", path.name, re.IGNORECASE)
            if path == folder or (path.parent == folder and is_written):
                raise ja.InputError(
                    f"{output} would replace what --write writes: choose another name"
                )

    def deliver(self, result: Any) -> None:
        """Each form is attempted even if another fails, so that the result is not lost."""
        deliveries: list[Callable[[], object]] = []
        if (output := self.output) is not None:
            deliveries.append(lambda: result.save(output, overwrite=self.force))
        deliveries.append(
            lambda: say(result.to_json() if self.as_json else result.summary(verbose=self.verbose))
        )
        if (report := self.report) is not None:
            deliveries.append(lambda: result.report(report, overwrite=self.force))
        if (plot := self.plot) is not None:
            deliveries.append(lambda: ja.plot.save(result.plot(), plot, overwrite=self.force))
        failures: list[Exception] = []
        for delivery in deliveries:
            try:
                delivery()
            except Exception as failure:  # It is raised below, once the others have had their turn.
                failures.append(failure)
        if len(failures) == 1:
            raise failures[0]
        if failures:
            raise ja.InputError(". Also, ".join(map(str, failures))) from failures[0]


_with_shared_options = options.sharing(
    delivery=_Delivery, reading=_reading, solving=_solving, rates=options.rates
)


@_with_shared_options
def fit(
    table: Annotated[
        list[Path],
        Argument(help="Measurement tables, an experiments file in TOML, or a saved fit."),
    ],
    *,
    delivery: _Delivery,
    resolution: options.Resolution = None,
    threshold: Annotated[
        float | None, Option(help="Share of full brightness that counts as ATP. Default: 0.5.")
    ] = None,
    label_fraction: Annotated[
        float | None, Option(help="Share of the ATP protomers with a label. Needed under blur.")
    ] = None,
    false_islands: Annotated[
        float | None, Option(help="Mean number per filament. Default: 0.")
    ] = None,
    detection_limit: Annotated[
        float | None, Option(help="Shortest island seen, in protomers.")
    ] = None,
    age_spread: Annotated[
        float | None,
        Option(help="Share of the growth time in which filaments were born, if known."),
    ] = None,
    seed_length: Annotated[
        float | None, Option(help="Mean seed within each length, in protomers, if known.")
    ] = None,
    use_spread: Annotated[bool, Option("--use-spread", help="Also fit the SD of caps.")] = False,
    concentration: options.Concentration = None,
    growth_time: Annotated[
        str | None, Option(help="In s, or steady, for a table without that column.")
    ] = None,
    reference: _Reference = None,
    reading: dict[str, Any],
    solving: dict[str, Any],
    rates: dict[str, float],
) -> None:
    """Infer rates from an experiments file, or rho_c and omega_c from a table of caps or islands.

    A table must state its units, concentration, growth time and resolution (0 if nothing was
    blurred), in its columns or with the options. Any rate that is given is held, within its
    default error. A saved fit is only shown again.
    """
    from fitting._fit import is_experiments_file
    from fitting._reading.unstated import asking_in

    given = {"concentration": concentration, "growth_time": _number_or_word(growth_time)}
    reading |= {name: value for name, value in given.items() if value is not None}
    measuring: Any = {
        "resolution": resolution,
        "threshold": threshold,
        "label_fraction": label_fraction,
        "false_islands": false_islands,
        "detection_limit": detection_limit,
        "age_spread": age_spread,
        "seed_length": seed_length,
        "use_spread": use_spread or None,
    }
    measuring = {name: value for name, value in measuring.items() if value is not None}
    if len(table) == 1 and _is_saved_fit(table[0]):
        if reading or measuring or rates or reference or solving:
            raise ja.InputError(
                "a saved fit can be shown, but not changed: drop the other options, or fit its "
                "data again"
            )
        delivery.check(table)
        result = fitting.load(table[0])
    elif any(map(is_experiments_file, table)):
        if reading or len(table) > 1:
            raise ja.InputError(
                "an experiments file names its own files and how to read them: give it alone"
            )
        if measuring:
            raise ja.InputError(
                "how a table was measured belongs in the experiments file: move it there"
            )
        delivery.check_with_files_of(table[0])
        result = fitting.fit_experiments(table[0], fixed=rates, reference=reference, **solving)
    elif reference is not None:
        raise ja.InputError("--reference needs an experiments file with samples: drop it")
    else:
        delivery.check(table)
        with asking_in("command"):
            result = fitting.fit(table, fixed=rates, **reading, **measuring, **solving)
    delivery.deliver(result)


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _is_saved_fit(path: Path) -> bool:
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    return re.search(rb'"kind":\s*"fit"', path.read_bytes()) is not None


def _designs(given: list[str] | None) -> dict[str, list[float]] | None:
    varied: dict[str, list[float]] = {}
    for text in given or ():
        name, equals, values = text.rpartition("=")
        if not equals:
            raise ja.InputError(f"--vary must be as in filaments=10,20,40, got {text!r}")
        varied.setdefault(name.strip(), []).extend(options.numbers("--vary", values))
    return varied or None


@options.sharing(delivery=_Delivery, solving=_solving, rates=options.rates)
def plan(
    experiments: Annotated[Path, Argument(help="An experiments file whose data are planned.")],
    *,
    vary: Annotated[
        list[str] | None, Option(help="Designs to compare, as in filaments=10,20,40.")
    ] = None,
    write: Annotated[
        Path | None, Option(help="Folder for simulated files and their fit.toml.")
    ] = None,
    reference: _Reference = None,
    delivery: _Delivery,
    solving: dict[str, Any],
    rates: dict[str, float],
) -> None:
    """Say what intervals and findings to expect of planned experiments.

    The file's [model] is the truth. Any rate that is given replaces its value there.
    """
    from fitting._reading.unstated import asking_in

    if vary and delivery.report is not None:
        raise ja.InputError("--report is of one design: drop it or --vary")
    if vary and delivery.output is not None and delivery.output.suffix.lower() != ".json":
        raise ja.InputError("--vary saves its designs as JSON: end the name of --output in .json")
    if write is not None:
        delivery.check_beside_plan(write)
    delivery.check_with_files_of(experiments)
    arguments: Any = {"vary": _designs(vary), "write": write, "overwrite": delivery.force}
    with asking_in("toml"):
        result: Any = fitting.plan(experiments, rates, reference=reference, **arguments, **solving)
    delivery.deliver(result)
    if vary and result.was_interrupted:
        raise KeyboardInterrupt
    if vary and result.unfinished:
        raise ja.InputError("some designs could not be planned: the table says why")


@_with_shared_options
@options.sharing(supply=options.supply)
def fit_curve(
    table: _Sources,
    *,
    observable: Annotated[str, Option(help="What was measured: length, n_released, pyrene...")],
    free: Annotated[
        list[str], Option(help="Rates to fit, and any of scale, offset, ends, drift...")
    ],
    supply: Any,
    start_time: Annotated[float, Option(help="Protocol time at the curve's time 0, in s.")] = 0,
    filaments: Annotated[int | None, Option(help="How many a trace averages.")] = None,
    find_pauses: Annotated[bool, Option(help="Screen for pauses, breaks and outliers.")] = True,
    use_spread: Annotated[bool, Option(help="Rule out fits whose filaments vary more.")] = True,
    pyrene_weights: Annotated[str | None, Option(help="Of ATP, ADP-Pi and ADP, by commas.")] = None,
    residual: Annotated[float | None, Option(help="Share of the actin left by a washout.")] = None,
    drift: Annotated[float | None, Option(help="Of the stage, in nm/s.")] = None,
    stalls: Annotated[float | None, Option(help="Share of the time lost to short stalls.")] = None,
    bleaching: Annotated[float | None, Option(help="Of a bulk signal, in 1/s.")] = None,
    discrepancy: Annotated[
        float | None, Option(help="Smooth misfit to expect, as a share of the range.")
    ] = None,
    simulated: Annotated[int | None, Option(help="Filaments per simulation.")] = None,
    block: Annotated[
        str | None, Option(help="Of a file with several: its number or title, or all.")
    ] = None,
    delivery: _Delivery,
    reading: dict[str, Any],
    solving: dict[str, Any],
    rates: dict[str, float],
) -> None:
    """Infer chosen rates from time courses. A value for a free rate is only a hint."""
    from fitting._reading.unstated import asking_in

    delivery.check(table)
    with asking_in("command", has_experiment=supply is not None):
        curve = fitting.read_curve(table, observable, block=block, **reading)
    result = fitting.fit_curve(
        curve,
        ja.Model(**rates),
        free=[name.replace("-", "_") for name in options.items(free)],
        concentration=supply,
        start_time=start_time,
        n_filaments=filaments,
        find_pauses=find_pauses,
        use_spread=use_spread,
        pyrene_weights=options.numbers("--pyrene-weights", pyrene_weights)
        if pyrene_weights
        else None,
        residual=residual,
        drift=drift,
        stalls=stalls,
        bleaching=bleaching,
        discrepancy=discrepancy,
        n_simulated=simulated,
        **solving,
    )
    delivery.deliver(result)
