"""Parameters: array leaves with a valid range, which sweeps and fits reach by dotted names.

A `Schedule` gives a parameter a value for each of some spans of time, and a *stage* is the model within one span.
"""

import dataclasses
import functools
import math
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypedDict, TypeVar, Unpack, cast, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .domain import AXES
from .errors import InputError, unknown
from .schedule import Schedule, by_stage, check_stages, is_scheduled
from .types import Converted, Numeric, Values, is_array

Tree = TypeVar("Tree")
Key = TypeVar("Key")
Item = TypeVar("Item")
# The types of `parameter` fields. A family meets only the stages of a schedule, so it reads plain arrays.
Scalar: TypeAlias = Converted[Values, Numeric | Schedule]
OptionalScalar: TypeAlias = Converted[Values | None, Numeric | Schedule | None]
PerAxis: TypeAlias = Converted[Values, Numeric | Sequence[Numeric] | Schedule]


class Range(NamedTuple):
    """The values that a parameter may take. `positive` excludes a lower end of zero."""

    lower: float = -math.inf
    upper: float = math.inf
    positive: bool = False

    def holds(self, value: np.ndarray) -> bool:
        above = value > 0 if self.positive else value >= self.lower
        return bool(np.all(np.isfinite(value) & above & (value <= self.upper)))

    def __str__(self) -> str:
        if math.isfinite(self.upper):
            return f"from {self.lower:g} to {self.upper:g}"
        if self.positive:
            return "finite and above 0"
        return f"finite and at least {self.lower:g}" if math.isfinite(self.lower) else "finite"


def is_traced(tree: object) -> bool:
    """Whether any leaf is a JAX tracer, whose value Python cannot check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def may_be_finite(values: Values) -> bool:
    """Whether all the values are finite, or are traced and so cannot be checked."""
    return is_traced(values) or bool(np.isfinite(np.asarray(values)).all())


def numpy_for(values: object) -> ModuleType:
    """NumPy for concrete values, which spares a compilation, and `jax.numpy` for traced ones."""
    return jnp if is_traced(values) else np


def largest(values: Sequence[Numeric]) -> Numeric:
    """The elementwise maximum."""
    return functools.reduce(numpy_for(values).maximum, values)


def as_tuple(value: Item | Sequence[Item]) -> tuple[Item, ...]:
    """One item where a list is expected stands for a list of it."""
    return tuple(value) if isinstance(value, tuple | list) else (cast(Item, value),)


@overload
def as_dict(value: Mapping[Key, Item]) -> dict[Key, Item]: ...
@overload
def as_dict(value: Item) -> Item: ...
def as_dict(value: object) -> object:
    """Any mapping as a dict, which JAX can look into. Anything else passes through."""
    return dict(value) if isinstance(value, Mapping) else value


def in_axis_order(value: Item) -> Item:
    """A table whose columns, or a DataArray whose dimensions, are named after axes: as x, y, z, each increasing."""
    if hasattr(value, "columns") and hasattr(value, "__getitem__") and set(value.columns) <= set(AXES):
        return value[sorted(value.columns)]
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(value, xarray.DataArray) and value.dims and set(value.dims) <= set(AXES):
        return value.transpose(*sorted(value.dims)).sortby([dim for dim in value.dims if dim in value.coords])
    return value


@overload
def as_leaf(value: Numeric | Sequence[Numeric]) -> Values: ...
@overload
def as_leaf(value: Numeric | Sequence[Numeric] | Schedule) -> Values | Schedule: ...
@overload
def as_leaf(value: object) -> object: ...
def as_leaf(value: object) -> object:
    """Numbers as a float64 NumPy array, which keeps its digits whatever JAX's precision is.

    A `Schedule` passes through. So does what is no number, for `Parametrised` to refuse by name.
    """
    if isinstance(value, Schedule):
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if value is None or isinstance(value, str | bool):
        return value
    if np.ma.is_masked(value):
        warnings.warn(
            "An array's mask is ignored, and the values under it are used. Pass array.filled(0).", stacklevel=1
        )
    try:
        return np.array(in_axis_order(value), dtype=np.float64)
    except (TypeError, ValueError):
        return value


class _FieldOptions(TypedDict, total=False):
    default: float | Sequence[float] | None
    kw_only: bool


def parameter(
    lower: float = -math.inf,
    upper: float = math.inf,
    *,
    positive: bool = False,
    per_axis: bool = False,
    per_species: bool = False,
    **field: Unpack[_FieldOptions],
) -> Any:  # noqa: ANN401 (it stands as the default of a field of any type, as `dataclasses.field` does)
    """Declare a field of a `Parametrised` module: one number or, with `per_axis`, also one for each axis.

    With `per_species` it may be a dict of such values.
    """
    valid = Range(0.0 if positive else lower, upper, positive)
    metadata = {"range": valid, "per_axis": per_axis, "per_species": per_species}
    return eqx.field(converter=_as_leaves if per_species else as_leaf, metadata=metadata, **field)


def _as_leaves(value: object) -> object:
    return {name: as_leaf(own) for name, own in value.items()} if isinstance(value, Mapping) else as_leaf(value)


class Parametrised(eqx.Module):
    """A module whose `parameter` fields are checked against their ranges when it is made or changed.

    Any of them may hold a `Schedule`. A subclass's `__check_init__` is then run on each stage.
    """

    # The fields that cannot follow a schedule.
    unscheduled: ClassVar[tuple[str, ...]] = ()
    # Those whose schedules make no stages, because the module reads only their `integral` over time.
    accumulated: ClassVar[tuple[str, ...]] = ()

    def range_of(self, name: str) -> Range:
        """The range of a parameter that declares none, such as one that a user has named."""
        return Range()

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        by_stage(cls, "__check_init__", check_stages)

    def __check_init__(self) -> None:
        """Equinox calls this after each constructor.

        The metadata "also" of a field lists classes that may stand for a number.
        """
        for field in dataclasses.fields(self):
            for label, value in _labelled(field, getattr(self, field.name)).items():
                name = f"{type(self).__name__}.{label}"
                if field.name in self.unscheduled and is_scheduled(value):
                    raise InputError(f"{name} cannot change during a run. Give one value in place of the schedule.")
                if "range" not in field.metadata or (value is None and field.default is None):
                    continue
                if isinstance(value, Schedule):
                    for time, own in zip(value.times, value.values, strict=True):
                        _check_value(name, own, field, f" from time {time:g}")
                elif not isinstance(value, field.metadata.get("also", ())):
                    _check_value(name, value, field)


def _check_value(name: str, value: object, field: dataclasses.Field[object], when: str = "") -> None:
    """Refuse a value of a field that has the wrong shape or is out of range. `when` names a schedule's time."""
    metadata = field.metadata
    most_dimensions = 1 if metadata["per_axis"] else 0
    if not is_array(value) or value.ndim > most_dimensions:
        wanted = "a number, or one number for each axis" if metadata["per_axis"] else "a single number"
        hint = " To vary it in space, give a Field." if "also" in metadata else ""
        hint = " Give one schedule, whose values are lists." if is_scheduled(value) else hint
        raise InputError(f"{name} must be {wanted}, not {_shown(value)}{when}.{hint}")
    if not is_traced(value) and not metadata["range"].holds(np.asarray(value)):
        raise InputError(f"{name} must be {metadata['range']}, not {_shown(value)}{when}.")


