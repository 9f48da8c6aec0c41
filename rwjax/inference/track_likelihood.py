"""The likelihood of tracks, for agents that move by dX = b dt + √(2D) dW, with the drift b and the D of their `Motion`.

A step is taken as normal, with the drift linearised along the way. That is exact if D is constant and each component of
b is linear in its own coordinate. Every point also has an independent normal error of location, which ties each step to
the one before, and a Kalman filter takes that out. `Steps` has each step's `time`, `duration`, first `position` and
measured displacement (`moved`), and `fresh` marks the first of a track. `Transitions` has the `mean` and `variance` of
each true displacement, and the `gain` by which an error of its first position carries to its end. The *crowd* is the
whole population, and the *cost* is minus the log-likelihood.
"""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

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
from .experiments import is_start
from .individuals import TRACKS, Score
from .motion import Motion, Transitions, alone, in_crowd
from .tagged import Crowd
from .track_steps import Steps
from .zooming import least

# A step of a new track is made of this many, so that it does not share the likelihood's approximations.
_SHORT_STEPS = 16


class Terms(NamedTuple):
    """Minus the log-likelihood with its gradient and Fisher information, and what each move was expected to be.

    On average along the tracks, `density` is that of any crowd, and `squared_move` what spreading adds to the MSD
    between two frames.
    """

    cost: Values
    gradient: Values
    information: Values
    location_sd: Values
    expected: Values
    spread: Values
    density: Values
    squared_move: Values


class TrackLikelihood(eqx.Module):
    """The steps of one experiment. Without a `location_sd`, the most likely is used.

    Agents that feel each other move through a `crowd`.
    """

    equation: PDE
    steps: Steps
    location_sd: Values | None
    free: tuple[str, ...] = eqx.field(static=True)
    crowd: Crowd | None = None

    def equation_at(self, values: Values) -> PDE:
        own = {name: value for name, value in zip(self.free, values, strict=True) if not is_start(name, self.equation)}
        return with_parameters(self.equation, own)

    def motion(self, values: Array) -> Motion:
        if self.crowd is not None:
            return in_crowd(self.crowd, values, (self.steps.time + self.steps.duration).max())
        return alone(self.equation_at(values).plain())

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

    def height(self, values: Array, noise: Array) -> Array:
        """The log-likelihood at these values of the free parameters. `noise` has the sd of a location, if unknown."""
        time, duration, position = map(jnp.asarray, self.steps[:3])
        transitions = jax.vmap(self.motion(values).transition)(time, duration, position)
        sd = noise[0] if self.location_sd is None else jnp.asarray(self.location_sd)
        return jnp.where((transitions.variance >= 0).all(), -self.cost(*self.filtered(transitions, sd**2)), -jnp.inf)


