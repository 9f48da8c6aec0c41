"""Parameters: array leaves with a valid range, which sweeps and fits reach by dotted names."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .domain import AXES
from .errors import InputError, unknown

Tree = TypeVar("Tree")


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

    What is no number passes through, for `Parametrised` to refuse by name.
    """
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
    **field: Any,
) -> Any:
    """Declare a field of a `Parametrised` module: one number or, with `per_axis`, also one for each axis."""
    valid = Range(0.0 if positive else lower, upper, positive)
    return eqx.field(converter=as_leaf, metadata={"range": valid, "per_axis": per_axis}, **field)


class Parametrised(eqx.Module):
    """A module whose `parameter` fields are checked against their ranges when it is made or changed."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "range" not in field.metadata or (value is None and field.default is None):
                continue
            if isinstance(value, field.metadata.get("also", ())):
                continue
            name, per_axis = f"{type(self).__name__}.{field.name}", field.metadata["per_axis"]
            if not eqx.is_array(value) or value.ndim > per_axis:
                wanted = "a number, or one number for each axis" if per_axis else "a single number"
                hint = " To vary it in space, give a Field." if "also" in field.metadata else ""
                raise InputError(f"{name} must be {wanted}, not {_shown(value)}.{hint}")
            if not is_traced(value) and not field.metadata["range"].holds(np.asarray(value)):
                raise InputError(f"{name} must be {field.metadata['range']}, not {_shown(value)}.")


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
            if not field.metadata.get("static"):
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

        def leaf(root: Any, get: Callable[[Any], Any] = get) -> Any:
            return get(reach(root))

        if not eqx.is_array(child):
            slots |= _slots(child, path, leaf)
        elif child.ndim == 0 and ("range" in metadata or isinstance(node, dict)):
            slots[path] = _Slot(leaf, None, metadata.get("range", Range()))
        elif "range" in metadata:
            slots |= {f"{path}.{axis}": _Slot(leaf, k, metadata["range"]) for k, axis in enumerate(AXES[: len(child)])}
    return slots


def _slot(slots: dict[str, _Slot], name: str) -> _Slot:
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
