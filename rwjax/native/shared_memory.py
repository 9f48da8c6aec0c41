"""Which of a realisation's arrays a warp keeps in shared memory. The rest stay in global memory.

A *warp* is a GPU's group of 32 threads, its *lanes*, and shared memory is its small, fast store. In a *round* each lane
takes one turn of a loop, and marks what it would write in a table of *claims*. A loop is *spread* if its turns are
independent, so that the lanes simply share them. A `Buffer` is a flat array, with a `table` if it is constant.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .lanes import runs_in_rounds
from .llvm import signature_of
from .program import INDEX, Block, Buffer, Loop, Statement, Store, Value, blocks_of, walk
from .rounds import Round, round_of
from .spreading import Spread, spread_of
from .translate import Program

# Every GPU that has the warp's instructions lets a block ask for this much.
SHARED_BYTES = 64 * 1024
# A longer array that rounds only read is left to the cache, where all realisations can share it.
_READ_ONLY_BYTES = 8 * 1024
_ALIGNMENT = 16


def bytes_of(buffer: Buffer) -> int:
    return -(-buffer.size * buffer.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT


@dataclass(frozen=True)
class WarpPlan:
    """A program's `rounds` and the loops that are `spread` over the lanes, each by the body of its loop.

    The arrays in shared memory have `offsets`. All rounds use one table of `claims`.
    `left_out` are the arrays that rounds write in global memory.
    """

    program: Program
    rounds: dict[Block, Round]
    spread: dict[Block, Spread]
    claims: Buffer
    offsets: dict[Buffer, int]
    left_out: list[Buffer]

    @classmethod
    def of(cls, program: Program) -> "WarpPlan":
        """The plan for a program. The claims and the scratch space have no other home, so they get shared memory.

        Then come the arrays that rounds write, and the short ones that they read, smallest first while there is room.
        """
        rounds = {loop.body: round_of(loop) for loop in _outermost(program.statements)}
        claims = Buffer(INDEX, max((own.claims.size for own in rounds.values()), default=0))
        inside = [s for own in rounds.values() for s in walk([own.loop]) if isinstance(s, Store | Value)]
        written = dict.fromkeys(s.buffer for s in inside if isinstance(s, Store))
        read = [s.buffer for s in inside if s.buffer is not None and bytes_of(s.buffer) <= _READ_ONLY_BYTES]
        chosen = [claims, *(buffer for buffer in signature_of(program).local if buffer.table is None)]
        for buffer in sorted(dict.fromkeys([*written, *read]), key=bytes_of):
            has_contents = buffer in program.arguments or buffer.table is not None
            if has_contents and sum(map(bytes_of, [*chosen, buffer])) <= SHARED_BYTES:
                chosen.append(buffer)
        offsets = {buffer: sum(map(bytes_of, chosen[:k])) for k, buffer in enumerate(chosen)}
        left_out = [buffer for buffer in written if buffer not in offsets]
        return cls(program, rounds, dict(_spread_among(program.statements)), claims, offsets, left_out)

    @property
    def shared_bytes(self) -> int:
        return sum(map(bytes_of, self.offsets))


def _spread_among(statements: Sequence[Statement]) -> Iterator[tuple[Block, Spread]]:
    """The outermost loops that can be spread, outside the rounds."""
    for statement in itertools.filterfalse(runs_in_rounds, statements):
        has_rounds = any(map(runs_in_rounds, walk([statement])))
        if isinstance(statement, Loop) and not has_rounds and (spread := spread_of(statement)):
            yield statement.body, spread
        else:
            for block in blocks_of(statement):
                yield from _spread_among(block.statements)


def _outermost(statements: Sequence[Statement]) -> Iterator[Loop]:
    for statement in statements:
        if isinstance(statement, Loop) and runs_in_rounds(statement):
            yield statement
        else:
            for block in blocks_of(statement):
                yield from _outermost(block.statements)
