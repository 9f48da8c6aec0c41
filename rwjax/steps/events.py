"""A user's event as `Attempts`. What follows from its draws without the state is split off, to be made in blocks.

The event has been traced to a *jaxpr*, which is JAX's list of its operations, or *equations*. Each call of `random` is
an equation of the primitive `DRAW`. It gets its value here, from a counter that no other draw of the attempt has.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensemble.attempts import Attempts
from ..ensemble.streams import U32, Stream
from ..native.jax_internals import ClosedJaxpr, Evaluator, Jaxpr, JaxprEqn, Var, type_of, variables
from ..native.operations import ENTRYWISE
from .rewriting import Known, Rewriter
from .variates import DRAW, FEW_WEIGHTS, LOOPING, draws, running_totals, variate

# A calculation from a constant array larger than this is made once, and not in each attempt.
_LARGE = 64
# These cost only the entries that are read.
_LAZY = {*ENTRYWISE, "reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "slice", "transpose"}
# These can be worked out for a whole block of draws at once.
_FROM_DRAWS = {*ENTRYWISE, "convert_element_type", "integer_pow"}


class Event:
    """An event's jaxpr, in three parts.

    Attributes:
        known: The values of the constants, and of what is worth working out from them beforehand.
        drawn: The equations that need the draws but not the state. They give the variables `passed`.
        rest: The equations that remain for each attempt.
        numbers: The first counter of each draw outside any branch or loop. Together those take `count` counters, and
            the other draws follow as they occur.
        totals: The running totals of the constant weights of each choice that has many.
    """

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.jaxpr = jaxpr = closed.jaxpr
        self.numbers: dict[Var, int] = {}
        self.count = 0
        for eqn in jaxpr.eqns:
            if eqn.primitive is DRAW:
                self.numbers[eqn.outvars[0]] = self.count
                self.count += math.prod(eqn.params["shape"])
        # Equations with `effects`, such as a print, are in neither list, and stay in each attempt.
        constant, from_draws = _without_the_state(jaxpr)

        # Once for all attempts: the costly constants, and the running totals of long lists of weights.
        weights = {eqn.invars[0] for eqn in from_draws if eqn.primitive is DRAW and eqn.params["law"] == "choice"}
        many = {var for var in weights if isinstance(var, Var) and type_of(var).size > FEW_WEIGHTS}
        costly = {var for eqn in constant if _is_costly(eqn) for var in eqn.outvars}
        self.known: Known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        Evaluator().run(_leading_to(constant, costly | many, self.known), self.known)
        self.totals = {var: running_totals(jnp.asarray(self.known[var])) for var in many}

        # What the results then need is split between the blocks of draws and the single attempts.
        results = [var for var in jaxpr.outvars if isinstance(var, Var)]
        random = [var for eqn in from_draws for var in eqn.outvars]
        self.rest = _leading_to(jaxpr.eqns, results, {*self.known, *random})
        used = {*results, *(var for eqn in self.rest for var in variables(eqn))}
        self.passed = [eqn.outvars[0] for eqn in from_draws if eqn.outvars[0] in used]
        self.drawn = _leading_to([eqn for eqn in jaxpr.eqns if not eqn.effects], self.passed, self.known)


def _without_the_state(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations that need only constants, and those that make a scalar from constants and draws."""
    fixed, random = set(jaxpr.constvars), set[Var]()
    constant, from_draws = [], []
    for eqn in jaxpr.eqns:
        given = set(variables(eqn))
        makes_a_scalar = bool(eqn.outvars) and not type_of(eqn.outvars[0]).shape
        if given <= fixed and not eqn.effects and not draws(eqn):
            constant.append(eqn)
            fixed.update(eqn.outvars)
        elif makes_a_scalar and all(var in fixed or var in random for var in given) and _vectorises(eqn):
            from_draws.append(eqn)
            random.update(eqn.outvars)
    return constant, from_draws


def _is_costly(eqn: JaxprEqn) -> bool:
    """Whether an equation passes over the whole of a large array."""
    return eqn.primitive.name not in _LAZY and any(type_of(var).size > _LARGE for var in variables(eqn))


def _vectorises(eqn: JaxprEqn) -> bool:
    """Whether an equation is worth working out for a block of attempts at once.

    Arithmetic on whole numbers is left to the event, which would otherwise be passed each index in several forms.
    """
    if eqn.primitive is DRAW:
        return eqn.params["law"] not in LOOPING
    return eqn.primitive.name in _FROM_DRAWS and type_of(eqn.outvars[0]).dtype.kind == "f"


def _leading_to(equations: Sequence[JaxprEqn], wanted: Collection[Var], known: Collection[Var]) -> list[JaxprEqn]:
    """In order, the equations that have effects or that some variables depend on."""
    needed, kept = {var for var in wanted if var not in known}, []
    for eqn in reversed(equations):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            kept.append(eqn)
            needed.update(var for var in variables(eqn) if var not in known)
    return kept[::-1]


class _Drawing(Rewriter[Array]):
    """Gives each draw of one attempt its value. The record is the next counter for one within a branch or a loop."""

    def __init__(self, event: Event, stream: Stream, attempt: Array) -> None:
        self.event, self.stream, self.attempt, self.record = event, stream, attempt, U32(event.count)

    def concerns(self, eqn: JaxprEqn) -> bool:
        return draws(eqn)

    def replaced(self, eqn: JaxprEqn, arguments: list[Array]) -> Sequence[Array]:
        first: Array | int | None = self.event.numbers.get(eqn.outvars[0])
        if first is None:
            first, self.record = self.record, self.record + np.uint32(math.prod(eqn.params["shape"]))
        if eqn.params["law"] == "choice":
            weights = eqn.invars[0]
            totals = self.event.totals.get(weights) if isinstance(weights, Var) else None
            arguments = [running_totals(jnp.asarray(arguments[0])) if totals is None else totals]
        return [variate(eqn, [*map(jnp.asarray, arguments)], self.stream, self.attempt, first)]


class Drawn(NamedTuple):
    """An attempt's number, and the values of the variables that are `passed` to its event."""

    attempt: Array
    values: list[Array]


class Repeats(Attempts[list[Array], Drawn]):
    """Some attempts of one event. The state is the list of its leaves."""

    def __init__(self, event: Event, stream: Stream, budget: Array, window: int) -> None:
        self.parts, self.stream, self.budget = event, stream, budget
        self.uniform, self.block, self.window = True, 256, window

    def draw(self, index: Array) -> Drawn:
        known = dict(self.parts.known)
        _Drawing(self.parts, self.stream, index).run(self.parts.drawn, known)
        return Drawn(index, [known[var] for var in self.parts.passed])

    def event(self, state: list[Array], draw: Drawn, spent: Array) -> tuple[list[Array], bool]:
        jaxpr = self.parts.jaxpr
        known = self.parts.known | dict(zip([*jaxpr.invars, *self.parts.passed], [*state, *draw.values], strict=True))
        drawing = _Drawing(self.parts, self.stream, draw.attempt)
        drawing.run(self.parts.rest, known)
        return [drawing.read(known, var) for var in jaxpr.outvars], False
