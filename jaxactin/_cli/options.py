"""Options that several commands share, those of `fitting` included."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxactin._checks import InputError
from jaxactin._model import FIELDS, Model
from jaxactin._observables import QUANTITIES
from jaxactin._protocol import ClosedPool, Protocol

Force = Annotated[bool, typer.Option("--force", help="Replace existing output files.")]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
Concentration = Annotated[float | None, typer.Option(help="Monomer concentration in µM.")]
Steps = Annotated[
    str | None,
    typer.Option("--protocol", help="Steps as START:CONCENTRATION in s and µM: 0:1.5,300:0."),
]
Ends = Annotated[
    float | None,
    typer.Option(help="Barbed ends in µM. Makes --concentration the total of a closed pool."),
]
Devices = Annotated[str | None, typer.Option(help="Devices, such as 0,1 or gpu:0. Default: all.")]
Threads = Annotated[int | None, typer.Option(help="Batches at once. Default: 1 a core, 2 a GPU.")]


def with_rates(command: Callable[..., None]) -> Callable[..., None]:
    """Add an option for each `Model` field. Those given reach the command as the dict `rates`."""

    @functools.wraps(command)
    def gather(**options: Any) -> None:
        given = {name: value for name in FIELDS if (value := options.pop(name)) is not None}
        command(rates=given, **options)

    def option(name: str) -> inspect.Parameter:
        meaning, units = QUANTITIES[name]
        units = "" if units == "1" else f" in {units}"
        described = typer.Option(help=f"The {meaning}{units}. Default: {getattr(Model, name):g}.")
        return inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[float | None, described],
        )

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "rates"]
    parameters = [*own, *map(option, FIELDS)]
    gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather


def numbers(option: str, text: str, separator: str = ",") -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(
            f"{option} must be numbers separated by {separator!r}, got {text!r}"
        ) from None


def supply(
    concentration: float | None, steps: str | None, ends: float | None
) -> float | Protocol | ClosedPool | None:
    if steps is not None:
        if concentration is not None or ends is not None:
            raise InputError("--protocol sets the concentration: drop --concentration and --ends")
        pairs: Any = [numbers("--protocol", step, ":") for step in steps.split(",")]
        return Protocol(pairs)
    if ends is None:
        return concentration
    if concentration is None:
        raise InputError("--ends needs --concentration, the total actin of the pool")
    return ClosedPool(concentration, ends)
