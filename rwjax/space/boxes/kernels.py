"""Kernels: probability densities of a displacement that depend only on its length."""

import abc
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...core.parameters import Parametrised, Scalar, as_leaf, is_traced, parameter
from ...core.schedule import Schedule
from ...core.types import Numeric, Values
from ...formulas.functions import text_as_function

# The volume of a ball of radius 1, by the number of dimensions.
BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}
# Default grids and bins are sized by a kernel's width, which is the `radius` that holds this share of it.
BULK = 0.9
# A function is read at so many distances, which make 2¹⁰ straight pieces.
_TABLE_POINTS = 1025
# The shells in which `Kernel.radius` adds up a kernel. It only sets defaults, so it need not be precise.
_SHELLS = 2048
# Bisection finds a random length to 2⁻³⁶ of the scale, which is finer than the 32 bits of a position.
_BISECTIONS = 36

Tree = TypeVar("Tree")
# Values at even steps, or a formula or a function that gives them.
Table: TypeAlias = ArrayLike | str | Callable[[np.ndarray], ArrayLike]


def array_module(*values: object) -> ModuleType:
    """NumPy unless a value is in JAX, so that planning compiles nothing and keeps 64 bits.

    Unlike `numpy_for`, it leaves a concrete JAX array in JAX, so that it is rounded as a traced one is.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


class Kernel(Parametrised):
    """k(r) = shape(r / scale), divided by its integral over all space. No shape exceeds 1."""

    scale: Scalar = parameter(positive=True)

    # In scales: the distance beyond which lies under 10⁻¹¹ of the kernel, and a grid spacing that resolves it.
    support: ClassVar[float] = 1.0
    resolution: ClassVar[float] = 1 / 24

    @abc.abstractmethod
    def log_shape(self, squared: Values) -> Values:
        """The logarithm of the shape, given (r / scale)²."""

    @abc.abstractmethod
    def mass(self, ndim: int) -> Numeric:
        """The integral of the shape, for a scale of 1."""

    @abc.abstractmethod
    def length(self, uniforms: Sequence[Array], ndim: int) -> Array:
        """The length of a random displacement, in scales, from max(2, ndim) uniform variates."""

    def slope(self, scaled: Values) -> Values:
        """The derivative of the shape at r / scale."""
        raise InputError(f"A {type(self).__name__} kernel has no gradient to follow. Give the bias a Gaussian one.")

    def slope_per_distance(self, squared: Array) -> Array:
        """The slope over r / scale, given the square of that. It is 0 at r = 0, where no direction is singled out."""
        scaled = jnp.sqrt(squared)
        return jnp.where(squared > 0, self.slope(scaled) / scaled, 0.0)

    def log_ceiling(self, scaled: np.ndarray) -> Values:
        """The largest `log_shape` at or beyond r / scale."""
        return self.log_shape(scaled**2)

    def smoothed(self, r: Values, spacing: Numeric) -> Values:
        """The shape at the nodes of a grid, with any jump spread over one spacing."""
        return array_module(self, r).exp(self.log_shape((r / self.scale) ** 2))

    def prepared(self, ndim: int) -> "Kernel":
        """The kernel with any sums worked out that events would otherwise repeat."""
        return self

    @property
    def reach(self) -> Values:
        """The distance beyond which the kernel is taken to be 0."""
        return self.support * self.scale

    @property
    def steepest(self) -> Numeric:
        """A bound on the size of `slope`."""
        return 1.0

    @property
    def coarsest(self) -> float:
        """The widest cells that will do for an equation whose grid is too costly for the `resolution`."""
        return max(2 * self.resolution, 1 / 4) * float(self.scale)

    def height(self, ndim: int) -> Values:
        """The factor that turns the shape into a density."""
        return 1 / (self.mass(ndim) * self.scale**ndim)

    def density(self, r: Numeric, ndim: int) -> Values:
        """The kernel at distance `r` in `ndim` dimensions."""
        r = r if isinstance(r, jax.Array) else np.asarray(r, float)
        return self.height(ndim) * array_module(self, r).exp(self.log_shape((r / self.scale) ** 2))

    def moment(self, power: int, ndim: int) -> Values:
        """The mean of a power of a displacement's length, in scales, by two-point Gauss quadrature."""
        pieces = _TABLE_POINTS - 1
        gauss_points = np.array([-1, 1]) * 12**-0.5  # About the middle of a piece of length 1.
        r = (np.arange(pieces)[:, None] + 0.5 + gauss_points).ravel() * (self.support / pieces)
        logs = self.log_shape(r**2)
        weights = array_module(logs).exp(logs) * r ** (ndim - 1)
        return (weights * r**power).sum() / weights.sum()

    def radius(self, share: float, ndim: int) -> float:
        """About the distance within which lies this share of the kernel."""
        r = (np.arange(_SHELLS) + 0.5) / _SHELLS * self.reach
        within = np.cumsum(self.density(r, ndim) * r ** (ndim - 1))
        return float(r[np.searchsorted(within, share * within[-1])])


