"""How a loop says that the lanes of a warp may take its turns at once."""

from collections.abc import Sequence

import jax

from .arrays import Array, Filled
from .building import Builder
from .hints import without_compiler
from .jax_internals import JaxprEqn, Primitive
from .operations import rule
from .program import Loop, Statement, Value

LANES = 32
# Exchanges over these distances bring something of every lane to every other.
SPANS = (1, 2, 4, 8, 16)

# Whether a program is being translated for a warp. Otherwise the marks below mean nothing.
for_warps = jax.make_user_context(False)

_ahead = Primitive("ahead")
_ahead.def_abstract_eval(lambda counter, step: counter)
without_compiler(_ahead, lambda counter, step: counter)


def ahead(counter: jax.Array, step: jax.Array) -> jax.Array:
    """A counter that a loop carries, as this turn finds it. In a warp, the earlier lanes' steps are added to it.

    Unless a turn ends the loop, it must hand on this number plus its own `step`. A counter with a step of 0 to which
    each turn adds 1 counts the rounds.
    """
    return _ahead.bind(counter, step.astype(counter.dtype))


@rule("ahead")
def _marked(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return Filled(arrays[0].at(()).then("ahead", arrays[1].at(()))) if for_warps.value else arrays[0]


_independently = Primitive("independently")
_independently.def_abstract_eval(lambda counter: counter)
without_compiler(_independently, lambda counter: counter)


def independently(counter: jax.Array) -> jax.Array:
    """The counter of a loop in which no turn reads or writes a place that another writes. Nothing checks that."""
    return _independently.bind(counter)


@rule("independently")
def _promised(builder: Builder, eqn: JaxprEqn, arrays: Sequence[Array]) -> Array:
    return Filled(arrays[0].at(()).then("independently")) if for_warps.value else arrays[0]


def from_lane(value: Value, lane: Value) -> Value:
    """Another lane's value."""
    return value if value.number is not None else value.builder.emit("from_lane", value.dtype, (value, lane))


def runs_in_rounds(statement: Statement) -> bool:
    """Whether it is a loop with such a counter."""
    return isinstance(statement, Loop) and any(
        isinstance(inner, Value) and inner.op == "ahead" for inner in statement.body.statements
    )
