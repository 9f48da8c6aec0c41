"""The rate of change of a substance: diffusion, its reaction, and the sources of the agents.

The `ledger` has the `moment`, which is the state at one time, and a `reader` gives a formula's values in each cell.
`ledger.checked` puts 0 for any invalid value, and notes the share of the agents that it affects.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.domain import Domain
from .ledger import Ledger
from .transport import Free, Spreading, change

# What would take a substance below 0 instead lets it decay, this many times as fast as in one time step of the model.
_FASTEST_LOSS = 20.0


def substance_change(ledger: Ledger, name: str) -> Array:
    """The rate of change of one substance in each cell. A loss is limited so that the value stays at least 0."""
    moment, key = ledger.moment, f"fields.{name}"
    substance, values, reader = moment.model.substances[name], moment.state.substances[name], moment.reader()
    made = jnp.zeros_like(values)
    if substance.reaction is not None:
        made += reader(substance.reaction.tree)
    if substance.source is not None:
        # The density of the species that have the source, and its mean over an agent's possible numbers of neighbours.
        agents = moment.summed(moment.state.agents, substance.species)
        source = ledger.checked(f"{key}.source", reader.averaged(substance.source.tree), agents)
        # With exclusion a density is a share of the sites, which this turns into agents. `total` sums over the traits.
        per_volume = 1.0 if moment.setting.cells is None else moment.cells.carrier.agents_per_volume
        made += moment.traits.total(source * agents) * per_volume
    diffused = _diffused(ledger, name) if moment.structure.spatial else jnp.zeros_like(values)
    # As in a realisation, no cell loses more than it holds and is given.
    assert moment.model.time_step is not None
    available = _FASTEST_LOSS / moment.model.time_step * values + jnp.maximum(diffused, 0)
    return moment.outside_obstacles(diffused + jnp.where(made < -available, -available, made))


def _diffused(ledger: Ledger, name: str) -> Array:
    """The rate of change of a substance by diffusion.

    A side that is held at a value is taken as one that absorbs, and that also feeds the cells beside it at the rate D ×
    value / (the cells' width × the distance to the side). `held` names those sides by (axis, end). On a lattice a side
    lies an `offset` beyond the last cell's face. `change` is minus the divergence of the diffusive flux along one axis.
    """
    moment, cells, key = ledger.moment, ledger.moment.cells, f"fields.{name}"
    substance, values, reader = moment.model.substances[name], moment.state.substances[name], moment.reader()
    domain, everyone = cells.grid.domain, moment.traits.in_space(moment.everyone.sum())
    held = substance.held_sides(domain)
    sides = tuple(
        tuple("absorbing" if (axis, end) in held else side for end, side in enumerate(pair))
        for axis, pair in enumerate(domain.boundary)
    )
    grid = dataclasses.replace(cells.grid, domain=Domain(*domain.extent, boundary=sides))
    # An invalid value here affects `everyone`, the whole population.
    diffusivity = ledger.checked(f"{key}.diffusivity", reader(substance.diffusivity.tree), everyone, low=0)
    total = jnp.zeros_like(values)
    # Along any other axis the grid has one cell.
    for axis in cells.solved:
        spacing, offset = grid.spacing[axis], cells.carrier.wall_offset(axis)
        # The flux is −D ∂f/∂x with no drift, through the faces between cells that no obstacle blocks.
        diffusion = Free([Spreading(diffusivity, velocity=0)], offset)
        total += change(diffusion, grid, axis, moment.t, [values], cells.passable(axis))
        for end in (end for end in range(2) if (axis, end) in held):
            level = reader(dict(substance.sides)[held[axis, end]].tree)
            level = ledger.checked(f"{key}.sides.{held[axis, end]}", level, everyone, low=0)
            is_beside = np.arange(grid.shape[axis]) == end * (grid.shape[axis] - 1)
            feeding = moment.traits.in_space(grid.along(axis, is_beside / (spacing * (spacing / 2 + offset))))
            total += diffusivity * level * feeding
    return total