def _labelled(field: dataclasses.Field[object], value: object) -> dict[str, object]:
    """A field's value, or that of each species, by what an error calls it."""
    if field.metadata.get("per_species") and isinstance(value, dict):
        return {f"{field.name} for {key!r}": own for key, own in value.items()}
    return {field.name: value}


def _shown(value: object) -> str:
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


# The fields, keys and indices that lead from a node to a part of it.
_Route: TypeAlias = tuple[str | int, ...]


def _follow(node: object, route: _Route) -> object:
    for step in route:
        if isinstance(node, dict):
            node = node[step]
        else:
            node = node[int(step)] if isinstance(node, tuple | list) else getattr(node, str(step))
    return node


class _Slot(NamedTuple):
    """Where a named parameter lives: a leaf, and its `entry` if it is one of several in that leaf."""

    route: _Route
    leaf: Values
    entry: int | None
    valid: Range


class _Child(NamedTuple):
    """A part of a node.

    `declared` is the range of a `parameter` field. A field that `stays_positive` declares none, but is kept from going
    below 0 if it begins at 0 or above.
    """

    name: str
    route: _Route
    declared: Range | None = None
    stays_positive: bool = False


def _children(node: object) -> Iterator[_Child]:
    """The parts of a module, a dict or a list that may hold parameters.

    Static fields hold none. A field marked `inline` adds nothing to the name, and an item of a list is called by its
    own `name` if it has one, and otherwise by its index.
    """
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            marked = field.metadata.get
            child = _Child(field.name, (field.name,), marked("range"), marked("stays_positive", False))
            if marked("per_species") and isinstance(each := getattr(node, field.name), dict):
                yield from (child._replace(name=f"{field.name}.{own}", route=(field.name, own)) for own in each)
            elif not marked("static"):
                yield child._replace(name="") if marked("inline") else child
    elif isinstance(node, dict):
        yield from (_Child(str(key), (key,)) for key in node)
    elif isinstance(node, tuple | list):
        yield from (_Child(getattr(item, "name", None) or str(k), (k,)) for k, item in enumerate(node))


def _dotted(prefix: str, name: str) -> str:
    return ".".join(filter(None, [prefix, name]))


