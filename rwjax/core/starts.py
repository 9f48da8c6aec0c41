"""Where the agents are at time 0. The same starts serve every model family and every equation."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar, TypeAlias

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from .domain import AXES, Domain, interval
from .errors import InputError, unknown, whole_number
from .parameters import OptionalScalar, Parametrised, Scalar, as_leaf, as_tuple, is_traced, numpy_for, parameter
from .types import Converted, Numeric, Values, is_array

# Positions are compared with this relative slack, so that a site at 0.1 * 3 lies within [0, 0.3].
SLACK = 1e-9

# A function of an array for each axis.
DensityFunction: TypeAlias = Callable[..., Numeric]
_Ends: TypeAlias = Converted[tuple[float, float] | None, Sequence[float] | Values | None]


class Start(Parametrised):
    """The base of all starts."""

    unscheduled: ClassVar[tuple[str, ...]] = ("density", "radius", "values")

    def check_inside(self, domain: Domain) -> None:
        """Refuse a start that does not lie in the domain."""


class Region(Start):
    """A shape filled at a `density` (1 unless given), or with exactly `count` agents placed at random.

    A density is an occupancy per site on a lattice, and agents per unit volume elsewhere.
    """

    _: KW_ONLY
    density: OptionalScalar = parameter(0, default=None)
    count: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.count is not None:
            whole_number("count", self.count)
            if self.density is not None:
                raise InputError("A start takes density or count, not both. Remove one of them.")

    @property
    def level(self) -> Numeric:
        """The density inside, for a region that is given no count."""
        return 1.0 if self.density is None else self.density

    @abc.abstractmethod
    def covers(self, coordinates: Sequence[Values]) -> Values:
        """Whether each point lies inside. `coordinates` has an array for each axis; they broadcast."""


class Uniform(Region):
    """The whole domain, such as `Uniform(density=0.05)` or `Uniform(count=20)`."""

    def covers(self, coordinates: Sequence[Values]) -> Values:
        return np.ones((1,) * np.ndim(coordinates[0]), bool)


def _ends(axis: str, ends: Sequence[float] | None) -> tuple[float, ...] | None:
    if ends is None:
        return None
    checked = interval(f"Block.{axis}", ends)
    # In single precision 0.7 is a little less, and would leave out a site that lies there.
    return tuple(float(str(end)) for end in given) if (given := np.asarray(ends)).dtype == np.float32 else checked


def slack(low: float, high: float) -> float:
    """How far beyond an interval a position still counts as inside: its rounding, but little of a far-off interval."""
    size, width = max(abs(low), abs(high)), high - low
    return max(SLACK * width, min(SLACK * size, 1e-6 * width + 1e-12 * size))


class Block(Region):
    """A box with its ends included, such as `Block(x=(-10, 10))`. An axis that is left out is covered whole."""

    x: _Ends = eqx.field(static=True, default=None, converter=functools.partial(_ends, "x"))
    y: _Ends = eqx.field(static=True, default=None, converter=functools.partial(_ends, "y"))
    z: _Ends = eqx.field(static=True, default=None, converter=functools.partial(_ends, "z"))

    @property
    def limits(self) -> dict[int, tuple[float, float]]:
        """The ends along each axis that has them."""
        return {k: ends for k, ends in enumerate((self.x, self.y, self.z)) if ends is not None}

    def covers(self, coordinates: Sequence[Values]) -> Values:
        inside: Values = np.ones((1,) * np.ndim(coordinates[0]), bool)
        for k, (low, high) in self.limits.items():
            inside = inside & (coordinates[k] >= low - slack(low, high)) & (coordinates[k] <= high + slack(low, high))
        return inside

    def check_inside(self, domain: Domain) -> None:
        for k, (low, high) in self.limits.items():
            if k >= domain.ndim:
                raise InputError(f"The start gives {AXES[k]}, but the model has no {AXES[k]} axis. Remove it.")
            _check_span(domain, k, low, high)


def _point(value: ArrayLike) -> tuple[float, ...]:
    try:
        return tuple(float(v) for v in np.atleast_1d(value))
    except (TypeError, ValueError):
        raise InputError(f"Disc.centre must be one number for each axis, not {value!r}.") from None


class Disc(Region):
    """Everything within `radius` of `centre`: an interval, a disc or a ball."""

    centre: Converted[tuple[float, ...], ArrayLike] = eqx.field(static=True, converter=_point)
    radius: Scalar = parameter(0)

    def covers(self, coordinates: Sequence[Values]) -> Values:
        reach = self.radius + 1e-15 * max(map(abs, self.centre))
        return sum((x - c) ** 2 for x, c in zip(coordinates, self.centre, strict=True)) <= reach**2 * (1 + SLACK)

    def check_inside(self, domain: Domain) -> None:
        if len(self.centre) != domain.ndim:
            raise InputError(f"Disc.centre has {len(self.centre)} numbers for {domain.ndim} axes. Give one for each.")
        if not is_traced(self.radius):
            for k, centre in enumerate(self.centre):
                _check_span(domain, k, centre - float(self.radius), centre + float(self.radius))


class Density(Start):
    """A density that varies in space: a function `f(x, y, ...)` of arrays, or an array of values.

    An array divides the domain evenly, so on a lattice it has one value for each site. Along an axis of
    length 1, or one that is left out at the end, the density is constant.
    """

    values: Converted[Values | DensityFunction, ArrayLike | DensityFunction] = eqx.field(
        converter=lambda v: v if callable(v) else as_leaf(v)
    )

    def __check_init__(self) -> None:
        if not callable(self.values):
            if not eqx.is_array(self.values) or self.values.size == 0:
                raise InputError(f"Density takes a function of position or an array of numbers, not {self.values!r}.")
            _check_densities(self.values)

    def check_inside(self, domain: Domain) -> None:
        if not callable(self.values) and self.values.ndim > domain.ndim:
            raise InputError(f"The start's array has {self.values.ndim} axes, but the model has {domain.ndim}.")

    def at(self, coordinates: Sequence[Values], domain: Domain) -> Values:
        """The density at each point. `coordinates` has an array for each axis; they broadcast."""
        if callable(self.values):
            return _check_densities(self._call(self.values, coordinates))
        xp = numpy_for((self.values, coordinates))
        index = [
            xp.clip(xp.floor((x - low) / size * n), 0, n - 1).astype(int) if n > 1 else 0
            for x, low, size, n in zip(coordinates, domain.lower, domain.size, self.values.shape, strict=False)
        ]
        return xp.asarray(self.values)[tuple(index)]

    @staticmethod
    def _call(function: DensityFunction, coordinates: Sequence[Values]) -> Values:
        try:
            return as_leaf(function(*coordinates))
        except TypeError as error:
            axes = ", ".join(AXES[: len(coordinates)])
            raise InputError(f"The start's function must take the arrays ({axes}). It failed: {error}") from error


def _check_densities(values: Values) -> Values:
    if not is_traced(values) and not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError("The start's densities must be finite and at least 0. Mend the negative or missing ones.")
    return values


def _rows(value: object) -> Values:
    points = as_leaf(value)
    if not is_array(points) or points.ndim not in (1, 2) or not (is_traced(points) or np.isfinite(points).all()):
        raise InputError("Positions takes a row of finite coordinates for each agent, such as [[0, 1], [4, 2]].")
    return points[:, None] if points.ndim == 1 else points


class Positions(Start):
    """One agent at each row of coordinates, the same in every realisation."""

    points: Converted[Values, ArrayLike] = eqx.field(converter=_rows)

    def check_inside(self, domain: Domain) -> None:
        if len(self.points) and self.points.shape[1] != domain.ndim:
            raise InputError(
                f"The start's positions have {self.points.shape[1]} coordinates each, "
                f"but the model has {domain.ndim} axes. Give one row for each agent."
            )
        if len(self.points) and not is_traced(self.points):
            for k, column in enumerate(self.points.T):
                _check_span(domain, k, float(column.min()), float(column.max()))


def _check_span(domain: Domain, k: int, low: float, high: float) -> None:
    first, last = domain.extent[k]
    if low < first - slack(first, last) or high > last + slack(first, last):
        raise InputError(
            f"The start spans {AXES[k]} = [{low:g}, {high:g}], which reaches outside the model's "
            f"{AXES[k]} = [{first:g}, {last:g}]. Move the start inside, or enlarge the model's domain."
        )


StartLike: TypeAlias = Start | Sequence[Start] | Mapping[str, Start | Sequence[Start]]


def by_species(start: StartLike, species: Sequence[str], domain: Domain) -> tuple[tuple[Start, ...], ...]:
    """The parts of each species' start, checked against the domain. Parts add up; no part means no agents."""
    if not isinstance(start, Mapping):
        if len(species) > 1:
            raise InputError(
                f"The model has the species {', '.join(species)}, so the start must say whose it is, "
                f"such as {{{species[0]!r}: Uniform(density=0.1)}}."
            )
        start = {species[0]: start}
    for name in start:
        if name not in species:
            raise unknown("species in the start", name, species)
    listed = (start.get(name, ()) for name in species)
    parts = tuple(map(as_tuple, listed))
    for part in (part for group in parts for part in group):
        if not isinstance(part, Start):
            raise InputError(f"A start is a Block, Disc, Uniform, Density or Positions, not {type(part).__name__}.")
        part.check_inside(domain)
    return parts
