"""Fitting rho_c and omega_c to a measurement table."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

import jaxactin as ja
from fitting._evidence.predictions import RATES, Predictor
from fitting._evidence.statistics import Group, summarize
from fitting._reading.measurements import Measurements, read_measurements
from fitting._report import diagnostics as _diagnostics
from fitting._result import PRODUCT, Estimate, Fit
from fitting._solving.inference import (
    POOR_FIT,
    SMALLEST_RHO,
    Inference,
    goodness,
    infer,
    product_estimate,
)
from fitting._solving.intervals import Calibration
from fitting._solving.optimize import Point, Problem, Vector, evaluate, minimize
from fitting._solving.surface import Surface, fit_surface, grid_spacing, whitened
from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._machine.devices import on_host
from jaxactin._model import FIELDS, checked_model, net_attachment, off_rates

_THEORY, _SIMULATION = "steady-state theory", "simulation"
_TOLERATED_BIAS = 0.006
_NUMERICAL_ERROR = 1e-5
_FAST_GROWTH = 10


def _bounds(predictor: Predictor) -> tuple[Vector, Vector]:
    on = predictor.model.k_on * predictor.concentrations
    limits = {"rho_c": (SMALLEST_RHO, 1), "omega_c": (on.min() * 1e-6, on.max() * 1e3)}
    lower, upper = np.log([limits[name] for name in predictor.free]).reshape(-1, 2).T
    return lower, upper


def _theory_problem(predictor: Predictor, covariance: Vector) -> Problem:
    residuals = whitened(predictor.by_theory, predictor.measured, covariance)
    return Problem(residuals, *_bounds(predictor), tolerance=1e-5)


def _fit_by_theory(predictor: Predictor, covariance: Vector) -> Point:
    """From the two best of many starts, each of which matches one statistic asymptotically."""
    problem, model = _theory_problem(predictor, covariance), predictor.model
    growth = max(net_attachment(model, predictor.concentrations[0]), 1e-9)
    first = predictor.groups[0].statistics
    starts = set()
    for rho in np.geomspace(1, 1e-6, 5) if "rho_c" in predictor.free else [model.rho_c]:
        ratios = [30.0, 0.5]
        for name, value, *_ in first:
            root = math.sqrt(rho) * value / 1.25
            ratios += [{"cap_length": root, "tip_length": root**2, "n_islands": value}.get(name, 0)]
        for ratio in filter(None, ratios):
            rates = {"rho_c": rho, "omega_c": growth / ratio}
            if rho == 0 or ratio / rho < 1e9:
                starts.add(tuple(math.log(rates[name]) for name in predictor.free))
    points = [evaluate(problem, np.clip(x, problem.lower, problem.upper)) for x in sorted(starts)]
    points.sort(key=lambda point: point.chi_square)
    return min((minimize(problem, p.x) for p in points[:2]), key=lambda point: point.chi_square)


def _calibration(groups: list[Group], n_free: int) -> Calibration:
    """Weights estimated from few filaments make a fit look more precise than it is.

    For one group this is Rao's correction, and for one statistic per group Meier's.
    """
    freedom = len(groups) / max(sum(1 / group.freedom for group in groups), 1e-12)
    excess = max(sum(len(group.statistics) for group in groups) - n_free, 0)
    per_group = excess / len(groups)
    inflation = 1 + 2 * (per_group + 1 - 1 / len(groups)) / max(freedom - per_group, 1)
    return Calibration(max(len(groups) * freedom - excess, 1), inflation)


def _cannot_have_grown(model: ja.Model, group: Group) -> bool:
    """The cases that need no simulation to tell."""
    on, off = model.k_on * group.concentration, model.omega_off_atp
    if on <= min(off_rates(model)):
        return True
    # Below its critical concentration ATP makes only brief runs, which cleavage at most squares.
    largest = 10 * (off / (off - on)) ** 2 if on < off else math.inf
    return any(statistic.value > largest for statistic in group.statistics)


def _refuse_no_growth(data: Measurements, groups: list[Group], concentration: float) -> NoReturn:
    row = min(group.row for group in groups if group.concentration == concentration)
    raise InputError(
        f"{data.source}, row {row}, column 'concentration': nothing grows at {concentration:g} µM "
        "with these rates. Check the unit, or set k_on and the off-rates"
    )


def _solve(data: Measurements, predictor: Predictor) -> tuple[str, Problem, Point, Any]:
    """Choose between theory and simulation, and find the best fit."""
    covariance = predictor.covariance + _NUMERICAL_ERROR**2 * np.eye(predictor.values.size)
    best = _fit_by_theory(predictor, covariance)
    allowed, holds = covariance.copy(), best.chi_square < math.inf
    for concentration, block in predictor.blocks.items() if holds else ():
        bias = predictor.theory_bias(predictor.model_at(best.x), concentration)
        holds &= bias <= max(_TOLERATED_BIAS, 0.2 * math.sqrt(np.diag(covariance)[block].min()))
        allowed[np.ix_(block, block)] += bias**2
    if holds:
        problem = _theory_problem(predictor, allowed)
        return _THEORY, problem, minimize(problem, best.x), predictor.by_theory

    lower, upper = _bounds(predictor)
    guess = np.log([{"rho_c": 0.1, "omega_c": 0.3}[name] for name in predictor.free])
    start = best.x if best.chi_square < math.inf else guess
    surface = Surface(predictor.by_simulation, grid_spacing(predictor.free), upper)
    problem, best, _ = fit_surface(surface, predictor.measured, lambda _: covariance, lower, start)
    for concentration in sorted(predictor.shrinking):
        _refuse_no_growth(data, predictor.groups, concentration)
    if best.chi_square == math.inf:
        raise InputError(
            f"{data.source}: the model has no steady state near these data, or takes too long to "
            "reach it. Give growth_time, and check the units and any fixed rate"
        )
    return _SIMULATION, problem, best, surface


def _add_product(
    found: Inference, problem: Problem, predictor: Predictor, threshold: float, notes: list[str]
) -> None:
    """Along a ridge, the product is constant only while growth is much faster than cleavage."""
    growth = net_attachment(predictor.model, predictor.concentrations.min())
    ceiling = math.log(max(growth / _FAST_GROWTH, 1e-300))
    if "rho_c" in found.undetermined:
        lowest = found.best.chi_square + max(problem.tolerance, 0.01)
        along = map(found.profiles[0].at, np.linspace(math.log(SMALLEST_RHO), 0, 19))
        ridge = [p for p in along if p.chi_square <= lowest and p.x[1] <= ceiling]
        if ridge:
            found.best = sorted(ridge, key=lambda p: p.x[1] + p.x[0] / 2)[len(ridge) // 2]
            for name, value in zip(RATES, np.exp(found.best.x).tolist(), strict=True):
                found.parameters[name] = dataclasses.replace(found.parameters[name], estimate=value)
        if found.best.x[1] <= ceiling:
            problem = problem._replace(upper=np.array([0, ceiling]))
            notes.append(
                f"The interval of omega_c·√rho_c assumes omega_c below {math.exp(ceiling):.3g} /s, "
                "a tenth of the growth rate."
            )
    found.parameters[PRODUCT] = product_estimate(problem, found.best, threshold)


def fit(
    measurements: Measurements | Any,
    model: ja.Model | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    detection_limit: float = 1,
    use_spread: bool = False,
    seed: int = 0,
) -> Fit:
    """Infer rho_c and omega_c, with 95% intervals.

    The exact steady state is used where it holds. Young filaments and concentrations near the
    critical one are fitted by simulation, and `method` in the result says which it was.

    Args:
        measurements: From `read_measurements`, or anything that it reads without options.
        model: The other rates. Its rho_c and omega_c are ignored.
        fixed: Rates to hold, as in `{"omega_c": 0.3}`. Any `Model` field may be given.
        detection_limit: Islands of fewer protomers went unseen and count toward no observable.
        use_spread: Also fit the SD of cap_length between filaments. This identifies both rates
            from caps alone, but only if instrument noise is negligible.
        seed: For simulations.

    Raises:
        InputError: If the table has too few filaments, or a concentration at which nothing grows.
    """
    data = measurements
    if not isinstance(data, Measurements):
        data = read_measurements(data)
    if not isinstance(fixed := fixed or {}, Mapping):
        raise InputError(f"fixed must map rates to values, as in {{'omega_c': 0.3}}, got {fixed!r}")
    held = {_checks.choice("rate in fixed", name, FIELDS): value for name, value in fixed.items()}
    model = ja.Model(**data.rates) if model is None else checked_model(model)
    model = dataclasses.replace(model, **held)
    free = [name for name in RATES if name not in held]
    if not free:
        raise InputError("rho_c and omega_c are both fixed: leave at least one to fit")
    if held.get("omega_c") == 0:
        raise InputError("omega_c is fixed at 0, where nothing is cleaved: give a rate above 0")
    limit = max(
        math.ceil(_checks.number("detection_limit", detection_limit, "protomers", maximum=1e7)), 1
    )

    warnings, notes = list(data.warnings), list(data.description)
    groups = summarize(data, limit, _checks.flag("use_spread", use_spread), warnings)
    for group in groups:
        if _cannot_have_grown(model, group):
            _refuse_no_growth(data, groups, group.concentration)
    notes += [f"Islands under {limit} protomers count as unseen."] if limit > 1 else []
    if any(group.freedom == math.inf for group in groups):
        notes.append("The errors of the means are taken as exact and independent.")

    predictor = Predictor(groups, model, free, limit, _checks.integer("seed", seed, minimum=0))
    calibration = _calibration(groups, len(free))
    with on_host():
        method, problem, best, predict = _solve(data, predictor)
        found = infer(problem, best, free, calibration)
        if len(free) == 2:
            _add_product(found, problem, predictor, calibration.threshold(), notes)
        model, predicted = predictor.model_at(found.best.x), predict(found.best.x)[0]
        shape = _diagnostics.island_shape_warning(data, model, limit) if method == _THEORY else None

    p_goodness = goodness(problem, found.best, predictor.values.size, calibration)
    if p_goodness is not None and p_goodness < POOR_FIT:
        warnings.append(
            f"The best fit does not describe the data (p = {p_goodness:.1g}), so its intervals "
            "mean little. Check the units, growth time, detection limit and other rates."
        )
    warnings += found.warnings
    warnings += [shape] if shape else []
    warnings += [_diagnostics.advice(found.undetermined, predictor)] if found.undetermined else []
    growth_time = _diagnostics.minimum_growth_time(predictor, model, found.parameters)
    if growth_time is not None:
        warnings.append(
            f"The fit assumes steady state: the filaments must have grown for at least "
            f"{growth_time:,g} s. If they did not, give growth_time."
        )
    notes += ["The intervals include Monte Carlo error."] if method == _SIMULATION else []
    given = {n: Estimate(v := getattr(model, n), v, v, fixed=True) for n in RATES}
    return Fit(
        parameters=given | found.parameters,
        identifiable=not found.undetermined,
        method=method,
        warnings=warnings,
        description=notes,
        p_random=found.p_random,
        p_goodness=p_goodness,
        chi_square=found.best.chi_square,
        minimum_growth_time=growth_time,
        model=dataclasses.asdict(model),
        comparison=_diagnostics.comparison(predictor, predicted),
        region=found.region,
    )
