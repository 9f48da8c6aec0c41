"""Agents on a lattice, one to a site at most.

A *slot* is an agent's index in the arrays of the *memory*, and a *cell* is a site's index in the flattened lattice. A
*crowd* is a sum over an agent's neighbours. Each adds a *strength* to it, and a *slope* to its gradient along each
axis. A *step* is a displacement in sites, which on hexagons counts half rows along y.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.errors import InputError
from ...core.types import Numeric, Values
from ...ensemble.aliases import alias_table
from ...ensemble.attempts import Memory, with_entry
from ...ensemble.streams import U32
from ...space.boxes.cells import power_of_two
from ...space.boxes.kernels import Kernel, TopHat
from ...space.boxes.positions import Vector
from ...space.lists import AgentList, Row
from ...space.sites.geometry import Lattice
from ...space.sites.neighbourhoods import Neighbourhood
from ...space.sites.placement import Placement
from ...space.sites.storage import Storage, listing, relocated, unlisting
from ..covered import RIM, other_sites, periods_of, with_rim_inside
from ..loops import for_each, real, when
from ..surroundings import Crowd
from .base import Census, Habitat, Neighbour, Place, Reach, Total

# The most sites that a crowd may cover, since each sum visits them all.
_WIDEST = 40_000
# The box around a kernel has under so many times the sites that the kernel covers.
_BOX_OVER_BALL = 4


class Sites(Habitat):
    """Agents on a lattice, in the flat array of a `Storage`.

    In the memory, `cells` has the state of each site: 0 if it is empty, and else its agent's species + 1. `at` has each
    agent's cell, and `owner` each cell's agent. `given` has the traits that the start gives, by column and cell.
    """

    placement: Placement
    # Whether to keep the slot of each cell's agent, without which a neighbour has only a species.
    knows_owners: bool = eqx.field(static=True)
    given: dict[str, Values]

    @property
    def storage(self) -> Storage:
        return self.placement.storage

    @property
    def lattice(self) -> Lattice:
        return self.storage.lattice

    @property
    def listed(self) -> AgentList:
        return AgentList("count", ("at", *dict(self.columns)))

    def begin(self, key: Array, executor: str) -> Memory:
        memory = self.placement.place(key, executor)
        at, alive = memory["at"], self.listed.alive(memory, self.capacity)
        known = {name: jnp.asarray(values)[at] for name, values in self.given.items()}
        memory |= self._blank(self.capacity, known | {"species": jnp.where(alive, memory["cells"][at] - 1, 0)})
        if self.knows_owners:
            size, slots = self.storage.size, jnp.arange(self.capacity, dtype=U32)
            memory["owner"] = jnp.zeros(size, U32).at[jnp.where(alive, at, size)].set(slots, mode="drop")
        return memory

    def place(self, memory: Memory, slot: Array) -> Place:
        return (memory["at"][slot],)

    def coordinates(self, place: Place) -> Vector:
        steps, lengths = self.storage.coordinates(place[0]), self.lattice.step_lengths
        return tuple(origin + real(steps[k]) * lengths[k] for k, origin in enumerate(self.lattice.origin))

    def gap(self, start: Place, end: Place) -> Vector:
        domain = self.lattice.domain
        gaps = zip(self.coordinates(start), self.coordinates(end), domain.size, domain.periodic, strict=True)
        return tuple(b - a - size * jnp.round((b - a) / size) if wraps else b - a for a, b, size, wraps in gaps)

    def shifted(self, cell: Array, step: Array) -> Array:
        """The cell at any step from another, in the units of the lattice's directions, or else one beyond a side."""
        lattice, index = self.lattice, list(self.storage.coordinates(cell) + step)
        if lattice.hexagonal:  # From half steps along y to rows. Odd columns lie half a row higher.
            index[1] = (index[1] - (index[0] & 1)) >> 1
        for k, (n, wraps) in enumerate(zip(lattice.shape, self.storage.wraps, strict=True)):
            index[k] = index[k] % n if wraps else jnp.clip(index[k], -1, n)
        return jnp.asarray(self.storage.cell(index)).astype(U32)

    def added(self, memory: Memory, place: Place, row: Row) -> Memory:
        slot = self.population(memory)
        memory = listing(self.listed.written(memory, slot, row), place[0])
        return with_entry(memory, "cells", place[0], row.get("species", 0) + 1)

    def removed(self, memory: Memory, slot: Array) -> Memory:
        return unlisting(with_entry(memory, "cells", memory["at"][slot], 0), slot, self.listed)

    def moved(self, memory: Memory, slot: Array, place: Place) -> Memory:
        state = self.species(memory, slot) + 1
        memory = with_entry(with_entry(memory, "cells", memory["at"][slot], 0), "cells", place[0], state)
        return relocated(memory, slot, place[0])

    def written(self, memory: Memory, slot: Array, row: Row) -> Memory:
        if "species" in row:
            memory = with_entry(memory, "cells", memory["at"][slot], row["species"] + 1)
        return super().written(memory, slot, row)

    @property
    def nbytes(self) -> int:
        # Each agent has 4 bytes in `at`. Each cell has 1 for its state, and 4 for its `owner`.
        return super().nbytes + 4 * self.capacity + 5 * self.storage.size


