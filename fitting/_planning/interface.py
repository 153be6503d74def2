"""The one way to ask for a plan."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jaxactin as ja
from fitting import _pipeline
from fitting._planning import truth, variants, writing
from fitting._planning.comparison import Designs
from fitting._request import Experiments, gathered
from jaxactin import InputError
from jaxactin._internal import DeviceChoice, files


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
        designs that has their `settings` and `plans`, and `plot`, `save` and `to_xarray`.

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
    if vary is None:
        request = truth.with_simulated_data(truth.with_whole_truth(request))
        if write is not None:
            writing.write(request, write, overwrite=overwrite)
        return _pipeline.run(request)
    if write is not None:
        raise InputError("write is for one design: drop it or vary")
    settings, request = variants.combinations(vary), truth.with_whole_truth(request)
    # All are simulated first, so that a bad one is refused before the long part.
    requests = [
        truth.with_simulated_data(
            functools.reduce(lambda r, pair: variants.with_setting(r, *pair), one.items(), request)
        )
        for one in settings
    ]
    return Designs(settings, list(map(_pipeline.run, requests)))
