"""Equations for one species whose terms are polynomials in its density."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx

from ..core.domain import Domain
from ..core.layout import AGENT
from ..core.parameters import as_leaf
from ..core.types import Term, Values
from .ode import ODE
from .pde import PDE, checked_domain

Terms = Mapping[tuple[str, int], float]


def _named(terms: Terms) -> dict[str, Values]:
    return {f"{kind}_{power}": as_leaf(value) for (kind, power), value in terms.items()}


def _sum(coefficients: Mapping[str, Values], kind: str, u: Term) -> Term:
    """The polynomial in u of one kind of term, such as "flux", from the coefficients that are named after it."""
    powers = {int(name.rpartition("_")[2]): value for name, value in coefficients.items() if name.startswith(kind)}
    return sum(value * u**power if power else value for power, value in powers.items())


class PolynomialPDE(PDE):
    """∂u/∂t = ∇·(D ∇u) − ∂f/∂x + R. "diffusivity_k" multiplies uᵏ in D, "flux_k" in f, and "reaction_k" in R."""

    domain: Domain = eqx.field(static=True, converter=checked_domain)
    coefficients: dict[str, Values] = eqx.field(metadata={"inline": True})
    species: ClassVar[tuple[str, ...]] = (AGENT,)

    @classmethod
    def of(cls, terms: Terms, domain: Domain) -> "PolynomialPDE":
        return cls(domain, _named(terms))

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return [[_sum(self.coefficients, "diffusivity", u[0])]]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [0 if axis else _sum(self.coefficients, "flux", u[0])]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return [_sum(self.coefficients, "reaction", u[0])]


class PolynomialODE(ODE):
    """du/dt = R, in which the parameter "reaction_k" multiplies uᵏ."""

    coefficients: dict[str, Values] = eqx.field(metadata={"inline": True})
    species: ClassVar[tuple[str, ...]] = (AGENT,)

    @classmethod
    def of(cls, terms: Terms) -> "PolynomialODE":
        return cls(coefficients=_named(terms))

    def reaction(self, u: Sequence[Term], t: Term) -> Sequence[Term]:
        return [_sum(self.coefficients, "reaction", u[0])]
