"""Probabilities, biases and signals that vary in space.

To print an equation, every parameter is replaced by a SymPy symbol. A field whose `scale` is such a symbol then gives
symbols too, such as `move.p(x)` and its derivatives, in place of arrays.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypedDict, TypeGuard, Unpack

import equinox as eqx
import jax
import numpy as np

from ...core.domain import AXES
from ...core.errors import InputError, choice
from ...core.functions import UserFunction
from ...core.parameters import Parametrised, Range, Scalar, as_leaf, is_traced, numpy_for, parameter
from ...core.schedule import Schedule
from ...core.types import Converted, Given, Numeric, Stored, Term, Values, is_array
from ...formulas.functions import text_as_function
from .arrays import OfPosition, called, compact, fitted
from .frame import Frame
from .geometry import Lattice

if TYPE_CHECKING:
    import sympy

# An array with an entry for each site, or length 1 where it is constant. In a printed equation it is a symbol.
OnSites: TypeAlias = "Values | sympy.Expr"

# How far along a step a field is read.
_READ_AT = {"departure": 0.0, "midpoint": 0.5, "arrival": 1.0}
# In printed equations, the symbol for the length of a step over which a field changes.
_STEP = "_step"


class _Symbols(NamedTuple):
    """A field in a printed equation."""

    value: "sympy.Expr"
    rises: list["sympy.Expr"]  # its change over each step


class Field(Parametrised):
    """A number that varies from site to site.

    It stands for the `p` of a lattice's mechanism or rule, for an entry of a `bias`, for a model's fixed `signal`, or
    for the `start` of a [`Signal`][rwjax.Signal]. Its values times `scale` must be in that number's range at every
    site.

    Args:
        values: A formula of the physical positions `x`, `y` and `z`, a function of their arrays, or an array with x
            along its first axis. An array has a value for each site, or for each of some equal blocks of sites. An
            axis that is left out is constant.
        scale: A factor on all values. It is the field's parameter, such as `move.p.scale`, for sweeps and fits.
        at: Where a step between two sites reads the field, which changes the equation. For independent agents with
            the local diffusivity D, "departure" gives the flux −∇(Du), "arrival" gives −D∇u + u∇D, and "midpoint",
            the mean of the two sites, gives Fick's −D∇u.

    Examples:
        Agents gather on slow ground, in proportion to 1/p:

        >>> ground = rw.Field([1.0, 0.25])
        >>> model = rw.LatticeModel(rw.Lattice(4), move=rw.Move(ground), exclusion=False)
        >>> rw.solve(model.mean_field(), rw.Uniform(density=1), [200]).profile.values.ravel().round(2)
        array([0.4, 0.4, 1.6, 1.6])
    """

    values: Values | None
    function: OfPosition | None = eqx.field(static=True)
    scale: Scalar = parameter()
    at: str = eqx.field(static=True, default="departure")

    def __init__(
        self,
        values: Numeric | Sequence[object] | str | OfPosition,
        *,
        scale: Numeric | Schedule = 1.0,
        at: str = "departure",
    ) -> None:
        self.scale, self.at = scale, choice("place to read a Field at:", at, _READ_AT)
        if isinstance(values, str):
            self.function, self.values = text_as_function("Field.values", values, AXES), None
        elif callable(values):
            # The wrapper notes what the function captures, so that a changed global reuses no old compilation.
            self.function, self.values = UserFunction(values), None
        elif is_array(array := as_leaf(values)) and array.size:
            self.function, self.values = None, array
        else:
            raise InputError(f"Field takes a formula, a function of position or an array of numbers, not {values!r}.")

    def _pattern(self, lattice: Lattice, name: str) -> Values:
        """The values at the sites before scaling, with length 1 along the axes where they are constant."""
        if self.values is not None:
            values = fitted(f"The Field of {name}", self.values, lattice.shape)
        else:
            assert self.function is not None
            with jax.ensure_compile_time_eval():
                values = compact(called(name, self.function, lattice.positions), 0)
        # Rows of a hexagonal lattice zigzag, so what varies along y varies along x.
        zigzags = lattice.hexagonal and values.shape[1] > 1
        return numpy_for(values).broadcast_to(values, lattice.shape) if zigzags else values

    def _symbols(self, lattice: Lattice, name: str, steps: np.ndarray) -> _Symbols:
        import sympy

        axes = [k for k, n in enumerate(self._pattern(lattice, name).shape) if n > 1]
        slopes = {k: self.scale * sympy.Symbol(_STEP) * sympy.Symbol(f"∂{name}/∂{AXES[k]}") for k in axes}
        value = self.scale * sympy.Symbol(f"{name}({','.join(AXES[k] for k in axes or [0])})")
        changes = [sum((step[k] * slopes[k] for k in axes), sympy.S.Zero) for step in lattice.vectors(steps)]
        return _Symbols(value, changes)

    def on(self, lattice: Lattice, name: str) -> OnSites:
        """The value at each site, with length 1 along the axes where it is known to be constant."""
        if eqx.is_array(self.scale):
            return self.scale * self._pattern(lattice, name)
        return self._symbols(lattice, name, lattice.directions).value

    def rises(self, lattice: Lattice, name: str, steps: np.ndarray) -> list[OnSites]:
        """For each step, how much higher the value is where it ends."""
        if eqx.is_array(self.scale):
            return rises(self.on(lattice, name), lattice, steps)
        return self._symbols(lattice, name, steps).rises

    def by_step(self, lattice: Lattice, name: str, steps: np.ndarray) -> list[OnSites]:
        """For each step, the value that it reads from each site. Symbols stand for the step's midpoint."""
        value, along = self.on(lattice, name), _READ_AT[self.at] - (0 if eqx.is_array(self.scale) else 0.5)
        if not along:
            return [value] * len(steps)
        return [value + along * rise for rise in self.rises(lattice, name, steps)]


