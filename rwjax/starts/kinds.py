"""The kinds of start that a user can state, each with its own checks."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar, TypeAlias, cast

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ..core.domain import AXES, Domain, interval
from ..core.errors import InputError, whole_number
from ..core.parameters import (
    OptionalScalar,
    Parametrised,
    Scalar,
    as_leaf,
    is_traced,
    may_be_finite,
    numpy_for,
    parameter,
)
from ..core.types import Converted, Numeric, Values, is_array
from ..formulas.functions import check_axes, text_as_function

# Positions are compared with this relative slack, so that a site at 0.1 * 3 lies within [0, 0.3].
SLACK = 1e-9
# Far from the origin that could be much of an interval. So it is held to a share of the width, plus what the rounding
# of the positions themselves needs.
_SHARE_OF_WIDTH, _ROUNDING_OF_POSITIONS = 1e-6, 1e-12
# A disc's radius gains this share of its centre's coordinates, which is a few roundings of them.
_ROUNDING_OF_CENTRE = 1e-15

# A function of an array for each axis.
DensityFunction: TypeAlias = Callable[..., Numeric]
_Ends: TypeAlias = Converted[tuple[float, float] | None, Sequence[float] | Values | None]


class Start(Parametrised):
    """The base of all starts."""

    unscheduled: ClassVar[tuple[str, ...]] = ("density", "radius", "values")

    @property
    def fixed_count(self) -> int | None:
        """The number of agents, if it is the same in every realisation."""
        return None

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
    def fixed_count(self) -> int | None:
        return self.count

    @property
    def level(self) -> Numeric:
        """The density inside, for a region that is given no count."""
        return 1.0 if self.density is None else self.density

    @abc.abstractmethod
    def covers(self, coordinates: Sequence[Values]) -> Values:
        """Whether each point lies inside. `coordinates` has an array for each axis; they broadcast."""


class Uniform(Region):
    """A start that fills the whole domain evenly.

    Agents are placed afresh in each realisation, and an equation starts from their mean density. Wherever a start is
    taken, a list of starts adds up, and a dict by species gives each its own. A species that is left out starts empty.

    Args:
        density: On a lattice, the mean number of agents on each site, which is at most 1 with exclusion. On a
            network, the probability of each node. Elsewhere, agents per unit length, area or volume; a simulation
            then draws a Poisson number of them. It is 1 if neither this nor `count` is given.
        count: Exactly this many agents, at random places, instead of a `density`.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 10)), move=rw.Move(1.0))
        >>> rw.solve(model.mean_field(), rw.Uniform(density=0.25), times=[0]).population.values.round(6)
        array([50.])
    """

    def covers(self, coordinates: Sequence[Values]) -> Values:
        return np.ones((1,) * np.ndim(coordinates[0]), bool)


def _ends(axis: str, ends: Sequence[float] | None) -> tuple[float, ...] | None:
    """A Block's ends along an axis, checked, or None if it has none."""
    if ends is None:
        return None
    checked = interval(f"Block.{axis}", ends)
    # In single precision 0.7 is a little less, and would leave out a site that lies there.
    return tuple(float(str(end)) for end in given) if (given := np.asarray(ends)).dtype == np.float32 else checked


def slack(low: float, high: float) -> float:
    """How far beyond an interval a position still counts as inside: its rounding, but little of a far-off interval."""
    size, width = max(abs(low), abs(high)), high - low
    return max(SLACK * width, min(SLACK * size, _SHARE_OF_WIDTH * width + _ROUNDING_OF_POSITIONS * size))


class Block(Region):
    """A start that fills a box, with its ends included. It must lie within the domain.

    Args:
        x: The (low, high) ends along x, in the model's unit of length. An axis that is left out is covered whole.
        y: The ends along y.
        z: The ends along z.
        density: The density inside, as for [`Uniform`][rwjax.Uniform]. It is 1 if neither this nor `count` is given.
        count: Exactly this many agents, at random places inside, instead of a `density`.

    Examples:
        Two sheets of cells, with a scratch between them:

        >>> start = [rw.Block(x=(0, 40), density=0.8), rw.Block(x=(60, 100), density=0.8)]
        >>> equation = rw.equations.Diffusion(rw.Domain(x=(0, 100)), diffusivity=1.0)
        >>> rw.solve(equation, start, times=[0], cells=5).profile.values.round(6)
        array([[0.8, 0.8, 0. , 0.8, 0.8]])
    """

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
    """A start that fills an interval, a disc or a ball, with its rim included. It must lie within the domain.

    Args:
        centre: A coordinate for each axis, in the model's unit of length.
        radius: In the same unit, and at least 0.
        density: The density inside, as for [`Uniform`][rwjax.Uniform]. It is 1 if neither this nor `count` is given.
        count: Exactly this many agents, at random places inside, instead of a `density`.

    Examples:
        >>> dish = rw.equations.Diffusion(rw.Domain(x=(-20, 20), y=(-20, 20)), diffusivity=1.0)
        >>> colony = rw.Disc((0, 0), 10, density=0.5)
        >>> round(rw.solve(dish, colony, times=[0], cells=20).population.item(), 2)  # 0.5 π 10²
        157.08
    """

    centre: Converted[tuple[float, ...], ArrayLike] = eqx.field(static=True, converter=_point)
    radius: Scalar = parameter(0)

    def covers(self, coordinates: Sequence[Values]) -> Values:
        reach = self.radius + _ROUNDING_OF_CENTRE * max(map(abs, self.centre))
        return sum((x - c) ** 2 for x, c in zip(coordinates, self.centre, strict=True)) <= reach**2 * (1 + SLACK)

    def check_inside(self, domain: Domain) -> None:
        if len(self.centre) != domain.ndim:
            raise InputError(f"Disc.centre has {len(self.centre)} numbers for {domain.ndim} axes. Give one for each.")
        if not is_traced(self.radius):
            for k, centre in enumerate(self.centre):
                _check_span(domain, k, centre - float(self.radius), centre + float(self.radius))


