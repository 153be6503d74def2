"""How results name things: units, symbols for figures, and the sources of systematic error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fitting._conditions import CONDITIONS
from fitting._presentation.findings import PRODUCT
from jaxactin._internal import QUANTITIES, name_in, start_in

_UNITS = {
    PRODUCT: "1/s",
    "ends": "µM",
    "exchange_rate": "1/s",
    "start_time": "s",
    "drift": "nm/s",
    "bleaching": "1/s",
    "resolution": "nm",
    "detection_limit": "protomers",
    "seed_length": "protomers",
    "length_scatter": "protomers",
}
_SYMBOLS = {
    "k_on": r"$k_\mathrm{on}$",
    "k_on_adp": r"$k_\mathrm{on,ADP}$",
    "omega_off_atp": r"$\omega_\mathrm{off,ATP}$",
    "omega_off_adp_pi": r"$\omega_\mathrm{off,ADP\text{-}Pi}$",
    "omega_off_adp": r"$\omega_\mathrm{off,ADP}$",
    "omega_c": r"$\omega_\mathrm{c}$",
    "rho_c": r"$\rho_\mathrm{c}$",
    "omega_r": r"$\omega_\mathrm{r}$",
    "rho_r": r"$\rho_\mathrm{r}$",
    "omega_r_tip": r"$\omega_\mathrm{r,tip}$",
    "phosphate_kd": r"$K_\mathrm{d}$ of phosphate",
    "k_bind": r"$k_\mathrm{bind}$",
    "omega_unbind": r"$\omega_\mathrm{unbind}$",
    "n_islands": "Islands per filament",
    "n_adp_pi": "ADP-Pi",
    "n_cleaved": "Cleaved ATP",
    "n_released": "Released phosphate",
    "cap_length_sd": "SD of cap length",
    "pyrene": "Pyrene fluorescence",
}
FLAWS = {
    "pauses": "traces from a pause on",
    "breaks": "traces from a break on",
    "flat_at_seed": "flat ends",
    "outliers": "outlying frames",
}
"""By their keys in a result, what screening leaves out."""
_PRINTED_UNITS = {"1/s": r"s$^{-1}$", "1/(µM s)": r"µM$^{-1}$ s$^{-1}$"}


def p_value(value: float) -> str:
    return "p < 1e-10" if value < 1e-10 else f"p = {value:.2g}"


def with_error(held: Mapping[str, Any]) -> str:
    """Return an entry of `held_rates` or of `conditions` as text."""
    if not held["error"]:
        return f"{held['value']:.4g} (exact)"
    error = f"{held['error']:.0%}" if held.get("error_is_relative") else f"{held['error']:.2g}"
    return f"{held['value']:.4g} ± {error}"


def units_of(name: str) -> str:
    return QUANTITIES[name].units if name in QUANTITIES else _UNITS.get(name, "1")


def symbol(name: str) -> str:
    """Return a rate's symbol in Matplotlib's mathematics, or any other name in plain words."""
    if (start := start_in(name)) is not None:
        return f"{symbol(name_in(name))} from {start:g} s"
    return _SYMBOLS.get(name, name.replace("_", " ").capitalize())


def axis_label(name: str) -> str:
    units = units_of(name)
    if units in ("1", "islands"):
        return symbol(name)
    return f"{symbol(name)} ({_PRINTED_UNITS.get(units, units)})"


class ErrorSource(NamedTuple):
    description: str
    control: str
    """The measurement that would remove it."""


def error_source(name: str) -> ErrorSource:
    """Describe a key of a fit's budget. Any other than a condition is an uncertain rate."""
    if name == "statistical":
        return ErrorSource("statistics", "measure more filaments or wells")
    if name in CONDITIONS:
        return ErrorSource(CONDITIONS[name].description, CONDITIONS[name].control)
    return ErrorSource(name, "measure it for this actin, and give that error as uncertain")
