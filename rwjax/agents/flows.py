"""One time step of the Flows and the Forces, by Euler and Maruyama's method: X gains velocity × dt + noise × √dt × ξ.

All that they read is the state before the step. So it is first `prepared` for all agents, and then `advanced`. For each
quantity that changes, the memory has scratch arrays with each agent's `velocity` and its `kick` by noise. The *memory*
is a realisation's dict of arrays, a *slot* is an agent's index in them, and a *row* has some of one agent's entries by
name. A `Reader` gives the values of formulas for one agent.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import AXES
from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import U32, Stream, unit
from ..ensemble.variates import normal_pair
from ..ensemble.waits import exponential
from ..formulas.formula import Formula
from ..space.boxes.positions import Vector
from . import leeway
from .continuous import Flow, Force
from .edits import counted, travelled
from .faults import Problem, is_finite, require
from .forces import Forces
from .habitats.base import trait_column
from .habitats.box import Box
from .loops import for_each, from_ordered_bits, ordered_bits, rarely, real
from .reading import Reader
from .statement import Statement, key_of
from .world import Scene

# The length of the step is checked on so many agents in each of the first steps, which short runs need. Later on one.
_SAMPLED, _FIRST_STEPS = 16, 16
# A prime, by which the agents that are sampled are spread over the list.
_STRIDE = 7919
# The golden ratio's fraction, in 32 bits. Its multiples vary the rounding of positions from step to step, and so evenly
# that the errors do not add up. Otherwise a slow drift would be rounded the same way each time.
_GOLDEN = 0x9E3779B9
# The first label of the streams that decide whether a path touched a side. Those of the noise come before.
_BRIDGES = 2**16
# A step is too long if it changes the velocities by over this share, since Euler's method then goes far astray.
_MOST_CHANGE = 0.5
# The name under which all axes are checked together.
PLACE = "place"


def changing(model: Statement) -> list[str]:
    """The axes and the traits that change continuously. If any axis does, all are listed."""
    names = model.flowing
    axes = list(AXES[: model.ndim])
    moves = bool(model.numbered(Force) or names.intersection(axes))
    return (axes if moves else []) + sorted(names.difference(axes))


def step_check_groups(model: Statement) -> dict[str, list[str]]:
    """The quantities that are checked together for the length of the step: all the axes, and each trait alone."""
    groups = itertools.groupby(changing(model), lambda name: PLACE if name in AXES[: model.ndim] else name)
    return {group: list(names) for group, names in groups}


class _Noted(NamedTuple):
    """What the loop that prepares a step carries from one agent to the next."""

    memory: Memory
    not_finite: Array  # how many agents would leave the finite numbers
    strides: dict[str, Array]  # the `ordered_bits` of the largest change in each trait that the bounds read


class Flows:
    """The time steps of a realisation's coordinates and traits. The noise comes from streams beside `stream`.

    Attributes:
        names: The quantities that change. The `axes` among them come first, and those with noise are `noisy`.
        absorbing: The axis and the end (0 or 1) of each side that removes agents.
    """

    def __init__(self, scene: Scene, stream: Stream) -> None:
        self.scene, self.habitat, self.stream = scene, scene.habitat, stream
        self.flows, self.forces = scene.model.numbered(Flow), Forces(scene, stream.key)
        self.names, self.step = changing(scene.model), scene.model.time_step or 0.0
        self.axes = [name for name in self.names if scene.kinds[name] == "axis"]
        self.noisy = [name for name in self.names if any(name in dict(flow.noise) for flow in self.flows.values())]
        sides = scene.model.box.boundary if scene.model.box and self.axes else ()
        self.absorbing = [(k, end) for k, pair in enumerate(sides) for end in range(2) if pair[end] == "absorbing"]

    def at_first(self) -> Memory:
        """The scratch arrays and the sums for the check of the step, all 0."""
        arrays = [*(f"velocity {name}" for name in self.names), *(f"kick {name}" for name in self.noisy)]
        arrays += [f"variance {AXES[k]}" for k, _ in self.absorbing if AXES[k] in self.noisy]
        gauges = {
            f"{part} {group}": real(0)
            for group in step_check_groups(self.scene.model)
            for part in ("speed", "speed change")
        }
        leaving = {"has left": jnp.zeros(self.habitat.capacity, bool)} if self.absorbing else {}
        return {name: jnp.zeros(self.habitat.capacity, jnp.float64) for name in arrays} | leaving | gauges

    def prepared(self, memory: Memory, time: Array) -> Memory:
        """The memory with each agent's velocities and kicks, and with a fault if any result would not be finite.

        It also notes the largest change in each trait that the rates read, by which `leeway` judges whether the upper
        bounds on those rates still hold. Formulas are read at `time`.
        """
        if not self.names:
            return memory

        def note(slot: Array, noted: _Noted) -> _Noted:
            memory, reader = noted.memory, Reader(self.scene, noted.memory, time).of_agent(slot)
            pushes = tuple(memory[column][slot] for column in self.forces.columns)
            velocities = {f"velocity {name}": value for name, value in self._velocities(reader, pushes).items()}
            for column, value in (velocities | self._kicks(reader)).items():
                memory = with_entry(memory, column, slot, value)
            row, strides = self._outcome(memory, slot)[1], {}
            for name, longest in noted.strides.items():
                change = row[trait_column(name)] - memory[trait_column(name)][slot]
                strides[name] = jnp.maximum(longest, ordered_bits(change))
            return _Noted(memory, noted.not_finite + ~is_finite(self._size(memory, slot)), strides)

        # The forces come first, and leave each agent's `pushes` in the memory. `ordered_bits` is |x| as an integer that
        # sorts like it, so that a loop can take its maximum quickly.
        memory = self.forces.on_all(memory, time)
        first = _Noted(memory, jnp.uint64(0), dict.fromkeys(self.scene.needs.drifting, ordered_bits(real(0))))
        memory, not_finite, strides = self.habitat.for_agents(memory, note, first)
        memory = leeway.after_a_step(memory, {name: from_ordered_bits(bits) for name, bits in strides.items()})
        # Apart, so that the loop over the agents has no branch.
        blame = functools.partial(self._with_fault_noted, time)
        memory = rarely(not_finite > 0, lambda: self.habitat.for_agents(memory, blame, memory), memory)
        return self._with_step_checked(memory, time)

    def _outcome(self, memory: Memory, slot: Array) -> tuple[list[Array], dict[str, Array]]:
        """An agent's displacement along each axis, and its new traits by column."""
        changes = {name: self.step * memory[f"velocity {name}"][slot] for name in self.names}
        changes |= {name: changes[name] + memory[f"kick {name}"][slot] for name in self.noisy}
        step = [changes.pop(axis) for axis in self.axes]
        return step, {trait_column(name): memory[trait_column(name)][slot] + own for name, own in changes.items()}

    def _size(self, memory: Memory, slot: Array) -> Array:
        """A number that is finite if the whole `_outcome` is."""
        step, row = self._outcome(memory, slot)
        return sum((abs(value) for value in (*step, *row.values())), real(0))

    def _parts(self, reader: Reader, argument: str) -> Iterator[tuple[str, str, Formula, Array]]:
        """The key, the quantity, the formula and the value of each drift, or of each noise."""
        for k, flow in self.flows.items():
            acts = self.scene.acts(reader.memory, reader.agent, flow.species)
            for name, formula in getattr(flow, argument):
                yield f"{key_of(k)}.{argument}.{name}", name, formula, where(acts, reader(formula.tree), real(0))

    def _velocities(self, reader: Reader, pushes: Vector) -> dict[str, Array]:
        """The velocity of each quantity for the reader's agent: the drifts of its Flows, and the `pushes` of forces."""
        velocities = dict.fromkeys(self.names, real(0)) | dict(zip(AXES, pushes, strict=False))
        reader = reader.with_crowds_summed(
            *(formula.tree for flow in self.flows.values() for _, formula in flow.drifts)
        )
        for _, name, _, value in self._parts(reader, "drifts"):
            velocities[name] += value
        return velocities

    def _normals(self, memory: Memory, slot: Array) -> Iterator[Array]:
        """Standard normal variates without end, which are fixed by the agent's slot and the number of the step."""
        for label in itertools.count(1):
            size, turn = self.stream.beside(label).words(slot, memory["steps"])
            yield from normal_pair(real(exponential(size)), unit(turn))

    def _kicks(self, reader: Reader) -> dict[str, Array]:
        """The random change of each noisy quantity for the reader's agent, and its variance where a side absorbs."""
        kicks = {f"{part} {name}": real(0) for name in self.noisy for part in ("kick", "variance")}
        normals = self._normals(reader.memory, reader.agent)
        for _, name, _, value in self._parts(reader, "noise"):
            kicks[f"kick {name}"] += value * math.sqrt(self.step) * next(normals)
            kicks[f"variance {name}"] += value**2 * self.step
        return {column: value for column, value in kicks.items() if column in reader.memory}

    def _with_step_checked(self, memory: Memory, time: Array) -> Memory:
        """The memory with evidence of whether the time step is too long, from a few agents.

        Each is moved by its velocities alone, which are then worked out again. Their sizes are added to "speed", and
        the sizes of their changes to "speed change".
        """
        agents = self.habitat.population(memory)

        def sample(k: Array, memory: Memory) -> Memory:
            slot = (memory["steps"] * _SAMPLED + k) * _STRIDE % agents
            reader = Reader(self.scene, memory, time).of_agent(slot)
            before = {name: memory[f"velocity {name}"][slot] for name in self.names}
            traits = {
                name: memory[trait_column(name)][slot] + self.step * before[name]
                for name in self.names[len(self.axes) :]
            }
            place = reader.place
            if isinstance(self.habitat, Box) and self.axes:
                place, _, _ = self.habitat.stepped(place, [self.step * before[axis] for axis in self.axes])
            moved = reader.at(place, traits)
            after = self._velocities(moved, self.forces.on_one(moved))
            for group, names in step_check_groups(self.scene.model).items():
                speed, change = f"speed {group}", f"speed change {group}"
                memory = memory | {speed: memory[speed] + sum(abs(before[name]) for name in names)}
                memory = memory | {change: memory[change] + sum(abs(after[name] - before[name]) for name in names)}
            return memory

        wanted = jnp.where(memory["steps"] < _FIRST_STEPS, U32(_SAMPLED), U32(1))
        return for_each(jnp.minimum(agents, wanted), sample, memory)

    def advanced(self, memory: Memory) -> Memory:
        """The memory after the step that was `prepared`, without the agents that have left by an absorbing side.

        In a box, all agents are taken out of the cell list and filed anew, which costs less than moving each in it.
        """
        habitat = self.habitat
        if not self.names:
            return memory
        if not (isinstance(habitat, Box) and self.axes):
            return habitat.for_agents(memory, lambda k, now: habitat.written(now, k, self._outcome(now, k)[1]), memory)
        store = habitat.store
        # A cell list sorts the agents by the part of the box that they are in, to find neighbours. Not all need one.
        if store.cells:
            memory = habitat.for_agents(memory, lambda slot, now: store.unfiled(now, slot), memory)
        memory = habitat.for_agents(memory, functools.partial(self._moved, habitat), memory)
        if store.cells:
            memory = habitat.for_agents(memory, lambda slot, now: store.refiled(now, slot), memory)
        agents = habitat.population(memory)

        def remove(k: Array, memory: Memory) -> Memory:
            slot = agents - 1 - k  # From the last, since that takes the slot of one that leaves.
            # `rarely(condition, change, otherwise)` is a compiled `if`. `counted` keeps the species' totals right.
            species = habitat.species(memory, slot)
            return rarely(memory["has left"][slot], lambda: habitat.removed(counted(memory, species, -1), slot), memory)

        return for_each(agents, remove, memory) if self.absorbing else memory

    def _moved(self, habitat: Box, slot: Array, memory: Memory) -> Memory:
        """The memory with one agent's new place and traits, and with whether it "has left" by an absorbing side.

        Positions are stored as whole numbers. `dither` lies between 0 and 1, and decides which way a step is rounded.
        `travelled` adds the step to the displacement of a tracked agent.
        """
        start, (step, row) = habitat.place(memory, slot), self._outcome(memory, slot)
        dither = (real(memory["steps"] * U32(_GOLDEN)) + 0.5) * 2.0**-32
        end, displacement, leaves = habitat.stepped(start, step, dither)
        for label, (k, side) in enumerate(self.absorbing):
            if AXES[k] in self.noisy:
                # A path between two points at the distances g₀ and g₁ from the side has touched it with the chance
                # exp(−2 g₀ g₁ / variance), as a Brownian bridge does. An exponential variate decides that.
                gaps = [habitat.coordinates(place)[k] - habitat.domain.extent[k][side] for place in (start, end)]
                wait = exponential(self.stream.beside(_BRIDGES + label).words(slot, memory["steps"])[0])
                leaves = leaves | (wait * memory[f"variance {AXES[k]}"][slot] > 2 * gaps[0] * gaps[1])
        memory = habitat.written(memory, slot, {**row, **travelled(memory, slot, displacement)})
        memory = habitat.store.relocated(memory, slot, end)
        return with_entry(memory, "has left", slot, leaves) if self.absorbing else memory

    def _with_fault_noted(self, time: Array, slot: Array, memory: Memory) -> Memory:
        """The memory with a note of any formula that would take an agent beyond the finite numbers."""
        reader, size = Reader(self.scene, memory, time).of_agent(slot), self._size(memory, slot)
        parts = [(key, value) for argument in ("drifts", "noise") for key, *_, value in self._parts(reader, argument)]
        # If each of the flows is finite, a force is at fault, or else a sum has overflowed.
        key, value = (f"{next(iter(self.forces.each))}.formula", size) if self.forces.each else parts[0]
        for own_key, own in parts:
            memory = require(is_finite(own), memory, reader, own_key, Problem.DIVERGED, own)
        return require(is_finite(size), memory, reader, key, Problem.DIVERGED, value)


def too_long(model: Statement, remarks: dict[str, np.ndarray]) -> list[str]:
    """The quantities whose velocities one step changed by more than half, on average over some realisation."""
    groups = step_check_groups(model)
    return [own for own in groups if (remarks[f"speed change {own}"] > _MOST_CHANGE * remarks[f"speed {own}"]).any()]
