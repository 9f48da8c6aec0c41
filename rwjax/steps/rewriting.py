"""Evaluating a jaxpr with some of its equations replaced, while a record is carried through its branches and loops.

A *jaxpr* is JAX's list of a function's operations, or *equations*. A branch or a loop holds further jaxprs in its
`params`, and is built anew here, so that it carries the record too.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..native.jax_internals import ClosedJaxpr, Evaluator, JaxprEqn, Var, applied, called_jaxpr, on_line_of, scan_counts

Record = TypeVar("Record")
Known = dict[Var, Array]


def can_enter(eqn: JaxprEqn) -> bool:
    """Whether a `Rewriter` can replace equations within this one."""
    return eqn.primitive.name in ("cond", "while", "scan") or called_jaxpr(eqn) is not None


class _Turn(NamedTuple, Generic[Record]):
    """What a `while` loop carries."""

    going: Array
    carry: list[Array]
    record: Record


class Rewriter(Evaluator, Generic[Record]):
    """`record` is a pytree of scalars, which `replaced` may read and set."""

    record: Record

    @abc.abstractmethod
    def concerns(self, eqn: JaxprEqn) -> bool:
        """Whether an equation is to be replaced, or holds one that is."""

    @abc.abstractmethod
    def replaced(self, eqn: JaxprEqn, arguments: list[Array]) -> Sequence[Array]:
        """The results of an equation that it `concerns`, and that holds no others."""

    def equation(self, eqn: JaxprEqn, arguments: list[Array], position: int) -> Sequence[Array]:
        return self._entered(eqn, arguments) if self.concerns(eqn) else applied(eqn, arguments)

    def _from(self, record: Record, closed: ClosedJaxpr, arguments: Sequence[Array]) -> tuple[list[Array], Record]:
        """The results of an inner jaxpr that begins with this `record`, and the record after it."""
        self.record = record
        return self.call(closed, arguments), self.record

    def _entered(self, eqn: JaxprEqn, arguments: list[Array]) -> Sequence[Array]:
        name = eqn.primitive.name
        if (called := called_jaxpr(eqn)) is not None:
            return self.call(called, arguments)
        if name not in ("cond", "while", "scan"):
            return self.replaced(eqn, arguments)
        with on_line_of(eqn):
            found, self.record = {"cond": self._cond, "while": self._while, "scan": self._scan}[name](eqn, arguments)
        return found

    def _cond(self, eqn: JaxprEqn, arguments: list[Array]) -> tuple[list[Array], Record]:
        arms = [functools.partial(self._from, self.record, arm, arguments[1:]) for arm in eqn.params["branches"]]
        return lax.switch(arguments[0], arms)

    def _while(self, eqn: JaxprEqn, arguments: list[Array]) -> tuple[list[Array], Record]:
        """A `while` loop with the record. Its test moves to the end of the body, where it can add to the record."""
        # The arguments are the constants of the test, those of the body, and what the loop carries.
        first = eqn.params["cond_nconsts"]
        last = first + eqn.params["body_nconsts"]

        def tested(carry: list[Array], record: Record) -> _Turn[Record]:
            (going,), record = self._from(record, eqn.params["cond_jaxpr"], arguments[:first] + carry)
            return _Turn(going, carry, record)

        def one_turn(turn: _Turn[Record]) -> _Turn[Record]:
            going, before, record = turn
            after, record = self._from(record, eqn.params["body_jaxpr"], arguments[first:last] + before)
            if going.ndim:  # Under `vmap`, each row has a test of its own.
                # The loop runs until all rows have ended, so one that has ended keeps its values.
                pairs = zip(after, before, strict=True)
                after = [jnp.where(lax.broadcast_in_dim(going, a.shape, range(going.ndim)), a, b) for a, b in pairs]
            return tested(after, record)

        end = lax.while_loop(lambda turn: turn.going.any(), one_turn, tested(arguments[last:], self.record))
        return end.carry, end.record

    def _scan(self, eqn: JaxprEqn, arguments: list[Array]) -> tuple[list[Array], Record]:
        """A `scan` with the record. Its arguments are constants, what it carries, and the arrays that it scans."""
        first, carries = scan_counts(eqn)

        def one_turn(
            turn: tuple[list[Array], Record], row: list[Array]
        ) -> tuple[tuple[list[Array], Record], list[Array]]:
            carry, record = turn
            found, record = self._from(record, eqn.params["jaxpr"], arguments[:first] + carry + row)
            return (found[:carries], record), found[carries:]

        start, rows = (arguments[first : first + carries], self.record), arguments[first + carries :]
        (carry, record), stacked = lax.scan(one_turn, start, rows, eqn.params["length"], eqn.params["reverse"])
        return carry + stacked, record
