"""The outcome of a fit, and its forms as text, JSON and xarray."""

import json
import textwrap
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxactin._checks import InputError
from jaxactin._io.files import PathLike, replacing
from jaxactin._io.storage import check_format, version_attributes
from jaxactin._io.text import printable
from jaxactin._observables import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRODUCT = "omega_c_sqrt_rho_c"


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
        low, high = ("unbounded" if v is None else f"{v:.4g}" for v in (self.low, self.high))
        return f"{self.estimate:<10.4g} 95%: {low} to {high}"


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` and `fit_curve` return. Each parameter is also an attribute, as in `.rho_c`.

    Attributes:
        parameters: An `Estimate` for each rate, and for `omega_c_sqrt_rho_c` if both were fitted.
        identifiable: Whether the data bound every fitted rate, to within a factor of 1,000.
        method: "steady-state theory" or "simulation".
        warnings: What a reader of the result must know.
        description: What was read, in which units, and how it was modelled.
        p_random: The p-value of random cleavage against cooperative, if rho_c was fitted.
        p_goodness: The p-value of the best fit, if the data leave anything over to test it.
        chi_square: Of the best fit.
        minimum_growth_time: How long filaments without a growth time must have grown, in s.
        model: Every rate at the best fit.
        comparison: Columns of measured and fitted values.
        region: Columns that outline the joint 95% region of two fitted rates.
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

    def __getattr__(self, name: str) -> Estimate:
        if name in self.__dict__.get("parameters", ()):
            return self.parameters[name]
        raise AttributeError(f"the fit has no parameter or attribute {name!r}")

    def summary(self) -> str:
        """The result as text, which is also what printing it shows."""
        lines = [*self.description, f"Method: {self.method}.", ""]
        for name, estimate in self.parameters.items():
            one_sided = name.startswith("rho") and estimate.high == 1 and not estimate.fixed
            label = name if _units(name) == "1" else f"{name} ({_units(name)})"
            lines.append(f"{label:26}{estimate}{' (one-sided)' if one_sided else ''}")
        lines += ["", f"Identifiable: {'yes' if self.identifiable else 'no'}."]
        if self.p_random is not None:
            verdict = "rejected" if self.p_random < 0.05 else "not rejected"
            lines.append(f"Random cleavage (rho_c = 1) is {verdict}: {_p(self.p_random)}.")
        if self.p_goodness is not None:
            lines.append(
                f"Goodness of fit: chi-square {self.chi_square:.3g}, {_p(self.p_goodness)}."
            )
        lines += [f"Warning: {warning}" for warning in self.warnings]
        layout: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        return "\n".join(
            textwrap.fill(printable(line), 100, subsequent_indent="  ", **layout) for line in lines
        )

    __str__ = __repr__ = summary

    def to_json(self) -> str:
        """Strict JSON, with each parameter at the top level. `fitting.load` reads it back."""
        content = asdict(self)
        parameters = content.pop("parameters")
        versions = {"kind": "fit", **version_attributes()}
        return json.dumps(parameters | content | versions, indent=2, allow_nan=False)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `to_json` to a file, whole or not at all."""
        with replacing(path, overwrite=overwrite) as scratch:
            scratch.write_text(self.to_json() + "\n", encoding="utf-8")

    def to_xarray(self) -> xr.Dataset:
        """Parameters over `bound` (NaN where unbounded), and the comparison over `point`."""
        variables: dict[str, Any] = {
            name: ("bound", np.array([e.estimate, e.low, e.high], float), {"units": _units(name)})
            for name, e in self.parameters.items()
        }
        variables |= {name: ("point", column) for name, column in self.comparison.items()}
        numbers = ("p_random", "p_goodness", "chi_square", "minimum_growth_time")
        attrs = {
            "kind": "fit",
            "identifiable": int(self.identifiable),
            "method": self.method,
            "warnings": "\n".join(self.warnings),
            "description": "\n".join(self.description),
            **{name: value for name in numbers if (value := getattr(self, name)) is not None},
            **self.model,
            **version_attributes(),
        }
        return xr.Dataset(variables, {"bound": ["estimate", "low", "high"]}, attrs)

    def plot(self) -> "Figure":
        """The data against the fit, beside the confidence region. See `jaxactin.plot.save`."""
        from fitting._report.figures import draw

        return draw(self.parameters, self.comparison, self.region)


def _units(name: str) -> str:
    return QUANTITIES["omega_c" if name == PRODUCT else name].units


def _p(value: float) -> str:
    return "p < 1e-10" if value < 1e-10 else f"p = {value:.2g}"


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` or `jaxactin fit --json` wrote."""
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
        check_format(content.get("format_version"), path)
        parameters = {n: Estimate(**v) for n, v in content.items() if n in (*QUANTITIES, PRODUCT)}
        fit = Fit(parameters, *(content[field.name] for field in fields(Fit)[1:]))
        fit.summary(), fit.to_json()  # these fail on anything that is not the number it should be
        return fit
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a saved fit ({error!r}): give one from Fit.save") from None
