"""A figure of lettered cells of one width, above one legend. Its margins are fixed, so all axes line up."""

import math
import string
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from . import style

# Lengths are in inches. The width and height of a cell depend on how many share a row.
_CELLS = {1: (6.4, 4.8), 2: (5.0, 4.2), 3: (4.0, 3.8)}
# The margins of a cell, and the further room on its right for a colour bar.
_LEFT, _RIGHT, _BOTTOM, _TOP, _COLOUR_BAR = 0.85, 0.2, 0.55, 0.35, 0.7
# The height of a row of the legend, and the widths of an entry's symbol and of a letter of its label.
_LEGEND_ROW, _LEGEND_KEY, _LEGEND_LETTER = 0.24, 0.65, 0.07
# The room at each side of the legend, and below it.
_LEGEND_MARGIN = 0.15


class Drawn(NamedTuple):
    """The axes of a cell from the top down, and its handles for the legend."""

    axes: Sequence[Axes]
    handles: Sequence[Artist]


class Cell(NamedTuple):
    """What fills a place in the grid. It gives its axes titles on the left.

    `aspect` is the most height over width that it can use. A row is no higher than its cells need.
    """

    draw: Callable[[Figure, SubplotSpec], Drawn]
    has_colour_bar: bool = False
    aspect: float = math.inf


def draw_sheet(cells: Sequence[Cell]) -> tuple[Figure, list[Drawn]]:
    """A new figure with the cells in rows of up to three, lettered, above their legend. Also what each cell drew."""
    rows, columns = style.grid_shape(len(cells))
    width, height = _CELLS[columns]
    needs = [min(height, _TOP + _BOTTOM + cell.aspect * (width - _LEFT - _RIGHT)) for cell in cells]
    # The inches from the top to each row's upper edge, and last to the bottom of them all.
    edges = np.cumsum([0, *(max(needs[row * columns : (row + 1) * columns]) for row in range(rows))])
    # "none" turns off Matplotlib's automatic layout, since the margins are set below.
    figure = style.new_figure(columns * width, edges[-1], "none")
    # The legend's height is known only once the cells are drawn, and then they are moved up.
    grids = [figure.add_gridspec() for _ in cells]
    drawn = [cell.draw(figure, grid[0]) for cell, grid in zip(cells, grids, strict=True)]
    whole = edges[-1] + _add_legend(figure, [handle for own in drawn for handle in own.handles])
    figure.set_figheight(whole)
    for number, (cell, grid, own) in enumerate(zip(cells, grids, drawn, strict=True)):
        row, column = divmod(number, columns)
        # A grid's edges are shares of the figure's width and height, from its bottom left corner.
        grid.update(
            left=(column + _LEFT / width) / columns,
            right=(column + 1 - (_RIGHT + _COLOUR_BAR * cell.has_colour_bar) / width) / columns,
            top=1 - (edges[row] + _TOP) / whole,
            bottom=1 - (edges[row + 1] - _BOTTOM) / whole,
        )
        for axes in own.axes:
            if place := axes.get_subplotspec():
                axes.set_subplotspec(place)  # This moves the axes to where their grid now is.
        if len(cells) > 1:
            letter = style.cycled(string.ascii_lowercase, number)
            set_title(own.axes[0], f"({letter}) {own.axes[0].get_title('left')}")
    return figure, drawn


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium")


def _add_legend(figure: Figure, handles: Sequence[Artist]) -> float:
    """Add a legend with each label once, in rows that fit the figure. Returns its height in inches."""
    entries = list({str(handle.get_label()): handle for handle in handles}.items())
    if not entries:
        return 0.0
    widths = [_LEGEND_KEY + _LEGEND_LETTER * len(label) for label, _ in entries]

    def fits(rows: int) -> bool:
        # Matplotlib fills one column after another, and makes their lengths as even as it can.
        columns = np.array_split(widths, math.ceil(len(widths) / rows))
        return sum(map(max, columns)) < figure.get_figwidth() - 2 * _LEGEND_MARGIN

    rows = next((rows for rows in range(1, len(entries)) if fits(rows)), len(entries))
    figure.legend(
        handles=[handle for _, handle in entries],
        loc="lower center",
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        columnspacing=1.5,
    )
    return _LEGEND_MARGIN + _LEGEND_ROW * rows
