"""Sets of sites: those that no agent can enter, and those of a source."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np

from ...core.domain import AXES
from ...core.errors import InputError
from ...core.parameters import as_tuple, in_axis_order
from ...core.types import Values
from ...formulas.functions import text_as_function
from ...starts import Block, Disc
from .arrays import OfPosition, called, compact, fitted

RegionsLike: TypeAlias = Block | Disc | Sequence[Block | Disc]
ObstaclesLike: TypeAlias = "RegionsLike | Values | Sequence[object] | str | OfPosition | Obstacles"


@dataclass(frozen=True)
class Mask:
    """A mask over the sites, with length 1 where it is constant. Its digest stands for it in comparisons."""

    digest: str
    mask: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def holding(cls, mask: np.ndarray) -> Self:
        mask = np.array(compact(mask, 0), order="C")
        mask.flags.writeable = False
        return cls(hashlib.sha256(repr(mask.shape).encode() + mask.tobytes()).hexdigest()[:32], mask)


class Obstacles(Mask):
    @classmethod
    def of(cls, given: ObstaclesLike, shape: Sequence[int], positions: Sequence[np.ndarray]) -> "Obstacles | None":
        """The obstacles that a user gave, on sites of this shape and at these positions. None if no site is blocked."""
        mask = _mask(given, shape, positions)
        if mask.all():
            raise InputError("obstacles covers every site. Leave some free: true marks a site that is blocked.")
        return cls.holding(mask) if mask.any() else None


def as_regions(given: object) -> tuple[Block | Disc, ...] | None:
    """A block, a disc or a list of them as a tuple. Anything else gives None."""
    parts = as_tuple(given)
    regions = tuple(part for part in parts if isinstance(part, Block | Disc))
    return regions if len(regions) == len(parts) else None


def _mask(given: ObstaclesLike, shape: Sequence[int], positions: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each site is blocked, from regions, a formula, a function or an array.

    `shape` is the lattice's, and `positions` has the sites' coordinates along each axis. `fitted` repeats a coarser
    array to that shape, and leaves length 1 along a constant axis.
    """
    if (regions := as_regions(given)) is not None:
        remedy = "For scattered obstacles, give an array such as np.random.default_rng(0).random(shape) < 0.1."
        return covered(regions, positions, "obstacles", remedy)
    # A formula becomes a function, and anything else passes through.
    given = text_as_function("Lattice.obstacles", given, AXES[: len(shape)])
    if callable(given):
        values = called("obstacles", given, positions)
    else:
        try:
            # `in_axis_order` sorts a table or a DataArray whose axes are named, into x, y, z.
            values = np.asarray(given.mask if isinstance(given, Obstacles) else in_axis_order(given), float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
    if not values.size or not np.isin(values, (0, 1)).all():
        raise InputError(
            "obstacles must be a Block, a Disc, a list of them, or an array, a formula or a function of position "
            "that is true or false at each site. Compare an image with a level, as in value < 128."
        )
    return np.asarray(fitted("obstacles", values == 1, shape))


def covered(regions: Sequence[Block | Disc], positions: Sequence[np.ndarray], what: str, remedy: str) -> np.ndarray:
    """Whether each site lies in any of some regions. `remedy` says what to give in place of a density."""
    ndim = len(positions)
    found = np.zeros((1,) * ndim, bool)
    for region in regions:
        name = f"A {type(region).__name__} of {what}"
        if region.density is not None or region.count is not None:
            raise InputError(f"{name} takes no density or count. {remedy}")
        has_the_axes = len(region.centre) == ndim if isinstance(region, Disc) else max(region.limits, default=0) < ndim
        if not has_the_axes:
            raise InputError(f"{name} does not have the lattice's axes, {', '.join(AXES[:ndim])}. Mend it.")
        if not (mask := region.covers(positions)).any():
            raise InputError(f"{name} covers no site of the lattice. Widen it or move it.")
        found = found | mask
    return found
