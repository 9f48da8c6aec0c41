"""An `AgentModel` bound to a start and to saved times, as `simulate` runs it.

These classes give the engine the methods of `Process`, which are documented there. A `State` has a realisation's
*memory*, which is a dict of arrays with a *slot* for each agent, and a `cursor` that counts its trials. The `world` is
the model with its `habitat`, which stores the agents. The *census* counts each species. *Founders* are the agents of
the start.
"""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.types import Values
from ..ensemble.attempts import Cursor, Executor, Memory
from ..ensemble.clocks import MOST_STEPS, Clock, flow
from ..ensemble.executors import executor_named
from ..ensemble.observables import Concentration, Snapshots
from ..ensemble.options import Options
from ..ensemble.process import Agents, Founders, Model, Observable, Process
from ..ensemble.streams import U32, substream
from ..space.boxes.observables import PairBins, adapted
from ..space.sites.geometry import Lattice
from ..space.sites.observables import SitedProcess, lattice_form
from .channels import Channels
from .clock import START, Handover, Realisation
from .faults import raise_first
from .flows import PLACE, step_check_groups, too_long
from .habitats.box import Box
from .habitats.sites import Sites
from .loops import real
from .maps import AgentSnapshots, FieldConcentration
from .statement import Statement
from .steps import snapped
from .world import Needs, Scene, State, World

# The census has at least so many entries, so that the compiler leaves it in memory.
_CENSUS = 32
# For the estimate of memory: the copies of the agents' arrays that a run may hold,
_COPIES = 4
# the bytes for each slot in the tree of excesses and in the scratch arrays, and those for each cell of a substance.
_SLOT_BYTES, _CELL_BYTES = 64, 100


