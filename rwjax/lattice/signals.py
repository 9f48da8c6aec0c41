"""Chemotaxis, and a signal that diffuses, decays, and is made or used up by the agents."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import Parametrised, Scalar, numpy_for, parameter
from ..core.types import Term, Values
from ..native.loops import counting
from ..space.sites.fields import OnSites, Varying, on_sites, varying
from ..space.sites.frame import Frame
from ..space.sites.geometry import Lattice
from .patterns import Entry
from .rules import Names, as_names

# The most that chemotaxis can multiply the probability of a step by.
STRONGEST_PULL = 2.0


def steered(
    entries: Sequence[Entry], lattice: Lattice, rises: Callable[[np.ndarray], Sequence[OnSites]]
) -> list[Entry]:
    """The entries in a signal that `rises` by so much over some steps: weights gain the factor 1 + tanh(χ rise / 2)."""

    def pulled(entry: Entry, taxis: Term) -> Entry:
        halves = [taxis * rise / 2 for rise in rises(entry.pattern.steps(lattice))]
        # Symbols are kept to first order only.
        pulls = [1 + (numpy_for(half).tanh(half) if eqx.is_array(half) else half) for half in halves]
        return entry._replace(weights=tuple(w * pull for w, pull in zip(entry.weights, pulls, strict=True)), taxis=None)

    return [entry if entry.taxis is None else pulled(entry, entry.taxis) for entry in entries]


def at_strongest(entries: Sequence[Entry]) -> list[Entry]:
    """The entries with the largest weights that any signal can give."""
    return [
        e if e.taxis is None else e._replace(weights=tuple(w * STRONGEST_PULL for w in e.weights), taxis=None)
        for e in entries
    ]


class Signal(Parametrised):
    """A chemical on a lattice that diffuses, decays, and is made or used up by the agents.

    It is the `signal` of a [`LatticeModel`][rwjax.LatticeModel], which `Move(chemotaxis=...)` follows. With U agents
    on a site, its concentration c obeys

        ∂c/∂t = diffusivity ∇²c + secretion U − (decay + uptake U) c.

    These numbers are at least 0, and are rates in physical units, not probabilities for a time step. Sides and
    obstacles reflect or absorb the signal as they do agents. Each realisation has its own, which catches up with the
    agents after each `time_step`; keep that short beside the time in which c changes.

    Args:
        diffusivity: In length² for each unit of time.
        decay: The rate at which it is lost everywhere.
        secretion: What one agent adds to c at its site in unit time.
        uptake: The rate at which one agent removes it from its site.
        start: c at time 0: a number or a [`Field`][rwjax.Field].
        species: The name or names of the species that U counts; all unless given.

    Examples:
        A full lattice settles at secretion / decay:

        >>> signal = rw.Signal(1.0, decay=0.5, secretion=2.0)
        >>> model = rw.LatticeModel(rw.Lattice(3), move=rw.Move(0.5, chemotaxis=1.0), signal=signal)
        >>> rw.solve(model.mean_field(), rw.Block(), [50]).concentration.values.round(2)
        array([[4., 4., 4.]])
    """

    diffusivity: Scalar = parameter(0)
    decay: Scalar = parameter(0, default=0.0, kw_only=True)
    secretion: Scalar = parameter(0, default=0.0, kw_only=True)
    uptake: Scalar = parameter(0, default=0.0, kw_only=True)
    start: Varying = varying(0, default=0.0, kw_only=True)
    species: Names = eqx.field(static=True, default=None, kw_only=True, converter=as_names)

    unscheduled = ("start",)

    def initial(self, lattice: Lattice) -> Values:
        """c at time 0, with length 1 along the axes where it is constant."""
        return on_sites(self.start, lattice, "signal.start") * lattice.open

    def exchange(self, u: Sequence[Term], species: Sequence[str]) -> tuple[Term, Term]:
        """The gain, and the loss for each unit of c, where each species has the density `u`."""
        agents = sum(u[s] for s, name in enumerate(species) if self.species is None or name in self.species)
        return self.secretion * agents, self.decay + self.uptake * agents

    def leaving(self, lattice: Lattice) -> Values:
        """The rate at which the signal leaves a site by diffusion."""
        return self.diffusivity * (2 * lattice.ndim / lattice.spacing**2)

    def spread(self, c: Values, frame: Frame) -> Array:
        """D ∇²c on the lattice."""
        steps = [tuple(step) for step in frame.lattice.directions.tolist()]
        net = sum(frame.shifted(c, step) - jnp.where(frame.reaches(step, exits=True), c, 0) for step in steps)
        return jnp.where(frame.lattice.open, net, 0) * (self.leaving(frame.lattice) / len(steps))

    def after(self, duration: float, c: Array, counts: Array, species: Sequence[str], lattice: Lattice) -> Array:
        """c a `duration` later, among agents that stay where they are. `counts` has those by species and site.

        It takes Euler steps, explicit in diffusion and gain and implicit in loss. No more than half of a site's signal
        leaves it in one, which keeps c smooth and positive.
        """
        frame, (gain, loss) = Frame.along(lattice, range(lattice.ndim)), self.exchange(list(counts), species)
        steps = jnp.maximum(jnp.ceil(2 * duration * self.leaving(lattice)), 1)
        h = duration / steps

        def one(k: Array, c: Array) -> Array:
            return jnp.where(k < steps, (c + h * (self.spread(c, frame) + gain)) / (1 + h * loss), c)

        return counting(jnp.int32(0), steps.astype(jnp.int32), one, c)
