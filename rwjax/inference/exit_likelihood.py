"""The likelihood of exit times, from the chance S(t) that an agent of the start is still there.

An agent that is censored at t has the likelihood S(t), and one that left between a and b has S(a) − S(b). S is solved
for at fixed times, and is taken as straight between them. So an exact time has the mean density of its interval. The
*cost* is minus the log-likelihood. The *crowd* is the equation of the whole population, with its start.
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

from ..core.compiling import bounded_jit
from ..core.types import Values
from .exit_times import censoring_times
from .individuals import EXIT_TIMES, Score
from .tagged import Crowd

# S is solved for at so many times, in a geometric series that spans at most this factor. Each interval is then under
# 8% of its time, and grouping the agents into them loses a negligible part of their information.
_TIMES, _SPAN = 128, 1e4
# Smaller chances are lost in the solver's error. This is added to each, so that a poor guess still has a likelihood.
LEAST_CHANCE = 1e-12
# New agents are followed for this many times as long as the slowest of the measured ones.
_HORIZON = 8.0


def solved_times(first: float, last: float) -> np.ndarray:
    """The times at which S is solved for: 0, and a geometric series from just before the first exit to the last."""
    return np.r_[0.0, np.geomspace(max(0.9 * first, last / _SPAN), last, _TIMES)]


class ExitLikelihood(eqx.Module):
    """Each agent left between `after` and `before`, or is `censored` at `after`. S is solved for at `times`.

    If the times are `exact`, those are the ends of an interval of `times`.
    """

    crowd: Crowd
    times: Values
    after: Values
    before: Values
    censored: Values
    exact: bool = eqx.field(static=True)

    @classmethod
    def of(cls, crowd: Crowd, rows: pd.DataFrame) -> "ExitLikelihood":
        """From checked rows, whose times count from the start."""
        time, censored = rows["time"].to_numpy(), rows["censored"].to_numpy()
        if "last_seen" in rows:
            seen = rows["last_seen"].to_numpy()
            times = solved_times(seen[seen > 0].min(initial=time.min()), time.max())
            return cls(crowd, times, seen, time, censored, exact=False)
        times = solved_times(time.min(), time.max())
        interval = np.searchsorted(times, time).clip(1, _TIMES)
        return cls(crowd, times, np.where(censored, time, times[interval - 1]), times[interval], censored, exact=True)

    def chances(self, survival: Array) -> Array:
        """The chance of what each agent did, given S at `times`."""
        first, last = (jnp.interp(ends, self.times, survival) for ends in (self.after, self.before))
        return jnp.maximum(first - jnp.where(self.censored, 0, last), 0) + LEAST_CHANCE

    def cost(self, chances: Array) -> Array:
        """Minus the log-likelihood. An exact time has a density, and not a chance."""
        widths = jnp.where(self.censored, 1, self.before - self.after) if self.exact else 1.0
        return -jnp.log(chances / widths).sum()

    def height(self, values: Array, noise: Array) -> Array:
        return -self.cost(self.chances(self.crowd.survival(values, self.times)))


class ExitTerms(NamedTuple):
    """The cost with its derivatives (`score`), S at the likelihood's `times`, and the chance of each agent's fate."""

    score: Score
    survival: Values
    chances: Values


@bounded_jit
def _terms(likelihood: ExitLikelihood, values: np.ndarray) -> ExitTerms:
    """The cost at some values of the parameters, with its gradient and information.

    For exits between frames the information is the sum of the squares of each agent's own gradient, its *score*.
    """

    def solved(values: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        survival = likelihood.crowd.survival(values, likelihood.times)
        chances, bounded = likelihood.chances(survival), jnp.maximum(survival, LEAST_CHANCE)
        # Both are differentiated: each agent's log-likelihood, and the chance q of staying through each interval.
        return (jnp.log(chances), bounded[1:] / bounded[:-1]), (survival, chances)

    # With `has_aux`, the first pair comes back as Jacobians by (entry, parameter), and the second as it is.
    (scores, of_staying), (survival, chances) = jax.jacfwd(solved, has_aux=True)(jnp.asarray(values))
    cost, information = likelihood.cost(chances), scores.T @ scores
    if likelihood.exact:
        # In each interval, each agent that is at risk makes a Bernoulli trial, with the information
        # ∇q ∇qᵀ / (q (1 − q)). That is steadier than squared scores. Where S nears the solver's error, q is only
        # noise, and the interval is left out.
        staying = jnp.clip(survival[1:] / jnp.maximum(survival[:-1], LEAST_CHANCE), 0, 1)
        at_risk = len(likelihood.after) - jnp.searchsorted(jnp.sort(likelihood.after), likelihood.times[:-1])
        weight = at_risk * (survival[1:] > 1e3 * LEAST_CHANCE) / (staying * (1 - staying) + LEAST_CHANCE)
        information = of_staying.T @ (weight[:, None] * of_staying)
    return ExitTerms(Score(cost, -scores.sum(axis=0), information), survival, chances)


@dataclass(frozen=True)
class Exits:
    """The exit times of one experiment. The times of its `rows` count from the data's `origin`.

    Methods take the `values` of all the unknowns of a fit, among which this experiment's lie at `positions`.
    """

    kind: ClassVar[str] = EXIT_TIMES

    label: Hashable
    likelihood: ExitLikelihood
    positions: np.ndarray
    rows: pd.DataFrame
    origin: float

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.rows), 0

    def terms(self, values: np.ndarray, times: np.ndarray | None = None) -> ExitTerms:
        """With other `solved_times`, only the survival has a meaning."""
        likelihood = self.likelihood if times is None else dataclasses.replace(self.likelihood, times=times)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, _terms(likelihood, values[self.positions]))

    def score(self, values: np.ndarray) -> Score:
        return self.terms(values).score

    def refined(self) -> "Exits":
        finer = dataclasses.replace(self.likelihood, crowd=self.likelihood.crowd.refined())
        return dataclasses.replace(self, likelihood=finer)

    def repeated(self, values: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
        """As many agents, which are lost from sight as the measured ones were, and are seen in the same frames."""
        rows = self.rows
        times = solved_times(rows["time"].min() / _HORIZON, rows["time"].max() * _HORIZON)
        # Each exit time is drawn by inverting the chance of having gone. One beyond the horizon is never seen.
        gone = np.maximum.accumulate(1 - self.terms(values, times).survival)
        time, lost = np.interp(random.random(len(rows)), gone, times, right=np.inf), censoring_times(rows, random)
        lost, table = np.minimum(lost, times[-1]), pd.DataFrame()
        if "last_seen" in rows:
            frames = _frames(rows, times[-1])
            lost, frame = np.minimum(lost, frames[-1]), np.searchsorted(frames, time)
            table["last_seen"], time = frames[frame - 1] + self.origin, np.r_[frames, np.inf][frame]
        table = table.assign(time=np.minimum(time, lost) + self.origin, censored=time > lost + 1e-9 * lost)
        return table if self.label is None else table.assign(experiment=self.label)


def _frames(rows: pd.DataFrame, last: float) -> np.ndarray:
    """The times at which the agents were looked at. Even frames go on until the `last` time."""
    left = rows[~rows["censored"]]
    gaps = (left["time"] - left["last_seen"]).to_numpy()
    if np.allclose(gaps, gaps[0]):
        first = left["time"].min()
        return np.r_[0.0, first + gaps[0] * np.arange(-np.ceil(first / gaps[0] - 1e-6) + 1, (last - first) / gaps[0])]
    return np.unique(np.r_[0.0, rows["last_seen"], rows["time"]])
