"""Sites that no agent can enter."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.domain import AXES
from ..core.errors import InputError
from ..core.parameters import in_axis_order
from ..core.starts import Block, Disc
from .arrays import called, compact, fitted


@dataclass(frozen=True)
class Obstacles:
    """A mask over the sites, with length 1 where it is constant. Its digest stands for it when lattices compare."""

    digest: str
    mask: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, given: Any, shape: Sequence[int], positions: Sequence[np.ndarray]) -> "Obstacles | None":
        mask = compact(_mask(given, shape, positions), 0).copy()
        if mask.all():
            raise InputError("obstacles covers every site. Leave some free: true marks a site that is blocked.")
        mask.flags.writeable = False
        digest = hashlib.sha256(repr(mask.shape).encode() + mask.tobytes()).hexdigest()[:32]
        return cls(digest, mask) if mask.any() else None


def _mask(given: Any, shape: Sequence[int], positions: Sequence[np.ndarray]) -> np.ndarray:
    if isinstance(given, Block | Disc):
        return _region(given, positions)
    if isinstance(given, tuple | list) and all(isinstance(part, Block | Disc) for part in given):
        nothing = np.zeros((1,) * len(shape), bool)
        return functools.reduce(np.logical_or, (_region(part, positions) for part in given), nothing)
    if callable(given):
        values = called("The function of obstacles", given, positions)
    else:
        try:
            values = np.asarray(given.mask if isinstance(given, Obstacles) else in_axis_order(given), float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
    if not values.size or not np.isin(values, (0, 1)).all():
        raise InputError(
            "obstacles must be a Block, a Disc, a list of them, or an array or a function of position that is "
            "true or false at each site."
        )
    return fitted("obstacles", values == 1, shape)


def _region(region: Block | Disc, positions: Sequence[np.ndarray]) -> np.ndarray:
    name, ndim = type(region).__name__, len(positions)
    if region.density is not None or region.count is not None:
        raise InputError(
            f"A {name} of obstacles takes no density or count. For scattered obstacles, give an array such as "
            "np.random.default_rng(0).random(shape) < 0.1."
        )
    if len(region.centre) != ndim if isinstance(region, Disc) else max(region.limits, default=0) >= ndim:
        raise InputError(f"A {name} of obstacles does not have the lattice's axes, {', '.join(AXES[:ndim])}. Mend it.")
    if not (mask := region.covers(positions)).any():
        raise InputError(f"A {name} of obstacles covers no site of the lattice. Widen it or move it.")
    return mask
