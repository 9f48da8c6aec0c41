"""Parameters that change at given times.

A model or an equation with schedules is a sequence of plain ones, its *stages*. Checks, simulators and equations are
written for one stage, and never meet a `Schedule`.
"""

import bisect
import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Generic, NamedTuple, NoReturn, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .errors import InputError
from .trees import children_of, replaced, with_children
from .types import Values

Tree = TypeVar("Tree")
_Given = ArrayLike | Sequence[float]

# Each time begins a stage, which is checked and planned on its own.
MOST_TIMES = 1000
# A time beyond this is as good as infinite, and sums of such times would overflow.
_LATEST = 1e300
_FORM = "A schedule maps times to values, such as Schedule({0: 0.05, 24: 0.0}), or lists such pairs"


class Schedule(eqx.Module):
    """A parameter that changes at given times: p(t) = p_k for t_k ≤ t < t_(k+1), and the last value from then on.

    It stands wherever a model or an equation takes a probability, a rate or another parameter. Its values are then
    the parameters `NAME.0`, `NAME.1` and so on, which can be swept and fitted. On a discrete clock each time must be
    a multiple of the time step, and a value governs the steps that begin from then on.

    Args:
        values: A dict from times, in the model's unit of time, to values in the parameter's unit; or a list of
            (time, value). The times begin with 0 and increase, and there are at most 1,000. A value is a number, or
            one for each axis.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 20)), birth=rw.Birth(rw.Schedule({0: 0.05, 24: 0.0})))
        >>> rw.parameters(model)
        {'birth.p.0': 0.05, 'birth.p.1': 0.0}
    """

    times: tuple[float, ...] = eqx.field(static=True)
    values: tuple[Values, ...]

    def __init__(self, values: Mapping[float, _Given] | Sequence[tuple[float, _Given]]) -> None:
        pairs = _pairs(values)
        self.times, self.values = tuple(_time(time) for time, _ in pairs), tuple(_value(value) for _, value in pairs)
        for earlier, later in itertools.pairwise(self.times):
            if later <= earlier:
                raise InputError(
                    f"The times of a schedule must increase, but {later:g} follows {earlier:g}. Sort them and remove "
                    "repeats."
                )
        if self.times[0] != 0:
            raise InputError(f"A schedule begins at time 0, not {self.times[0]:g}. Give the value that holds from 0.")
        if len({value.shape for value in self.values}) > 1:
            raise InputError("The values of a schedule must be all single numbers, or all lists of one length.")

    def _at(self, time: float) -> Values:
        return self.values[bisect.bisect_right(self.times, time) - 1]

    def __repr__(self) -> str:
        shown = (value.tolist() if isinstance(value, np.ndarray) else value for value in self.values)
        return f"Schedule({{{', '.join(f'{t:g}: {v}' for t, v in zip(self.times, shown, strict=True))}}})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            f"One value is needed here, not {repr(self)[:80]}. Give a number or, if it is a parameter of a model or an "
            "equation, take that as it is at one time: rw.at_time(model, time)."
        )

    # Whatever would treat a schedule as a number gets that error.
    __float__ = __array__ = __neg__ = __abs__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = _refuse


def _pairs(given: object) -> list[Sequence[object]]:
    """The pairs of a time and a value in a dict or a list."""
    rows = given.items() if hasattr(given, "items") else given
    pairs = list(itertools.islice(rows, MOST_TIMES + 1)) if isinstance(rows, Iterable) else []
    if not pairs or not all(isinstance(p, tuple | list | np.ndarray) and _is_pair(p) for p in pairs):
        raise InputError(f"{_FORM}, not {repr(given)[:60]}.")
    if len(pairs) > MOST_TIMES:
        raise InputError(f"A schedule has at most {MOST_TIMES:,} times. Use fewer, each with the mean of its span.")
    return pairs


def _is_pair(row: Sequence[object] | np.ndarray) -> bool:
    return row.shape == (2,) if isinstance(row, np.ndarray) else len(row) == 2


def _time(time: object) -> float:
    is_number = isinstance(time, numbers.Real) and not isinstance(time, bool | np.timedelta64)
    if not is_number or not -_LATEST <= cast(float, time) < _LATEST:
        raise InputError(f"A time in a schedule must be a finite number, and not traced. It is {repr(time)[:60]}.")
    return float(cast(float, time))


