"""The fit and fit-curve commands, which `jaxactin` finds through entry points."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import fitting
import jaxactin as ja
from jaxactin._cli import options
from jaxactin._io.files import check_figure_path, check_writable

_Table = Annotated[Path, Argument(help="Text or xlsx table, or a file that jaxactin wrote.")]
_Columns = Annotated[
    str | None,
    Option(help="NAME=HEADER pairs, or for a file without headers the names in order. By commas."),
]
_Units = Annotated[str | None, Option(help="NAME=UNIT pairs by commas, as in island_length=um.")]
_Decimal = Annotated[str | None, Option(help="The decimal mark, where the file is ambiguous.")]
_Encoding = Annotated[str | None, Option(help="Text encoding. Default: detected.")]
_Sheet = Annotated[str | None, Option(help="The sheet of a workbook with several tables.")]
_Json = Annotated[bool, Option("--json", help="Print only JSON.")]
_Output = Annotated[Path | None, Option("--output", "-o", help="JSON file to write.")]
_Plot = Annotated[Path | None, Option(help="Figure to write.")]


def _pairs(option: str, text: str | None) -> dict[str, str] | None:
    if text is None:
        return None
    parts = [part.partition("=") for part in text.split(",")]
    if not all(equals for _, equals, _ in parts):
        raise ja.InputError(f"{option} must be NAME=VALUE pairs separated by commas, got {text!r}")
    return {name.strip(): value.strip() for name, _, value in parts}


def _reading(columns: str | None, units: str | None, **rest: str | None) -> dict[str, Any]:
    named: Any = None if columns is None else [name.strip() for name in columns.split(",")]
    if columns is not None and "=" in columns:
        named = _pairs("--columns", columns)
    return {"columns": named, "units": _pairs("--units", units), **rest}


def _check_outputs(output: Path | None, plot: Path | None, force: bool) -> None:
    if output is not None:
        check_writable(output, overwrite=force)
    if plot is not None:
        check_figure_path(plot, overwrite=force)


def _deliver(
    result: "fitting.Fit", as_json: bool, output: Path | None, plot: Path | None, force: bool
) -> None:
    print(result.to_json() if as_json else result)
    if output is not None:
        result.save(output, overwrite=force)
    if plot is not None:
        ja.plot.save(result.plot(), plot, overwrite=force)


@options.with_rates
def fit(
    table: _Table,
    *,
    rates: dict[str, float],
    as_json: _Json = False,
    output: _Output = None,
    plot: _Plot = None,
    detection_limit: Annotated[float, Option(help="Shortest island seen, in protomers.")] = 1,
    use_spread: Annotated[bool, Option("--use-spread", help="Also fit the SD of caps.")] = False,
    concentration: options.Concentration = None,
    growth_time: Annotated[float | None, Option(help="In s, for a table without it.")] = None,
    columns: _Columns = None,
    units: _Units = None,
    decimal: _Decimal = None,
    encoding: _Encoding = None,
    sheet: _Sheet = None,
    seed: options.Seed = 0,
    force: options.Force = False,
) -> None:
    """Infer rho_c and omega_c from a table. Any rate that is given is held fixed."""
    ja.Model(**rates)
    _check_outputs(output, plot, force)
    reading = _reading(columns, units, decimal=decimal, encoding=encoding, sheet=sheet)
    data = fitting.read_measurements(
        table, concentration=concentration, growth_time=growth_time, **reading
    )
    result = fitting.fit(
        data, fixed=rates, detection_limit=detection_limit, use_spread=use_spread, seed=seed
    )
    _deliver(result, as_json, output, plot, force)


@options.with_rates
def fit_curve(
    table: _Table,
    *,
    rates: dict[str, float],
    observable: Annotated[str, Option(help="What was measured, such as length or n_cleaved.")],
    free: Annotated[str, Option(help="The rates to fit, such as omega_c,rho_c.")],
    concentration: options.Concentration = None,
    steps: options.Steps = None,
    ends: options.Ends = None,
    start_time: Annotated[float, Option(help="Protocol time at the curve's time 0, in s.")] = 0,
    filaments: Annotated[int | None, Option(help="How many the curve averages.")] = None,
    simulated: Annotated[int, Option(help="Filaments per simulation.")] = 256,
    as_json: _Json = False,
    output: _Output = None,
    plot: _Plot = None,
    columns: _Columns = None,
    units: _Units = None,
    decimal: _Decimal = None,
    encoding: _Encoding = None,
    sheet: _Sheet = None,
    seed: options.Seed = 0,
    force: options.Force = False,
) -> None:
    """Infer chosen rates from a time course. A value for a free rate starts the search."""
    model, supply = ja.Model(**rates), options.supply(concentration, steps, ends)
    if supply is None:
        raise ja.InputError("fit-curve needs the experiment: give --concentration or --protocol")
    _check_outputs(output, plot, force)
    reading = _reading(columns, units, decimal=decimal, encoding=encoding, sheet=sheet)
    result = fitting.fit_curve(
        fitting.read_curve(table, observable, **reading),
        model,
        free=[name.strip().replace("-", "_") for name in free.split(",")],
        concentration=supply,
        start_time=start_time,
        n_filaments=filaments,
        n_simulated=simulated,
        seed=seed,
    )
    _deliver(result, as_json, output, plot, force)
