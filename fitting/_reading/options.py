"""What the user says of a file and of its numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fitting._reading.rows import checked_rows, split_choice
from jaxactin import InputError
from jaxactin._internal import checks

SCALES = {"frame": ("frame_interval", "s"), "pixel": ("pixel_size", "nm")}


class ReadingOptions(NamedTuple):
    """The keywords that both readers have."""

    units: Mapping[str, str]
    decimal: str | None
    encoding: str | None
    sheet: str | None
    rows: list[range] | None
    group: Mapping[str, str]
    """The value that the chosen rows have in each of these columns."""
    pixel_size: float | None
    frame_interval: float | None

    @classmethod
    def checked(cls, **given: Any) -> "ReadingOptions":
        others: dict[str, Any] = dict.fromkeys(cls._fields) | given
        units = others.pop("units")
        rows, others["group"] = split_choice(others.pop("rows"))
        if not isinstance(units or {}, Mapping):
            raise InputError(f"units must map columns to units, as in {{'time': 'min'}}: {units!r}")
        for name, unit in SCALES.values():
            if others[name] is not None:
                others[name] = checks.number(name, others[name], unit)
                if not others[name]:
                    raise InputError(f"{name} must be above zero, in {unit}")
        if others["decimal"] is not None:
            checks.choice("decimal mark", others["decimal"], (".", ","))
        return cls(units or {}, rows=checked_rows(rows), **others)
