"""One panel of the figure of a fit: measurements, the curves of one or several models, and their residuals.

A fit has a *row* for each measurement, along its dimension `observation`, with the values observed and fitted and the
residual in units of the noise. A fit that has a `sample` is a posterior. `at` picks a panel, as {"species": "prey"}
does.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType, LineStyleType

from . import style
from .estimates import level
from .style import Look, Place

# More profiles than this in one panel could not be told apart.
_MOST_TIMES = 6
_SPACE = ("x", "y", "z", "r")
_LINES: tuple[LineStyleType, ...] = ("-", *style.DASHES)


class Drawing(NamedTuple):
    """The `fits` by their names in the legend, whether replicates are drawn as `means`, and the user's `labels`."""

    fits: Mapping[str, xr.Dataset]
    means: bool
    labels: Mapping[str, str]

    @property
    def first(self) -> xr.Dataset:
        """The fit that supplies the measurements."""
        return next(iter(self.fits.values()))

    def label(self, role: str, variable: xr.DataArray, usual: str) -> str:
        """The user's label for "time", "x" or "value", or else the data's own name or the usual one, with any unit."""
        name = variable.attrs.get("heading")
        return self.labels.get(role) or style.with_unit(style.literal(name) if name else usual, variable)

    def lines(self) -> list[Artist]:
        """The entries of the legend for the models."""
        return [Line2D([], [], color="0.3", linestyle=line_of(k), label=name) for k, name in enumerate(self.fits)]


def line_of(model: int) -> LineStyleType:
    """The dashes of the model with this number."""
    return style.cycled(_LINES, model)


def is_solved(result: xr.Dataset) -> bool:
    """Whether it is the fit of an equation, whose curves go between the measurements too."""
    return "curve" in result and "fitted_se" not in result


def rows_at(result: xr.Dataset, at: Place) -> pd.DataFrame:
    """The fitted rows of one panel. Columns are named without the prefix of their coordinates."""
    rows = result[[name for name in result.data_vars if result[name].dims == ("observation",)]].to_dataframe()
    rows = rows.rename(columns=lambda name: name.removeprefix("observation_"))
    for dim, value in at.items():
        rows = rows[rows[dim].astype(str) == str(value)] if dim in rows else rows
    return rows


def _curves(result: xr.Dataset, at: Place) -> xr.Dataset:
    """The fit over time and space, with its band. Without a solution it is that of the rows, over any replicates."""
    if is_solved(result):
        curves = result[["curve", "curve_lower", "curve_upper"]]
        for dim in at.keys() & set(curves.dims):
            curves = curves.isel({dim: list(map(str, curves[dim].values.tolist())).index(str(at[dim]))})
        return curves
    rows = rows_at(result, at)
    dims = ["time", *(dim for dim in _SPACE if dim in rows and rows[dim].notna().all())]
    band = "fitted" if "fitted_se" in rows else "prediction"
    names = {"fitted": "curve", f"{band}_lower": "curve_lower", f"{band}_upper": "curve_upper"}
    return rows.groupby(dims)[list(names)].mean().rename(columns=names).to_xarray()


def draw_panel(drawing: Drawing, at: Place, main: Axes, below: Axes) -> list[Artist]:
    """Draw the measurements and fits of the panel `at` some coordinates into `main`, and their residuals `below`.

    Returns the handles for a legend.
    """
    result = drawing.first
    rows = [rows_at(fit, at) for fit in drawing.fits.values()]
    curves = [_curves(fit, at) for fit in drawing.fits.values()]
    space = [str(dim) for dim in curves[0]["curve"].dims if dim != "time"]
    main.set_ylabel(_value_label(drawing, rows[0]))
    main.tick_params(labelbottom=False)
    below.axhline(0, color="0.4", linewidth=0.6)
    below.set_ylabel("residual /\nnoise")
    # Over several axes of space, or along one that the rows lack, there is no curve to draw through the points.
    if len(space) > 1 or (space and space[0] not in rows[0]):
        return _draw_against_fitted(drawing, rows, main, below)
    axis = space[0] if space else "time"
    along = result[f"observation_{axis}"]
    named = axis in drawing.labels or "heading" in along.attrs
    below.set_xlabel(drawing.label(axis, along, axis) if named else style.axis_label(result, axis))
    handles = _draw_along(drawing, axis, rows, curves, main, below)
    if drawing.means:
        handles.append(Line2D([], [], color="0.3", marker="|", markersize=10, linestyle="", label="mean ± sd"))
    if len(curves) > 1:
        return [*handles, *drawing.lines()]
    meaning = "of new values" if "sample" in result else "confidence band"
    return [*handles, *drawing.lines(), Patch(color="0.5", alpha=0.3, linewidth=0, label=f"{level(result)} {meaning}")]


