"""The continuum equation of hard discs, for small steps, weak bias, and births that are rare beside moves.

A lone disc of species i flows with the velocity w_i = v_i − D_i ∇ ln u_i. Others change that in two ways, at the first
order in their volume. V_ij is the volume of a ball whose radius is the sum of two radii.

- They leave it a share 1 − Σ V_ij u_j of space, and it drifts to where that share is larger, at −D_i Σ V_ij ∇u_j.
- Pairs that approach at w_i − w_j must go round each other. Their density then solves Laplace's equation outside the
  ball, and its dipole takes V_ij u_i u_j (w_i − w_j)/(d − 1) from their relative flux. The two share that loss in
  proportion to their diffusivities.

So the flux is u_i [w_i − Σ V_ij (D_i ∇u_j + u_j (w_i − w_j) D_i / ((d − 1)(D_i + D_j)))].
"""

import math
from collections.abc import Sequence

import equinox as eqx

from ...continuum.equations import Diffusion
from ...continuum.pde import PDE
from ...core.domain import Domain
from ...core.errors import InputError
from ...core.layout import AGENT
from ...core.parameters import OptionalScalar, Scalar, numpy_for, parameter
from ...core.types import Term, Values
from ...space.boxes.kernels import BALL, array_module
from ..walkers.limits import ModelPDE
from ..walkers.steps import OptionalVector
from .room import room
from .rules import DiscRules
from .species import Kind

# The volume fraction of the densest packing, by the number of dimensions.
DENSEST = {1: 1.0, 2: math.pi / math.sqrt(12), 3: math.pi / math.sqrt(18)}
# Each species counts with at least this volume fraction in the make-up of a mixture, so that empty space has one.
_TRACE = 1e-9


class _Crowded(Diffusion):
    """The terms of a `DiscLimit` for one species, with its coefficients as parameters."""

    agent_volume: Scalar = parameter(positive=True, kw_only=True)
    velocity: OptionalVector = parameter(per_axis=True, default=None, kw_only=True)
    birth_rate: OptionalScalar = parameter(0, default=None, kw_only=True)
    crowding: bool = eqx.field(static=True, kw_only=True)

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        # A disc keeps the centres of others out of 2^d times its volume. For d = 2 and 3 that is 4(d − 1).
        return [[self.diffusivity * (1 + 2**self.domain.ndim * self.agent_volume * u[0] if self.crowding else 1)]]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [0 if self.velocity is None else self.velocity[axis] * u[0]]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        if self.birth_rate is None:
            return [0]
        fraction, ndim = self.agent_volume * u[0], self.domain.ndim
        return [self.birth_rate * u[0] * (room(fraction, ndim) if self.crowding else 1 - fraction / DENSEST[ndim])]


class _Mixed(PDE):
    """The terms of a `DiscLimit` for named species.

    `excluded` is V_ij, and `drag` is V_ij D_i / ((d − 1)(D_i + D_j)) for j ≠ i.
    """

    domain: Domain = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    crowding: bool = eqx.field(static=True)
    diffusivity: dict[str, Values]
    agent_volume: dict[str, Values]
    excluded: dict[str, dict[str, Values]]
    drag: dict[str, dict[str, Values]]
    birth_rate: dict[str, Values]
    velocity: dict[str, Values] = parameter(per_axis=True, per_species=True)

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> list[list[Term]]:
        density, free = dict(zip(self.species, u, strict=True)), self.diffusivity

        def entry(i: str, j: str) -> Term:
            if not self.crowding:
                return free[i] if i == j else 0
            if i != j:
                return (free[i] * self.excluded[i][j] + free[j] * self.drag[i][j]) * density[i]
            slowed = sum(drag * density[other] for other, drag in self.drag[i].items())
            return free[i] * (1 + self.excluded[i][i] * density[i] - slowed)

        return [[entry(i, j) for j in self.species] for i in self.species]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> list[Term]:
        if not self.velocity:
            return [0] * len(u)
        density = dict(zip(self.species, u, strict=True))
        v = {i: self.velocity[i][axis] if i in self.velocity else 0 for i in self.species}
        held = {i: sum(drag * density[j] * (v[i] - v[j]) for j, drag in own.items()) for i, own in self.drag.items()}
        return [density[i] * (v[i] - held.get(i, 0)) for i in self.species]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> list[Term]:
        named = zip(self.species, u, strict=True)
        return [self.birth_rate[i] * own * self._chance(i, u) if i in self.birth_rate else 0 for i, own in named]

    def _chance(self, name: str, u: Sequence[Term]) -> Term:
        """The chance that a daughter of this species has room."""
        ndim, volumes = self.domain.ndim, [self.agent_volume[j] for j in self.species]
        fractions = [volume * own for volume, own in zip(volumes, u, strict=True)]
        total = sum(fractions[1:], fractions[0])
        if not self.crowding:
            return 1 - total / DENSEST[ndim]
        # The means of the powers of her radius over another's, with the others weighted by their volume.
        weights = [array_module(part).maximum(part, _TRACE) for part in fractions]
        sizes = [(self.agent_volume[name] / volume) ** (1 / ndim) for volume in volumes]
        ratios = [sum(w * s**k for w, s in zip(weights, sizes, strict=True)) / sum(weights) for k in range(1, ndim + 1)]
        return room(total, ndim, ratios)

    @property
    def ill_posed_remedy(self) -> str:
        return (
            "The cross-diffusion of discs holds only while each species leaves most of space free for the centres of "
            "the others. Lower the densities, or rely on the ensemble."
        )


