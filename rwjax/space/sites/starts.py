"""What a start means on a lattice: which sites are certainly filled, and which at random."""

from typing import NamedTuple, Protocol

import numpy as np

from ...core.errors import InputError
from ...core.parameters import is_traced, numpy_for
from ...core.types import Values
from ...starts import SLACK, Density, Positions, Region, StartLike, StartReader, by_species
from .geometry import Lattice

# How far from a site, in spacings, a position may lie and still mean that site.
_NEAR = 1e-4
# The whole agents on a site are counted in 64 bits, or in 32 while that leaves room to add to them.
_MOST_ON_A_SITE, _MOST_IN_32_BITS = 2.0**62, 2**30


class Populated(Protocol):
    """What a start needs to know of a model on a lattice."""

    @property
    def lattice(self) -> Lattice: ...
    @property
    def species(self) -> tuple[str, ...]: ...
    @property
    def exclusion(self) -> bool: ...


class Quota(NamedTuple):
    """Exactly so many `agents` of one species, at random among the sites of `mask`."""

    species: int
    mask: Values
    agents: int


class Filling(NamedTuple):
    """A start in the order of placing: the agents that are `certain`, the `quotas`, and the `chances` of one more.

    Arrays are (species, *shape), with length 1 where nothing varies. With exclusion, quotas and chances apply to the
    sites that are still free.
    """

    certain: np.ndarray
    quotas: tuple[Quota, ...]
    chances: Values


class _Gathered(StartReader[None]):
    """The parts of one species' start, sorted by how they are placed as they are read."""

    def __init__(self, species: int, lattice: Lattice) -> None:
        self.species, self.lattice = species, lattice
        self.points: list[Values] = []
        self.quotas: list[Quota] = []
        self.densities: list[Values] = []

    def region(self, part: Region) -> None:
        if part.count is None:
            self.densities.append(part.level * _covered(part, self.lattice))
        elif part.count:
            self.quotas.append(Quota(self.species, _covered(part, self.lattice), part.count))

    def density(self, part: Density) -> None:
        self.densities.append(_at_each_site(part, self.lattice))

    def positions(self, part: Positions) -> None:
        if len(part.points):
            self.points.append(part.points)


def filling(model: Populated, start: StartLike) -> Filling:
    """How a start is placed, unless it cannot fit. A density's whole part is certain, and the rest is a chance.

    A start has parts for each species. Given positions are certain, and a region with a count is a quota. `SLACK` lets
    a density that rounding has left just below a whole number count as that number.
    """
    lattice, xp = model.lattice, numpy_for(start)
    nothing = np.zeros((1,) * lattice.ndim, np.int32)
    placed, densities, quotas = [], [], []
    for species, parts in enumerate(by_species(start, model.species, lattice.domain)):
        gathered = _Gathered(species, lattice)
        for part in parts:
            gathered.read(part)
        placed.append(_at_sites(np.concatenate(gathered.points), lattice) if gathered.points else nothing)
        quotas += gathered.quotas
        densities.append(sum(gathered.densities, nothing * 0.0))
    certain, density = np.stack(np.broadcast_arrays(*placed)), xp.stack(xp.broadcast_arrays(*densities))
    # JAX traces a density that is being fitted, whose value Python then cannot see. Only an equation takes such a
    # start, and needs no more than the mean.
    if is_traced(density):
        return Filling(certain, tuple(quotas), density)
    if density.max() > _MOST_ON_A_SITE:
        raise InputError(f"The start's density reaches {density.max():g}, too many agents to count. Lower it.")
    whole = np.floor(density + SLACK).astype(np.int64 if density.max() > _MOST_IN_32_BITS else np.int32)
    chances = np.maximum(density - whole, 0)
    if not model.exclusion:
        return Filling(certain + whole, tuple(quotas), chances)
    _check_room(certain, density)
    is_free = certain.sum(axis=0, keepdims=True) == 0
    result = Filling(certain + whole * is_free, tuple(quotas), chances)
    _check_quotas(result, lattice)
    return result


