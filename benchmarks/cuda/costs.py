"""What the loops of an optimised HLO module cost a GPU: kernels, bytes and waits for the host."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# These launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier", "copy-done"}
# These read of their first operand only as much as they give.
_PARTIAL_READS = {"gather", "dynamic-slice", "slice"}
# These change their first operand in place, and move only their last.
_UPDATES = {"scatter": -1, "dynamic-update-slice": 1}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$")


class Instruction(NamedTuple):
    name: str
    bytes: int
    op: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        return re.findall(rf"{role}=%([\w.-]+)", self.attributes)[0]

    @property
    def turns(self) -> int | None:
        """Of a loop whose count XLA knows. It runs without asking the device for its predicate."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None

    @property
    def scope(self) -> str:
        found = re.search(r'op_name="([^"]*)"', self.attributes)
        return found[1] if found else ""


class Cost(NamedTuple):
    kernels: float = 0
    moved: float = 0  # bytes read and written
    copied: float = 0  # those of them that plain copies write
    waits: float = 0

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


class Rounds(NamedTuple):
    """A loop of the masked executor: one round, its share of all waits and bytes, and whether it changes an array."""

    one: Cost
    waits: float
    moved: float
    writes: bool


def _bytes(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(math.prod(map(int, filter(None, sizes.split(",")))) * int(bits or 8) // 8 for bits, sizes in arrays)


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        self.entry = re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0]
        for line in text.splitlines():
            if head := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
                own = self.computations[head[1]] = {}
            elif found := _INSTRUCTION.match(line):
                name, shape, op, operands, attributes = found.groups("")
                own[name] = Instruction(name, _bytes(shape), op, re.findall(r"%([\w.-]+)", operands), attributes)

    def _loops(self, computation: str) -> Iterator[Instruction]:
        """In the order of their schedule, with those inside others."""
        for instruction in self.computations[computation].values():
            if instruction.op == "while":
                yield instruction
                yield from self._loops(instruction.called("body"))

    def rounds(self) -> list[Rounds]:
        """The loops that the masked executor made directly inside its `jax.named_scope`."""
        found = []
        for loop in self._loops(self.entry):
            if re.search(r"\brounds\)*/while$", loop.scope):
                inner = next((inner for inner in self._loops(loop.called("body")) if inner.turns), loop)
                body = self.computations[inner.called("body")].values()
                writes = any(
                    i.op == "scatter" for fusion in body if fusion.op == "fusion" for i in self._inside(fusion)
                )
                share = Cost().plus(self.turn(loop), 1 / (inner.turns or 1))
                found.append(Rounds(self.turn(inner), share.waits, share.moved, writes))
        return found

    def turn(self, loop: Instruction) -> Cost:
        """One turn. An inner loop of unknown count is taken to make one turn too, and so two tests."""
        body = self.cost(loop.called("body"))
        return body if loop.turns else body.plus(self._test(loop))

    def _test(self, loop: Instruction) -> Cost:
        return self.cost(loop.called("condition")).plus(Cost(waits=1))

    def cost(self, computation: str) -> Cost:
        total, own = Cost(), self.computations[computation]
        for instruction in own.values():
            if instruction.op == "while":
                total = total.plus(self.turn(instruction), instruction.turns or 1)
                total = total if instruction.turns else total.plus(self._test(instruction))
            elif instruction.op == "call":
                total = total.plus(self.cost(instruction.called("to_apply")))
            elif instruction.op == "conditional":
                arms = re.findall(r"%([\w.-]+)", instruction.attributes.partition("metadata")[0])
                total = total.plus(max(map(self.cost, arms))).plus(Cost(waits=1))
            elif instruction.op not in _FREE:
                copied = instruction.bytes * self._is_copy(instruction)
                total = total.plus(Cost(1, self._moved(instruction, own), copied))
        return total

    def _inside(self, fusion: Instruction) -> list[Instruction]:
        return list(self.computations[fusion.called("calls")].values())

    def _is_copy(self, instruction: Instruction) -> bool:
        inside = self._inside(instruction) if instruction.op == "fusion" else [instruction]
        return {i.op for i in inside} - _FREE <= {"copy", "copy-start", "transpose"}

    def _moved(self, instruction: Instruction, around: dict[str, Instruction]) -> int:
        """Each array counts once, except that gathers and scatters count only their entries."""
        if instruction.op != "fusion":
            return instruction.bytes + sum(around[name].bytes for name in instruction.operands)
        own = self.computations[instruction.called("calls")]

        def used(array: Instruction) -> int:
            total = 0
            for user in (user for user in own.values() if array.name in user.operands):
                if user.op == "bitcast":
                    total += used(user)
                elif user.operands[0] != array.name or user.op not in {*_PARTIAL_READS, *_UPDATES}:
                    total += array.bytes
                elif user.op in _PARTIAL_READS:
                    total += user.bytes
            return min(total, array.bytes)

        def written(result: Instruction) -> int:
            if result.op in ("tuple", "bitcast"):
                return sum(written(own[name]) for name in result.operands)
            return own[result.operands[_UPDATES[result.op]]].bytes if result.op in _UPDATES else result.bytes

        return sum(used(i) for i in own.values() if i.op == "parameter") + written(list(own.values())[-1])
