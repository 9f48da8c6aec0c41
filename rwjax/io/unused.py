"""The columns that were left out. Each is named in the account, with a warning if it could change the answer.

That is so if it varies, and could be a mark on rows, a second time, an axis, an error, a weight or a group. Each of
those has one judge here, which returns what the column may be and how to say so, with {} for the column, or "".

A `piece` is one file or sheet. Its `frame` has a column for each *role* that was read, such as time or track. Its
`table` has the headings, and any `column` here is a position in that table from 0. `words` splits a heading, and `stem`
is a heading in lower case without spaces or a unit in brackets. Rows are *pooled* if nothing that was read keeps them
apart.
"""

import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..core.domain import AXES
from ..core.pooling import SETTINGS
from .account import FILTERED, IGNORED, listing
from .clocks import CLOCK, DATES, is_moment, moments
from .labels import clean
from .names import ERRORS, PER_VALUE, RESERVED, Names, differ_in_one_part, pattern_of, stem, unit_in, words
from .numbers import BadNumber
from .pieces import Piece
from .samples import (
    FEW,
    Sample,
    in_blocks,
    is_crossed,
    is_cyclic,
    is_even,
    repeated_rows,
    rises,
    separates,
    separates_revisits,
    spread_sample,
)
from .sheets import HEAD
from .units import LENGTHS, TIMES, known_unit, size_of

# The most columns that are judged as marks, or as second times, each of which takes a pass through many rows.
_MOST_JUDGED = 20
# The most levels that a factor, such as the dose of a drug, is taken to have.
_MOST_LEVELS = 12
# Two clocks agree if they drift apart by less than this share of the shortest gap between times.
_HARMLESS_DRIFT = 0.25
# Dates and clock times are held in microseconds, and are seldom written to better than a minute or a day.
_MICROSECOND, _MINUTE, _DAY = 1e-6, 60, 86_400

# Words in a heading that suggest what its column holds.
_MARKS = re.compile(r"(df|life|tree|fix)?status|visible|visibility|alive|dead|(in)?valid|excluded?|.*(outlier|flag)")
_TRUTHS = {"true", "false", "yes", "no"}
_TIME = {"time", "timepoint", "timestamp", "frame", "date", "hour", "day", "week", "month", "year", "census", "visit"}
_SPECIES = {
    *("sp", "spp", "spcode", "species", "taxon", "genus"),
    *("type", "class", "classification", "phenotype", "genotype", "strain"),
}
_PLACES = {"well", "plate", "plot", "fov", "field", "site", "scene", "series", "file", "filename", "movie", "video"}
_REPEATS = {"replicate", "rep", "sample", "dish", "flask", "run", "trial", "image", "id", "well", "plate"}
_AGENTS = {"id", "cell", "parent", "label", "tag", "individual", "animal", "track", "trajectory", "agent"}
_SIZES = {"radius", "diameter", "length", "width", "perimeter", "size", "distance", "displacement", "dbh", "r"}
_BOUNDS = {"±", "+/", "lower", "upper", "lwr", "upr", "lowerbound", "upperbound", "lowerlimit", "upperlimit"}
_HEIGHTS = {"depth", "altitude", "elevation", "plane"}
# An error in a table of coordinates matters if it is that of the position, and not of an intensity or the like.
_OF_POSITIONS = {*AXES, "xy", "position", "location", "localisation", "localization", "gps", "horizontal", "standard"}
_WEIGHTS = {"weight", "weights", "n", "count", "counts", "abundance", "multiplicity", "individuals", "groupsize"}
_SCALES = {
    "weight",
    "weights",
    "n",
    "samplesize",
    "scale",
    "trials",
    "dilution",
    "dilutionfactor",
    "effort",
    "exposure",
}


def mark_columns(piece: Piece) -> list[int]:
    """Columns that may mark rows which should not count. They are read whole, since such rows can be rare."""
    table = piece.table

    def is_mark(column: int) -> bool:
        cells = {cell.lower() for cell in table.first_cells(column, 6)}
        return bool(_MARKS.fullmatch(stem(table.heading(column))) or (cells and cells <= _TRUTHS))

    return list(itertools.islice(filter(is_mark, piece.unused), _MOST_JUDGED))


