"""The exact growth rate under random cleavage and release, cleaved tips included."""

import numpy as np

from jaxactin._arguments import checks
from jaxactin._errors import InputError
from jaxactin._model import Model, barbed_end_only
from jaxactin._science import leaving
from jaxactin._science.ends import barbed_end

_GRID = np.geomspace(1e-9, 1e4, 150)
"""The values of s, as multiples of the rate of events at the tip. The first stands for 0."""


def growth_rate(model: Model, concentration: float = 1.0) -> float:
    """Return the exact long-run growth rate of a barbed end, for random cleavage and release.

    Unlike the paper's J, it allows for cleaved tips, which leave at other rates than ATP. Below the
    critical concentration it is negative, as the filament shrinks into an endless seed.

    Args:
        model: Its `rho_c` and `rho_r` must be 1.
        concentration: Of ATP monomers, in µM.

    Returns:
        The growth rate in protomers per second.

    Raises:
        InputError: If a reaction is cooperative, for which no exact result is known.

    Examples:
        >>> from jaxactin import Model
        >>> round(growth_rate(Model(), concentration=0.5), 3)
        4.488
    """
    model = barbed_end_only(model)
    on = model.k_on * checks.number("concentration", concentration, "µM")
    for name, rate in (("rho_c", model.omega_c), ("rho_r", model.omega_c * model.omega_r)):
        if rate and getattr(model, name) != 1:
            raise InputError(
                f"the exact growth rate is known only for random reactions, got {name}="
                f"{getattr(model, name):g}: set it to 1, or use simulate"
            )
    if on == 0:
        return -model.omega_off_adp
    rates = barbed_end(model)
    s = (on + rates.fastest_off) * _GRID
    if (transform := leaving.stay_transform(rates, np.asarray(on), s)) is None:
        raise InputError(
            f"the growth rate does not converge at concentration={concentration:g}: use simulate"
        )
    # The protomers that stay add on (1 - f(0)). The seed loses `omega_off_adp` while it is
    # uncovered, which is for the share s / (s + on (1 - f(s))) of the time, as s goes to 0.
    staying = on * (1 - transform[0])
    return float(staying - model.omega_off_adp * s[0] / (s[0] + staying))
