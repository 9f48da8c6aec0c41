"""What a reaction-drift-diffusion equation states. Grids, fluxes and printing read only this."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from ..core.domain import Domain
from ..core.parameters import is_traced
from ..core.types import Numeric, Term, Values
from ..starts import StartLike
from .equation import Equation


class BalanceLaw(Equation[StartLike]):
    """∂u_s/∂t = ∇·(Σ_r D_sr ∇u_r − f_s) + R_s, for each species s, on a box.

    A subclass gives `domain` and `species` (as fields or properties), and any of `diffusion`, `drift` and `reaction`.
    These get `u`, a density for each species, `x`, a coordinate for each axis, and the time `t`. Values are arrays that
    broadcast, or SymPy symbols when the equation is printed; parameters are then SymPy objects too. So write them in
    plain arithmetic. A term that is the Python number 0 costs nothing.
    """

    if TYPE_CHECKING:
        # Type checkers would take an `AbstractVar` for an argument of every subclass's constructor.
        @property
        def domain(self) -> Domain: ...
        @property
        def species(self) -> tuple[str, ...]: ...
    else:
        domain: eqx.AbstractVar[Domain]
        species: eqx.AbstractVar[tuple[str, ...]]

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        """The matrix D_sr along `axis`, as a row for each species."""
        return [[0] * len(u) for _ in u]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        """The flux f_s along `axis`, such as v u (1 − u), for each species."""
        return [0] * len(u)

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        """The growth R_s of each species."""
        return [0] * len(u)

    @property
    def sites(self) -> tuple[int, ...] | None:
        """For a lattice's equation, the sites along each axis. Results are averaged over them. Otherwise None."""
        return None

    def site_densities(self, start: StartLike) -> Values | None:
        """The start as an array (species, *sites), or None to have the start averaged over the solver's cells.

        An axis of length 1 means that the start is constant along it.
        """
        return None

    @property
    def agents_per_volume(self) -> Numeric:
        """The number of agents in unit volume at u = 1."""
        return 1.0

    @property
    def ceiling(self) -> float | None:
        """The largest total density that the equation admits, if there is one. Never traced."""
        return None

    @property
    def varying_axes(self) -> tuple[int, ...]:
        """The axes whose coordinates the terms depend on."""
        return ()

    def drifts(self, axis: int) -> bool:
        """Whether the drift along `axis` may be other than 0, as it may if its parameters are traced by JAX."""
        # The drift is read at 64 random states, places and times. The times range from 10⁻⁶ to 10⁶.
        probe = np.random.default_rng(0).random
        u = list(probe((len(self.species), 64)) * (self.ceiling or 1.0) / len(self.species))
        x = [low + probe(64) * (high - low) for low, high in self.domain.extent]
        drift = self.drift(u, x, 10 ** (12 * probe(64) - 6), axis)
        return is_traced(drift) or any(np.any(np.asarray(f) != 0) for f in drift)

    def sampled(self, x: Sequence[np.ndarray], axis: int | None) -> "BalanceLaw":
        """The same equation for use at the points x alone, so that it can work out its coefficients once.

        With an `axis`, only the diffusion and the drift along that axis will be asked for.
        """
        return self

    def wall_offset(self, axis: int) -> Numeric:
        """How far beyond an absorbing side the density is zero."""
        return 0.0

    @property
    def ill_posed_remedy(self) -> str:
        """What to tell a user whose diffusivity is negative."""
        return "Change the parameters so that the diffusivity is at least 0."

    def warnings(self, u: np.ndarray) -> list[str]:
        """Sentences about a solution (species, time, *cells) that the equation may describe badly."""
        return []
