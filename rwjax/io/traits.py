"""The columns of a table of coordinates that hold each agent's own numbers, from the file to a start."""

import warnings
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.errors import InputError, choice
from .account import Reading, unread_columns
from .names import TRAIT, Column, stem
from .pieces import Piece
from .series import each

Traits = str | Sequence[str] | Mapping[str, Column]
# The columns of a table of coordinates that have a meaning of their own.
_TAKEN = ("x", "y", "z", "time", "track", "species", "image", "experiment", "replicate")


def columns_by_trait(traits: Traits | None) -> dict[str, Column]:
    """The column of each trait. One in a list has its column's name."""
    pairs = list(traits.items()) if isinstance(traits, Mapping) else [(name, name) for name in each(traits)]
    for name, column in pairs:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(
                f'{name!r} cannot name a trait in formulas. Give it a one-word name, as in {{"size": {column!r}}}.'
            )
        if name in _TAKEN:
            raise InputError(f"A trait cannot be called {name!r}, which a table of coordinates uses. Rename the trait.")
    return dict(pairs)


def note_units(piece: Piece) -> None:
    """Give each trait the unit that is written with it, so that files whose units differ are not joined."""
    for role, column in piece.roles.items():
        if role.startswith(TRAIT) and (unit := piece.unit_of_values(column)):
            piece.units[role] = unit


def named_traits(frame: pd.DataFrame, units: dict[str, str], piece: Piece) -> pd.DataFrame:
    """The joined table with each trait under its own name, and in the account. Their `units` become mere labels."""
    account, roles = piece.account, [role for role in frame if role.startswith(TRAIT)]
    for role in roles:
        name, unit = role.removeprefix(TRAIT), units.pop(role, "")
        account.columns[name] = f"{account.columns[role]}, as a trait" + (f", in {unit}" if unit else "")
        if missing := frame[role].isna().sum():
            account.note(f"Rows that lack the {role}: {missing:,}.")
    if roles and (piece.options.scale != 1 or piece.options.length_unit):
        account.note("Traits are as the file has them: scale and length_unit change only the positions.")
    return frame.rename(columns={role: role.removeprefix(TRAIT) for role in roles})


def unread_traits(coordinates: pd.DataFrame, names: Collection[str]) -> dict[str, str]:
    """The heading of each column that the reader left out unasked, although it is named like one of these traits."""
    headings = {stem(heading): heading for heading in unread_columns(coordinates)}
    lacking = [name for name in names if name not in coordinates and name not in _TAKEN]
    return {name: headings[stem(name)] for name in lacking if stem(name) in headings}


def trait_columns(coordinates: pd.DataFrame, known: Collection[str] | None, traits: Traits | None) -> dict[str, str]:
    """The column that gives each trait of a start. `known` are the model's traits, or None if there is no model.

    A trait is a number that each agent carries, such as its size. `traits` is the user's choice of columns. Without it,
    they are the columns that the reader took as traits, and any others that are named as the model's traits are.
    """
    # A table from `read_coordinates` carries this account of how it was read.
    reading = coordinates.attrs.get("reading")
    read = reading.get("traits", []) if isinstance(reading, Reading) else []
    if traits is not None:
        columns = {name: str(column) for name, column in columns_by_trait(traits).items()}
    else:
        columns = {name: name for name in read if name in coordinates}
        matching = [name for name in known or () if name in coordinates and name not in (*columns, *_TAKEN)]
        columns |= {name: name for name in matching}
        if matching:
            warnings.warn(
                f"These columns give the traits of their names: {', '.join(matching)}. To agree, give "
                f"traits={list(columns)}. To use the model's own formulas, give traits=[].",
                stacklevel=3,
            )
        for name, heading in unread_traits(coordinates, known or ()).items():
            warnings.warn(
                f"The file's column {heading!r} was not read, so the trait {name!r} comes from the model's formula. "
                f"To use it, give read_coordinates traits={{{name!r}: {heading!r}}}, and otherwise `ignore` it.",
                stacklevel=3,
            )
    for name, column in columns.items():
        # It refuses a column that the table lacks.
        choice("column of the coordinates", column, map(str, coordinates.columns))
        if known is not None and name not in known:
            raise InputError(
                f"The coordinates give the trait {name!r}, which the model does not have. Its traits are: "
                f"{', '.join(known) or 'none'}. Add it to an AgentModel, or choose others with `traits`."
            )
    return columns


def trait_values(rows: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Each trait's number for each of the rows."""
    values = {}
    for name, column in columns.items():
        if rows[column].dtype.kind not in "biuf":
            raise InputError(f"The column {column!r} must hold numbers to give a trait. Convert it, or leave it out.")
        values[name] = rows[column].to_numpy(float, na_value=np.nan)
        if lacking := int((~np.isfinite(values[name])).sum()):
            raise InputError(
                f"{lacking:,} of the {len(rows):,} agents have no finite {column!r}. Fill it in, or drop those rows."
            )
    return values
