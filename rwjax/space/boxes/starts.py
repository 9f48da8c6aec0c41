"""Random starts in continuous space: a fixed number of agents, or a Poisson process of a given density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.grid import Grid, cell_averages
from ...core.domain import Domain
from ...core.errors import InputError
from ...core.parameters import is_traced, numpy_for
from ...core.types import Numeric, Values
from ...ensemble.streams import U32, Key, Stream
from ...starts import Block, Density, Disc, Positions, Region, Start, StartLike, StartReader, Uniform, by_species
from .directions import any_direction
from .kernels import BALL

# A density that is a function is averaged over this many cells along each axis, by the number of dimensions.
_FUNCTION_CELLS = {1: 16384, 2: 512, 3: 64}
# A Poisson number has room for its mean, so many standard deviations, and some more. It exceeds that once in over 10³⁰.
_SPARE_DEVIATIONS, _SPARE_SLOTS = 12, 50
# Given positions are taken to span at least this share of each side, so that a row of them has a volume.
_THINNEST = 1e-3


class Given(NamedTuple):
    """Rows of coordinates that are the same in every realisation."""

    points: Values


class Box(NamedTuple):
    corner: Values
    sides: Values


class Ball(NamedTuple):
    centre: Values
    radius: Values


class Shares(NamedTuple):
    """The share of the agents in each cell of an even grid over the domain, and in all cells before it."""

    cumulative: Values


class Scatter(eqx.Module):
    """One part of a start: up to `slots` agents of a species, `expected` of them on average, over a `volume`."""

    species: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    poisson: bool = eqx.field(static=True)
    expected: Values
    volume: Values
    shape: Given | Box | Ball | Shares

    def draw(self, key: Key, part: int, domain: Domain) -> tuple[Array, Array]:
        """The coordinates in each slot, and whether it is used. Each `part` of a start has counters of its own."""
        wait, *draws = Stream(key).uniforms(jnp.arange(self.slots, dtype=U32), 3 * part, 3)
        # The arrivals of a unit Poisson process before the time `expected`.
        used = jnp.cumsum(-jnp.log(wait)) < self.expected if self.poisson else jnp.ones(self.slots, bool)
        return self.points(draws, domain), used

    def points(self, variates: Sequence[Array], domain: Domain) -> Array:
        """Rows of coordinates, from a vector of uniform variates for each axis and one more."""
        (extra, *draws), shape = variates, self.shape
        if isinstance(shape, Given):
            return jnp.asarray(shape.points)
        within = jnp.stack(draws[: domain.ndim], axis=1)
        if isinstance(shape, Box):
            return jnp.asarray(shape.corner[None] + shape.sides[None] * within)
        if isinstance(shape, Ball):
            direction = jnp.stack(any_direction(draws, domain.ndim), axis=1)
            return jnp.asarray(shape.centre[None] + shape.radius * extra[:, None] ** (1 / domain.ndim) * direction)
        shares = shape.cumulative
        cell = jnp.stack(jnp.unravel_index(jnp.searchsorted(shares.ravel(), extra), shares.shape), axis=1)
        return domain.lower[None] + (cell + within) * (domain.size / shares.shape)[None]


def scatters(start: StartLike, species: Sequence[str], domain: Domain) -> tuple[Scatter, ...]:
    """The parts of a start, checked against the model."""
    groups = enumerate(by_species(start, species, domain))
    return tuple(_scatter(part, index, domain) for index, parts in groups for part in parts)


def _scatter(part: Start, species: int, domain: Domain) -> Scatter:
    """One part of a species' start, with its fixed count or else with room for a Poisson number."""
    shape, volume, expected = _Spreads(domain).read(part)
    if (count := part.fixed_count) is not None:
        return Scatter(species, int(count), False, np.array(float(count)), np.array(volume), shape)
    if not volume:
        raise InputError("The start covers no volume, so a density puts no agent in it. Widen it, or give a count.")
    mean = float(expected)
    if not math.isfinite(mean):
        raise InputError("The start has too many agents to count. Lower its density.")
    most = int(mean + _SPARE_DEVIATIONS * math.sqrt(mean) + _SPARE_SLOTS)
    # It is rounded up to three significant bits, since each different size needs a compilation.
    step = 1 << max(most.bit_length() - 3, 0)
    return Scatter(species, (most // step + 1) * step, True, np.array(mean), np.array(volume), shape)


def expected_count(part: Start, domain: Domain) -> Numeric:
    """The mean number of agents that one part of a start places. The part may be traced."""
    return _Spreads(domain).read(part).expected if part.fixed_count is None else part.fixed_count


class _Spread(NamedTuple):
    """Where one part of a start puts its agents, the volume that they crowd into, and their mean number."""

    shape: Given | Box | Ball | Shares
    volume: Numeric
    expected: Numeric


@dataclass(frozen=True)
class _Spreads(StartReader[_Spread]):
    domain: Domain

    def uniform(self, part: Uniform) -> _Spread:
        return self._boxed(part, self.domain.extent)

    def block(self, part: Block) -> _Spread:
        return self._boxed(part, [part.limits.get(k, ends) for k, ends in enumerate(self.domain.extent)])

    def disc(self, part: Disc) -> _Spread:
        radius = part.radius if is_traced(part) else float(part.radius)
        volume = BALL[self.domain.ndim] * radius**self.domain.ndim
        return self._filled(part, Ball(np.array(part.centre), part.radius), volume)

    def density(self, part: Density) -> _Spread:
        masses = _masses(part, self.domain)
        xp, total = numpy_for(masses), masses.sum()
        running = xp.cumsum(masses).reshape(masses.shape)
        shape = Shares(running / xp.where(total > 0, running.max(), 1.0))
        # The agents crowd as if they filled the share mean / peak of the domain evenly.
        evenness = xp.where(total > 0, masses.mean() / xp.where(total > 0, masses.max(), 1.0), 1.0)
        return _Spread(shape, self.domain.volume * evenness, total)

    def positions(self, part: Positions) -> _Spread:
        domain, points = self.domain, np.asarray(part.points).reshape(-1, self.domain.ndim)
        volume = domain.volume
        if len(points) > 1:
            volume = np.maximum(np.ptp(points, axis=0), _THINNEST * domain.size).prod()
        return _Spread(Given(points), volume, len(points))

    def _boxed(self, part: Region, extent: Sequence[tuple[float, float]]) -> _Spread:
        low, high = np.array(extent).T
        return self._filled(part, Box(low, high - low), (high - low).prod())

    @staticmethod
    def _filled(part: Region, shape: Box | Ball, volume: Numeric) -> _Spread:
        return _Spread(shape, volume, part.level * volume if part.count is None else part.count)


def _masses(density: Density, domain: Domain) -> Values:
    """The expected number of agents in each cell of an even grid."""
    if callable(density.values):
        values = cell_averages(density, Grid(domain, (_FUNCTION_CELLS[domain.ndim],) * domain.ndim))
    else:
        values = density.values.reshape(density.values.shape + (1,) * (domain.ndim - density.values.ndim))
    return numpy_for(values).asarray(values) * domain.volume / values.size


class Placed(NamedTuple):
    """The coordinates and the species in every slot of a start. The first slots are `used`, and this is how many."""

    points: Array
    species: Array
    used: Array


def place(parts: Sequence[Scatter], key: Key, domain: Domain) -> Placed:
    """One realisation of a start."""
    drawn = [part.draw(key, k, domain) for k, part in enumerate(parts)]
    points = jnp.concatenate([*(points for points, _ in drawn), jnp.zeros((1, domain.ndim))])
    used = jnp.concatenate([*(used for _, used in drawn), jnp.zeros(1, bool)])
    species = jnp.concatenate([*(jnp.full(part.slots, part.species, U32) for part in parts), jnp.zeros(1, U32)])
    if any(part.poisson for part in parts[:-1]):  # Its unused slots would leave a gap.
        order = jnp.argsort(~used, stable=True)
        points, species = points[order], species[order]
    return Placed(points, species, used.sum(dtype=U32))
