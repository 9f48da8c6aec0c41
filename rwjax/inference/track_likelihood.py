"""The likelihood of tracks, for agents whose density obeys ∂u/∂t = ∇·(D ∇u − v u).

Each such agent moves by dX = (v + ∇D) dt + √(2D) dW. A step is taken as normal, with the drift linearised along the
way. That is exact if D is constant and each component of v is linear in its own coordinate. Every point also has an
independent normal error of location, which ties each step to the one before, and a Kalman filter takes that out.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..continuum.pde import PDE
from ..core.compiling import bounded_jit
from ..core.parameters import with_parameters
from ..core.types import Values
from .track_steps import Steps
from .zooming import least

# The drift and the diffusivity are worked out this many times within a step.
_PARTS = 8
# A step of a new track is made of this many, so that it does not share the likelihood's approximations.
_SHORT_STEPS = 16


class Transitions(NamedTuple):
    """By (step, axis): the mean and variance of the move, and how far an error of its start carries to its end."""

    mean: Array
    variance: Array
    gain: Array


class Motion(NamedTuple):
    """The drift and the diffusivity of one agent along each axis, as functions of its position and the time."""

    drift: Callable[[Array, Array], Array]
    diffusivity: Callable[[Array, Array], Array]

    def transition(self, time: Array, duration: Array, position: Array, parts: int = _PARTS) -> Transitions:
        """One step, for which the drift is linearised so many times."""
        part = duration / parts

        def advance(so_far: Transitions, number: Array) -> tuple[Transitions, None]:
            x, t = position + so_far.mean, time + (number + 0.5) * part
            growth = jax.jacfwd(self.drift)(x, t).diagonal() * part
            mean = so_far.mean + self.drift(x, t) * part * _mean_exp(growth)
            variance = so_far.variance * jnp.exp(2 * growth) + 2 * self.diffusivity(x, t) * part * _mean_exp(2 * growth)
            return Transitions(mean, variance, so_far.gain * jnp.exp(growth)), None

        zero = jnp.zeros_like(position)
        return jax.lax.scan(advance, Transitions(zero, zero, zero + 1), jnp.arange(float(parts)))[0]


class Terms(NamedTuple):
    """Minus the log-likelihood with its gradient and Fisher information, and what each move was expected to be."""

    cost: Values
    gradient: Values
    information: Values
    location_sd: Values
    expected: Values
    spread: Values


class TrackLikelihood(eqx.Module):
    """The steps of one experiment. Without a `location_sd`, the most likely is used."""

    equation: PDE
    steps: Steps
    location_sd: Values | None
    free: tuple[str, ...] = eqx.field(static=True)

    def motion(self, values: Array) -> Motion:
        pde = with_parameters(self.equation, dict(zip(self.free, values, strict=True))).plain()
        axes, one = range(pde.domain.ndim), [jnp.ones(())]

        def diffusivity(x: Array, t: Array) -> Array:
            return jnp.stack([jnp.asarray(pde.diffusion(one, list(x), t, k)[0][0], float) for k in axes])

        def drift(x: Array, t: Array) -> Array:
            velocity = jnp.stack([jnp.asarray(pde.drift(one, list(x), t, k)[0], float) for k in axes])
            return velocity + jax.jacfwd(diffusivity)(x, t).diagonal()

        return Motion(drift, diffusivity)

    def transitions(self, values: Array) -> Transitions:
        return jax.vmap(self.motion(values).transition)(
            *map(jnp.asarray, (self.steps.time, self.steps.duration, self.steps.position))
        )

    def filtered(self, transitions: Transitions, blur: Array) -> tuple[Array, Array]:
        """The mean and variance of each measured move, given those before it. `blur` is the variance of a location."""

        def update(
            offset: tuple[Array, Array], step: tuple[Transitions, Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            # `offset` has the mean and variance of the true position less the measured one.
            own, moved, fresh = step
            mean, variance = jnp.where(fresh, 0, offset[0]), jnp.where(fresh, blur, offset[1])
            expected, total = own.mean + own.gain * mean, own.gain**2 * variance + own.variance + blur
            return (blur / total * (expected - moved), blur * (1 - blur / total)), (expected, total)

        zero = jnp.zeros_like(transitions.mean[0])
        return jax.lax.scan(
            update, (zero, zero), (transitions, jnp.asarray(self.steps.moved), jnp.asarray(self.steps.fresh))
        )[1]

    def cost(self, expected: Array, variance: Array) -> Array:
        return ((self.steps.moved - expected) ** 2 / variance + jnp.log(2 * np.pi * variance)).sum() / 2


def _mean_exp(x: Array) -> Array:
    """The mean of exp(s) for s from 0 to x."""
    small = jnp.abs(x) < 1e-6
    return jnp.where(small, 1 + x / 2, jnp.expm1(x) / jnp.where(small, 1, x))


@bounded_jit
def _terms(likelihood: TrackLikelihood, values: np.ndarray) -> Terms:
    transitions, change = jax.linearize(likelihood.transitions, jnp.asarray(values))
    if likelihood.location_sd is None:
        # The errors of two points cannot exceed the whole of a typical move.
        most = jnp.sqrt(jnp.mean(likelihood.steps.moved**2))
        share = least(lambda at: likelihood.cost(*likelihood.filtered(transitions, (most * at[0]) ** 2)), 0.0, 1.0, 1)
        sd = most * share[0]
    else:
        sd = jnp.asarray(likelihood.location_sd)

    def moved_by(offsets: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The last of the offsets is that of the variance of a location."""
        found = likelihood.filtered(jax.tree.map(jnp.add, transitions, change(offsets[:-1])), sd**2 + offsets[-1])
        return found, found

    slopes, (expected, variance) = jax.jacfwd(moved_by, has_aux=True)(jnp.zeros(len(values) + 1))
    of_mean, of_variance = (own.reshape(-1, len(values) + 1) for own in slopes)
    cost, by_each = jax.value_and_grad(likelihood.cost, (0, 1))(expected, variance)
    gradient = by_each[0].ravel() @ of_mean + by_each[1].ravel() @ of_variance
    weight = 1 / variance.reshape(-1, 1)
    whole = of_mean.T @ (weight * of_mean) + of_variance.T @ (weight**2 * of_variance) / 2
    information = whole[:-1, :-1]
    if likelihood.location_sd is None:
        # Some of what the steps say is used up in finding the error of location.
        information -= (sd > 0) * jnp.outer(whole[:-1, -1], whole[:-1, -1]) / whole[-1, -1]
    cost = jnp.where((transitions.variance >= 0).all(), cost, jnp.inf)
    return Terms(cost, gradient[:-1], information, sd, expected, jnp.sqrt(variance))