def rises(values: Values, lattice: Lattice, steps: np.ndarray) -> list[Values]:
    """For each step, the value where it ends less the site's own; 0 where there is no such site."""
    frame, xp = Frame.along(lattice, (k for k, n in enumerate(values.shape) if n > 1)), numpy_for(values)
    offsets = map(tuple, steps.tolist())
    return [xp.where(frame.reaches(step), frame.shifted(values, step) - values, 0) for step in offsets]


def is_symbolic(term: object) -> TypeGuard["sympy.Expr"]:
    """Whether it is a SymPy expression. Asking does not import SymPy."""
    return hasattr(term, "free_symbols")


def slope_along(term: "sympy.Expr", vector: Sequence[float]) -> "sympy.Expr":
    """The derivative of a symbolic term along a vector, from those of the fields in it."""
    import sympy

    # A field is a symbol with a name such as "move.p(x,y)".
    fields = [(symbol, *symbol.name[:-1].rsplit("(", 1)) for symbol in term.free_symbols if symbol.name.endswith(")")]
    return sum(
        term.diff(symbol) * vector[AXES.index(axis)] * sympy.Symbol(f"∂{name}/∂{axis}")
        for symbol, name, axes in fields
        for axis in axes.split(",")
    )


def to_first_order(term: Term, spacing: Term) -> Term:
    """A symbolic term, to first order in the step over which its fields change. Numbers pass through."""
    if not is_symbolic(term):
        return term
    step = next((symbol for symbol in term.free_symbols if symbol.name == _STEP), None)
    return term if step is None else term.subs(step, 0) + spacing * term.diff(step).subs(step, 0)


