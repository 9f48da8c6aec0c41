"""Parameters: array leaves with a valid range, which sweeps and fits reach by dotted names."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .domain import AXES
from .errors import InputError, unknown
from .schedule import Schedule, by_stage, check_stages, is_scheduled
from .types import Converted, Numeric, Values

Tree = TypeVar("Tree")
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


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value Python cannot check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(values: Any) -> Any:
    """NumPy for concrete values, which spares a compilation, and `jax.numpy` for traced ones."""
    return jnp if is_traced(values) else np


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One item where a list is expected stands for a list of it."""
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def as_dict(value: Any) -> Any:
    """Any mapping as a dict, which JAX can look into. Anything else passes through."""
    return dict(value) if isinstance(value, Mapping) else value


def in_axis_order(value: Any) -> Any:
    """A table whose columns, or a DataArray whose dimensions, are named after axes: as x, y, z, each increasing."""
    if hasattr(value, "columns") and set(value.columns) <= set(AXES):
        return value[sorted(value.columns)]
    if hasattr(value, "sortby") and value.dims and set(value.dims) <= set(AXES):
        return value.transpose(*sorted(value.dims)).sortby([dim for dim in value.dims if dim in value.coords])
    return value


def as_leaf(value: Any) -> Any:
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


def parameter(
    lower: float = -math.inf,
    upper: float = math.inf,
    *,
    positive: bool = False,
    per_axis: bool = False,
    per_species: bool = False,
    **field: Any,
) -> Any:
    """Declare a field of a `Parametrised` module: one number or, with `per_axis`, also one for each axis.

    With `per_species` it may be a dict of such values.
    """
    valid = Range(0.0 if positive else lower, upper, positive)
    metadata = {"range": valid, "per_axis": per_axis, "per_species": per_species}
    return eqx.field(converter=_as_leaves if per_species else as_leaf, metadata=metadata, **field)


def _as_leaves(value: Any) -> Any:
    return {name: as_leaf(own) for name, own in value.items()} if isinstance(value, Mapping) else as_leaf(value)


class Parametrised(eqx.Module):
    """A module whose `parameter` fields are checked against their ranges when it is made or changed.

    Any of them may hold a `Schedule`. A subclass's `__check_init__` is then run on each stage.
    """

    # The fields that cannot follow a schedule.
    unscheduled: ClassVar[tuple[str, ...]] = ()
    # Those whose schedules make no stages, because the module reads only their `integral` over time.
    accumulated: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        by_stage(cls, "__check_init__", check_stages)

    def __check_init__(self) -> None:
        for field, label, value in _values(self):
            name = f"{type(self).__name__}.{label}"
            if field.name in self.unscheduled and is_scheduled(value):
                raise InputError(f"{name} cannot change during a run. Give one value in place of the schedule.")
            if "range" not in field.metadata or (value is None and field.default is None):
                continue
            if isinstance(value, Schedule):
                for time, own in zip(value.times, value.values, strict=True):
                    _check_value(name, own, field.metadata, f" from time {time:g}")
            elif not isinstance(value, field.metadata.get("also", ())):
                _check_value(name, value, field.metadata)


def _check_value(name: str, value: Any, metadata: Mapping[str, Any], when: str = "") -> None:
    if not eqx.is_array(value) or value.ndim > metadata["per_axis"]:
        wanted = "a number, or one number for each axis" if metadata["per_axis"] else "a single number"
        hint = " To vary it in space, give a Field." if "also" in metadata else ""
        hint = " Give one schedule, whose values are lists." if is_scheduled(value) else hint
        raise InputError(f"{name} must be {wanted}, not {_shown(value)}{when}.{hint}")
    if not is_traced(value) and not metadata["range"].holds(np.asarray(value)):
        raise InputError(f"{name} must be {metadata['range']}, not {_shown(value)}{when}.")


def _values(module: eqx.Module) -> Iterator[tuple[dataclasses.Field[Any], str, Any]]:
    """Each field with its name and its value, or with those of each species."""
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if field.metadata.get("per_species") and isinstance(value, dict):
            yield from ((field, f"{field.name} for {key!r}", own) for key, own in value.items())
        else:
            yield field, field.name, value


def _shown(value: Any) -> str:
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


class _Slot(NamedTuple):
    """Where a named parameter lives: a leaf, and an index if it is one entry of that leaf."""

    leaf: Callable[[Any], Any]
    index: int | None  # type: ignore[assignment]
    valid: Range


