"""What each kind of data must be able to do: be read, sampled, compared and reported."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

import jaxactin as ja
from fitting._conditions import key_for
from fitting._experiments import Data
from fitting._parameters.conditions import Stated, StatedErrors
from fitting._parameters.coordinates import Parameters, Scope, Values
from fitting._parameters.parameter import Parameter
from fitting._presentation.findings import Estimate
from fitting._reading.cells import listed
from fitting._reading.measurements import Measurements
from fitting._statistics.blocks import Block
from fitting._statistics.goodness import Misfit
from fitting._statistics.problem import FitSoFar
from fitting._statistics.sampling import Draws
from fitting._statistics.sources import Floats, Formula, Prediction, Simulation
from jaxactin import InputError
from jaxactin._internal import IN_THE_BUFFER, Order, Supply, as_supply, name_in, start_in

READING = (
    "columns",
    "units",
    "pixel_size",
    "frame_interval",
    "decimal",
    "encoding",
    "sheet",
    "rows",
)
"""The attributes of `Data` that go to either reader."""


class Recipe(NamedTuple):
    """How to simulate a sample at one point."""

    orders: list[Order]
    combine: Callable[[list[Any]], tuple[Floats, Floats]]
    """From the orders' digests to the means and the deviations of a `Run`."""


class Sample(abc.ABC):
    """Something that is simulated as a whole, such as all the curves of one experiment."""

    scope: Scope

    @property
    @abc.abstractmethod
    def spans(self) -> dict[int, slice]:
        """Where each file's values lie among those of a run, by the file's place."""

    @abc.abstractmethod
    def simulation(self) -> Simulation: ...

    @abc.abstractmethod
    def recipe(self, values: Values, size: int, seed: int) -> Recipe:
        """Raises an `InputError` if these values cannot be simulated, or not in bearable time."""

    def formula(self) -> Formula | None:
        """Return an exact theory that may stand in for the simulation, if there is one."""
        return None

    def formula_holds(self, x: Floats) -> bool:
        return False

    def check(self, x: Floats, *, simulates: bool) -> None:  # noqa: B027
        """Refuse data that cannot have come from these rates at all."""


class Link(NamedTuple):
    """How a file is tied into a fit."""

    scope: Scope
    sample: Sample
    source: int
    span: slice
    truth: Floats | None
    """For planned data, the point at which they are expected."""


class MechanismFit(NamedTuple):
    """The best fit with a rho held at 1 or at 0."""

    x: Floats
    prediction: Prediction
    """That of the file's source, without slopes."""


class FinishedFit(NamedTuple):
    """What a file is told of the finished fit."""

    fit: FitSoFar
    blocks: Sequence[Block]
    misfits: Sequence[Misfit | None]
    """These two are its own."""
    draws: Draws
    left_open: Sequence[str]
    """The labels of its parameters that the data do not determine."""
    product: Estimate | None
    mechanisms: Mapping[str, MechanismFit]
    """The best fit under each limit of each free rho, by names such as "random cleavage"."""


class FileReport(NamedTuple):
    """One file's share of a result."""

    entry: dict[str, Any]
    """What `Fit.experiments` lists for it."""
    comparison: dict[str, list[Any]]
    assumptions: list[str]
    warnings: list[str]
    is_poor_fit: bool
    remarks: Sequence[str] = ()
    """Standing advice, which only a verbose summary shows."""
    distributions: Sequence[dict[str, Any]] = ()
    minimum_growth_time: float | None = None
    explained: Sequence[str] = ()
    """The undetermined parameters that its warnings speak of."""


