"""The formulas of a substance f, which obeys ∂f/∂t = D ∇²f + reaction + Σ source δ(x − xᵢ).

Its reaction and its sources are worked out once in a step, from the state before it. `diffusion.py` then takes the
step. `require(holds, memory, ...)` notes a fault in the memory unless `holds`. The *memory* is a realisation's dict of
arrays, in which an agent's index is its `slot`. A `Reader` gives the values of formulas, and a substance's `peak` is a
bound on its largest value.
"""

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

# A peak that can only fall is found anew after so many steps. Meanwhile the old one is a bound, and costs nothing.
_STEPS_OF_A_PEAK = 16


def _factor(growth: Array) -> Array:
    """The factor by which a step changes a value, from growth = dt × the relative rate. It is finite if that is.

    A gain is explicit and a loss implicit, so the factor is never negative.
    """
    return jnp.where((growth < 0) & is_finite(growth), 1 / (1 - growth), 1 + growth)


class Step(NamedTuple):
    """What one time step of a substance reads, beside the memory.

    Attributes:
        time: That at which its formulas are read.
        inflows: For each side that is held at a value: D × that value, and each cell's conductance to the side.
    """

    time: Array
    diffusivity: Array
    inflows: list[tuple[Array, Values]]


class SubstanceStepper:
    """The start and the time steps of the substance with some name.

    Attributes:
        has_source_by_site: Whether the source follows from a lattice's site alone, with no loop over the agents.
        is_one_pass: Whether the rates need no such loop and read no other substance. They are then worked out as
            diffusion comes to each cell, and the whole step is one pass over the cells.
        is_proportional: Whether they are also fixed multiples of the substance, so that the pass needs no division.
    """

    def __init__(self, scene: Scene, name: str) -> None:
        medium = scene.world.fields[name]
        assert isinstance(medium, Medium)
        self.scene, self.medium, self.grid, self.diffusion = scene, medium, medium.grid, Diffusion(medium, name)
        self.name, self.substance, self.key = name, scene.model.substances[name], f"fields.{name}"
        source, others = self.substance.source, scene.model.substances.keys() - {name}
        rates = [formula.tree for formula in (source, self.substance.reaction) if formula is not None]
        is_local = source is not None and scene.vocabulary.read_by(source.tree) in Reads.REALISATION | Reads.PLACE
        self.has_source_by_site = is_local and isinstance(scene.habitat, Sites)
        self.is_one_pass = (source is None or self.has_source_by_site) and not any(
            rate.names & others for rate in rates
        )
        self.is_proportional = self.is_one_pass and not self.substance.sides and all(map(self._is_multiple, rates))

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
        """A reader of formulas at the centre of a cell."""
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
        """Whether a lattice's site holds an agent of a species that has the source. Its state is that species + 1."""
        habitat, state = self.scene.habitat, memory["cells"][cell].astype(U32)
        assert isinstance(habitat, Sites)
        return jnp.asarray(habitat.storage.occupied(state) & self.scene.among(state - 1, self.substance.species))

    def _local_rate(self, step: Step, memory: Memory, cell: Array) -> Array:
        """A cell's rate of change by held sides, by the reaction, and by a source that its site tells."""
        terms = [rate * fed[cell] for rate, fed in step.inflows]
        if self.substance.reaction is not None:
            terms.append(self._reaction(memory, step.time, cell))
        if self.has_source_by_site:
            source = self._source(self._reader(memory, step.time, cell), self._has_source(memory, cell))
            terms.append(source * (1 / self.grid.volume))
        return sum(terms[1:], terms[0]) if terms else real(0)

    def _relative_rates(self, memory: Memory, time: Array) -> tuple[Array, Array]:
        """If it `is_proportional`: its relative rate of growth in an empty site, and in one with a source."""
        unit, reaction = Reader(self.scene, memory, time, names={self.name: real(1)}), self.substance.reaction
        rate = real(0) if reaction is None else unit(reaction.tree)
        if not self.has_source_by_site:
            return rate, rate
        return rate, rate + self._source(unit, True) * (1 / self.grid.volume)

    def _shares(self, step: Step, memory: Memory, cell: Array, length: Array, d_dt: Array) -> Shares:
        """The share of a cell's value that a step of some `length` keeps, and the amount that it adds.

        `d_dt` is the diffusivity times that length.
        """
        diffusion = self.diffusion
        if not self.is_proportional:
            rate = self._local_rate(step, memory, cell) if self.is_one_pass else memory[diffusion.net][cell]
            return diffusion.shares(memory, cell, length * rate, d_dt)
        empty, taken = (_factor(length * rate) for rate in self._relative_rates(memory, step.time))
        kept = jnp.where(self._has_source(memory, cell), taken, empty) if self.has_source_by_site else empty
        return jnp.where(diffusion.is_inner(cell), kept, 0.0), real(-0.0)  # Adding this zero takes no instruction.

    def _steers(self) -> bool:
        """Whether a weight may read the peak. In a box, jumps are drawn against that, so it must be up to date."""
        model = self.scene.model
        return not model.exclusion and any(jump.weight is not None for jump in model.numbered(Jump).values())

    def _with_fault_noted(self, memory: Memory, time: Array) -> Memory:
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
        """The memory with the `net` rate of change in each cell, unless that can wait for the one pass, and the `Step`.

        The loops only count rates that are not finite. If there are any, a second pass finds the formula at fault.
        """
        substance, net, inflows = self.substance, self.diffusion.net, []
        memory, diffusivity = self._whole(memory, time, "diffusivity", substance.diffusivity)
        for side, formula in substance.sides:
            memory, value = self._whole(memory, time, f"sides.{side}", formula)
            inflows.append((diffusivity * value, self.medium.fed[side]))
        step = Step(time, diffusivity, inflows)
        if self.is_one_pass:
            return memory, step

        def react(cell: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            memory, not_finite = now
            rate = self._local_rate(step, memory, cell)
            return with_entry(memory, net, cell, rate), not_finite + ~is_finite(rate)

        def secrete(slot: Array, now: tuple[Memory, Array]) -> tuple[Memory, Array]:
            memory, not_finite = now
            reader = Reader(self.scene, memory, time).of_agent(slot)
            cell, amount = self.grid.cell(reader.place), self._source_of(reader)
            rate = memory[net][cell] + amount * (1 / self.grid.volume)
            return with_entry(memory, net, cell, rate), not_finite + ~is_finite(amount)

        # Each loop hands `now` from one cell or agent to the next. `rarely` is a compiled `if`, here for that pass.
        memory, not_finite = self.diffusion.for_cells(react, (memory, jnp.uint64(0)))
        if substance.source is not None and not self.has_source_by_site:
            memory, not_finite = self.scene.habitat.for_agents(memory, secrete, (memory, not_finite))
        return rarely(not_finite > 0, lambda: self._with_fault_noted(memory, time), memory), step

    def advanced(self, memory: Memory, step: Step, duration: float) -> Memory:
        """The memory after the step that was `prepared`."""
        falls = jnp.asarray(False)  # whether the peak surely does, so that it need not be sought
        if self.is_proportional and not self._steers():
            is_lost = [is_rate(-rate) for rate in self._relative_rates(memory, step.time)]
            falls = is_lost[0] & is_lost[1] & (memory["steps"] % _STEPS_OF_A_PEAK > 0)
        sharing = functools.partial(self._shares, step)
        memory = self.diffusion.advanced(memory, duration, step.diffusivity, sharing, falls)
        is_sound = is_finite(memory[self.diffusion.peak])
        if self.is_one_pass:
            memory = rarely(~is_sound, functools.partial(self._with_fault_noted, memory, step.time), memory)
        reader = Reader(self.scene, memory, step.time)
        return require(is_sound, memory, reader, f"{self.key}.diffusivity", Problem.UNSOLVED, step.diffusivity)