def _draw_along(
    drawing: Drawing, axis: str, rows: list[pd.DataFrame], curves: list[xr.Dataset], main: Axes, below: Axes
) -> list[Artist]:
    """Draw the measurements and each model's `curves` along time, or along space with a colour for each time.

    `rows` has each model's fitted rows. One model has a band and its single residuals, and several have a line of mean
    residuals each. Returns the handles for a legend.
    """
    result, is_alone, in_space = drawing.first, len(curves) == 1, axis != "time"
    times = np.unique(rows[0]["time"])
    # Up to `_MOST_TIMES` of the measured times, evenly spread from the first to the last.
    shown: list[float | None] = times[style.spread(len(times), _MOST_TIMES)].tolist() if in_space else [None]
    handles: list[Artist] = []
    for k, (time, colour) in enumerate(zip(shown, style.shades(len(shown)), strict=True)):
        own = rows if time is None else [each[each["time"] == time] for each in rows]
        for model, whole in enumerate(curves):
            curve = (whole if time is None else whole.sel(time=time, method="nearest")).dropna(axis, subset=["curve"])
            main.plot(curve[axis], curve["curve"], color=colour, linewidth=1.5, linestyle=line_of(model))
            if is_alone:
                band = curve["curve_lower"], curve["curve_upper"]
                alpha = 0.18 if "sample" in result else 0.3  # A posterior's bands are wide, and overlap.
                main.fill_between(curve[axis], *band, color=colour, alpha=alpha, linewidth=0)
            else:
                residuals = own[model].groupby(axis)["residual"].mean()
                below.plot(residuals, color=colour, linewidth=1, linestyle=line_of(model))
        marks = _marks(k, colour, "measured" if time is None else style.place_label(result, {"time": time}))
        handles.append(_draw_points(own[0], axis, drawing.means, main, below if is_alone else None, marks))
    if in_space:
        # A curve from before the first fitted time is the start.
        first = curves[0]["curve"].dropna("time", how="all")[0].dropna(axis)
        if first["time"] < times[0]:
            look = Look(linestyle=":") if is_alone else Look(linewidth=0.7)
            handles += main.plot(first[axis], first, color="0.4", label=f"start, t = {float(first['time']):g}", **look)
    return handles


def _value_label(drawing: Drawing, rows: pd.DataFrame) -> str:
    """The label of the vertical axis: the user's, or the data's own heading, or the quantity's usual one."""
    observed = drawing.first["observed"]
    quantity = str(rows["quantity"].iloc[0] if "quantity" in rows else drawing.first.attrs["quantity"])
    if quantity == "survival" or len(np.unique(drawing.first.coords.get("observation_quantity", 0))) > 1:
        usual = "share still inside" if quantity == "survival" else style.quantity_label(quantity)
        return drawing.labels.get(quantity) or ("measured value" if quantity in ("profile", "density") else usual)
    # Values that have a unit, such as a confluence in %, are no number of agents.
    general = quantity in ("profile", "density") or (quantity == "population" and "units" in observed.attrs)
    usual = drawing.label("value", observed, "measured value" if general else style.quantity_label(quantity))
    return drawing.labels.get(quantity) or usual


def _draw_against_fitted(drawing: Drawing, rows: list[pd.DataFrame], main: Axes, below: Axes) -> list[Artist]:
    """Draw measured against fitted values, for densities in two or three dimensions."""
    below.set_xlabel("fitted value")
    handles = []
    for k, (name, own) in enumerate(zip(drawing.fits, rows, strict=True)):
        marks = _marks(k, style.cycled(style.COLOURS, k), name if len(rows) > 1 else "measured")
        handles.append(_draw_points(own, "fitted", drawing.means, main, below, marks))
    ends = [min(own["fitted"].min() for own in rows), max(own["fitted"].max() for own in rows)]
    return [*handles, *main.plot(ends, ends, color="black", linewidth=1.2, label="fit")]


def _marks(index: int, colour: ColorType, label: str) -> Look:
    return Look(marker=style.cycled(style.MARKERS, index), markersize=3.5, linestyle="", color=colour, label=label)


def _draw_points(rows: pd.DataFrame, along: str, means: bool, main: Axes, below: Axes | None, marks: Look) -> Artist:
    """Draw the measurements and their residuals. With `means`, replicates are drawn as their mean ± sd."""
    if means:
        places = rows.groupby([dim for dim in ("time", *_SPACE) if dim in rows], dropna=False)
        rows = places[list(dict.fromkeys([along, "observed", "residual"]))].mean().assign(sd=places["observed"].std())
        main.errorbar(rows[along], rows["observed"], rows["sd"], fmt="none", ecolor=marks["color"], elinewidth=0.8)
    if below is not None:
        below.plot(rows[along].to_numpy(), rows["residual"].to_numpy(), **marks)
    return main.plot(rows[along].to_numpy(), rows["observed"].to_numpy(), **marks)[0]