def _value(value: object) -> Values:
    """A value of a schedule as an array of float64, or of JAX if it is traced."""
    leaves = jax.tree.leaves(value)
    if leaves and all(eqx.is_array(leaf) or type(leaf) in (int, float) for leaf in leaves):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jnp.asarray(value, dtype=float)
        try:
            if np.isfinite(array := np.array(value, np.float64)).all():
                return array
        except (TypeError, ValueError, OverflowError):
            pass
    hint = " To change a Field, give it a schedule as its scale." if type(value).__name__ == "Field" else ""
    raise InputError(f"A value in a schedule must be a finite number, or a list of them, not {repr(value)[:60]}.{hint}")


def _is_staged(owner: eqx.Module, field: dataclasses.Field[object]) -> bool:
    return not field.metadata.get("static") and field.name not in getattr(owner, "accumulated", ())


def schedules_in(tree: object) -> Iterator[Schedule]:
    """The schedules that divide a model or an equation into stages."""
    if isinstance(tree, Schedule):
        yield tree
    else:
        for child in children_of(tree, _is_staged).values():
            yield from schedules_in(child)


def is_scheduled(tree: object) -> bool:
    return next(schedules_in(tree), None) is not None


def at_time(model: Tree, time: float) -> Tree:
    """A model or an equation with each `Schedule` replaced by its value at a time.

    The growth rate of a domain keeps its schedule, since the length depends on all of it.

    Args:
        model: Any model or equation.
        time: In the model's unit of time. At one of a schedule's own times, the new value holds.

    Returns:
        A model or an equation of the same class, with plain values that hold at all times.

    Examples:
        >>> equation = rw.equations.Logistic(growth_rate=rw.Schedule({0: 0.05, 24: 0.01}))
        >>> rw.parameters(rw.at_time(equation, 30))["growth_rate"]
        0.01
    """
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not time >= 0:
        raise InputError(f"time must be a number of at least 0, not {time!r}.")
    return replaced(model, Schedule, lambda schedule: schedule._at(time), _is_staged)


class Stage(NamedTuple, Generic[Tree]):
    """The `plain` model or equation that holds from the time at which it `begins`."""

    begins: float
    plain: Tree


def stages_of(tree: Tree) -> list[Stage[Tree]]:
    """The stages of a model or an equation, in order. Without a schedule there is one."""
    times = {0.0, *(time for schedule in schedules_in(tree) for time in schedule.times if time > 0)}
    return [Stage(time, at_time(tree, time)) for time in sorted(times)]


def counted_from(tree: Tree, origin: float) -> Tree:
    """The model or equation for a run whose time 0 is the time `origin` of its schedules."""

    def shifted(schedule: Schedule) -> Schedule:
        times = [time - origin for time in schedule.times]
        return with_children(schedule, {"times": (min(times[0], 0.0), *times[1:])})

    return replaced(tree, Schedule, shifted) if origin else tree


def integral(rate: Values | Schedule, times: Values) -> Values:
    """∫ rate dt from 0 to each of the times, for a parameter that may follow a schedule."""
    if not isinstance(rate, Schedule):
        return rate * times
    spans = itertools.pairwise([*(max(time, 0.0) for time in rate.times), math.inf])
    # Each value counts for as much of its span as has passed.
    pairs = zip(rate.values, spans, strict=True)
    first, *rest = (value * (times.clip(begins, ends) - begins) for value, (begins, ends) in pairs)
    return sum(rest, first)


def by_stage(cls: type, name: str, over_stages: Callable[..., object]) -> None:
    """Let a method that `cls` defines see only plain stages. With a schedule, `over_stages(method, self, …)` runs."""
    if not callable(method := vars(cls).get(name)):
        return

    @functools.wraps(method)
    def guarded(self: object, *arguments: object, **options: object) -> object:
        if is_scheduled(self):
            return over_stages(method, self, *arguments, **options)
        return method(self, *arguments, **options)

    setattr(cls, name, guarded)


def check_stages(check: Callable[[Tree], None], tree: Tree) -> None:
    """Check each stage. An error says when it applies, unless it does at all times."""
    stages, errors = stages_of(tree), {}
    for begins, plain in stages:
        try:
            check(plain)
        except InputError as error:
            errors[begins] = error
    if not errors:
        return
    begins, first = next(iter(errors.items()))
    always = len(errors) == len(stages) and len(set(map(str, errors.values()))) == 1
    raise first if always else InputError(f"{first} This is so from time {begins:g} of the schedule.")
