"""Reading counts or densities over time and space into the tidy table that `fit` takes.

Each file or sheet is a `Piece`, whose `roles` say which column is read as time, x, species and so on, and whose `frame`
has those columns. A `Value` is a column of values, with what they have in common, such as the time that heads it.
A piece's `table` is the file's text, and its `account` collects the notes and warnings for the user. A table is *wide*
if it has a column of values for each time, position or replicate. `PER_VALUE` are a fit's sd, trials and scale.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.errors import InputError, choice
from .account import Account, listing
from .blocks import has_timed_title, mention_skipped_rows, separate_blocks
from .joining import converted, join, read_options, require_flags, timed
from .labels import named_apart, ordering
from .names import LIKELY_TIMES, OF_BINS, OF_MEASURING, PER_VALUE, RESERVED, Column, Names, names_for
from .per_value import find_measuring, find_per_value, keep_shared, keep_usable
from .pieces import Piece, Where
from .series import Paths, Sheets, open_parts
from .sheets import HEAD, Layout
from .units import LENGTHS, TIMES
from .unused import mark_columns, review_columns
from .values import (
    USUAL_VALUES,
    Value,
    asked_values,
    counts_rows,
    drop_other_rows,
    find_numbered_header,
    free_columns,
    headed_by_times,
    value_column,
    wide_values,
)

USUAL_NAMES = {
    "time": Names(
        ("time", "t", "times", "time point", "hours", "hour", "days", "day", "minutes", "year"),
        LIKELY_TIMES,
        tuple(TIMES),
    ),
    "x": Names(
        ("x", "position", "distance", "position x", "x position"), ("pos", "x pos", "x coordinate"), tuple(LENGTHS)
    ),
    "species": Names(("species", "cell type")),
    "replicate": Names(("replicate", "rep", "repeat")),
    "experiment": Names(("experiment", "condition", "treatment")),
}
_LABELS = ("species", "replicate", "experiment")
_ORDER = ("experiment", "species", "replicate", "time", "x")


def read_measurements(
    path: Paths,
    *,
    time: Column | Sequence[Column] | None = None,
    x: Column | None = None,
    value: Column | Sequence[Column] | Mapping[str, Column | Sequence[Column]] | None = None,
    species: Column | None = None,
    replicate: Column | None = None,
    experiment: Column | None = None,
    parameters: str | Sequence[str] | Mapping[str, Column] | None = None,
    replicates: str | None = None,
    wide: str | None = None,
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
) -> pd.DataFrame:
    """Read counts or densities from a CSV, TSV, whitespace table or Excel workbook, long or wide, plain or gzipped.

    A column is given by its name, in any letter case and with or without its unit, or by its position from 1. One with
    a usual name need not be given. A guess that could be wrong gives a warning, with the argument that settles it.

    Args:
        path: A file, or several: a list, a pattern such as `"day*.csv"`, or a dict by time.
        time: The column of times, or a list of columns that add up to the time, such as `["Day", "Hour"]`.
        x: The column of positions. Without one, the values are populations.
        value: A column, a list of columns that are replicates, or a dict of either by species.
        species: The column that names each row's species.
        replicate: The column that tells wells or plots of one experiment apart.
        experiment: The column that tells conditions apart.
        parameters: Columns that set a model's parameters for their rows in a fit: a list of the parameters' names,
            such as `["birth.p"]`, or a dict of columns by those names. Their numbers are taken as they stand. A fit's
            own "sd", "scale" and "trials" may be among them, and columns of just those names are found unasked.
        replicates: "keep" or "mean". Either also accepts repeated rows that no column tells apart. By default they
            are kept.
        wide: What heads each value column: "time", "x", "replicate", "species" or "experiment". Times are
            recognised unasked.
        sheet: The name or position of a workbook's sheet, a list of them, or a dict of them by time. By default the
            one that has such a table, or all that are named after times.
        decimal: "." or ",", for a file whose numbers are ambiguous.
        encoding: The code page of a text file that is not Unicode, such as "cp1251". By default it is guessed.
        separator: The sign between cells, or "tab" or "space". By default the file's rows decide.
        transpose: Whether the names stand in the first column, and not in the first row. By default the file decides.
        time_unit: The unit of the result's times: "µs", "ms", "s", "min", "h", "d", "week", "month" or "year". A
            column in another known unit is converted. Dates and clock times need it, and count from the earliest.
        time_format: How dates are written, such as "%d/%m/%Y %H:%M", if they are ambiguous. Numbers may be dates
            too: "excel", "unix" or "unix_ms". "number" says that they are not.
        length_unit: The unit of the result's positions: "nm", "µm" or "um", "mm", "cm", "m" or "km". A column in
            another known unit is converted.
        ignore: Columns to leave out without a warning, even if they have a usual name.
        where: The rows to keep, as the value or values of a column: `{"status": "alive"}`.
        drop_missing: Whether rows without a position are left out or refused. By default they go, with a warning.
        match_case: Whether names that differ only in case are different. By default a warning says how they were read.
        stacked: Whether blocks of rows, under a repeated header or a comment or after an empty row, are separate
            experiments. By default those with titles are, and a warning says how any others in doubt were read.

    Returns:
        A table for [`fit`][rwjax.fit], in sorted rows. It has the columns time and value (NaN where missing); x,
            species, replicate, experiment, sd, scale and trials where the file has them; and one for each of
            `parameters`. A saved `density_profile` or `mean_squared_displacement` keeps its further columns.
            `attrs["reading"]` says which column became what, what was left out, and the units.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("wells.csv").write_text("Time (h),Well A,Well B\\n0,88,90\\n12,95,99\\n")
        >>> rw.read_measurements("wells.csv", value=["Well A", "Well B"], replicates="mean")
           time  value
        0   0.0   89.0
        1  12.0   97.0
    """
    replicates = replicates and choice("replicates", replicates, ("keep", "mean"))
    wide = wide and choice("wide", wide, ("time", "x", *_LABELS))
    require_flags(transpose=transpose)
    options = read_options(time_unit, length_unit, time_format, ignore, where, drop_missing, match_case, stacked)
    given = {"time": time, "x": x, "species": species, "replicate": replicate, "experiment": experiment}
    columns = _parameter_columns(parameters)
    given |= columns
    settings = [name for name in columns if name not in PER_VALUE]
    if replicates == "mean" and (errors := columns.keys() & {"sd", "trials"}):
        raise InputError(f'The {min(errors)} of single values is not that of their mean. Give replicates = "keep".')
    account = Account()
    # The names that each column may have, by which the header and the sheet are found.
    wanted = [names_for(column, USUAL_NAMES.get(role, Names(()))) for role, column in given.items()]
    wanted += [names_for(column, Names(())) for column, _ in asked_values(value)[:HEAD]] or [USUAL_VALUES]
    # With times or positions in its header, a table may seem to lie on its side, so it is not turned unasked.
    layout = Layout(separator, decimal, encoding, False if wide in ("time", "x") and transpose is None else transpose)
    pieces = [Piece(part, options, account) for part in open_parts(path, sheet, layout, wanted, account)]
    for piece in pieces:
        _read(piece, given, value, wide, replicates, several=len(pieces) > 1)
    # An sd, trials or scale is dropped unless all pieces have it. Pieces that time does not tell apart become
    # experiments. Then times and positions are converted to the units that were asked for.
    keep_shared(pieces)
    frame, units = join(pieces, apart="experiment")
    units["time"] = timed(frame, units["time"], pieces[0])
    if "x" in frame:
        # `calibrated` only warns about a user's scale factor, which this reader does not take.
        units["x"] = converted(frame, "x", units["x"], pieces[0], calibrated=False)
    frame = _in_order(_named(frame, account), [*settings, *_ORDER], pieces, accept=bool(replicates))
    return account.attach(_tidy(frame, settings, replicates == "mean", account), units)


def _parameter_columns(given: str | Sequence[str] | Mapping[str, Column] | None) -> dict[str, Column]:
    """The column of each parameter that the file sets, from the argument `parameters` of `read_measurements`.

    A parameter cannot have the name of one of the table's own columns, such as time or species.
    """
    if given is None:
        return {}
    names = list(given) if isinstance(given, Mapping | list | tuple) else [given]
    columns: dict[str, Column] = {}
    for name in names:
        if not isinstance(name, str) or (isinstance(given, Mapping) and given[name] is None):
            raise InputError(
                f'parameters must list names, as in ["birth.p"], or give their columns, as in {{"birth.p": 3}}, '
                f"not {given!r}."
            )
        if name in (*RESERVED, "repeat", "piece") and name not in PER_VALUE:
            raise InputError(f"A column named {name!r} has a meaning of its own. Give the parameter another name.")
        columns[name] = given[name] if isinstance(given, Mapping) else name
    return columns


def _read(
    piece: Piece, given: Mapping[str, object], value: object, wide: str | None, replicates: str | None, several: bool
) -> None:
    """Read one table into the piece's frame, with a row for each cell of its value columns.

    First the columns are chosen, then they are read, and last all that was left out is reported. `given` has the user's
    column for each role, or None. `value`, `wide` and `replicates` are as for `read_measurements`, and `several` says
    that there are other pieces.
    """
    table, are_replicates = piece.table, bool(replicates)
    if wide in ("time", "x"):
        find_numbered_header(table)  # A row of times or positions may have been taken for data.
    values = [Value(table.need("value", column), fixed) for column, fixed in asked_values(value)]
    piece.choose(given, USUAL_NAMES, taken={column for column, _ in values})
    _settle(piece, wide, bool(values))
    outside = piece.part.when is not None  # The time comes from the name of the file or the sheet, or from a key.
    # `part.given` says that it is the key of the user's dict, so that no times are sought in the header.
    if wide or (not piece.times and not piece.part.given and headed_by_times(table, free_columns(piece))):
        values = wide_values(piece, wide or "time", [column for column, _ in values], asked=bool(wide))
        _corner(piece, values, are_replicates)
    lacks_time = not piece.times and not outside and not (values and "time" in values[0].fixed)
    hint = " Or give the files as a dict by time." if several else ' If times head the columns, give wide = "time".'
    if lacks_time and not has_timed_title(piece):
        # This raises the error for a missing column. Titles such as "Day 3" may yet give the times, further on.
        table.need("time", None, hint=hint)
    values = values or [Value(value_column(piece), {})]
    if clash := next((role for role in values[0].fixed if role in piece.roles), None):
        raise InputError(f"The {clash} is given both by a column of {table.name} and by the value columns. Use one.")
    columns = list(dict.fromkeys(column for column, _ in values))
    piece.used.update(columns)
    # Unused columns may hold an sd, trials or scale, say how a value was measured, or mark rows that should not count.
    find_per_value(piece, columns, averaged=replicates == "mean")
    find_measuring(piece, averaged=replicates == "mean")
    marks = mark_columns(piece)
    settings = [role for role in piece.roles if role not in USUAL_NAMES]
    # This sets `piece.frame`, and gives the cells of the values and of the marks for the same rows.
    cells = piece.read(["x", *settings], columns, marks)
    piece.units |= {name: piece.unit_of_values(piece.roles[name]) for name in settings if name not in PER_VALUE}
    if not cells[columns].notna().any(axis=None):
        raise InputError(f"{table.place(table.header_row, columns[0])}: it has no numbers. Name another column.")
    # A label column that nobody filled in tells nothing apart.
    for role in [role for role in _LABELS if role in piece.roles and not piece.frame[role].notna().any()]:
        piece.forget(role, "as it is empty")
    mention_skipped_rows(piece)
    # Tables that are stacked in one sheet get the times in their titles, or become experiments.
    separate_blocks(piece, "experiment", are_replicates)
    if lacks_time and "time" not in piece.frame:
        table.need("time", None, hint=hint)
    # Rows of means or temperatures go, and so do those without a position. An sd, trials or scale that is not above 0
    # is dropped or refused, and an empty cell in any other role is refused. A saved MSD of one track has no "se".
    drop_other_rows(piece)
    piece.drop_unplaced(["x"])
    cells = piece.kept(cells)
    keep_usable(piece, cells[columns])
    piece.require([role for role in piece.roles if role not in (*PER_VALUE, "se")])
    review_columns(piece, cells[marks], USUAL_NAMES["time"], columns, are_replicates)
    piece.account.columns.setdefault("value", listing([table.called(column) for column in columns[:HEAD]], 4))
    units = {piece.unit_of_values(column) for column in columns}
    if len(units - {""}) > 1 and "species" not in values[0].fixed:
        said = f"{table.name}: the values are in {' and in '.join(sorted(units - {''}))}, and were not converted."
        piece.account.warn(f"{said} List only columns of one unit as value.")
    piece.units["value"] = units.pop() if len(units) == 1 else ""
    piece.frame = _stacked(piece.frame, cells, values)


def _settle(piece: Piece, wide: str | None, has_values: bool) -> None:
    """Take back a time or an x whose name is only a likely one, where the table speaks against it."""
    table, roles = piece.table, piece.roles
    found = {"time", "x"} & (roles.keys() - piece.given)
    guessed = {role for role in found if not table.is_surely(roles[role], USUAL_NAMES[role])}
    if "time" in guessed and (wide == "time" or (not wide and headed_by_times(table, free_columns(piece)))):
        piece.set_times([])
    if "x" in guessed:
        # Positions come again at each time. A distance that does not is itself a measurement.
        places = table.first_cells(roles["x"], HEAD)
        times = table.first_cells(piece.times[0], HEAD) if piece.times else []
        repeated = len(set(places)) < len(places) or len(set(times)) < 2
        leaves_values = has_values or bool(free_columns(piece))
        if wide == "x" or not (repeated and leaves_values and table.holds_numbers(roles["x"])):
            del piece.roles["x"]


def _corner(piece: Piece, values: Sequence[Value], are_replicates: bool) -> None:
    """In a grid of times and positions, a first column that has no usual name holds those that the header does not."""
    table = piece.table
    role = {"time": "x", "x": "time"}.get(next(iter(values[0].fixed)))
    if role is None or role in piece.roles or 0 not in piece.unused or values[0].column == 0:
        return
    if role == "time" and piece.part.when is None and (table.holds_numbers(0) or piece.is_dated(0)):
        piece.set_times([0])
    elif role == "x" and not (are_replicates or table.is_named(0) or counts_rows(table, 0)) and table.holds_numbers(0):
        piece.roles["x"] = 0
    if role in piece.roles:
        said = f"{table.name}: {table.called(0)} was read as the {role}."
        piece.account.warn(f"{said} Settle it with {role} = 1, or replicate = 1.", "corner")


def _stacked(frame: pd.DataFrame, cells: pd.DataFrame, values: Sequence[Value]) -> pd.DataFrame:
    """The frame once for each of the `values`, with that column of `cells` as `value`, and what they have in common."""
    rows = len(frame)
    frame = frame.iloc[np.tile(np.arange(rows), len(values))] if len(values) > 1 else frame
    fixed = pd.DataFrame([own for _, own in values])
    columns = {role: fixed[role].array.repeat(rows) for role in fixed}
    # Stacked tables may have been named in a role that the headings give too.
    for role in columns.keys() & set(frame.columns):
        columns[role] = named_apart(frame[role].array, pd.Series(columns[role]))
    return frame.assign(value=cells[[column for column, _ in values]].to_numpy().ravel("F"), **columns)


def _named(frame: pd.DataFrame, account: Account) -> pd.DataFrame:
    """The frame with its final labels. The "repeat" that numbers several value columns becomes the replicate."""
    if "repeat" in frame:
        repeat = frame.pop("repeat").fillna(1).astype(int)
        account.columns.setdefault("replicate", "the order of the value columns")
        frame["replicate"] = (
            frame["replicate"].astype(str) + "." + repeat.astype(str) if "replicate" in frame else repeat
        )
    if "species" in frame:
        account.columns.setdefault("species", "the keys of `value`")
        frame["species"] = frame["species"].astype(str)
    return frame.astype({key: np.int64 for key in _LABELS if key in frame and frame[key].dtype == "Int64"})


def _in_order(frame: pd.DataFrame, by: Sequence[str], pieces: Sequence[Piece], accept: bool) -> pd.DataFrame:
    """The frame sorted `by` some columns, with the rows that agree in all of them numbered as replicates.

    Such rows are refused if replicates are named already, or if an unused column may be what tells them apart. With
    `accept`, the user has said that they are replicates. The frame's index has the rows' numbers in their files, and
    its column "piece", if any, says from which of the `pieces` each came.
    """
    keys = [key for key in by if key in frame]
    order, same = ordering(frame, keys)  # `same` marks each sorted row that equals the one before.
    if not same.any():
        return frame.take(order)
    # The message names the first row in the file that repeats another, and that other.
    second = int(np.flatnonzero(same)[order[same].argmin()])
    pair = order[[second - 1, second]]
    piece, rows = pieces[frame["piece"].iloc[pair[1]] if "piece" in frame else 0], frame.index[pair].tolist()
    table, cells = piece.table, piece.body.rows_at(rows)
    differing = [k for k in piece.unused if len({row[k] for row in cells.values()}) > 1]
    said = f"{table.name}: rows {rows[0]} and {rows[1]} have the same {' and '.join(keys)}"
    said += f", but differ in {listing([table.called(k) for k in differing], 4)}." if differing else "."
    may_be_told_apart = not accept and any(map(free_columns, pieces))
    if "replicate" in frame or may_be_told_apart:
        other = "" if "replicate" in frame else ' If they are replicates, say so with replicates = "keep" or "mean".'
        if (rival := next((k for k in table.index.likely(USUAL_NAMES["time"]) if k in differing), None)) is not None:
            other += f" To add up times, give time = [{', '.join(map(table.argument, [rival, *piece.times]))}]."
        roles = "x, species, replicate or experiment, or in parameters"
        raise InputError(f"{said} Delete one, or name the column that tells them apart as {roles}.{other}")
    if not accept:
        piece.account.warn(
            f'{said} Such rows were read as replicates. Say so with replicates = "keep" or "mean", or name the column '
            "that tells them apart."
        )
    piece.account.columns["replicate"] = "the order of repeated rows"
    frame = frame.assign(replicate=frame.groupby(keys).cumcount().to_numpy() + 1)
    return frame.take(ordering(frame, [key for key in by if key in frame])[0])


def _tidy(frame: pd.DataFrame, settings: Sequence[str], average: bool, account: Account) -> pd.DataFrame:
    """The frame with its columns in order and, with `average`, the mean of replicates in their place.

    `settings` are the columns of parameters. `OF_BINS` and `OF_MEASURING` name the columns that say how a value was
    measured, such as the sides of its bin. After averaging, `attrs["realisations"]` is the median number of replicates.
    """
    frame = frame.reset_index(drop=True)
    if missing := frame["value"].isna().sum():
        account.note(f"Values that are missing: {missing:,} of {len(frame):,}.")
    if average and "replicate" in frame:
        keys = [key for key in (*settings, *_ORDER) if key in frame and key != "replicate"]
        # The mean of values on several scales has the mean of those scales.
        scales = {name: frame[name].where(frame["value"].notna()) for name in ("scale", *OF_BINS) if name in frame}
        groups = frame.assign(**scales).groupby(keys, as_index=False)[["value", *scales]]
        frame = groups.mean()
        frame.attrs["realisations"] = max(1, int(groups.count()["value"].median()))
        account.note(f"Each value is the mean of its replicates that are not missing ({account.columns['replicate']}).")
    columns = dict.fromkeys(("time", "x", "value", *_LABELS, *PER_VALUE, *settings, *OF_MEASURING))
    return frame[[key for key in columns if key in frame]]