def _children(node: Any) -> Iterator[tuple[str, Callable[[Any], Any], Mapping[str, Any]]]:
    """The name, getter and field metadata of each child. A field marked `inline` adds nothing to the name."""
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            if field.metadata.get("per_species") and isinstance(each := getattr(node, field.name), dict):
                for own in each:
                    yield f"{field.name}.{own}", lambda n, a=field.name, b=own: getattr(n, a)[b], field.metadata  # type: ignore[misc]
            elif not field.metadata.get("static"):
                name = "" if field.metadata.get("inline") else field.name
                yield name, lambda n, key=field.name: getattr(n, key), field.metadata  # type: ignore[misc]
    elif isinstance(node, dict):
        for key in node:
            yield str(key), lambda n, key=key: n[key], {}  # type: ignore[misc]
    elif isinstance(node, tuple | list):
        for index, item in enumerate(node):
            yield getattr(item, "name", None) or str(index), lambda n, key=index: n[key], {}  # type: ignore[misc]


def _slots(node: Any, prefix: str = "", reach: Callable[[Any], Any] = lambda root: root) -> dict[str, _Slot]:
    slots: dict[str, _Slot] = {}
    for name, get, metadata in _children(node):
        child, path = get(node), ".".join(filter(None, [prefix, name]))
        valid = metadata.get("range", Range() if isinstance(node, dict) else None)
        if metadata.get("stays_positive") and not is_traced(child) and np.min(jax.tree.leaves(child)) >= 0:
            valid = Range(0.0)

        def leaf(root: Any, get: Callable[[Any], Any] = get) -> Any:
            return get(reach(root))

        if isinstance(child, Schedule):
            for k, value in enumerate(child.values):
                own = functools.partial(_scheduled_value, leaf, k)
                slots |= _entries(f"{path}.{k}", value, own, valid, "range" in metadata)
        elif eqx.is_array(child):
            slots |= _entries(path, child, leaf, valid, "range" in metadata)
        else:
            slots |= _slots(child, path, leaf)
    return slots


def _scheduled_value(schedule: Callable[[Any], Schedule], k: int, root: Any) -> Any:
    return schedule(root).values[k]


def _entries(path: str, value: Any, leaf: Callable[[Any], Any], valid: Range | None, by_axis: bool) -> dict[str, _Slot]:
    if valid is None or (value.ndim and not by_axis):
        return {}
    if not value.ndim:
        return {path: _Slot(leaf, None, valid)}
    return {f"{path}.{axis}": _Slot(leaf, k, valid) for k, axis in enumerate(AXES[: len(value)])}


def named_schedules(node: Any, prefix: str = "") -> dict[str, Schedule]:
    """Each schedule, by what the names of its values begin with."""
    if isinstance(node, Schedule):
        return {prefix: node}
    found: dict[str, Schedule] = {}
    for name, get, _ in _children(node):
        found |= named_schedules(get(node), ".".join(filter(None, [prefix, name])))
    return found


def _slot(slots: dict[str, _Slot], name: str) -> _Slot:
    if name not in slots and (parts := [known for known in slots if re.match(rf"{re.escape(str(name))}\.\d", known)]):
        raise InputError(f"{name!r} is not a single number. Name one of its parts: {', '.join(parts[:12])}.")
    if name not in slots:
        raise unknown("parameter", name, slots)
    return slots[name]


def parameters(model: Any) -> dict[str, Any]:
    """The parameters of a model or an equation by name, such as `{"move.p": 1.0, "move.bias.x": 0.5}`."""
    values = {}
    for name, slot in _slots(model).items():
        value = slot.leaf(model) if slot.index is None else slot.leaf(model)[slot.index]
        values[name] = value if is_traced(value) else float(value)
    return values


def parameter_range(model: Any, name: str) -> Range:
    """The values that the named parameter may take."""
    return _slot(_slots(model), name).valid


def with_parameters(model: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy of a model or an equation with the named parameters replaced. Values may be traced."""
    slots = _slots(model)
    for name, value in values.items():
        slot, new = _slot(slots, name), as_leaf(value)
        if not eqx.is_array(new) or new.ndim:
            raise InputError(f"Parameter {name!r} takes a single number, not {_shown(new)}.")
        if slot.index is not None:
            new = as_leaf([new if k == slot.index else old for k, old in enumerate(slot.leaf(model))])
        model = eqx.tree_at(slot.leaf, model, new)
    _check(model)
    return model


def _check(node: Any) -> None:
    """Repeat the checks of construction, innermost first; `tree_at` skips them."""
    for _, get, _ in _children(node):
        _check(get(node))
    for cls in reversed(type(node).__mro__):
        if "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](node)
