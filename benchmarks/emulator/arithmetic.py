"""The PTX instructions that compute one value from their operands, as expressions in C."""

import re
from typing import NamedTuple

import numpy as np

from benchmarks.emulator.operands import Operands, width

INFIX = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "rem": "%",
    "and": "&",
    "or": "|",
    "xor": "^",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rzi": "trunc", "rpi": "ceil", "rmi": "floor", "rni": "rint"}
_UNSUPPORTED_MODES = {"sat", "rz", "rm", "rp", "cc"}


class Instruction(NamedTuple):
    """As in `add.rn.f64 %fd3, %fd1, %fd2`, whose modes are `rn` and `f64`."""

    name: str
    modes: list[str]
    words: list[str]

    @property
    def kinds(self) -> list[str]:
        return [mode for mode in self.modes if re.fullmatch(r"[bsuf](8|16|32|64)|pred", mode)]

    @property
    def kind(self) -> str:
        """The type of its sources."""
        return self.kinds[-1]

    @property
    def result_kind(self) -> str:
        if self.name == "setp":
            return "pred"
        if "wide" in self.modes:
            return f"{self.kind[0]}{2 * width(self.kind)}"
        return self.kinds[0]

    @property
    def is_float(self) -> bool:
        return self.kind.startswith("f")


def _comparison(instruction: Instruction, operands: Operands) -> str:
    test, words = instruction.modes[0], instruction.words
    left, right = (operands.read(word, instruction.kind) for word in words[1:3])
    has_nan = f"({left} != {left} || {right} != {right})"
    if test in ("nan", "num"):
        outcome = has_nan if test == "nan" else f"!{has_nan}"
    else:
        # A third letter, as in "ltu", makes a comparison with NaN true.
        on_nan = f"{has_nan} ||" if len(test) == 3 else f"!{has_nan} &&"
        outcome = f"({on_nan} {left} {_COMPARISONS[test[:2]]} {right})"
    if len(words) == 3:
        return outcome
    return f"{outcome} {INFIX[instruction.modes[1]]} {operands.read(words[3], 'pred')}"


def _integer_product(instruction: Instruction, operands: Operands, left: str, right: str) -> str:
    product = f"(u64){left} * {right}"
    if "hi" in instruction.modes:
        wide = "__int128" if instruction.kind.startswith("s") else "unsigned __int128"
        product = f"(({wide}){left} * {right} >> {width(instruction.kind)})"
    if instruction.name == "mul":
        return product
    return f"{product} + {operands.read(instruction.words[3], instruction.result_kind)}"


def _extreme(instruction: Instruction, left: str, right: str) -> str:
    if instruction.is_float:
        chosen = f"f{instruction.name}({left}, {right})"
    else:
        chosen = f"({left} {'<' if instruction.name == 'min' else '>'} {right} ? {left} : {right})"
    if "relu" in instruction.modes:
        return f"{chosen} < 0 ? 0 : {chosen}"
    if "NaN" in instruction.modes:
        return f"{left} != {left} || {right} != {right} ? NAN : {chosen}"
    return chosen


def _conversion(instruction: Instruction, source: str) -> str:
    for mode in _ROUNDINGS.keys() & set(instruction.modes):
        source = f"{_ROUNDINGS[mode]}({source})"
    target = instruction.result_kind
    if not instruction.is_float or target.startswith("f"):
        return source
    limits = np.iinfo(f"{'uint' if target.startswith('u') else 'int'}{width(target)}")
    return f"clamped({source}, {limits.min}., {limits.max}.)"


def _shift(instruction: Instruction, operands: Operands, source: str) -> str:
    """PTX defines a shift by the whole width or more, and C does not."""
    count, bits = operands.read(instruction.words[2], "u32"), width(instruction.kind)
    if instruction.name == "shl":
        return f"{count} >= {bits} ? 0 : (u64){source} << {count}"
    beyond = f"{source} >> {bits - 1}" if instruction.kind.startswith("s") else "0"
    return f"{count} >= {bits} ? {beyond} : {source} >> {count}"


def value_of(instruction: Instruction, operands: Operands) -> str:
    """Return what the instruction writes to its first operand."""
    name, modes, words = instruction
    if name == "setp":
        return _comparison(instruction, operands)
    if not instruction.kinds:
        raise NotImplementedError(f"The emulator does not know {'.'.join([name, *modes])}.")
    kind, bits = instruction.kind, width(instruction.kind)
    first, second, third = [*(operands.read(word, kind) for word in words[1:4]), "", ""][:3]
    # These two make up CUDA's own exponential.
    if (name, *modes) == ("cvt", "sat", "f32", "f32"):
        return f"clamped({first}, 0, 1)"
    if (name, *modes) == ("fma", "rm", "f32"):
        return f"rounded_down(fma({first}, {second}, {third}))"
    if _UNSUPPORTED_MODES.intersection(modes):
        raise NotImplementedError(f"The emulator does not know {name}.{'.'.join(modes)}.")
    if name in ("mul", "mad") and not instruction.is_float:
        return _integer_product(instruction, operands, first, second)
    if name in INFIX:
        return f"{first} {INFIX[name]} {second}"
    if name in ("min", "max"):
        return _extreme(instruction, first, second)
    if name == "cvt":
        return _conversion(instruction, first)
    if name in ("shl", "shr"):
        return _shift(instruction, operands, first)
    if name == "selp":
        return f"{operands.read(words[3], 'pred')} ? {first} : {second}"
    if name == "bfe":
        start, length = words[2:]
        return f"({kind[0]}64)((u64){first} << (64 - {start} - {length})) >> (64 - {length})"
    single = "f" if bits == 32 else ""
    return {
        "mov": first,
        "cvta": first,
        "neg": f"-{first}",
        "not": f"!{first}" if kind == "pred" else f"~{first}",
        "abs": f"fabs({first})" if instruction.is_float else f"{first} < 0 ? -{first} : {first}",
        "rcp": f"1 / {first}",
        "sqrt": f"sqrt{single}({first})",
        "ex2": f"exp2{single}({first})",
        "fma": f"fma{single}({first}, {second}, {third})",
        "prmt": f"permuted({first}, {second}, {third})",
        "clz": f"{first} ? __builtin_clzll({first}) - {64 - bits} : {bits}",
    }[name]