def _slots(node: object, prefix: str = "", above: _Route = ()) -> dict[str, _Slot]:
    """Every parameter within a node, by its dotted name.

    The node has the name `prefix`, and the route `above` leads to it.
    """
    slots: dict[str, _Slot] = {}
    for child in _children(node):
        value, name, route = _follow(node, child.route), _dotted(prefix, child.name), above + child.route
        # Any number in a dict is a user's own parameter. An array is a parameter only in a declared field.
        valid = Range() if isinstance(node, dict) else child.declared
        by_axis = child.declared is not None
        if child.stays_positive and not is_traced(value) and np.min(jax.tree.leaves(value)) >= 0:
            valid = Range(0.0)
        if isinstance(value, Schedule):
            for k, own in enumerate(value.values):
                slots |= _entries(f"{name}.{k}", own, (*route, "values", k), valid, by_axis)
        elif is_array(value):
            slots |= _entries(name, value, route, valid, by_axis)
        else:
            slots |= _slots(value, name, route)
    return slots


def _entries(name: str, leaf: Values, route: _Route, valid: Range | None, by_axis: bool) -> dict[str, _Slot]:
    """The parameters in one array: itself if it is one number, or else one for each axis. None without a range."""
    if valid is None or (leaf.ndim and not by_axis):
        return {}
    if not leaf.ndim:
        return {name: _Slot(route, leaf, None, valid)}
    return {f"{name}.{axis}": _Slot(route, leaf, k, valid) for k, axis in enumerate(AXES[: len(leaf)])}


def named_schedules(node: object, prefix: str = "") -> dict[str, Schedule]:
    """Each schedule, by what the names of its values begin with."""
    if isinstance(node, Schedule):
        return {prefix: node}
    found: dict[str, Schedule] = {}
    for child in _children(node):
        found |= named_schedules(_follow(node, child.route), _dotted(prefix, child.name))
    return found


def _slot(slots: dict[str, _Slot], name: str) -> _Slot:
    """The slot of a name, or an error that suggests others."""
    if name in slots:
        return slots[name]
    if parts := [known for known in slots if re.match(rf"{re.escape(str(name))}\.\d", known)]:
        raise InputError(f"{name!r} is not a single number. Name one of its parts: {', '.join(parts[:12])}.")
    raise unknown("parameter", name, slots)


def parameters(model: object) -> dict[str, Numeric]:
    """The parameters of a model or an equation, by the names that sweeps and fits use.

    A name follows the arguments that lead to the number, as in `move.p`. A vector has an entry for each axis, as in
    `move.bias.x`, and a [`Schedule`][rwjax.Schedule] has one for each of its values, as in `birth.p.1`. An equation
    that comes from a model has the model's names.

    Args:
        model: Any model or equation.

    Returns:
        A dict from names to floats, in the model's units. Under `jit`, `vmap` or `grad`, traced values stay traced.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 20)), move=rw.Move(1.0, bias=(0.5, 0)), birth=rw.Birth(0.01))
        >>> rw.parameters(model)
        {'move.p': 1.0, 'move.bias.x': 0.5, 'move.bias.y': 0.0, 'move.adhesion': 0.0, 'birth.p': 0.01}
    """
    values: dict[str, Numeric] = {}
    for name, slot in _slots(model).items():
        value = slot.leaf if slot.entry is None else slot.leaf[slot.entry]
        values[name] = value if is_traced(value) else float(value)
    return values


def parameter_range(model: object, name: str) -> Range:
    """The values that the named parameter may take."""
    valid = _slot(_slots(model), name).valid
    return model.range_of(name) if valid == Range() and isinstance(model, Parametrised) else valid


def with_parameters(model: Tree, values: Mapping[str, Numeric]) -> Tree:
    """A copy of a model or an equation with some parameters changed.

    Args:
        model: Any model or equation.
        values: A single number for each of some names that [`parameters`][rwjax.parameters] lists. The numbers may be
            traced by `jit`, `vmap` or `grad`, and their ranges are then not checked.

    Returns:
        A model or an equation of the same class. The original is unchanged.

    Raises:
        InputError: If a name is unknown, or the constructor would have refused the new values.

    Examples:
        >>> slow = rw.equations.Logistic(growth_rate=0.1, capacity=50)
        >>> rw.parameters(rw.with_parameters(slow, {"growth_rate": 0.4}))
        {'growth_rate': 0.4, 'capacity': 50.0}
    """
    slots = _slots(model)
    changed: dict[_Route, Values] = {}
    for name, value in values.items():
        slot, new = _slot(slots, name), as_leaf(value)
        if not eqx.is_array(new) or new.ndim:
            raise InputError(f"Parameter {name!r} takes a single number, not {_shown(new)}.")
        if slot.entry is not None:
            vector = changed.get(slot.route, slot.leaf)  # Another of its entries may have been changed already.
            new = as_leaf([new if k == slot.entry else old for k, old in enumerate(vector)])
        changed[slot.route] = new
    for route, new in changed.items():
        model = eqx.tree_at(functools.partial(_follow, route=route), model, new)
    _check(model)
    return model


def _check(node: object) -> None:
    """Repeat the checks of construction, innermost first; `tree_at` skips them."""
    for child in _children(node):
        _check(_follow(node, child.route))
    for cls in reversed(type(node).__mro__):
        if "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](node)
