"""A mean squared displacement as it was measured: from as many tracks, over the same frames and lags.

A *row* is one MSD of a table. In a table by lag, it is the mean over `pairs` pairs of points from `tracks` tracks. The
points are `lag_frames` apart, and the pairs begin from `first_frame` to `last_frame`, on average at `mean_frame`. Frame
0 is at time 0. The *crowd* is the whole population, and its *founders* are the agents of the start.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from ..core.errors import InputError
from ..ensemble.observables import MSD
from ..ensemble.process import Process, ratio
from ..io.measuring import axes_of, mean_squared_displacement
from ..io.names import OF_FRAMES
from .data import numbers, require
from .reading import label_positions

# Multiples of these, modulo 1, fill the unit interval evenly however few are taken, and are unrelated to each other.
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1
# Pairs that overlap almost wholly say the same, so no more than this many begin within one lag.
_PAIRS_IN_A_LAG = 8
# A number of frames that is this near to a whole one is that one.
_WHOLE = 1e-6
# Tracks are summarised by their MSD at lags of up to this many frames. Longer ones add little but their scatter.
MOST_LAGS = 8


class Pairs(NamedTuple):
    """The pairs of points behind one row: the track, the two times and the weight of each."""

    track: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    weight: np.ndarray


class Followed(MSD):
    """The displacements of `tracks` agents of each species, spread evenly through those of the start."""

    tracks: int = eqx.field(static=True, default=1, kw_only=True)
    tracked: ClassVar[bool] = True

    def measure(self, process: Process, state: PyTree) -> dict[str, Array]:
        """The displacements `moved`, by (species, track, axis), and the flags `alive`, by (species, track)."""
        founders = process.founders(state)
        # Long lags use the first tracks only, so those must not be neighbours in the start.
        order = np.argsort(np.argsort(np.arange(self.tracks) * _SILVER % 1))
        moved, alive = [], []
        for species in range(len(process.species)):
            # Each track takes the founder of this species whose rank is that share of the way through them all.
            ranks = jnp.cumsum(founders.present & (founders.species == species))
            wanted = jnp.floor((order + 0.5) / self.tracks * ranks[-1].astype(float)).astype(ranks.dtype)
            chosen = jnp.minimum(jnp.searchsorted(ranks, wanted + 1), len(ranks) - 1)
            moved.append(founders.displacement[chosen])
            alive.append(founders.alive[chosen] & (ranks[-1] > 0))
        return {"moved": jnp.stack(moved), "alive": jnp.stack(alive)}

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"followed": np.where(measured["alive"][..., None], process.units[1] * measured["moved"], np.nan)}


def msd_of_tracks(points: pd.DataFrame) -> pd.DataFrame:
    """The summaries through which a stochastic model is fitted to a table of tracks."""
    axes_of(points, "time", "track")
    keys = [name for name in ("experiment", "replicate", "image", "track") if name in points]
    gaps = points.sort_values("time").groupby(keys, dropna=False, observed=True)["time"].diff()
    frame = gaps[gaps > 0].median()
    return mean_squared_displacement(points, max_lag=MOST_LAGS * frame if frame > 0 else None)


def has_tracks(name: str, rows: pd.DataFrame) -> bool:
    """Whether a table of this quantity says how many tracks its values come from."""
    return name == "msd" and "tracks" in rows


class Film:
    """The pairs of points behind each row of a table of MSDs. The model's start is at the time `origin`.

    With a column pairs, a row's time is a lag, and the columns of frames say when its pairs of points were. Without it,
    a row is the MSD of its `tracks` since the start. `notes` say what was assumed of a table that lacks something.
    """

    def __init__(self, rows: pd.DataFrame, origin: float) -> None:
        self.notes: list[str] = []
        self.rows = rows = self._with_whole_tracks(rows)
        self.tracks = int(rows["tracks"].max())
        if "pairs" in rows:
            self.pairs = self._of_lags(rows, origin)
        else:
            require(rows, rows["time"] >= origin, "time", f"That is before the start at {origin:g}. Drop the row.")
            self.pairs = [_since(origin, row) for _, row in rows.iterrows()]
        self.times = np.unique(np.concatenate([np.union1d(own.begin, own.end) for own in self.pairs]))

    def _with_whole_tracks(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A table that was averaged over wells has a mean number of tracks, and a row added by hand may have none."""
        known = rows.dropna(subset="tracks")
        if known.empty:
            raise InputError("The column 'tracks' of the MSDs is empty. Fill it in, or drop it.")
        tracks = numbers(known, "tracks")
        require(known, tracks >= 1, "tracks", "It must be at least 1.")
        whole = tracks.round().to_numpy()
        if (tracks != whole).any():
            self.notes.append(
                "The MSDs' numbers of tracks are not whole, and were rounded. If the rows are means over wells, the "
                "intervals are too wide: give the sums of tracks and pairs, or keep the wells apart."
            )
        filled = np.full(len(rows), whole.min())
        filled[rows["tracks"].notna()] = whole
        if (rows["tracks"].isna() & (rows["time"] > 0)).any():
            self.notes.append(
                f"Some MSDs have no number of tracks, and are taken to be of {whole.min():g}. Fill it in."
            )
        return rows.assign(tracks=filled)

    def _of_lags(self, rows: pd.DataFrame, origin: float) -> list[Pairs]:
        """The pairs of each row of a table by lag. A row that does not say when they were begins at the start."""
        # `OF_FRAMES` are lag_frames, first_frame, mean_frame and last_frame. A row with all these is *dated*.
        columns = rows.reindex(columns=["pairs", *OF_FRAMES])
        is_dated = columns.notna().all(axis=1).to_numpy()
        if (lacking := columns[rows["time"].to_numpy() > 0].isna().any()).any():
            self.notes.append(
                f"The MSDs are means over pairs of frames, but lack the column {lacking.idxmax()!r}, which says when "
                "those were. So they are taken as MSDs since the start, which is right only while the crowd is steady, "
                "and makes the intervals too wide. Work them out again with mean_squared_displacement."
            )
        dated = [_by_lag(row) for _, row in _checked_frames(rows[is_dated]).iterrows()] if is_dated.any() else []
        if (first := min((own.begin.min() for own in dated), default=origin)) < origin:
            self.notes.append(
                f"The tracks begin at time {first:g}, before the start at {origin:g}, and are taken to begin with it. "
                "That is right only while the crowd is steady. Count their times from the start."
            )
            dated = [own._replace(begin=own.begin - first + origin, end=own.end - first + origin) for own in dated]
        in_order = iter(dated)
        undated = rows.assign(time=rows["time"] + origin).iterrows()
        return [next(in_order) if own else _since(origin, row) for own, (_, row) in zip(is_dated, undated, strict=True)]

    def read(self, followed: np.ndarray, times: np.ndarray, species: tuple[str, ...]) -> np.ndarray:
        """The MSD by (realisation, row), from displacements by (realisation, time, species, track, axis)."""
        found = []
        for kind, pairs in zip(species_of_rows(self.rows, species), self.pairs, strict=True):
            begin, end = np.searchsorted(times, pairs.begin), np.searchsorted(times, pairs.end)
            squares = ((followed[:, end, kind, pairs.track] - followed[:, begin, kind, pairs.track]) ** 2).sum(axis=2)
            found.append(ratio(np.nan_to_num(squares) @ pairs.weight, np.isfinite(squares) @ pairs.weight))
        return np.stack(found, axis=1)


