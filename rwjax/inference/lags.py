"""An equation's MSD by lag, as `mean_squared_displacement` measures it: a mean over the pairs of frames of a film.

In a crowd that changes, the MSD over a lag depends on when the pair *begins*. The tagged agents of a lattice are
followed from several such times at once, and a spline through those gives the rest. Free walkers have the same MSD from
any time. A *row* is one MSD of a table, and its time is its lag.
"""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # It loads `scipy.interpolate` on first use.

from ..continuum.equation import Equation, System
from ..continuum.stages import Staged
from ..core.alternatives import Alternatives
from ..core.schedule import is_scheduled
from ..core.types import Values
from ..lattice.equations.tagged import Restarted, TaggedAgents, TaggedSystem
from ..starts import StartLike
from .tracking import Film, species_of_rows

# Agents are followed from at most this many frames. The MSD over a lag changes smoothly, as the crowd does.
_BEGINNINGS = 10
# This many tracks show well enough when the pairs of any number begin.
_ENOUGH_TRACKS = 64
# The most numbers that the states of a solution may have at all its times: 800 MB, and as much for each parameter.
_MOST_SAVED = 1e8

SHARED_TRACKS = (
    "The lags of an MSD share their tracks, but are taken as independent, so the intervals are too narrow. Use fit "
    'with the whole table of mean_squared_displacement, or give the tracks themselves, as {"tracks": table}.'
)
_SINCE_START = (
    "So the equation gives the MSD since the start, which is the MSD by lag only while the crowd and the parameters "
    "are steady. {}, or fit the stochastic model, which is measured as the data were."
)
_BACKWARD_STEPS = (
    "tagged() leaves out that an agent in a crowd tends to undo its last step, so it finds the motility too low. Give "
    'continuum() the tracks themselves, as {"tracks": table}, or fit the stochastic model, as check_fit does.'
)
# At this occupancy, steps back lower the MSD on a square lattice by up to 5%.
_CROWDED = 0.1


class Lags(NamedTuple):
    """How the MSD at each lag follows from those `since` some times.

    `ends`, by (lag, since), says at which of the solved times that lag is over. `weight` is by (lag, since, species).
    """

    since: Values
    ends: Values
    weight: Values

    def followed(self, system: System) -> System:
        """The ODEs of tagged agents, with their displacements counted from each time of `since`."""
        if isinstance(system, Staged):  # With a schedule, it holds a system for each stage.
            return Staged(Alternatives.of([self.followed(stage) for stage in system.stages.each()]), system.changes)
        assert isinstance(system, TaggedSystem)
        return Restarted(system.crowd, system.marked, system.origins, self.since)

    def averaged(self, msd: Values) -> Values:
        """The MSD by (lag, species), from that by (time, since, species)."""
        return (jnp.asarray(msd)[self.ends, np.arange(len(self.since))[None]] * self.weight).sum(axis=1)


def is_by_lag(quantity: str, rows: pd.DataFrame) -> bool:
    return quantity == "msd" and "pairs" in rows


def has_errors_of_tracks(quantity: str, rows: pd.DataFrame) -> bool:
    """Whether the rows are MSDs by lag that say how many frames and tracks they span, and how the tracks scatter."""
    has_columns = {"se", "tracks", "lag_frames"} <= set(rows)
    return is_by_lag(quantity, rows) and has_columns and bool(rows["tracks"].notna().all())