def between_sites(values: Values, lattice: Lattice, points: Sequence[Numeric]) -> Values:
    """Values on the sites, interpolated linearly to some points, given as an array of coordinates for each axis.

    `values` has length 1 along an axis where it is constant. Beyond a side that is not periodic, the last site is read.
    """
    xp = numpy_for((values, points))
    # The sites around each point, with their weights. Each axis along which the values vary doubles their number.
    corners: list[tuple[tuple[int | Values, ...], Numeric]] = [((), 1.0)]
    for k, x in enumerate(points):
        with_this_axis: list[tuple[tuple[int | Values, ...], Numeric]] = []
        for index, weight in corners:
            if values.shape[k] == 1:
                with_this_axis.append(((*index, 0), weight))
                continue
            raised = (index[0] % 2) / 2 if lattice.hexagonal and k else 0  # An odd column is half a row higher.
            # `pitch` is the distance between layers of sites, and `folded` wraps or clips an index into the lattice.
            place = (x - lattice.origin[k]) / lattice.pitch[k] - raised
            low = numpy_for(place).floor(place)
            for site, share in ((low, 1 - (place - low)), (low + 1, place - low)):
                with_this_axis.append(((*index, lattice.folded(site, k)), weight * share))
        corners = with_this_axis
    return functools.reduce(operator.add, (weight * xp.asarray(values)[index] for index, weight in corners))


Spatial: TypeAlias = Values | Field
# A vector is an array, or a dict by axis if it has a Field among its entries.
SpatialVector: TypeAlias = Spatial | dict[str, Spatial]
_Number: TypeAlias = Numeric | Field | Schedule
_Vector: TypeAlias = _Number | Sequence[Numeric | Field]
# The types of `varying` fields.
Varying: TypeAlias = Converted[Spatial, _Number]
VaryingPerAxis: TypeAlias = Converted[SpatialVector, _Vector]
OptionalVaryingPerAxis: TypeAlias = Converted[SpatialVector | None, _Vector | None]


class _FieldOptions(TypedDict, total=False):
    default: float | None
    kw_only: bool


def _spatial(value: object) -> object:
    """A vector with a Field among its entries is kept by axis, so that its parameters have the usual names."""
    if isinstance(value, tuple | list) and len(value) <= len(AXES) and any(isinstance(v, Field) for v in value):
        return {axis: _spatial(v) for axis, v in zip(AXES, value, strict=False)}
    return value if isinstance(value, Field | dict) else as_leaf(value)


def varying(
    lower: float = -math.inf, upper: float = math.inf, *, per_axis: bool = False, **field: Unpack[_FieldOptions]
) -> Converted[Stored, Given]:
    """Declare a `parameter` that may also be a `Field` or, with `per_axis`, have one for some axes."""
    metadata = {"range": Range(lower, upper), "per_axis": per_axis, "also": (Field, dict) if per_axis else Field}
    return eqx.field(converter=_spatial, metadata=metadata, **field)


def on_sites(value: Spatial, lattice: Lattice, name: str) -> OnSites:
    """A number, or a Field's value at each site."""
    return value.on(lattice, name) if isinstance(value, Field) else value


def check_fields(owner: eqx.Module, lattice: Lattice, label: str) -> None:
    """Refuse the Fields of a mechanism, a rule or a signal that leave their parameter's range on a lattice."""
    for field in dataclasses.fields(owner):
        value, name = getattr(owner, field.name), f"{label}.{field.name}"
        if "also" not in field.metadata or not isinstance(value, Field | dict):
            continue
        for part in value.values() if isinstance(value, dict) else [value]:
            check_range(on_sites(part, lattice, name), field.metadata["range"], name)


def check_range(values: object, valid: Range, name: str) -> None:
    """Refuse values at the sites that are no numbers, or that leave the `valid` range."""
    if not is_array(values):
        raise InputError(f"{name} takes a number or a Field for each axis, not {values!r}.")
    if not is_traced(values) and not valid.holds(np.asarray(values)):
        raise InputError(
            f"{name} must be {valid} at every site, but it goes from {values.min():g} to {values.max():g}. "
            "Change its values or its scale."
        )