def species_of_rows(rows: pd.DataFrame, species: tuple[str, ...]) -> np.ndarray:
    """The position of each row's species among the model's."""
    if len(species) == 1 and ("species" not in rows or rows["species"].nunique() == 1):
        return np.zeros(len(rows), int)
    if "species" not in rows:
        raise InputError("The model's result varies in species, so the data need a column named 'species'.")
    return label_positions(rows, "species", species)


def _checked_frames(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows by lag, with the columns that describe their frames as numbers."""
    rows = rows.assign(**{name: numbers(rows, name) for name in ("pairs", *OF_FRAMES)})
    require(rows, rows["pairs"].round() >= rows["tracks"], "pairs", "Each of the tracks has at least one.")
    require(rows, rows["lag_frames"] > 0, "lag_frames", "It must be above 0.")
    require(rows, rows["last_frame"] >= rows["first_frame"], "last_frame", "It cannot precede first_frame.")
    return rows


def _since(origin: float, row: pd.Series) -> Pairs:
    """A pair for each of a row's tracks, from the start to the row's time."""
    ones = np.ones(int(row["tracks"]))
    return Pairs(np.arange(len(ones)), origin * ones, row["time"] * ones, ones)


def _by_lag(row: pd.Series) -> Pairs:
    """Pairs like those behind a row by lag, which says only how many there were and in which frames they began.

    The tracks are taken to be of equal length, and are staggered through the film so that their pairs begin at the
    row's mean frame. This is exact for tracks that last through the film.
    """
    tracks, lag, first = int(row["tracks"]), row["lag_frames"], round(row["first_frame"])
    frames = round(row["last_frame"]) - first + 1
    # The number of pairs in each track. They are dealt out evenly, and no two of a track begin in one frame.
    lengths = np.minimum((round(row["pairs"]) + np.arange(tracks)[::-1]) // tracks, frames)
    # A track's lateness runs from 0, if it begins with the film, to 1, if it ends with it.
    mean_lateness = (row["mean_frame"] - first - (lengths.mean() - 1) / 2) / max(frames - lengths.mean(), 1)
    # The mean of uᵏ over the unit interval is 1 / (k + 1), so this power of evenly spread numbers has that mean.
    evenly = (np.arange(tracks) * _GOLDEN + 0.5) % 1
    lateness = evenly ** (1 / np.clip(mean_lateness, 0.01, 0.99) - 1)
    offsets = first + np.rint(lateness * (frames - lengths))
    # Every so many pairs are kept, placed about the middle of each track.
    stride = max(1, int(lag) // _PAIRS_IN_A_LAG)
    begins = [offset + np.arange((n - 1) % stride // 2, n, stride) for offset, n in zip(offsets, lengths, strict=True)]
    track, begin = np.repeat(np.arange(tracks), [len(own) for own in begins]), np.concatenate(begins)
    # A lag between two whole numbers of frames is interpolated between them.
    below = math.floor(lag + _WHOLE)
    weights = {below: 1.0} if lag - below < _WHOLE else {below: below + 1 - lag, below + 1: lag - below}
    # The time between frames, without the round-off that would give one frame different times in different rows.
    interval = float(f"{row['time'] / lag:.12g}")
    return Pairs(
        np.tile(track, len(weights)),
        np.tile(begin, len(weights)) * interval,
        np.concatenate([begin + whole for whole in weights]) * interval,
        np.repeat(list(weights.values()), len(begin)),
    )
