"""What all the wells of one posterior share: the times, bins and frames at which they were measured.

A `Plate` has a user's wells: a *row* for each measured value, with the number of its well in the column `WELL`, and the
`points` of any tracks. Its `conditions` are columns that set parameters. A `Film` says how the tracks of one experiment
and species were recorded, and a *step* joins a track's points in successive frames.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.domain import AXES
from ...core.errors import InputError
from ...io.names import OF_BINS, OF_FRAMES, PER_VALUE
from ..abc.targets import USUAL
from .films import Film, count_gaps, count_steps, films_of, groups_of, msd_of
from .plates import WELL, Plate

_SPACE = (*AXES, "r")
# Columns that say what a row measures, in the order by which the rows are sorted.
_PLACES = ("quantity", "experiment", "replicate", "species", "other_species", "axis", "time", *_SPACE)
# Columns that say how it was measured.
_MANNER = (*OF_BINS, *PER_VALUE, "pairs", "tracks", *OF_FRAMES)
# Two times or places are the same if they differ by less than this share of the largest, as after a file's rounding.
_SAME = 1e-5
# The errors of tracks go with the root of their steps. Beyond this factor from the training's, they are a tenth off.
_STEPS_WITHIN = 1.2
_AGAIN = "Select the same measurements, or train a posterior on these."


class Wells(NamedTuple):
    """Some real or simulated wells, along the first axis of each array.

    `values` follow the design's `shown` rows. For each film, `steps` are by (well, track, frame, axis) with NaN where
    there is none, and `counts` has a column of how many were to be recorded.
    """

    values: np.ndarray
    steps: tuple[np.ndarray, ...]
    counts: np.ndarray

    def select(self, which: np.ndarray | slice) -> "Wells":
        return Wells(self.values[which], tuple(own[which] for own in self.steps), self.counts[which])

    @classmethod
    def joined(cls, parts: Sequence["Wells"]) -> "Wells":
        values, steps, counts = zip(*parts, strict=True)
        return cls(np.concatenate(values), tuple(map(np.concatenate, zip(*steps, strict=True))), np.concatenate(counts))


@dataclass(frozen=True, eq=False)
class Design:
    """The `rows` of one well without their values, its `films`, and the `units` of time and length that are known.

    A column "replicate" numbers the realisations that share a well's parameters.
    """

    rows: pd.DataFrame
    films: list[Film]
    units: dict[str, str]

    @classmethod
    def of(cls, plate: Plate) -> "Design":
        """The design of a plate's first well."""
        rows = _with_ranks(plate.rows)
        rows = rows[rows[WELL] == 0]
        columns = [name for name in dict.fromkeys([*_PLACES, *_MANNER, *plate.conditions]) if name in rows]
        if len(rows):
            # The axes of a user's own observable may have any names.
            own = rows[~rows["quantity"].isin([*USUAL, "density", "displacement"])].dropna(axis=1, how="all")
            columns += [name for name in own if name not in (*columns, "value", "se", WELL)]
        rows = _in_order(rows[columns])
        if len(rows) and (twice := rows.duplicated([name for name in columns if name not in _MANNER])).any():
            raise InputError(
                f"{plate.name(0)} has two values of {_described(rows[twice].iloc[0])}. Tell the wells apart in a "
                "column 'replicate', or name their column in by."
            )
        return cls(rows, films_of(plate), plate.units)

    @functools.cached_property
    def shown(self) -> pd.DataFrame:
        """The rows of a result, among which tracks appear as their MSD."""
        parts = [*([self.rows] if len(self.rows) else []), *(film.msd_rows() for film in self.films)]
        return pd.concat(parts, ignore_index=True)

    @functools.cached_property
    def grids(self) -> list[np.ndarray]:
        """For each quantity of each experiment, the numbers of its `shown` rows by (replicate, *axes, channel).

        The axes are those of space or, without any, time. Rows that fill no such grid are the channels of one point.
        """
        shown = self.shown
        groups = shown.groupby([name for name in ("quantity", "experiment") if name in shown], dropna=False)
        return [_grid(rows.dropna(axis=1, how="all")) for _, rows in groups]

    def wells(self, values: np.ndarray, positions: Sequence[np.ndarray], counts: Sequence[np.ndarray]) -> Wells:
        """From the `values` of the rows and, for each film, the positions and the counts of steps."""
        msds = [msd_of(own, film.lags) for own, film in zip(positions, self.films, strict=True)]
        steps = tuple(np.diff(own, axis=2).astype(np.float32) for own in positions)
        return Wells(np.hstack([values, *msds]), steps, np.reshape(counts, (len(counts), len(values))).T)

    def measured(self, plate: Plate) -> tuple[Wells, list[str]]:
        """The wells of a plate, which must have been measured in this way, and any warnings."""
        for name in self.units.keys() & plate.units.keys():
            if self.units[name] != plate.units[name]:
                raise InputError(
                    f"The data's {name} is in {plate.units[name]}, but the posterior was trained on data in "
                    f"{self.units[name]}. Read them with that {name}_unit."
                )
        positions = self.positions(plate)
        wells = self.wells(self._values(plate), positions, [count_steps(own) for own in positions])
        if (lacking := np.isnan(wells.values).any(axis=1)).any():
            raise InputError(
                f"{plate.name(lacking.argmax())} has no tracks, or none as long as those of the training. Leave it out."
            )
        notes = []
        if gaps := sum(map(count_gaps, positions)):
            notes.append(f"The tracks have {gaps:,} gaps. The moves across them count only through the MSD.")
        for film, counts in zip(self.films, wells.counts.T, strict=True):
            # The network is only known to suit the numbers of steps that the wells of its training had.
            fewest, most = film.steps
            if (unlike := (counts < fewest / _STEPS_WITHIN) | (counts > most * _STEPS_WITHIN)).any():
                notes.append(
                    f"{plate.name(unlike.argmax())} has {counts[unlike.argmax()]:,} steps in its tracks, where those "
                    f"of the training had {fewest:,} to {most:,}. So the intervals of {unlike.sum():,} of the wells "
                    "may be too narrow or too wide. Train again on these data."
                )
        return wells, notes

    def positions(self, plate: Plate) -> list[np.ndarray]:
        """The points of each film, by (well, track, frame, axis)."""
        wanted = [(film.labels, film.axes) for film in self.films]
        axes = [axis for axis in AXES if axis in getattr(plate.points, "columns", ())]
        if (found := [(labels, axes) for labels in groups_of(plate.points)]) != wanted:
            raise InputError(
                f"The data have {_tracks_in_words(found)}, but the posterior was trained on "
                f"{_tracks_in_words(wanted)}. {_AGAIN}"
            )
        return [film.positions(plate) for film in self.films]

    def _values(self, plate: Plate) -> np.ndarray:
        """The measured values by (well, row). Wells that were not measured as the design says are refused."""
        rows, count = _with_ranks(plate.rows), len(plate.wells)
        sizes = np.bincount(rows[WELL], minlength=count)
        if (sizes != len(self.rows)).any():
            well = int((sizes != len(self.rows)).argmax())
            raise InputError(
                f"{plate.name(well)} has {_extent(rows[rows[WELL] == well])}, but the posterior is for wells with "
                f"{_extent(self.rows)}. {_AGAIN}"
            )
        if not len(rows):
            return np.zeros((count, 0))
        for name in (*plate.conditions, *self.rows, *_PLACES, *_MANNER):
            if (name in rows) != (name in self.rows):
                having = "the data have" if name in rows else "the data of the training had"
                raise InputError(f"Only {having} a column {name!r}, so they were not measured alike. {_AGAIN}")
        rows = _in_order(rows[[WELL, *self.rows, "value"]])
        for name in self.rows:
            if (differs := _differing(rows[name], self.rows[name])).any():
                row, wanted = rows.iloc[differs.argmax()], self.rows[name].iloc[differs.argmax() % len(self.rows)]
                raise InputError(
                    f"{plate.name(row[WELL])} has {name} = {_shown(row[name])} where the posterior is for wells with "
                    f"{name} = {_shown(wanted)}. {_AGAIN}"
                )
        return rows["value"].to_numpy(float).reshape(count, -1)


