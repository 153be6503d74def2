"""The operands of PTX instructions as expressions in C. Every register is 64 raw bits."""

import re
from collections.abc import Mapping

_SPECIAL_REGISTERS = {
    "%tid.x": "thread->number",
    "%ctaid.x": "thread->block",
    "%ntid.x": "thread->team_size",
    "%laneid": "(thread->number & 31)",
}
UNUSED = "_"


def c_type(kind: str) -> str:
    """Return the name that `runtime.h` has for a PTX type."""
    return "u8" if kind == "pred" else kind.replace("b", "u")


def width(kind: str) -> int:
    return 1 if kind == "pred" else int(kind[1:])


def members(vector: str) -> list[str]:
    return [word.strip() for word in vector.strip("{}").split(",")]


class Operands:
    """Those of one kernel. A kernel that pauses keeps its registers in memory."""

    def __init__(self, shared_offsets: Mapping[str, int], pauses: bool) -> None:
        self._shared_offsets, self._pauses = shared_offsets, pauses
        self.registers: dict[str, int] = {}

    def raw(self, word: str) -> str:
        if word in _SPECIAL_REGISTERS:
            return _SPECIAL_REGISTERS[word]
        if word in self._shared_offsets:
            return str(self._shared_offsets[word])
        if re.fullmatch(r"%\w+", word):
            number = self.registers.setdefault(word, len(self.registers))
            return f"registers[{number}]" if self._pauses else f"r{number}"
        # A float is written as its bits, after 0f or 0d.
        return f"{int(re.sub('^0[fFdD]', '0x', word).rstrip('U'), 0) % 2**64}ull"

    def read(self, word: str, kind: str) -> str:
        if kind == "pred":
            comparison = "==" if word.startswith("!") else "!="
            return f"({self.raw(word.lstrip('!'))} {comparison} 0)"
        if kind.startswith("f"):
            return f"as_{kind}({self.raw(word)})"
        return f"(({c_type(kind)}){self.raw(word)})"

    def write(self, word: str, kind: str, value: str) -> str:
        if word == UNUSED:
            return ""
        conversion = f"bits_of_{kind}" if kind.startswith("f") else f"({c_type(kind)})"
        return f"{self.raw(word)} = {conversion}({value});"

    def address(self, word: str) -> str:
        base, _, offset = word.strip("[]").replace(" ", "").partition("+")
        return f"({self.raw(base)} + {offset or 0})"
