"""Closures: the density of triples from those of single agents and of pairs.

In a triple, agent i is at 0, j at ξ and l at ξ′. A closure has the form

    T = A(ξ) C_il(ξ′) + B(ξ) C_jl(ξ′ − ξ) + G(ξ) C_il(ξ′) C_jl(ξ′ − ξ) + K,

so its integral against a kernel of ξ′ takes only convolutions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.errors import InputError, choice
from ...core.types import Numeric, Values


def quotient(numerator: Numeric, denominator: Numeric) -> Array:
    """The quotient, or 0 where the denominator vanishes, as it does for a species that is absent."""
    # The fourth root keeps a product of several such quotients from overflowing.
    present = denominator > jnp.finfo(jnp.result_type(float)).tiny ** 0.25
    return jnp.where(present, numerator / jnp.where(present, denominator, 1), 0)


class Triples(NamedTuple):
    """The coefficients A, B, G and K of a closure, in that order. Those that are None are 0.

    A closure's `triples` gives them from C_ij, and the densities of the `focal` agent i, its `partner` j and the
    `third`, l.
    """

    at_focus: Values | None
    at_partner: Values | None
    at_both: Values | None
    constant: Values | None


@dataclass(frozen=True)
class PowerOne:
    """T = n_i C_jl + n_j C_il + n_l C_ij − 2 n_i n_j n_l: triples have no cumulant of their own."""

    def triples(self, pair: Values, focal: Values, partner: Values, third: Numeric) -> Triples:
        return Triples(partner, focal, None, third * (pair - 2 * focal * partner))


@dataclass(frozen=True)
class PowerTwo:
    """T = [α C_ij C_il / n_i + β C_ij C_jl / n_j + γ C_il C_jl / n_l − β n_i n_j n_l] / (α + β)."""

    weights: tuple[float, float, float]

    def triples(self, pair: Values, focal: Values, partner: Values, third: Numeric) -> Triples:
        alpha, beta, gamma = (weight / (self.weights[0] + self.weights[1]) for weight in self.weights)
        constant = -beta * focal * partner * third
        return Triples(alpha * quotient(pair, focal), beta * quotient(pair, partner), quotient(gamma, third), constant)

    def __str__(self) -> str:
        return f"power-2 closure with weights ({', '.join(f'{weight:g}' for weight in self.weights)})"


@dataclass(frozen=True)
class Kirkwood:
    """T = C_ij C_il C_jl / (n_i n_j n_l)."""

    def triples(self, pair: Values, focal: Values, partner: Values, third: Numeric) -> Triples:
        return Triples(None, None, quotient(quotient(quotient(pair, focal), partner), third), None)

    def __str__(self) -> str:
        return "Kirkwood closure"


Closure = PowerOne | PowerTwo | Kirkwood


def closure_named(name: str, weights: Sequence[float] | None) -> Closure:
    """The closure that a user names. The power-2 one has the weights (4, 1, 1) unless others are given."""
    name = name.strip().lower() if isinstance(name, str) else name
    if choice("closure", name, ("power-2", "kirkwood")) == "kirkwood":
        if weights is not None:
            raise InputError('The Kirkwood closure has no weights. Remove them, or choose the closure "power-2".')
        return Kirkwood()
    try:
        alpha, beta, gamma = (float(weight) for weight in ((4, 1, 1) if weights is None else weights))
    except (TypeError, ValueError):
        alpha = beta = gamma = math.nan
    if not (all(0 <= weight < math.inf for weight in (alpha, beta, gamma)) and alpha + beta > 0):
        raise InputError(
            f"weights must be three numbers (α, β, γ), at least 0 and with α + β above 0, not {weights!r}."
        )
    return PowerTwo((alpha, beta, gamma))