def by_lag(
    equation: Equation, start: object, rows: pd.DataFrame, lags: np.ndarray
) -> tuple[Lags | None, np.ndarray, list[str]]:
    """How to measure an equation at some `lags` as the rows were, the times to solve it at, and any warnings.

    Without `Lags`, the equation's MSD since the start is used. A lag that no row has takes the frames of the nearest.
    """
    if not isinstance(equation, TaggedAgents):
        why = "The parameters follow a schedule. " + _SINCE_START.format("Fit each stage of it alone")
        return None, lags, [why] if is_scheduled(equation) else []
    if not {"tracks", "lag_frames"} <= set(rows) or not (rows["time"] > 0).any():
        remedy = "Work them out again with mean_squared_displacement"
        return None, lags, ["The MSDs do not say which frames they come from. " + _SINCE_START.format(remedy)]
    rows = rows[rows["time"] > 0]
    share = min(_ENOUGH_TRACKS / rows["tracks"].max(), 1)
    if share < 1:
        tracks = np.ceil(rows["tracks"] * share)
        rows = rows.assign(tracks=tracks, pairs=rows["pairs"] * tracks / rows["tracks"])
    film = Film(rows, 0.0)
    # The frames are taken more closely at first, where a start changes fastest.
    frames = np.unique(np.concatenate([own.begin for own in film.pairs]))
    places = np.linspace(0, 1, _BEGINNINGS) ** 1.5 * (len(frames) - 1)
    since = frames if len(frames) <= _BEGINNINGS else frames[np.unique(np.rint(places).astype(int))]
    # Without the round-off of the sums, pairs that end in one frame share its time.
    sums = [float(f"{time:.12g}") for time in (lags[:, None] + since).flat]
    times, ends = np.unique(sums, return_inverse=True)
    moments = equation.discretise(cast(StartLike, start), times).initial().moments
    if math.prod(moments.shape) * len(since) * len(times) > _MOST_SAVED:
        why = "Following the agents over all these lags would take too much memory. "
        return None, lags, [why + _SINCE_START.format("Lower max_lag")]

    # By (row, since), the mean of the spline's weights over the row's pairs.
    of_rows = np.ones((len(rows), 1))
    if len(since) > 1:
        spline = scipy.interpolate.CubicSpline(since, np.eye(len(since)))
        of_rows = np.array([np.average(spline(own.begin), axis=0, weights=own.weight) for own in film.pairs])
    species = tuple(equation.model.species)
    kinds, weight = species_of_rows(rows, species), np.zeros((len(lags), len(since), len(species)))
    for k in range(len(species)):
        own = kinds == k if k in kinds else np.ones(len(rows), bool)
        gaps = np.abs(lags[:, None] - rows["time"].to_numpy()[own])
        nearest = gaps == gaps.min(axis=1, keepdims=True)
        weight[:, :, k] = nearest @ of_rows[own] / nearest.sum(axis=1, keepdims=True)
    return Lags(since, ends.reshape(len(lags), -1), weight), times, film.notes


def crowding_notes(equation: Equation, start: object) -> list[str]:
    """A warning if agents that exclude each other are crowded at the start, or can become so."""
    if not isinstance(equation, TaggedAgents) or not equation.model.exclusion:
        return []
    u = np.asarray(equation.discretise(cast(StartLike, start), np.ones(1)).initial().crowd.u).sum(axis=0)
    can_fill = any(getattr(equation.model, name, None) for name in ("birth", "source", "rules"))
    # The mean occupancy where the agents are is Σ u² / Σ u.
    return [_BACKWARD_STEPS] if can_fill or (u**2).sum() > _CROWDED * u.sum() else []


def covariance_of_lags(rows: pd.DataFrame, fitted: np.ndarray) -> np.ndarray:
    """The covariance of the rows' errors, from their column se and the correlation between lags of a random walk.

    Two displacements of a Brownian track that share k steps have squares whose covariance is as k². Summed over a long
    track, that is n² m − (n³ − n) / 3 for lags of n ≤ m frames. A row of one track has no se. It is given the largest
    that its `fitted` value can have by chance, which is that of one Gaussian displacement along one axis.
    """
    frames = rows["lag_frames"].fillna(1).to_numpy(float)
    n, m = np.minimum.outer(frames, frames), np.maximum.outer(frames, frames)
    alike = n**2 * m - (n**3 - n) / 3
    for name in ("experiment", "replicate", "species"):
        if name in rows:
            codes = pd.factorize(rows[name])[0]
            alike = alike * (codes[:, None] == codes)
    se = rows["se"].to_numpy(float)
    se = np.where(np.isfinite(se), se, fitted * np.sqrt(2 / rows["tracks"].to_numpy(float)))
    scaled = se / np.sqrt(alike.diagonal())
    return alike * np.outer(scaled, scaled)
