"""An ensemble with its error band against each approximation, above the residual."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..core.errors import InputError, choice
from ..io.combined import Approximations, approximations_of, combine, labels, quantities, statistics
from . import style
from .fields import draw_fields

_CURVE_AXES = ("x", "y", "z", "r")
_MOST_TIMES = 4
_MOST_APART = 3
_MOST_PANELS = 12
_PANEL_WIDTH = 4.8


class Curves(NamedTuple):
    """What to draw: `data` has mean, se and each approximation. Other dimensions than these get a panel each.

    `order` lists every approximation of the result, so that each keeps its dashes in all quantities.
    """

    data: xr.Dataset
    quantity: str
    axis: str
    hue: list[str]
    order: Sequence[str] = ()

    def dashes(self, label: str) -> Any:
        return style.cycled(style.DASHES, [*self.order, *self.labels].index(label))

    @property
    def labels(self) -> list[str]:
        return [str(name) for name in self.data.data_vars if name not in ("mean", "se")]

    @property
    def panels(self) -> list[dict[str, Any]]:
        found = style.points(self.data, [str(d) for d in self.data["mean"].dims if d not in (self.axis, *self.hue)])
        # The correlation of a with b is that of b with a.
        order = self.data["species"].values.tolist().index if "other_species" in found[0] else None
        return [
            at for at in found if not order or "species" not in at or order(at["species"]) <= order(at["other_species"])
        ]

    @property
    def size(self) -> tuple[float, float]:
        rows, columns = style.grid_shape(len(self.panels))
        return 1.9 + _PANEL_WIDTH * columns, rows * (4.6 if self.labels else 3.4)


def compare(
    ensemble: xr.Dataset | xr.DataArray,
    approximations: Approximations = None,
    *,
    quantity: str | None = None,
    times: float | Sequence[float] | None = None,
    figure: Any = None,
) -> Figure:
    """Draw an ensemble's mean and its band of two standard errors, each approximation, and the residuals.

    Args:
        ensemble: A result of `simulate`, or of `rwjax run`, which holds its approximations already. A result of
            `pair_correlation` or `ripley_k` is drawn in the same way, without a band.
        approximations: A result of `solve`, or several by name.
        quantity: Such as "profile", "population", "pair_correlation", "density" or "msd". By default the profile
            if there is one, and else the population.
        times: The saved times to show. By default a few, or only the last for a sweep or a density.
        figure: A Figure or SubFigure to draw in.
    """
    ensemble = _measured(ensemble) if isinstance(ensemble, xr.DataArray) else ensemble
    present = quantities(combine(ensemble))
    quantity = quantity or next((name for name in ("profile", "population", *present) if name in present), "profile")
    result = _combined(ensemble, approximations, quantity)
    if is_field(statistics(result, quantity)["mean"]):
        return draw_fields(result, quantity, times, figure)
    return draw_curves(curves_of(result, quantity, times), figure)


def sweep(
    ensemble: xr.Dataset,
    approximations: Approximations = None,
    *,
    quantity: str | None = None,
    parameter: str | None = None,
    time: float | None = None,
    figure: Any = None,
) -> Figure:
    """Draw a quantity at one time (the last by default) against a swept parameter (the first by default).

    The default quantity is the population or, if the sweep does not change that, the variance of position or the MSD.
    """
    quantity = quantity or _affected(combine(ensemble))
    data = _data(_combined(ensemble, approximations, quantity), quantity)
    names = style.swept(data["mean"])
    if not names:
        raise InputError("The result has no sweep. Pass sweep= to simulate, or use plot.compare.")
    if any(dim in _CURVE_AXES for dim in data.dims):
        raise InputError(f"{quantity} is a curve at each value. Use plot.compare, or select a point: runs.sel(x=0).")
    axis = choice("swept parameter", parameter or names[0], names)
    data = style.at_times(data, [data["time"].values[-1] if time is None else time]).sortby(axis)
    hue = [name for name in names if name != axis] or [dim for dim in ("species",) if dim in data.dims]
    return draw_curves(Curves(data, quantity, axis, hue), figure)


def _measured(statistic: xr.DataArray) -> xr.Dataset:
    """A statistic of coordinates in the form of an ensemble whose errors are not known."""
    name = str(statistic.name or "value")
    errors = {f"{name}_{error}": statistic * np.nan for error in ("sd", "se")}
    return xr.Dataset({name: statistic.assign_attrs(source="measured"), **errors})


def _affected(result: xr.Dataset) -> str:
    """The first of the usual quantities that a sweep changes."""
    usual = [name for name in ("population", "position_variance", "msd") if name in result]
    changed = (
        name for name in usual if (result[name].std(style.swept(result[name])) > 1e-9 * result[name].max()).any()
    )
    return next(changed, "population")


def _combined(ensemble: xr.Dataset, approximations: Approximations, quantity: str) -> xr.Dataset:
    result = combine(ensemble, approximations, moments=quantity in ("position_mean", "position_variance"))
    lacking = [label for label in labels(result) if f"{quantity}_{label}" not in result]
    if approximations is not None and lacking and quantity in result:
        warnings.warn(f"{' and '.join(map(repr, lacking))} has no {quantity}, and is not drawn.", stacklevel=3)
    return result


def is_field(array: xr.DataArray) -> bool:
    return "x" in array.dims and "y" in array.dims


def _data(result: xr.Dataset, quantity: str) -> xr.Dataset:
    found = statistics(result, quantity)
    return xr.Dataset({"mean": found["mean"], "se": found["se"], **approximations_of(result, quantity)})


def curves_of(result: xr.Dataset, quantity: str, times: Any = None) -> Curves:
    """Choose the horizontal axis, the colours and the times for one quantity of a combined result."""
    data = _data(result, quantity)
    dims, sweeps = [str(dim) for dim in data["mean"].dims], style.swept(data["mean"])
    axis = next((dim for dim in dims if dim in _CURVE_AXES), "time")
    if axis not in dims:
        raise InputError(f"{quantity} has no time or position left to plot against. Select less of the result.")
    if times is not None and "time" in data.coords:
        data = style.at_times(data if "time" in dims else data.expand_dims("time"), np.atleast_1d(times))
    elif axis != "time" and "time" in dims:
        last = data.sizes["time"] - 1
        data = data.isel(time=[last] if sweeps else np.unique(np.linspace(0, last, _MOST_TIMES).round().astype(int)))
    # An approximation may lie far from its ensemble, so species that have one get a panel each.
    apart = ["species"] if len(data.data_vars) > 2 and data.sizes.get("species", 0) <= _MOST_APART else []
    hue = sweeps or [dim for dim in ("time", "species", "agent") if dim in data.dims and dim not in (axis, *apart)][:1]
    return Curves(data, quantity, axis, hue, labels(result))


def draw_curves(curves: Curves, figure: Any = None) -> Figure:
    """A panel, above its residuals, for each combination that colour does not tell apart."""
    panels = curves.panels
    if len(panels) > _MOST_PANELS:
        raise InputError(f"{curves.quantity} would need {len(panels)} panels. Select part of the result with .sel().")
    figure = style.canvas(figure, *curves.size)
    for number, (main, below) in enumerate(style.panel_axes(figure, len(panels), bool(curves.labels))):
        handles = draw_panel(curves._replace(data=curves.data.sel(panels[number])), main, below)
        main.set_title(style.place_label(curves.data, panels[number]), fontsize="medium")
        if number + 1 == style.grid_shape(len(panels))[1]:
            style.side_legend(main, handles)
    return figure


def draw_panel(curves: Curves, main: Any, below: Any) -> list[Any]:
    """Draw one panel and, unless `below` is None, its residuals. Returns the handles for a legend."""
    series, along = style.points(curves.data, curves.hue), curves.data[curves.axis].values
    ordered = not {"species", "agent"} & set(curves.hue)
    colours = style.shades(len(series)) if ordered else [style.cycled(style.COLOURS, k) for k in range(len(series))]
    handles = []
    for k, (at, colour) in enumerate(zip(series, colours, strict=True)):
        data = curves.data.sel(at)
        mean, band = data["mean"].values, style.BAND * data["se"].values
        marks = {"marker": style.cycled(style.MARKERS, k), "markersize": 4, "markevery": max(1, len(along) // 16)}
        name = style.place_label(data, at) or data["mean"].attrs.get("source", "ensemble")
        handles += main.plot(along, mean, color=colour, linewidth=2, label=name, **marks)
        main.fill_between(along, mean - band, mean + band, color=colour, alpha=0.3, linewidth=0)
        if below is not None:
            below.fill_between(along, -band, band, color=colour, alpha=0.2, linewidth=0)
        for label in curves.labels:
            dashes = {"linestyle": curves.dashes(label), "linewidth": 1.2}
            dark = "black" if len(series) == 1 else 0.55 * np.array(to_rgb(colour))
            main.plot(along, data[label].values, color=dark, zorder=3, marker="_" if len(along) == 1 else "", **dashes)
            if below is not None:
                below.plot(along, mean - data[label].values, color=colour, **dashes, **marks | {"markersize": 2.5})
    main.set_ylabel(style.with_unit(style.quantity_label(curves.quantity), curves.data["mean"]))
    (main if below is None else below).set_xlabel(style.axis_label(curves.data, curves.axis))
    if below is not None:
        main.tick_params(labelbottom=False)
        below.axhline(0, color="0.4", linewidth=0.6)
        below.set_ylabel(f"{curves.data['mean'].attrs.get('source', 'ensemble')} −\napproximation")
        # Round-off, blown up to fill the panel, would look like a trend.
        if np.ptp(below.get_ylim()) < (least := 1e-6 * float(abs(curves.data["mean"]).max())):
            below.set_ylim(-least, least)
    if curves.quantity == "pair_correlation":
        handles.append(main.axhline(1, color="0.5", linewidth=0.8, zorder=1, label="at random"))
    if curves.data["se"].notnull().any():
        handles.append(Patch(color="0.5", alpha=0.3, linewidth=0, label=f"ensemble ± {style.BAND:g} s.e."))
    return handles + [
        Line2D([], [], color="black", linestyle=curves.dashes(label), label=style.literal(label))
        for label in curves.labels
    ]