@bounded_jit
def _walked(likelihood: TrackLikelihood, values: np.ndarray, normals: np.ndarray) -> Array:
    """Where each step of new tracks ends, given standard normal numbers by (step, short step, axis). Walls reflect."""
    motion, domain = likelihood.motion(jnp.asarray(values)), likelihood.equation.domain
    low, size = domain.lower, domain.size

    def step(position: Array, inputs: tuple[Steps, Array]) -> tuple[Array, Array]:
        own, part = inputs[0], inputs[0].duration / _SHORT_STEPS

        def short_step(x: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            move = motion.transition(own.time + now[0] * part, jnp.asarray(part), x, parts=1)
            x = x + move.mean + jnp.sqrt(move.variance) * now[1] - low
            return low + jnp.where(np.array(domain.periodic), x % size, size - jnp.abs(x % (2 * size) - size)), None

        first = jnp.where(own.fresh, own.position, position)
        end = jax.lax.scan(short_step, first, (jnp.arange(float(_SHORT_STEPS)), inputs[1]))[0]
        return end, end

    return jax.lax.scan(step, jnp.zeros(domain.ndim), (likelihood.steps, jnp.asarray(normals)))[1]


class Tracks(NamedTuple):
    """The tracks of one experiment, whose free parameters lie at `positions` among all the unknowns.

    The equation's time is 0 at the data's `origin`.
    """

    label: Hashable
    likelihood: TrackLikelihood
    positions: np.ndarray
    origin: float = 0.0

    def terms(self, values: np.ndarray) -> Terms:
        with jax.enable_x64(True):
            return Terms(*map(np.asarray, _terms(self.likelihood, values[self.positions])))

    def repeated(self, values: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
        """New tracks that begin where the measured ones do, and have their times and their error of location."""
        steps, domain = self.likelihood.steps, self.likelihood.equation.domain
        normals = random.standard_normal((len(steps.time), _SHORT_STEPS, domain.ndim))
        with jax.enable_x64(True):
            ends = np.asarray(_walked(self.likelihood, values[self.positions], normals))
        seen = random.normal(np.r_[steps.position[steps.fresh], ends], self.terms(values).location_sd)
        seen = np.where(domain.periodic, seen, np.clip(seen, domain.lower, domain.lower + domain.size))
        track = np.cumsum(steps.fresh)
        points = pd.DataFrame(seen, columns=list(domain.axes)).assign(
            track=np.r_[track[steps.fresh], track],
            time=np.r_[steps.time[steps.fresh], steps.time + steps.duration] + self.origin,
        )
        return points if self.label is None else points.assign(experiment=self.label)


def summed(tracks: Sequence[Tracks], values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost of all the tracks, with its gradient and information by all the unknowns."""
    cost, gradient, information = 0.0, np.zeros(len(values)), np.zeros((len(values), len(values)))
    for own in tracks:
        terms = own.terms(values)
        cost += float(terms.cost)
        gradient[own.positions] += terms.gradient
        information[np.ix_(own.positions, own.positions)] += terms.information
    return cost, gradient, information


def track_counts(tracks: Sequence[Tracks]) -> tuple[int, int]:
    """The number of moves along single axes, and of errors of location that are estimated."""
    each = [own.likelihood for own in tracks]
    return sum(own.steps.moved.size for own in each), sum(own.location_sd is None for own in each)
