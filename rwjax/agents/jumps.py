"""Where a move or a birth leads.

A displacement z has a density proportional to J(z) × weight(x + z) × exp(bias · z / |z|), where J is the jump's `law`:
a kernel or a length in a box, and the nearest sites on a lattice. The end is then taken with the chance `accept`.
`require(holds, memory, ...)` notes a fault in the memory, the realisation's dict of arrays, unless `holds`. A `Reader`
gives the values of formulas for one agent, and the `habitat` is its space. A *crowd* is a sum over neighbours, which
`with_crowds_summed` works out.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.domain import AXES
from ..core.types import Numeric
from ..ensemble.attempts import Memory, where
from ..ensemble.streams import U32, high_product
from ..formulas.formula import Formula
from ..formulas.intervals import Interval, Value, as_interval
from ..formulas.nodes import DRAWS
from ..space.boxes.directions import any_direction, biased_direction
from ..space.boxes.positions import Vector, dot
from .draws import Draws
from .faults import Problem, is_finite, is_rate, require
from .habitats.base import Place
from .habitats.box import Box
from .habitats.sites import Sites
from .loops import for_each, real
from .mechanisms import Jump
from .reading import DestinationReader, Reader
from .vocabulary import JUMPS

# A search for a destination gives up after so many tries, which take about a second.
_MOST_TRIES = 10**7


class Destination(NamedTuple):
    """The end of a jump, and its `displacement`. The agent either `lands` there, or `leaves` the space, or neither."""

    place: Place
    displacement: Vector
    lands: Array | bool
    leaves: Array | bool

    @property
    def names(self) -> dict[str, Value]:
        """The values of `dx`, `dy` and `dz` in a formula."""
        return dict(zip(JUMPS, self.displacement, strict=False))

    def only_if(self, taken: Array) -> "Destination":
        """The same jump, which is aborted unless it is `taken`. `leaves` stays False where no side absorbs."""
        return self._replace(lands=self.lands & taken, leaves=self.leaves is not False and self.leaves & taken)


@dataclasses.dataclass
class Jumping:
    """One jump of the reader's agent, by the mechanism with some `key`.

    `word` has 32 random bits for a direction on a lattice, and `draws` gives all other variates. `memory` notes any
    fault on the way.
    """

    jump: Jump
    key: str
    reader: Reader
    draws: Draws
    word: Array
    memory: Memory

    def destination(self) -> Destination:
        """Draw the end of the jump. A daughter without a dispersal, or without a space, is where her mother is."""
        habitat = self.reader.scene.habitat
        if isinstance(habitat, Sites):
            end = self._on_lattice(habitat)
        elif isinstance(habitat, Box) and self.jump.law is not None:
            end = self._in_box(habitat)
        else:
            no_step = (real(0),) * len(self.reader.place)
            end = Destination(self.reader.place, no_step, lands=True, leaves=False)
        return end if self.jump.accept is None else self._if_accepted(end, self.jump.accept)

    def _check(self, holds: Array, reader: Reader, argument: str, problem: Problem, value: Value) -> None:
        self.memory = require(holds, self.memory, reader, f"{self.key}.{argument}", problem, value)

    def _bias(self) -> Vector:
        """The bias vector at the origin, which is empty if the jump has none."""
        trees = [part.tree for part in self.jump.bias or ()]
        self.reader = self.reader.with_crowds_summed(*trees)
        bias = tuple(map(self.reader, trees))
        for axis, part in zip(AXES, bias, strict=False):
            self._check(is_finite(len(bias) * part**2), self.reader, f"bias.{axis}", Problem.BIAS, part)
        return bias

    def _reader_at(self, end: Destination) -> Reader:
        """A reader for the `weight` and the `accept`, which read places, fields and crowds at the end of the jump."""
        names = end.names
        if isinstance(habitat := self.reader.scene.habitat, Sites):
            # Where there is no site, fields and crowds are those of the origin, but the coordinates go on.
            along = zip(
                AXES,
                habitat.coordinates(self.reader.place),
                habitat.coordinates(end.place),
                end.displacement,
                strict=False,
            )
            names |= {
                axis: jnp.where(end.place[0] == self.reader.place[0], x + step, to) for axis, x, to, step in along
            }
        return self.reader.at(end.place, names)

    def _if_accepted(self, end: Destination, accept: Formula) -> Destination:
        reader = self._reader_at(end).with_crowds_summed(accept.tree)
        chance, is_asked = reader(accept.tree), jnp.asarray(end.lands | end.leaves)
        self._check(~is_asked | ((chance >= 0) & (chance <= 1)), reader, "accept", Problem.CHANCE, chance)
        return end.only_if(self.draws.uniform() < chance)

    def _toward(self, habitat: Sites, direction: Array) -> Destination:
        """The jump to the nearest site in one of the lattice's directions. Beyond a side its place is the origin."""
        storage, (here,) = habitat.storage, self.reader.place
        there = storage.neighbour(here, direction)
        # It is 0 if the site is empty, then come the species, and from `wall` on the marks of places that are no sites.
        state = self.reader.memory["cells"][there]
        steps = habitat.lattice.directions * habitat.lattice.step_lengths
        displacement = tuple(jnp.asarray(along)[direction] for along in steps.T)
        place = (jnp.where(state < storage.wall, there, here),)
        return Destination(place, displacement, lands=state == 0, leaves=storage.absorbs and state == storage.sink)

    def _on_lattice(self, habitat: Sites) -> Destination:
        """Draw a direction e with odds of exp(bias · e) × the weight of its site. If all odds are 0, nobody jumps.

        `units` has the unit vector of each direction. With even odds, ⌊word × their number / 2³²⌋ picks one.
        """
        units = habitat.lattice.vectors(habitat.lattice.directions)
        if self.jump.bias is None and self.jump.weight is None:
            return self._toward(habitat, high_product(self.word, len(units)))
        odds = [real(1)] * len(units)
        if self.jump.bias is not None:
            bias = self._bias()
            pulls = [sum(part * e for part, e in zip(bias, unit, strict=True) if e) for unit in units]
            odds = [jnp.exp(pull - functools.reduce(jnp.maximum, pulls)) for pull in pulls]
        if self.jump.weight is not None:
            odds = [own * weight for own, weight in zip(odds, self._weights(habitat, self.jump.weight), strict=True)]
        *cumulative, total = itertools.accumulate(odds)
        level = self.draws.uniform() * total
        direction = sum(((level >= own).astype(U32) for own in cumulative), U32(0))
        return self._toward(habitat, direction).only_if(total > 0)

    def _weights(self, habitat: Sites, weight: Formula) -> Sequence[Array]:
        """The weight of the nearest site in each direction."""

        def weigh(direction: Array, found: tuple[Memory, Array]) -> tuple[Memory, Array]:
            reader = self._reader_at(self._toward(habitat, direction)).with_crowds_summed(weight.tree)
            value = reader(weight.tree)
            memory = require(is_rate(value), found[0], reader, f"{self.key}.weight", Problem.NEGATIVE, value)
            return memory, found[1].at[direction].set(value)

        directions = len(habitat.lattice.directions)
        self.memory, weights = for_each(directions, weigh, (self.memory, jnp.zeros(directions, jnp.float64)))
        return list(weights)

    def _step(self, habitat: Box, bias: Vector, draws: Draws, memory: Memory) -> tuple[Destination, Memory]:
        """A jump by its law and its bias alone, without regard to the weight, and the memory with any fault."""
        ndim, law = habitat.domain.ndim, self.jump.law
        assert law is not None
        if isinstance(law, Formula):
            length = self.reader.drawing(draws)(law.tree)
            # `travel` is the name of the argument that gave the length: "step" or "dispersal".
            memory = require(
                is_rate(length), memory, self.reader, f"{self.key}.{self.jump.travel}", Problem.NEGATIVE, length
            )
        else:
            # A kernel makes a length, in units of its scale, from so many uniform variates.
            length = law.length(draws.uniforms(max(2, ndim)), ndim) * law.scale
        turns = draws.uniforms(2)  # For the direction. A bias in a plane takes two `more` for each try at it.
        # A bias that is not finite has been noted, and must not lead to a place that is none.
        sound = tuple(jnp.where(is_finite(dot(bias, bias)), part, 0.0) for part in bias)
        direction = biased_direction(sound, turns, draws.more(2)) if bias else any_direction(turns, ndim)
        # `stepped` applies the box's sides, so the displacement includes any reflection.
        place, displacement, leaves = habitat.stepped(self.reader.place, [length * part for part in direction])
        lands = leaves is False or ~jnp.asarray(leaves)  # `leaves` is Python's False where no side absorbs.
        return Destination(place, displacement, lands, leaves), memory

    def _in_box(self, habitat: Box) -> Destination:
        """Draw a jump in a box. A weight is met by rejection sampling.

        Jumps are drawn until one is kept, with the chance weight / (a bound on the weight of all destinations). If that
        bound is 0, nobody jumps.
        """
        bias, weight = self._bias(), self.jump.weight
        if weight is None:
            end, self.memory = self._step(habitat, bias, self.draws, self.memory)
            return end
        anywhere = self._anywhere(habitat)
        weights = as_interval(anywhere.value(weight.tree))
        self._check(is_finite(real(weights.high)), anywhere, "weight", Problem.UNBOUNDED, weights)
        self._check(real(weights.high) >= 0, anywhere, "weight", Problem.NEGATIVE, weights)

        def attempt(last: _Search) -> _Search:
            # Each try has independent draws of its own.
            draws = self.draws.fork(last.tries)
            end, memory = self._step(habitat, bias, draws, last.memory)
            reader = self._reader_at(end).with_crowds_summed(weight.tree)
            value = reader(weight.tree)
            memory = require(is_rate(value), memory, reader, f"{self.key}.weight", Problem.NEGATIVE, value)
            kept = draws.uniform() * weights.high < value
            return _Search(memory, last.tries + 1, kept, end.place, end.displacement, jnp.asarray(end.leaves))

        def goes_on(now: _Search) -> Array:
            return ~now.kept & (now.tries < _MOST_TRIES) & ~now.memory["failed"] & (weights.high > 0)

        no = jnp.asarray(False)
        first = _Search(self.memory, U32(0), no, self.reader.place, (real(0),) * habitat.domain.ndim, no)
        found = lax.while_loop(goes_on, attempt, first)
        self.memory = found.memory
        self._check(found.kept | (weights.high == 0), anywhere, "weight", Problem.HOPELESS, weights)
        leaves = habitat.domain.absorbs and found.leaves
        end = Destination(found.place, found.displacement, lands=~found.leaves, leaves=leaves)
        return end.only_if(found.kept)

    def _longest(self) -> Numeric:
        """The most that the jump's length can be."""
        law = self.jump.law
        assert law is not None
        if not isinstance(law, Formula):
            return law.reach
        return math.inf if law.tree.uses(*DRAWS) else self.reader(law.tree)

    def _anywhere(self, habitat: Box) -> DestinationReader:
        """A reader of ranges that hold for every place which the jump can reach, and every displacement.

        Along an axis on which the jump may cross a periodic side, the coordinate can be anything.
        """
        reader, longest, names = self.reader, self._longest(), dict[str, Value]()
        along = zip(habitat.coordinates(reader.place), habitat.domain.extent, habitat.domain.periodic, strict=True)
        for k, (x, (low, high), wraps) in enumerate(along):
            near = Interval(jnp.maximum(x - longest, low), jnp.minimum(x + longest, high))
            crosses = wraps and ((x - longest < low) | (x + longest > high))
            names[AXES[k]] = where(crosses, Interval(real(low), real(high)), near)
            names[JUMPS[k]] = Interval(-longest, longest) if wraps else Interval(near.low - x, near.high - x)
        return DestinationReader(
            reader.scene, reader.memory, reader.time, reader.slot, reader.place, names, origin=reader
        )


class _Search(NamedTuple):
    """The progress of drawing destinations until one is `kept`, with the last of them."""

    memory: Memory
    tries: Array
    kept: Array
    place: Place
    displacement: Vector
    leaves: Array
