"""The columns that a fit takes for each value: sd, scale and trials, and those that say how it was measured.

A `piece` is one file or sheet, whose `roles` say which column is read as what. `values` are its measured columns, and
`averaged` says that the user asked for the mean of replicates.
"""

from collections.abc import Sequence

import pandas as pd

from ..core.errors import InputError
from .account import lacks_column
from .names import ERRORS, OF_BINS, OF_MEASURING, PER_VALUE, fold, in_brackets, stem, words
from .numbers import is_number
from .pieces import Piece
from .sheets import HEAD


def find_per_value(piece: Piece, values: Sequence[int], averaged: bool) -> None:
    """Give these roles to the unused columns of just their names, where that is surely what a fit should take."""
    table = piece.table
    for column in piece.unused:
        heading = table.heading(column)
        role = "sd" if stem(heading) in ("sd", "standarddeviation") else fold(heading)
        if role not in PER_VALUE or role in piece.roles or (averaged and role != "scale"):
            continue
        cells = table.first_cells(column, HEAD)
        if cells and all(map(is_number, cells)) and (role != "sd" or _is_error_of_value(piece, column, values)):
            piece.roles[role] = column


def find_measuring(piece: Piece, averaged: bool) -> None:
    """Give their roles to the columns of a saved `density_profile` or `mean_squared_displacement`."""
    known = {stem(name): name for name in OF_MEASURING}
    headings = {known.get(stem(piece.table.heading(column))): column for column in piece.unused}
    names = OF_BINS if "bin_x" in headings else OF_MEASURING if "lag_frames" in headings else ()
    if averaged and "lag_frames" in headings:
        raise InputError('The MSDs of different tracks cannot be averaged for a fit. Give replicates = "keep".')
    piece.roles.update({name: headings[name] for name in names if name in headings})


def _is_error_of_value(piece: Piece, column: int, values: Sequence[int]) -> bool:
    """Beside replicates, their number or a standard error, an sd is their scatter, and not the error of their mean."""
    table = piece.table
    others = [table.heading(k) for k in piece.unused if k != column]
    if len(values) > 1 or any(stem(name) == "n" or ERRORS.intersection(words(name)) for name in others):
        return False
    return in_brackets(table.heading(column)) in ("", in_brackets(table.heading(values[0])))


def keep_usable(piece: Piece, values: pd.DataFrame) -> None:
    """A fit needs each of these above 0 wherever there is a value. One that was not asked for goes if it is not."""
    table = piece.table
    for role in [role for role in PER_VALUE if role in piece.roles]:
        column, bad = piece.roles[role], values.notna().any(axis=1) & ~(piece.frame[role] > 0)
        if not bad.any():
            continue
        if role in piece.given:
            place = table.place(bad.idxmax(), column)
            raise InputError(f"{place}: the {role} of a value must be above 0. Correct it, or delete the row.")
        piece.forget(role, "in doubt")
        doubt = f"would be the {role} in a fit if it were above 0 in row {bad.idxmax()} too. Correct that"
        piece.account.leave_out(table.name, table.called(column), table.argument(column), "", doubt)


def keep_shared(pieces: Sequence[Piece]) -> None:
    """A fit takes each of these for all its values or for none, so one goes if only some of several files have it."""
    for role in PER_VALUE:
        if lacking := next((piece for piece in pieces if role not in piece.roles), None):
            for piece in (piece for piece in pieces if role in piece.roles):
                piece.forget(role, "in doubt")
                piece.account.warn(lacks_column(lacking.table.name, role), role)