class Gaussian(Kernel):
    """The kernel k(r) ∝ exp(−r² / (2 scale²)).

    A kernel is the law of a jump, or the weight of a neighbour at the distance r. Every kernel is normalised to
    integrate to 1 over unbounded space, in the dimensions of its model.

    Args:
        scale: The standard deviation along each axis: a length above 0.

    Examples:
        One jump in unit time along a line gives the diffusivity scale² / 2:

        >>> walkers = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=rw.points.Gaussian(3.0))
        >>> velocity, diffusivity = walkers.transport()
        >>> round(diffusivity.item(), 3)
        4.5
    """

    support: ClassVar[float] = 7.5
    resolution: ClassVar[float] = 1 / 2

    def log_shape(self, squared: Values) -> Values:
        return -0.5 * squared

    def slope(self, scaled: Values) -> Values:
        return -scaled * array_module(scaled).exp(-0.5 * scaled**2)

    def slope_per_distance(self, squared: Array) -> Array:
        return -jnp.exp(self.log_shape(squared))

    def mass(self, ndim: int) -> Numeric:
        return (2 * math.pi) ** (ndim / 2)

    def length(self, uniforms: Sequence[Array], ndim: int) -> Array:
        # By Box and Muller, −2 log u is the sum of two squared normal variates, and cos² takes one of them.
        two = -2 * jnp.log(uniforms[2 if ndim == 3 else 0]) if ndim > 1 else 0.0
        one = -2 * jnp.log(uniforms[0]) * jnp.cos(math.pi * uniforms[1]) ** 2 if ndim % 2 else 0.0
        return jnp.sqrt(two + one)


class Exponential(Kernel):
    """The kernel k(r) ∝ exp(−r / scale), which has a longer tail than a [`Gaussian`][rwjax.points.Gaussian].

    Args:
        scale: A length above 0. In d dimensions the mean distance is d × scale.

    Examples:
        One jump in unit time along a line gives the diffusivity scale²:

        >>> walkers = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=rw.points.Exponential(3.0))
        >>> velocity, diffusivity = walkers.transport()
        >>> round(diffusivity.item(), 3)
        9.0
    """

    support: ClassVar[float] = 32.0
    resolution: ClassVar[float] = 1 / 8

    def log_shape(self, squared: Values) -> Values:
        return -array_module(squared).sqrt(squared)

    def smoothed(self, r: Values, spacing: Numeric) -> Values:
        # The square root in `log_shape` has no derivative at 0.
        return array_module(self, r).exp(-r / self.scale)

    def slope(self, scaled: Values) -> Values:
        return -array_module(scaled).exp(-scaled)

    def mass(self, ndim: int) -> Numeric:
        return BALL[ndim] * math.factorial(ndim)

    def length(self, uniforms: Sequence[Array], ndim: int) -> Array:
        return -jnp.log(math.prod(uniforms[:ndim]))


class TopHat(Kernel):
    """The kernel that is constant up to the distance `scale`, and 0 beyond.

    It has no gradient, so it cannot be the `bias` of a [`Move`][rwjax.points.Move].

    Args:
        scale: The radius of the interval, disc or ball: a length above 0.

    Examples:
        One jump in unit time along a line gives the diffusivity scale² / 6:

        >>> walkers = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=rw.points.TopHat(3.0))
        >>> velocity, diffusivity = walkers.transport()
        >>> round(diffusivity.item(), 3)
        1.5
    """

    def log_shape(self, squared: Values) -> Values:
        return array_module(squared).where(squared <= 1, 0.0, -np.inf)

    def smoothed(self, r: Values, spacing: Numeric) -> Values:
        return array_module(self, r).clip((self.scale - r) / spacing + 0.5, 0, 1)

    def mass(self, ndim: int) -> Numeric:
        return BALL[ndim]

    def length(self, uniforms: Sequence[Array], ndim: int) -> Array:
        return uniforms[0] ** (1 / ndim)


def read_table(owner: str, values: Table, scale: object, argument: str, letter: str) -> np.ndarray:
    """A list of numbers as an array, or the values of a function or a formula at even steps from 0 to `scale`.

    Errors name the class `owner`. `argument` says what a function is given, such as "distance", and `letter` is a
    formula's name for that.
    """
    is_formula, values = isinstance(values, str), text_as_function(f"{owner}.values", values, [letter])
    if callable(values):
        if not isinstance(scale, np.ndarray) or scale.ndim:
            raise InputError(f"{owner}.scale must be a single number, not {scale!r}.")
        values = values(np.linspace(0, scale, _TABLE_POINTS))
        values = np.broadcast_to(values, _TABLE_POINTS) if is_formula else values
    table = as_leaf(values)
    if is_traced(table) or not isinstance(table, np.ndarray) or table.ndim != 1 or len(table) < 2:
        raise InputError(
            f"{owner}.values must be two or more numbers, a formula of {letter}, or a function that gives one a "
            f"{argument}."
        )
    return table


class _Piece(NamedTuple):
    """One straight piece of a table, on which the shape is level + slope × r."""

    number: Values
    level: Values
    slope: Values

    def integral(self, low: Values, high: Values, ndim: int) -> Values:
        """The integral of the shape over the shell between two radii."""
        rising = self.slope * ndim / (ndim + 1) * (high ** (ndim + 1) - low ** (ndim + 1))
        return BALL[ndim] * (self.level * (high**ndim - low**ndim) + rising)


