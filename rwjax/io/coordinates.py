"""Reading the positions of cells, plants or animals, with their times and tracks.

Each file or sheet is a `Piece`, whose `roles` say which column is read as x, time, track and so on, and whose `frame`
has those columns. Its `given` roles are those whose columns the user named, and all others are guessed from headings,
which are either *sure* or only *likely*. Its `table` is the file's text, and its `account` collects the notes and
warnings for the user. A *trait* is a further number of each agent, such as its size.
"""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from ..core.domain import AXES
from ..core.errors import InputError, positive_number
from .account import Account
from .blocks import mention_skipped_rows, separate_blocks
from .detections import drop_failed_fixes, drop_made_up, made_up_columns
from .globe import from_globe
from .joining import converted, join, read_options, require_flags, timed
from .labels import in_order, unassigned
from .names import LIKELY_TIMES, TRAIT, Column, Names, differ_in_one_part, names_for, stem, words
from .numbers import is_number, rough_numbers
from .pieces import Piece, Where
from .series import Paths, Sheets, open_parts
from .sheets import HEAD, Layout
from .tables import Table
from .traits import Traits, columns_by_trait, named_traits, note_units
from .units import LENGTHS, TIMES, ratio, rescaled, size_of
from .unused import mark_columns, review_columns

# Headings of a coordinate, with {} for the axis: those that leave no doubt, and those that are only likely.
_SURE_AXES = (
    *("{}", "position {}", "location center {}", "areashape center {}", "centroid {}"),
    *("center {}", "centre {}", "pos {}", "{} position", "{} coordinate", "{}m"),
)
_LIKELY_AXES = ("{} pos", "{} coord", "{} centroid", "{} center", "{} centre", "{} location", "location {}", "g{}")
_GLOBE = {"x": ("location long", "longitude", "long", "lon", "lng"), "y": ("location lat", "latitude", "lat"), "z": ()}
_MAPS = {
    "x": ("utm easting", "easting", "utm x", "x utm"),
    "y": ("utm northing", "northing", "utm y", "y utm"),
    "z": (),
}
_MARKERS = {"x": ("marker x",), "y": ("marker y",), "z": ()}
USUAL_NAMES = {
    **{
        axis: Names(
            tuple(name.format(axis) for name in _SURE_AXES),
            (*(name.format(axis) for name in _LIKELY_AXES), *_MARKERS[axis], *_MAPS[axis], *_GLOBE[axis]),
            tuple(LENGTHS),
        )
        for axis in AXES
    },
    "time": Names(("position t", "time", "t", "frame", "slice n°"), LIKELY_TIMES, tuple(TIMES)),
    "track": Names(
        ("track", "track id", "trajectory", "particle", "track n°", "trackobjects label"),
        (
            *("track number", "track no", "track nr", "track index", "trajectory id", "id of track", "tid"),
            *("tracking id", "animal id", "individual local identifier"),
        ),
    ),
    "species": Names(("species", "cell type"), ("classification", "class")),
    "image": Names(("image", "image number", "slice")),
    "experiment": Names(("experiment",), ("condition", "treatment")),
}
# QuPath's own name for the detections that it has given no class.
_UNCLASSIFIED = "Unclassified"


