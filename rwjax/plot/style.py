"""What all figures share: a canvas, and colours, dashes and markers that need no colour vision."""

import io
import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypeAlias, TypedDict, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.gridspec import SubplotSpec
from matplotlib.transforms import ScaledTranslation
from matplotlib.typing import ColorType, LineStyleType
from xarray import DataArray, Dataset

from ..core.domain import AXES
from ..core.errors import InputError
from ..core.sweep import ROW, columns_in
from ..io.combined import swept

Labelled = TypeVar("Labelled", DataArray, Dataset)
Option = TypeVar("Option")
# A function that is given a SubFigure returns it, and any other call returns a Figure.
Part = TypeVar("Part", bound=SubFigure)
Canvas: TypeAlias = Figure | SubFigure
# One value of each of some coordinates.
Place: TypeAlias = Mapping[str, float | str]
Times: TypeAlias = float | Sequence[float] | np.ndarray


class Look(TypedDict, total=False):
    """How a line and its markers are drawn."""

    color: ColorType
    label: str
    linestyle: LineStyleType
    linewidth: float
    marker: str
    markeredgewidth: float
    markersize: float
    markevery: int | tuple[int, int]
    zorder: float


# From the palette of Okabe and Ito, ordered so that neighbours differ in lightness too.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
_NAMED = dict(zip(("blue", "orange", "green", "purple", "cyan", "red", "yellow"), COLOURS, strict=True))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES: tuple[LineStyleType, ...] = ("--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
# Half the width of an error band, in standard errors.
BAND = 2.0

# Positive values that span more than this factor get a logarithmic axis.
_WIDE = 30
# The heights of a panel and of its residuals.
_HEIGHTS = (2.6, 1.0)
# A row of a sweep is called by the values of its parameters if it has no more than this many, and else by its label.
_MOST_COLUMNS_NAMED = 2
_AXIS_LABELS = {
    "population": "number of agents",
    "profile": "density",
    "msd": "mean squared displacement",
    "absorbed": "agents absorbed",
}


class _Figure(Figure):
    """A figure that a notebook shows although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def canvas(figure: Figure | Part | None, width: float, height: float) -> Figure | Part:
    """The given Figure or SubFigure, or a new figure of this size in inches."""
    return new_figure(width, height) if figure is None else figure


def new_figure(width: float, height: float, layout: Literal["constrained", "none"] = "constrained") -> Figure:
    """A figure of this size in inches. It is pyplot's if the user has imported that, so that `plt.show()` shows it."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    figure: Figure = (pyplot.figure if pyplot else _Figure)(figsize=(width, height))
    figure.set_layout_engine(layout)
    return figure


def grid_shape(panels: int) -> tuple[int, int]:
    """The rows and columns for this many panels."""
    columns = 2 if panels == 4 else min(panels, 3)
    return math.ceil(panels / columns), columns


def panel_axes(figure: Canvas, panels: int, residuals: bool) -> Iterator[tuple[Axes, Axes | None]]:
    """The main axes of each panel, and those of its residuals below it, or None."""
    rows, columns = grid_shape(panels)
    heights = _HEIGHTS if residuals else _HEIGHTS[:1]
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for row, column in (divmod(number, columns) for number in range(panels)):
        main = figure.add_subplot(grid[row * len(heights), column])
        yield main, figure.add_subplot(grid[2 * row + 1, column], sharex=main) if residuals else None


def split_axes(figure: Canvas, place: SubplotSpec, residuals: bool) -> tuple[Axes, Axes | None]:
    """The main axes of one panel at a place in a grid, and those of its residuals below it, or None."""
    if not residuals:
        return figure.add_subplot(place), None
    grid = place.subgridspec(2, 1, height_ratios=_HEIGHTS, hspace=0.08)
    main = figure.add_subplot(grid[0])
    return main, figure.add_subplot(grid[1], sharex=main)


def share_y(panels: Sequence[Axes]) -> None:
    """Give panels one vertical scale, unless that would leave one of them less than a tenth of its height."""
    limits = np.array([axes.get_ylim() for axes in panels]).reshape(-1, 2)
    if len(panels) > 1 and np.ptp(limits, axis=1).min() > 0.1 * np.ptp(limits):
        for axes in panels[1:]:
            axes.sharey(panels[0])
        panels[0].set_ylim(limits.min(), limits.max())


def side_legend(axes: Axes, handles: Sequence[Artist], anchor: float = 1.01, inches: float = 0.0) -> None:
    """A legend that begins at `anchor` times the width of the axes, and some `inches` further right."""
    shifted = axes.transAxes + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
    axes.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(anchor, 1),
        bbox_transform=shifted,
        frameon=False,
        fontsize="small",
    )


