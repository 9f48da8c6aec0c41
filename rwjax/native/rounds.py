"""From a loop over attempts to a *round*, in which each lane of a warp takes one turn of the loop.

1. Every lane works out its turn against the same state. It keeps its writes in a log, and *claims* their places.
2. Every lane looks up the claims on all that it read. It is *stale* if an earlier lane has one.
3. The lanes before the first stale one make their writes. A lane that changes a carried scalar is the last to do so.

Places share the entries of a table of claims. That can only end a round early, so the result is the serial one.

A write inside an inner loop has no room in a log. A lane that meets one is *blocked*, and takes its turn alone once the
lanes before it have written.

A *warp* is a GPU's group of 32 threads, its *lanes*. A *place* is an index into a flat array, or `Buffer`, and a
`Store` happens if both `wanted` and `taken` hold. A `Copier` appends a copy of some statements to a program. Its
`values` map old values to new, and its `flag` is a boolean that is handed on through branches and loops.

A round is a scalar program, which every lane runs, with these further operations:

| Operation | Meaning |
|---|---|
| `lane` | The lane's number |
| `ballot(flag)` | A word whose k-th bit is lane k's flag |
| `from_lane(x, k)` | Lane k's `x` |
| `barrier` | Wait until every lane has made the loads and stores before it |
| `claim(place, ticket)`, `release(place)` | Atomically raise an entry of the claims to a ticket, or reset it to 0 |
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .arrays import corrected
from .building import Builder, builder_of
from .copying import Copier, effect
from .lanes import LANES, SPANS, from_lane
from .program import INDEX, Block, Branch, Buffer, Loop, Statement, Store, Value, fixed_turns, joined, walk

# With fewer claims, rounds end early. With more, fewer warps share a multiprocessor. An array has one for each entry up
# to the first number, and a long one has one for every few entries, up to the second.
_USUAL_CLAIMS, _MOST_CLAIMS, _ENTRIES_FOR_A_CLAIM = 1024, 2048, 8
_CLAIMS_IN_ALL = 4096
# A lane that is stale may have met a state on which its inner loop never ends. So after this many turns it is blocked.
_MOST_TURNS = 4096


class Round(NamedTuple):
    """The `loop` of rounds, after the loads of `preamble`. Its `claims` are all 0 between rounds."""

    preamble: list[Statement]
    loop: Loop
    claims: Buffer


class _Claims:
    """A table with a part for each array that a loop writes."""

    def __init__(self, builder: Builder, written: Sequence[Buffer], lane: Value) -> None:
        most = _MOST_CLAIMS
        while most > 1 and sum(_part_length(buffer, most) for buffer in written) > _CLAIMS_IN_ALL:
            most //= 2
        self.parts, size = dict[Buffer, range](), 0
        for buffer in written:
            self.parts[buffer] = range(size, size := size + _part_length(buffer, most))
        # The earliest lane has the highest ticket, and 0 is no claim.
        self.builder, self.table, self.ticket = builder, Buffer(INDEX, size), LANES - lane

    def _entry(self, buffer: Buffer, place: Value) -> Value:
        part = self.parts[buffer]
        return (place & (len(part) - 1)) + part.start

    def make(self, write: Store) -> None:
        effect(self.builder, "claim", (self._entry(write.buffer, write.place), self.ticket), self.table)

    def release(self, write: Store) -> None:
        effect(self.builder, "release", (self._entry(write.buffer, write.place),), self.table)

    def by_earlier_lane(self, buffer: Buffer, place: Value) -> Value:
        return self.builder.load(self.table, self._entry(buffer, place)) > self.ticket


def _part_length(buffer: Buffer, most: int) -> int:
    """A power of two."""
    length = 1 << (buffer.size - 1).bit_length()
    return min(length, max(_USUAL_CLAIMS, length // _ENTRIES_FOR_A_CLAIM), most)


def _differs(a: Value, b: Value) -> Value:
    """By their bits, so that a NaN equals itself and the two zeros differ."""
    if a.dtype.kind == "f" and a is not b:
        a, b = a.view(f"u{a.dtype.itemsize}"), b.view(f"u{a.dtype.itemsize}")
    return builder_of(a).false if a is b else a.differs(b)


def _only_if(condition: Value, work: Callable[[], Sequence[Value] | None], usual: Sequence[Value] = ()) -> list[Value]:
    """What `work` gives if the condition holds, and otherwise the `usual` values."""
    if condition.number is not None:
        return list((work() or ()) if condition.number else usual)
    return builder_of(condition).seldom(condition, lambda: list(work() or ()), list(usual))


class _Trial(Copier):
    """A turn that stores nothing. A write of its `log` is `taken` if it changes its place. The flag blocks the lane."""

    def __init__(self, builder: Builder, values: Mapping[Value, Value], claims: _Claims) -> None:
        super().__init__(builder, values)
        self.claims, self.log, self.depth = claims, list[Store](), 0
        self.logs_of_arms: list[list[Store]] = []

    def _in_memory(self, buffer: Buffer, place: Value) -> Value:
        # A blocked lane has missed a write, so its places may be out of range.
        return super().load(buffer, self.flag.select(0, place))

    def load(self, buffer: Buffer, place: Value) -> Value:
        return corrected(self._in_memory(buffer, place), place, [w for w in self.log if w.buffer is buffer])

    def store(self, store: Store) -> None:
        """Claim a write's place if it changes what is there, and log it. Within an inner loop, block the lane."""
        builder, wanted = self.builder, store.wanted & store.taken
        if self.depth:
            self.flag |= wanted
            return
        earlier = [write.taken for write in self.log if write.buffer is store.buffer]

        def claimed() -> list[Value]:
            # This counts as a read, so a write conflicts with an earlier lane's at the same place.
            old = self._in_memory(store.buffer, store.place)
            # After an earlier write to the array, memory may not hold what this one replaces.
            changes = functools.reduce(operator.or_, earlier, _differs(store.value, old))
            _only_if(changes, lambda: self.claims.make(store))
            return [changes]

        (changes,) = _only_if(wanted, claimed, [builder.false])
        self.log.append(store._replace(wanted=builder.true, taken=changes))

    def arm(self, arm: Block) -> list[Value]:
        length, yields = len(self.log), self.block(arm)
        self.logs_of_arms.append(self.log[length:])
        del self.log[length:]
        return yields

    def branch(self, old: Branch) -> None:
        """Copy a branch, and hand on the writes that its arms logged as further results."""
        super().branch(old)
        branch, yes, no = self.builder.block.statements[-1], self.logs_of_arms.pop(), self.logs_of_arms.pop()
        assert isinstance(branch, Branch)
        # The arms exclude each other, so their writes to one array share entries of the log, in order.
        for buffer in dict.fromkeys(write.buffer for write in no + yes):
            none = Store(
                buffer, self.builder.constant(0), self.builder.constant(0, buffer.dtype), *[self.builder.false] * 2
            )
            own = [[write for write in arm if write.buffer is buffer] for arm in (no, yes)]
            for a, b in itertools.zip_longest(*own, fillvalue=none):
                place, value = joined(branch, a.place, b.place), joined(branch, a.value, b.value)
                self.log.append(Store(buffer, place, value, self.builder.true, joined(branch, a.taken, b.taken)))

    def may_raise(self, loop: Loop) -> bool:
        return any(isinstance(s, Store) or (isinstance(s, Loop) and fixed_turns(s) is None) for s in walk([loop]))

    def goes_on(self, test: Value) -> Value:
        return test & ~self.flag

    def loop(self, old: Loop) -> None:
        self.depth += 1
        super().loop(old)
        self.depth -= 1

    def turn(self, old: Loop, new: Loop) -> None:
        """A loop of unknown length also counts its turns, and blocks the lane after too many."""
        if fixed_turns(old) is not None:
            super().turn(old, new)
            return
        turns = self.builder.variable(INDEX)
        self.flag |= turns.equals(_MOST_TURNS)
        super().turn(old, new)
        new.initial.append(self.builder.constant(0))
        new.carried.append(turns)
        new.body.yields.append(turns + 1)