class Origin(NamedTuple):
    """Where a file stands in a fit, and what the user has said of it."""

    experiment: int
    place: int
    data: Data
    supply: Supply | None
    stated_errors: StatedErrors

    @property
    def name(self) -> str:
        if self.data.planned is not None:
            return f"planned {self.data.signal or 'table'}"
        return _name(self.data.file)

    def given(self, names: Sequence[str]) -> dict[str, Any]:
        values = {name: getattr(self.data, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def parameters(
        self, stated: Sequence[Stated], others: set[str], is_run: bool
    ) -> dict[str, Parameter]:
        """Return the conditions that apply. Any other that the user has spoken of is refused."""
        data, applicable = self.data, others | {key_for(one.name) for one in stated}
        optional = self.given(("drift", "stalls", "bleaching", "pyrene_weights", "discrepancy"))
        for name in (*data.free, *(data.uncertain or ()), *optional):
            if name not in applicable:
                raise InputError(
                    f"{self.name} has {name}, which does not apply to its kind of data: drop it. "
                    f"It can have {', '.join(sorted(applicable))}"
                )
        owners: Any = {"experiments": (self.experiment,), "files": (self.place,)}
        parameters = (
            self.stated_errors.parameter(s, data.free, data.uncertain, is_run) for s in stated
        )
        return {parameter.name: parameter._replace(**owners) for parameter in parameters}

    def agreed_supply(self, stated: float | None) -> Supply:
        """Check the concentration that the file states against its experiment's."""
        if self.supply is None and stated is None:
            raise InputError(
                f"{self.name} does not say at which concentration it was measured: give the "
                "experiment's, with --concentration or --protocol (concentration=)"
            )
        if self.supply and stated is not None and not np.isclose(levels(self.supply), stated).any():
            raise InputError(
                f"{self.name} has data at {stated:g} µM, which contradicts the concentration "
                "given: leave that out, or describe each concentration as an experiment of its own"
            )
        return self.supply or as_supply(stated or 0)


@dataclass(frozen=True)
class File(abc.ABC):
    """One file of data. Each kind is a subclass."""

    origin: Origin
    description: list[str]
    assumptions: list[str]
    """What was assumed or left out. Unlike the description, a summary always shows it."""
    warnings: list[str]
    checksums: Mapping[str, str]
    conditions: Mapping[str, Parameter]
    is_run: bool
    """Whether it is a run of jaxactin's, whose conditions are exact."""
    concentrations: Sequence[float]
    """All that it was measured at, in µM."""

    @classmethod
    @abc.abstractmethod
    def read(cls, origin: Origin) -> Self: ...

    @classmethod
    @abc.abstractmethod
    def samples(cls, files: Sequence[Self], parameters: Parameters) -> Iterator[Sample]:
        """Yield what has to be simulated for these files, which are of one experiment."""

    @abc.abstractmethod
    def blocks(self, link: Link, fit: FitSoFar | None) -> list[Block]:
        """Weigh the data by the noise that they show around the fit. The first block is theirs."""

    @abc.abstractmethod
    def report(self, link: Link, outcome: FinishedFit) -> FileReport: ...

    @property
    def listed_rates(self) -> tuple[str, ...]:
        """The rates that a result lists for such data even if they are held."""
        return ()

    @property
    def measured_rates(self) -> dict[str, float]:
        """The rates that it measures directly, and which are free unless the user has set them.

        Each has the width of a prior in its logarithm, or 0 if the file needs none to determine it.
        """
        return {}

    @property
    def is_planned(self) -> bool:
        return self.origin.data.planned is not None

    @property
    def is_screened(self) -> bool:
        return False

    @property
    def left_out(self) -> set[int]:
        """The numbers of the traces that screening has cut."""
        return set()

    def screened(self, link: Link, fit: FitSoFar) -> Self:
        """Return the file without whatever this fit shows to be flawed."""
        return self


def _name(source: Any) -> str:
    if isinstance(source, list | tuple):
        return listed(map(_name, source))
    if isinstance(source, Measurements):
        return Path(source.source).name
    return Path(source).name if isinstance(source, str | Path) else "the data"


def levels(supply: Supply) -> list[float]:
    """Return every concentration that the supply has."""
    if isinstance(supply, ja.ClosedPool):
        return [supply.total_actin]
    return [level for _, level in supply.steps]


def actual_supply(stated: Supply, values: Values) -> Supply:
    """Return what the filaments really went through, given the sample's conditions."""
    active_share = float(values["concentration"])
    if isinstance(stated, ja.ClosedPool):
        fitted: Any = {name: float(values[name]) for name in ("ends", "exchange_rate")}
        fitted |= {n: getattr(stated, n) * float(values.get(n, 1)) for n in IN_THE_BUFFER}
        return dataclasses.replace(stated, total_actin=active_share * stated.total_actin, **fitted)
    steps, before = [], 0.0
    for start, level in stated.steps:
        left_behind = float(values.get("residual", 0.0)) * max(before - level, 0)
        steps.append((start, active_share * (level + left_behind)))
        before = level
    changes = {
        key: value * float(values.get(name_in(key), 1) if name_in(key) in IN_THE_BUFFER else 1)
        for key, value in stated.changes
    }
    starts = [start for start, _ in steps]
    changes |= {key: float(value) for key, value in values.items() if start_in(key) in starts}
    return ja.Protocol(steps, stated.adp_fraction, stated.seed_length, changes)


def is_plain(supply: Supply) -> bool:
    """Say whether it is no more than a constant concentration of ATP monomers."""
    is_constant = isinstance(supply, ja.Protocol) and len(set(levels(supply))) == 1
    return is_constant and not supply.adp_fraction and not supply.changes  # type: ignore[union-attr]
