"""What is checked in users' functions: the form of the state that they return and, on request, their indices.

A function is traced to a *jaxpr*, which is JAX's list of its operations, or *equations*. `Checks` evaluates that again,
with a test before each operation that could go wrong. `DRAW` is the operation behind each call of an event's `random`.
Its `law` names the distribution, and `LOOPING` has the largest argument of each law that is sampled by rejection.
"""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError
from ..core.parameters import is_traced
from ..native.jax_internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Traced,
    Var,
    applied,
    called_jaxpr,
    is_of_jax,
    line_of,
    opened,
    scan_counts,
    type_of,
    within,
)
from .intent import may_be_out_of_range
from .rewriting import Rewriter, can_enter
from .variates import DRAW, LOOPING, MOST, are_weights, is_argument_of

State = TypeVar("State")

_KINDS_OF_STATE = (jnp.number, jnp.bool_, jax.dtypes.prng_key)
# What marks a check's own message within the long error that JAX raises.
_FOUND = "A check failed: "
# The name of a scope whose indices are the library's own.
UNCHECKED = "rwjax_unchecked"


def state_names(state: object, root: str = "state") -> list[str]:
    """The name of each array of a state, as a user would index it: `state['cells']`."""
    return [f"{root}{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(state)]


def as_arrays(what: str, state: State, convert: Callable[[object], object] = jnp.asarray) -> State:
    """A state with each leaf converted, if all are numbers."""
    leaves = jax.tree.leaves(state)
    for name, leaf in zip(state_names(state), leaves, strict=True):
        numeric = eqx.is_array(leaf) and any(jnp.issubdtype(leaf.dtype, kind) for kind in _KINDS_OF_STATE)
        if not (numeric or isinstance(leaf, int | float | complex)):
            raise InputError(
                f"{what} must be a state: an array, or a tuple or dict of arrays. {name} is a {type(leaf).__name__}."
            )
    if not leaves:
        raise InputError(f"{what} holds no array. Give the state as an array, or a tuple or dict of arrays.")
    return jax.tree.map(convert, state)


def same_form(what: str, before: object, after: object) -> None:
    """Refuse a state whose structure, shapes or types have changed. `what` is "step" or "event", for the message."""
    if len({jax.tree.structure(after), jax.tree.structure(before)}) > 1:
        found = f"{', '.join(state_names(after))} in a {type(after).__name__}" if after is not None else "None"
        raise InputError(
            f"The {what} was given {', '.join(state_names(before))} in a {type(before).__name__}, and returned "
            f"{found}. Return the whole state, in the form in which it came."
        )
    for name, old, new in zip(state_names(before), *map(jax.tree.leaves, (before, after)), strict=True):
        old, new = jax.typeof(old), jax.typeof(new)
        if old.shape != new.shape:
            raise InputError(
                f"The {what} changed the shape of {name} from {old.shape} to {new.shape}. Shapes must stay fixed: make "
                "room for the most agents that there can be, and keep their number in the state."
            )
        if old.dtype != new.dtype:
            raise InputError(
                f"The {what} changed the type of {name} from {old.dtype} to {new.dtype}. Convert it back with "
                f".astype('{old.dtype}'), or start with {new.dtype}."
            )


@contextlib.contextmanager
def naming_keys(what: str, state: object, parameters: object) -> Iterator[None]:
    """Answer a `KeyError` with the entries that a user's function was given."""
    try:
        yield
    except KeyError as error:
        given = ", ".join([*state_names(state), *(state_names(parameters, "parameters") or ["no parameters"])])
        raise InputError(
            f"The {what} looked up {error}, which was not there. It is given {given}. Mend the name, or add the entry."
        ) from error


def failing(state: State, fault: Array, messages: Sequence[str]) -> State:
    """The state, unless `fault` is above 0. Then the run ends with that message, counted from 1."""
    if not is_traced(fault):
        if fault > 0:
            raise InputError(sentence(messages[int(fault) - 1]))
        return state
    return eqx.branched_error_if(state, fault > 0, fault - 1, [f"{_FOUND}{text}\n" for text in messages])


def failure_in(error: Exception) -> str | None:
    """The message of `failing`, out of all that JAX has wrapped it in."""
    found = re.search(f"{_FOUND}(.*)", str(error))
    return found and sentence(found[1])


def sentence(message: str) -> str:
    return message[0].upper() + message[1:]


def _captured_names(function: Callable[..., object]) -> dict[int, str]:
    """By their `id`, the names of a function's globals and enclosing variables."""
    with contextlib.suppress(TypeError, ValueError):
        function = inspect.unwrap(function)
        found = inspect.getclosurevars(function).nonlocals
        return {id(value): name for name, value in (function.__globals__ | found).items()}
    return {}


class Checks(Rewriter[Array]):
    """Adds tests to a traced function. Its `record` is 0, or the number of the first of the `messages` that failed.

    Unless `everything` is checked, only a float that was given for a whole number is, and the argument of a law that
    loops. `names` says which array of the user's each variable of the jaxpr stands for.
    """

    def __init__(self, function: Callable[..., object], closed: ClosedJaxpr, state: object, everything: bool) -> None:
        self.everything, self.messages = everything, list[str]()
        self.captured, self.names = _captured_names(function) if everything else {}, dict[Var, str]()
        if everything:
            self._name(closed, state_names(state))

    def _name(self, closed: ClosedJaxpr | Jaxpr, given: Sequence[str | None]) -> list[str | None]:
        """Follow names through a jaxpr. An array keeps its name when it is written to, chosen or reshaped.

        `given` has the name of each argument, or None, and the names of the results are returned. Every name that is
        found on the way goes into `names`, so that an error can say which array was indexed.
        """
        jaxpr, consts = opened(closed)

        def give_names(variables: Sequence[Var], names: Sequence[str | None]) -> None:
            self.names |= {var: name for var, name in zip(variables, names, strict=False) if name}

        def known(variables: Sequence[object]) -> list[str | None]:
            return [self.names.get(var) if isinstance(var, Var) else None for var in variables]

        give_names(jaxpr.constvars, [self.captured.get(id(const)) for const in consts])
        give_names(jaxpr.invars, given)
        for eqn in jaxpr.eqns:
            names, kind, params = known(eqn.invars), eqn.primitive.name, eqn.params
            # A plain call, as of a jitted function, hands its arguments to a jaxpr of its own.
            if (called := called_jaxpr(eqn)) is not None:
                give_names(eqn.outvars, self._name(called, names))
            elif kind == "cond":  # Its first argument chooses the branch, and so does that of `select_n` below.
                for arm in params["branches"]:
                    give_names(eqn.outvars, self._name(arm, names[1:]))
            elif kind == "while":  # Its arguments are the test's constants, the body's, and what it carries.
                first, carried = params["cond_nconsts"], names[-len(eqn.outvars) :]
                self._name(params["cond_jaxpr"], names[:first] + carried)
                give_names(eqn.outvars, self._name(params["body_jaxpr"], names[first:]))
            elif kind == "scan":
                # A scan's first results are what it carries from turn to turn. The rest are new arrays.
                _, carries = scan_counts(eqn)
                give_names(eqn.outvars, self._name(params["jaxpr"], names)[:carries])
            elif kind.startswith(("scatter", "dynamic_update_slice", "select_n", "reshape", "convert", "device_put")):
                give_names(eqn.outvars, names[1:] if kind == "select_n" else names)
        return known(jaxpr.outvars)

    def concerns(self, eqn: JaxprEqn) -> bool:
        if eqn.primitive is DRAW:
            return self._checks_draw(eqn)
        if is_of_jax(eqn) or UNCHECKED in str(eqn.source_info.name_stack):
            return False
        if eqn.primitive.name.startswith(("gather", "scatter", "dynamic_slice", "dynamic_update_slice")):
            return self.everything and not may_be_out_of_range(eqn)
        return can_enter(eqn) and any(map(self.concerns, within(eqn)))

    def _checks_draw(self, eqn: JaxprEqn) -> bool:
        is_float = eqn.params["law"] == "integer" and jnp.issubdtype(type_of(eqn.invars[0]).dtype, jnp.floating)
        return is_float or eqn.params["law"] in LOOPING or (self.everything and bool(eqn.invars))

    def replaced(self, eqn: JaxprEqn, arguments: list[Array]) -> Sequence[Array]:
        """The results of a read, a write or a draw, once its arguments have been tested."""
        place = line_of(eqn)
        if eqn.primitive is not DRAW:
            array = eqn.invars[0]
            name = self.names.get(array, "an array") if isinstance(array, Var) else "an array"
            self.require(
                _in_range(eqn, arguments),
                f"an index into {name}, of shape {type_of(array).shape}, was out of range at {place}. Unchecked, JAX "
                "clamps such a read and drops such a write. Mend the index or, if that is meant, say how it is to "
                'be met, with mode="clip", "fill" or "drop".',
            )
        elif eqn.params["law"] == "integer":
            message = f"the n of random.integer at {place} was no whole number from 1 to {MOST:,}. Mend it."
            self.require(is_count(arguments[0], 1).all(), message)
        elif eqn.params["law"] == "choice":
            rows = arguments[0].reshape(-1, arguments[0].shape[-1])
            message = f"the weights of random.choice at {place} were negative, not finite or all 0. Mend them."
            self.require(jax.vmap(are_weights)(rows).all(), message)
        elif (law := eqn.params["law"]) in LOOPING:
            message = f"the argument of random.{law} at {place} was not from 0 to {LOOPING[law]:g}. Mend it."
            self.require(is_argument_of(law, arguments[0]), message)
        # The operation itself is then made as JAX would make it.
        return applied(eqn, arguments)

    def applied(self, traced: Traced[State], arguments: object, fault: Array) -> tuple[State, Array]:
        """The function's result, and the record after it."""
        self.record = fault
        return traced.result(self.call(traced.closed, jax.tree.leaves(arguments))), self.record

    def require(self, holds: Array | np.bool_, message: str) -> None:
        """Record a message unless a condition holds, or an earlier test has failed."""
        if message not in self.messages:
            self.messages.append(message)
        self.record = jnp.where((self.record == 0) & ~holds, np.int32(self.messages.index(message) + 1), self.record)


def is_count(number: Array, least: int) -> Array:
    """Whether a number of any type is whole, at least `least`, and small enough for an int32."""
    may_be_too_large = number.dtype.itemsize >= 4 and number.dtype != np.int32
    fits = number < 2.0**31 if may_be_too_large else True
    return (number >= least) & fits & (number == jnp.floor(number))


def _in_range(eqn: JaxprEqn, arguments: list[Array]) -> Array:
    """Whether every window of a read or a write lies within its array.

    A *window* is the block of entries that one index reads or writes. `arguments` are the equation's, with the array
    first.
    """
    array, *operands = arguments
    shape, kind = array.shape, eqn.primitive.name
    # For each axis: the size of the window, and for those that are indexed, where it starts.
    if kind.startswith("dynamic"):  # A slice, whose last arguments are its start along each axis.
        sizes = operands[0].shape if kind == "dynamic_update_slice" else eqn.params["slice_sizes"]
        starts = dict(enumerate(operands[len(operands) - len(shape) :]))
    else:
        # A gather reads at an array of indices, and a scatter writes there. Their last axis runs over those `indexed`.
        window_axes, collapsed, indexed, batched, _ = eqn.params["dimension_numbers"]
        indices, updates = operands[0], operands[-1]  # A gather has no updates, but gives its sizes.
        starts = {axis: indices[..., k] for k, axis in enumerate(indexed)}
        if (sizes := eqn.params.get("slice_sizes")) is None:
            # A scatter's window has the sizes of its updates, and 1 along the axes that those lack.
            spans = (updates.shape[axis] for axis in window_axes)
            sizes = [1 if axis in (*collapsed, *batched) else next(spans) for axis in range(len(shape))]
    holds = jnp.asarray(True)
    for axis, start in starts.items():
        last = np.array(min(shape[axis] - sizes[axis], np.iinfo(start.dtype).max), start.dtype)
        holds &= ((start >= 0) & (start <= last)).all()
    return holds