def _with_ranks(rows: pd.DataFrame) -> pd.DataFrame:
    """The replicates that share a well are numbered from 0, so that their labels do not matter."""
    if "replicate" not in rows:
        return rows
    within = [rows[name] for name in (WELL, "experiment") if name in rows]
    number = rows.groupby([*within, rows["replicate"]], dropna=False, observed=True).ngroup()
    return rows.assign(replicate=number - number.groupby(within, observed=True).transform("min"))


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Sorted by all the columns in turn. Labels become text, which is empty where a quantity has none."""
    labels = [name for name in rows if name in ("experiment", "species") or rows[name].dtype.kind not in "fiu"]
    rows = rows.assign(**{name: rows[name].astype(str).mask(rows[name].isna()) for name in labels})
    keys = [name for name in rows if name not in (*_MANNER, "value")]
    return rows.sort_values(keys, ignore_index=True) if len(rows) else rows


def _differing(column: pd.Series, wanted: pd.Series) -> np.ndarray:
    """For each row of some wells, whether it differs from the same row of one."""
    if column.dtype.kind in "fiu" and wanted.dtype.kind in "fiu":
        found, slack = column.to_numpy(float).reshape(-1, len(wanted)), _SAME * wanted.abs().max()
        return ~np.isclose(found, wanted.to_numpy(float), rtol=0, atol=slack, equal_nan=True).ravel()
    return (column.fillna("").to_numpy(str).reshape(-1, len(wanted)) != wanted.fillna("").to_numpy(str)).ravel()


def _grid(rows: pd.DataFrame) -> np.ndarray:
    """The index of one quantity's rows, arranged by (replicate, *axes, channel). All else that varies is a channel."""
    varying = [name for name in rows if name not in _MANNER and rows[name].nunique() > 1]
    axes = [name for name in _SPACE if name in varying] or [name for name in varying if name == "time"]
    channels = [name for name in varying if name not in ("replicate", *axes)]
    keys = [["replicate"] * ("replicate" in varying), *([axis] for axis in axes), channels]
    codes = [rows.groupby(own, dropna=False).ngroup().to_numpy() if own else np.zeros(len(rows), int) for own in keys]
    shape = [own.max() + 1 for own in codes]
    if np.prod(shape, dtype=float) != len(rows):
        return rows.index.to_numpy()[None]
    grid = np.empty(shape, int)
    grid[tuple(codes)] = rows.index
    return grid


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _described(row: pd.Series) -> str:
    places = [f"{name} = {_shown(row[name])}" for name in ("time", *_SPACE) if pd.notna(row.get(name))]
    return f"the {row['quantity']} at {', '.join(places)}"


def _extent(rows: pd.DataFrame) -> str:
    """Such as "80 values (profile; 4 of time from 30 to 180; 20 of x from 1 to 39)"."""
    if not len(rows):
        return "no measured values"
    parts = [", ".join(rows["quantity"].unique())]
    for name in ("time", *_SPACE):
        if name in rows and rows[name].notna().any():
            parts.append(f"{rows[name].nunique():,} of {name} from {rows[name].min():g} to {rows[name].max():g}")
    return f"{len(rows):,} values ({'; '.join(parts)})"


def _tracks_in_words(films: Sequence[tuple[dict[str, str], list[str]]]) -> str:
    named = [" ".join(["tracks", *labels.values(), "along", ", ".join(axes)]) for labels, axes in films]
    return " and ".join(named) or "no tracks"