class _Check(Copier):
    """Goes through a trial again, and raises the flag at a read of what an earlier lane has claimed."""

    def __init__(self, claims: _Claims) -> None:
        super().__init__(claims.builder)
        self.claims = claims

    def _is_at_risk(self, statement: Statement) -> bool:
        return isinstance(statement, Value) and statement.buffer in self.claims.parts

    def may_raise(self, loop: Loop) -> bool:
        return any(map(self._is_at_risk, walk([loop])))

    def load(self, buffer: Buffer, place: Value) -> Value:
        if buffer in self.claims.parts:
            self.flag |= self.claims.by_earlier_lane(buffer, place)
        return super().load(buffer, place)

    def is_stale(self, trial: Sequence[Statement]) -> Value:
        """The trial's values are still at hand, except those within its branches and loops."""
        for statement in trial:
            if any(map(self._is_at_risk, walk([statement]))):
                self.values.clear()
                self.statement(statement)
        return self.flag


def _sum_before(step: Value, lane: Value) -> Value:
    """The sum of the earlier lanes' steps, by adding up spans that double."""
    if step.number is not None:
        return lane.to(step.dtype) * step
    total = step
    for span in SPANS:
        total += (lane >= span).select(from_lane(total, (lane - span) & (LANES - 1)), 0)
    return total - step


