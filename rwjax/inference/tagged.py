"""The equation of one tagged agent among a crowd whose density obeys ∂u/∂t = −∇·J + R, with J = f − D ∇u.

The agent spreads with a self-diffusivity Dₛ, and is carried along by the rest of the crowd's flux. Its probability
density p obeys

    ∂p/∂t = ∇·(Dₛ ∇p − w p) − μ p,    w = (J + Dₛ ∇u) / u,

where μ is its rate of dying. So it drifts at w + ∇Dₛ. The crowd's equation does not settle Dₛ. It is D if the
agents do not feel each other, and a lattice model's rules give it. Under plain exclusion Dₛ = D (1 − u) f(u), where
f is the correlation factor.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..continuum.balance import BalanceLaw
from ..continuum.equation import Equation, Stiffness, System
from ..continuum.fluxes import Faces
from ..continuum.pde import PDE
from ..continuum.solve import split_options
from ..continuum.stepping import Stepping, advance
from ..continuum.volumes import FiniteVolumes
from ..core.errors import InputError
from ..core.frozen import Frozen
from ..core.layout import Layout
from ..core.schedule import is_scheduled
from ..core.types import Keywords, Term, Values
from ..lattice.equations.limit import ContinuumLimit
from .experiments import Experiment, Setup, nudged, varied
from .resolution import grid_options

# Two densities at which an equation's terms are compared, to see whether its agents feel each other.
_DENSITIES = 1.0, 0.37
# Terms for one agent are those of the crowd over its density, which is taken as at least this share of the usual.
SPARSEST = 1e-7


def self_diffusivity(pde: BalanceLaw, u: Array, x: Sequence[Term], t: Array, axis: int) -> Array:
    """Dₛ along an axis, at each of the densities u."""
    if isinstance(pde, ContinuumLimit):
        return jnp.zeros_like(u) + pde.self_diffusivity(jnp.maximum(u, SPARSEST), x, axis)
    return jnp.zeros_like(u) + pde.diffusion([u], x, t, axis)[0][0]


def tagged(equation: object, what: str) -> PDE:
    """The equation, if it says how one agent moves. `what` is "tracks" or "exit times", for messages."""
    remedy = f"Fit the stochastic model to the {what}."
    if not isinstance(equation, PDE) or len(equation.species) > 1 or is_scheduled(equation):
        raise InputError(
            f"{what.capitalize()} are fitted by a PDE for one species without a schedule, such as Diffusion or a "
            f"lattice's continuum(). {remedy}"
        )
    if type(equation) is ContinuumLimit:
        return equation
    if equation.sites is not None or equation.ceiling is not None or _feels_density(equation.plain()):
        raise InputError(
            f"How this equation's agents move depends on the density or on a signal, so it does not say how one of "
            f"them does. Only the continuum() of a lattice without a signal does. {remedy}"
        )
    return equation


def _feels_density(pde: PDE) -> bool:
    """Whether the diffusivity or the velocity of one agent changes with the density, at a few places inside."""
    x = [np.linspace(low, high, 9)[1:-1] for low, high in pde.domain.extent]
    for axis in range(pde.domain.ndim):
        terms = []
        for u in (np.full(len(x[0]), density) for density in _DENSITIES):
            diffusivity, flux = pde.diffusion([u], x, 0.0, axis)[0][0], pde.drift([u], x, 0.0, axis)[0]
            terms.append([diffusivity + 0 * u, flux / u])
        if not np.allclose(terms[0], terms[1], 1e-5, 0, equal_nan=True):
            return True
    return False


class _WithFounders(System[tuple[Array, Array]]):
    """The density u of a crowd, and p, that of its *founders*: the agents of its start, without their offspring."""

    crowd: FiniteVolumes

    def initial(self) -> tuple[Array, Array]:
        return (self.crowd.initial()[0],) * 2

    def rate(self, t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        """The derivatives of u and p by time: the reaction or the deaths in each cell, less the flux out of it."""
        (u, p), grid, axes = y, self.crowd.grid, self.crowd.axes
        # The equation as it holds on the faces across each axis, and within the cells.
        *across, within = self.crowd.sampled or (self.crowd.pde,) * (len(axes) + 1)
        of_crowd = jnp.zeros_like(u) + within.reaction([u], [jnp.asarray(x) for x in grid.points()], t)[0]
        of_founders, least = -self._death_rate(within, u) * p, SPARSEST * u.max() + 1e-100
        # An axis of n cells has n + 1 faces, so the differences below include the flux through the domain's sides.
        for axis, pde in zip(axes, across, strict=True):
            # `Faces` has the density on the `left` and on the `right` of each face between cells, by species.
            faces, spacing = Faces(pde, grid, axis, t, [u]), grid.spacing[axis]
            own = Faces(pde, grid, axis, t, [p])
            (flux,), (left,), (right,) = faces.flux(), faces.left, faces.right
            # p / u on each face, so that `carried` is (p / u) J + Dₛ ((p / u) ∇u − ∇p), which is w p − Dₛ ∇p.
            share = (own.left[0] + own.right[0]) / (jnp.maximum(left + right, 0) + least)
            # The founders take their share of the crowd's flux, and mix with the other agents.
            mixing = (share * (right - left) - (own.right[0] - own.left[0])) / spacing
            carried = share * flux + self_diffusivity(pde, (left + right) / 2, faces.x, t, axis) * mixing
            of_crowd -= jnp.diff(flux, axis=axis) / spacing
            of_founders -= jnp.diff(carried, axis=axis) / spacing
        return of_crowd, of_founders

    def _death_rate(self, pde: BalanceLaw, u: Array) -> Array:
        if not isinstance(pde, ContinuumLimit):
            return jnp.zeros_like(u)
        return jnp.zeros_like(u) + pde.death_rate(jnp.maximum(u, SPARSEST), self.crowd.grid.points())

    def stiffness(self, t: Array, y: tuple[Array, Array]) -> Stiffness:
        """Bounds on the fastest rates of both densities, for the solver's steps."""
        grid, pde = self.crowd.grid, (self.crowd.sampled or (self.crowd.pde,))[-1]
        # Where agents adhere, one of them spreads faster than the crowd does.
        decay = 2 * self._death_rate(pde, y[0])
        for axis in self.crowd.axes if isinstance(pde, ContinuumLimit) else ():
            decay += 6 / grid.spacing[axis] ** 2 * self_diffusivity(pde, y[0], grid.points(), t, axis)
        rates = self.crowd.stiffness(t, y[:1])
        return rates._replace(decay=jnp.maximum(rates.decay, decay.max()))

    @property
    def timed(self) -> bool:
        return self.crowd.timed

    def timed_terms(self, t: Array) -> object:
        return self.crowd.timed_terms(t)

    def observe(self, y: tuple[Array, Array]) -> dict[str, Array]:
        return self.crowd.observe(y[1:])

    def layouts(self) -> dict[str, Layout]:
        return self.crowd.layouts()


