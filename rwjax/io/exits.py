"""Reading the times at which single agents left, into the table that `fit` takes as exit times.

Each file or sheet is a `Piece`, whose `roles` say which column is read as time, censored and so on, and whose `frame`
has those columns. Its `table` is the file's text, and its `account` collects the warnings for the user. An agent is
*censored* if it had not left when it was last observed.
"""

from collections.abc import Sequence

import pandas as pd

from ..core.errors import InputError
from .account import Account
from .joining import join, read_options, timed
from .measurements import USUAL_NAMES as OF_MEASUREMENTS
from .names import Column, Names, names_for
from .pieces import Piece, Where
from .series import Paths, Sheets, open_parts
from .sheets import Layout
from .units import TIMES
from .unused import mark_columns, review_columns

_LABELS = ("species", "replicate", "experiment")
USUAL_NAMES = {
    "time": Names(("exit time", "first passage time", "time", "t", "duration", "lifetime"), (), tuple(TIMES)),
    "censored": Names(("censored",)),
    "exited": Names(("exited", "event")),
    "last_seen": Names(("last seen",)),
    **{role: OF_MEASUREMENTS[role] for role in _LABELS},
}
_FLAGS = dict.fromkeys(("1", "1.0", "true", "yes", "y"), True) | dict.fromkeys(("0", "0.0", "false", "no", "n"), False)


def read_exit_times(
    path: Paths,
    *,
    time: Column | None = None,
    censored: Column | None = None,
    exited: Column | None = None,
    last_seen: Column | None = None,
    species: Column | None = None,
    replicate: Column | None = None,
    experiment: Column | None = None,
    sheet: Sheets | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    time_unit: str | None = None,
    ignore: Column | Sequence[Column] | None = None,
    where: Where | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each agent: when it left, or when it was last seen if it had not.

    Columns are given as for [`read_measurements`][rwjax.read_measurements], and one with a usual name need not be.

    Args:
        path: A file, or a list of files that are experiments.
        time: The column of times since the start, such as "Exit time (min)".
        censored: A column that is 1, true or yes for an agent that was still inside at its time.
        exited: In its place, a column that is 1, true or yes for an agent that was seen to leave, such as "Event".
        last_seen: For agents that are seen only in frames: the column with the time of the last that they were in.
        species: The column that names each agent's species.
        replicate: The column that tells wells of one experiment apart.
        experiment: The column that tells conditions apart.
        sheet: The name or position of a workbook's sheet, or a list of them.
        decimal: "." or ",", for a file whose numbers are ambiguous.
        encoding: The code page of a text file that is not Unicode. By default it is guessed.
        separator: The sign between cells, or "tab" or "space". By default the file's rows decide.
        time_unit: The unit of the result's times, such as "h". A column in another known unit is converted.
        ignore: Columns to leave out without a warning, even if they have a usual name.
        where: The rows to keep, as the value or values of a column.

    Returns:
        A table for `fit(..., {"exit_times": table})`, with the columns time and censored, and last_seen, species,
            replicate and experiment where the file has them. `attrs["reading"]` says how it was read.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("exits.csv").write_text("Exit time (min),Event\\n90,1\\n150,1\\n240,0\\n")
        >>> rw.read_exit_times("exits.csv", time_unit="h")
           time  censored
        0   1.5     False
        1   2.5     False
        2   4.0      True
    """
    # Each None is an option of other readers, such as length_unit, that this one lacks.
    options, account = read_options(time_unit, None, None, ignore, where, None, None, None), Account()
    given = {"time": time, "censored": censored, "exited": exited, "last_seen": last_seen}
    given |= {"species": species, "replicate": replicate, "experiment": experiment}
    # The headings to look for help to guess the separator and the code page. False says never to transpose the table.
    wanted = [names_for(column, USUAL_NAMES[role]) for role, column in given.items()]
    parts = open_parts(path, sheet, Layout(separator, decimal, encoding, False), wanted, account)
    pieces = [Piece(part, options, account) for part in parts]
    for piece in pieces:
        _read(piece, given)
    # Several files or sheets become experiments. `timed` converts the times to `time_unit`, and returns their unit.
    frame, units = join(pieces, apart="experiment")
    units["time"] = timed(frame, units["time"], pieces[0])
    if "last_seen" in frame:
        # `_read` left last_seen as a share of the time, which is now in its final unit.
        # Rounding makes one agent's last frame the very time of another's first frame outside.
        frame["last_seen"] = (frame["last_seen"] * frame["time"]).map(lambda value: float(f"{value:.14g}"))
        frame["time"] = frame["time"].map(lambda value: float(f"{value:.14g}"))
    columns = [name for name in ("time", "censored", "last_seen", *_LABELS) if name in frame]
    return account.attach(frame[columns].astype({"censored": bool}).reset_index(drop=True), units)


def _read(piece: Piece, given: dict[str, Column | None]) -> None:
    """Read one file or sheet into the piece's frame. `given` has the user's column for each role, or None.

    last_seen is kept as a share of the time, which no later change of unit alters. If no column says who is censored,
    any column with just two values brings a warning.
    """
    table = piece.table
    piece.choose(given, USUAL_NAMES)
    # `times` has the columns that were chosen as the time. Without one, `need` raises the error.
    if not piece.times:
        table.need("time", None)
    if piece.is_dated(piece.times[0]):
        raise InputError(
            f"{table.name}: exit times count from the start, but these are dates or clock times. Subtract it."
        )
    flags = [role for role in ("censored", "exited") if role in piece.roles]
    if len(flags) > 1:
        raise InputError(f"{table.name} has a column for censored and one for exited. Leave one out with ignore.")
    # `marks` has the text of columns that may flag rows, such as a status, for the report of unused columns.
    marks = piece.read(["last_seen"], watched=mark_columns(piece))
    # It refuses an empty cell in these columns.
    piece.require([role for role in piece.roles if role != "last_seen"])
    frame = piece.frame
    if "last_seen" in frame:
        if piece.unit_of(piece.roles["last_seen"], TIMES) not in ("", piece.units["time"]):
            raise InputError(f"{table.name}: last_seen and the time are in different units. Write them in one.")
        frame["last_seen"] /= frame["time"]
    if "exited" in flags:
        frame["censored"] = ~_truths(piece, "exited")
    else:
        frame["censored"] = _truths(piece, "censored") if flags else False
    piece.account.columns["censored"] = table.called(piece.roles[flags[0]]) if flags else "no column, so none is"
    for column in () if flags else piece.unused:
        if len(set(table.first_cells(column, len(frame)))) == 2:
            # It becomes a warning, in which each {} is the column as the user would give it.
            doubt = "may mark the agents that had not left. Name it with censored = {} or exited = {}"
            piece.account.leave_out(table.name, table.called(column), table.argument(column), "", doubt)
    # It records why each unused column is left out. The names serve to spot a second column of times.
    review_columns(piece, marks, USUAL_NAMES["time"])


def _truths(piece: Piece, role: str) -> pd.Series:
    found = piece.frame[role].astype(str).str.lower().map(_FLAGS)
    if found.isna().any():
        place = piece.table.place(found.isna().idxmax(), piece.roles[role])
        raise InputError(f"{place}: {role} must be 1 or 0, true or false, or yes or no. Correct it.")
    return found.astype(bool)
