"""What all figures share: a canvas, and colours, dashes and markers that need no colour vision."""

import io
import itertools
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from ..core.errors import InputError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# From the palette of Okabe and Ito, ordered so that neighbours differ in lightness too.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES: tuple[Any, ...] = ("--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
# Half the width of an error band, in standard errors.
BAND = 2.0

_AXIS_LABELS = {"population": "number of agents", "profile": "density", "msd": "mean squared displacement"}


class _Figure(Figure):
    """A figure that a notebook shows although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def canvas(figure: Any, width: float, height: float) -> Any:
    """The given Figure or SubFigure, or a new one: pyplot's if the user has imported it, for `plt.show()`."""
    if figure is not None:
        return figure
    pyplot = sys.modules.get("matplotlib.pyplot")
    return (pyplot.figure if pyplot else _Figure)(figsize=(width, height), layout="constrained")


def grid_shape(panels: int) -> tuple[int, int]:
    """The rows and columns for this many panels."""
    columns = 2 if panels == 4 else min(panels, 3)
    return -(-panels // columns), columns


def panel_axes(figure: Any, panels: int, residuals: bool) -> Iterator[tuple[Any, Any]]:
    """The main axes of each panel, and those of its residuals below it, or None."""
    (rows, columns), heights = grid_shape(panels), [2.4, 1.0] if residuals else [1.0]
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for row, column in (divmod(number, columns) for number in range(panels)):
        main = figure.add_subplot(grid[row * len(heights), column])
        yield main, figure.add_subplot(grid[2 * row + 1, column], sharex=main) if residuals else None


def side_legend(axes: Any, handles: Sequence[Any], anchor: float = 1.01) -> None:
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(anchor, 1), frameon=False, fontsize="small")


def cycled(options: Sequence[Any], index: int) -> Any:
    return options[index % len(options)]


def shades(number: int) -> list[Any]:
    """Colours from light to dark, for values that have an order."""
    return [COLOURS[0]] if number == 1 else list(mpl.colormaps["viridis"](np.linspace(0.85, 0.15, number)))


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def quantity_label(name: str) -> str:
    return _AXIS_LABELS.get("profile" if name.startswith("profile") else name, literal(name.replace("_", " ")))


def _unit(result: Any, dim: str) -> str:
    """A coordinate's attribute `units`. A length without its own has that of x or `axis`."""
    lengths = ("x", "axis") if dim in ("x", "y", "z", "r") else ()
    known = (name for name in (dim, *lengths, f"observation_{dim}") if name in result.coords)
    return next((str(result[name].attrs["units"]) for name in known if "units" in result[name].attrs), "")


def axis_label(result: Any, dim: str) -> str:
    """A dimension of a result with any unit, such as "x (µm)"."""
    return literal(f"{dim} ({unit})" if (unit := _unit(result, dim)) else dim)


def with_unit(label: str, array: "DataArray") -> str:
    """A label with the attribute `units` of what it names, if that has one."""
    return f"{label} ({literal(array.attrs['units'])})" if array.attrs.get("units") else label


def parameter_label(own: "Dataset") -> str:
    """The name of the one parameter that is selected in a fit, with any unit."""
    name, unit = own["parameter"].item(), own["unit"].item() if "unit" in own else ""
    return literal(f"{name} ({unit})" if unit else name)


def place_label(result: Any, where: Mapping[Any, Any]) -> str:
    """Coordinates of a result in words, such as "prey, t = 20 h"."""
    parts = []
    for dim, value in where.items():
        shown = f"{value:g} {_unit(result, dim)}".rstrip() if isinstance(value, float) else value
        parts.append(f"{shown}" if "species" in dim else f"{'t' if dim == 'time' else dim} = {shown}")
    return literal(", ".join(parts))


def at_times(result: Any, times: Any) -> Any:
    """A result at some of its saved times. One number drops the dimension."""
    saved = result["time"].values
    try:
        return result.sel(time=times, method="nearest", tolerance=1e-9 * max(saved.max(), 1e-300))
    except (KeyError, ValueError, TypeError):
        shown = np.array2string(saved, threshold=12, separator=", ")
        raise InputError(f"The result has no time {times!r}. Choose among its saved times, {shown}.") from None


def swept(array: Any) -> list[str]:
    """The dimensions of swept parameters, which come before time."""
    dims = [str(dim) for dim in array.dims if dim != "realisation"]
    return dims[: dims.index("time")] if "time" in dims else []


def points(data: Any, dims: Sequence[str]) -> list[dict[str, Any]]:
    """Every combination of the coordinates along `dims`."""
    return [dict(zip(dims, at, strict=True)) for at in itertools.product(*(data[d].values.tolist() for d in dims))]
