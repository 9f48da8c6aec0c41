"""The translation of a loop that carries arrays: small ones as scalars, and large ones in a buffer, their *home*.

A *buffer* is a flat array in memory, and `renew` says that its contents have changed. A `Stored` array is a buffer with
writes that are not yet made. `space` is the state of the translation: its `builder` appends statements, `owned` holds
the buffers that may be changed here, and `depth` counts the loops around them.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from .arrays import SMALL, TINY, Array, Stored, listed_like
from .overlays import Overlay
from .program import Buffer, Loop, Value
from .workspace import Carry, Workspace

# A write to an overlay costs about as much as copying so many entries.
_OVERLAID = 8


def carried_through(
    space: Workspace,
    initial: Sequence[Array],
    test: Callable[[list[Array]], Value],
    body: Callable[[list[Array]], Sequence[Array]],
    fixed: Sequence[bool],
    width: int = 0,
    turns: int = 1,
) -> list[Array]:
    """Emit a loop that replaces some arrays by their `body` while their `test` holds, and return what they become.

    The body hands on the `fixed` ones as they are. The loop is known to make so many `turns` at least. If they are
    independent, a `width` above 0 asks for that many at once, as a vector.
    """
    builder = space.builder
    # A `Value` is a scalar of the program. Each entry of a small array becomes a variable of the loop.
    scalars, homes = _placed(space, {k: array for k, array in enumerate(initial) if not fixed[k]}, turns)
    variables = {k: [builder.variable(value.dtype) for value in values] for k, values in scalars.items()}
    all_variables = [variable for own in variables.values() for variable in own]

    def as_a_turn_finds_them() -> list[Array]:
        for buffer in homes.values():
            buffer.renew()
        arrays = {k: listed_like(initial[k], own) for k, own in variables.items()}
        arrays |= {k: Stored(builder, initial[k].shape, buffer) for k, buffer in homes.items()}
        return [arrays.get(k, array) for k, array in enumerate(initial)]

    # The test may change no buffer from outside, and the body only the homes.
    outside, space.owned, space.depth = space.owned, set(), space.depth + 1
    # `within` gathers the statements that follow into a block. The body's `yields` are the variables' next values.
    with builder.within() as testing:
        testing.yields = [test(as_a_turn_finds_them())]
    space.owned = set(homes.values())
    with builder.within() as block, _bounded_by(testing.yields[0], all_variables):
        following = body(as_a_turn_finds_them())
        block.yields = [value for k in variables for value in following[k].entries()]
        space.store([(buffer, following[k]) for k, buffer in homes.items()])
    space.owned, space.depth = outside, space.depth - 1
    first_values = [value for own in scalars.values() for value in own]
    builder.block.statements.append(Loop(first_values, all_variables, testing, block, width))
    return as_a_turn_finds_them()


def _placed(space: Workspace, arrays: dict[int, Array], turns: int) -> tuple[dict[int, list[Value]], dict[int, Buffer]]:
    """By their positions in the loop, the entries of the small arrays, and buffers that hold the large ones.

    A large array stays in its own buffer if the loop may change that. Otherwise an inner loop gets an overlay, if that
    is cheaper than the copy which any other gets. An *overlay* holds only the entries that are written.

    `space.overwrote` notes which `Carry`, an array of this loop, ends a buffer's contents. If those are read later, the
    translation starts again with that carry in `space.spared`, and the array gets the next safer kind of home.
    """
    scalars, homes, in_place = {}, dict[int, Buffer](), []
    for k, array in arrays.items():
        itself, overlaid = Carry(space.path, k), Carry(space.path, k, overlay=True)
        is_worth_an_overlay = space.depth > 0 and array.size > max(SMALL, _OVERLAID * turns)
        # An array that is in memory already must be smaller still to be worth carrying as scalars.
        if array.size <= (TINY if isinstance(array, Stored) else SMALL):
            scalars[k] = array.entries()
        elif (
            isinstance(array, Stored)
            and array.buffer in space.owned - set(homes.values())
            and itself not in space.spared
        ):
            homes[k] = array.buffer
            space.overwrote[array.buffer.version] = itself
            in_place.append((array.buffer, array))
        elif isinstance(array, Stored) and is_worth_an_overlay and overlaid not in space.spared:
            homes[k] = Overlay(array)
            space.owned.add(homes[k])
            space.overwrote.setdefault(array.version, overlaid)
        else:
            homes[k] = space.copy(array).buffer
    space.store(in_place)
    return scalars, homes


@contextlib.contextmanager
def _bounded_by(test: Value, variables: Sequence[Value]) -> Iterator[None]:
    """Meanwhile, lower the upper bound `most` of each variable that a loop's test holds below some number."""
    before, terms = [variable.most for variable in variables], [test]
    for term in terms:
        if term.op == "and":
            terms += term.args
        elif term.op == "lt" and term.args[0] in variables:
            variable, end = term.args
            if variable.most and end.most:
                variable.most = min(variable.most, end.most - 1)
    yield
    for variable, most in zip(variables, before, strict=True):
        variable.most = most
