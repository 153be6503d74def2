"""Reading an optimized GPU program, and counting what one turn of its main loop does."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "add-dependency"}
_HEADING = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z-]+)\((.*?)\)(, .*)?$")
_MOVES = {"parameter", "copy", "bitcast", "reshape", "transpose", "tuple"}


class Instruction(NamedTuple):
    is_root: bool
    name: str
    shape: str
    opcode: str
    inside: str
    """What stands between its parentheses."""
    rest: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.inside)

    def callees(self, attribute: str) -> list[str]:
        found = re.findall(rf"{attribute}=(\{{.*?\}}|\S+)", self.rest)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    @property
    def trips(self) -> int | None:
        known = re.search(r'known_trip_count":\{"n":"(\d+)', self.rest)
        return int(known[1]) if known else None

    @property
    def sizes(self) -> list[int]:
        shapes = re.findall(r"\[([\d,]*)\]", self.shape)
        return [math.prod(int(n) for n in shape.split(",") if n) for shape in shapes]


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(self.launches + times * other.launches, self.waits + times * other.waits)


class Program:
    def __init__(self, text: str, inner_turns: int = 1) -> None:
        """An inner loop of unknown length is taken to make so many turns."""
        self.inner_turns = inner_turns
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if heading := _HEADING.match(line):
                current = self.computations[heading[2]] = []
                if heading[1]:
                    self.entry = heading[2]
            elif instruction := _INSTRUCTION.match(line):
                root, *parts = instruction.groups("")
                current.append(Instruction(bool(root), *parts))

    def _inside(self, instruction: Instruction) -> list[str]:
        if instruction.opcode not in ("while", "conditional", "call"):
            return []
        return instruction.callees("(?:body|condition|to_apply|_computations?)")

    def turn(self, loop: Instruction) -> Cost:
        """A loop of unknown length runs its condition, and waits for the answer."""
        cost = self.cost(loop.callees("body")[0])
        return cost if loop.trips else cost.plus(self.check(loop))

    def check(self, loop: Instruction) -> Cost:
        return self.cost(loop.callees("condition")[0]).plus(Cost(waits=1))

    def cost(self, name: str) -> Cost:
        """Every copy counts as a launch."""
        total = Cost()
        for instruction in self.computations[name]:
            if instruction.opcode == "while":
                total = total.plus(self.turn(instruction), instruction.trips or self.inner_turns)
                total = total if instruction.trips else total.plus(self.check(instruction))
            elif inside := self._inside(instruction):
                total = total.plus(max(map(self.cost, inside)))
                total = total.plus(Cost(waits=instruction.opcode == "conditional"))
            elif instruction.opcode not in _FREE and not instruction.opcode.endswith("-done"):
                total = total.plus(Cost(launches=1))
        return total

    def main_loop(self) -> Instruction:
        """The loop of unknown length that launches the most in a turn."""
        top = self.computations[self.entry]
        called = [inner for i in top if i.opcode == "call" for inner in self.within(i)]
        loops = [i for i in top + called if i.opcode == "while" and not i.trips]
        return max(loops, key=self.turn)

    def within(self, instruction: Instruction) -> Iterator[Instruction]:
        for name in self._inside(instruction):
            for inner in self.computations[name]:
                yield inner
                yield from self.within(inner)

    def _only_moves(self, instruction: Instruction) -> bool:
        if instruction.opcode == "fusion":
            return all(
                i.opcode in _MOVES for i in self.computations[instruction.callees("calls")[0]]
            )
        return instruction.opcode in ("copy", "copy-start", "transpose")

    def copies(self, loop: Instruction, sizes: set[int]) -> int:
        """Of arrays with any of these numbers of elements, however deep in the loop."""
        return sum(self._only_moves(i) and not sizes.isdisjoint(i.sizes) for i in self.within(loop))