def mean_occupancy(model: Populated, start: StartLike) -> Values:
    """The expected agents at each site, as (species, *shape), with length 1 along axes where nothing varies."""
    certain, quotas, chances = filling(model, start)
    mean = certain.astype(float)

    def free() -> np.ndarray | float:
        return 1 - mean.sum(axis=0) if model.exclusion else 1.0

    for species, mask, count in quotas:
        # A quota is spread over its sites in proportion to the chance that each is still free.
        room = free() * mask
        is_its_species = (np.arange(len(mean)) == species).reshape(-1, *[1] * room.ndim)
        mean = mean + is_its_species * (room * count / sites_in(room, model.lattice))[None]
    return mean + chances * np.expand_dims(free() * np.ones(mean.shape[1:]), 0)


def sites_in(values: Values, lattice: Lattice) -> float:
    """The sum over all sites of an array that has length 1 where nothing varies."""
    return float(values.sum(dtype=np.float64)) * (lattice.sites / np.prod(values.shape[-lattice.ndim :], dtype=float))


def _at_sites(points: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The number of some points at each site."""
    lattice.require_room()
    counts = np.zeros(lattice.shape, np.int32)
    np.add.at(counts, sites_at(points, lattice), 1)
    return counts


def sites_at(points: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, ...]:
    """The indices along each axis of the sites at some rows of coordinates.

    A point that is on no site, or is on an obstacle, is refused.
    """
    steps = (points - np.array(lattice.origin)) / lattice.spacing
    if lattice.hexagonal:  # Columns are closer than a spacing, and every second one is half a row higher.
        steps[:, 0] /= lattice.unit[0]
        steps[:, 1] -= (np.rint(steps[:, 0]) % 2) / 2
    index = np.rint(steps).astype(np.int64)
    is_no_site = ((np.abs(steps - index) > _NEAR) | (index < 0) | (index >= lattice.shape)).any(axis=1)
    if is_no_site.any():
        raise InputError(
            f"The start's position {points[is_no_site][0].tolist()} is not a site of the lattice. Give the positions "
            "of sites, or let rwjax.start_from move measured ones to the nearest free site."
        )
    is_blocked = ~np.broadcast_to(lattice.open, lattice.shape)[tuple(index.T)]
    if is_blocked.any():
        raise InputError(
            f"The start's position {points[is_blocked][0].tolist()} is on an obstacle. Move it or remove it."
        )
    return tuple(index.T)


def _covered(region: Region, lattice: Lattice) -> Values:
    mask = region.covers(lattice.positions) & lattice.open
    if not is_traced(mask) and not mask.any():
        free = "" if lattice.obstacles is None else " but obstacles"
        raise InputError(
            f"The start's {type(region).__name__} covers no site of the lattice{free}. Widen it or move it."
        )
    return mask


def _at_each_site(part: Density, lattice: Lattice) -> Values:
    if not callable(part.values) and any(
        n not in (1, m) for n, m in zip(part.values.shape, lattice.shape, strict=False)
    ):
        raise InputError(
            f"The start's array has the shape {part.values.shape}, but the lattice has {lattice.shape}. "
            "Give one value for each site, with x along the first axis."
        )
    values = part.at(lattice.positions, lattice.domain)
    return values.reshape((1,) * (lattice.ndim - values.ndim) + values.shape) * lattice.open


def _check_room(placed: np.ndarray, density: np.ndarray) -> None:
    if placed.sum(axis=0).max() > 1:
        raise InputError("The start puts two agents on one site. Remove one of them, or set exclusion to false.")
    if (highest := density.sum(axis=0).max()) > 1 + SLACK:
        raise InputError(
            f"The start's density reaches {highest:g}, but with exclusion a site holds one agent at most. "
            "Lower the density, keep its parts apart, or set exclusion to false."
        )


def _check_quotas(start: Filling, lattice: Lattice) -> None:
    """Refuse a quota that might not fit, if the earlier ones took as many of its sites as they can."""
    free = start.certain.sum(axis=0) == 0
    for k, (_, mask, count) in enumerate(start.quotas):
        taken = sum(min(other.agents, sites_in(free & mask & other.mask, lattice)) for other in start.quotas[:k])
        if count > (room := sites_in(free & mask, lattice) - taken):
            raise InputError(
                f"The start asks for {count:,} agents where only {max(room, 0):,.0f} sites are sure to be free. "
                "Lower count, or enlarge the region."
            )
