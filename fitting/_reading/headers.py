"""Recognising a column and its unit from its header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxactin import _checks
from jaxactin._checks import InputError
from jaxactin._model import PROTOMER_NM


class Unit(NamedTuple):
    symbol: str
    factor: float
    """To protomers, µM or seconds."""


def _units(*entries: tuple[str, float, str]) -> dict[str, Unit]:
    return {
        spelling: Unit(symbol, factor)
        for symbol, factor, spellings in entries
        for spelling in spellings.split()
    }


# By spelling, in lower case with u for µ. The first is the default.
LENGTH = _units(
    ("protomers", 1, "protomers protomer subunits monomers"),
    ("nm", 1 / PROTOMER_NM, "nm nanometers nanometres"),
    ("µm", 1000 / PROTOMER_NM, "um micron microns micrometers micrometres"),
)
CONCENTRATION = _units(("µM", 1, "um umol/l micromolar"), ("nM", 1e-3, "nm nmol/l nanomolar"))
TIME = _units(("s", 1, "s sec seconds"), ("min", 60, "min minutes"))
COUNT = _units(("counts", 1, "counts count islands n 1 - #"))
# Only letter case tells µm from µM, so where either may stand, the molar ones keep theirs.
AMOUNT = LENGTH | COUNT | {"uM": CONCENTRATION["um"], "nM": CONCENTRATION["nm"]}
LABEL: dict[str, Unit] = {}

_ALIASES = {
    "conc": "concentration",
    "actin_concentration": "concentration",
    "number_of_islands": "n_islands",
    "island_count": "n_islands",
    "filament_id": "filament",
    "filament_length": "length",
}
_BRACKETED = re.compile(r"[(\[]([^)\]]*)[)\]]")


def _plain(text: object) -> str:
    normal = unicodedata.normalize("NFKC", str(text)).replace("Âμ", "μ").replace("\u200b", "")
    return re.sub("[μΜ]", "u", normal).strip()


def _slug(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())


@dataclass(frozen=True)
class Vocabulary:
    """The columns that a kind of table may have, and what the user said about this one."""

    units: Mapping[str, Mapping[str, Unit]]
    renamed: Mapping[str, str] = field(default_factory=dict)
    """Column name to the header that the file uses for it."""
    positional: Sequence[str | None] = ()
    """Column names in order, for a file without headers."""

    @classmethod
    def of(
        cls,
        units: Mapping[str, Mapping[str, Unit]],
        columns: Mapping[str, str] | Sequence[str | None] | None,
    ) -> "Vocabulary":
        if isinstance(columns, str):
            columns = [columns]
        names = [name or None for name in columns or ()]
        for name in filter(None, names):
            _checks.choice("column name", name, units)
            if names.count(name) > 1:
                raise InputError(f"columns names {name} twice: give it once")
        return (
            cls(units, renamed=columns) if isinstance(columns, Mapping) else cls(units, {}, names)
        )

    def recognise(self, header: object) -> tuple[str | None, str | None]:
        """The column's name, and its unit as written."""
        text = _plain(header)
        bracketed = _BRACKETED.search(text)
        bare, unit = (
            (_BRACKETED.sub(" ", text), bracketed[1].strip()) if bracketed else (text, None)
        )
        for name, own in self.renamed.items():
            if _plain(own).casefold() in (text.casefold(), bare.strip().casefold()):
                return name, unit
        names = {_slug(alias): name for alias, name in _ALIASES.items() if name in self.units}
        names |= {_slug(name): name for name in self.units}
        if unit and unit.casefold() == "sem":
            bare, unit = text, None
        readings = [(bare, unit)]
        if unit is None and (
            ending := re.fullmatch(r"(.+?)(?: [iI][nN] |[\s_/,]+)([^\s_/,]+)", bare)
        ):
            readings.append((ending[1], ending[2]))
        for attempt, (stem, unit) in enumerate(readings):
            found = names.get(_slug(stem))
            if found is None or found in self.renamed:
                continue
            if not attempt or str(unit).casefold() in self.units[found]:
                return found, unit or None
        return None, None

    def unit(self, name: str, written: str, where: str) -> Unit:
        known, spelling = self.units[name], _plain(written)
        unit = known.get(spelling, known.get(spelling.casefold()))
        if unit is None or (known is AMOUNT and spelling in ("UM", "NM")):
            symbols = ", ".join(dict.fromkeys(unit.symbol for unit in known.values()))
            raise InputError(f"{where}: unknown unit {written!r}. Convert it to one of {symbols}")
        return unit

    def split_words(self, line: str) -> list[str]:
        """Split a header line at spaces, except those within a known header or before a unit."""
        words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', line)
        cells = []
        while words:
            spans = range(min(5, len(words)), 1, -1)
            span = next((n for n in spans if self.recognise(" ".join(words[:n]))[0]), 1)
            cells.append(" ".join(words[:span]).strip('"'))
            words = words[span:]
        return cells