def read_coordinates(
    path: Paths,
    *,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    time: Column | Sequence[Column] | None = None,
    track: Column | None = None,
    species: Column | None = None,
    image: Column | None = None,
    experiment: Column | None = None,
    scale: float = 1.0,
    time_scale: float = 1.0,
    sheet: Sheets | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    transpose: bool | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    length_unit: str | None = None,
    ignore: Column | Sequence[Column] | None = None,
    where: Where | None = None,
    drop_missing: bool | None = None,
    match_case: bool | None = None,
    stacked: bool | None = None,
    traits: Traits | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each agent at each time, such as an export of TrackMate, Imaris or CellProfiler.

    It takes the files that [`read_measurements`][rwjax.read_measurements] takes, and the XML of TrackMate, Icy and
    Fiji's Cell Counter. Columns are given and guessed in the same way.

    Args:
        path: A file, or several: a list, a pattern such as `"day*.csv"`, or a dict by time.
        x: The column of the first coordinate.
        y: That of the second.
        z: That of the third. One that never varies is left out unless it is given here.
        time: The column of times or frames, or a list of columns that add up to the time.
        track: The column that names the agent which a row belongs to.
        species: The column that names its species.
        image: The column that tells separate fields of view or plots apart.
        experiment: The column that tells conditions apart, which no statistic of the table pools.
        scale: The length of one unit of the file's coordinates, such as micrometres per pixel.
        time_scale: The duration of one unit of the file's times, such as hours per frame.
        sheet: A workbook's sheet, a list of them, or a dict of them by time.
        decimal: "." or ",", for a file whose numbers are ambiguous.
        encoding: The code page of a text file that is not Unicode.
        separator: The sign between cells, or "tab" or "space".
        transpose: Whether the names stand in the first column.
        time_unit: The unit of the result's times, as for `read_measurements`. With a `time_scale` it only names it.
        time_format: How dates are written, as for `read_measurements`.
        length_unit: The unit of the result's positions. With a `scale` it only names it. Given one, longitudes and
            latitudes are projected onto a plane about their centre.
        ignore: Columns to leave out without a warning.
        where: The rows to keep, as the value or values of a column: `{"status": "alive"}`.
        drop_missing: Whether rows without a position, failed fixes and points that a tracker marks as dummies are
            left out or refused. By default they go, with a warning.
        match_case: Whether names that differ only in case are different.
        stacked: Whether blocks of rows, under a repeated header or a comment or after an empty row, are separate
            images. By default those with titles are, and a warning says how any others in doubt were read.
        traits: Columns of numbers to keep, for [`start_from`][rwjax.start_from] to give to an `AgentModel`: a list of
            their names, or a dict of them by trait, such as `{"size": "Area"}`. They are never scaled or converted.

    Returns:
        A table with the columns x, y, z, time, track, species, image and experiment, as far as the file has them, and
            one for each trait, in sorted rows. A detection that belongs to no track, such as one numbered −1, has a
            missing track. `attrs["reading"]` says how they were read. A point pattern of R's `spatial` package has its
            window in `attrs["window"]`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("tracks.csv").write_text("track,frame,x,y\\n1,0,10,10\\n1,1,13,14\\n")
        >>> rw.read_coordinates("tracks.csv", scale=2.0, time_scale=0.5)
              x     y  time  track
        0  20.0  20.0   0.0      1
        1  26.0  28.0   0.5      1
    """
    for name, factor in (("scale", scale), ("time_scale", time_scale)):
        positive_number(name, factor)
    require_flags(transpose=transpose)
    options = read_options(
        time_unit, length_unit, time_format, ignore, where, drop_missing, match_case, stacked, scale, time_scale
    )
    given = {"x": x, "y": y, "z": z, "time": time, "track": track, "species": species, "image": image}
    given["experiment"] = experiment
    by_trait = columns_by_trait(traits)
    given |= {TRAIT + name: column for name, column in by_trait.items()}
    # The names that each column may have, by which the row of the header is found.
    wanted = [names_for(column, USUAL_NAMES.get(role, Names(()))) for role, column in given.items()]
    account = Account()
    # A part is the table of one file or sheet, with any time that its name or its key in a dict gives it.
    parts = open_parts(path, sheet, Layout(separator, decimal, encoding, transpose), wanted, account)
    pieces = [Piece(part, options, account) for part in parts]
    windows = [_read(piece, dict(given)) for piece in pieces]
    _drop_constants(pieces)
    _check_mixed_degrees(pieces)
    # Files that time does not tell apart become separate images.
    frame, units = join(pieces, apart="image")
    units |= _lengths(frame, units, pieces[0])
    if "time" in frame:
        # The times are converted in place, and dates are counted from the earliest.
        units["time"] = timed(frame, units["time"], pieces[0])
    frame = named_traits(_tidy(frame, account), units, pieces[0])
    if windows[0] and windows.count(windows[0]) == len(windows):
        frame.attrs["window"] = tuple((low * scale, high * scale) for low, high in windows[0])
    frame = account.attach(frame, units)
    if by_trait:
        frame.attrs["reading"]["traits"] = list(by_trait)
    return frame


def _read(piece: Piece, given: dict[str, object]) -> list[tuple[float, float]] | None:
    """Read one table into the piece's frame, and account for its other columns and for the rows that are dropped.

    `given` has the user's column for each role, or None. Returns the window, as (low, high) for x and for y, if the
    file is a point pattern of R's package spatial, and otherwise None.
    """
    table = piece.table
    pattern = spatial_header(table)
    # One or two columns without headings are x and y. A given column is counted from 1, as a user would.
    if not table.header and table.width <= 2 and all(column is None for column in given.values()):
        given |= {axis: k for k, axis in enumerate(AXES[: table.width], 1)}
    piece.choose(given, USUAL_NAMES)
    _settle(piece)
    # Columns in which a tracker flags the points that it interpolated. `marks` will have their text, and that of other
    # columns that may flag rows, such as a status.
    made_up = made_up_columns(piece)
    traits = [role for role in given if role.startswith(TRAIT)]
    marks = piece.read([*AXES, *traits], watched=list(dict.fromkeys([*made_up, *mark_columns(piece)])))
    note_units(piece)
    for role in [role for role in piece.roles if role not in (*piece.given, "x", "y")]:
        if not piece.frame[role].notna().any():
            piece.forget(role, "as it is empty")
    frame, rows = piece.frame, len(piece.frame)
    if "z" in piece.roles.keys() - piece.given and frame["z"].min() == frame["z"].max():
        # A flat z may have gaps. It stays until all files are known to have it at one height.
        frame["z"] = frame["z"].min()
    _settle_labels(piece)
    mention_skipped_rows(piece)
    # Tables that are stacked in one file may become separate images or times.
    separate_blocks(piece, "image")
    drop_made_up(piece, marks[made_up])
    piece.drop_unplaced(AXES)
    # A failed fix is a placeholder where a position was not found. `require` then refuses any empty cell.
    drop_failed_fixes(piece, _is_geographic(piece), _is_on_map(piece))
    piece.require([role for role in piece.roles if role not in ("track", *traits)])
    if pattern and pattern[0] != rows:
        raise InputError(f"{table.name} announces {pattern[0]} points and has {rows}. Mend its first line.")
    # The account is told why each other column was left out, with a warning if it may matter.
    review_columns(piece, piece.kept(marks), USUAL_NAMES["time"])
    ends = [piece.body.header_number(k, cell) for k, cell in enumerate(pattern[1])] if pattern else []
    return [(ends[0], ends[1]), (ends[2], ends[3])] if ends else None


def _is_likely(piece: Piece, role: str) -> bool:
    """Whether a role's column was found by a name that is only a likely one."""
    return role in piece.roles.keys() - piece.given and not piece.table.is_surely(piece.roles[role], USUAL_NAMES[role])


def _settle(piece: Piece) -> None:
    """Take back the guessed columns that their cells speak against, and add the axes that are named like x."""
    table, roles = piece.table, piece.roles
    for axis in AXES:
        is_lone_latitude = axis == "y" and _on_globe(piece, "y") and not _on_globe(piece, "x")
        if _is_likely(piece, axis) and (not table.holds_numbers(roles[axis]) or is_lone_latitude):
            del roles[axis]
    if "x" not in roles:
        # With no column to look for, this raises the error that asks the user to name one.
        table.need("x", None)
    for axis in ("y", "z"):
        # A twin is an unused column that is headed as x is, but for the letter: "Box Y" beside "Box X".
        headings = _with_x_as(axis, table.heading(roles["x"]))
        twins = [k for heading in headings for k in table.index.named(heading) if k in piece.unused]
        if (axis not in roles or _is_likely(piece, axis)) and twins and table.holds_numbers(twins[0]):
            roles[axis] = twins[0]
    if "z" in roles and "y" not in roles:
        table.need("y", None)
    if "y" in roles and "z" not in roles and (third := _third_numbered_axis(piece)) is not None:
        roles["z"] = third
    if _is_likely(piece, "species") and table.holds_numbers(roles["species"]):
        del roles["species"]
    if _is_likely(piece, "time"):
        # Where no track asks for a time, a date is as likely that of measuring each tree in one census.
        is_date = piece.is_dated(roles["time"]) or "date" in words(table.heading(roles["time"]))
        if is_date and "track" not in roles and not piece.options.time_unit:
            piece.set_times([])  # No column is read as the time.


def _with_x_as(axis: str, heading: str) -> list[str]:
    """The heading with each of its first few x's in turn as another axis: "Box X" gives "Boy X" and "Box Y"."""
    letters = {"x": axis, "X": axis.upper()}
    return [heading[:k] + letters[old] + heading[k + 1 :] for k, old in enumerate(heading) if old in letters][:9]


def _third_numbered_axis(piece: Piece) -> int | None:
    """The centroid-0 beside an x and a y that are centroid-2 and centroid-1, unless it may as well count frames."""
    table = piece.table
    axes = [table.heading(piece.roles[axis]) for axis in "xy"]
    numbered = [k for k in piece.unused if differ_in_one_part([*axes, table.heading(k)]) and table.holds_numbers(k)]
    if len(numbered) != 1 or any(words(heading) != words(table.heading(numbered[0])) for heading in axes):
        return None
    may_be_frames = not piece.times and not (rough_numbers(table.first_cells(numbered[0], HEAD)) % 1).any()
    return None if may_be_frames else numbered[0]


def _settle_labels(piece: Piece) -> None:
    """Deal with empty cells among classes and conditions. In any other column of labels they are refused."""
    frame, roles = piece.frame, piece.roles
    if "experiment" in roles.keys() - piece.given and frame["experiment"].hasnans:
        del roles["experiment"], frame["experiment"]
    is_class = "species" in roles and stem(piece.table.heading(roles["species"])) in USUAL_NAMES["species"].likely
    if is_class and (missing := frame["species"].isna().sum()):
        names = frame["species"].cat.categories.union([_UNCLASSIFIED], sort=False)
        frame["species"] = frame["species"].cat.set_categories(names).fillna(_UNCLASSIFIED)
        piece.account.note(f"{piece.table.name}: {missing:,} rows without a class have the species {_UNCLASSIFIED!r}.")


def _on_globe(piece: Piece, axis: str) -> bool:
    """Whether x is named as a longitude, or y as a latitude."""
    return axis in piece.roles and not set(_GLOBE[axis]).isdisjoint(words(piece.table.heading(piece.roles[axis])))


def _is_geographic(piece: Piece) -> bool:
    return _on_globe(piece, "x") and _on_globe(piece, "y")


def _check_mixed_degrees(pieces: Sequence[Piece]) -> None:
    """Refuse longitudes and latitudes beside a file in a unit of length, and warn of them beside any other.

    The joined table has one unit for all its rows.
    """
    in_degrees = [_is_geographic(piece) and not size_of(piece.units["x"], LENGTHS) for piece in pieces]
    if all(in_degrees) or not any(in_degrees):
        return
    geographic = pieces[in_degrees.index(True)]
    others = [piece for piece, is_in_degrees in zip(pieces, in_degrees, strict=True) if not is_in_degrees]
    for other in others:
        for axis in "xy":
            if (unit := other.units.get(axis, "")) == "pixel" or size_of(unit, LENGTHS):
                raise InputError(
                    f"{geographic.table.name} has longitudes and latitudes and {other.table.name} has {axis} in "
                    f"{unit}, so they cannot share one table. Read the files apart, or put all on one map first."
                )
    geographic.account.warn(
        f"{geographic.table.name} has longitudes and latitudes and {others[0].table.name} has other coordinates, but "
        "all were taken to be in one unit. If all are degrees, head them alike. If not, read the files apart."
    )


def _is_on_map(piece: Piece) -> bool:
    return bool(re.match("utm|easting", stem(piece.table.heading(piece.roles["x"]))))


def _drop_constants(pieces: Sequence[Piece]) -> None:
    """Leave out a z or an experiment that never varies, and likewise a time or a species of a likely name."""
    for role in ("z", "time", "species", "experiment"):
        own = [piece for piece in pieces if role in piece.roles.keys() - piece.given]
        if role in ("time", "species"):
            own = [piece for piece in own if _is_likely(piece, role)]
        columns = [piece.frame[role] for piece in own]
        if len({cell for column in columns for cell in column.iloc[:1]}) == 1 and all(map(_is_constant, columns)):
            for piece in own:
                piece.forget(role, "as it never varies")


def _is_constant(column: pd.Series) -> bool:
    return bool((column == column.iloc[0]).all())


def _lengths(frame: pd.DataFrame, units: Mapping[str, str], piece: Piece) -> dict[str, str]:
    """Bring all axes of the frame to one unit, as far as theirs are known, and return the unit of each.

    Degrees are projected, a map's coordinates are in metres, and an axis without a unit takes that of another. Last
    comes the scale or the unit that the user asked for. `units` has the unit that the files gave each column, or "".
    `piece` is the first file, whose headings stand for all. `size_of` gives a unit in metres, or None if it is no
    fixed length.
    """
    account, axes = piece.account, [axis for axis in AXES if axis in frame]
    own = {axis: units.get(axis, "") for axis in axes}
    if _is_geographic(piece) and not size_of(own["x"], LENGTHS):
        # A user who gives a scale turns the degrees into lengths by that, so they are not projected.
        is_scaled = piece.options.scale != 1
        unit = "degree" if is_scaled else from_globe(frame, piece.options.length_unit, piece.table.name, account)
        own |= dict.fromkeys("xy", unit)
    elif _is_on_map(piece) and not own["x"]:
        own |= {axis: own[axis] or "m" for axis in axes[:2]}
    known = next((unit for unit in own.values() if size_of(unit, LENGTHS)), "")
    for axis in (axis for axis in axes if known and not own[axis]):
        own[axis] = known
        account.note(f"The file gives {axis} no unit. It was taken to be in {known}, as another axis is.")
    for axis in (axis for axis in axes[1:] if own[axis] and own["x"] and own[axis] != own["x"]):
        said = f"{piece.table.name}: x is in {own['x']} and {axis} in {own[axis]}"
        if factor := ratio(own[axis], own["x"]):
            frame[axis], own[axis] = rescaled(frame[axis].to_numpy(), factor), own["x"]
            account.note(f"{said}, which was converted.")
        elif not {"x", axis} <= piece.given:
            account.warn(f"{said}. Name columns of one unit as x and {axis}.")
    # A scale on positions that are already in microns or the like is probably a slip, and may bring a warning.
    calibrated = bool(size_of(own["x"], LENGTHS))
    return {axis: converted(frame, axis, own[axis], piece, calibrated and axis == "x") for axis in axes}


def spatial_header(table: Table) -> tuple[int, list[str]] | None:
    """The count and the window's ends of a point pattern of R's package spatial, or None for any other file.

    It begins with three lines, which the table then skips: the count, a name, and the window with a scale.
    """
    rows = [(k, row) for k, row in enumerate(table.head, 1) if any(cell.strip() for cell in row)][:3]
    if len(rows) < 3 or table.sure_matches or not table.sheet.spaced:
        return None
    (_, count), (_, name), (last, window) = rows
    if len(count) != 1 or not count[0].isdecimal() or all(map(is_number, name)):
        return None
    if len(window) != 5 or not all(map(is_number, window)):
        return None
    table.head_by(last, width=2)
    return int(count[0]), window[:4]


def _tidy(frame: pd.DataFrame, account: Account) -> pd.DataFrame:
    """The table in sorted rows, with only its roles and traits. A track that stands for none, as −1 does, is NaN."""
    if "species" in frame:
        frame["species"] = frame["species"].astype(str)
    if "track" in frame and (marks := unassigned(frame)):
        frame["track"] = frame["track"].mask(frame["track"].isin(marks))
        said = f"The track {' or '.join(map(repr, marks))} was taken to mark detections that are unassigned"
        if marks == [0]:
            account.warn(f"{account.files[0]}: {said}, as it has several at one time. If it is a track, renumber it.")
        else:
            account.note(f"{said}.")
    if "track" in frame and (loose := frame["track"].isna().sum()):
        account.note(f"Rows that belong to no track: {loose:,}.")
    keys = [key for key in ("experiment", "image", "track", "time", "species") if key in frame]
    kept = [*(role for role in USUAL_NAMES if role in frame), *(role for role in frame if role.startswith(TRAIT))]
    return in_order(frame[kept], keys, [axis for axis in AXES if axis in frame])
