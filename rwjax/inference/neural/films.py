"""Tracks as arrays of positions by frame, for real wells and for simulated ones.

A `Plate` has a user's wells. Its `points` has a row for each point of a track, with the number of its well in the
column `WELL`. A *step* joins a track's points in successive frames, and a *lag* is a number of frames.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.domain import AXES
from ...core.errors import InputError
from ...core.layout import Layout
from ...ensemble.process import Process, Quantity, ratio
from ..individuals import TRACKS
from ..tracking import MOST_LAGS, Followed
from .plates import WELL, Plate

# A point belongs to a frame if its time is within this share of the least interval between frames.
_ON_FRAME = 1e-3
# Tracks whose times jitter would each have frames of their own. So one track must be seen in this share of them.
_LEAST_SHARE_OF_FRAMES = 0.25
_GROUPS = ("experiment", "species")


class Displacements(Followed):
    """`tracks`: how far each of the agents that are followed has moved, and NaN once it is gone."""

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {TRACKS: super().values(process, measured)["followed"]}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        layout = Layout({"species": process.species, "track": np.arange(self.tracks), "axis": process.domain.axes})
        return {TRACKS: Quantity(layout)}


class Film(NamedTuple):
    """How the tracks of one experiment and species, which `labels` name, were recorded in the wells of the training.

    `tracks` is the most in a well, `steps` has the fewest and the most steps in one, and all have the `lags`.
    """

    labels: dict[str, str]
    times: list[float]
    axes: list[str]
    tracks: int
    steps: list[int]
    lags: list[int]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.tracks, len(self.times), len(self.axes)

    def rows(self) -> pd.DataFrame:
        """A row for each entry of a well's positions, from which a simulator reads `Displacements`."""
        entries = pd.MultiIndex.from_product(
            [range(self.tracks), self.times, self.axes], names=["track", "time", "axis"]
        )
        return entries.to_frame(index=False).assign(quantity=TRACKS, scale=1.0, **self.labels)

    def msd_rows(self) -> pd.DataFrame:
        times = np.array(self.times)
        lags = [float(f"{np.mean(times[lag:] - times[:-lag]):.12g}") for lag in self.lags]
        return pd.DataFrame({"quantity": "msd", "time": lags, **self.labels})

    def positions(self, plate: Plate) -> np.ndarray:
        """By (well, track, frame, axis), with NaN where there is no point."""
        assert plate.points is not None
        points = plate.points
        for name, label in self.labels.items():
            points = points[points[name].astype(str) == label]
        well, frame = points[WELL].to_numpy(), self._frames(points, plate)
        keys = [name for name in ("replicate", "track") if name in points]
        # The tracks of each well are numbered from 0.
        number = points.groupby([WELL, *keys], dropna=False, observed=True).ngroup()
        track = (number - number.groupby(well).transform("min")).to_numpy()
        if len(track) and track.max() >= self.tracks:
            raise InputError(
                f"{plate.name(well[track.argmax()])} has {track.max() + 1:,} tracks, but the posterior was trained on "
                f"at most {self.tracks:,}. Select that many, or train again on these data."
            )
        if (twice := pd.MultiIndex.from_arrays([well, track, frame]).duplicated()).any():
            raise InputError(
                f"{plate.name(well[twice.argmax()])} has two points of track {points['track'].iloc[twice.argmax()]} at "
                f"time {self.times[frame[twice.argmax()]]:g}. Give each branch of a track a label of its own."
            )
        found = np.full((len(plate.wells), *self.shape), np.nan)
        found[well, track, frame] = points[self.axes].to_numpy(float)
        return found

    def _frames(self, points: pd.DataFrame, plate: Plate) -> np.ndarray:
        times, measured = np.array(self.times), points["time"].to_numpy(float)
        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, measured)
        if (off := np.abs(measured - times[nearest]) > _ON_FRAME * np.diff(times).min()).any():
            raise InputError(
                f"{plate.name(points[WELL].iloc[off.argmax()])} has a point at time {measured[off.argmax()]:g}, but "
                f"the posterior was trained on {len(times):,} frames from {times[0]:g} to {times[-1]:g}, of which "
                "that is none. Select those frames, or train again on these data."
            )
        return nearest


def groups_of(points: pd.DataFrame | None) -> list[dict[str, str]]:
    """The labels of each experiment and species that has tracks."""
    if points is None:
        return []
    labels = points[[name for name in _GROUPS if name in points]].drop_duplicates()
    if labels.isna().any(axis=None):
        raise InputError(f"Some points of the tracks have no {labels.isna().any().idxmax()}. Fill it in.")
    return sorted(labels.astype(str).to_dict("records"), key=str) if len(labels.columns) else [{}]


def films_of(plate: Plate) -> list[Film]:
    """How the tracks of a plate were recorded: a film for each experiment and species."""
    films = []
    for labels in groups_of(plate.points):
        assert plate.points is not None
        points = plate.points
        for name, label in labels.items():
            points = points[points[name].astype(str) == label]
        times = np.unique([float(f"{time:.12g}") for time in points["time"].unique()])
        keys = [name for name in (WELL, "replicate", "track") if name in points]
        lengths = points.groupby(keys, dropna=False, observed=True).size()
        if len(times) < 2 or lengths.max() < max(_LEAST_SHARE_OF_FRAMES * len(times), 2):
            raise InputError(
                f"A neural posterior needs tracks that share their frames, but there are {len(times):,} different "
                f"times, and the longest track has {lengths.max():,} points. Round the times to the frames, or use "
                "fit_abc."
            )
        tracks, axes = int(lengths.groupby(WELL).size().max()), [axis for axis in AXES if axis in points]
        # A first film gives the positions. They then give its counts of steps, and the lags that every well has.
        film = Film(labels, times.tolist(), axes, tracks, [], list(range(1, min(MOST_LAGS + 1, len(times)))))
        positions = film.positions(plate)
        known, steps = np.isfinite(msd_of(positions, film.lags)).all(axis=0), count_steps(positions)
        # Lag 1 is kept even if a well lacks it, since `msd_of` needs at least one lag.
        lags = [lag for lag, in_all in zip(film.lags, known, strict=True) if in_all or lag == 1]
        films.append(film._replace(steps=[int(steps.min()), int(steps.max())], lags=lags))
    return films


def count_steps(positions: np.ndarray) -> np.ndarray:
    """For each well, the pairs of successive frames in which a track is seen."""
    seen = np.isfinite(positions[..., 0])
    return (seen[..., 1:] & seen[..., :-1]).sum(axis=(1, 2))


def count_gaps(positions: np.ndarray) -> int:
    """How often a track is lost and found again."""
    seen = np.isfinite(positions[..., 0])
    return int(seen.sum() - seen.any(axis=2).sum() - count_steps(positions).sum())


def msd_of(positions: np.ndarray, lags: list[int]) -> np.ndarray:
    """By (well, lag), over all pairs of points that are so many frames apart."""
    found = []
    for lag in lags:
        squares = ((positions[:, :, lag:] - positions[:, :, :-lag]) ** 2).sum(axis=3)
        found.append(ratio(np.nansum(squares, axis=(1, 2)), np.isfinite(squares).sum(axis=(1, 2))))
    return np.stack(found, axis=1)
