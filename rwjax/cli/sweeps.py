"""The `sweep` of a scenario: lists of values, rows that are written out, or a file of rows.

A sweep runs the model at several values of its parameters. A file is opened as a `Table`, which is a sheet with its
header found. Its columns count from 0, and its `matches` says how many of the parameters its header names.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError, unknown
from ..core.parameters import parameters
from ..core.sweep import Sweep, variants
from .schema import located
from .sections import GivenSweep, SweepFileSection

if TYPE_CHECKING:
    import pandas

    from ..io.tables import Table


def sweep_of(key: str, given: GivenSweep | None, model: object, folder: Path) -> Sweep | None:
    """The library's sweep, once every point of it has proved valid for the model."""
    sweep: Sweep | None
    with located(key):
        if isinstance(given, SweepFileSection):
            sweep = _read(given, list(parameters(model)), folder)
        elif isinstance(given, list):
            import pandas

            sweep = pandas.DataFrame(given, index=range(1, len(given) + 1))
        else:
            sweep = given
        variants(model, sweep)
    return sweep


def _read(section: SweepFileSection, known: Sequence[str], folder: Path) -> "pandas.DataFrame":
    """The table of a file, whose columns are among the `known` parameters. Its rows are numbered from 1."""
    import numpy as np

    from ..io.cells import Body
    from ..io.names import Names
    from ..io.sheets import Layout, open_sheets
    from ..io.tables import table_of

    wanted = [Names((name,)) for name in known]
    layout = Layout(encoding=section.encoding, separator=section.separator, decimal=section.decimal)
    sheets = open_sheets(folder / section.file, [] if section.sheet is None else [section.sheet], layout, wanted)
    tables = [table_of(sheet, wanted, layout) for sheet in sheets]
    table, *others = [own for own in tables if own.matches] or tables[:1]
    if others:
        raise InputError(f"{section.file} has several sheets of parameters. Name one, as in sheet = 1.")
    columns = _columns(table, known, section.ignore)
    body = Body(table)
    # All columns are read as numbers. The body notes any units, after the numbers or below the header, and totals.
    # The arguments are the columns of numbers, of text, of dates, and those by which a row of totals is known.
    rows = body.read(list(columns), [], [], list(columns))
    if body.suffixes or body.unit_rows:
        raise InputError(
            f"{table.name} gives units, which are not converted. Write plain numbers in the model's units."
        )
    if body.totals:
        warnings.warn(f"{table.name}: row {body.totals[0]} is a total or a mean, and is not run.", stacklevel=1)
    if len(empty := np.argwhere(rows.isna().to_numpy())):
        row, column = empty[0]
        raise InputError(f"{table.place(rows.index[row], rows.columns[column])}: it has no value. Give it one.")
    return rows.rename(columns=columns).set_axis(range(1, len(rows) + 1))


def _columns(table: "Table", known: Sequence[str], ignore: Sequence[str]) -> dict[int, str]:
    """The parameter of each column, by its position. `known` are the model's parameters.

    Letter case and punctuation, which `fold` removes, count only where they tell two parameters apart. A column that is
    no parameter is refused, unless it is empty, only numbers the rows, or is named in `ignore`.
    """
    from ..io.names import fold
    from ..io.values import counts_rows

    # `need` gives the position of the column with a name, and refuses a name that the table lacks.
    ignored, columns = {table.need("ignore", name) for name in ignore}, dict[int, str]()
    for column in table.unused(ignored):
        if not table.is_named(column):
            # pandas and R write the numbers of the rows first, under no name.
            is_empty = not table.first_cells(column)
            if is_empty or (table.header and counts_rows(table, column)):
                continue
            raise InputError(f"{table.name}: {table.called(column)} has no name. Head it by a parameter's name.")
        heading = table.header[column]
        matches = [heading] if heading in known else [name for name in known if fold(name) == fold(heading)]
        if len(matches) != 1:
            raise InputError(
                f"{table.name}: {unknown('parameter', heading, known)} To leave a column out, write "
                f'sweep = {{ file = "...", ignore = [{table.argument(column)}] }}.'
            )
        if matches[0] in columns.values():
            raise InputError(f"{table.name} has two columns of {matches[0]}. Remove one.")
        columns[column] = matches[0]
    if not columns:
        raise InputError(f"{table.name} has no column of a parameter. Head each by one of: {', '.join(known)}.")
    return columns
