"""`rwjax read`: how a file is read, and its first rows."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import click

from ..core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("measurements", "coordinates", "edges")
# The options, by the form of their values. Each is an argument of some reader, under the same name.
_COLUMNS = ("x", "y", "z", "track", "species", "image", "replicate", "experiment", "source", "target", "weight")
_LISTS = {
    "time": "The column of times. Repeat it for columns that add up.",
    "value": "The column of values. Repeat it for replicates.",
    "ignore": "A column to leave out without a warning.",
    "sheet": "A workbook's sheet. Repeat it for a sheet for each time.",
}
_WORDS = {
    "replicates": ("keep|mean", "Accept repeated rows as replicates, or average them."),
    "wide": ("ROLE", "What heads the value columns: time, x, replicate, species or experiment."),
    "time_unit": ("UNIT", "The unit of the result's times, such as h. Dates need one."),
    "time_format": ("CODES", "How dates are written, such as '%d/%m/%Y %H:%M'."),
    "length_unit": ("UNIT", "The unit of the result's positions, such as um."),
    "separator": ("SIGN", "The sign between cells, or tab or space."),
    "decimal": ("SIGN", "The decimal mark."),
    "encoding": ("NAME", "The code page, such as cp1251."),
}
# The options that give a column by a name, and how each is used.
_BY_NAME = {
    "parameters": "--parameters takes each parameter once, as in birth.p, or with its column: birth.p=Rate.",
    "traits": "--traits takes each trait once, as in size, or with its column: size=Area.",
}
_FACTORS = {"scale": "The length of one unit of the coordinates.", "time_scale": "The duration of one unit of time."}
_FLAGS = {
    "transpose": "The names stand in the first column.",
    "drop_missing": "Leave out rows without a position, or refuse them.",
    "match_case": "Names that differ only in case are different.",
    "stacked": "Blocks of rows are separate tables.",
    "header": "The first row of a list of edges names the columns.",
}


def _options() -> list[click.Parameter]:
    """The command's arguments and options, from the tables above."""

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    return [
        click.Argument(["files"], nargs=-1, required=True, metavar="FILE..."),
        click.Option(["--as", "kind"], type=click.Choice(KINDS), help="The reader. By default the file suggests it."),
        click.Option(["--rows"], type=click.IntRange(min=0), default=8, metavar="N", help="Rows to show."),
        *(click.Option([flag(k)], metavar="COLUMN", help=f"The {k} column.") for k in _COLUMNS),
        *(click.Option([flag(k)], metavar="NAME", multiple=True, help=text) for k, text in _LISTS.items()),
        click.Option(["--where"], metavar="COLUMN=VALUE", multiple=True, help="Keep only the rows with this value."),
        click.Option(["--parameters"], metavar="NAME[=COLUMN]", multiple=True, help="A parameter that a column sets."),
        click.Option(["--traits"], metavar="NAME[=COLUMN]", multiple=True, help="A trait that a column gives."),
        *(click.Option([flag(k)], metavar=what, help=text) for k, (what, text) in _WORDS.items()),
        *(click.Option([flag(k)], type=float, metavar="N", help=text) for k, text in _FACTORS.items()),
        *(click.Option([f"{flag(k)}/--no-{flag(k)[2:]}"], default=None, help=text) for k, text in _FLAGS.items()),
    ]


@click.command(params=_options())
def read(files: tuple[str, ...], kind: str | None, rows: int, **given: object) -> None:
    """Show how a file of data is read, and its first rows.

    The options are the readers' arguments, so time_unit = "h" in a message is --time-unit h here. A column is given
    by its name or its position from 1. Several files, or a pattern in quotes, are read as one table.
    """
    options = {name: _argument(name, value) for name, value in given.items() if value not in (None, ())}
    # The account holds the warnings.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        kind, table = _first_reading(files[0] if len(files) == 1 else files, [kind] if kind else KINDS, options)
    click.echo(f"Read as {kind}. {table.attrs['reading']}")
    if rows:
        click.echo(f"\n{table.head(rows).to_string(index=False, float_format=lambda value: f'{value:.10g}')}")


def _column(text: str) -> str | int:
    """A column as the readers take it: its position if the text is a number, and otherwise its name."""
    return int(text) if text.isdecimal() and len(text) < 10 else text