class DiscLimit(ModelPDE):
    """∂u/∂t = ∇·(D₀ (1 + 2^d φ) ∇u − v u) + b u room(φ), for u agents in unit volume, at the volume fraction φ.

    Several species also diffuse along each other's gradients, and drag each other along. Without `crowding` the
    diffusivity is D₀, and growth is logistic up to the densest packing.
    """

    model: DiscRules = eqx.field(metadata={"inline": True})
    crowding: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if self.crowding and self.domain.ndim == 1 and len(self.species) > 1:
            raise InputError(
                "Rods with small steps cannot pass each other, so several species have no cross-diffusion limit in one "
                "dimension. Rely on the ensemble, or set crowding to false."
            )

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    def plain(self) -> PDE:
        if self.species != (AGENT,):
            return self._mixed()
        (kind,) = self.model.kinds
        return _Crowded(
            self.domain,
            diffusivity=kind.diffusivity,
            agent_volume=kind.volume,
            velocity=kind.velocity,
            birth_rate=kind.birth_rate,
            crowding=self.crowding,
        )

    def _mixed(self) -> _Mixed:
        """The coefficients of the flux in this file's docstring, for each species and each two.

        `excluded` is V_ij, and `drag` is V_ij D_i / ((d − 1)(D_i + D_j)). `BALL` has the volume of a ball of radius 1.
        """
        kinds, ndim = dict(zip(self.species, self.model.kinds, strict=True)), self.domain.ndim
        # `xp` is NumPy, or `jax.numpy` for traced parameters. A kind's diffusivity is that of a lone disc.
        xp = numpy_for(self.model)
        free = {i: xp.asarray(kind.diffusivity) for i, kind in kinds.items()}

        def excluded(i: str, j: str) -> Values:
            return xp.asarray(BALL[ndim] * (kinds[i].radius + kinds[j].radius) ** ndim)

        def drag(i: str, j: str) -> Values:
            both = free[i] + free[j]
            return xp.asarray(excluded(i, j) * free[i] / ((ndim - 1) * xp.where(both > 0, both, 1)))

        partners = self.species if self.crowding else ()
        return _Mixed(
            self.domain,
            self.species,
            self.crowding,
            diffusivity=free,
            agent_volume={i: xp.asarray(kind.volume) for i, kind in kinds.items()},
            excluded={i: {j: excluded(i, j) for j in partners} for i in partners},
            drag={i: {j: drag(i, j) for j in partners if j != i} for i in partners},
            birth_rate={i: kind.birth_rate for i, kind in kinds.items() if kind.birth_rate is not None},
            velocity={i: kind.velocity for i, kind in kinds.items() if kind.velocity is not None},
        )

    def text(self, *, symbols: bool = False) -> str:
        text, kinds = super().text(symbols=symbols), self.model.kinds
        if not self.crowding or all(kind.birth_rate is None for kind in kinds):
            return text
        laws = "".join(f"\n  {self._growth(*named, symbols)}," for named in zip(self.species, kinds, strict=True))
        return f"{text}{laws} where P is the chance that a daughter has room"

    def _growth(self, name: str, kind: Kind, symbols: bool) -> str:
        """The text of a species' reaction, since SymPy cannot follow it through `room`."""
        if kind.birth_rate is None:
            return f"R_{name} = 0"
        rate, volume = f"{kind.birth_rate:.6g}", f"{kind.volume:.6g}"
        if self.species != (AGENT,):
            reaction = f"R_{name}" if len(self.species) > 1 else f"R({name})"
            return f"{reaction} = {f'birth_rate.{name}' if symbols else rate} {name} P_{name}"
        return "R(u) = birth_rate u P(agent_volume u)" if symbols else f"R(u) = {rate} u P({volume} u)"
