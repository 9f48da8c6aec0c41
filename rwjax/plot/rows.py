"""A sweep whose points are the rows of a table: a quantity against each parameter, with a mark for each row."""

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..core.errors import choice
from ..core.sweep import ROW, columns_in
from . import style
from .style import Part

_APPROXIMATION_MARKERS = ("x", "+", "1", "2")


def draw_rows(data: xr.Dataset, parameter: str | None, figure: Figure | Part | None) -> Figure | Part:
    """A panel for each parameter of the table, or for the one `parameter`, with a mark for each row.

    `data` has mean, se and each approximation at one time. No line joins rows, since all parameters vary among them.
    The rows lie along its dimension ROW, and `columns_in` names the parameters, which are coordinates along ROW.
    """
    names = columns_in(data) if parameter is None else [choice("swept parameter", parameter, columns_in(data))]
    approximations = [str(name) for name in data.data_vars if name not in ("mean", "se")]
    # A series for each combination of the other coordinates, such as {"species": "A"}.
    series = style.points(data, [str(dim) for dim in data["mean"].dims if dim not in (ROW, "time")])
    colours = style.species_colours([at.get("species") for at in series])
    rows, columns = style.grid_shape(len(names))
    figure = style.canvas(figure, 2.2 + 3.6 * columns, 3.4 * rows)
    panels = [axes for axes, _ in style.panel_axes(figure, len(names), residuals=False)]
    time = style.place_label(data, {"time": data["time"].item()})
    data = data.isel(time=0)
    # What the legend calls a lone series. A solution or a measurement has no se, and names its own `source`.
    source = "ensemble" if data["se"].notnull().any() else data["mean"].attrs.get("source", "ensemble")
    handles: list[Artist] = []
    for k, (at, colour) in enumerate(zip(series, colours, strict=True)):
        own, marker = data.sel(at), style.cycled(style.MARKERS, k)
        for axes, name in zip(panels, names, strict=True):
            axes.errorbar(own[name], own["mean"], style.BAND * own["se"], fmt=marker, color=colour, ms=4, linewidth=1)
            for j, label in enumerate(approximations):
                axes.plot(own[name], own[label], style.cycled(_APPROXIMATION_MARKERS, j), color="black", ms=5, zorder=3)
        label = style.place_label(data, at) or source
        label += f" ± {style.BAND:g} s.e." if own["se"].notnull().any() else ""
        handles.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=label))
    for j, label in enumerate(approximations):
        marker = style.cycled(_APPROXIMATION_MARKERS, j)
        handles.append(Line2D([], [], color="black", marker=marker, linestyle="", label=style.words(label)))
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        axes.set_xlabel(style.literal(name))
        axes.set_title(time, fontsize="medium")
        if number % columns == 0:
            axes.set_ylabel(style.with_unit(data.attrs["label"], data["mean"]))
    style.side_legend(panels[columns - 1], handles)
    return figure
