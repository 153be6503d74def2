"""One PTX kernel as a C function, which runs one thread until it ends or must wait for others."""

import re
from collections.abc import Iterator

from benchmarks.emulator.arithmetic import INFIX, Instruction, value_of
from benchmarks.emulator.operands import UNUSED, Operands, c_type, members, width

_LANE = "(thread->number & 31)"
_LARGEST_SHARED_ARRAY = 2**16
"""Triton declares its array without a size."""


def _shared_offsets(text: str) -> dict[str, int]:
    offsets, end = {}, 0
    for name, size in re.findall(r"\.shared .* (\w+)\[(\d*)\]", text):
        offsets[name] = end
        end += (int(size or _LARGEST_SHARED_ARRAY) // 256 + 1) * 256
    return offsets


def _statements(body: str) -> Iterator[str]:
    """Yield the labels and the instructions, without declarations and scopes."""
    body = re.sub(r"\{ \.reg \.b\d+ tmp; (.*;) \}", lambda m: m[1].replace("tmp", UNUSED), body)
    body = re.sub(r"(?m)^\s*(\.(loc|file|section).*|[{}]\s*)$", "", body)
    for statement in body.replace(":\n", ":;").split(";"):
        if (line := " ".join(statement.split())) and not line.startswith("."):
            yield line


def _refuse_narrowed_floats(name: str, body: str) -> None:
    """A store of the low bits of a float is valid PTX, but ptxas up to 13.0 converts the value."""
    floats = set(re.findall(r"\.f64\s+(%rd\d+),", body))
    if floats & set(re.findall(r"\bst\.\S*\.b(?:8|16|32)\s+\[.*\], (%rd\d+);", body)):
        raise ValueError(f"{name} stores part of a float, which a real card may get wrong")


class Kernel:
    def __init__(self, text: str) -> None:
        head, body = re.sub(r"//.*", "", text[text.index(".entry") :]).split("{", 1)
        self.name: str = re.findall(r"\.entry (\w+)", head)[0]
        _refuse_narrowed_floats(self.name, body)
        self.parameters: list[str] = re.findall(r"\.param .* (\w+)", head)
        cluster = re.search(r"\.reqnctapercluster (\d+), 1, 1", head)
        self.blocks_per_cluster = int(cluster[1]) if cluster else 1
        pauses = bool(re.search(r"shfl\.|bar\.|barrier\.|redux\.|ldmatrix", body))
        self._operands, self._n_pauses = Operands(_shared_offsets(text), pauses), 0
        lines = [self._translated(statement) for statement in _statements(body)]

        numbers = self._operands.registers.values()
        self.n_kept_registers = len(numbers) if pauses else 0
        opening = "".join(f"u64 r{number};" for number in numbers)
        if pauses:
            cases = "".join(f"case {n}: goto resume{n};" for n in range(1, self._n_pauses + 1))
            opening = (
                f"u64 *restrict registers = thread->registers; switch (thread->pause) {{{cases}}}"
            )
        self.source = "\n".join(
            [f"int kernel_{self.name}(Thread *thread) {{", opening, *lines, "return FINISHED; }\n"]
        )

    def _translated(self, statement: str) -> str:
        if statement.endswith(":"):
            return statement.replace("$", "") + ";"
        guard, opcode, rest = re.findall(r"^(?:@(\S+) )?(\S+) ?(.*)", statement)[0]
        name, *modes = opcode.split(".")
        words = [word.strip() for word in re.findall(r"\s*(\{.*?\}|\[.*?\]|[^,]+),?", rest)]
        code = self._code(Instruction(name, modes, words))
        return f"if {self._operands.read(guard, 'pred')} {{{code}}}" if guard else f"{{{code}}}"

    def _code(self, instruction: Instruction) -> str:
        name, modes, words = instruction
        match name:
            case "bra":
                return f"goto {words[0].replace('$', '')};"
            case "ret":
                return "return FINISHED;"
            case "griddepcontrol":
                raise ValueError("launches overlap, which GPU_OPTIONS must prevent")
            case "bar":
                return self._pause("AT_SHUFFLE" if "warp" in modes else "AT_BARRIER")
            case "barrier" if "cluster" in modes:  # It comes as "arrive" and then "wait".
                return self._pause("AT_CLUSTER_BARRIER") if "wait" in modes else ""
            case "ld" | "st":
                return self._load_or_store(instruction)
            case "atom" | "red":
                return self._atomic(instruction)
            case "shfl":
                return self._shuffle(instruction)
            case "redux":
                return self._reduction(instruction)
            case "ldmatrix":
                return self._matrix_load(instruction)
            case "mov" if "{" in "".join(words):
                return self._repacking(instruction)
        value = value_of(instruction, self._operands)
        return self._operands.write(words[0], instruction.result_kind, value)

    def _pause(self, state: str) -> str:
        self._n_pauses += 1
        return f"thread->pause = {self._n_pauses}; return {state}; resume{self._n_pauses}:;"

    def _offering(self, value: str) -> str:
        """Show a value to the warp. The thread goes on once all of its warp have shown theirs."""
        return f"thread->offered = {value}; {self._pause('AT_SHUFFLE')}"

    def _pointer(self, instruction: Instruction, word: str, n_values: int = 1) -> str:
        address = self._operands.address(word)
        if any(mode.startswith("shared") for mode in instruction.modes):
            return f"(void *)(thread->shared_memory + (u32){address})"
        return f"checked({address}, {n_values * width(instruction.kind) // 8})"

    def _load_or_store(self, instruction: Instruction) -> str:
        raw, (name, modes, words) = self._operands.raw, instruction
        if modes[0].startswith("param"):
            return f"{raw(words[0])} = arguments[{self.parameters.index(words[1].strip('[]'))}];"
        vector, address = words[:2] if name == "ld" else words[1::-1]
        pointer = self._pointer(instruction, address, len(members(vector)))
        moves = (
            f"{raw(word)} = place[{i}];" if name == "ld" else f"place[{i}] = {raw(word)};"
            for i, word in enumerate(members(vector))
            if word != UNUSED
        )
        return f"{c_type(instruction.kind.replace('f', 'u'))} *place = {pointer}; {''.join(moves)}"

    def _atomic(self, instruction: Instruction) -> str:
        kind, operands = instruction.kind, self._operands
        words = instruction.words if instruction.name == "atom" else [UNUSED, *instruction.words]
        value, last = operands.read(words[2], kind), operands.read(words[-1], kind)
        new = {
            "add": f"old + {value}",
            "max": f"old > {value} ? old : {value}",
            "cas": f"old == {value} ? {last} : old",
        }[instruction.modes[-2]]
        pointer = self._pointer(instruction, words[1])
        update = f"{c_type(kind)} *place = {pointer}, old = *place; *place = {new};"
        return update + operands.write(words[0], kind, "old")

    def _shuffle(self, instruction: Instruction) -> str:
        target, source, step, last_lane = instruction.words[:4]
        if last_lane != "31":
            raise NotImplementedError("The emulator shuffles only within a whole warp.")
        step = self._operands.read(step, "u32")
        partners = {"down": f"{_LANE} + {step}", "bfly": f"{_LANE} ^ {step}", "idx": f"{step} & 31"}
        partner = partners[instruction.modes[1]]
        value = f"thread->offers[({partner}) > 31 ? {_LANE} : {partner}]"
        offer = self._offering(self._operands.raw(source))
        return offer + self._operands.write(target, instruction.kind, value)

    def _reduction(self, instruction: Instruction) -> str:
        (target, source), operation = instruction.words[:2], instruction.modes[1]
        extremes = {"min": "next < all ? next : all", "max": "next > all ? next : all"}
        combined, kind = extremes.get(operation) or f"all {INFIX[operation]} next", instruction.kind
        fold = (
            f"{c_type(kind)} all = thread->offers[0]; for (int i = 1; i < 32; i++) "
            f"{{ {c_type(kind)} next = thread->offers[i]; all = {combined}; }}"
        )
        offer = self._offering(self._operands.raw(source))
        return offer + fold + self._operands.write(target, kind, "all")

    def _matrix_load(self, instruction: Instruction) -> str:
        """Eight threads each name a row of a matrix, and four threads share out each row."""
        if "trans" in instruction.modes:
            raise NotImplementedError("The emulator loads no transposed matrix.")
        code = self._offering(self._operands.address(instruction.words[1]))
        for matrix, target in enumerate(members(instruction.words[0])):
            row = f"thread->shared_memory + (u32)thread->offers[{8 * matrix} + {_LANE} / 4]"
            code += self._operands.write(target, "u32", f"((u32 *)({row}))[{_LANE} % 4]")
        return code + self._pause("AT_SHUFFLE")

    def _repacking(self, instruction: Instruction) -> str:
        """Split a register into several, or join several into one."""
        (target, source), operands = instruction.words, self._operands
        parts = members(target if "{" in target else source)
        size = width(instruction.kind) // len(parts)
        if "{" in target:
            writes = (
                operands.write(part, f"u{size}", f"whole >> {i * size}")
                for i, part in enumerate(parts)
            )
            return f"u64 whole = {operands.raw(source)}; {''.join(writes)}"
        shifted = (
            f"(u64){operands.read(part, f'u{size}')} << {i * size}" for i, part in enumerate(parts)
        )
        return operands.write(target, f"u{width(instruction.kind)}", " | ".join(shifted))