def review_columns(
    piece: Piece, marks: pd.DataFrame, usual_times: Names, values: Sequence[int] = (), are_replicates: bool = False
) -> None:
    """Record why each column is left out.

    Args:
        piece: A table that has been read.
        marks: The cells of its `mark_columns`.
        usual_times: The names by which the reader knows a time.
        values: The columns of measured values, of which a table of coordinates or of exit times has none.
        are_replicates: Whether the user has said that repeated rows are replicates.
    """
    table, account = piece.table, piece.account
    # The columns that the user has set aside with `ignore`, and those by which `where` chooses rows.
    for reason, columns in ((IGNORED, table.ignored), (FILTERED, piece.filters)):
        account.left_out |= {table.listed(k): reason for k in columns if k not in piece.roles.values()}
    if not piece.unused:
        return
    review = _Review(piece, values, are_replicates)
    # Columns that are named as times, although another was read as the time.
    rivals = table.index.likely(usual_times)[:_MOST_JUDGED] if piece.times else []
    for column, cells in review.sample.cells.items():
        distinct = set(map(clean, marks[column].unique())) if column in marks else set(cells)
        doubt, reason = "", "as not needed"
        if distinct <= {None} and not table.is_named(column):
            continue
        if len(distinct) < 2:
            reason = "as it is not seen to vary"
        elif column in marks:
            shown = listing(sorted(repr(value or "") for value in distinct), 5)
            doubt = f'may mark rows that should not count ({shown}). Choose with where = {{{{}}: "VALUE"}}'
        elif column in rivals:
            doubt, reason = review.as_second_time(column), "as another column gives the time"
        else:
            doubt = review.doubt(column)
        # A doubt becomes a warning. Without one, only the reason is recorded.
        account.leave_out(table.name, table.called(column), table.argument(column), reason, doubt)