class SiteReach(Reach[Sites]):
    """The `steps` from a site to those that a crowd covers, each with its strength and its slopes.

    The first `rows` steps have a strength, and the first `sloping` have a slope. If the former are the `nearest` sites,
    they come in the order of the lattice's directions. `keep` and `alias` are Walker's alias table, which takes a step
    in proportion to its strength.
    """

    nearest: bool = eqx.field(static=True)
    steps: Values
    rows: Values
    sloping: Values
    strengths: Values
    slopes: Values
    total: Values
    keep: Values
    alias: Values

    @classmethod
    def of(cls, crowd: Crowd, lattice: Lattice, key: str) -> "SiteReach":
        """The tables of a crowd, which `key` names in an error.

        A crowd without a kernel counts the agents within its `radius` of steps. The tables are padded to a power of
        two, so that crowds of like size share their compiled code.
        """
        if crowd.kernel is None:
            around = Neighbourhood(crowd.radius)
            around.check(lattice, key, _WIDEST)
            counted = lattice.directions if crowd.radius == 1 else around.steps(lattice)
            steps, strengths, slopes = _counting(counted, lattice)
            rows = len(counted)
        else:
            steps, strengths, slopes = _weighing(crowd.kernel, lattice, key)
            rows = len(steps)
        nearest = crowd.kernel is None and crowd.radius == 1
        spare = power_of_two(len(steps)) - len(steps)
        strengths = np.pad(strengths, (0, spare))
        # The nearest sites are all as strong, so `candidate` picks one by the table's length, which is left unpadded.
        keep, alias = alias_table(strengths[:rows] if nearest else strengths)
        return cls(
            nearest=nearest,
            steps=np.pad(steps.astype(np.int32), ((0, spare), (0, 0))),
            rows=np.array(rows, np.uint32),
            sloping=np.array(len(steps), np.uint32),
            strengths=strengths,
            slopes=np.pad(slopes, ((0, spare), (0, 0))),
            total=np.asarray(strengths.sum()),
            keep=keep,
            alias=alias.astype(np.uint32),
        )

    def _neighbour(self, habitat: Sites, memory: Memory, cell: Array, row: Array, near: bool) -> tuple[Array, Array]:
        """The slot and the cell at one of the steps from a cell."""
        cell = habitat.storage.neighbour(cell, row) if near else habitat.shifted(cell, self.steps[row])
        return (memory["owner"][cell] if habitat.knows_owners else U32(0)), cell

    def fold(
        self,
        habitat: Sites,
        memory: Memory,
        slot: Array,
        place: Place,
        add: Callable[[Total, Neighbour], Total],
        total: Total,
        slopes: bool = False,
    ) -> Total:
        """`total = add(total, neighbour)` for each agent at one of the steps from a place, but that in `slot`.

        With `slopes`, each neighbour brings its slopes too, and the steps that have only a slope are visited as well.
        """
        # If `near`, the loop runs over the lattice's own directions, and needs no table to find a cell or a strength.
        near, own, lengths = self.nearest and not slopes, memory["at"][slot], habitat.lattice.step_lengths

        def one(row: Array, total: Total) -> Total:
            other, cell = self._neighbour(habitat, memory, place[0], row, near)
            state = memory["cells"][cell]
            gap = tuple(real(along) * length for along, length in zip(self.steps[row], lengths, strict=True))
            strength = 1.0 if near else self.strengths[row]
            found = Neighbour(other, state.astype(U32) - 1, gap, strength, list(self.slopes[row]) if slopes else ())
            # `when(condition, f, total)` is `f()` if the condition holds, and otherwise `total`.
            return when(jnp.asarray(habitat.storage.occupied(state) & (cell != own)), lambda: add(total, found), total)

        rows = len(habitat.lattice.directions) if near else jnp.asarray(self.sloping if slopes else self.rows)
        return for_each(rows, one, total)

    def ceiling(self, census: Census) -> Numeric:
        return self.total

    def candidate(self, habitat: Sites, memory: Memory, slot: Array, level: Array, keep: Array) -> tuple[Array, Array]:
        """Take a step in proportion to its strength. Give the slot there, and whether it is another agent's."""
        spot = level * (len(self.keep) / self.total)
        row = jnp.minimum(spot.astype(U32), len(self.keep) - 1)
        if not self.nearest:
            row = jnp.where(spot - row < self.keep[row], row, self.alias[row])
        other, cell = self._neighbour(habitat, memory, memory["at"][slot], row, self.nearest)
        return other, jnp.asarray(habitat.storage.occupied(memory["cells"][cell]) & (other != slot))


