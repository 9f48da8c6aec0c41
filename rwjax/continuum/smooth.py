"""Equations for one species whose terms are cubic splines of its density, with the bands of their learning."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from ..core.domain import Domain
from ..core.errors import InputError, confidence_level
from ..core.frozen import Frozen
from ..core.layout import AGENT
from ..core.parameters import as_leaf
from ..core.types import Term, Values
from .ode import ODE
from .pde import PDE, checked_domain

if TYPE_CHECKING:
    import xarray as xr

# The spline behind each term: D = exp(log_diffusivity), f = u × velocity and R = u × growth.
SPLINES = {"diffusivity": "log_diffusivity", "flux": "velocity", "reaction": "growth"}
# The coefficients of each. They allow a few bends, and a penalty decides how many are used.
SIZE = 8


def basis(u: Term, top: Values) -> list[Array]:
    """The cubic B-splines with even knots from 0 to `top`. Beyond those ends they keep their values."""
    place = jnp.clip(jnp.asarray(u) / top, 0, 1) * (SIZE - 3)
    distances = [jnp.abs(place + 1 - k) for k in range(SIZE)]
    return [(jnp.maximum(2 - far, 0) ** 3 - 4 * jnp.maximum(1 - far, 0) ** 3) / 6 for far in distances]


def names_of(terms: Sequence[str]) -> list[str]:
    """The parameters of some terms, in order."""
    return [f"{SPLINES[term]}_{k}" for term in terms for k in range(SIZE)]


class Smooth(eqx.Module):
    """What the two equations share. `top` is the density at which the splines end.

    `learned.tree` is a dict. It has the names of the learned "terms", and the "mean" and the "covariance" of their
    splines' coefficients, `SIZE` for each term in turn.
    """

    coefficients: dict[str, Values] = eqx.field(metadata={"inline": True})
    top: Values = eqx.field(converter=as_leaf)
    learned: Frozen | None = eqx.field(static=True)

    def _term(self, term: str, u: Term) -> Term:
        names = names_of([term])
        if names[0] not in self.coefficients:
            return 0
        spline = sum(self.coefficients[name] * own for name, own in zip(names, basis(u, self.top), strict=True))
        return jnp.exp(spline) if term == "diffusivity" else u * spline

    def bands(self, u: ArrayLike | None = None, *, level: float = 0.95) -> "xr.Dataset":
        """The learned functions of the density, with their credible bands.

        Args:
            u: The densities. By default 101, from 0 to the greatest in the data.
            level: The probability within a band at each density singly, between 0 and 1.

        Returns:
            A Dataset by `u` with those of diffusivity, flux and reaction that were learned, and each with _lower and
                _upper. They are as `learn_equation` found them, whatever has been done to the parameters since.

        Examples:
            >>> import pandas as pd
            >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
            >>> found = rw.learn_equation(data, smooth=True, start=10).bands(100)
            >>> print(f"{found.reaction_lower.item():.0f} to {found.reaction_upper.item():.0f}")
            18 to 22
        """
        import xarray as xr

        level = confidence_level(level)
        assert self.learned is not None
        learned: Mapping[str, np.ndarray] = self.learned.tree
        at, result = self._densities(u), xr.Dataset(attrs={"level": level})
        with jax.enable_x64(True):
            splines = np.stack(basis(at, self.top), axis=1)
        # A spline is linear in its coefficients, which are taken to be normal. So its value at a density is normal too.
        for k, term in enumerate(learned["terms"]):
            own = slice(k * SIZE, (k + 1) * SIZE)
            middle = splines @ learned["mean"][own]
            variance = np.einsum("ij,jk,ik->i", splines, learned["covariance"][own, own], splines)
            reach = special.ndtri((1 + level) / 2) * np.sqrt(variance)
            for ending, spline in (("", middle), ("_lower", middle - reach), ("_upper", middle + reach)):
                result[term + ending] = ("u", np.exp(spline) if term == "diffusivity" else at * spline)
        return result.assign_coords(u=at)

    def _densities(self, u: ArrayLike | None) -> np.ndarray:
        at = np.atleast_1d(np.linspace(0, float(self.top), 101) if u is None else u)
        if at.ndim > 1 or at.dtype.kind not in "fiu" or not ((at >= 0) & (at <= self.top)).all():
            raise InputError(f"u must be a list of densities from 0 to {float(self.top):g}, the greatest in the data.")
        return at.astype(float)


class SmoothPDE(Smooth, PDE):
    """∂u/∂t = ∇·(D ∇u) − ∂f/∂x + R, with the splines of `SPLINES`."""

    domain: Domain = eqx.field(static=True, converter=checked_domain)
    species: ClassVar[tuple[str, ...]] = (AGENT,)

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        return [[self._term("diffusivity", u[0])]]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [0 if axis else self._term("flux", u[0])]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        return [self._term("reaction", u[0])]


class SmoothODE(Smooth, ODE):
    """du/dt = R, with the spline of `SPLINES`."""

    species: ClassVar[tuple[str, ...]] = (AGENT,)

    def reaction(self, u: Sequence[Term], t: Term) -> Sequence[Term]:
        return [self._term("reaction", u[0])]