def _argument(name: str, value: object) -> object:
    """The value of an option as the reader's argument. Click gives a tuple for an option that may be repeated."""
    if isinstance(value, str) and name in _COLUMNS:
        return _column(value)
    if not isinstance(value, tuple):
        return value
    if name in _BY_NAME:
        return _named_columns(value, _BY_NAME[name])
    if name != "where":
        return [_column(text) for text in value] if len(value) > 1 else _column(value[0])
    # --where a=1 --where a=2 becomes {"a": ["1", "2"]}.
    kept: dict[str | int, list[str]] = {}
    for column, equals, wanted in (entry.partition("=") for entry in value):
        if not equals:
            raise InputError("--where takes a column and a value, as in status=alive.")
        kept.setdefault(_column(column), []).append(wanted)
    return kept


def _named_columns(entries: Sequence[str], usage: str) -> dict[str, str | int]:
    columns: dict[str, str | int] = {}
    for name, equals, column in (entry.partition("=") for entry in entries):
        if not name or (equals and not column) or name in columns:
            raise InputError(usage)
        columns[name] = _column(column) if equals else name
    return columns


def _first_reading(
    path: str | Sequence[str], kinds: Sequence[str], options: Mapping[str, object]
) -> tuple[str, "pd.DataFrame"]:
    """The kind of data and its table, from the one reader among `kinds` that takes the options and suits the file.

    `options` are arguments for the readers, by name. `strays` has, for each reader, the options that it does not take.
    """
    import rwjax as rw

    readers: dict[str, Callable[..., pd.DataFrame]] = {kind: getattr(rw, f"read_{kind}") for kind in kinds}
    strays = {kind: options.keys() - inspect.signature(readers[kind]).parameters.keys() for kind in kinds}
    if all(strays.values()):
        kind = min(kinds, key=lambda kind: len(strays[kind]))
        raise InputError(f"--{min(strays[kind]).replace('_', '-')} is not for {kind}. Remove it, or choose with --as.")
    kinds = [kind for kind in kinds if not strays[kind]]
    kind = kinds[0] if len(kinds) == 1 else _suggested(path, kinds, options)
    try:
        return kind, readers[kind](path, **options)
    except InputError as error:
        if len(kinds) == 1:
            raise
        raise InputError(f"{error}\nIt was read as {kind}; --as names another reader.") from None


def _suggested(path: str | Sequence[str], kinds: Sequence[str], options: Mapping[str, object]) -> str:
    """Which of the `kinds` the first file's headings suggest, and otherwise the first of them.

    A table without a header is a list of edges if its cells are plain names or whole numbers, and else coordinates.
    Each reader's `USUAL_NAMES` has the headings by which it knows its roles, such as x or source, and `index.likely`
    gives the columns that have such a heading. `layout` is what the options say of the separator and the like.
    """
    from ..io import coordinates, edges, graphs, measurements, series, values
    from ..io.sheets import Layout, open_sheets
    from ..io.tables import table_of

    # `exports` turns a file that is no table, here a graph such as GraphML, into rows.
    layout = Layout._make(options.get(name) for name in Layout._fields)._replace(exports=graphs.from_graph_file)
    usual = [*coordinates.USUAL_NAMES.values(), *measurements.USUAL_NAMES.values(), *edges.USUAL_NAMES.values()]
    # The names of the time go first: `table_of` seeks those down the first column, to know a transposed table.
    usual = [measurements.USUAL_NAMES["time"], *usual, values.USUAL_VALUES]
    sheets = open_sheets(series.files_of(path)[0], series.each(options.get("sheet")), layout, usual)
    found = set()
    for table in (table_of(sheet, usual, layout) for sheet in sheets):
        roles = coordinates.USUAL_NAMES | edges.USUAL_NAMES
        has = {role for role, names in roles.items() if table.index.likely(names)}
        # A matrix has the same names across and down, of which the first 20 are compared. Contacts are `t i j`.
        is_matrix = len(table.header) > 2 and table.header[1:21] == table.first_cells(0, 20)
        is_of_contacts = [name.lower() for name in table.header[1:3]] == ["i", "j"]
        if {"source", "target"} <= has or is_of_contacts or is_matrix:
            found.add("edges")
        # A `spatial_header` is the three lines that begin a point pattern of R's package spatial.
        elif {"x", "y"} <= has or "track" in has or coordinates.spatial_header(table):
            found.add("coordinates")
        elif not table.header and not table.is_empty and not options.keys() & {"time", "x", "wide"}:
            whole = all(cell.isalnum() for row in table.below for cell in row)
            found.add("edges" if whole else "coordinates")
    return next((kind for kind in ("coordinates", "edges") if kind in found and kind in kinds), kinds[0])