def _counting(steps: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps, strengths and slopes of a plain count. Its gradient is the central difference between sites."""
    # The sites that the count covers, and those that it would also cover from a nearest site.
    within = {*map(tuple, steps.tolist()), (0,) * lattice.ndim}
    beyond = {tuple(np.add(step, way).tolist()) for step in within for way in lattice.directions} - within
    listed = np.array([*steps.tolist(), *sorted(beyond)])
    # By site and direction, whether the site would be counted after a step that way.
    counted = np.array([[tuple(step - way) in within for way in lattice.directions] for step in listed], float)
    vectors = lattice.directions * lattice.step_lengths
    strengths = (np.arange(len(listed)) < len(steps)).astype(float)
    return listed, strengths, counted @ vectors / (vectors**2).sum(axis=0)


def _weighing(kernel: Kernel, lattice: Lattice, key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps, strengths and slopes of a kernel. Across a periodic side, each site counts at its nearest image.

    There is a row for each other site within the kernel's reach. A slope is the derivative of the strength as the
    central site moves, with a column for each axis. `key` names the crowd in an error.
    """
    # A period is the number of steps across the lattice. `RIM` is a tiny share that allows for rounding.
    lengths, periods, reach, spans = lattice.step_lengths, periods_of(lattice), float(kernel.reach), []
    for n, length, wraps in zip(periods, lengths, lattice.domain.periodic, strict=True):
        most = int(min(reach * (1 + RIM) / length, n))
        back, ahead = ((n - 1) // 2, n // 2) if wraps else (n, n)
        spans.append(range(-min(most, back), min(most, ahead) + 1))
    if np.prod([float(len(span)) for span in spans]) > _BOX_OVER_BALL * _WIDEST:
        raise InputError(f"The kernel of {key} covers more than the limit of {_WIDEST:,} sites. Narrow it.")
    steps, distances = other_sites(lattice, spans)
    # A site that lies exactly at the reach is moved just inside, and so counts.
    distances = np.asarray(with_rim_inside(distances, reach))
    steps, distances = steps[distances < reach], distances[distances < reach]
    if not len(steps):
        raise InputError(f"The kernel of {key} reaches no other site. Widen it to the lattice's spacing or more.")
    slope = 0 * distances if isinstance(kernel, TopHat) else np.asarray(kernel.slope(distances / kernel.scale))
    pull = -np.asarray(kernel.height(lattice.ndim) / kernel.scale) * slope / distances
    # Half a period away a site's two images pull opposite ways.
    is_between = np.array(lattice.domain.periodic) & (2 * steps == periods)
    return steps, np.asarray(kernel.density(distances, lattice.ndim)), pull[:, None] * steps * lengths * ~is_between
