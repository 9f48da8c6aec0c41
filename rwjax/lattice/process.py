"""A lattice model bound to a start and to saved times, as `simulate` runs it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.starts import StartLike
from ..core.times import is_whole
from ..ensemble.chunks import shapes_of
from ..ensemble.observable import Observable
from ..ensemble.odds import ONE
from ..ensemble.process import Agents, Cells, Founders, Options, Process
from .dynamics import Dynamics, largest_total
from .geometry import Lattice
from .observables import lattice_form
from .placement import Placement
from .secretion import SignalDynamics, dynamics_of
from .state import State, as_seen

if TYPE_CHECKING:
    from .model import LatticeModel

MOST_STEPS = 2**32 - 2
# Waits are whole numbers of 2⁻³⁰ steps, so a step must not hold more events than this.
_MOST_EVENTS = 2**29


def _stops(model: "LatticeModel", times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole steps before each time, and the 2⁻³⁰ steps beyond them."""
    steps = times / model.time_step
    if steps[-1] > MOST_STEPS:
        raise InputError(
            f"The last of the times is {steps[-1]:.3g} steps away, and the limit is {MOST_STEPS:,}. "
            "Use earlier times or a longer time_step."
        )
    on_grid = is_whole(steps) if model.clock == "discrete" else np.isclose(steps, np.rint(steps), rtol=1e-12, atol=1e-9)
    if model.clock == "discrete" and not on_grid.all():
        time = times[~on_grid][0]
        raise InputError(
            f"times has {time:.12g}, which is no multiple of the time_step {model.time_step:g}. Use a multiple, such "
            f"as {round(time / model.time_step) * model.time_step:g}, or set clock to 'continuous'."
        )
    steps = np.where(on_grid, np.rint(steps), steps)
    return np.floor(steps).astype(np.uint32), np.floor(steps % 1 * ONE).astype(np.uint32)


class LatticeProcess(Process):
    dynamics: Dynamics
    placement: Placement
    stops: tuple[Any, Any]
    species: tuple[str, ...] = eqx.field(static=True)
    time_step: float = eqx.field(static=True)

    has_sites: ClassVar[bool] = True

    @classmethod
    def of(cls, model: "LatticeModel", start: StartLike, times: np.ndarray, options: Options) -> "LatticeProcess":
        stops, dynamics = _stops(model, times), dynamics_of(model, options)
        placement = Placement.of(model, start, dynamics.grows)
        if (
            dynamics.continuous
            and dynamics.phases
            and float(largest_total(model, model.entries())) * placement.slots > _MOST_EVENTS
        ):
            raise InputError(
                f"A time step could hold more than {_MOST_EVENTS:,} events. Divide time_step and every p by the "
                "same factor, which leaves the rates as they are."
            )
        return cls(
            dynamics=dynamics, placement=placement, stops=stops, species=model.species, time_step=model.time_step
        )

    @property
    def lattice(self) -> Lattice:
        return self.dynamics.storage.lattice

    def init(self, key: Array) -> State:
        return self.dynamics.begin(self.placement, key)

    def advance(self, state: State, stop: tuple[Array, Array]) -> State:
        return self.dynamics.advance(state, *stop)

    def memory(self) -> int:
        held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes_of(self)[0]))
        # A loop may hold its state twice, and measuring it takes an integer for each site and species.
        # With a signal, each realisation has weights of its own: two for each species and direction.
        weights = 2 * len(self.lattice.directions) * isinstance(self.dynamics, SignalDynamics)
        return 2 * held + 4 * (1 + weights) * len(self.species) * self.lattice.sites

    def overflowed(self, state: State) -> Array:
        return state.overflowed

    def grown(self) -> "LatticeProcess":
        return dataclasses.replace(self, placement=self.placement.grown())

    def retuned(self, model: Any, options: Options) -> "LatticeProcess | None":
        return dataclasses.replace(self, dynamics=dynamics_of(model, options)) if model.traceable else None

    def adapt(self, observable: Observable) -> Observable:
        return lattice_form(observable, self.lattice)

    @property
    def domain(self) -> Domain:
        return self.lattice.domain

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.lattice.origin), np.multiply(self.lattice.unit, self.lattice.spacing)

    def agents(self, state: State) -> Agents:
        return Agents(self.dynamics.storage.coordinates(state.memory["at"]), state.species, state.alive)

    def founders(self, state: State) -> Founders:
        assert state.origin is not None
        memory, number = state.memory, self.placement.founders
        held = memory["founder"] if "kind" in memory else memory["founder"][memory["at"]]
        alive = jnp.zeros(number, bool).at[jnp.where(state.alive, held, number)].set(True, mode="drop")
        moved = jnp.stack([memory[f"moved{k}"][:number] for k in range(self.lattice.ndim)], axis=1)
        present = jnp.arange(number, dtype=jnp.uint32) < state.origin.count
        return Founders(
            self.dynamics.storage.coordinates(state.origin.cell), moved, state.origin.species, present, alive
        )

    def sites(self, state: State) -> Array:
        """The agents of each species at each site."""
        return state.counts(self.dynamics.storage)

    def view(self, state: State) -> Array:
        return as_seen(self.sites(state))

    def population(self, state: State) -> Array:
        return state.count[None].astype(jnp.int32) if len(self.species) == 1 else self.counts(state, (), None)

    def cells(self, bins: int | None) -> Cells:
        if bins is not None:
            raise InputError("On a lattice, densities are reported site by site. Remove bins.")
        return Cells(self.lattice.centres, 1.0)

    def counts(self, state: State, axes: Sequence[int], bins: int | None) -> Array:
        others = tuple(k + 1 for k in range(self.lattice.ndim) if k not in axes)
        return self.sites(state).sum(axis=others, dtype=jnp.int32)
