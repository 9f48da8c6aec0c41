"""One realisation of a `HardDiscModel`: the size of its cells and buffers, its start, and its clock.

A `Store` lists up to `capacity` discs, and files them by the cells of a grid, up to `depth` in each. A realisation's
arrays are its `memory`, which is marked "full" if either overflows, and the run is then repeated with a larger store.
Time is counted in *ticks*, `ONE` = 2³⁰ to an *epoch*. A `Kind` is one species. A start has *parts*, each of which
places an `expected` number of one species, and at most `slots`, in a region of some `volume`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.domain import Domain
from ...core.errors import InputError, RunError
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.types import Values
from ...ensemble.attempts import Cursor, Memory
from ...ensemble.clocks import Clock, Epochs, flow
from ...ensemble.executors import Executor, executor_named
from ...ensemble.observables import Snapshots
from ...ensemble.odds import ONE
from ...ensemble.options import Options
from ...ensemble.process import Agents, Founders, Observable, Process, Quantity
from ...ensemble.streams import U32, Stream, substream
from ...space.boxes.cells import Store, power_of_two
from ...space.boxes.kernels import BALL, array_module, for_events
from ...space.boxes.pairs import close_pairs
from ...space.boxes.positions import Space
from ...space.boxes.starts import Ball, Box, Given, Scatter, scatters
from ...starts import StartLike
from ..process import BYTES_TO_PLACE, STORE_COPIES
from ..walkers.process import BoxProcess, check_duration
from .attempts import Attempt, Insertions, Motion, Moves, Packing
from .rules import DiscRules
from .species import Kind

# The highest volume fraction of a random start. Random sequential addition jams at 0.748, 0.547 and 0.384.
_FULLEST_START = {1: 0.7, 2: 0.5, 3: 0.32}
# The tries for each disc of a random start before it is given up.
_MOST_TRIES = 4096
# An epoch should hold about this many attempts, unless that is under one for each disc.
_EPOCH = 4096
# The random streams of a realisation. Each part of the start has one for its insertions.
_COUNTS, _MOVES, _INSERTIONS = range(3)
# The memory that it takes to plan and to place each disc of a start.
_BYTES_FOR_A_DISC = 1000.0
# A forecast beyond this is not trusted with memory; the buffers grow by `_GROWTH` if it comes true.
_LARGEST_FORECAST, _GROWTH = 2**18, 4
# Growth by more than e³⁰ is beyond any forecast, and a larger exponent could overflow.
_LARGEST_EXPONENT = 30
# A cell has room for twice what the start puts into it, and so many more: the second number if there are births.
_SPARE_IN_A_CELL, _SPARE_WITH_BIRTHS = 8, 64
# Cells are widened in steps of this factor, until there are at most so many for each disc, or else so many in all.
_WIDENING, _CELLS_FOR_A_DISC, _FEW_CELLS = 1.1, 8, 1024
# Given discs that touch but for this share of their distance do not overlap.
_ROUND_OFF = 1e-9


class Stop(NamedTuple):
    """A saved time on the continuous clock."""

    epoch: Values
    tick: Values

    @classmethod
    def after(cls, ticks: Values) -> "Stop":
        epoch, tick = np.divmod(np.round(ticks).astype(np.int64), ONE)
        return cls(epoch.astype(np.uint32), tick.astype(np.uint32))


class Origin(NamedTuple):
    """The coordinates of the founders, and how many slots are `used`."""

    points: Array
    used: Array


class Limits(NamedTuple):
    """The most that a store could ever need."""

    capacity: Values
    depth: Values


class State(NamedTuple):
    memory: Memory
    clock: Clock[Array]
    key: Array
    start: Origin | None  # for observables that follow founders


class _SizedSnapshots(Snapshots):
    """Snapshots that hold the radius of each species too, so that they can be drawn to scale."""

    def measure(self, process: Process, state: object) -> dict[str, Array]:
        process = cast(DiscProcess, process)  # It may be a scheduled one, which forwards to its first stage.
        return super().measure(process, state) | {"snapshot_radius": jnp.squeeze(process.packing.radii)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        radius = Quantity(Layout({"species": process.species} if len(process.species) > 1 else {}, "radius"))
        return super().quantities(process) | {"snapshot_radius": radius}


class DiscProcess(BoxProcess[State, Stop]):
    """Discs with their start."""

    stops: Stop
    packing: Packing
    motion: Motion
    parts: tuple[Scatter, ...]
    options: Options = eqx.field(static=True)
    limits: Limits

    @classmethod
    def of(cls, model: DiscRules, start: StartLike, times: np.ndarray, options: Options) -> "DiscProcess":
        """The process of a model from a start, with a store that suits it, and the saved times in epochs and ticks."""
        model = jax.tree.map(np.asarray, model)
        domain, kinds, parts = model.domain, model.kinds, scatters(start, model.species, model.domain)
        radii = np.array([kind.radius for kind in kinds])
        slots, first = sum(part.slots for part in parts), sum(float(part.expected) for part in parts)
        require_memory(_BYTES_FOR_A_DISC * slots, f"A start of {first:,.0f} discs", "Lower its density or its count.")
        _check_start(parts, domain, radii)

        # The most discs that there can ever be, and those that are foreseen: twice what unchecked growth gives.
        # `fitting` bounds how many discs of a kind have room in a box.
        births = max(map(_birth_rate, kinds))
        most = max(slots, kinds[radii.argmin()].fitting(domain.size)) if births else slots
        unchecked = first * math.exp(min(births * times[-1], _LARGEST_EXPONENT))
        foreseen = min(most, max(slots, min(2 * unchecked, _LARGEST_FORECAST)))
        store, limits = _store_for(kinds, parts, domain, foreseen, most)

        # All discs make attempts at the rate of the busiest species, and an epoch holds so many `attempts` of each.
        rates = np.array([float(kind.rate) + _birth_rate(kind) for kind in kinds])
        rate = rates.max()
        check_duration(rate * times[-1])
        # The length of an epoch decides which draws become which events, so it must not depend on the times.
        attempts = max(1.0, _EPOCH / max(most, 1))
        stops = Stop.after(times * rate / attempts * ONE)
        # An argument is a dict if it is given by species. `births` and `active` are the shares of a species' attempts
        # that are births, and births or jumps. `wait` is the mean number of ticks between one disc's attempts.
        own_jumps = isinstance(model.step, dict) or isinstance(model.bias, dict)
        own_rates = isinstance(model.rate, dict) or isinstance(model.birth_rate, dict)
        motion = Motion(
            jumps=tuple(kind.jump for kind in (kinds if own_jumps else kinds[:1])),
            births=None if model.birth_rate is None else np.array([_birth_rate(kind) / (rate or 1) for kind in kinds]),
            active=rates / (rate or 1) if own_rates else None,
            wait=np.array(ONE / attempts),
        )
        return cls(stops, Packing(store, radii), motion, parts, options, limits, species=model.species)

    @property
    def domain(self) -> Domain:
        return self.packing.store.space.domain

    @property
    def pair_distance(self) -> float:
        return min(10 * float(self.packing.radii.max()), super().pair_distance)

    def adapt(self, observable: Observable) -> Observable:
        if type(observable) is Snapshots:
            return _SizedSnapshots(observable.realisations)
        return super().adapt(observable)

    def init(self, key: Array) -> State:
        """The state at time 0: the given discs, and then each random part by random sequential addition."""
        (packing, parts), stream = jax.tree.map(jnp.asarray, (self.packing, self.parts)), Stream(key)
        store, executor = packing.store, executor_named(self.options.executor)
        memory, start = packing.fill(*map(jnp.asarray, _given(self.parts, self.domain))), None
        for k, part in enumerate(parts):
            if not isinstance(part.shape, Given):
                _, used = part.draw(stream.beside(_COUNTS).key, k, self.domain)
                more = used.sum(dtype=U32)
                tries = jnp.minimum(more, ONE // _MOST_TRIES) * _MOST_TRIES
                insertions = Insertions(packing, part, stream.beside(_INSERTIONS + k), memory["agents"] + more, tries)
                memory = executor.whole(functools.partial(_placed, executor, insertions), memory)
        if self.options.tracked:
            origin = store.space.decode(store.positions(memory))[: 1 + sum(part.slots for part in parts)]
            memory["travel"], start = jnp.zeros(origin.shape), Origin(origin, memory["agents"])
        return State(memory, Clock(U32(0), Cursor.first()), jnp.stack(stream.beside(_MOVES).key), start)

    def advance(self, state: State, stop: Stop) -> State:
        executor, stream = executor_named(self.options.executor), Stream(state.key, self.options.generator)
        packing, motion = for_events((self.packing, self.motion), self.domain.ndim)
        epochs = _Epochs(packing, motion, stream, stop)
        memory, clock = executor.whole(lambda now: flow(executor, epochs, *now), (state.memory, state.clock))
        return state._replace(memory=memory, clock=clock)

    def resumed(self, state: State, stop: Stop) -> State:
        # Epochs are counted at this stage's rate, so their numbers may come again. No draw has this counter.
        clock = Clock(jnp.asarray(stop.epoch), state.clock.cursor.rewound()._replace(spent=jnp.asarray(stop.tick)))
        return state._replace(clock=clock, key=substream(state.key, U32(2**32 - 1), U32(2**32 - 1)))

    @classmethod
    def sharing(cls, stages: Sequence["DiscProcess"]) -> list["DiscProcess"]:
        """The stages of a schedule, which all take the store and the epochs of the one that can have the most discs."""
        roomiest = max(stages, key=lambda stage: (float(stage.limits.capacity), stage.packing.store.capacity))

        def shared(stage: DiscProcess) -> DiscProcess:
            ticks = (stage.stops.epoch * float(ONE) + stage.stops.tick) * (roomiest.motion.wait / stage.motion.wait)
            motion = dataclasses.replace(stage.motion, wait=roomiest.motion.wait)
            return dataclasses.replace(roomiest, stops=Stop.after(ticks), motion=motion)

        return list(map(shared, stages))

    def memory(self) -> int:
        return STORE_COPIES * self.packing.store.nbytes + BYTES_TO_PLACE * sum(part.slots for part in self.parts)

    def overflowed(self, state: State) -> Array:
        return state.memory["full"]

    def grown(self) -> "DiscProcess":
        """The process with a larger store, after an overflow. If that cannot help, the start has found no room."""
        old = self.packing.store
        capacity = min(_GROWTH * old.capacity, power_of_two(float(self.limits.capacity)))
        depth = min(_GROWTH * old.depth, power_of_two(float(self.limits.depth)))
        store = dataclasses.replace(old, capacity=capacity, depth=min(depth, capacity))
        if (store.capacity, store.depth) == (old.capacity, old.depth):
            order = "list the largest species first, " if len(self.species) > 1 else ""
            raise RunError(
                f"The discs of the start found no room. Lower its density or count, {order}or give their Positions."
            )
        if not store.fits():  # Its arrays must fit in memory, and its indices in 32 bits.
            raise RunError(
                f"The discs outgrew this memory, or those of the start found no room among {old.capacity:,} places. "
                "Stop at an earlier time, or thin the start."
            )
        return dataclasses.replace(self, packing=Packing(store, self.packing.radii))

    def agents(self, state: State) -> Agents:
        store = self.packing.store
        alive = store.listed.alive(state.memory, store.capacity)
        agents = self.listed(store.space, store.positions(state.memory), alive)
        return agents._replace(species=state.memory["species"].astype(jnp.int32) * alive) if store.labels else agents

    def population(self, state: State) -> Array:
        return super().population(state) if len(self.species) > 1 else state.memory["agents"][None].astype(jnp.int64)

    def founders(self, state: State) -> Founders:
        assert state.start is not None
        origin, count = state.start
        present = jnp.arange(len(origin), dtype=U32) < count
        species = self.agents(state).species[: len(origin)] * present
        return Founders(origin, state.memory["travel"], species, present, present)


def _birth_rate(kind: Kind) -> float:
    return 0.0 if kind.birth_rate is None else float(kind.birth_rate)


def _given(parts: Sequence[Scatter], domain: Domain) -> tuple[Values, np.ndarray]:
    """The coordinates and the species of the discs whose positions are given."""
    given = [part for part in parts if isinstance(part.shape, Given)]
    rows = [np.zeros((0, domain.ndim)), *(part.shape.points for part in parts if isinstance(part.shape, Given))]
    species = np.repeat([part.species for part in given], [part.slots for part in given]).astype(np.uint32)
    return array_module(rows).concatenate(rows), species


def _placed(executor: Executor, insertions: Insertions, memory: Memory) -> Memory:
    """The memory after some insertions. If they did not all find room it counts as full, and the run is repeated."""
    memory, _ = executor.run(insertions, memory, Cursor.first(), ~memory["full"])
    return memory | {"full": memory["full"] | (memory["agents"] < insertions.target)}


@dataclasses.dataclass
class _Epochs(Epochs[Memory, Array, Attempt]):
    """Epochs of one length, known by their number, up to a stop."""

    packing: Packing
    motion: Motion
    stream: Stream
    stop: Stop

    def attempts(self, state: Memory, clock: Clock[Array]) -> tuple[Moves, Array]:
        stops = clock.epoch >= self.stop.epoch
        budget = jnp.where(stops, self.stop.tick, U32(ONE))
        return Moves(self.packing, self.motion, self.stream, clock.epoch, budget), stops

    def following(self, state: Memory, clock: Clock[Array]) -> Clock[Array]:
        return Clock(clock.epoch + 1, clock.cursor.rewound())

    def can_go_on(self, state: Memory) -> Array:
        return (state["agents"] > 0) & ~state["full"]


def _store_for(
    kinds: Sequence[Kind], parts: Sequence[Scatter], domain: Domain, foreseen: float, most: float
) -> tuple[Store, Limits]:
    """A store for the discs that are `foreseen`, and its limits if it grows to hold the `most` that there can be."""
    radii = np.array([kind.radius for kind in kinds])
    several, has_births = len(kinds) > 1, any(map(_birth_rate, kinds))
    shape = _cells(domain, 2 * radii.max(), foreseen)
    sides, capacity = domain.size / shape, power_of_two(foreseen + 2)

    # The mean number of discs in a cell, where the start is densest.
    crowd = max((float(part.expected / part.volume) for part in parts if part.volume), default=0) * sides.prod()
    usual = power_of_two(2 * crowd * len(kinds) + (_SPARE_WITH_BIRTHS if has_births else _SPARE_IN_A_CELL))
    # No cell can hold more discs than `fitting` allows for the smallest species.
    deepest = power_of_two(min(kinds[int(radii.argmin())].fitting(sides), most + 1))
    # Births may fill a cell. But among sizes that differ much, one that is full of the smallest is too deep for now.
    depth = min(deepest, capacity, deepest if has_births and not several else usual)

    # `labels` are what a store keeps of each disc beside its position.
    labels, cells = ("species",) if several else (), power_of_two(shape.prod() + 1)
    store = Store(Space(domain), labels, capacity, cells, depth, shape.astype(np.uint32))
    if not store.fits():
        raise InputError(f"{foreseen:,.0f} discs do not fit in memory. Use fewer, or a smaller domain.")
    return store, Limits(np.array(most + 2, float), np.array(deepest, float))


def _cells(domain: Domain, diameter: float, agents: float) -> np.ndarray:
    """The cells along each axis: two diameters wide, or wider if there would be many for each disc."""
    width = 2 * diameter + 8 * max(Space(domain).unit)  # A few units more allow for the rounding of positions.
    while (shape := np.maximum(domain.size // width, 1)).prod() > max(_CELLS_FOR_A_DISC * agents, _FEW_CELLS):
        width *= _WIDENING
    return shape.astype(int)


def _check_start(parts: Sequence[Scatter], domain: Domain, radii: np.ndarray) -> None:
    """Refuse given positions that overlap, and random ones that are too dense to be placed one by one."""
    ndim, (given, species) = domain.ndim, map(np.asarray, _given(parts, domain))
    # Near pairs come in batches: the indices of the two discs, and their `gaps` by (axis, pair).
    for i, j, gaps in close_pairs(given, domain, 2 * radii.max()) if len(given) > 1 else ():
        closest = radii[species[i]] + radii[species[j]]
        for k in np.flatnonzero(np.linalg.norm(gaps, axis=0) <= closest * (1 - _ROUND_OFF)):
            raise InputError(
                f"The discs at {given[i[k]].tolist()} and {given[j[k]].tolist()} overlap: their centres are under the "
                f"sum of their radii, {closest[k]:g}, apart. Move them apart, or lower the radius."
            )
    # A `poisson` part has a random number of discs. `BALL` has the volume of a ball of radius 1.
    for part in (part for part in parts if not isinstance(part.shape, Given) and (part.poisson or part.slots > 1)):
        # Discs reach beyond the region that holds their centres, except round a periodic axis.
        room, diameter = float(part.volume), 2 * radii[part.species]
        volume = BALL[ndim] * (diameter / 2) ** ndim
        if isinstance(part.shape, Box):
            room = np.minimum(part.shape.sides + diameter, domain.size + diameter * ~np.array(domain.periodic)).prod()
        elif isinstance(part.shape, Ball):
            room = BALL[ndim] * (part.shape.radius + diameter / 2) ** ndim
        if (fraction := float(part.expected) * volume / room) > _FULLEST_START[ndim]:
            raise InputError(
                f"The start would fill {fraction:.0%} of its room, and discs placed at random can fill "
                f"{_FULLEST_START[ndim]:.0%}. Lower its count or its density, which is in discs per unit volume and "
                "is 1 unless given, or give their Positions."
            )
