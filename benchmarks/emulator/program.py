"""Following an XLA program for a GPU: its schedule, its buffers and its launches, in one stream."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import hlo
from benchmarks.emulator.machine import ALIGNMENT, Buffer, Launch, Machine

OPTIMIZED = "optimized.hlo"
"""The name under which the program's text lies beside XLA's dumps."""
Alteration = Callable[[list[str]], list[str]]
"""From the PTX of all kernels to what is run in its place."""

_ALIASES = ("bitcast", "add-dependency", "opt-barrier", "fusion-done")
_NUMPY_KINDS = {"s": "int", "u": "uint", "f": "float"}


def _leaves(tree: Any) -> list[Buffer]:
    return [leaf for part in tree for leaf in _leaves(part)] if isinstance(tree, list) else [tree]


def _array_type(instruction: hlo.Instruction) -> tuple[np.dtype, list[int]]:
    kind, sizes = re.findall(r"(\w+)\[([\d,]*)\]", instruction.shape)[0]
    dtype = np.dtype(bool if kind == "pred" else _NUMPY_KINDS[kind[0]] + kind[1:])
    return dtype, [int(size) for size in sizes.split(",") if size]


def _literal(instruction: hlo.Instruction) -> NDArray[Any]:
    dtype, sizes = _array_type(instruction)
    text = re.sub(r"/\*.*?\*/", "", instruction.inside).replace("true", "1").replace("false", "0")
    parse = float if dtype.kind == "f" else int
    return np.array([parse(word) for word in re.findall(r"[^{}, ]+", text)], dtype).reshape(sizes)


def _buffers(assignment: str) -> tuple[dict[str, Buffer], int]:
    """Return each value's buffer, with the allocations laid end to end, and the bytes of all."""
    buffers, start, end = {}, 0, 0
    for line in assignment.splitlines():
        if allocation := re.match(r"allocation \d+: size (\d+)", line):
            start, end = end, end + -(-int(allocation[1]) // ALIGNMENT) * ALIGNMENT
        elif value := re.match(r" value: <\d+ (\S+).*\(size=(\d+),offset=(\d+)", line):
            buffers[value[1]] = Buffer(start + int(value[3]), int(value[2]))
    return buffers, end


def _launches(sequence: str, metadata: str) -> dict[str, Launch]:
    """Return them by the name of the instruction that each carries out."""
    names = {
        int(n): name for name, n in re.findall(r'annotation: "(.*)"\s+thunk_id: (\d+)', metadata)
    }
    dimensions = r".*?[\[{](\d+), 1, 1[\]}]"
    pattern = r"(\d+): kCustomKernel.*?\] (?:kernel=)?(\w+)" + 2 * dimensions
    return {
        names[int(number)]: Launch(kernel, int(n_blocks), int(n_threads))
        for number, kernel, n_blocks, n_threads in re.findall(pattern, sequence)
    }


class Program:
    def __init__(self, folder: Path, alteration: Alteration = list) -> None:
        def dump(pattern: str) -> str:
            return next(folder.glob(pattern)).read_text()

        self._hlo = hlo.Program(dump(OPTIMIZED))
        self._buffers, n_bytes = _buffers(dump("*buffer-assignment.txt"))
        self._launches = _launches(dump("*thunk_sequence.txt"), dump("*thunk_metadata.txt"))
        texts = alteration([path.read_text() for path in sorted(folder.glob("*.ptx"))])
        self.machine = Machine(texts, folder, n_bytes)

    def __call__(self, arguments: Sequence[Any]) -> list[NDArray[np.uint8]]:
        """Return the bytes of each result."""
        for instruction in self._hlo.computations[self._hlo.entry]:
            if instruction.opcode == "parameter":
                self._fill(self._buffers[instruction.name], arguments[int(instruction.inside)])
        return [self.machine.bytes_of(result).copy() for result in self._run(self._hlo.entry, None)]

    def _fill(self, buffer: Buffer, values: Any) -> None:
        self.machine.bytes_of(buffer)[:] = np.ascontiguousarray(values).ravel().view(np.uint8)

    def _run(self, computation: str, parameter: Any) -> Any:
        """Return the buffers of the computation's result, nested as its tuples are."""
        places: dict[str, Any] = {}
        for instruction in self._hlo.computations[computation]:
            operands = [places[name] for name in instruction.operands]
            places[instruction.name] = self._step(instruction, operands, parameter)
        return next(places[i.name] for i in self._hlo.computations[computation] if i.is_root)

    def _step(self, instruction: hlo.Instruction, operands: list[Any], parameter: Any) -> Any:
        name, opcode = instruction.name, instruction.opcode
        if opcode == "parameter":
            return self._buffers[name] if parameter is None else parameter
        if opcode == "tuple":
            return operands
        if opcode == "get-tuple-element":
            return operands[0][int(re.findall(r"index=(\d+)", instruction.rest)[0])]
        if opcode == "while":
            self._loop(instruction, operands[0])
        elif opcode == "fusion-start":  # It writes in place, on a second stream.
            self._copy_rows(instruction, operands, operands[0])
        if opcode in ("while", "fusion-start", *_ALIASES):
            return operands[0]

        results: Any = self._buffers.get(name)
        if instruction.shape.startswith("("):
            results = [self._buffers[f"{name}{{{n}}}"] for n in range(len(instruction.sizes))]
        if name in self._launches:
            self.machine.launch(self._launches[name], _leaves([operands, results]))
        elif opcode == "constant":
            self._fill(results, _literal(instruction))
        elif opcode == "copy":
            self._fill(results, self.machine.bytes_of(operands[0]))
        else:
            self._copy_rows(instruction, operands, results)
        return results

    def _loop(self, loop: hlo.Instruction, state: Any) -> None:
        (condition,), (body,) = loop.callees("condition"), loop.callees("body")
        for _ in range(loop.trips or 0):
            self._run(body, state)
        while loop.trips is None and self.machine.bytes_of(self._run(condition, state))[0]:
            self._run(body, state)

    def _copy_rows(self, fusion: hlo.Instruction, operands: list[Buffer], result: Buffer) -> None:
        """Do a fusion that only cuts or pastes rows, for which XLA makes no kernel."""
        values: dict[str, NDArray[Any]] = {}
        for instruction in self._hlo.computations[fusion.callees("calls")[0]]:
            dtype, sizes = _array_type(instruction)
            inputs = [values[name] for name in instruction.operands]
            match instruction.opcode:
                case "parameter":
                    value = self.machine.bytes_of(operands[int(instruction.inside)]).view(dtype)
                case "constant":
                    value = _literal(instruction)
                case "bitcast":
                    value = inputs[0]
                case "slice":
                    bounds = re.findall(r"\[(\d+):(\d+)\]", instruction.rest)
                    value = inputs[0][tuple(slice(int(low), int(high)) for low, high in bounds)]
                case "dynamic-update-slice":
                    value, part = inputs[0].copy(), inputs[1]
                    starts = zip(map(int, inputs[2:]), part.shape, strict=True)
                    value[tuple(slice(start, start + size) for start, size in starts)] = part
                case unknown:
                    raise NotImplementedError(f"The emulator has no kernel for a {unknown}.")
            values[instruction.name] = value.reshape(sizes)
        self._fill(result, value)
