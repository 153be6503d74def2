"""Units as files and Python objects state them, and their factors to protomers, µM and seconds."""

import datetime
import re
import reprlib
import unicodedata
from typing import Any, NamedTuple

from jaxactin._arguments.tracers import refuse_jax_objects
from jaxactin._errors import InputError

PROTOMER_NM = 2.7


class Unit(NamedTuple):
    symbol: str
    factor: float
    kind: str


Units = dict[str, Unit]
"""By spelling, in lower case with u for µ. The first is the default."""


def spelt(kind: str, *entries: tuple[str, float, str]) -> Units:
    return {
        spelling: Unit(symbol, factor, kind)
        for symbol, factor, spellings in entries
        for spelling in spellings.split()
    }


def _metres(prefix: str) -> str:
    return " ".join(prefix + word for word in ("meter", "meters", "metre", "metres"))


PROTOMERS = spelt("count", ("protomers", 1, "protomers protomer subunits subunit monomers"))
LENGTH = PROTOMERS | spelt(
    "length",
    ("nm", 1 / PROTOMER_NM, "nm " + _metres("nano")),
    ("µm", 1e3 / PROTOMER_NM, "um micron microns " + _metres("micro")),
)
CONCENTRATION = spelt(
    "concentration",
    ("µM", 1, "um umol/l micromolar"),
    ("nM", 1e-3, "nm nmol/l nanomolar"),
    ("mM", 1e3, "mm mmol/l millimolar"),
)
TIME = spelt(
    "time",
    ("s", 1, "s sec secs second seconds sek sekunden"),
    ("ms", 1e-3, "ms msec millisecond milliseconds"),
    ("min", 60, "min mins minute minutes minuten"),
    ("h", 3600, "h hr hrs hour hours"),
    ("days", 86400, "day days"),
)
_CONVERTIBLE = {"s": TIME, "µM": CONCENTRATION, "protomers": LENGTH, "nm": LENGTH}
_IN_PINT = {"µM": "micromolar", "1/(µM s)": "1/(micromolar*s)", "1": "dimensionless"}


def plain(text: object) -> str:
    normal = unicodedata.normalize("NFKC", str(text)).replace("Âμ", "μ").replace("\u200b", "")
    return re.sub("[μΜ]", "u", normal).strip()


def _factor(name: str, stated: object, wanted: str) -> float:
    spelling = re.sub(r"\s*/\s*", "/", plain(stated))
    if spelling == plain(wanted) or (wanted == "1" and spelling in ("", "dimensionless")):
        return 1
    known = _CONVERTIBLE.get(wanted, {})
    # Only letter case tells µm from µM.
    is_other_kind = spelling in (("um", "nm", "mm") if known is CONCENTRATION else ("uM", "nM"))
    if spelling.casefold() not in known or is_other_kind:
        remedy = "without a unit" if wanted == "1" else f"in {wanted}"
        raise InputError(f"{name} is in {str(stated)!r}: give it as a plain number {remedy}")
    return known[spelling.casefold()].factor / known[plain(wanted).casefold()].factor


def _from_quantity(name: str, value: Any, unit: object, wanted: str) -> Any:
    """Convert a quantity of pint, astropy or unyt."""
    if not hasattr(value, "magnitude"):
        return value.value * _factor(name, unit, wanted)
    try:
        return value.magnitude * _factor(name, format(unit, "D"), wanted)
    except InputError as refusal:
        try:
            return value.m_as(_IN_PINT.get(wanted, wanted))
        except (TypeError, AttributeError):  # which pint's own errors derive from
            raise refusal from None


def _from_durations(name: str, value: Any, wanted: str) -> Any:
    import numpy as np

    if isinstance(value, datetime.timedelta):
        return value.total_seconds() * _factor(name, "s", wanted)
    durations = np.asarray(value)
    if np.datetime_data(durations.dtype)[0] in ("generic", "Y", "M"):
        raise InputError(f"{name} is {reprlib.repr(value)}, of no fixed length: give seconds")
    return durations / np.timedelta64(1, "s") * _factor(name, "s", wanted)


def converted(name: str, value: Any, wanted: str) -> Any:
    """Return a number or array in the `wanted` unit if it states one, and otherwise as it is."""
    refuse_jax_objects(name, value)
    dtype = getattr(value, "dtype", None)
    if hasattr(dtype, "units"):  # a column of pint-pandas
        value = getattr(value, "array", value).quantity
    elif hasattr(value, "dims") and hasattr(value.data, "magnitude"):  # pint-xarray
        value = value.data
    if isinstance(value, datetime.date) or getattr(dtype, "kind", "") == "M":
        raise InputError(f"{name} is a date: subtract the start of the experiment")
    if isinstance(value, datetime.timedelta) or getattr(dtype, "kind", "") == "m":
        return _from_durations(name, value, wanted)
    if isinstance(attrs := getattr(value, "attrs", None), dict):
        if attrs.get("units") is None or getattr(dtype, "kind", "") not in "iuf":
            return value
        return value.to_numpy() * _factor(name, attrs["units"], wanted)
    unit = getattr(value, "units", getattr(value, "unit", None))
    if unit is not None and (hasattr(value, "magnitude") or hasattr(value, "value")):
        return _from_quantity(name, value, unit, wanted)
    return value
