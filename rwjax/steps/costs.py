"""The warning that an event costs a whole array in every attempt, where a quicker form is likely to exist.

The event has been traced to a *jaxpr*, which is JAX's list of its operations, or *equations*. `event.rest` has the
equations that each attempt must work out, and the `ENTRYWISE` operations act on every entry of an array.
"""

import warnings
from collections.abc import Iterator, Sequence

from ..native.jax_internals import (
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    called_jaxpr,
    is_of_jax,
    line_of,
    opened,
    type_of,
    variables,
    within,
)
from ..native.operations import ENTRYWISE
from .events import Event
from .variates import DRAW

# A pass over fewer entries costs under a microsecond.
_LARGE = 1000
# These change only a few entries of their first argument, or none.
_SPARING = ("scatter", "dynamic_update_slice", "reshape")
_PICK_AND_THIN = (
    "Pick with random.integer instead, and act only if random.uniform() × (a bound on all weights) < weights[i]"
)


def warn_of_whole_arrays(name: str, event: Event) -> None:
    """Warn if an event passes over a large array in every attempt.

    What a branch or a loop does may be rare and so cheap. There only a search for one entry among all is warned of.
    """
    if cost := next(_costs(event), None):
        warnings.warn(f"The event {name} is slow: {cost}.", stacklevel=3)


def _costs(event: Event) -> Iterator[str]:
    """For each pass over a large array, the end of a sentence that names it and gives the remedy."""
    for eqn in event.rest:
        is_choice = eqn.primitive is DRAW and eqn.params["law"] == "choice"
        if is_choice and (size := type_of(eqn.invars[0]).size) >= _LARGE:
            yield f"in every attempt it adds up {size:,} weights, for the choice at {line_of(eqn)}. {_PICK_AND_THIN}"
        elif _is_running_total(eqn) and (size := type_of(eqn.outvars[0]).size) >= _LARGE:
            yield f"in every attempt it adds up {size:,} weights, at {line_of(eqn)}. {_PICK_AND_THIN}"
    for result in event.jaxpr.outvars:
        if (size := type_of(result).size) >= _LARGE and isinstance(origin := _origin(event.jaxpr, result), JaxprEqn):
            yield (
                f"in every attempt it rewrites all {size:,} entries of an array, at {line_of(origin)}. If "
                "few change, write those alone, as with array.at[i].set(value)"
            )
    for eqn in _searches_for_one_entry(event.jaxpr.eqns):
        yield (
            f"it compares all {type_of(eqn.outvars[0]).size:,} indices with one, at {line_of(eqn)}. "
            "Read that entry alone as array[i], and write it with array.at[i].set(value)"
        )


def _is_running_total(eqn: JaxprEqn) -> bool:
    """Whether an equation is `jnp.cumsum`, which JAX wraps in a call of its own."""
    return any(own.primitive.name == "cumsum" for own in (within(eqn) if is_of_jax(eqn) else [eqn]))


def _searches_for_one_entry(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The comparisons `jnp.arange(n) == i` for a large n, among some equations and in the arms of their branches."""
    # `iota` is JAX's name for `arange`.
    aranges = {eqn.outvars[0] for eqn in eqns if eqn.primitive.name == "iota"}
    for eqn in eqns:
        if eqn.primitive.name == "cond":
            yield from _searches_for_one_entry(within(eqn))
        elif eqn.primitive.name == "eq" and len(operands := variables(eqn)) == 2:
            one, many = sorted(operands, key=lambda var: type_of(var).size)
            if many in aranges and type_of(one).size == 1 and type_of(many).size >= _LARGE:
                yield eqn


def _origin(jaxpr: Jaxpr, array: Var | Literal) -> JaxprEqn | int | None:
    """The equation that surely works out all of an array, or the position of the argument that it comes from.

    It follows the array back through writes of a few entries and through calls. None means that it cannot tell.
    """
    makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    while isinstance(array, Var) and array in makers:
        eqn, name = makers[array], makers[array].primitive.name
        if name.startswith(_SPARING):
            array = eqn.invars[0]
        elif name == "select_n":  # A choice between whole arrays is cheap, but one for each entry is not.
            which = eqn.invars[0]
            while isinstance(which, Var) and which in makers and makers[which].primitive.name == "broadcast_in_dim":
                which = makers[which].invars[0]
            return eqn if type_of(which).size > 1 else None
        elif (called := called_jaxpr(eqn)) is not None:
            inner, _constants = opened(called)
            origin = _origin(inner, inner.outvars[eqn.outvars.index(array)])
            # The warning quotes the equation's line of source. JAX traces its own functions once, so their equations
            # have the line of whoever called them first. For those the call itself is returned.
            if not isinstance(origin, int):
                return eqn if origin is not None and is_of_jax(eqn) else origin
            array = eqn.invars[origin]
        else:
            return eqn if name in ENTRYWISE else None
    return jaxpr.invars.index(array) if isinstance(array, Var) and array in jaxpr.invars else None