def _densities(given: object) -> object:
    given = text_as_function("Density.values", given, AXES)
    return given if callable(given) else as_leaf(given)


class Density(Start):
    """A start whose density varies in space, in the units of [`Uniform`][rwjax.Uniform].

    Args:
        values: A formula of `x`, `y` and `z`, a function `f(x)`, `f(x, y)` or `f(x, y, z)` of coordinate arrays that
            broadcast, or an array with x along its first axis. The densities are finite and at least 0. An array
            divides the domain evenly, and on a lattice has one value for each site. Along an axis of length 1, or
            one that is left out at the end, the density is constant. A DataArray is read by its dimensions x, y and z.

    Examples:
        >>> equation = rw.equations.Diffusion(rw.Domain(x=(0, 100)), diffusivity=1.0)
        >>> rw.solve(equation, rw.Density("x / 100"), times=[0], cells=4).profile.values.round(6)
        array([[0.125, 0.375, 0.625, 0.875]])
    """

    values: Converted[Values | DensityFunction, ArrayLike | str | DensityFunction] = eqx.field(converter=_densities)

    def __check_init__(self) -> None:
        if not callable(self.values):
            if not eqx.is_array(self.values) or self.values.size == 0:
                raise InputError(
                    f"Density takes a formula, a function of position or an array of numbers, not {self.values!r}."
                )
            _check_densities(self.values)

    def check_inside(self, domain: Domain) -> None:
        check_axes("The start's density", self.values, domain.ndim)
        if not callable(self.values) and self.values.ndim > domain.ndim:
            raise InputError(f"The start's array has {self.values.ndim} axes, but the model has {domain.ndim}.")

    def at(self, coordinates: Sequence[Values], domain: Domain) -> Values:
        """The density at each point. `coordinates` has an array for each axis; they broadcast."""
        if callable(self.values):
            return _check_densities(self._call(self.values, coordinates))
        xp = numpy_for((self.values, coordinates))
        # The array divides the domain evenly. This is the part along each axis in which a point lies.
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
    if not may_be_finite(values) or (not is_traced(values) and np.any(values < 0)):
        raise InputError("The start's densities must be finite and at least 0. Mend the negative or missing ones.")
    return values


def _rows(value: object) -> Values:
    points = as_leaf(value)
    if not is_array(points) or points.ndim not in (1, 2) or not may_be_finite(points):
        raise InputError("Positions takes a row of finite coordinates for each agent, such as [[0, 1], [4, 2]].")
    return points[:, None] if points.ndim == 1 else points


def _columns(table: object) -> dict[str, np.ndarray] | None:
    if table is None:
        return None
    if not hasattr(table, "items"):
        raise InputError('Positions.traits takes a column for each trait, such as {"size": [1.0, 2.5]}.')
    columns = {name: as_leaf(column) for name, column in table.items()}
    for name, column in columns.items():
        if not (isinstance(column, np.ndarray) and column.ndim == 1 and np.isfinite(column).all()):
            raise InputError(f"The trait {name!r} must be a finite number for each position. Mend or drop the others.")
    return cast(dict[str, np.ndarray], columns)


class Positions(Start):
    """A start with one agent at each of some places, the same in every realisation.

    On a lattice they must be the positions of sites; [`start_from`][rwjax.start_from] moves measured ones there. An
    equation in continuous space shares each agent among the nearest cells of its grid.

    Args:
        points: A row of coordinates for each agent, in the model's unit of length and within its domain. On a line
            it may be a flat list. A table whose only columns are x, y and z, or the first of them, is read by name.
        traits: For an `AgentModel`, the values of some traits at time 0: a dict or a table with a column for each, and
            a row for each agent. They replace the model's own formulas for them.

    Examples:
        >>> equation = rw.equations.Diffusion(rw.Domain(x=(0, 4)), diffusivity=1.0)
        >>> rw.solve(equation, rw.Positions([0.5, 3.0]), times=[0], cells=4).profile.values.round(6)
        array([[1. , 0. , 0.5, 0.5]])
    """

    points: Converted[Values, ArrayLike] = eqx.field(converter=_rows)
    traits: Converted[dict[str, np.ndarray] | None, Mapping[str, ArrayLike] | None] = eqx.field(
        default=None, kw_only=True, converter=_columns
    )

    def __check_init__(self) -> None:
        for name, column in (self.traits or {}).items():
            if len(column) != len(self.points):
                raise InputError(
                    f"The trait {name!r} has {len(column):,} values for {len(self.points):,} positions. "
                    "Give one for each."
                )

    @property
    def fixed_count(self) -> int:
        return len(self.points)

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