class Crowd(eqx.Module):
    """A `tagged` equation with its start. Methods take the values of the `free` parameters, and times from the start.

    Their results are NaN where the equation cannot be solved.
    """

    experiment: Experiment
    free: tuple[str, ...] = eqx.field(static=True)
    stepping: Stepping = eqx.field(static=True)

    @classmethod
    def of(cls, equation: PDE, setup: Setup, options: Keywords, measured: bool) -> Self:
        """`options` are the user's, for the solver. A `measured` start is traced, as each repeat has its own."""
        stepping, own = split_options(equation, options)
        own = grid_options(equation, pd.DataFrame(dict.fromkeys(equation.domain.axes, (0.0,))), own, fineness=2)
        variants = [equation, *nudged(equation, setup.free)]
        own = variants[0].plan(setup.start, np.ones(1), variants, own)
        start = setup.start if measured else Frozen(setup.start)
        crowd = cls(Experiment(equation, start, (1.0,), Frozen(own)), tuple(setup.free), stepping)
        if not np.any(crowd.volumes().start):
            raise InputError("The start has no agents, so none can be followed. Check it against the domain.")
        return crowd

    def refined(self) -> Self:
        """The same on a grid twice as fine."""
        options = self.experiment.options.tree
        finer = Frozen({**options, "refine": 2 * (options.get("refine") or 1)})
        return dataclasses.replace(self, experiment=dataclasses.replace(self.experiment, options=finer))

    def equation_at(self, values: np.ndarray) -> Equation:
        own = self.experiment
        return varied(own.equation, own.plain_start, dict(zip(self.free, values.tolist(), strict=True)))[0]

    def volumes(self, values: Array | None = None) -> FiniteVolumes:
        system = self.experiment.system({} if values is None else dict(zip(self.free, values, strict=True)))
        assert isinstance(system, FiniteVolumes)
        return system

    def densities(self, values: Array, times: Values) -> tuple[FiniteVolumes, Array]:
        """The finite volumes, and their densities by (time, *cells)."""
        path = advance(volumes := self.volumes(values), jnp.asarray(times), self.stepping)
        return volumes, jnp.where(path.finished, path.saved[0], jnp.nan)

    def survival(self, values: Array, times: Values) -> Array:
        """The chance that an agent of the start has neither left nor died."""
        system = _WithFounders(self.volumes(values))
        path = advance(system, jnp.asarray(times), self.stepping)
        left = path.saved[1].reshape(len(times), -1).sum(axis=1) / system.initial()[1].sum()
        return jnp.where(path.finished, left, jnp.nan)
