"""Fitting any rates to a time course, by simulation."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

import jaxactin as ja
from fitting._evidence.noise import estimate_covariance
from fitting._reading.curves import Curve
from fitting._result import Fit
from fitting._solving.inference import POOR_FIT, SMALLEST_RHO, goodness, infer
from fitting._solving.intervals import Calibration
from fitting._solving.optimize import Point, Vector
from fitting._solving.surface import Surface, fit_surface, grid_spacing
from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._machine.devices import on_host
from jaxactin._model import FIELDS, checked_model

_SEARCH_FACTOR = 1e3
_EXCESS_SCATTER = 3


class _Simulator:
    def __init__(
        self,
        observable: str,
        times: Vector,
        model: ja.Model,
        free: list[str],
        supply: float | ja.Protocol | ja.ClosedPool,
        n_filaments: int,
        seed: int,
    ) -> None:
        self.observable, self.model, self.free = observable, model, free
        self.times, self.order = np.unique(times, return_inverse=True)
        self.n_filaments, self.seed, self.supply = n_filaments, seed, supply
        if isinstance(supply, ja.ClosedPool):  # as their own pilot, they conserve actin exactly
            self.supply = dataclasses.replace(supply, n_pilot=n_filaments)

    def model_at(self, x: Vector) -> ja.Model:
        return dataclasses.replace(self.model, **dict(zip(self.free, np.exp(x), strict=True)))

    def __call__(self, x: Vector) -> tuple[Vector, Vector]:
        run = ja.simulate(
            self.model_at(x),
            concentration=self.supply,
            times=self.times,
            n_filaments=self.n_filaments,
            seed=self.seed,
            progress=False,
        )
        values = run[self.observable].values[:, self.order]
        return values.mean(axis=0), np.cov(values.T) / self.n_filaments


def _search_box(model: ja.Model, free: list[str]) -> tuple[Vector, Vector, Vector]:
    start = np.array([getattr(model, name) or 1.0 for name in free])
    is_rho = np.array([name.startswith("rho") for name in free])
    lower = np.where(is_rho, SMALLEST_RHO, start / _SEARCH_FACTOR)
    return np.log(start), np.log(lower), np.log(np.where(is_rho, 1, start * _SEARCH_FACTOR))


def _protomers_per_unit(curve: Curve, supply: object) -> float:
    if not curve.unit.endswith("M"):
        return curve.factor
    if not isinstance(supply, ja.ClosedPool) or supply.ends == 0:
        raise InputError(
            f"{curve.observable} in {curve.unit} is a total over all filaments: "
            "give their concentration, as a ClosedPool or with --ends"
        )
    return curve.factor / supply.ends


def fit_curve(
    curve: Curve,
    model: ja.Model | None = None,
    *,
    free: Sequence[str],
    concentration: float | ja.Protocol | ja.ClosedPool,
    start_time: float = 0.0,
    n_filaments: int | None = None,
    n_simulated: int = 256,
    seed: int = 0,
) -> Fit:
    """Infer chosen rates from one observable's time course, with 95% intervals.

    The points of a filament's trace are correlated. Their covariance is taken from the simulator,
    and instrument noise and drift are estimated from the residuals.

    Args:
        curve: From `read_curve`.
        model: The other rates, and where the search begins. It spans a factor of 1,000 each way.
        free: The `Model` fields to fit.
        concentration: The experiment's whole history, from the seed on.
        start_time: When, in that history, the curve's own clock reads zero.
        n_filaments: How many filaments the curve averages. By default one, or very many in a pool.
        n_simulated: Filaments per simulation. Their Monte Carlo error widens the intervals.
        seed: For the simulations.
    """
    if not isinstance(curve, Curve):
        raise InputError(f"curve must come from read_curve, got {type(curve)}")
    if len(curve.labels) > 1:
        raise InputError("fit_curve takes one trace: choose one of curve.traces")
    model = ja.Model() if model is None else checked_model(model)
    chosen = {
        _checks.choice("rate in free", n, FIELDS)
        for n in ([free] if isinstance(free, str) else free)
    }
    names = sorted(chosen, key=lambda name: (not name.startswith("rho"), FIELDS.index(name)))
    if not 0 < len(names) <= np.unique(curve.time).size - 3:
        raise InputError(
            f"free names {len(names)} rates for {np.unique(curve.time).size} times: "
            "give at least one rate, and three more times than rates"
        )
    if n_filaments is not None:
        n_filaments = _checks.integer("n_filaments", n_filaments)
    in_bulk = isinstance(concentration, ja.ClosedPool)
    averaged = n_filaments or curve.n_filaments or (math.inf if in_bulk else 1)
    n_simulated = _checks.integer("n_simulated", n_simulated, minimum=64, maximum=2**16)
    times = curve.time + _checks.number("start_time", start_time, "s")
    scale = _protomers_per_unit(curve, concentration)
    measured, errors = curve.values * scale, None if curve.errors is None else curve.errors * scale

    simulate = _Simulator(curve.observable, times, model, names, concentration, n_simulated, seed)
    start, lower, upper = _search_box(model, names)
    surface = Surface(simulate, grid_spacing(names), upper)
    scatter = [1.0]

    def covariance_at(point: Point | None) -> Vector:
        if point is None:
            return np.diag(
                np.full(times.size, np.var(measured) / 1e3 + 1) if errors is None else errors**2
            )
        predicted, jacobian = surface(point.x)
        jacobian = jacobian[:, (lower < point.x) & (point.x < upper)]
        own = simulate(point.x)[1] * (n_simulated / averaged)
        covariance, scatter[0] = estimate_covariance(
            times, predicted - measured, jacobian, own, errors
        )
        return covariance

    calibration = Calibration(times.size - len(names), 1.0)
    with on_host():
        problem, best, covariance = fit_surface(surface, measured, covariance_at, lower, start)
        found = infer(problem, best, names, calibration)
        if found.best.chi_square < best.chi_square / 2:  # the noise was judged from a poor fit
            start = found.best.x
            problem, best, covariance = fit_surface(surface, measured, covariance_at, lower, start)
            found = infer(problem, best, names, calibration)
    fitted = surface(found.best.x)[0] / scale

    warnings = curve.warnings + found.warnings
    p_goodness = None if errors is None else goodness(problem, found.best, times.size, calibration)
    if scatter[0] > _EXCESS_SCATTER or (p_goodness is not None and p_goodness < POOR_FIT):
        warnings.append(
            f"The best fit does not describe the data: the residuals are {scatter[0]:.2g} times "
            "what noise explains. Check the units, the protocol and the rates that are held."
        )
    if found.undetermined:
        warnings.append(
            f"This curve does not determine {' or '.join(found.undetermined)}: rates anywhere "
            "within the intervals fit about as well. Fix one rate, or measure another observable."
        )
    misses = fitted - curve.values
    subject = "a bulk sample" if averaged == math.inf else f"the mean of {averaged} filament(s)"
    size = times.size
    return Fit(
        parameters=found.parameters,
        identifiable=not found.undetermined,
        method="simulation",
        warnings=warnings,
        description=[
            *curve.description,
            f"Taken as {subject}. The residuals have mean {-misses.mean():.2g} and SD "
            f"{misses.std():.2g} {curve.unit}.",
            "The intervals include correlation between points, and Monte Carlo error.",
        ],
        p_random=found.p_random,
        p_goodness=p_goodness,
        chi_square=found.best.chi_square,
        minimum_growth_time=None,
        model=dataclasses.asdict(simulate.model_at(found.best.x)),
        comparison={
            "observable": [curve.observable] * size,
            "unit": [curve.unit] * size,
            "time": curve.time.tolist(),
            "measured": curve.values.tolist(),
            "error": (np.sqrt(np.diag(covariance)) / scale).tolist(),
            "fitted": fitted.tolist(),
        },
        region=found.region,
    )
