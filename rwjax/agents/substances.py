"""The formulas of a substance. Its reaction and its sources are worked out once in a step, from the state before it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.types import Values
from ..ensemble.attempts import Memory, where, with_entry
from ..ensemble.streams import U32, Key, wyrand
from ..formulas.formula import Formula
from ..formulas.nodes import Node
from .diffusion import Diffusion, Shares
from .draws import Draws
from .faults import Problem, is_finite, is_rate, require
from .grids import Medium
from .habitats.sites import Sites
from .loops import rarely, real
from .mechanisms import Jump
from .reading import Reader
from .vocabulary import Reads
from .world import Scene

# A peak that can only fall is found anew after so many steps.
_STEPS_OF_A_PEAK = 16


def _factor(growth: Array) -> Array:
    """What a step does to a value, given its length times the relative rate. It is finite if that is."""
    return jnp.where((growth < 0) & is_finite(growth), 1 / (1 - growth), 1 + growth)


class Step(NamedTuple):
    """The `time` that a step's formulas read. Each side that is held gives a cell the product of two `inflows`."""

    time: Array
    diffusivity: Array
    inflows: list[tuple[Array, Values]]


class Reacting:
    """The substance with some name.

    Its source `is_sited` if a lattice's site tells all about it. If its rates then read no other substance, they
    `can_wait` until diffusion comes to their cell, and the whole step is one pass over the cells. If they are also
    fixed multiples of its value, it `is_proportional`, and that pass needs no division.
    """

    def __init__(self, scene: Scene, name: str) -> None:
        medium = scene.world.fields[name]
        assert isinstance(medium, Medium)
        self.scene, self.medium, self.grid, self.diffusion = scene, medium, medium.grid, Diffusion(medium, name)
        self.name, self.substance, self.key = name, scene.model.substances[name], f"fields.{name}"
        source, others = self.substance.source, scene.model.substances.keys() - {name}
        rates = [formula.tree for formula in (source, self.substance.reaction) if formula is not None]
        is_local = source is not None and scene.vocabulary.read_by(source.tree) in Reads.REALISATION | Reads.PLACE
        self.is_sited = is_local and isinstance(scene.habitat, Sites)
        self.can_wait = (source is None or self.is_sited) and not any(rate.names & others for rate in rates)
        self.is_proportional = self.can_wait and not self.substance.sides and all(map(self._is_multiple, rates))

    def _is_multiple(self, node: Node) -> bool:
        """Whether a formula is the substance times a factor that is the same everywhere."""
        if node.op in ("+", "-", "neg"):
            return all(map(self._is_multiple, node.args))
        if node.op in ("*", "/"):
            varying = [k for k, arg in enumerate(node.args) if self.scene.vocabulary.read_by(arg) & Reads.PLACE]
            is_factor = varying == [0] or (varying == [1] and node.op == "*")
            return is_factor and self._is_multiple(node.args[varying[0]])
        return node.op == "name" and node.label == self.name

    def at_first(self) -> Memory:
        start = self.substance.start
        return self.diffusion.holding(
            None if isinstance(start, Formula) else start.scale * jnp.asarray(self.medium.start)
        )

    def _reader(self, memory: Memory, time: Array, cell: Array) -> Reader:
        return Reader(self.scene, memory, time, place=self.grid.place(cell), cell=(self.grid.storage, cell))

    def started(self, memory: Memory, key: Key) -> Memory:
        """The memory with the values of time 0."""
        start, diffusion = self.substance.start, self.diffusion

        def fill(cell: Array, memory: Memory) -> Memory:
            assert isinstance(start, Formula)
            reader = self._reader(memory, real(0), cell).drawing(Draws(wyrand(key, cell, 0)))
            value = jnp.where(diffusion.is_inner(cell), reader(start.tree), 0.0)
            memory = require(is_rate(value), memory, reader, f"{self.key}.start", Problem.NEGATIVE, value)
            return with_entry(memory, diffusion.field, cell, value)

        memory = diffusion.for_cells(fill, memory) if isinstance(start, Formula) else memory
        return diffusion.with_peak(diffusion.completed(memory))

    def _whole(self, memory: Memory, time: Array, argument: str, formula: Formula) -> tuple[Memory, Array]:
        """The memory with any fault, and the value of a formula of the whole realisation that cannot be negative."""
        reader = Reader(self.scene, memory, time)
        value = reader(formula.tree)
        return require(is_rate(value), memory, reader, f"{self.key}.{argument}", Problem.NEGATIVE, value), value

    def _reaction(self, memory: Memory, time: Array, cell: Array) -> Array:
        reaction = self.substance.reaction
        assert reaction is not None
        return jnp.where(self.diffusion.is_inner(cell), self._reader(memory, time, cell)(reaction.tree), 0.0)

    def _source(self, reader: Reader, acts: Array | bool) -> Array:
        assert self.substance.source is not None
        return where(acts, reader(self.substance.source.tree), real(0))

    def _source_of(self, reader: Reader) -> Array:
        return self._source(reader, self.scene.acts(reader.memory, reader.agent, self.substance.species))

    def _has_source(self, memory: Memory, cell: Array) -> Array:
        habitat, state = self.scene.habitat, memory["cells"][cell].astype(U32)
        assert isinstance(habitat, Sites)
        return jnp.asarray(habitat.storage.occupied(state) & self.scene.among(state - 1, self.substance.species))

    def _local_rate(self, step: Step, memory: Memory, cell: Array) -> Array:
        """All that needs no pass over the agents."""
        terms = [rate * fed[cell] for rate, fed in step.inflows]
        if self.substance.reaction is not None:
            terms.append(self._reaction(memory, step.time, cell))
        if self.is_sited:
            source = self._source(self._reader(memory, step.time, cell), self._has_source(memory, cell))
            terms.append(source * (1 / self.grid.volume))
        return sum(terms[1:], terms[0]) if terms else real(0)

    def _growths(self, memory: Memory, time: Array) -> tuple[Array, Array]:
        """If it `is_proportional`: its relative rate of growth in an empty site, and in one with a source."""
        unit, reaction = Reader(self.scene, memory, time, names={self.name: real(1)}), self.substance.reaction
        rate = real(0) if reaction is None else unit(reaction.tree)
        return rate, rate + self._source(unit, True) * (1 / self.grid.volume) if self.is_sited else rate

    def _shares(self, step: Step, memory: Memory, cell: Array, length: Array, reach: Array) -> Shares:
        diffusion = self.diffusion
        if not self.is_proportional:
            rate = self._local_rate(step, memory, cell) if self.can_wait else memory[diffusion.net][cell]
            return diffusion.shares(memory, cell, length * rate, reach)
        empty, taken = (_factor(length * rate) for rate in self._growths(memory, step.time))
        kept = jnp.where(self._has_source(memory, cell), taken, empty) if self.is_sited else empty
        return jnp.where(diffusion.is_inner(cell), kept, 0.0), real(-0.0)  # Adding this zero takes no instruction.

    def _steers(self) -> bool:
        """Whether a weight may read the peak. In a box, jumps are drawn against that, so it must be up to date."""
        model = self.scene.model
        return not model.exclusion and any(jump.weight is not None for jump in model.numbered(Jump).values())

    def _blamed(self, memory: Memory, time: Array) -> Memory:
        """The memory with a note of any formula that is not finite. It is apart, so that no other loop has a branch."""

        def blame_cell(cell: Array, memory: Memory) -> Memory:
            value, reader = self._reaction(memory, time, cell), self._reader(memory, time, cell)
            return require(is_finite(value), memory, reader, f"{self.key}.reaction", Problem.DIVERGED, value)

        def blame_agent(slot: Array, memory: Memory) -> Memory:
            value = self._source_of(reader := Reader(self.scene, memory, time).of_agent(slot))
            return require(is_finite(value), memory, reader, f"{self.key}.source", Problem.DIVERGED, value)

        if self.substance.reaction is not None:
            memory = self.diffusion.for_cells(blame_cell, memory)
        return memory if self.substance.source is None else self.scene.habitat.for_agents(memory, blame_agent, memory)

    def prepared(self, memory: Memory, time: Array) -> tuple[Memory, Step]:
        """The memory with the net rate in each cell, unless that can wait, and all else that the step reads."""
        substance, net, inflows = self.substance, self.diffusion.net, []
        memory, diffusivity = self._whole(memory, time, "diffusivity", substance.diffusivity)
        for side, formula in substance.sides:
            memory, value = self._whole(memory, time, f"sides.{side}", formula)
            inflows.append((diffusivity * value, self.medium.fed[side]))
        step = Step(time, diffusivity, inflows)
        if self.can_wait:
            return memory, step

        def react(cell: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            rate = self._local_rate(step, now[0], cell)
            return with_entry(now[0], net, cell, rate), now[1] + ~is_finite(rate)

        def secrete(slot: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            reader = Reader(self.scene, now[0], time).of_agent(slot)
            cell, amount = self.grid.cell(reader.place), self._source_of(reader)
            rate = now[0][net][cell] + amount * (1 / self.grid.volume)
            return with_entry(now[0], net, cell, rate), now[1] + ~is_finite(amount)

        memory, unsound = self.diffusion.for_cells(react, (memory, jnp.uint64(0)))
        if substance.source is not None and not self.is_sited:
            memory, unsound = self.scene.habitat.for_agents(memory, secrete, (memory, unsound))
        return rarely(unsound > 0, lambda: self._blamed(memory, time), memory), step

    def advanced(self, memory: Memory, step: Step, duration: float) -> Memory:
        """The memory after the step that was `prepared`."""
        falls = jnp.asarray(False)
        if self.is_proportional and not self._steers():
            is_lost = [is_rate(-rate) for rate in self._growths(memory, step.time)]
            falls = is_lost[0] & is_lost[1] & (memory["steps"] % _STEPS_OF_A_PEAK > 0)
        sharing = functools.partial(self._shares, step)
        memory = self.diffusion.advanced(memory, duration, step.diffusivity, sharing, falls)
        is_sound = is_finite(memory[self.diffusion.peak])
        if self.can_wait:
            memory = rarely(~is_sound, functools.partial(self._blamed, memory, step.time), memory)
        reader = Reader(self.scene, memory, step.time)
        return require(is_sound, memory, reader, f"{self.key}.diffusivity", Problem.UNSOLVED, step.diffusivity)
