"""The coordinates that optimisers move in: a transform of each parameter, and a box.

An *unknown* is one number to be estimated. It has a `guess`, and a `valid` range that its model allows.
"""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..core.domain import interval
from ..core.errors import InputError, choice
from .likelihood import Unknown, require_known
from .reading import ArrayT
from .statement import Bounds

TRANSFORMS = ("linear", "log", "logit")
# A transform's pole lies this share of the guess (or of the range) beyond a bound, so that the bound can be reached.
_OVERHANG = 1e-5
# A parameter without a bound is sought within this factor of its guess.
_REACH = 1e9
# Further searches for such a parameter begin within this factor of its guess, which is as far as a guess may be off.
_SCATTER = 30


class Space(NamedTuple):
    """value = shift + width × f(z), where f is the identity, the exponential or the logistic function.

    `lower` and `upper` bound the values. `low` and `high` bound z, and are finite also where those are not.
    """

    log: np.ndarray
    logit: np.ndarray
    shift: np.ndarray
    width: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        return ~(self.log | self.logit)

    def values(self, z: ArrayT, xp: ModuleType = np) -> ArrayT:
        """The parameters at z. `xp` is NumPy or `jax.numpy`."""
        power = xp.exp(xp.where(self.linear, 0, z))
        return self.shift + self.width * xp.where(self.log, power, xp.where(self.logit, power / (1 + power), z))

    def bounded(self, z: np.ndarray) -> np.ndarray:
        """The parameters at z, which rounding has neither taken past a bound nor kept from it."""
        values = np.clip(self.values(z), self.lower, self.upper)
        values = np.where((z <= self.low) & self.attainable[0], self.lower, values)
        return np.where((z >= self.high) & self.attainable[1], self.upper, values)

    @property
    def attainable(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether the low and high sides of the box are the bounds, and not just the ends of the search."""
        return np.isfinite(self.lower) & (self.linear | (self.lower > self.shift)), np.isfinite(self.upper)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its z."""
        power = np.exp(np.where(self.linear, 0, z))
        return self.width * np.where(self.logit, power / (1 + power) ** 2, power)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The z of these parameters, moved into the box."""
        share = (values - self.shift) / self.width
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.where(self.logit, share / np.maximum(1 - share, 0), share)
            return np.clip(np.where(self.linear, share, np.log(np.maximum(odds, 0))), self.low, self.high)

    def scattered(self, guess: np.ndarray, count: int, seed: int) -> np.ndarray:
        """As `count` rows of z: the `guess`, and then a Latin hypercube within the bounds.

        Where no bound limits z, it reaches log 30 from the guess, which on a logarithmic scale is a factor of 30.
        """
        random = np.random.default_rng(seed)
        # Each parameter's range is cut into as many strata as there are points, and each point gets one of them.
        strata = random.permuted(np.tile(np.arange(count - 1), (len(guess), 1)), axis=1).T
        shares = (strata + random.random(strata.shape)) / max(count - 1, 1)
        has_lower, has_upper = np.isfinite(self.lower) & (self.linear | (self.lower > 0)), np.isfinite(self.upper)
        low = np.where(has_lower, self.low, np.maximum(guess - math.log(_SCATTER), self.low))
        high = np.where(has_upper, self.high, np.minimum(guess + math.log(_SCATTER), self.high))
        return np.vstack([guess, low + shares * (high - low)])


class _Axis(NamedTuple):
    """One parameter's entries of a `Space`. The search runs from the value `first` to the value `last`."""

    log: bool
    logit: bool
    shift: float
    width: float
    lower: float
    upper: float
    first: float
    last: float


def space_of(unknowns: Sequence[Unknown], bounds: Bounds | None, transforms: Mapping[str, str] | None) -> Space:
    """The space of the unknowns, given the bounds and transforms that a user chose for some by name."""
    for what, given in (("bounds", bounds), ("transforms", transforms)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{what} must be a dict by the names of free parameters, not {given!r}.")
        require_known(what, given or (), unknowns)
    axes = [_axis(item, item.among(bounds), item.among(transforms)) for item in unknowns]
    log, logit, shift, width, lower, upper, first, last = map(np.array, zip(*axes, strict=True))
    wide = Space(log, logit, shift, width, lower, upper, np.full(len(axes), -np.inf), np.full(len(axes), np.inf))
    return wide._replace(low=wide.coordinates(first), high=wide.coordinates(last))


def _filled(bounds: Sequence[float | None], lower: float, upper: float) -> list[float]:
    """A user's bounds, with the parameter's own for an end that is None. `interval` judges the rest."""
    ends = np.atleast_1d(np.array(bounds, object)).tolist()
    return [(upper if k else lower) if end is None else end for k, end in enumerate(ends)]


def _axis(item: Unknown, bounds: Sequence[float | None] | None, transform: str | None) -> _Axis:
    """How one unknown is sought, within its own range and any of the user's `bounds`.

    The default transform is "log" for what cannot be negative and is guessed above 0, and else "linear".
    """
    lower, upper = float(item.valid.lower), float(item.valid.upper)
    if bounds is not None:
        low, high = interval(f"The bounds of {item.label!r}", _filled(bounds, lower, upper))
        lower, upper = max(low, lower), min(high, upper)
        if not lower < upper:
            raise InputError(f"The bounds of {item.label!r} leave it no room: it must be {item.valid}. Widen them.")
    guess = min(max(item.guess, lower), upper)
    size = abs(guess) or (upper - lower if math.isfinite(upper - lower) else 1.0)
    transform = choice("transform", transform or ("log" if lower >= 0 and guess > 0 else "linear"), TRANSFORMS)
    first, last = max(lower, -_REACH * size), upper if math.isfinite(upper) else _REACH * size
    # A parameter that must be above 0 has 0 excluded from its range, so the search stops short of that.
    if excluded := item.valid.positive and lower == 0:
        first = size / _REACH
    if transform == "linear":
        # A step of 1 in z is then large, but does not cross the whole range.
        shift, width = 0.0, (upper - lower) / 4 if math.isfinite(upper - lower) else size
        lower = first if excluded else lower
    elif transform == "log":
        if lower < 0:
            raise InputError(f"A log transform needs {item.label!r} to be at least 0. Give it bounds of (0, None).")
        shift, width = -_OVERHANG * size if lower == 0 and not excluded else 0.0, size
    else:
        if not math.isfinite(upper - lower):
            raise InputError(f"A logit transform needs two finite bounds for {item.label!r}. Give them in bounds.")
        overhang = _OVERHANG * (upper - lower)
        shift, width, lower = lower - overhang, upper - lower + 2 * overhang, first
    return _Axis(transform == "log", transform == "logit", shift, width, lower, upper, first, last)
