"""The one way to ask for a plan."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jaxactin as ja
from fitting import _pipeline
from fitting._planning import size, truth, variants, writing
from fitting._planning.comparison import INTERRUPTED, Designs, Unfinished
from fitting._request import Experiments, Request, gathered
from fitting._result import Fit
from jaxactin import InputError
from jaxactin._internal import DeviceChoice, files


def _compared(values: list[dict[str, float]], designs: Sequence[Request]) -> Designs:
    """Plan the designs in turn. Neither Ctrl-C nor a design that fails costs the finished ones."""
    plans: dict[int, Fit] = {}
    failures: dict[int, Exception] = {}
    try:
        for number, design in enumerate(designs):
            try:
                plans[number] = _pipeline.run(design)
            except (InputError, MemoryError) as failure:
                failures[number] = failure.with_traceback(None)
    except KeyboardInterrupt:
        if not plans:
            raise
    if not plans:
        raise failures[0]
    reasons = {number: str(failure) or "out of memory" for number, failure in failures.items()}
    unfinished = [
        Unfinished(settings, reasons.get(number, INTERRUPTED))
        for number, settings in enumerate(values)
        if number not in plans
    ]
    if unfinished:
        warnings.warn(
            f"only {len(plans)} of {len(values)} designs were finished. The first that is missing "
            f"has {unfinished[0]}",
            stacklevel=3,
        )
    return Designs([values[number] for number in plans], list(plans.values()), unfinished)


def plan(
    experiments: Experiments,
    model: ja.Model | Mapping[str, float] | None = None,
    *,
    vary: Mapping[str, Sequence[float]] | None = None,
    write: files.PathLike | None = None,
    overwrite: bool = False,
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
) -> Any:
    """Say what to expect of experiments whose `Data` are `planned`, beside any that are measured.

    Arguments not listed here are those of `fit_experiments`.

    Args:
        experiments: A list, or an experiments file in TOML.
        model: The truth, with each experiment's own `model`.
        vary: Settings to compare in all their combinations, as in `{"filaments": [10, 20, 40]}`.
            One may be limited to an experiment or a sample, as in "mutant.omega_r".
        write: A folder for simulated files and their fit.toml.
        overwrite: Whether files in that folder may be replaced.

    Returns:
        A `Fit` with the intervals to expect and the `power` of each test. With `vary`, a table of
        designs that has their `settings` and `plans`, and `plot`, `save` and `to_xarray`. It
        lists as `unfinished` any design that Ctrl-C has cut off, or that could not be fitted.

    Examples:
        >>> import fitting
        >>> caps = fitting.Data(planned={"filaments": 20, "measured": ["cap_length", "n_islands"]})
        >>> design = [fitting.Experiment([caps], concentration=1)]
        >>> fitting.plan(design, {"rho_c": 0.01}, free=["rho_c", "omega_c"]).power["rho_c"] > 0.9
        True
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
    if all(data.planned is None for one in request.experiments for data in one.data):
        raise InputError(
            "none of these data are planned: fit them, or give planned in place of a file, as in "
            "planned = { filaments = 24, interval = 5, frames = 120, noise = 70 }"
        )
    if vary is not None and write is not None:
        raise InputError("write is for one design: drop it or vary")
    truth.check_shared_rates_of_phases(request)
    values = [{}] if vary is None else variants.combinations(vary)
    settings = variants.settings_of(request, values[0])
    designs = [
        truth.with_rates_of_samples(variants.with_values(request, settings, one)) for one in values
    ]
    # Every design is checked and simulated first, so a bad one is refused before the long part.
    size.check(designs)
    fit_of_measured = truth.fit_of_measured_data(request)
    designs = [truth.with_measured_rates(design, fit_of_measured) for design in designs]
    variants.check_effects_of(settings, request, designs)
    designs = list(map(truth.with_simulated_data, designs))
    if vary is not None:
        return _compared(values, designs)
    if write is not None:
        writing.write(designs[0], write, overwrite=overwrite)
    return _pipeline.run(designs[0])
