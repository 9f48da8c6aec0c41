"""A look at the columns that were left out, for any that would change what the rows mean."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from ..core.domain import AXES
from .account import FILTERED, IGNORED, listing
from .clocks import CLOCK, DATES, is_moment, moments
from .labels import clean, ordering
from .names import Names, stem, unit_in, words
from .numbers import BadNumber, rough_numbers
from .pieces import Piece
from .sheets import HEAD
from .units import LENGTHS, TIMES, known_unit

_SAMPLED_ROWS = 800
_SAMPLED_CELLS = 200_000
# Of the columns that may be a status, or a second time.
_MOST_JUDGED = 20
_STATUS = re.compile(r"(df|life|tree)?status|visible|visibility|virtual|alive|dead|valid|excluded?|.*outlier")
_TIME = {"time", "timepoint", "timestamp", "frame", "date", "hour", "day", "week", "month", "year", "census", "visit"}
_SPECIES = {"sp", "spp", "spcode", "species", "taxon", "genus", "type", "class", "phenotype", "genotype", "strain"}
_SETTINGS = {"condition", "treatment", "experiment", "group", "dose", "drug", "concentration", "conc", "line"}
_PLACES = {"well", "plate", "plot", "fov", "field", "site", "scene", "series", "file", "filename", "movie", "video"}
_REPEATS = {"replicate", "rep", "sample", "dish", "flask", "run", "trial", "image", "id"}
_HEIGHTS = {"depth", "altitude", "elevation", "plane"}
_AGENTS = {"id", "cell", "parent", "label", "tag", "individual", "animal", "track", "trajectory", "agent"}


@dataclasses.dataclass
class Sample:
    """Some rows of a piece in the file's order, and the text of their unused columns, with None where it is missing."""

    frame: pd.DataFrame
    cells: dict[int, list[str | None]]

    @functools.cached_property
    def _roles(self) -> dict[str, list[int]]:
        return {role: pd.factorize(self.frame[role])[0].tolist() for role in self.frame}

    def keys(self, roles: Iterable[str]) -> list[tuple[int, ...]]:
        """A code for what each row has in those of these roles that the piece has."""
        columns = [self._roles[role] for role in roles if role in self._roles]
        return list(zip(*columns, strict=True)) or [()] * len(self.frame)

    def varies_within(self, column: int, roles: Iterable[str]) -> bool:
        """Whether a column differs between rows that agree in these roles."""
        rows = {row for row in zip(self.cells[column], self.keys(roles), strict=True) if row[0] is not None}
        return len(rows) > len({key for _, key in rows})

    def has_few_values(self, column: int) -> bool:
        return 1 < len(set(self.cells[column]) - {None}) <= 0.6 * len(self.frame)

    def numbers(self, column: int) -> np.ndarray:
        return rough_numbers(cell or "" for cell in self.cells[column])


def status_columns(piece: Piece) -> list[int]:
    """Columns that may mark rows which should not count. They are read whole, since such rows can be rare."""
    return [column for column in piece.unused if _STATUS.fullmatch(stem(piece.table.heading(column)))][:_MOST_JUDGED]


def _sample(piece: Piece, places: np.ndarray) -> Sample:
    frame = piece.frame.iloc[places]
    rows = piece.body.rows_at(frame.index)
    texts = {column: [rows[k][column] for k in frame.index.tolist()] for column in piece.unused}
    names = {cell: clean(cell) for cell in set(itertools.chain(*texts.values()))}
    return Sample(frame, {column: [names[cell] for cell in cells] for column, cells in texts.items()})


