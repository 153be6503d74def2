"""The unit of a column, from its headers, the lines above the table and the user's options."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fitting._reading import units, values
from fitting._reading.cells import Cells
from fitting._reading.headers import Vocabulary
from fitting._reading.layout import legend_in
from fitting._reading.numbers import is_gap
from fitting._reading.units import Statement
from jaxactin import InputError
from jaxactin._internal import Unit, Units, plain

_NAMES_A_LENGTH = re.compile("length|distance|position", re.IGNORECASE)


@dataclass(frozen=True)
class StatedUnits:
    cells: Cells
    vocabulary: Vocabulary
    given: Mapping[str, str]
    """The user's `units`."""

    def statements(self, position: int, known: Units) -> Iterator[Statement]:
        """Yield what the rows of the header say of a column's unit."""
        for statement in self._as_written(position, known):
            if known is units.AMOUNT:
                yield statement._replace(written=self._with_case(statement.written, position))
            else:
                yield statement

    def _with_case(self, written: str, position: int) -> str:
        """Tell µm from µM, and nm from nM, where capitals have hidden the difference."""
        spelt, headers = units.spelling(written), self.cells.headers
        # A micro sign has no capital, so only the words around it show that case was lost.
        name = re.sub("[µμ]", "", headers[position].partition("(")[0])
        row = re.sub("[µμ]", "", "".join(headers))
        in_capitals = (name.isupper() and sum(map(str.isalpha, name)) > 4) or (
            row.isupper() and "TIME" in row
        )
        if spelt not in units.IN_CAPITALS and not (spelt == "uM" and in_capitals):
            return written
        signal = next(
            name for name, known in self.vocabulary.units.items() if known is units.AMOUNT
        )
        if not signal.endswith("length"):
            return spelt[0].lower() + "M"
        if units.spelling(self.given.get(signal, "")).lower() == spelt.lower():
            return self.given[signal]
        return spelt.lower() if _NAMES_A_LENGTH.search(" ".join(headers)) else spelt.upper()

    def _as_written(self, position: int, known: Units) -> Iterator[Statement]:
        yield from units.stated_in(self.cells.headers[position], known)
        for line in self.cells.other_headers:
            cell = str(line.cells[position]).strip() if position < len(line.cells) else ""
            words = [c for c in line.cells if isinstance(c, str) and not is_gap(c)]
            is_units_row = 2 * sum(map(units.is_unit, words[:50])) >= len(words[:50])
            if not is_gap(cell) and (is_units_row or (len(cell) > 1 and units.is_unit(cell))):
                yield Statement(cell.strip("()[]"))
            else:
                is_below = line.number >= self.cells.header_row
                yield from (s for s in units.stated_in(cell, known) if s.is_certain or is_below)

    def _in_preamble(self, name: str, position: int) -> Iterator[Statement]:
        """Yield units from above the table, as in `# time in minutes` or `# y: Length (µm)`."""
        word = name.split("_")[-1]
        for line in map(plain, self.cells.preamble):
            column, said = legend_in(line) or (None, "")
            if column == position:
                known = units.TIME if name == "time" else units.AMOUNT
                yield from (s for s in units.stated_in(said, known) if s.is_certain)
            pattern = rf"\b{word}s?\s*(?:units?\s*[:=]?|(?:is |are )?in\s|[(\[/:=])\s*([a-z.]+)"
            for written in re.findall(pattern, line, re.IGNORECASE):
                if units.look_up(self.vocabulary.units[name], written := written.rstrip(".")):
                    yield Statement(written)

    def _in_last_line(self, name: str) -> list[Statement]:
        """Return the units in the preamble's last line, which may be an uncut header."""
        known, lines = self.vocabulary.units[name], self.cells.preamble[-1:]
        if self.cells.header_row or known is units.CONCENTRATION:
            return []
        statements = (s for line in lines for s in units.stated_in(line, known) if s.is_certain)
        return [statement for statement in statements if units.look_up(known, statement.written)]

    def known_unit(self, known: Units, written: str, where: str, remedy: str = "") -> Unit:
        if known is units.AMOUNT and written in units.IN_CAPITALS:
            raise InputError(
                f"{where}: in capitals, {written} may be a length or a concentration. Say which "
                f"with --units (units=), as {written.lower()} or as {written[0].lower()}M"
            )
        if (unit := units.look_up(known, written)) is None:
            symbols = ", ".join(dict.fromkeys(unit.symbol for unit in known.values()))
            raise InputError(
                f"{where}: unknown unit {written!r}. Convert it to one of {symbols}{remedy}"
            )
        return unit

    def _format_overrides_header(self, name: str, position: int) -> bool:
        """Say whether the user has told how to read 1:30, whatever seconds the header speaks of."""
        given = units.spelling(self.given.get(name, ""))
        is_format = name == "time" and ":" in given
        return is_format and values.has_colons(self.cells.columns[position])

    def of_column(self, name: str, position: int, where: str) -> Unit | None:
        known, given = self.vocabulary.units[name], self.given.get(name)
        statements = list(self.statements(position, known)) or list(
            self._in_preamble(name, position)
        )
        statements = statements or self._in_last_line(name)
        if given is not None or name == "pyrene":  # An unknown unit then does not matter.
            statements = [
                s._replace(is_certain=s.is_certain and units.is_unit(s.written)) for s in statements
            ]
        if name == "pyrene":
            statements = [statement for statement in statements if statement.is_certain]
        if self._format_overrides_header(name, position):
            statements = [
                s for s in statements if units.settles_one_colon(units.look_up(known, s.written))
            ]
        if given is not None or any(statement.is_certain for statement in statements):
            for doubtful in (s for s in statements if not s.is_certain and given is not None):
                self.cells.warnings.append(f"{where}: {doubtful.written!r} is not taken as a unit.")
            statements = [statement for statement in statements if statement.is_certain]
        if_no_unit = ", or if it is no unit, give the unit with --units (units=)"
        stated = [
            (
                "its header",
                self.known_unit(
                    known, s.written, where, "" if units.is_unit(s.written) else if_no_unit
                ),
            )
            for s in statements
        ]
        stated += [] if given is None else [("units", self.known_unit(known, given, "units"))]
        for who, unit in stated:
            if unit[1:] != stated[0][1][1:]:
                raise InputError(
                    f"{where}: its header says {stated[0][1].symbol}, but {who} says "
                    f"{unit.symbol}. Correct one of them"
                )
        return stated[0][1] if stated else None
