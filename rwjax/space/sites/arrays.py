"""Arrays over a lattice's sites, which have length 1 along the axes where they are constant."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike

from ...core.domain import AXES
from ...core.errors import InputError
from ...core.parameters import is_traced
from ...core.types import Values
from ...formulas.functions import check_axes

# It takes an array of positions for each axis, so the number of its arguments is the lattice's.
OfPosition: TypeAlias = Callable[..., ArrayLike]


def compact(u: Values, first: int = 1) -> Values:
    """An array with length 1 along each axis, from `first` on, on which it is known to be constant."""
    if is_traced(u):
        return u
    for axis in range(first, u.ndim):
        layer = np.take(u, [0], axis)
        if np.all(u == layer):
            u = layer
    return u


def fitted(what: str, values: Values, shape: Sequence[int]) -> Values:
    """An array with a value for each site, or length 1 where it is constant. Fewer values divide an axis evenly."""
    if values.ndim > len(shape) or any(n % m for m, n in zip(values.shape, shape, strict=False)):
        raise InputError(
            f"{what} has the shape {values.shape}, but the lattice has {tuple(shape)}. Give one value for each "
            "site or for each of some equal blocks of sites, with x along the first axis."
        )
    values = values.reshape(values.shape + (1,) * (len(shape) - values.ndim))
    for axis, (m, n) in enumerate(zip(values.shape, shape, strict=True)):
        values = values.repeat(n // m, axis) if 1 < m < n else values
    return values


def called(name: str, function: OfPosition, positions: Sequence[np.ndarray]) -> np.ndarray:
    """A function of position at every site. `name` is that of the argument which it was given for."""
    check_axes(name, function, len(positions))
    try:
        values = np.asarray(function(*positions), float)
        shape = np.broadcast_shapes(*(x.shape for x in positions))
        np.broadcast_to(values, shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function of {name} must take the arrays ({', '.join(AXES[: len(positions)])}) and return a number "
            f"for each site; use np.where in place of if. It failed: {error}"
        ) from error
    return values.reshape((1,) * (len(shape) - values.ndim) + values.shape)