class Tabulated(Kernel):
    """A kernel of your own: `values` at even distances from 0 to `scale`, joined by straight lines, and 0 beyond.

    The values are densities per unit volume at each distance, not a histogram of distances.

    Args:
        values: Two or more numbers that are at least 0 and not all 0. Or a formula of the distance `r`, or a function
            of an array of distances, which is read at 1,025 of them. They need not be normalised.
        scale: The distance of the last value: a length above 0. A sweep or a fit of it stretches the kernel.

    Examples:
        One jump in unit time along a line gives the diffusivity scale² / 12 for a triangle:

        >>> walkers = rw.PositionJumpModel(rw.Domain(x=(-50, 50)), step=rw.points.Tabulated([1, 0], 3.0))
        >>> velocity, diffusivity = walkers.transport()
        >>> round(diffusivity.item(), 3)
        0.75
    """

    values: Values = eqx.field(kw_only=True)

    resolution: ClassVar[float] = 1 / 32

    def __init__(self, values: Table, scale: Numeric | Schedule) -> None:
        self.scale = as_leaf(scale)
        table = read_table("Tabulated", values, self.scale, "distance", "r")
        if not (np.isfinite(table).all() and table.min() >= 0 and table.max() > 0):
            raise InputError("Tabulated.values must be finite, at least 0 and not all 0. Mend those that are not.")
        self.values = table / table.max()

    def _piece(self, scaled: Values) -> _Piece:
        """The straight piece in which r / scale lies."""
        xp, pieces = array_module(self, scaled), len(self.values) - 1
        k, values = xp.minimum(scaled * pieces, pieces - 1).astype(np.int32), xp.asarray(self.values)
        slope = (values[k + 1] - values[k]) * pieces
        return _Piece(k, values[k] - slope * k / pieces, slope)

    def _shape(self, scaled: Values) -> Values:
        piece = self._piece(scaled)
        return array_module(self, scaled).maximum(piece.level + piece.slope * scaled, 0)

    def log_shape(self, squared: Values) -> Values:
        xp = array_module(self, squared)
        with np.errstate(divide="ignore"):
            return xp.log(xp.where(squared <= 1, self._shape(xp.sqrt(squared)), 0))

    def smoothed(self, r: Values, spacing: Numeric) -> Values:
        xp = array_module(self, r)
        return self._shape(xp.minimum(r / self.scale, 1)) * xp.clip((self.scale - r) / spacing + 0.5, 0, 1)

    def slope(self, scaled: Values) -> Values:
        return array_module(self, scaled).where(scaled <= 1, self._piece(scaled).slope, 0)

    @property
    def steepest(self) -> Numeric:
        return np.abs(np.diff(self.values)).max() * (len(self.values) - 1)

    def log_ceiling(self, scaled: np.ndarray) -> np.ndarray:
        beyond = np.maximum.accumulate(self.values[::-1])[::-1]
        with np.errstate(divide="ignore"):
            return np.log(np.where(scaled <= 1, beyond[self._piece(scaled).number], 0))

    def _within(self, ndim: int) -> Values:
        """The integral of the shape out to each node."""
        xp, nodes = array_module(self), np.linspace(0, 1, len(self.values))
        piece = self._piece((nodes[1:] + nodes[:-1]) / 2)
        return xp.pad(xp.cumsum(piece.integral(nodes[:-1], nodes[1:], ndim)), (1, 0))

    def prepared(self, ndim: int) -> Kernel:
        return _Summed(self, ndim)

    def mass(self, ndim: int) -> Numeric:
        return self._within(ndim)[-1]

    def length(self, uniforms: Sequence[Array], ndim: int) -> Array:
        """By inversion: the radius within which the shape has a uniform share of its integral."""
        within, pieces = jnp.asarray(self._within(ndim)), len(self.values) - 1
        wanted = uniforms[0] * within[-1]

        def halve(step: Array, low: Array) -> Array:
            middle = low + 0.5 ** (step + 1.0)
            piece = self._piece(middle)
            below = within[piece.number] + piece.integral(piece.number / pieces, middle, ndim)
            return jnp.where(below < wanted, middle, low)

        return lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(wanted))


class _Summed(Tabulated):
    """A tabulated kernel whose integrals out to each node have been worked out for one number of dimensions."""

    within: Values = eqx.field(kw_only=True)

    def __init__(self, kernel: Tabulated, ndim: int) -> None:
        self.scale, self.values, self.within = kernel.scale, kernel.values, kernel._within(ndim)

    def _within(self, ndim: int) -> Values:
        return self.within


def for_events(tree: Tree, ndim: int) -> Tree:
    """A pytree with JAX's arrays, and with its kernels `prepared`."""
    tree = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda x: x.prepared(ndim) if _is_kernel(x) else x, tree, is_leaf=_is_kernel)


def _is_kernel(value: object) -> bool:
    return isinstance(value, Kernel)
