"""The axes of the resolved traits, and how agents with new values are shared among their nodes.

Every array has the axes (counts of neighbours, values of draws, partner's traits, *own traits, *space), with length 1
wherever nothing varies. The first three are `SUMMED` over. A *node* is a value of a trait at which the density is kept.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.types import Numeric, Values
from .gauss import GaussAxis

# The leading axes of every array.
COUNT, DRAW, PARTNER = SUMMED = (0, 1, 2)
# A value lies beyond a range if it does by more than this share of a cell, which rounding never causes.
_SLACK = 1e-3


class TraitAxis(eqx.Module):
    """The range of one trait, from `low` to `high`, which may be traced.

    One that `flows` has so many `cells`, with a node in the middle of each. Any other has nodes at both ends too,
    since formulas such as clip(...) leave many agents just there.
    """

    name: str = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    flows: bool = eqx.field(static=True)
    low: Values
    high: Values

    @property
    def spacing(self) -> Values:
        return (self.high - self.low) / (self.cells if self.flows else self.cells - 1)

    @property
    def nodes(self) -> Values:
        return self.low + (np.arange(self.cells) + self.flows / 2) * self.spacing

    @property
    def edges(self) -> Values:
        return self.low + np.arange(self.cells + 1) * self.spacing

    def between(self, values: Numeric) -> list[tuple[Array, Array]]:
        """The nodes on both sides of some values, each with a share. That keeps the number of agents and their mean."""
        position = jnp.clip((jnp.nan_to_num(values) - self.nodes[0]) / self.spacing, 0, self.cells - 1)
        below = jnp.minimum(jnp.floor(position), self.cells - 2)
        return [(below.astype(int), 1 - (position - below)), (below.astype(int) + 1, position - below)]

    def beyond(self, values: Numeric) -> list[Numeric]:
        """Whether some values lie below the range, and whether above it."""
        return [values < self.low - _SLACK * self.spacing, values > self.high + _SLACK * self.spacing]


class Placed(NamedTuple):
    """The `density` of agents with new traits, and how much of it belonged `beyond` either end of each axis."""

    density: Array
    beyond: Array


class Traits(eqx.Module):
    """The layout of all arrays, for some `axes` of traits and `ndim` of space."""

    axes: tuple[TraitAxis | GaussAxis, ...]
    ndim: int = eqx.field(static=True)

    @property
    def even(self) -> list[TraitAxis]:
        """The axes with evenly spaced nodes. A `GaussAxis` is only ever alone, so they are all the axes or none."""
        return [axis for axis in self.axes if isinstance(axis, TraitAxis)]

    @property
    def rank(self) -> int:
        return len(SUMMED) + len(self.axes) + self.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def positions(self) -> tuple[int, ...]:
        """Where the traits' axes are among all."""
        return tuple(range(len(SUMMED), self.rank - self.ndim))

    def along(self, position: int, values: Values) -> Values:
        """A vector turned to lie along one axis."""
        return values.reshape([-1 if k == position % self.rank else 1 for k in range(self.rank)])

    def in_space(self, values: Numeric) -> Array:
        """An array over the cells of space, with all axes."""
        return jnp.reshape(values, (1,) * (self.rank - jnp.ndim(values)) + jnp.shape(values))

    def own(self) -> dict[str, Values]:
        """An agent's value of each trait."""
        return {axis.name: self.along(k, axis.nodes) for k, axis in zip(self.positions, self.axes, strict=True)}

    def of_partners(self) -> dict[str, Values]:
        """A partner's value of each trait. All combinations lie along one axis."""
        grids = jnp.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return {axis.name: self.along(PARTNER, grid.ravel()) for axis, grid in zip(self.axes, grids, strict=True)}

    def as_partners(self, density: Array) -> Array:
        """A density with its traits along the partners' axis."""
        return density.reshape(1, 1, -1, *[1] * len(self.axes), *density.shape[self.rank - self.ndim :])

    def as_agents(self, density: Array) -> Array:
        """The inverse of `as_partners`."""
        return density.reshape(1, 1, 1, *self.shape, *density.shape[self.rank - self.ndim :])

    def total(self, density: Array) -> Array:
        """The sum over all axes but those of space."""
        return density.sum((*SUMMED, *self.positions), keepdims=True)

    def placed(self, amount: Array, weights: Numeric, values: Mapping[str, Numeric]) -> Placed:
        """The density of an `amount` of agents that take new `values` of all their traits.

        Draws give the values with some `weights`. Each agent is shared among the nodes around its value. One beyond a
        range is put at its end, and is counted in `beyond`. `beyond` has a row for each trait, with the amounts below
        and above its range.
        """
        space, nodes = amount.shape[self.rank - self.ndim :], math.prod(self.shape)
        places = math.prod(space)
        shape = jnp.broadcast_shapes((1,) * self.rank, jnp.shape(weights), *map(jnp.shape, values.values()))
        ends = [is_beyond for axis in self.even for is_beyond in axis.beyond(values[axis.name])]
        shares = [jnp.broadcast_to(weights * end, shape).sum(DRAW, keepdims=True) for end in ends]
        beyond = jnp.stack([(share * amount).sum() for share in shares]).reshape(-1, 2)
        # Whether the new values vary only with the draws and the old trait, and not with the place or a partner.
        follows_from_old_trait = shape == (1, shape[DRAW], 1, nodes, *[1] * self.ndim)
        if places > 1 and follows_from_old_trait and amount.shape[-self.ndim - 1] > 1:
            # One matrix from the old nodes to the new ones then serves every place.
            matrix, old = jnp.zeros((nodes, nodes)), self.along(self.positions[0], np.arange(nodes))
            # `.at[…].add` is `np.add.at` on a copy, so shares that land on one node add up.
            for new, share in self._corners(values):
                new, source, share = jnp.broadcast_arrays(new, old, share * weights)
                matrix = matrix.at[new, source].add(share)
            density = matrix @ amount.sum(SUMMED).reshape(nodes, places)
        else:
            density, cell = jnp.zeros((nodes, places)), self.in_space(np.arange(places).reshape(space))
            for new, share in self._corners(values):
                new, place, share = jnp.broadcast_arrays(new, cell, share * weights * amount)
                density = density.at[new, place].add(share)
        return Placed(density.reshape(1, 1, 1, *self.shape, *space), beyond)

    def _corners(self, values: Mapping[str, Numeric]) -> Iterator[tuple[Array, Numeric]]:
        """The flat index and the share of each node around the values."""
        for corner in itertools.product(*(axis.between(values[axis.name]) for axis in self.even)):
            index = jnp.zeros((), int)
            for axis, (node, _) in zip(self.axes, corner, strict=True):
                index = index * axis.cells + node
            yield index, math.prod(share for _, share in corner)
