"""Recognising a column from its header."""

import re
from collections.abc import Mapping, Sequence

from fitting._reading import units as _units
from jaxactin import InputError
from jaxactin._internal import Units, checks, plain

Columns = Mapping[str, str | Sequence[str]] | Sequence[str | None] | None

ROLES = ("replicate", "ignore")
"""What the user can say of a column that holds no quantity. No header says it by itself."""
_ALIASES = {
    "concentration": "conc actinconcentration actinconc",
    "n_islands": "numberofislands islandcount",
    "filament": "filamentid filamentnumber filamentno track trackid tid trace traceid snake",
    "length": "filamentlength",
    "time": "t elapsed elapsedtime timeelapsed positiont zeit frame slice framenumber frameno "
    "seconds minutes hours",
    "error": "err se sem stderr standarderror",
    "pyrene": "fluorescence pyrenefluorescence",
}


LETTER_T = re.compile(r"(t)[\W_]*(\d*)", re.IGNORECASE)
TEMPERATURE = re.compile(
    r"temp|.*°c|t ?(?:[°˚\ufffd]|o \d|[(\[] ?(?:deg\w* ?)?[ck] ?[)\]])", re.IGNORECASE
)
"""A plate reader writes one as `T° 365,407` or `T (°C)`."""


def _slug(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())


def _speaks_of_time(header: str) -> bool:
    words, stated = _units.words(header.casefold()), _units.stated_in(header, _units.TIME)
    has_unit = any(_units.look_up(_units.TIME, unit.written) for unit in stated)
    return len(words) > 1 and (has_unit or "time" in words)


class Vocabulary:
    """The columns that a kind of table may have, and what the user said about this one."""

    def __init__(
        self, units: Mapping[str, Units], columns: Columns, *, is_lenient: bool = False
    ) -> None:
        self.units = {**units, **dict.fromkeys(ROLES, _units.LABEL)}
        self.is_lenient = is_lenient
        """If it is lenient, any header that speaks of a time or its unit may be the clock's."""
        self.key = "time" if "time" in units else None
        """The column that has a number in every row of data, if there is one."""
        self.renamed: dict[str, list[str]] = {}
        """Column name to the headers that the file uses for it."""
        self.positional: list[str | None] = []
        if isinstance(columns, Mapping):
            for name, headers in columns.items():
                several = isinstance(headers, list | tuple)
                self.renamed[name] = [str(header) for header in (headers if several else [headers])]
        elif isinstance(columns, str | list | tuple):
            self.positional = [
                n or None for n in ([columns] if isinstance(columns, str) else columns)
            ]
        elif columns is not None:
            raise InputError(
                f"columns must be a list of names or map names to headers: {columns!r}"
            )
        for name in [*self.renamed, *filter(None, self.positional)]:
            checks.choice("column name", name, self.units)
        self._names = {_slug(name): name for name in units if name not in ROLES}
        for name in units.keys() & _ALIASES.keys():
            self._names |= dict.fromkeys(_ALIASES[name].split(), name)
        self._renamed = {
            plain(h).casefold(): n for n, headers in self.renamed.items() for h in headers
        }
        self._seen: dict[str, str | None] = {}

    def recognise(self, header: object) -> str | None:
        if not isinstance(header, str):
            header = f"{header:g}" if isinstance(header, int | float) else ""
        if header[:1].isdigit():  # nearly always data, which are not worth remembering
            return self._renamed.get(plain(header).casefold())
        if header not in self._seen:
            self._seen[header] = self._recognise(plain(header))
        return self._seen[header]

    def _recognise(self, text: str) -> str | None:
        bare = _units.BRACKETED.sub(" ", re.sub(r"\((sem)\)", r" \1", text, flags=re.IGNORECASE))
        parts = _units.words(bare)
        stems = [" ".join(parts)]
        if len(parts) > 1 and bare == text and _units.is_unit(parts[-1]) and parts[-1] not in "Nn1":
            stems.append(re.sub(" in$", "", " ".join(parts[:-1]), flags=re.IGNORECASE))
        for form in (text, bare.strip(), *stems[1:]):
            if form.casefold() in self._renamed:
                return self._renamed[form.casefold()]
        for slug in map(_slug, () if TEMPERATURE.match(text) else stems):
            name = self._names.get(slug)
            if name is None:  # numbered, as in "time 2", but "filament 2" is a trace
                name = self._names.get(re.sub(r"\d{1,4}$", "", slug))
                name = name if name and self.units[name] else None
            if name is not None and name not in self.renamed:
                return name
        return "time" if self.is_lenient and _speaks_of_time(text) else None

    def split_words(self, line: str) -> list[str]:
        """Split a header line at spaces, except those within a known header or before a unit."""
        words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+/\s+\S+)?|\S+', line)
        cells = []
        while words:
            spans = range(min(5, len(words)), 1, -1)
            span = next((n for n in spans if self.recognise(" ".join(words[:n]))), 1)
            if words[span : span + 1] == ["in"] and any(map(_units.is_unit, words[span + 1 :][:1])):
                span += 2
            cells.append(" ".join(words[:span]).strip('"'))
            words = words[span:]
        return cells
