"""An ensemble with its error band against each approximation, above the residual."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import LineStyleType

from ..core.errors import InputError, choice
from ..io.combined import Approximations, approximations_of, combine, labels, quantities, statistics, swept
from . import style
from .fields import draw_fields, is_field
from .style import Look, Part, Place, Times

# Dimensions whose values have no order, and so have distinct colours in place of shades.
_KINDS = ("species", "agent", "side")
_MOST_TIMES = 4
_MOST_APART = 3
MOST_PANELS = 12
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

    def dashes(self, label: str) -> LineStyleType:
        return style.cycled(style.DASHES, [*self.order, *self.labels].index(label))

    @property
    def labels(self) -> list[str]:
        return [str(name) for name in self.data.data_vars if name not in ("mean", "se")]

    @property
    def panels(self) -> list[Place]:
        found = style.points(self.data, [str(d) for d in self.data["mean"].dims if d not in (self.axis, *self.hue)])
        # The correlation of a with b is that of b with a.
        order = self.data["species"].values.tolist().index if "other_species" in found[0] else None
        return [
            at for at in found if not order or "species" not in at or order(at["species"]) <= order(at["other_species"])
        ]

    def panel(self, at: Place) -> "Curves":
        return self._replace(data=self.data.sel(at))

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
    figure: Figure | Part | None = None,
) -> Figure | Part:
    """Draw an ensemble's mean in a band of two standard errors, each approximation, and the residuals.

    A residual is the ensemble's mean minus an approximation. Curves along x or distance have a colour for each time,
    or for each value of a sweep. A quantity over x and y is drawn as maps, averaged over any z.

    Args:
        ensemble: A result of [`simulate`][rwjax.simulate], or of `rwjax run`, which holds its approximations already.
            A result of [`pair_correlation`][rwjax.pair_correlation] or [`ripley_k`][rwjax.ripley_k] is drawn in the
            same way, without a band.
        approximations: A result of [`solve`][rwjax.solve], or a dictionary of several by their names in the legend.
        quantity: A variable of the ensemble, such as "profile", "population", "pair_correlation", "density" or "msd".
            By default the profile if there is one, else the population, else the first.
        times: The saved times to show. By default all for a curve against time, up to four for curves in space, and
            the last for a map or for curves in space of a sweep.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure. It has at most 12 panels, or rows of maps; to draw less, select part of the result with `.sel()`.

    Examples:
        >>> model, start = rw.LatticeModel(rw.Lattice(41, origin=-20), move=rw.Move(1.0)), rw.Block(x=(-5, 5))
        >>> runs = rw.simulate(model, start, [0, 20], realisations=50)
        >>> figure = rw.plot.compare(runs, {"continuum": rw.solve(model.continuum(), start, [0, 20])})
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['t = 0', 't = 20', 'ensemble ± 2 s.e.', 'continuum']
        >>> figure.savefig("profile.pdf")
    """
    ensemble = _measured(ensemble) if isinstance(ensemble, xr.DataArray) else ensemble
    present = quantities(ensemble) if isinstance(ensemble, xr.Dataset) else []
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
    figure: Figure | Part | None = None,
) -> Figure | Part:
    """Draw a quantity at one time against a swept parameter, in the manner of [`compare`][rwjax.plot.compare].

    Args:
        ensemble: A result of [`simulate`][rwjax.simulate] with a `sweep`, or of `rwjax run`.
        approximations: A result of [`solve`][rwjax.solve] with the same sweep, or a dictionary of several by name.
        quantity: A variable that is one number at each time. By default the population or, if the sweep does not
            change that, the variance of position or the MSD. For a profile, select a point: `runs.sel(x=0)`.
        parameter: The swept parameter on the horizontal axis, by default the first. Any others have colours.
        time: A saved time, by default the last.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice(50), death=rw.Death(0.1))
        >>> runs = rw.simulate(model, rw.Uniform(count=40), [10], sweep={"death.p": [0.05, 0.1, 0.2]})
        >>> axes = rw.plot.sweep(runs).axes[0]
        >>> axes.get_xlabel(), axes.get_ylabel(), axes.get_title()
        ('death.p', 'number of agents', 't = 10')
    """
    quantity = quantity or _affected(combine(ensemble))
    data = _data(_combined(ensemble, approximations, quantity), quantity)
    names = swept(data["mean"])
    if not names:
        raise InputError("The result has no sweep. Pass sweep= to simulate, or use plot.compare.")
    if style.spatial(data["mean"]):
        raise InputError(f"{quantity} is a curve at each value. Use plot.compare, or select a point: runs.sel(x=0).")
    axis = choice("swept parameter", parameter or names[0], names)
    data = style.at_times(data, [data["time"].values[-1] if time is None else time]).sortby(axis)
    data = data.assign_coords({axis: data[axis].assign_attrs(swept=True)})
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
    changed = (name for name in usual if (result[name].std(swept(result[name])) > 1e-9 * result[name].max()).any())
    return next(changed, next(iter(usual or quantities(result)), "population"))


def _combined(ensemble: xr.Dataset, approximations: Approximations, quantity: str) -> xr.Dataset:
    result = combine(ensemble, approximations, moments=quantity in ("position_mean", "position_variance"))
    lacking = [label for label in labels(result) if f"{quantity}_{label}" not in result]
    if approximations is not None and lacking and quantity in result:
        warnings.warn(f"{' and '.join(map(repr, lacking))} has no {quantity}, and is not drawn.", stacklevel=3)
    return result


def _data(result: xr.Dataset, quantity: str) -> xr.Dataset:
    found = statistics(result, quantity)
    return xr.Dataset({"mean": found["mean"], "se": found["se"], **approximations_of(result, quantity)})


def curves_of(result: xr.Dataset, quantity: str, times: Times | None = None, *, together: bool = False) -> Curves:
    """Choose the horizontal axis, the colours and the times for one quantity of a combined result.

    With `together`, curves against time have one panel for all species.
    """
    data = _data(result, quantity)
    dims, sweeps = [str(dim) for dim in data["mean"].dims], swept(data["mean"])
    axis = next(iter(style.spatial(data["mean"])), "time")
    if axis not in dims:
        raise InputError(f"{quantity} has no time or position left to plot against. Select less of the result.")
    if times is not None and "time" in data.coords:
        data = style.at_times(data if "time" in dims else data.expand_dims("time"), np.atleast_1d(times))
    elif axis != "time" and "time" in dims:
        data = data.isel(time=[-1] if sweeps else style.spread(data.sizes["time"], _MOST_TIMES))
    # An approximation may lie far from its ensemble, so species that have one get a panel each.
    apart = ["species"] if len(data.data_vars) > 2 and data.sizes.get("species", 0) <= _MOST_APART else []
    taken = [axis] if together else [axis, *apart]
    hue = sweeps or [dim for dim in ("time", *_KINDS) if dim in data.dims and dim not in taken][:1]
    return Curves(data, quantity, axis, hue, labels(result))


def draw_curves(curves: Curves, figure: Figure | Part | None = None) -> Figure | Part:
    """A panel, above its residuals, for each combination that colour does not tell apart."""
    panels = curves.panels
    if len(panels) > MOST_PANELS:
        raise InputError(f"{curves.quantity} would need {len(panels)} panels. Select part of the result with .sel().")
    figure = style.canvas(figure, *curves.size)
    pairs = list(style.panel_axes(figure, len(panels), bool(curves.labels)))
    for number, (at, (main, below)) in enumerate(zip(panels, pairs, strict=True), 1):
        handles = draw_panel(curves.panel(at), main, below)
        main.set_title(style.place_label(curves.data, at), fontsize="medium")
        if number == style.grid_shape(len(panels))[1]:
            style.side_legend(main, handles)
    style.share_y([main for main, _ in pairs])
    style.share_y([below for _, below in pairs if below])
    return figure


def draw_panel(curves: Curves, main: Axes, below: Axes | None) -> list[Artist]:
    """Draw one panel and, unless `below` is None, its residuals. Returns the handles for a legend."""
    series, along = style.points(curves.data, curves.hue), curves.data[curves.axis].values
    ordered = set(_KINDS).isdisjoint(curves.hue)
    colours = style.shades(len(series)) if ordered else style.species_colours([at[curves.hue[0]] for at in series])
    handles: list[Artist] = []
    for k, (at, colour) in enumerate(zip(series, colours, strict=True)):
        data = curves.data.sel(at)
        mean, band = data["mean"].values, style.BAND * data["se"].values
        marks = Look(color=colour, marker=style.cycled(style.MARKERS, k), markevery=max(1, len(along) // 12))
        name = style.place_label(data, at) or data["mean"].attrs.get("source", "ensemble")
        line = main.plot(along, mean, linewidth=2.2, markersize=4, label=name, **marks)
        handles += line if any(np.isfinite(curve.values).any() for curve in data.values()) else []
        main.fill_between(along, mean - band, mean + band, color=colour, alpha=0.3, linewidth=0)
        if below is not None:
            below.fill_between(along, -band, band, color=colour, alpha=0.2, linewidth=0)
        for label in curves.labels:
            dashes = Look(linestyle=curves.dashes(label), linewidth=1.2)
            dark = "black" if len(series) == 1 else 0.4 * np.array(to_rgb(colour))
            main.plot(along, data[label].values, color=dark, zorder=3, marker="_" if len(along) == 1 else "", **dashes)
            if below is not None:
                below.plot(along, mean - data[label].values, markersize=2.5, **dashes | marks)
    main.set_ylabel(style.with_unit(style.quantity_label(curves.quantity), curves.data["mean"]))
    (main if below is None else below).set_xlabel(style.axis_label(curves.data, curves.axis))
    if below is not None:
        main.tick_params(labelbottom=False)
        below.axhline(0, color="0.4", linewidth=0.6)
        below.set_ylabel("residual")
        # Round-off, blown up to fill the panel, would look like a trend.
        if np.ptp(below.get_ylim()) < (least := 1e-6 * float(abs(curves.data["mean"]).max())):
            below.set_ylim(-least, least)
    if curves.quantity == "pair_correlation":
        handles.append(main.axhline(1, color="0.5", linewidth=0.8, zorder=1, label="at random"))
    if curves.data["se"].notnull().any():
        handles.append(Patch(color="0.5", alpha=0.3, linewidth=0, label=f"ensemble ± {style.BAND:g} s.e."))
    return handles + [
        Line2D([], [], color="black", linestyle=curves.dashes(label), label=style.words(label))
        for label in curves.labels
    ]