def species_colours(names: Sequence[object]) -> list[str]:
    """A colour for each species. If all are named after colours, as labelled cells are, they get those."""
    named = [_NAMED.get(str(name).lower(), "") for name in names]
    return named if all(named) and len(set(named)) == len(named) else [cycled(COLOURS, k) for k in range(len(names))]


def cycled(options: Sequence[Option], index: int) -> Option:
    """The option with this index, beginning again when they run out."""
    return options[index % len(options)]


def shades(number: int) -> list[ColorType]:
    """Colours from light to dark, for values that have an order. A black line shows on the darkest."""
    return [COLOURS[0]] if number == 1 else list(mpl.colormaps["viridis"](np.linspace(0.86, 0.24, number)))


def spread(length: int, most: int) -> np.ndarray:
    """Up to `most` indices, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, length - 1, most).round().astype(int))


def is_wide(values: np.ndarray) -> bool:
    """Whether values are better seen on a logarithmic axis."""
    return bool(len(values) > 1 and values.min() > 0 and values.max() > _WIDE * values.min())


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def words(name: object) -> str:
    """A name such as mean_field, as it is written in a sentence."""
    return literal(name).replace("_", " ")


def quantity_label(name: str) -> str:
    return _AXIS_LABELS.get("profile" if name.startswith("profile") else name, words(name))


def _unit(result: DataArray | Dataset, dim: str) -> str:
    """A coordinate's attribute `units`. A length without its own has that of x or `axis`."""
    lengths = ("x", "axis") if dim in ("x", "y", "z", "r") else ()
    known = (name for name in (dim, *lengths, f"observation_{dim}") if name in result.coords)
    return next((str(result[name].attrs["units"]) for name in known if "units" in result[name].attrs), "")


def axis_label(result: DataArray | Dataset, dim: str) -> str:
    """A dimension of a result with any unit, such as "x (µm)"."""
    name = "distance r" if dim == "r" and not (dim in result.coords and "swept" in result[dim].attrs) else dim
    return literal(f"{name} ({unit})" if (unit := _unit(result, dim)) else name)


def with_unit(label: str, array: DataArray) -> str:
    """A label with the attribute `units` of what it names, if that has one."""
    return f"{label} ({literal(array.attrs['units'])})" if array.attrs.get("units") else label


def parameter_label(own: Dataset) -> str:
    """The name of the one parameter that is selected in a fit, with any unit."""
    name, unit = own["parameter"].item(), own["unit"].item() if "unit" in own else ""
    return literal(f"{name} ({unit})" if unit else name)


def place_label(result: DataArray | Dataset, where: Place) -> str:
    """Coordinates of a result in words, such as "prey, t = 20 h"."""
    parts = []
    for dim, value in where.items():
        if dim == ROW and 0 < len(columns := columns_in(result)) <= _MOST_COLUMNS_NAMED:
            parts += [f"{name} = {result[name].sel({ROW: value}).item():.3g}" for name in columns]
            continue
        shown = f"{value:g} {_unit(result, dim)}".rstrip() if isinstance(value, float) else value
        parts.append(f"{shown}" if "species" in dim else f"{'t' if dim == 'time' else dim} = {shown}")
    return literal(", ".join(parts))


def at_times(result: Labelled, times: Times) -> Labelled:
    """A result at some of its saved times. One number drops the dimension."""
    saved = result["time"].values
    try:
        return result.sel(time=times, method="nearest", tolerance=1e-9 * max(saved.max(), 1e-300))
    except (KeyError, ValueError, TypeError):
        shown = np.array2string(saved, threshold=12, separator=", ")
        raise InputError(f"The result has no time {times!r}. Choose among its saved times, {shown}.") from None


def spatial(array: DataArray) -> list[str]:
    """The dimensions of position, of distance and of a histogram's bins. A swept parameter may have such a name."""
    own = [f"{array.name}_{axis}" for axis in AXES]
    dims = [str(dim) for dim in array.dims if dim not in swept(array)]
    return [dim for dim in dims if dim in (*AXES, "r", *own) or ("edges" in array.attrs and dim.endswith("_bin"))]


def on_axes(data: Labelled, name: str) -> Labelled:
    """A field that has cells of its own, along `NAME_x` and so on, with those dimensions called x, y and z."""
    return data.rename({f"{name}_{axis}": axis for axis in AXES if f"{name}_{axis}" in data.dims})


def points(data: Dataset, dims: Sequence[str]) -> list[Place]:
    """Every combination of the coordinates along `dims`."""
    return [dict(zip(dims, at, strict=True)) for at in itertools.product(*(data[d].values.tolist() for d in dims))]
