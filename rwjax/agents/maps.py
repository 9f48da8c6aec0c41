"""The general observables that have more to show of an `AgentModel`: its fields, and its snapshots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import AXES
from ..core.errors import InputError, choice
from ..core.layout import Layout
from ..ensemble.observables import Concentration, Snapshots
from ..ensemble.process import Observable, Process, Quantity
from ..space.sites.geometry import Lattice
from ..space.sites.obstacles import Obstacles
from .grids import Raster
from .habitats.base import trait_column
from .habitats.sites import Sites
from .observables import world_of
from .world import State, World

if TYPE_CHECKING:
    import xarray


def _values(world: World, state: State, field: str) -> Array:
    """The values of a field, in the shape of its grid. A substance's `turn` says which half of its array is current."""
    held, memory = world.fields[field], state.memory
    if isinstance(held, Raster):
        flat = memory[f"scale {field}"] * jnp.asarray(held.values)
    else:
        first, second = jnp.split(memory[f"field {field}"], 2)
        flat = jnp.where(memory[f"turn {field}"], second, first)
    return held.grid.storage.sites(flat).reshape(held.grid.shape[: world.model.ndim])


def _axes(world: World, field: str, prefix: str = "") -> dict[str, np.ndarray]:
    return {prefix + axis: at for axis, at in zip(AXES, world.fields[field].grid.centres, strict=False)}


class FieldConcentration(Concentration):
    """The `Concentration` of one of a model's fields. It brings the coordinate `obstacle` if a lattice has any."""

    obstacles: Obstacles | None = eqx.field(static=True, default=None, kw_only=True)

    @classmethod
    def of(cls, observable: Concentration, world: World) -> "FieldConcentration":
        names = list(world.fields)
        if observable.field is None and len(names) != 1:
            raise InputError(f"Concentration needs the name of a field. The model's are: {', '.join(names) or 'none'}.")
        field, space = choice("field", observable.field or names[0], names), world.model.space
        obstacles = space.obstacles if isinstance(space, Lattice) else None
        return cls(field, realisations=observable.realisations, obstacles=obstacles)

    def measure(self, process: Process, state: State) -> dict[str, Array]:
        return {str(self.field): _values(world_of(process, self), state, str(self.field))}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        field = str(self.field)
        return {field: Quantity(Layout(_axes(world_of(process, self), field), field, {"field": field}))}

    def summarise(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        if self.obstacles is None:
            return dataset
        axes = dataset[str(self.field)].dims[1:]
        blocked = np.broadcast_to(self.obstacles.mask, [dataset.sizes[axis] for axis in axes]).copy()
        return dataset.assign_coords(obstacle=(axes, blocked, {"long_name": "whether a site is blocked"}))


class AgentSnapshots(Observable[State]):
    """The `plain` snapshots of a space, if there is one, with each trait and each field."""

    plain: Observable | None
    averaged: ClassVar[bool] = False

    @classmethod
    def of(cls, observable: Snapshots, plain: Observable | None) -> "AgentSnapshots":
        return cls(plain, realisations=observable.realisations)

    def measure(self, process: Process, state: State) -> Mapping[str, Array]:
        """Each trait by slot, or on a lattice by site, with NaN where there is no agent; and each field on its grid."""
        world, memory = world_of(process, self), state.memory
        habitat = world.habitat
        alive = habitat.listed.alive(memory, habitat.capacity)

        def shown(column: Array) -> Array:
            if not isinstance(habitat, Sites):
                return jnp.where(alive, column, jnp.nan)
            # A slot is an agent's index, and "at" has its cell in the flattened lattice. An empty slot points past the
            # end and is dropped. `sites` then cuts off the cells beyond the sides, and restores the lattice's shape.
            size = habitat.storage.size
            by_cell = jnp.full(size, jnp.nan).at[jnp.where(alive, memory["at"], size)].set(column, mode="drop")
            return habitat.storage.sites(by_cell)

        found = {f"snapshot_trait_{name}": shown(memory[trait_column(name)]) for name, _ in world.model.traits}
        found |= {f"snapshot_field_{name}": _values(world, state, name) for name in world.fields}
        if self.plain is None:
            return found | {"snapshot_species": shown(memory.get("species", jnp.zeros(habitat.capacity)))}
        return {**self.plain.measure(process, state), **found}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        world = world_of(process, self)
        places = dict(zip(AXES, process.cells(None).centres, strict=False)) if process.has_sites else {"slot": None}
        found = {f"snapshot_trait_{name}": Quantity(Layout(places, name)) for name, _ in world.model.traits}
        for name in world.fields:
            axes = _axes(world, name, "" if process.has_sites else f"snapshot_{name}_")
            found[f"snapshot_field_{name}"] = Quantity(Layout(axes, name))
        if self.plain is None:
            return found | {"snapshot_species": Quantity(Layout(places, "index of the agent's species"))}
        return self.plain.quantities(process) | found

    def summarise(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        return dataset if self.plain is None else self.plain.summarise(dataset)
