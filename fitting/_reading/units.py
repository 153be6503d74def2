"""The units that each kind of column may have, and finding the one that a header states."""

import re
from typing import NamedTuple

from jaxactin._internal import Unit, Units, plain
from jaxactin._internal import units as _base

MOLAR = Unit("M", 1e6, "concentration")
CONCENTRATION = _base.CONCENTRATION | dict.fromkeys(("M", "mol/l", "molar"), MOLAR)
CONCENTRATION |= _base.spelt("concentration", ("pM", 1e-6, "pm pmol/l picomolar"))
FRAMES, PIXELS, ARBITRARY, PERCENT = "frames", "px", "a.u.", "%"

_PIXELS = _base.spelt("pixel", (PIXELS, 1, "px pix pixel pixels"))
_ARBITRARY = _base.spelt(
    "arbitrary",
    (ARBITRARY, 1, "a.u. a.u au a_u arb arb. arb.u. arb.unit arb.units arbitrary arbitraryunits"),
    (ARBITRARY, 1, "rfu afu rlu cps adu mv normalized normalised norm. scaled"),
    (PERCENT, 1, "% percent"),
)
_SEXAGESIMAL = _base.spelt(
    "time",
    ("s", 1, "h:mm:ss hh:mm:ss h:m:s hms h:min:s"),
    ("min", 60, "mm:ss m:ss min:s min:sec"),
    ("h", 3600, "hh:mm h:mm h:min"),
)
TIME = _base.TIME | _SEXAGESIMAL | _base.spelt("frame", (FRAMES, 1, "frames frame slice slices"))
LENGTH = _base.LENGTH | _PIXELS
COUNT = _base.spelt("count", ("counts", 1, "counts count islands events phosphates n 1 - #"))
# Only letter case tells µm from µM, so where either may stand, the molar ones keep theirs.
_MOLAR = {s[0] + "M" if len(s) == 2 else s: unit for s, unit in CONCENTRATION.items()}
AMOUNT = LENGTH | COUNT | _MOLAR | _ARBITRARY | _base.spelt("fraction", ("fraction", 1, "fraction"))
SHARE = _base.spelt("fraction", ("fraction", 1, "fraction"), ("%", 0.01, "% percent"))
LABEL: Units = {}
IN_CAPITALS = ("UM", "NM")
"""Each of these may be a length or a concentration."""

_ANY = TIME | AMOUNT
_NOT_IN_WORDS = {"n", "1", "-", "#", "count", "counts", "islands", "events", "phosphates"}
_BRIGHTNESS = re.compile("fluor|intensit|absorb|scatter", re.IGNORECASE)
BRACKETED = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_CONDITION = re.compile(
    r"""
    (?<![\^\de-]) \d[\d.,]* \s? (?: [munp]M\b | mg/ | % | ° | pN\b )  # 50 nM, but not 1e-3 mM
    | = | \bpH | ^[+-] \s? [^\W\d]{2}                                # n=3, pH 7, + profilin
    | ^\d{3} [,/] \s? \d{3}$ | ^[A-Z] \d+ [A-Z]?$                    # wavelengths, a well, a mutant
    | (?i: \b (?:wt|wild.type|mutant|control|ctrl|blank|rep\w*\s?\d|with\w*|no) \b )
    """,
    re.VERBOSE,
)
_WORD = re.compile(r"a[._]u\b\.?|[unmp]?mol/l|[hms]+(?::[hms]+)+|[^\W_]+|%", re.IGNORECASE)


def spelling(written: object) -> str:
    return re.sub(r"^in |\s", "", plain(written).strip("()[]{}").strip())


def look_up(known: Units, written: object) -> Unit | None:
    text = spelling(written)
    if known is AMOUNT and text in IN_CAPITALS:
        return None
    return known.get(text, known.get(text.casefold()))


def settles_one_colon(unit: Unit | None) -> bool:
    """Say whether a unit tells 1:30 as minutes and seconds from hours and minutes."""
    return unit is not None and unit.symbol in ("min", "h")


def is_unit(written: object) -> bool:
    text = spelling(written)
    return text.casefold() in _ANY or text.casefold() == "mm" or text in ("M", "pM")


def words(text: str) -> list[str]:
    """Split text into words, those of timeMin too, but with µM left whole."""
    return _WORD.findall(re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=\bt)(?=[A-Z][a-z])", " ", text))


def is_condition(bracketed: str) -> bool:
    """Say whether text in brackets describes a sample, as in (50 nM), (pH 7) or (+ profilin)."""
    return bool(_CONDITION.search(plain(bracketed)))


def without_units(header: str) -> str:
    """Return a header without its units in brackets, and with any other brackets."""
    return BRACKETED.sub(lambda match: "" if is_unit(match[1]) else match[0], header).strip()


class Statement(NamedTuple):
    written: str
    is_certain: bool = True
    """Otherwise it is text in brackets, which may or may not be meant as a unit."""


def stated_in(header: object, known: Units) -> list[Statement]:
    """Return the units that a header states: in brackets, as a suffix or as one of its words."""
    text = plain(header)
    brackets = [part.strip() for part in BRACKETED.findall(text) if part.strip()]
    statements = [Statement(part) for part in brackets if is_unit(part)]
    parts = words(BRACKETED.sub(" ", text))
    for i, word in enumerate(parts if not statements and text != "M" else ()):
        is_last, is_own = i == len(parts) - 1, look_up(known, word) is not None
        # In "after 10 min" and "2 µM actin", it belongs to a condition.
        of_condition = i > 0 and parts[i - 1].isdigit() and not (is_last and is_own)
        of_condition |= i > 0 and parts[i - 1].isdigit() and word in _MOLAR and known is AMOUNT
        # A single letter is too often something else, so it must meet both conditions.
        is_likely = (is_own and is_last) or (len(word) > 1 and (is_own or is_last))
        may_be_unit = is_unit(word) and word.casefold() not in _NOT_IN_WORDS
        if may_be_unit and is_likely and not of_condition:
            statements.append(Statement(word))
    if known is AMOUNT and _BRIGHTNESS.search(text):
        # Counts of a detector are no protomers.
        statements = [s for s in statements if look_up(COUNT, s.written) is None] or [
            Statement(ARBITRARY)
        ]
    if not statements and len(parts) > 1 and parts[-1] in ("m", "d", "us", "ns", "M"):
        return [Statement(parts[-1], is_certain=False)]
    doubtful = [part for part in brackets if part.casefold() != "sem" and not is_condition(part)]
    return statements or [Statement(part, is_certain=False) for part in doubtful]
