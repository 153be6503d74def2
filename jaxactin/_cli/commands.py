"""The simulate, sweep, plot and check commands."""

import secrets
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import jaxactin as ja
from jaxactin._arguments import checks
from jaxactin._cli import options
from jaxactin._errors import InputError
from jaxactin._io.files import check_distinct, check_figure_path, check_writable
from jaxactin._io.text import printable, say
from jaxactin._science.observables import ALL_OBSERVABLES

_SECONDS_TO_CONNECT = 20


def _record_times(duration: float | None, records: int | None, times: list[str] | None) -> Any:
    if times is not None:
        if duration is not None or records is not None:
            raise InputError("--times lists every record: drop --duration and --records")
        return options.numbers("--times", ",".join(times))
    if duration is None:
        if records is not None:
            raise InputError("--records needs --duration")
        return None
    count = checks.integer("--records", 1 if records is None else records, maximum=10**7)
    duration = checks.number("--duration", duration)
    return [duration * i / count for i in range(1, count)] + [duration]


def _bulk_summary(run: Any) -> str:
    """With nucleation the number of filaments changes too, so the totals say more than means."""
    last = ja.bulk(run).isel(time=-1)
    title = f"The sample at {float(last.time):g} s, in µM, from {run.n_filaments:,} filaments"
    return "\n".join([title, *(f"{name:15}{float(last[name]):12.4g}" for name in last)])


def _summary(run: Any) -> str:
    if "weight" in run:
        return _bulk_summary(run)
    last = run.isel(time=-1)
    shares = f"{run.leapt_fraction:.1%} leapt, {run.exact_fraction:.1%} stepped exactly"
    rows = (
        f"{name:15}{float(last[name].mean()):12.2f}{float(last[name].std()):12.2f}"
        for name in (*ALL_OBSERVABLES, "pyrene")
        if name in last
    )
    title = f"{run.n_filaments:,} filaments at {float(last.time):g} s ({shares})"
    return "\n".join([title, f"{'':15}{'mean':>12}{'SD':>12}", *rows])


def _save(run: Any, output: Path, force: bool) -> None:
    """A run that cannot go where it should is kept elsewhere, if it can be."""
    try:
        ja.save(run, output, overwrite=force)
    except (OSError, InputError) as error:
        spare = Path(tempfile.gettempdir()) / f"jaxactin-{secrets.token_hex(4)}.nc"
        try:
            ja.save(run, spare)
        except (OSError, InputError):
            raise error from None
        raise InputError(f"{error}. The run is in {spare} instead") from None


@options.sharing(rates=options.rates, supply=options.supply, placement=options.placement)
def simulate(
    *,
    output: Annotated[Path | None, Option("--output", "-o", help="netCDF file to write.")] = None,
    supply: Any,
    duration: Annotated[float | None, Option(help="Seconds. Default: to steady state.")] = None,
    records: Annotated[int | None, Option(help="Evenly spaced records. Default: 1.")] = None,
    times: Annotated[list[str] | None, Option(help="Record times in s, such as 0,10,300.")] = None,
    filaments: Annotated[int, Option(help="Size of the ensemble.")] = 1024,
    seed: options.Seed = 0,
    method: Annotated[str, Option(help="leap, exact or fronts.")] = "leap",
    observables: Annotated[
        list[str] | None, Option(help="The only ones to compute, by commas. Default: all.")
    ] = None,
    islands: Annotated[bool, Option("--islands", help="Store every island's length.")] = False,
    lattices: Annotated[bool, Option("--lattices", help="Store every protomer's state.")] = False,
    lattice_length: Annotated[int | None, Option(help="Default: automatic.")] = None,
    batch_size: Annotated[int | None, Option(help="Default: suits the device.")] = None,
    pyrene: Annotated[bool, Option("--pyrene", help="Store the pyrene signal too.")] = False,
    load: Annotated[float | None, Option(help="Force against the barbed end, in pN.")] = None,
    placement: dict[str, Any],
    force: options.Force = False,
    rates: dict[str, float],
) -> None:
    """Simulate an ensemble of filaments. The concentration is 1 µM unless given."""
    if pyrene and method == "fronts":
        raise InputError("--pyrene needs ADP-Pi, which fronts does not follow: use --method leap")
    names = [name.replace("-", "_") for name in options.items(observables)]
    names += ["length", "cap_length", "n_adp_pi"] if pyrene and names else []
    record_times = _record_times(duration, records, times)
    checks.integer("--filaments", filaments)
    if output is not None:
        check_writable(output, overwrite=force)
    run = ja.simulate(
        ja.Model(**rates).under_load(load or 0),
        concentration=1.0 if supply is None else supply,
        times=record_times,
        n_filaments=filaments,
        seed=seed,
        method=method,
        observables=names or None,
        islands=islands,
        lattices=lattices,
        lattice_length=lattice_length,
        batch_size=batch_size,
        **placement,
    )
    if pyrene:
        run["pyrene"] = ja.pyrene(run)
    try:
        if output is not None:
            _save(run, output, force)
    finally:
        say(_summary(run))
    if output is not None:
        say(f"wrote {printable(output)}")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install jaxactin's `cluster` extra") from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach --scheduler {address} ({error}): check that `dask scheduler` runs there"
        ) from None


@options.sharing(placement=options.placement)
def sweep(
    study: Annotated[Path, Argument(help="Study file in TOML.")],
    output: Annotated[Path | None, Option("--output", "-o", help="Zarr store to fill.")] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the points and sizes only.")] = False,
    *,
    placement: dict[str, Any],
) -> None:
    """Run a grid or a list of simulations. The same command resumes an interrupted one."""
    if output is None and not dry_run:
        raise InputError("sweep needs somewhere to write: add -o study.zarr")
    from jaxactin._sweep.preview import preview
    from jaxactin._sweep.study_file import read_study

    arguments = read_study(study) | placement
    arguments["progress"] = True if arguments["progress"] is None else arguments["progress"]
    if dry_run:
        say(preview(arguments))
        return
    check_distinct([study], [output])
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(_connect(scheduler))
        try:
            ja.sweep(**arguments, output=output, client=client)
        except OSError as error:
            raise InputError(
                f"the sweep into {output} stopped: {error}. Finished work is kept: "
                "remove the cause, and run the same command to resume"
            ) from None
    say(f"wrote {printable(output)}")


def plot(
    result: Annotated[Path, Argument(help="A run's netCDF file or a sweep's Zarr store.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="Figure to write. Default: RESULT as .png.")
    ] = None,
    resolution: options.Resolution = None,
    force: options.Force = False,
) -> None:
    """Draw a run or a sweep. With --resolution, draw a run as a microscope sees it."""
    output = check_figure_path(output or result.absolute().with_suffix(".png"), overwrite=force)
    check_distinct([result], [output])
    figure = ja.plot.overview(ja.load(result), title=result.name, resolution=resolution)
    ja.plot.save(figure, output, overwrite=force)
    say(f"wrote {printable(output)}")


def check(devices: options.Devices = None) -> None:
    """Test each kernel on each device against exact results."""
    from jaxactin._self_test import report

    comparisons = ja.check(**options.placement(devices=devices))
    say(report(comparisons))
    if not comparisons.passed.all():
        raise Exit(1)