class _Review:
    """The judges of the unused columns of one piece, which is one file or sheet.

    `values` are the columns of measured values. Without any, the table has coordinates or exit times. `roles` are what
    has been read, such as time and x. The judges look at a `sample` of the rows, and at `repeats`, which are rows that
    nothing read tells apart.
    """

    def __init__(self, piece: Piece, values: Sequence[int], are_replicates: bool) -> None:
        self.piece, self.table, self.values = piece, piece.table, values
        self.roles = set(piece.frame.columns)
        self.is_of_exits = "censored" in self.roles and not values
        self.has_time = "time" in self.roles or piece.part.when is not None or bool(values)
        self.sample = spread_sample(piece)
        # Rows that nothing tells apart, although one measurement, or one point of a track, has only one.
        keys = (
            [key for key in piece.frame if key not in PER_VALUE] if values else ["experiment", "image", "track", "time"]
        )
        self.repeats = repeated_rows(piece, keys) if are_replicates or "track" in self.roles else None

    def doubt(self, column: int) -> str:
        """What the first judge with a doubt says of a column, or ""."""
        judges = (self.as_values, self.as_axis, self.as_time, self.as_error, self.as_weight, self.as_group)
        return next(filter(None, (judge(column) for judge in judges)), "")

    def _is_named(self, column: int, vocabulary: Collection[str]) -> bool:
        heading = words(self.table.heading(column))
        return any(word in vocabulary or word.removesuffix("s") in vocabulary for word in heading)

    def _has_numbers(self, column: int) -> bool:
        """Whether most of the cells that are filled hold numbers."""
        filled = sum(cell is not None for cell in self.sample.cells[column])
        return 2 * int(np.isfinite(self.sample.numbers(column)).sum()) > filled

    def as_values(self, column: int) -> str:
        """Doubt a column of numbers that stands among the values without a heading like theirs."""
        if not self.values or not self.table.header or not self._has_numbers(column):
            return ""
        if self.table.is_named(column):
            is_among_them = self.piece.headed_by in ("time", "x") and column > min(self.values)
            if is_among_them and not re.search(r"\d", self.table.heading(column)):
                return f"stands among the values, under no {self.piece.headed_by}. Head it with one if it holds values"
            return ""
        # A heading that spans several columns, as in Prism, is saved above the first.
        heading = next((k for k in reversed(range(column)) if self.table.is_named(k) or k in self.values), None)
        spanned = heading in self.values
        return (
            "has numbers and no heading, and may hold replicates. List it, as in value = [..., {}]" if spanned else ""
        )

    def as_axis(self, column: int) -> str:
        """Doubt a column of numbers that may be a coordinate along an axis that was not read."""
        missing = [axis for axis in AXES if axis not in self.roles]
        if not missing or not self._has_numbers(column):
            return ""
        if self.is_of_exits:
            advice = "may say where the agents began, and all were given one start. Give experiment = {}"
            return advice if any(self._is_named_as(column, axis) for axis in AXES) else ""
        # Measurements are read along x alone, so a column that is named after any axis is in doubt.
        if self.values:
            # A column `has_few_values` if its distinct values number at most the share FEW of the rows.
            is_like_one = any(self._is_named_as(column, axis) for axis in AXES) and self.sample.has_few_values(column)
            if is_like_one or stem(self.table.heading(column)) in AXES:
                return "may be a position, and values are read along one axis. Give x = {}, choose rows with `where`"
            return ""
        named = next((axis for axis in missing if self._is_named_as(column, axis)), None)
        if named or self._continues_axes(column, missing[0]):
            return f"may be an axis. Give {named or missing[0]} = {{}}"
        return ""

    def _is_named_as(self, column: int, axis: str) -> bool:
        """Whether a word of the heading is such as "x", "gx", "posx" or "xum", for the axis x."""
        pattern = f"(?:[gpc]|pos|loc|coord)?{axis}(?:pos|loc|coord|c|(.*))"
        found = (re.fullmatch(pattern, word) for word in words(self.table.heading(column)))
        return any(match and (not match[1] or known_unit(match[1], LENGTHS)) for match in found)

    def _continues_axes(self, column: int, axis: str) -> bool:
        """Whether a column is headed like the axes that were read, or stands where the missing `axis` would."""
        table, read = self.table, [self.piece.roles[own] for own in AXES if own in self.roles]
        if self._is_named(column, _TIME | _AGENTS | _PLACES | _REPEATS | ERRORS):
            return False
        if differ_in_one_part([table.heading(k) for k in (*read, column)]):
            return True
        if axis == "z" and self._is_named(column, _HEIGHTS | ({"height", "alt"} if "track" in self.roles else set())):
            return True
        is_next = min(abs(column - k) for k in read) == 1
        counts_rows = (
            not table.is_named(column) and (np.diff(self.sample.numbers(column)) > 0).all() and column < min(read)
        )
        unit = unit_in(table.heading(column), LENGTHS)
        is_in_their_unit = bool(unit) and unit == self.piece.units["x"] and not self._is_named(column, _SIZES)
        return is_next and not counts_rows and (axis == "y" or is_in_their_unit or not table.is_named(column))

    def as_time(self, column: int) -> str:
        """Where no time was read, doubt a column of dates, one named as a time, or one that orders repeated rows."""
        if self.has_time:
            return ""
        advice = "may be the time, and all times were pooled. Give time = {}"
        if any(is_moment(cell or "") for cell in self.sample.cells[column][:5]):
            return f"{advice} and a time_unit"
        repeats = self.repeats
        if repeats and separates(repeats, column) and (repeats.has_few_values(column) or rises(repeats, column)):
            return advice
        return advice if self._is_named(column, _TIME) else ""

    def as_error(self, column: int) -> str:
        """Doubt a column that is named as an error or a bound of the values, positions or exit times."""
        heading = set(words(self.table.heading(column)))
        is_bound = bool(self.values) and stem(self.table.heading(column)) in _BOUNDS
        if (heading.isdisjoint(ERRORS) and not is_bound) or not self._has_numbers(column):
            return ""
        if not self.values:
            others = [word for word in heading - ERRORS - _OF_POSITIONS if not known_unit(word, LENGTHS)]
            what = "times" if self.is_of_exits else "positions"
            return "" if others else f"may be the error of the {what}, which were taken as exact. Allow for it"
        # Beside replicates it is their scatter, which a fit finds for itself.
        if "sd" in self.roles or len(self.values) > 1:
            return ""
        return 'may be the error of the values, by which a fit would weigh them. Give parameters = {"sd": {}}'

    def as_weight(self, column: int) -> str:
        """Doubt a column that is named as a count of agents, or as a weight or scale of the values."""
        name = stem(self.table.heading(column))
        if not self._has_numbers(column):
            return ""
        if not self.values:
            advice = "may say how many agents a row stands for, and each was read as one. Repeat such rows"
            return advice if name in _WEIGHTS else ""
        if name in _SCALES:
            return 'may weigh or scale the values. Name it in parameters as "sd", "scale" or "trials": {"scale": {}}'
        return ""

    def as_group(self, column: int) -> str:
        """Doubt a column that parts the rows into groups, such as tracks, species or conditions, that were pooled.

        Its name decides if it can. Otherwise the column must have few values, laid out as a factor's levels are, and
        must say more than the roles that were read.
        """
        sample, cells = self.sample, self.sample.cells[column]
        if self.repeats and (doubt := self._as_cause_of_repeats(self.repeats, column)):
            return doubt
        has_points = not (self.values or self.is_of_exits)
        lacks_tracks = has_points and "track" not in self.roles
        if lacks_tracks and self.has_time and len(set(cells)) < len(cells) and self._is_named(column, _AGENTS):
            return "may name the tracks. Give track = {}"
        # Images and replicates are pooled later, so only species, experiments and parameters keep a group apart.
        # A role that is not `RESERVED`, as time, x and value are, is a column that sets a parameter of the model.
        # `varies_within` says whether rows that agree in all these differ here.
        parameters = self.roles - {*RESERVED, "track", "image"}
        if not sample.varies_within(column, ["species", "experiment", *parameters]):
            return ""
        # The images, replicates or tracks of which each has just one value in this column.
        units = [role for role in ("image", "replicate", "track") if sample.follows(column, role, self._pictures(role))]
        is_few = sample.has_few_values(column)
        # `SETTINGS` has words such as "treatment" and "dose".
        for role, vocabulary in (("species", _SPECIES), ("experiment", SETTINGS)):
            if (is_few or units) and self._is_named(column, vocabulary):
                return f"may be the {role}. Give {role} = {{}}"
        if self._describes_what_was_read(column, units) or not is_few:
            return ""
        if self._is_named(column, _PLACES) or not self._has_numbers(column) or self._is_factor(column, bool(units)):
            roles = ["species", "experiment", "image" if has_points else "replicate"]
            more = [role for role, lacks in (("time", not self.has_time), ("track", lacks_tracks)) if lacks]
            return (
                f"parts the rows into groups, which were pooled. Name it as {', '.join([*more, *roles[:-1]])} or "
                f"{roles[-1]}, as in {roles[-1]} = {{}}, choose rows with `where`"
            )
        return ""

    @staticmethod
    def _pictures(role: str) -> list[str]:
        """The roles within which the labels of a role are unique."""
        return ["experiment", "image"] if role == "track" else ["experiment"]

    def _describes_what_was_read(self, column: int, units: Sequence[str]) -> bool:
        """Whether a column is another name for each image, replicate or track, or a property of each time or place."""
        sample, distinct = self.sample, len(set(self.sample.cells[column]))
        for role in units:
            labels = len(set(sample.keys([role, *self._pictures(role)])))
            patterns = {pattern_of(cell or "") for cell in sample.cells[column]}
            if role == "replicate" and len(patterns) > 1 and not self._has_numbers(column):
                # Names as unlike as LB and M9 are more likely those of conditions.
                return False
            if distinct >= labels or (distinct > FEW * labels and self._has_numbers(column)):
                return not (role == "track" and self._is_named(column, _PLACES))
        # With one row for each time and place, what follows the time, such as the temperature, parts nothing.
        return sample.follows(column, "time") or (bool(self.values) and sample.follows(column, "x"))

    def _is_factor(self, column: int, groups_units: bool) -> bool:
        """Whether numbers are laid out as the levels of a factor are, and as measurements are not.

        `groups_units` says that each image, replicate or track has just one of the numbers. Other signs are that each
        number fills a block of rows, that the numbers count up again and again, or that all are about equally common.
        """
        sample, numbers = self.sample, self.sample.numbers(column)
        known = numbers[np.isfinite(numbers)]
        # `separates_revisits`: no time was read, most positions come again, and this column tells such rows apart.
        if groups_units or (not self.values and separates_revisits(sample, column)):
            return True
        if len(set(known)) < 2 or (known % 1 != 0).any():
            # A series of fractions in blocks may be a sensor's, but points are not measured in order.
            return not self.values and len(set(known)) > 1 and in_blocks(sample.cells[column])
        if in_blocks(sample.cells[column]):
            return True
        # Objects are numbered afresh in each image, and among very many measurements some are even by chance.
        is_counter = is_cyclic(numbers[:HEAD]) and "image" not in self.roles
        # Without a time, the column may be one, which has many levels.
        has_few_levels = len(set(known)) <= _MOST_LEVELS or not self.has_time
        # `sample.cells` has an entry for each unused column.
        is_telling = not self.values and has_few_levels and len(sample.cells) <= _MOST_JUDGED
        return is_counter or (is_telling and is_even(numbers))

    def _as_cause_of_repeats(self, repeats: Sample, column: int) -> str:
        """Doubt a column that tells apart the rows that seemed to be repeats."""
        if self.values:
            is_cause = not self._is_named(column, _REPEATS) and is_crossed(repeats, column)
            advice = "tells apart rows that were taken for replicates. Name it as x, species, experiment or replicate"
        else:
            is_cause = self.has_time and separates(repeats, column) and repeats.has_few_values(column)
            advice = "tells apart rows that share a track and a time. Give image = {}"
        return advice if is_cause else ""

    def as_second_time(self, column: int) -> str:
        """Doubt a second column of times, unless it says nothing that the first does not.

        The two are compared within each group of labels, such as a track. A column of frames also settles
        `piece.calibrated`: whether the times are more than the frames' numbers.
        """
        piece, sample = self.piece, self.sample
        other, unit = sample.numbers(column), unit_in(self.table.heading(column), TIMES)
        # In seconds: the column's unit, and the resolution to which it is written.
        size = step = _seconds(unit)
        if piece.is_dated(column) and not np.isfinite(other).any():
            try:
                other, size = (
                    moments([cell or "" for cell in sample.cells[column]], piece.options.time_format)[0],
                    _MICROSECOND,
                )
            except BadNumber:
                # Dates that are in doubt still show whether rows of one time were taken on one day.
                other = pd.factorize(np.array(sample.cells[column], object))[0].astype(float)
            step = _MINUTE if any(":" in (cell or "") for cell in sample.cells[column]) else _DAY
        own, own_size = sample.frame["time"].to_numpy(), _seconds(piece.units["time"])
        # Some trackers fill the column of times with the frames, counted from 0 or 1, and still call them seconds.
        if unit == "frame" and piece.units["time"] != "frame":
            piece.calibrated = not np.isin(np.unique(own - other), (-1, 0, 1)).all()
        # A time that the user has named is not doubted.
        if "time" in piece.given:
            return ""
        keys = list(sample.frame.select_dtypes("category"))
        groups = sample.frame.groupby(keys, observed=True, dropna=False).indices.values() if keys else [slice(None)]
        for rows in groups:
            known = np.isfinite(other[rows])
            if _disagree(own[rows][known], own_size, other[rows][known], size, step):
                first = self.table.argument(piece.times[0])
                return (
                    f"does not agree with the time in {first}. Name one as time, add them with time = [{{}}, {first}]"
                )
        return ""


def _disagree(own: np.ndarray, own_size: float, other: np.ndarray, other_size: float, resolution: float) -> bool:
    """Whether two columns of times tell different stories.

    Each has a unit of that size in seconds, or NaN if it is unknown. The other was written to this `resolution`.
    """
    order = np.lexsort((other, own))
    own_steps, other_steps = np.diff(own[order]), np.diff(other[order])
    drift = np.ptp(own * own_size - other * other_size) if len(own) else 0
    if drift < _HARMLESS_DRIFT * own_size * np.min(own_steps[own_steps > 0], initial=np.inf):
        return False
    runs_backwards = (other_steps < 0).any()
    parts_equal_times = (other_steps[own_steps == 0] != 0).any()
    return bool(runs_backwards or parts_equal_times or drift >= max(resolution, own_size))


def _seconds(unit: str) -> float:
    """The size of a unit of time, or NaN if it has none."""
    return _MICROSECOND if unit in (DATES, CLOCK) else float(size_of(unit, TIMES) or "nan")