def _budget(piece: Piece) -> int:
    return int(np.clip(_SAMPLED_CELLS // len(piece.unused), 8, _SAMPLED_ROWS))


def _spread(piece: Piece) -> Sample:
    """The first rows, and pairs of rows from all through the table."""
    rows, most = len(piece.frame), _budget(piece)
    spread = np.linspace(0, max(0, rows - 2), most // 2).astype(int)
    places = np.unique(np.r_[np.arange(min(most, HEAD)), spread, spread + 1])
    return _sample(piece, places[places < rows])


def _repeats(piece: Piece, roles: Iterable[str]) -> Sample | None:
    """The first groups of rows that agree in these roles, numbered in `group`."""
    order, same = ordering(piece.frame, [role for role in roles if role in piece.frame])
    tied = same | np.roll(same, -1)
    if "track" in piece.frame:
        tied &= piece.frame["track"].notna().to_numpy()[order]
    if not tied.any():
        return None
    places = np.flatnonzero(tied)[: _budget(piece)]
    sample = _sample(piece, order[places])
    return Sample(sample.frame.assign(group=np.cumsum(~same[places])), sample.cells)


def _review(piece: Piece, status: pd.DataFrame, usual_times: Names, guess: Callable[[Sample, int], str]) -> None:
    """Record why each column is left out. `guess` gives what a column may be and how to say so, or ""."""
    table, account = piece.table, piece.account
    for reason, columns in ((IGNORED, table.ignored), (FILTERED, piece.filters)):
        account.left_out |= {
            table.called(k).partition(" ")[2]: reason for k in columns if k not in piece.roles.values()
        }
    if not piece.unused:
        return
    sample, rivals = _spread(piece), table.index.likely(usual_times)[:_MOST_JUDGED] if piece.times else []
    for column, cells in sample.cells.items():
        distinct, name = set(cells) - {None}, table.called(column).partition(" ")[2]
        if column in status:
            distinct = set(map(clean, status[column].unique()))
        if not distinct and not table.is_named(column):
            continue
        if len(distinct) < 2:
            account.left_out.setdefault(name, "as it is not seen to vary")
            warning = ""
        elif column in status:
            values = listing(sorted(repr(value or "") for value in distinct), 5)
            warning = f'may mark rows that should not count ({values}). Choose with where = {{{{}}: "VALUE"}}'
        else:
            warning = _rival(piece, sample, column) if column in rivals else guess(sample, column)
        if warning:
            account.left_out[name] = "in doubt"
            argument = table.argument(column)
            account.warn(
                f"{table.name}: {table.called(column)} was left out, but {warning.replace('{}', argument)}, "
                f"or leave it out with ignore = [{argument}].",
                name,
            )
        account.left_out.setdefault(name, "as another column gives the time" if column in rivals else "as not needed")


def _seconds(unit: str) -> float:
    return 1e-6 if unit in (DATES, CLOCK) else float(TIMES.get(unit) or "nan")


def _rival(piece: Piece, sample: Sample, column: int) -> str:
    """A second column of times is harmless if it says nothing that the first does not."""
    other, unit = sample.numbers(column), unit_in(piece.table.heading(column), TIMES)
    size = step = _seconds(unit)
    if piece.is_dated(column) and not np.isfinite(other).any():
        try:
            other, size = moments([cell or "" for cell in sample.cells[column]], piece.options.time_format)[0], 1e-6
        except BadNumber:
            # Dates that are in doubt still show whether rows of one time were taken on one day.
            other = pd.factorize(np.array(sample.cells[column], object))[0].astype(float)
        step = 60 if any(":" in (cell or "") for cell in sample.cells[column]) else 86_400
    own, own_size = sample.frame["time"].to_numpy(), _seconds(piece.units["time"])
    if unit == "frame" and piece.units["time"] != "frame":
        piece.calibrated = not np.isin(np.unique(own - other), (-1, 0, 1)).all()
    if "time" in piece.given:
        return ""
    keys = list(sample.frame.select_dtypes("category"))
    groups = sample.frame.groupby(keys, observed=True, dropna=False).indices.values() if keys else [slice(None)]
    for rows in groups:
        a, b = (values[rows][np.isfinite(other[rows])] for values in (own, other))
        order = np.lexsort((b, a))
        gaps, steps = np.diff(a[order]), np.diff(b[order])
        drift = np.ptp(a * own_size - b * size) if len(a) else 0
        if drift < 0.25 * own_size * np.min(gaps[gaps > 0], initial=np.inf):
            continue
        if (steps < 0).any() or (steps[gaps == 0] != 0).any() or drift >= max(step, own_size):
            first = piece.table.argument(piece.times[0])
            return f"does not agree with the time in {first}. Name one as time, add them with time = [{{}}, {first}]"
    return ""


def _named(piece: Piece, column: int, vocabulary: Collection[str]) -> bool:
    return any(
        word in vocabulary or word.removesuffix("s") in vocabulary for word in words(piece.table.heading(column))
    )


def review_measurements(
    piece: Piece, status: pd.DataFrame, usual_times: Names, values: Collection[int], pooled: bool
) -> None:
    """`values` are the columns of values. `pooled` says that repeated rows will be taken for replicates."""
    repeats = _repeats(piece, list(piece.frame)) if pooled and piece.unused else None

    # A heading that spans several columns, as in Prism, is saved above the first.
    continued: set[int] = set()
    for column in piece.unused if piece.table.header else ():
        if not piece.table.is_named(column) and (column - 1 in continued or column - 1 in values):
            continued.add(column)

    def guess(sample: Sample, column: int) -> str:
        if repeats and not _named(piece, column, _REPEATS | {"well", "plate"}) and _is_crossed(repeats, column):
            return "tells apart rows that were taken for replicates. Name it as x, species, experiment or replicate"
        if column in continued and np.isfinite(sample.numbers(column)).any():
            return "has numbers and no heading, and may hold replicates. List it, as in value = [..., {}]"
        apart = sample.has_few_values(column) and sample.varies_within(column, ("species", "experiment", "replicate"))
        for role, vocabulary in (("species", _SPECIES), ("experiment", _SETTINGS)):
            if apart and _named(piece, column, vocabulary):
                return f"may be the {role}. Give {role} = {{}}"
        return ""

    _review(piece, status, usual_times, guess)


def _is_crossed(repeats: Sample, column: int) -> bool:
    """Whether a column takes the same several values in the first groups of repeated rows, as a factor does."""
    groups = repeats.frame["group"].tolist()
    values = [{cell for cell, own in zip(repeats.cells[column], groups, strict=True) if own == k} for k in (1, 2)]
    is_text = not np.isfinite(repeats.numbers(column)).any()
    return len(values[0]) > 1 and (values[0] == values[1] or (is_text and not values[1]))


def review_coordinates(piece: Piece, status: pd.DataFrame, usual_times: Names) -> None:
    roles, has_time = piece.frame.columns, "time" in piece.frame or piece.part.when is not None
    repeats = _repeats(piece, ("image", "track", "time")) if "track" in roles and piece.unused else None
    as_time = "may be the time, and all times were pooled. Give time = {}"

    def guess(sample: Sample, column: int) -> str:
        cells, numbers = sample.cells[column], sample.numbers(column)
        for axis in (axis for axis in "yz" if axis not in roles and np.isfinite(numbers).any()):
            if _may_be_axis(piece, column, axis, numbers):
                return f"may be an axis. Give {axis} = {{}}"
        if not has_time and any(is_moment(cell or "") for cell in cells[:5]):
            return f"{as_time} and a time_unit"
        if not has_time and _named(piece, column, _TIME):
            return as_time
        if sample.has_few_values(column) and sample.varies_within(column, ("species", "image")):
            for role, vocabulary in (("species", _SPECIES), ("image", _PLACES | _SETTINGS)):
                if _named(piece, column, vocabulary):
                    return f"may be the {role}. Give {role} = {{}}"
        if repeats and _separates(repeats, column) and (not has_time or repeats.has_few_values(column)):
            if has_time:
                return "tells apart rows that share a track and a time. Give image = {}"
            return as_time if repeats.has_few_values(column) or _rises(repeats, column) else ""
        if "track" in roles:
            return ""
        if has_time and len(set(cells)) < len(cells) and _named(piece, column, _AGENTS):
            return "may name the tracks. Give track = {}"
        pictures = ("time", "image", "species")
        if sample.has_few_values(column) and sample.varies_within(column, pictures):
            timelike = not has_time and "image" not in roles and (_is_cyclic(numbers[:HEAD]) or _is_even(numbers))
            if timelike or _in_blocks(cells) or _separates_revisits(sample, column):
                choices = "track, image or species" if has_time else "time, track, image or species"
                return f"parts the rows into groups, which were pooled. Name it as {choices}, as in image = {{}}"
        return ""

    _review(piece, status, usual_times, guess)


def _may_be_axis(piece: Piece, column: int, axis: str, numbers: np.ndarray) -> bool:
    """Whether a column of numbers is named like an axis, or stands where a missing y would and is no count."""
    for word in words(piece.table.heading(column)):
        found = re.fullmatch(f"(?:[gpc]|pos|loc|coord)?{axis}(?:pos|loc|coord|c|(.*))", word)
        if found and (not found[1] or known_unit(found[1], LENGTHS)):
            return True
    if axis == "z":
        return "track" in piece.frame and _named(piece, column, _HEIGHTS)
    return (
        abs(column - piece.roles["x"]) == 1
        and not _named(piece, column, _TIME | _AGENTS | _PLACES | _REPEATS)
        and (piece.table.is_named(column) or not (np.diff(numbers) > 0).all())
    )


def _separates(repeats: Sample, column: int) -> bool:
    return len(set(zip(repeats.keys(["group"]), repeats.cells[column], strict=True))) == len(repeats.frame)


def _rises(repeats: Sample, column: int) -> bool:
    within = np.diff(repeats.frame["group"].to_numpy()) == 0
    return bool((np.diff(repeats.numbers(column))[within] > 0).all())


def _in_blocks(cells: Sequence[str | None]) -> bool:
    return sum(1 for _ in itertools.groupby(cells)) == len(set(cells))


def _is_cyclic(values: np.ndarray) -> bool:
    """Whether numbers rise, and fall only to begin again."""
    steps = np.diff(values)
    return bool((steps < 0).any() and (steps != 0).all() and (values[1:][~(steps > 0)] == values[0]).all())


def _is_even(values: np.ndarray) -> bool:
    """Whether each number is about as common as the others, as times are and measurements are not."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(np.isfinite(values).all() and counts.min() >= max(2, counts.max() / 4))


def _separates_revisits(sample: Sample, column: int) -> bool:
    """Whether most positions come again, with another value in this column."""
    places = collections.Counter(sample.keys(AXES))
    return sum(count for count in places.values() if count > 1) > len(sample.frame) / 2 and sample.varies_within(
        column, AXES
    )
