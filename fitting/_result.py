"""The outcome of a fit, and its forms as text, JSON and xarray."""

import json
from dataclasses import MISSING, asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fitting._report import text
from fitting._report.text import PRODUCT as PRODUCT
from jaxactin import InputError
from jaxactin._internal import check_format, files, version_attributes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = ("p_random", "p_random_release", "p_goodness", "chi_square", "minimum_growth_time")


@dataclass(frozen=True)
class Estimate:
    """A rate with its 95% interval.

    Attributes:
        estimate: The best fit.
        low: None where the data set no lower bound.
        high: None where they set no upper bound. A rho's interval may end at its limit, 1.
        fixed: Whether the value was given rather than fitted.
    """

    estimate: float
    low: float | None
    high: float | None
    fixed: bool = False

    def __str__(self) -> str:
        if self.fixed:
            return f"{self.estimate:.4g} (fixed)"
        return f"{self.estimate:<10.4g} 95%: {self.range}"

    @property
    def range(self) -> str:
        """The interval as text."""
        low, high = ("unbounded" if v is None else f"{v:.4g}" for v in (self.low, self.high))
        return f"{low} to {high}"


@dataclass(frozen=True, repr=False)
class Fit:
    """What every fit returns. Each parameter is also an attribute, as in `.rho_c`.

    Attributes:
        parameters: An `Estimate` for each shared rate, and from a table `omega_c_sqrt_rho_c`.
        identifiable: Whether the data bound every fitted rate, to within a factor of 1,000.
        method: "steady-state theory" or "simulation".
        warnings: What a reader of the result must know.
        description: What was read, in which units, and how it was modelled.
        p_random: The p-value of random cleavage against cooperative, if rho_c was fitted.
        p_goodness: The p-value of the best fit, if the data leave anything over to test it.
        chi_square: Of the best fit, before any errors were widened.
        minimum_growth_time: How long filaments without a growth time must have grown, in s.
        model: Every rate at the best fit.
        comparison: Columns of measured and fitted values.
        region: Columns that outline the joint 95% region of two fitted rates.
        p_random_release: The p-value of random release against cooperative, if rho_r was fitted.
        experiments: For each, its `name`, its own estimates and `data`. That is a list with each
            file's estimates, its `pauses`, and `rms`, the residual in the file's unit.
        undetermined: Whatever makes `identifiable` false.
        correlations: Between the estimates' logarithms, to first order.
        sensitivities: For the held rates that matter, the relative change in the estimates if one
            were 10% higher.
        uncertain: The standard errors of held rates that are in the intervals.
        distributions: The histograms of each measurement table, for the figure.
    """

    parameters: dict[str, Estimate]
    identifiable: bool
    method: str
    warnings: list[str]
    description: list[str]
    p_random: float | None
    p_goodness: float | None
    chi_square: float
    minimum_growth_time: float | None
    model: dict[str, float]
    comparison: dict[str, list[Any]]
    region: dict[str, list[float]]
    p_random_release: float | None = None
    experiments: list[dict[str, Any]] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, float]] = field(default_factory=dict)
    uncertain: dict[str, float] = field(default_factory=dict)
    distributions: list[dict[str, Any]] = field(default_factory=list)

    def __getattr__(self, name: str) -> Estimate:
        if name in self.__dict__.get("parameters", ()):
            return self.parameters[name]
        raise AttributeError(f"the fit has no parameter or attribute {name!r}")

    def summary(self) -> str:
        """The result as text, which is also what printing it shows."""
        return text.summary(self)

    def _repr_html_(self) -> str:
        return text.table(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the later fields."""
        makers = {own.name: own.default_factory for own in fields(self)}
        self.__dict__.update(
            {n: make() for n, make in makers.items() if make is not MISSING} | state
        )

    __str__ = __repr__ = summary

    def to_json(self) -> str:
        """Strict JSON, with each parameter at the top level. `fitting.load` reads it back."""
        content = asdict(self)
        parameters = content.pop("parameters")
        versions = {"kind": "fit", **version_attributes()}
        return json.dumps(parameters | content | versions, indent=2, allow_nan=False)

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write `to_json` to a file, whole or not at all."""
        files.write_whole(path, f"{self.to_json()}\n".encode(), overwrite=overwrite)

    def to_xarray(self) -> xr.Dataset:
        """Parameters over `bound` (NaN where unbounded), and the comparison over `point`."""
        variables: dict[str, Any] = {
            name: (
                "bound",
                np.array([e.estimate, e.low, e.high], float),
                {"units": text.units_of(name)},
            )
            for name, e in self.parameters.items()
        }
        variables |= {name: ("point", _array(column)) for name, column in self.comparison.items()}
        attrs = {
            "kind": "fit",
            "identifiable": int(self.identifiable),
            "method": self.method,
            "warnings": "\n".join(self.warnings),
            "description": "\n".join(self.description),
            **{name: value for name in _NUMBERS if (value := getattr(self, name)) is not None},
            "experiments": json.dumps(asdict(self)["experiments"]),
            **self.model,
            **version_attributes(),
        }
        return xr.Dataset(variables, {"bound": ["estimate", "low", "high"]}, attrs)

    def plot(self) -> "Figure":
        """The data against the fit, and the joint regions. See `jaxactin.plot.save`."""
        from fitting._report.figures import draw

        return draw(self)


def _with_estimates(content: dict[str, Any]) -> Any:
    return Estimate(**content) if {"estimate", "low", "high"} <= content.keys() else content


def _array(column: list[Any]) -> Any:
    if any(isinstance(cell, str) for cell in column):
        return np.array([cell or "" for cell in column])
    return np.array(column, float if None in column else None)


def load(path: files.PathLike) -> Fit:
    """Read a fit that `Fit.save` or `jaxactin fit --json` wrote."""
    try:
        content = json.loads(Path(path).expanduser().read_bytes(), object_hook=_with_estimates)
        check_format(content, path)
        parameters = {name: own for name, own in content.items() if isinstance(own, Estimate)}
        fit = Fit(parameters, **{f.name: content[f.name] for f in fields(Fit) if f.name in content})
        fit.summary(), fit.to_json()  # these fail on anything that is not the number it should be
        return fit
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a saved fit ({error!r}): give one from Fit.save") from None
