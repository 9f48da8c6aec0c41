"""Loops between rounds whose turns are independent, such as those over all cells. The lanes of a warp share the turns.

Such a loop counts up by 1 to a fixed end. All else that it carries is a sum or a maximum of whole numbers, which is the
same in any order. No turn touches a place that another writes: either that is plain from the places, or the loop says
so with `independently`.

A *warp* is a GPU's group of 32 threads, its *lanes*, and a *place* is an index into a flat array. A loop's `carried`
values become what its `body` yields while its `test` holds. A `Value` is the result of an `op` on some `args`. Its
`number` is None unless it is a constant, and `most` is an upper bound of it, if one is known.
"""

import collections
import operator
from collections.abc import Callable
from typing import NamedTuple

from .building import Builder
from .copying import Copier
from .lanes import LANES, SPANS, from_lane
from .program import INDEX, Loop, Statement, Store, Value, defined_in, used_in, walk

# A loop whose length varies is worth sharing only if it can be this long. Those over an agent's neighbours are not.
_LONG = 8 * LANES
# Nothing is known of an end that can be this large, and a lane's counter might wrap around before it.
_UNBOUNDED = 2**31

Combine = Callable[[Value, Value], Value]


class Spread(NamedTuple):
    """The `statements` that every lane runs in place of a loop. They leave its carried values in `results`."""

    statements: list[Statement]
    results: dict[Value, Value]


def spread_of(loop: Loop) -> Spread | None:
    """The statements by which the lanes share a loop, or None unless the loop is long and its turns are independent."""
    test, following = loop.test.yields[0], dict(zip(loop.carried, loop.body.yields, strict=True))
    if test.op != "lt" or loop.test.statements != [test] or test.args[0] not in following:
        return None
    counter, end = test.args
    step = following.pop(counter)
    counts_up = counter.dtype == INDEX and step.op == "add" and step.args[0] is counter and step.args[1].number == 1
    is_long = (_LONG if end.number is None else LANES) <= (end.most or 0) < _UNBOUNDED
    if not counts_up or not is_long or end in loop.carried:
        return None
    uses = collections.Counter([*used_in(loop.body.statements), *loop.body.yields])
    totals = {old: combine for old, new in following.items() if (combine := _combining(old, new, uses))}
    if len(totals) < len(following) or not _has_independent_turns(loop, counter):
        return None
    return _shared_out(loop, counter, totals)


def _larger(a: Value, b: Value) -> Value:
    return (a < b).select(b, a)


def _combining(old: Value, new: Value, uses: collections.Counter[Value]) -> Combine | None:
    """The sum or the maximum of whole numbers, if a turn does nothing else with a value that it carries."""
    if old.dtype.kind not in "iu" or old not in new.args or uses[new] != 1:
        return None
    if new.op == "add" and uses[old] == 1:
        return operator.add
    if new.op == "select" and uses[old] == 2:
        is_less, larger, smaller = new.args
        if is_less.op == "lt" and is_less.args == (smaller, larger) and uses[is_less] == 1:
            return _larger
    return None


def _has_independent_turns(loop: Loop, counter: Value) -> bool:
    """Whether the loop says so, or else each array that it writes is touched only at the counter's own place."""
    # `walk` also enters branches and inner loops. A `Store` writes at a `place` of an array, its `buffer`.
    inside = list(walk(loop.body.statements))
    if any(isinstance(s, Store) for inner in inside if isinstance(inner, Loop) for s in walk([inner])):
        return False  # It may be filling scratch space, which the lanes would share.
    # The values that may differ from one turn to the next.
    varying = {counter}
    for value in defined_in(loop.body.statements):
        # A "variable" is set by a branch or a loop, and a "load" reads an array, at the place that is its first arg.
        if value.op in ("variable", "load") or varying.intersection(value.args):
            varying.add(value)
    stores = [s for s in inside if isinstance(s, Store)]
    if any(isinstance(s, Value) and s.op == "independently" for s in loop.body.statements):
        return all(store.place in varying for store in stores)  # Scratch space again, if not.
    place_in = {store.buffer: _unconverted(store.place) for store in stores}
    touched = [(store.buffer, store.place) for store in stores]
    touched += [(s.buffer, s.args[0]) for s in inside if isinstance(s, Value) and s.buffer in place_in]
    is_alike = all(_unconverted(place) is place_in[buffer] for buffer, place in touched)
    return is_alike and all(_follows(place, counter, varying) for place in place_in.values())


def _unconverted(place: Value) -> Value:
    """Without the conversions between types that can hold any index."""
    while place.op == "convert" and place.args[0].dtype.kind in "iu" and place.args[0].dtype.itemsize >= INDEX.itemsize:
        (place,) = place.args
    return place


def _follows(place: Value, counter: Value, varying: set[Value]) -> bool:
    """Whether a place is the counter, plus any values that are the same in every turn."""
    terms = [arg for arg in place.args if arg in varying]
    if place.op == "add" and len(terms) == 1:
        return _follows(_unconverted(terms[0]), counter, varying)
    return place is counter


class _OwnWrites(Copier):
    def store(self, store: Store) -> None:
        # An unwanted write would store the old value again, perhaps over another lane's.
        super().store(store._replace(wanted=self.builder.true, taken=store.wanted & store.taken))


def _shared_out(loop: Loop, counter: Value, totals: dict[Value, Combine]) -> Spread:
    """Lane k takes the turns k, k + 32 and so on. `totals` says how each other carried value is combined.

    Only lane 0 keeps the initial value of a sum, so that it counts once. In the end the lanes exchange their totals
    over distances that double, which leaves the whole in each. The counter's result is what the serial loop would
    leave.
    """
    # The `builder` collects the new statements. The `copier` copies old ones into it, and gives each value's copy.
    builder = Builder(guesses=False)
    copier, lane = _OwnWrites(builder), builder.emit("lane", INDEX, ())
    initial = {old: copier.value(first) for old, first in zip(loop.carried, loop.initial, strict=True)}
    results = {counter: _larger(initial[counter], copier.value(loop.test.yields[0].args[1]))}
    initial[counter] += lane
    initial |= {old: lane.equals(0).select(initial[old], 0) for old in totals if totals[old] is operator.add}

    copier.loop(loop._replace(initial=list(initial.values())))
    # The copy of the loop, whose counter is now made to step by the number of lanes.
    own = builder.block.statements[-1]
    assert isinstance(own, Loop)
    with builder.within(own.body):
        own.body.yields[loop.carried.index(counter)] = copier.value(counter) + LANES

    for old, combine in totals.items():
        results[old] = copier.value(old)
        # `from_lane` reads another lane's value: here that of the lane whose number differs in the bit `span`.
        for span in SPANS:
            results[old] = combine(results[old], from_lane(results[old], lane ^ span))
    return Spread(builder.block.statements, results)
