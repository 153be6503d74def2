"""Options that several commands share, those of `fitting` included."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxactin._errors import InputError
from jaxactin._model import FIELDS, Model, stated_rates
from jaxactin._protocol import ClosedPool, Protocol, Supply, with_settings
from jaxactin._science.observables import QUANTITIES
from jaxactin._settings import name_in

Command = Callable[..., None]

Force = Annotated[bool, typer.Option("--force", help="Replace existing output files.")]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
Concentration = Annotated[float | None, typer.Option(help="Monomer concentration in µM.")]
Steps = Annotated[
    list[str] | None,
    typer.Option(
        "--protocol",
        help="Steps as START:CONCENTRATION in s and µM, each with any values of its own: "
        "0:1.5,300:0:phosphate=25000:omega_off_adp=9.",
    ),
]
Ends = Annotated[
    float | None,
    typer.Option(help="Seeds in µM, or 0. Makes --concentration the total of a closed pool."),
]
Resolution = Annotated[
    float | None, typer.Option(help="The microscope's, in nm: full width at half maximum.")
]
Devices = Annotated[
    list[str] | None, typer.Option(help="Devices, such as 0,1 or gpu:0. Default: all.")
]
Threads = Annotated[int | None, typer.Option(help="Batches at once. Default: 1 a core, 2 a GPU.")]


def sharing(**groups: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the options of each group, and pass it what the group makes of them."""
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    def extend(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**given: Any) -> None:
            by_group = {group: {n: given.pop(n) for n in names} for group, names in members.items()}
            command(**given, **{name: groups[name](**by_group[name]) for name in groups})

        parameters = [
            member.replace(kind=member.KEYWORD_ONLY)
            for original in inspect.signature(command).parameters.values()
            for member in (
                members[original.name].values() if original.name in groups else [original]
            )
        ]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gather

    return extend


def rates(both_ends: bool = False, **given: float | None) -> dict[str, float]:
    """Return the rates that are given. There is an option for each `Model` field."""
    stated = {name: value for name, value in given.items() if value is not None}
    return stated_rates(Model.both_ends(**stated) if both_ends else Model(**stated))


def _rate_option(name: str) -> inspect.Parameter:
    meaning, units = QUANTITIES[name]
    units = "" if units == "1" else f" in {units}"
    described = typer.Option(help=f"The {meaning}{units}. Default: {getattr(Model, name):g}.")
    kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[float | None, described]
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


_BOTH_ENDS = inspect.Parameter(
    "both_ends",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[
        bool, typer.Option("--both-ends", help="Give the pointed end its measured rates.")
    ],
)
rates.__signature__ = inspect.Signature([_BOTH_ENDS, *map(_rate_option, FIELDS)])  # type: ignore[attr-defined]


def numbers(option: str, text: str, separator: str = ",") -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(
            f"{option} must be numbers separated by {separator!r}, got {text!r}"
        ) from None


def items(given: list[str] | None) -> list[str]:
    """Return those of a list that is written with commas, in one option or in several."""
    return [item.strip() for text in given or () for item in text.split(",")]


def pairs(option: str, given: list[str] | None) -> list[tuple[str, str]]:
    parts = [item.partition("=") for item in items(given)]
    for text, equals, _ in parts:
        if not equals:
            raise InputError(f"{option} must be NAME=VALUE pairs separated by commas, got {text!r}")
    return [(name.strip(), value.strip()) for name, _, value in parts]


def by_name(option: str, given: list[str] | None) -> dict[str, str]:
    values: dict[str, str] = {}
    for written, value in pairs(option, given):
        if values.get(name := written.replace("-", "_"), value) != value:
            raise InputError(f"{option} gives {name} two values: keep one")
        values[name] = value
    return values


def _timed_values(option: str, given: list[str]) -> Any:
    """Read pairs such as `0:1.5,300:0`. The supply's own class checks that they are pairs."""
    return [numbers(option, pair, ":") for pair in items(given)]


def _step(text: str) -> list[Any]:
    parts = text.split(":")
    table = by_name("--protocol", [part for part in parts if "=" in part])
    pair = numbers("--protocol", ":".join(part for part in parts if "=" not in part), ":")
    values = {name: numbers("--protocol", value)[0] for name, value in table.items()}
    return [*pair, values] if values else pair


def _with_buffer(supply: Supply, given: dict[str, float]) -> Supply:
    for key, _ in getattr(supply, "changes", ()):
        if (name := name_in(key)) in given:
            raise InputError(f"--protocol has its own {name}: drop --{name}")
    return with_settings(supply, given)


def supply(
    concentration: Concentration = None,
    steps: Steps = None,
    ends: Ends = None,
    adp_fraction: Annotated[float, typer.Option(help="Share of the monomers that is ADP.")] = 0,
    exchange_rate: Annotated[
        float | None, typer.Option(help="Of free ADP monomers in a pool, in 1/s. Default: at once.")
    ] = None,
    seed_length: Annotated[
        int | None, typer.Option(help="Protomers that a seed's end can lose. Default: endless.")
    ] = None,
    dilutions: Annotated[
        list[str] | None,
        typer.Option(help="Of a closed pool, as TIME:FACTOR with times in s: 600:20."),
    ] = None,
    phosphate: Annotated[
        float | None, typer.Option(help="In the buffer throughout, in µM.")
    ] = None,
    binder: Annotated[
        float | None, typer.Option(help="Protein that binds barbed ends, in µM.")
    ] = None,
) -> Protocol | ClosedPool | None:
    """Return the supply of monomers that the options describe, or None if none is given."""
    if steps is not None and (concentration is not None or ends is not None):
        raise InputError("--protocol sets the concentration: drop --concentration and --ends")
    buffer = {n: v for n, v in (("phosphate", phosphate), ("binder", binder)) if v is not None}
    seed = math.inf if seed_length is None else seed_length
    if ends is not None:
        if concentration is None:
            raise InputError("--ends needs --concentration, the total actin of the pool")
        pool = ClosedPool(
            concentration,
            ends,
            adp_fraction=adp_fraction,
            exchange_rate=math.inf if exchange_rate is None else exchange_rate,
            seed_length=seed,
            dilutions=() if dilutions is None else _timed_values("--dilutions", dilutions),
        )
        return _with_buffer(pool, buffer)
    for option, value in (("--exchange-rate", exchange_rate), ("--dilutions", dilutions)):
        if value is not None:
            raise InputError(f"{option} is that of a closed pool: give --ends as well")
    if steps is not None:
        return _with_buffer(Protocol(list(map(_step, items(steps))), adp_fraction, seed), buffer)
    if concentration is not None:
        return _with_buffer(Protocol([(0, concentration)], adp_fraction, seed), buffer)
    for name in (
        *buffer,
        *["adp-fraction"] * bool(adp_fraction),
        *["seed-length"] * (seed_length is not None),
    ):
        raise InputError(f"--{name} needs --concentration or --protocol")
    return None


def placement(threads: Threads = None, devices: Devices = None) -> dict[str, Any]:
    """Return those that are given, as keywords of `simulate` and `sweep`."""
    given = {"threads": threads, "devices": items(devices) or None}
    return {name: value for name, value in given.items() if value is not None}
