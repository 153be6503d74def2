"""The outcome of a fit, and its forms as text, JSON and xarray."""

import json
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

import jaxactin as ja
from fitting._presentation import draws, ratios, spreadsheet, text
from fitting._presentation.findings import Estimate, Findings, RatioEstimate
from fitting._presentation.wording import units_of
from jaxactin import InputError
from jaxactin._internal import FIT_FORMAT_VERSION, check_format, files, version_attributes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Estimate", "Fit", "load"]

Estimate.__module__ = __name__  # Pickles name a class by its module, and this one is released.

_NUMBERS = (
    "p_random",
    "p_random_release",
    "p_vectorial",
    "p_vectorial_release",
    "p_goodness",
    "chi_square",
    "minimum_growth_time",
)


@dataclass(frozen=True, repr=False)
class Fit(Findings):
    """What every fit returns. Each parameter is also an attribute, as in `.rho_c`.

    Intervals and p-values include the errors of the conditions and of the held rates.

    Attributes:
        parameters: An `Estimate` for each shared rate, and from a table `omega_c_sqrt_rho_c`.
        statistical: Each `Estimate` without the systematic errors, that is with every uncertain
            condition and rate held at its best fit. One experiment's is named as in "ends of A1".
        budget: For each of those, every source's share of its variance, largest first. The share
            that no control would remove is called "statistical", and all of them add up to 1.
        converged: Whether the search and its simulations came to rest. None in a stored fit of a
            release that did not check.
        convergence_problems: Why it did not.
        poor_fit: Whether the model fails to describe the data. Then no small p-value is a finding
            about a mechanism.
        fragile_findings: For each rho that is found to be under 1 only because the held rates are
            taken as exact, the relative changes in those with which a rho of 1 would fit. For a
            rate that is held at 0, it is the value that it would need.
        held_rates: For each, its `value`, its standard `error`, whether that
            `error_is_relative`, and as `fitted` the `Estimate` at which the data leave it.
        identifiable: Whether the data bound every fitted rate, to within a factor of 1,000. A rho
            also counts as bounded if its interval runs from 0 to 1e-4 or less.
        undetermined: Whatever makes `identifiable` false.
        p_random: The p-value of random cleavage against cooperative, if rho_c was fitted.
        p_random_release: The p-value of random release against cooperative, if rho_r was fitted.
        p_vectorial: The p-value of vectorial cleavage, which is rho_c = 0, if rho_c was fitted.
        p_vectorial_release: The p-value of vectorial release, if rho_r was fitted.
        p_goodness: The p-value of the best fit, if the data leave anything over to test it.
        chi_square: Of the best fit, before any errors were widened.
        method: "steady-state theory" or "simulation".
        warnings: What a reader of the result must know. One serves all files with the same fault.
        description: What was read, in which units, and how it was modelled.
        minimum_growth_time: How long filaments that are stated as steady must have grown, in s.
        model: Every shared rate, as it was fitted or given. See `experiments` for the others.
        experiments: For each, its `name` and `sample`, its estimates, its own `model`, and `data`.
            That lists each file's estimates, `rms`, the residual in the file's unit,
            and what screening left out: `pauses`, `breaks`, `outliers` and `flat_at_seed`. Under
            `systematics`, both have the uncertain conditions as the fit leaves them.
        correlations: Between the estimates' logarithms, to first order.
        sensitivities: For the held rates that matter, the relative change in the estimates if one
            were 10% higher.
        uncertain: The standard errors that were given for all experiments at once.
        comparison: Columns of measured and fitted values. Those such as `fitted_random_cleavage`
            have the best fit under one mechanism.
        region: Columns that outline the joint 95% region of two fitted rates.
        profiles: The `rise` of chi-square `along` each free rho, or else along the loosest rate,
            with the best `rates` there. The figure is made from these.
        stored_draws: The `rates` that `draws` picks from, with their `weights`.
        distributions: The histograms of each measurement table, for the figure.
        ratios: For each `rate` that is a `sample`'s own, its ratio to that of the `reference`:
            `estimate`, `low`, `high`, `budget` and `best_control`. `p` is that of a ratio of 1, by
            Holm's method, and `p_unadjusted` does not allow for the other comparisons.
        best_controls: For each estimate, the `source` of error that it would pay most to remove,
            and the share of the interval's `width` that would be left.
        assumptions: What was assumed or left out.
        conditions: Each held condition's `name`, `value` and `error`, and its `experiments`.
        provenance: The `versions`, the `seed` and each input's `sha256`.
        truth: In a plan, the true value of each free parameter.
        power: In a plan, the chance of rejecting each rho of 1 and each ratio of 1.
        power_with_errors: The same if the held rates and the conditions are off by their errors.
    """

    def __getattr__(self, name: str) -> Estimate:
        if name in self.__dict__.get("parameters", ()):
            return self.parameters[name]
        raise AttributeError(f"the fit has no parameter or attribute {name!r}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_with_later_fields(state))

    def summary(self, *, verbose: bool = False) -> str:
        """Return the result as text, which is also what printing it shows.

        Args:
            verbose: Add each file's estimates, how it was read, and what controls would gain.
        """
        return text.summary(self, verbose=verbose)

    __str__ = __repr__ = summary

    def _repr_html_(self) -> str:
        return text.for_notebook(self)

    @property
    def best_model(self) -> ja.Model:
        """The `Model` of the best fit, whose held rates may have moved within their errors.

        If every experiment has its own value of a rate, there is none: use `model_of`.
        """
        return draws.model_with(draws.rates_of(self, None))

    def model_of(self, experiment: str) -> ja.Model:
        """Return the `best_model` of this experiment or sample, its own rates included."""
        return draws.model_with(draws.rates_of(self, experiment))

    def ratio(self, rate: str, sample: str, reference: str | None = None) -> RatioEstimate:
        """Return one sample's rate over another's, as an `Estimate` with the `p` of a ratio of 1.

        Errors that the two share cancel in it. The p-value allows for the number of comparisons.
        Between two samples of which neither is the fit's reference, the ratio comes from the
        draws, and its p-value allows for all possible pairs.

        Args:
            rate: One that the samples have free.
            sample: The numerator's.
            reference: The denominator's. By default the fit's reference.
        """
        return ratios.ratio(self, rate, sample, reference)

    def draws(self, n: int = 1000, *, seed: int = 0, experiment: str | None = None) -> xr.Dataset:
        """Draw rates from their joint uncertainty, systematic errors included.

        They are picked from some 500 that the fit stores. Each end of an interval leaves 2.5% of
        them outside. Where the data leave a rate open, they spread over its logarithm as far as
        the search went. A fit that is poor or did not converge warns.

        Args:
            n: The number of draws.
            seed: Of the random numbers.
            experiment: An experiment or a sample, whose own rates should replace the shared ones.

        Returns:
            A Dataset over `draw`, with a variable for each free or uncertain field of `Model`.
        """
        return draws.draws(self, n, seed, experiment)

    def predict(
        self,
        *,
        concentration: float | ja.Protocol | ja.ClosedPool,
        times: ArrayLike,
        experiment: str | None = None,
        n_draws: int = 200,
        n_filaments: int = 256,
        seed: int = 0,
    ) -> xr.Dataset:
        """Predict the mean filament under a new condition, with a 95% band.

        The band is that of the mean over many filaments, and takes the new condition as exact.

        Args:
            concentration: In µM, or its whole history, as for `jaxactin.simulate`. A rate that
                was fitted for one phase acts in the phase that starts at the same time.
            times: When to record, in s.
            experiment: As for `draws`.
            n_draws: How many sets of rates are simulated for the band.
            n_filaments: For each of them, rounded up to a multiple of 128. Their Monte Carlo error
                adds to the band.
            seed: Of the random numbers.

        Returns:
            Each observable and `pyrene`, over `time` and `bound`: "estimate", "low" and "high".
            The observable `bound` is called `bound_fraction` here.
        """
        from fitting._presentation.prediction import predict

        return predict(self, concentration, times, experiment, n_draws, n_filaments, seed)

    def to_json(self) -> str:
        """Return strict JSON, with each parameter at the top level. `fitting.load` reads it."""
        content = asdict(self)
        parameters = content.pop("parameters")
        versions = {"kind": "fit", **version_attributes(), "format_version": FIT_FORMAT_VERSION}
        return json.dumps(parameters | content | versions, indent=2, allow_nan=False)

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write a file, whole or not at all, in the format that its suffix names.

        A .json file holds `to_json`, which `fitting.load` reads. A .csv file holds the estimates
        and the ratios for a spreadsheet, with a row for each.
        """
        is_csv = saved_format(path) == ".csv"
        content = spreadsheet.as_csv(self) if is_csv else f"{self.to_json()}\n".encode()
        files.write_whole(path, content, overwrite=overwrite)

    def to_xarray(self) -> xr.Dataset:
        """Return parameters over `bound` (NaN where unbounded), and the comparison over `point`.

        A parameter's statistical interval is beside it, as in `omega_c_statistical`. What
        experiments have for themselves is over `experiment` too, with NaN for those that do not.
        If others share that rate, its name is as in `omega_r_by_experiment`.
        """
        variables: dict[str, Any] = {}
        for name, estimate in self.parameters.items():
            variables[name] = _over_bound(name, estimate)
            if name in self.statistical:
                variables[f"{name}_statistical"] = _over_bound(name, self.statistical[name])
        variables |= _of_experiments(self)
        variables |= {name: ("point", _array(column)) for name, column in self.comparison.items()}
        unshared = draws.unshared_rates(self)
        attrs = {
            "kind": "fit",
            "identifiable": int(self.identifiable),
            "poor_fit": int(self.poor_fit),
            **({} if self.converged is None else {"converged": int(self.converged)}),
            "method": self.method,
            "warnings": "\n".join(self.warnings),
            "description": "\n".join(self.description),
            **{name: value for name in _NUMBERS if (value := getattr(self, name)) is not None},
            "experiments": json.dumps(asdict(self)["experiments"]),
            "ratios": json.dumps(self.ratios),
            "budget": json.dumps(self.budget),
            "fragile_findings": json.dumps(self.fragile_findings),
            **{name: rate for name, rate in self.model.items() if name not in unshared},
            **version_attributes(),
        }
        dataset = xr.Dataset(variables, {"bound": ["estimate", "low", "high"]}, attrs)
        if "experiment" in dataset.dims:
            dataset["experiment"] = [entry["name"] for entry in self.experiments]
        return dataset

    def plot(self) -> "Figure":
        """Draw the data against the fit, each rho's profile and the joint regions.

        `jaxactin.plot.save` writes the figure.
        """
        from fitting._presentation.figure import draw

        return draw(self)

    def report(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write everything, with a methods paragraph, as one HTML file that needs no network."""
        from fitting._presentation.page import page

        files.check_writable(path, overwrite=overwrite)
        files.write_whole(path, page(self).encode(), overwrite=overwrite)


def saved_format(path: files.PathLike) -> str:
    """Return the suffix of a file for `Fit.save`, or refuse it."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".csv"):
        raise InputError(
            f"{path} has no known format: end its name in .json for the whole fit, or in .csv "
            "for a table of the estimates"
        )
    return suffix


def _with_later_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Complete the fields of a fit that an earlier release stored."""
    defaults = {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(Fit)
        if (field.default, field.default_factory) != (MISSING, MISSING)
    }
    defaults["poor_fit"] = any("fit does not describe" in text for text in stored["warnings"])
    return defaults | stored


def _over_bound(name: str, estimate: Estimate) -> tuple[str, NDArray[Any], dict[str, str]]:
    values = np.array([estimate.estimate, estimate.low, estimate.high], float)
    return "bound", values, {"units": units_of(name)}


def _of_experiments(fit: Fit) -> dict[str, Any]:
    rows: dict[str, NDArray[Any]] = {}
    for place, entry in enumerate(fit.experiments):
        for name, estimate in entry.items():
            if isinstance(estimate, Estimate) and fit.parameters.get(name) != estimate:
                blank = np.full((len(fit.experiments), 3), np.nan)
                rows.setdefault(name, blank)[place] = _over_bound(name, estimate)[1]
    return {
        name + "_by_experiment" * (name in fit.parameters): (
            ("experiment", "bound"),
            values,
            {"units": units_of(name)},
        )
        for name, values in rows.items()
    }


def _with_estimates(content: dict[str, Any]) -> Any:
    is_estimate = content.keys() - {"fixed"} == {"estimate", "low", "high"}
    return Estimate(**content) if is_estimate else content


def _array(column: list[Any]) -> NDArray[Any]:
    if any(isinstance(cell, str) for cell in column):
        return np.array([cell or "" for cell in column])
    return np.array(column, float if None in column else None)


def load(path: files.PathLike) -> Fit:
    """Read a fit that `Fit.save` or `jaxactin fit --json` wrote.

    Examples:
        >>> import fitting
        >>> fitting.fit("examples/caps.csv").save("fit.json")
        >>> fitting.load("fit.json").identifiable
        True
    """
    try:
        content = json.loads(Path(path).expanduser().read_bytes(), object_hook=_with_estimates)
        check_format(content, path)
        parameters = {name: value for name, value in content.items() if isinstance(value, Estimate)}
        stored = {field.name: content[field.name] for field in fields(Fit) if field.name in content}
        fit = Fit(parameters, **_with_later_fields(stored))
        (
            fit.summary(),
            fit.summary(verbose=True),
            fit.to_json(),
        )  # These fail on anything that is not the number it should be.
        return fit
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a saved fit ({error!r}): give one from Fit.save") from None
