"""The sites that a kernel covers, which a simulator and its equations must agree on.

A *step* is a displacement in sites, which on hexagons counts half rows along y.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..core.types import Numeric, Values
from ..space.boxes.kernels import array_module
from ..space.sites.geometry import Lattice

# A site that is beyond a kernel's reach by at most this share is on its rim, however the two were rounded.
RIM = 1e-12
# Such a site is read this share inside the reach, where a top hat is not yet 0.
_INSIDE = 1e-15
# In float32, which `integrate` may use, both shares are this many roundings.
_ROUNDINGS = 4


def periods_of(lattice: Lattice) -> list[int]:
    """The steps that take a site once across the lattice, along each axis."""
    return [lattice.shape[0], 2 * lattice.shape[1]] if lattice.hexagonal else list(lattice.shape)


def other_sites(lattice: Lattice, spans: Sequence[range]) -> tuple[np.ndarray, np.ndarray]:
    """The steps within a span along each axis that lead to another site, and their lengths."""
    steps = np.array(list(itertools.product(*spans)))
    # On hexagons, only steps whose two parts have an even sum lead to a site.
    steps = steps[steps.any(axis=1) & ((steps.sum(axis=1) % 2 == 0) | (not lattice.hexagonal))]
    return steps, np.linalg.norm(steps * lattice.step_lengths, axis=1)


def with_rim_inside(distances: Values, reach: Numeric) -> Values:
    """The distances at which a kernel is read. Those on the rim of its `reach` are moved just inside."""
    xp, rounding = array_module(distances), _ROUNDINGS * float(np.finfo(distances.dtype).eps)
    is_covered = distances <= reach * (1 + max(RIM, rounding))
    return xp.where(is_covered, xp.minimum(distances, reach * (1 - max(_INSIDE, rounding))), distances)
