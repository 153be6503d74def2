"""The three ways to ask for a fit. They differ only in how the experiments are described."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

import jaxactin as ja
from fitting import _pipeline
from fitting._experiments import (
    PER_FILE,
    PER_SAMPLE,
    Data,
    Experiment,
    names_in,
    values_in,
)
from fitting._reading import unstated
from fitting._reading.curves import Curve
from fitting._reading.headers import Columns
from fitting._reading.measurements import Measurements, table_to_fit
from fitting._reading.rows import RowChoice
from fitting._reading.sources import Source
from fitting._request import gathered
from fitting._result import Estimate, Fit
from jaxactin import InputError
from jaxactin._internal import FIELDS, DeviceChoice, checked_model, is_rate, stated_rates

_CLEAVAGE = ("rho_c", "omega_c")


def is_experiments_file(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml"


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def fit_experiments(
    experiments: Sequence[Experiment] | str | os.PathLike[str],
    model: ja.Model | Mapping[str, float] | None = None,
    *,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    uncertain: Mapping[str, float] | None = None,
    reference: str | None = None,
    systematics: bool | None = None,
    exact_rates: bool | None = None,
    n_simulated: int | None = None,
    seed: int | None = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
) -> Fit:
    """Infer rates from any number of experiments at once, with 95% intervals.

    Args:
        experiments: A list, or an experiments file in TOML. Other arguments override the file's.
        model: The rates that are held, and hints for the free ones, which need none.
        free: The `Model` fields to fit, which all experiments share. One such as
            "omega_off_adp@300" is that rate in every phase that starts at 300 s.
        fixed: Rates to hold at these values, even if they are among the free ones.
        uncertain: The standard errors of held rates, as in `{"k_on": 1.2}`, which replace the
            default ones. 0 says that a rate is known. A condition's, as in `{"drift": 0.1}`,
            applies wherever an `Experiment` or its `Data` states none.
        reference: The sample that ratios are taken to. By default the first.
        systematics: False takes every condition and every held rate as exact. By default each has
            a standard error, unless the data are a run of jaxactin's.
        exact_rates: True takes every held rate as exact, but for those in `uncertain`.
        n_simulated: Filaments per simulation of a curve. By default, enough for the data.
        seed: For the simulations. 0 by default.
        devices: For the simulations, as for `jaxactin.simulate`.
        progress: Whether to report it. By default on a terminal and in a notebook.

    Raises:
        InputError: Before any work, for a misspelt key, a missing file or contradictory data.

    Examples:
        >>> import fitting
        >>> table = fitting.Experiment([fitting.Data("examples/caps.csv")])
        >>> round(fitting.fit_experiments([table], free=["rho_c", "omega_c"]).omega_c.estimate, 1)
        0.3
    """
    request = gathered(
        experiments,
        model,
        free=free,
        fixed=fixed,
        uncertain=uncertain,
        reference=reference,
        systematics=systematics,
        exact_rates=exact_rates,
        n_simulated=n_simulated,
        seed=seed,
        devices=devices,
        progress=progress,
    )
    if any(data.planned is not None for one in request.experiments for data in one.data):
        raise InputError(
            "some data are only planned, so there is nothing to fit: use `jaxactin plan` "
            "(fitting.plan), or give their file in place of planned"
        )
    with unstated.asking_in("toml" if isinstance(experiments, str | os.PathLike) else "python"):
        return _pipeline.run(request)


def fit(
    measurements: Measurements | Source,
    model: ja.Model | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    growth_time: float | str | None = None,
    detection_limit: float | None = None,
    age_spread: float | None = None,
    seed_length: float | None = None,
    resolution: float | None = None,
    threshold: float | None = None,
    label_fraction: float | None = None,
    false_islands: float | None = None,
    uncertain: Mapping[str, float] | None = None,
    systematics: bool | None = None,
    exact_rates: bool | None = None,
    use_spread: bool = False,
    seed: int | None = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    columns: Columns = None,
    units: Mapping[str, str] | None = None,
    concentration: float | None = None,
    pixel_size: float | None = None,
    frame_interval: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    rows: RowChoice = None,
) -> Fit:
    """Infer rho_c and omega_c from a measurement table, with 95% intervals.

    The exact steady state is used where it holds. Young or blurred filaments and concentrations
    near the critical one are fitted by simulation, and `method` in the result says which it was.

    A table must state its units, its concentration, its `growth_time`, its `resolution` and under
    blur its `label_fraction`, in its columns or through these arguments. A run of jaxactin's knows
    its own. From `columns` on, the arguments are those of `read_measurements`.

    Args:
        measurements: From `read_measurements`, or anything that it reads. An experiments file in
            TOML is passed on to `fit_experiments`.
        model: The other rates. Its rho_c and omega_c are ignored.
        fixed: Rates to hold, as in `{"omega_c": 0.3}`. Any `Model` field may be given.
        growth_time: How long the filaments grew, in s, or "steady" if their caps had stopped
            growing.
        detection_limit: Islands of fewer protomers went unseen and count toward no observable.
            By default the limit is the shortest island listed, and under blur without a list it
            is fitted.
        age_spread: If it is known, the share of the growth time within which the filaments were
            born. 0 says that all have the same age. By default it is fitted.
        seed_length: If it is known, the mean length of the seeds that the column `length`
            includes, in protomers. By default it is fitted.
        resolution: Of the microscope, in nm, as for `jaxactin.microscope`. 0 says that every
            protomer was resolved.
        label_fraction: The share of the ATP protomers that carry a label.
        threshold: Of the microscope too, like `false_islands`.
        uncertain: As for `fit_experiments`, like `systematics`, `exact_rates`, `seed`,
            `devices` and `progress`.
        use_spread: Also fit the SD of cap_length between filaments. This identifies both rates
            from caps alone, but only if instrument noise is negligible.

    Raises:
        InputError: If the table leaves something unsaid, has too few filaments, or has a
            concentration at which nothing grows.

    Examples:
        >>> round(fit("examples/caps.csv").rho_c.estimate, 4)
        0.001
    """
    fixed = values_in("fixed", fixed)
    shared: dict[str, Any] = {
        "uncertain": uncertain,
        "systematics": systematics,
        "exact_rates": exact_rates,
        "seed": seed,
        "devices": devices,
        "progress": progress,
    }
    optics = _given(
        resolution=resolution,
        threshold=threshold,
        label_fraction=label_fraction,
        false_islands=false_islands,
    )
    selection = _given(
        detection_limit=detection_limit, age_spread=age_spread, seed_length=seed_length
    )
    reading = _given(
        columns=columns,
        units=units,
        concentration=concentration,
        growth_time=growth_time,
        pixel_size=pixel_size,
        frame_interval=frame_interval,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        rows=rows,
    )
    if not isinstance(measurements, Measurements) and is_experiments_file(measurements):
        if selection or use_spread or optics or reading:
            raise InputError(
                "how a table was measured, and how to read it, belongs in the experiments file: "
                "move it there"
            )
        return fit_experiments(measurements, model, fixed=fixed, **shared)
    table = table_to_fit(measurements, reading, optics)
    if set(_CLEAVAGE) <= fixed.keys():
        raise InputError("rho_c and omega_c are both fixed: leave at least one to fit")
    if fixed.get("omega_c") == 0:
        raise InputError("omega_c is fixed at 0, where nothing is cleaved: give a rate above 0")
    if table.is_simulated and not table.rates and model is None:
        raise InputError(
            "the dataset has lost its rates, as joined runs and a single variable do: give whole "
            "runs, several of them as a list, or give the rates that all of them had as model"
        )
    # A run lists all its rates, which does not mean that the user has set them.
    of_run = {name: rate for name, rate in table.rates.items() if rate != getattr(ja.Model, name)}
    others = of_run if model is None else stated_rates(checked_model(model))
    rates = {name: value for name, value in others.items() if name not in _CLEAVAGE}
    data = Data(table, use_spread=use_spread, **selection)
    return fit_experiments([Experiment([data])], rates, free=_CLEAVAGE, fixed=fixed, **shared)


def fit_curve(
    curve: Curve,
    model: ja.Model | None = None,
    *,
    free: Sequence[str],
    concentration: float | ja.Protocol | ja.ClosedPool | None = None,
    start_time: float = 0.0,
    n_filaments: int | None = None,
    find_pauses: bool = True,
    use_spread: bool = True,
    pyrene_weights: Sequence[float] | None = None,
    residual: float | None = None,
    drift: float | None = None,
    stalls: float | None = None,
    bleaching: float | None = None,
    uncertain: Mapping[str, float] | None = None,
    discrepancy: float | None = None,
    systematics: bool | None = None,
    exact_rates: bool | None = None,
    n_simulated: int | None = None,
    seed: int = 0,
    devices: DeviceChoice = None,
    progress: bool | None = None,
) -> Fit:
    """Infer chosen rates from the traces of one experiment, with 95% intervals.

    Arguments not listed here are those of `Data`, `Experiment` and `fit_experiments`.

    Args:
        curve: From `read_curve`.
        model: The rates that are held, and hints for the free ones.
        free: The `Model` fields to fit, and whatever `Data` and `Experiment` can have free, such
            as "scale", "offset", "start_time" or "ends". All become attributes of the result.
        concentration: The experiment's whole history, from the seed on. It may be left out if it
            was constant, and the curve gives each trace's.

    Examples:
        >>> import fitting
        >>> run = ja.simulate(ja.Model(k_on=8), times=range(10, 70, 10), n_filaments=200)
        >>> curve = fitting.read_curve(run, "length")
        >>> round(fitting.fit_curve(curve, free=["k_on"], concentration=1).k_on.estimate)
        8
    """
    if not isinstance(curve, Curve):
        raise InputError(f"curve must come from read_curve, got {type(curve)}")
    names = names_in("free", free, (*FIELDS, *PER_FILE, *PER_SAMPLE))
    data = Data(
        curve,
        free=[name for name in names if name in PER_FILE],
        start_time=start_time,
        n_filaments=n_filaments,
        find_pauses=find_pauses,
        use_spread=use_spread,
        pyrene_weights=pyrene_weights,
        drift=drift,
        stalls=stalls,
        bleaching=bleaching,
        discrepancy=discrepancy,
    )
    of_sample = [name for name in names if name in PER_SAMPLE]
    result = fit_experiments(
        [Experiment([data], concentration, free=of_sample, residual=residual)],
        None if model is None else checked_model(model),
        free=[name for name in names if is_rate(name)],
        uncertain=uncertain,
        systematics=systematics,
        exact_rates=exact_rates,
        n_simulated=n_simulated,
        seed=seed,
        devices=devices,
        progress=progress,
    )
    entries = result.experiments[0] | result.experiments[0]["data"][0]
    for name, entry in entries.items():
        if isinstance(entry, Estimate) and not entry.fixed:
            result.parameters[name] = entry
    return result
