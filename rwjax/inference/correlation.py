"""Errors that are alike at nearby times and places of one well.

Along each axis the correlation falls exponentially with the distance, so an error depends on the earlier ones only
through the one before it. Taking that part out, along time and then along x, leaves independent errors. That is exact
for one axis, and for both if the places are measured at the same times. Otherwise it is a valid model near to this one.

A *well* is one replicate of one experiment, and a *row* is one measured value.
"""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..core.errors import InputError, choice
from ..core.parameters import numpy_for
from ..core.types import Values
from .statement import Names

ALONG = ("time", "x")
# Errors are independent unless their rows agree in all of these, apart from the axes along which they are correlated.
_PLACES = ("experiment", "replicate", "species", "time", "x", "y", "z")


class Neighbours(eqx.Module):
    """The row before each along an axis, and the distance to it, which is `usual` × `gaps[gap]`.

    A row that has none is its own `previous`, and its `gap` is 0.
    """

    previous: Values
    gap: Values
    gaps: Values
    usual: Values

    def carried(self, persistence: Values) -> Values:
        """The correlation of each error with the one before, given that at the usual distance."""
        return (persistence**self.gaps)[self.gap] * (self.gap > 0)


def neighbours_along(rows: pd.DataFrame, axis: str) -> Neighbours | None:
    """Each row's neighbour before it along an axis, among the rows that agree with it in all else.

    None if the rows do not vary along the axis within a well, or if two of them measure the same thing.
    """
    if axis not in rows:
        return None
    at = rows[axis].to_numpy(float)
    keys = np.array([pd.factorize(rows[name])[0] for name in _PLACES if name in rows and name != axis] or [0 * at])
    # In this order each line of rows along the axis is together, so a row `follows` the last if their keys agree.
    order = np.lexsort([at, *keys])
    follows = (np.diff(keys[:, order]) == 0).all(axis=0)
    distances = np.diff(at[order])[follows]
    if not len(distances) or not distances.all():
        return None
    previous, gap, usual = np.arange(len(rows)), np.zeros(len(rows), int), np.median(distances)
    # Each distinct distance is kept once. Entry 0 of `gaps` is a stand-in, for the rows that have no neighbour.
    gaps, which = np.unique((distances / usual).round(9), return_inverse=True)
    previous[order[1:][follows]], gap[order[1:][follows]] = order[:-1][follows], which + 1
    return Neighbours(previous, gap, np.r_[1.0, gaps], np.asarray(usual))


class Correlation(eqx.Module):
    """Methods take the `persistence` along each of the `axes`: the correlation of errors at the usual distance."""

    neighbours: tuple[Neighbours, ...]
    axes: tuple[str, ...] = eqx.field(static=True)

    def whitened(self, errors: Values, persistence: Values) -> Values:
        """Independent errors of the same variance. The last axis is that of the rows."""
        for k, along in enumerate(self.neighbours):
            carried = along.carried(persistence[k]).reshape((1,) * (errors.ndim - 1) + (-1,))
            errors = (errors - carried * errors[..., along.previous]) / (1 - carried**2) ** 0.5
        return errors

    def correlated(self, errors: np.ndarray, lengths: Mapping[str, float]) -> np.ndarray:
        """Undo `whitened`: from independent errors to ones that are correlated over these lengths, by axis."""
        rows = np.arange(errors.shape[-1])
        for along, persistence in reversed(list(zip(self.neighbours, self.persistence_over(lengths), strict=True))):
            carried = along.carried(persistence)
            before = sparse.csc_array((carried, (rows, along.previous)), (len(rows), len(rows)))
            # Each error is its fresh part, plus what is carried from the one before.
            fresh = errors * (1 - carried**2) ** 0.5
            errors = spsolve(sparse.eye_array(len(rows), format="csc") - before, fresh.T).T.reshape(errors.shape)
        return errors

    def log_determinant(self, persistence: Values) -> Values:
        """The logarithm of the determinant of the matrix of correlations."""
        xp = numpy_for(persistence)
        each = [xp.log1p(-(along.carried(persistence[k]) ** 2)).sum() for k, along in enumerate(self.neighbours)]
        return xp.stack(each).sum()

    def persistence(self, lengths: Array) -> Array:
        """Undo `lengths`. A length is at least a hundredth of the usual distance, so that the slope is finite."""
        usual = jnp.stack([along.usual for along in self.neighbours])
        return jnp.exp(-usual / jnp.maximum(lengths, usual / 100))

    def persistence_over(self, lengths: Mapping[str, float]) -> np.ndarray:
        """Undo `lengths` exactly, for lengths by axis that are not traced. A length of 0 leaves errors independent."""
        pairs = zip(self.axes, self.neighbours, strict=True)
        return np.array([np.exp(-along.usual / lengths[axis]) if lengths[axis] else 0.0 for axis, along in pairs])

    def lengths(self, persistence: np.ndarray) -> dict[str, float]:
        """By axis, the distance over which the correlation falls by a factor of e."""
        with np.errstate(divide="ignore"):
            found = -np.array([along.usual for along in self.neighbours]) / np.log(persistence)
        return dict(zip(self.axes, found.tolist(), strict=True))


def correlations_between(one: pd.DataFrame, other: pd.DataFrame, lengths: dict[str, float]) -> np.ndarray:
    """The correlation of the error of each row of one table with that of each row of another."""
    found = np.ones((len(one), len(other)))
    for name in (name for name in _PLACES if name in one):
        first, second = one[name].to_numpy()[:, None], other[name].to_numpy()[None, :]
        found *= np.exp(-np.abs(first - second) / lengths[name]) if lengths.get(name) else first == second
    return found


def axes_named(correlated: Names | None) -> tuple[str, ...]:
    """The axes that a user's argument names, in the order in which errors are whitened."""
    names = (correlated,) if isinstance(correlated, str) else correlated or ()
    if not isinstance(names, tuple | list):
        raise InputError(f'correlated must be "time", "x" or "both", not {correlated!r}.')
    chosen = {choice("axis in correlated", name, (*ALONG, "both")) for name in names}
    return tuple(axis for axis in ALONG if chosen & {axis, "both"})


def correlation_for(rows: pd.DataFrame, axes: Sequence[str]) -> Correlation | None:
    """The correlation of the rows' errors along some axes, or None without any."""
    if not axes:
        return None
    if rows.duplicated([name for name in _PLACES if name in rows]).any():
        raise InputError(
            "Errors are correlated within a well, but some rows measure the same time and place. Say which well each "
            "belongs to in a column 'replicate'."
        )
    neighbours = []
    for axis in axes:
        if (along := neighbours_along(rows, axis)) is None:
            raise InputError(
                f'No well has two fitted values that differ only in {axis}. Remove "{axis}" from correlated.'
            )
        neighbours.append(along)
    return Correlation(tuple(neighbours), tuple(axes))