def _ballot(flag: Value) -> Value:
    if flag.number is not None:
        return flag.builder.constant(2**LANES - 1 if flag.number else 0)
    return flag.builder.emit("ballot", INDEX, (flag,))


def _last_to_commit(stale: Value, ends: Value) -> Value:
    """The first lane that ends the round, or that comes before a stale one. Lane 0 is never stale."""
    lanes = (_ballot(stale) >> 1) | _ballot(ends) | (1 << (LANES - 1))
    below_the_first = ~lanes & (lanes - 1)
    return below_the_first.then("population_count")


def round_of(loop: Loop) -> Round:
    """The rounds of a loop whose test reads only what it carries, and whose counters are marked by `ahead`."""
    builder = Builder(guesses=False)
    written = list(dict.fromkeys(s.buffer for s in walk(loop.body.statements) if isinstance(s, Store)))
    # LLVM moves no load past a barrier, so those that are the same in every round are made beforehand.
    known = Copier(builder)
    for s in walk(loop.body.statements):
        if isinstance(s, Value) and s.op == "load" and s.buffer not in written and s.args[0].number is not None:
            known.statement(s)
    with builder.within() as body:
        lane = builder.emit("lane", INDEX, ())
        claims = _Claims(builder, written, lane)
        body.yields = _one_round(loop, known.values, claims, lane)
    return Round(builder.block.statements, loop._replace(body=body), claims.table)


def _one_round(loop: Loop, known: Mapping[Value, Value], claims: _Claims, lane: Value) -> list[Value]:
    """Emit the three steps of the module's docstring, and return the carried values of the last lane to commit.

    `known` holds the loads that are made before all rounds.
    """
    builder, counters = claims.builder, dict[Value, Value]()
    trial = _Trial(builder, known, claims)
    # Step 1. A counter that is marked by `ahead` is advanced by the steps of the earlier lanes.
    for statement in loop.body.statements:
        if isinstance(statement, Value) and statement.op == "ahead":
            counter, step = map(trial.value, statement.args)
            trial.values[statement] = counters[statement] = counter + _sum_before(step, lane)
        trial.statement(statement)
    # A loop hands its `carried` values from turn to turn, and its body `yields` the next ones.
    following, blocked, tried = [*map(trial.value, loop.body.yields)], trial.flag, list(builder.block.statements)
    # A lane ends the round if it is blocked, or changes a carried value other than a counter.
    counting, ends = {marked.args[0] for marked in counters}, blocked
    for old, new in zip(loop.carried, following, strict=True):
        if old not in counting:
            ends |= _differs(trial.value(old), new)
    effect(builder, "barrier")

    # Step 2, once every lane has made its claims.
    last = _last_to_commit(_Check(claims).is_stale(tried), ends)
    effect(builder, "barrier")

    # Step 3, with the claims cleared for the next round.
    for write in trial.log:
        _only_if(write.taken, functools.partial(claims.release, write))
    _only_if((lane <= last) & ~blocked, lambda: builder.block.statements.extend(trial.log))
    effect(builder, "barrier")

    # If the last lane is blocked, it now takes its turn with plain loads and stores.
    if blocked is not builder.false:
        alone = Copier(builder, {**known, **counters})
        following = _only_if(blocked & lane.equals(last), lambda: alone.block(loop.body), following)
        effect(builder, "barrier")
    return [from_lane(value, last) for value in following]