@bounded_jit
def _terms(likelihood: TrackLikelihood, values: np.ndarray) -> Terms:
    """The cost at some values of the parameters and its derivatives, with the most likely error of location.

    The derivatives come in two stages, so that any crowd is solved only once: those of the transitions by the
    parameters, and then those of the filter by the transitions and by the variance of a location.
    """
    time, duration, position = map(jnp.asarray, likelihood.steps[:3])

    def moves(values: Array) -> tuple[Transitions, tuple[Transitions, Array]]:
        motion = likelihood.motion(values)
        found = jax.vmap(motion.transition)(time, duration, position)
        return found, (found, jax.vmap(motion.density)(position, time).mean())

    # With `has_aux`, the first result of `moves` is differentiated, and the second comes back as it is.
    changes, (transitions, density) = jax.jacfwd(moves, has_aux=True)(jnp.asarray(values))
    if likelihood.location_sd is None:
        # The errors of two points cannot exceed the whole of a typical move.
        most = jnp.sqrt(jnp.mean(likelihood.steps.moved**2))
        # A grid search for one number: the sd, as a share of that most, from 0 to 1.
        share = least(
            lambda at: likelihood.cost(*likelihood.filtered(transitions, (most * at[0]) ** 2)), 0.0, 1.0, count=1
        )
        sd = most * share[0]
    else:
        sd = jnp.asarray(likelihood.location_sd)

    def moved_by(offsets: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The last of the offsets is that of the variance of a location."""
        moved = jax.tree.map(lambda own, change: own + change @ offsets[:-1], transitions, changes)
        found = likelihood.filtered(moved, sd**2 + offsets[-1])
        return found, found

    slopes, (expected, variance) = jax.jacfwd(moved_by, has_aux=True)(jnp.zeros(len(values) + 1))
    # By (step and axis, parameter), with the variance of a location as a last parameter.
    of_mean, of_variance = (own.reshape(-1, len(values) + 1) for own in slopes)
    cost, by_each = jax.value_and_grad(likelihood.cost, (0, 1))(expected, variance)
    gradient = by_each[0].ravel() @ of_mean + by_each[1].ravel() @ of_variance
    # The Fisher information of normal values, through their means and through their variances.
    weight = 1 / variance.reshape(-1, 1)
    whole = of_mean.T @ (weight * of_mean) + of_variance.T @ (weight**2 * of_variance) / 2
    information = whole[:-1, :-1]
    if likelihood.location_sd is None:
        # Some of what the steps say is used up in finding the error of location.
        information -= (sd > 0) * jnp.outer(whole[:-1, -1], whole[:-1, -1]) / whole[-1, -1]
    cost = jnp.where((transitions.variance >= 0).all(), cost, jnp.inf)
    squared_move = transitions.variance.sum(axis=1).mean()
    return Terms(cost, gradient[:-1], information, sd, expected, jnp.sqrt(variance), density, squared_move)


@bounded_jit
def _walked(likelihood: TrackLikelihood, values: np.ndarray, normals: np.ndarray) -> Array:
    """Where each step of new tracks ends, given standard normal numbers by (step, short step, axis). Walls reflect."""
    motion, domain = likelihood.motion(jnp.asarray(values)), likelihood.equation.domain
    low, size = domain.lower, domain.size

    def step(position: Array, inputs: tuple[Steps, Array]) -> tuple[Array, Array]:
        own, part = inputs[0], inputs[0].duration / _SHORT_STEPS

        def short_step(x: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            # `now` has the short step's number and its normals. `parts=1` keeps `transition` from dividing it again.
            move = motion.transition(now[0] * part + own.time, jnp.asarray(part), x, parts=1)
            x = x + move.mean + jnp.sqrt(move.variance) * now[1] - low
            # Wrap round a periodic axis, and fold back at a wall.
            return low + jnp.where(np.array(domain.periodic), x % size, size - jnp.abs(x % (2 * size) - size)), None

        first = jnp.where(own.fresh, own.position, position)
        end = jax.lax.scan(short_step, first, (jnp.arange(float(_SHORT_STEPS)), inputs[1]))[0]
        return end, end

    # `scan` calls `step` for each step in turn. It hands on the first result as `position`, and stacks the second.
    return jax.lax.scan(step, jnp.zeros(domain.ndim), (likelihood.steps, jnp.asarray(normals)))[1]


@dataclass(frozen=True)
class Tracks:
    """The tracks of one experiment. The equation's time is 0 at the data's `origin`.

    Methods take the `values` of all the unknowns of a fit, among which this experiment's lie at `positions`.
    """

    kind: ClassVar[str] = TRACKS

    label: Hashable
    likelihood: TrackLikelihood
    positions: np.ndarray
    origin: float = 0.0

    def terms(self, values: np.ndarray) -> Terms:
        with jax.enable_x64(True):
            return Terms(*map(np.asarray, _terms(self.likelihood, values[self.positions])))

    @property
    def counts(self) -> tuple[int, int]:
        return self.likelihood.steps.moved.size, int(self.likelihood.location_sd is None)

    def score(self, values: np.ndarray) -> Score:
        return Score(*self.terms(values)[:3])

    def refined(self) -> "Tracks | None":
        if (crowd := self.likelihood.crowd) is None:
            return None
        return dataclasses.replace(self, likelihood=dataclasses.replace(self.likelihood, crowd=crowd.refined()))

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