class AgentProcess(Process[State, Values]):
    """The process of a well-mixed population, and the base of those with a space.

    Attributes:
        stops: The saved times.
        handover: If this is one stage of a schedule, the time and the parameters of the next.
    """

    stops: Values
    species: tuple[str, ...] = eqx.field(static=True)
    world: World
    # Whether it is the list of agents that must grow, rather than the cells in which they are filed.
    lacks_slots: bool = eqx.field(static=True, default=True, kw_only=True)
    handover: Handover | None = eqx.field(default=None, kw_only=True)

    @property
    def executor(self) -> Executor:
        return executor_named(self.world.options.executor)

    def _settings(self) -> Memory:
        return {name: real(value) for name, value in self.world.settings.items()}

    def init(self, key: Array) -> State:
        """The state at time 0: the start's agents, their census, and the first values of all formulas."""
        scene = Scene(self.world)
        habitat, realisation = scene.habitat, Realisation(scene, key)
        memory = habitat.begin(substream(key, START), self.world.options.executor)
        memory |= realisation.at_first() | self._settings()
        if len(self.species) > 1:
            alive = habitat.listed.alive(memory, habitat.capacity).astype(U32)
            memory["census"] = jnp.zeros(max(len(self.species), _CENSUS), U32).at[memory["species"]].add(alive)
        if "founder" in memory:
            memory["founder"] = jnp.arange(habitat.capacity, dtype=U32)
        if scene.model.traits or scene.model.variables or scene.model.substances:
            memory = self.executor.serially(lambda _, memory: realisation.started(memory), memory, key[0])
        state = State(memory, Cursor.first(jnp.uint64), key, None)
        return state._replace(start=self.agents(state)) if "founder" in memory and scene.model.ndim else state

    def advance(self, state: State, stop: Values) -> State:
        realisation, end = Realisation(Scene(self.world), state.key, self.handover), real(stop)

        def run(executor: Executor, now: tuple[Memory, Cursor]) -> tuple[Memory, Cursor]:
            memory, clock = flow(executor, realisation, realisation.toward(now[0], end), Clock(None, now[1]))
            return realisation.firsts.passed(memory, end, is_stop=True), clock.cursor

        memory, cursor = self.executor.serially(run, (state.memory | self._settings(), state.cursor), state.key[0])
        return state._replace(memory=memory, cursor=cursor)

    def followed_by(self, stage: Self, time: float) -> Self:
        model = self.world.model
        if model.is_stepped and model.time_step and time < MOST_STEPS * model.time_step:
            time = snapped(np.array([time]), model.time_step)[0].item()
        return dataclasses.replace(self, handover=Handover(np.asarray(time, np.float64), stage.world.settings))

    def resumed(self, state: State, stop: Values) -> State:
        return state._replace(memory=state.memory | {"horizon": real(stop), "quota": jnp.uint64(0)})

    def memory(self) -> int:
        """An upper estimate of the bytes that one realisation takes."""
        # All realisations share the fixed fields.
        grids = sum(self.world.fields[name].grid.storage.size for name in self.world.model.substances)
        habitat = self.world.habitat
        return _COPIES * habitat.nbytes + _SLOT_BYTES * habitat.capacity + _CELL_BYTES * grids

    def overflowed(self, state: State) -> Array:
        return jnp.asarray(self.world.habitat.is_full(state.memory))

    def grown(self) -> Self:
        habitat = self.world.habitat.grown(self.lacks_slots)
        return dataclasses.replace(self, world=dataclasses.replace(self.world, habitat=habitat), lacks_slots=True)

    def short_of(self, remarks: Mapping[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, lacks_slots=bool(remarks["agents"].max() >= self.world.habitat.capacity))

    def _in(self, world: World) -> Self:
        return dataclasses.replace(self, world=world)

    def remarks(self, state: State) -> Mapping[str, Array]:
        gauges = [
            f"{part} {group}" for group in step_check_groups(self.world.model) for part in ("speed", "speed change")
        ]
        remarks = {name: state.memory[name] for name in ("failed", "note", *gauges)}
        remarks["agents"] = self.world.habitat.population(state.memory)
        # What follows a full buffer means nothing, and is run again.
        return remarks | {"failed": remarks["failed"] & ~self.overflowed(state)}

    def heed(self, remarks: Mapping[str, np.ndarray]) -> None:
        raise_first(self.world, remarks)
        for group in too_long(self.world.model, dict(remarks)):
            what = "the agents' velocities" if group == PLACE else f"the drift of {group!r}"
            warnings.warn(
                f"time_step = {self.world.model.time_step:g} is too long: one step changes {what} by more than half. "
                "Use a shorter one, and see what rw.check_step says of it.",
                stacklevel=1,
            )

    def retuned(self, model: Model, options: Options) -> Self | None:
        """Only new values of the model's own parameters need no new plan, and only if they keep their signs."""
        assert isinstance(model, Statement)
        old = self.world.model
        signs = [(old.parameters[name] >= 0) == (value >= 0) for name, value in model.parameters.items()]
        others = (jax.tree.leaves((own.mechanisms, own.crowds, own.fields)) for own in (old, model))
        is_alike = all(signs) and all(a is b or np.array_equal(a, b) for a, b in zip(*others, strict=True))
        return self._in(dataclasses.replace(self.world, model=model)) if is_alike else None

    @classmethod
    def sharing(cls, stages: Sequence[Self]) -> Sequence[Self]:
        """If the signs of parameters call for different channels, all take those that serve for any."""
        first = stages[0].world
        if all(stage.world.channels == first.channels for stage in stages):
            return stages
        channels = Channels.of(first.model, signed=False)
        habitat = first.habitat.holding(Needs(first.model, channels).columns(first.options.tracked))
        shared = functools.partial(dataclasses.replace, channels=channels, habitat=habitat, reaches=first.reaches)
        return [stage._in(shared(stage.world)) for stage in stages]

    def adapt(self, observable: Observable) -> Observable:
        if type(observable) is Concentration:
            return FieldConcentration.of(observable, self.world)
        placed = self._in_space(observable)
        if type(observable) is Snapshots:
            return AgentSnapshots.of(observable, placed if self.world.model.ndim else None)
        return placed

    def _in_space(self, observable: Observable) -> Observable:
        """The form that an observable has for any model in this space."""
        return observable

    def population(self, state: State) -> Array:
        if len(self.species) > 1:
            return state.memory["census"][: len(self.species)].astype(jnp.int64)
        return self.world.habitat.population(state.memory)[None].astype(jnp.int64)

    def living(self, state: State) -> tuple[Array, Array]:
        """The species in each slot, and whether an agent is there."""
        habitat = self.world.habitat
        alive = habitat.listed.alive(state.memory, habitat.capacity)
        return jnp.where(alive, state.memory.get("species", U32(0)), 0).astype(jnp.int32), alive

    def founders(self, state: State) -> Founders:
        """Where each agent of the start began, how far it has travelled, and whether it is still alive.

        The column "founder" has each agent's slot at time 0. Agents that were born later have a larger number, and drop
        out. "travel" has each agent's displacement, which `units[1]` scales to the units of the stored positions. The
        result is in the order of the slots at time 0.
        """
        if state.start is None:
            return super().founders(state)
        memory, (origin, species, present), slots = state.memory, state.start, len(state.start.alive)
        founder = jnp.where(self.living(state)[1], jnp.minimum(memory["founder"], slots), slots)
        travel = jnp.stack([memory[f"travel {k}"] for k in range(origin.shape[1])], axis=1) / self.units[1][None]
        if jnp.issubdtype(origin.dtype, jnp.integer):
            travel = jnp.rint(travel).astype(origin.dtype)
        moved = jnp.zeros_like(travel).at[founder].set(travel, mode="drop")
        return Founders(origin, moved, species, present, jnp.zeros(slots, bool).at[founder].set(True, mode="drop"))


class BoxAgents(AgentProcess):
    """Agents in a domain."""

    distances: PairBins = eqx.field(static=True)

    @property
    def box(self) -> Box:
        assert isinstance(self.world.habitat, Box)
        return self.world.habitat

    @property
    def domain(self) -> Domain:
        return self.box.domain

    def agents(self, state: State) -> Agents:
        species, alive = self.living(state)
        position = self.box.space.decode(self.box.store.positions(state.memory))
        return Agents(jnp.where(alive[:, None], position, self.domain.lower[None]), species, alive)

    def _in_space(self, observable: Observable) -> Observable:
        return adapted(observable, self.domain, *self.distances)


class LatticeAgents(AgentProcess, SitedProcess[State, Values]):
    """Agents on a lattice."""

    @property
    def habitat(self) -> Sites:
        assert isinstance(self.world.habitat, Sites)
        return self.world.habitat

    @property
    def lattice(self) -> Lattice:
        return self.habitat.lattice

    @property
    def exclusion(self) -> bool:
        return True

    def agents(self, state: State) -> Agents:
        return Agents(self.habitat.storage.coordinates(state.memory["at"]), *self.living(state))

    def _in_space(self, observable: Observable) -> Observable:
        return lattice_form(observable, self.lattice)

    def sites(self, state: State) -> Array:
        states = self.habitat.storage.sites(state.memory["cells"])
        return jnp.stack([states == k + 1 for k in range(len(self.species))]).astype(jnp.int32)
