"""What an agent sees of the lattice: the line of sites in one direction, and the number of agents around it.

A *cell* indexes the flattened lattice. Its state is EMPTY, that of a species, or beyond a side a `wall` or an absorbing
`sink`. A rule's `Pattern` has the states that it needs `before` it fires, from the agent's own site onwards, and may
ask for a state `behind`. A *direction* is a row of `storage.offsets`: the nearest neighbours first, and any long steps
last.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..ensemble.streams import U32
from ..space.sites.storage import Storage, Toward
from .patterns import EMPTY, Census, Pattern

_BEHIND = -1


class Line(NamedTuple):
    """The `cells` along a direction and their `states`, by place: 1 is the site ahead, and −1 the one behind."""

    cells: dict[int, Array]
    states: dict[int, Array]

    @classmethod
    def seen(
        cls, storage: Storage, patterns: Sequence[Pattern], cells: Array, here: Array, direction: Array | int
    ) -> "Line":
        """All places that some patterns read, from the cell `here`. `cells` holds the state of every cell."""
        places = [*range(1, max(len(pattern.before) for pattern in patterns))]
        if any(pattern.behind is not None for pattern in patterns):
            places.append(_BEHIND)
        if not places:
            return cls({}, {})
        is_nearest = np.arange(len(storage.offsets))[:, None] < len(storage.lattice.directions)

        def offsets_of(place: int) -> np.ndarray:
            """A row for each direction. A long step reads only where it lands, so its other places are `here`."""
            return storage.offsets if place == 1 else storage.offsets * is_nearest * place

        def find(toward: Toward) -> dict[int, Array]:
            return {place: toward(offsets_of(place), direction) for place in places}

        # `around` gives `find` the function `toward(offsets, row)`: the cell at that offset, allowing for the sides.
        found = storage.around(here, max(storage.radius, *places), find)
        return cls(found, {place: cells[cell].astype(U32) for place, cell in found.items()})

    def matches(self, pattern: Pattern, storage: Storage) -> Array | bool:
        """Whether its states are those that a pattern asks for. The agent's own site is not looked at."""
        matches: Array | bool = True
        for place, wanted in enumerate(pattern.before[1:], 1):
            # An agent may step across an absorbing side, as if the sink beyond it were an empty site.
            can_leave = wanted == EMPTY and storage.absorbs and pattern.only_moves
            matches &= _is_among(self.states[place], [wanted, storage.sink] if can_leave else [wanted])
        if pattern.behind is not None:
            sides = {storage.wall, storage.sink} if EMPTY in pattern.behind else set()
            matches &= _is_among(self.states[_BEHIND], pattern.behind | sides)
        return matches


def count_around(storage: Storage, census: Census, cells: Array, here: Array) -> Array:
    """How many sites of a census's neighbourhood about the cell `here` are in one of the states that it counts."""
    steps = census.neighbourhood.steps(storage.lattice)

    def add_up(toward: Toward) -> Array:
        states = (cells[toward(steps, j)].astype(U32) for j in range(len(steps)))
        return sum((_is_among(state, census.states).astype(U32) for state in states), U32(0))

    return storage.around(here, census.neighbourhood.radius, add_up)


def _is_among(state: Array, states: Collection[int]) -> Array:
    """`state in states`, for a traced state. Several are the bits of one word, so that there is one test."""
    if len(states) == 1:
        return state == min(states)
    bits = U32(sum(1 << own for own in states))
    return ((bits >> state) & 1) == 1
