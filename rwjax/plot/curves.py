"""An ensemble with its error band against each approximation, above the residual.

A *result* holds a quantity's mean under its name, with `NAME_se` and, for each approximation, `NAME_LABEL`. A *sweep*
runs a model at several values of its parameters, which become dimensions before time, or the one dimension ROW if they
came as a table. `at` is one value of each of some coordinates, such as {"species": "prey"}.
"""

import math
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
from ..core.sweep import ROW, columns_in
from ..io.combined import Approximations, approximations_of, combine, labels, quantities, statistics, swept
from . import style
from .fields import draw_fields, is_field
from .rows import draw_rows
from .style import Look, Part, Place, Times

# Dimensions whose values have no order, and so have distinct colours in place of shades.
_KINDS = ("species", "agent", "side")
# The most times of a profile that are drawn unasked, species that get a panel each, and markers along a curve.
_MOST_TIMES, _MOST_APART, _MOST_MARKERS = 4, 3, 12
# Of more curves in shades of one scale, the legend names only this many.
_MOST_NAMED = 10
MOST_PANELS = 12
_PANEL_WIDTH = 4.8
# The share of its range by which a panel with a note is made higher.
_ROOM_FOR_NOTE = 0.12


class Curves(NamedTuple):
    """What to draw: `data` has the mean, se and each approximation of one `quantity`.

    The dimension `axis` runs across, those in `hue` are told apart by colour, and any others get a panel each. `order`
    lists every approximation of the result, so that each keeps its dashes in all quantities. `note` says what the
    curves leave out.
    """

    data: xr.Dataset
    quantity: str
    axis: str
    hue: list[str]
    order: Sequence[str] = ()
    note: str = ""

    def dashes(self, label: str) -> LineStyleType:
        return style.cycled(style.DASHES, [*self.order, *self.labels].index(label))

    @property
    def labels(self) -> list[str]:
        """The names of the approximations."""
        return [str(name) for name in self.data.data_vars if name not in ("mean", "se")]

    @property
    def panels(self) -> list[Place]:
        """The coordinates of each panel."""
        found = style.points(self.data, [str(d) for d in self.data["mean"].dims if d not in (self.axis, *self.hue)])
        # The correlation of a with b is that of b with a.
        if not {"species", "other_species"} <= found[0].keys():
            return found
        species = self.data["species"].values.tolist()
        return [at for at in found if species.index(at["species"]) <= species.index(at["other_species"])]

    def panel(self, at: Place) -> "Curves":
        return self._replace(data=self.data.sel(at))

    @property
    def size(self) -> tuple[float, float]:
        """The width and height of the figure, in inches."""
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
    or for each value of a sweep, and so have histograms. A quantity over x and y is drawn as maps: a density averaged
    over any z, and a model's field at the middle of z. A note says if a histogram or a first time leaves anything out.

    Args:
        ensemble: A result of [`simulate`][rwjax.simulate], or of `rwjax run`, which holds its approximations already.
            A result of `solve`, [`pair_correlation`][rwjax.pair_correlation] or [`ripley_k`][rwjax.ripley_k] is drawn
            in the same way, without a band.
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
    ensemble = _measured(ensemble) if isinstance(ensemble, xr.DataArray) else _as_ensemble(ensemble)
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
        ensemble: A result of [`simulate`][rwjax.simulate] or `solve` with a `sweep`, or of `rwjax run`.
        approximations: A result of [`solve`][rwjax.solve] with the same sweep, or a dictionary of several by name.
        quantity: A variable that is one number at each time. By default the population or, if the sweep does not
            change that, the first such quantity that it changes. For a profile, select a point: `runs.sel(x=0)`.
        parameter: The swept parameter on the horizontal axis, by default the first. Any others have colours.
            A sweep of the rows of a table has a mark for each row, and by default a panel for each parameter.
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
    ensemble = _as_ensemble(ensemble)
    quantity = quantity or _affected(combine(ensemble))
    result = _combined(ensemble, approximations, quantity)
    data = _data(result, quantity)
    # The dimensions of the swept parameters. The `spatial` ones are those of position, of distance and of bins.
    names = swept(data["mean"])
    if not names:
        raise InputError("The result has no sweep. Pass sweep= to simulate, or use plot.compare.")
    if style.spatial(data["mean"]):
        raise InputError(f"{quantity} is a curve at each value. Use plot.compare, or select a point: runs.sel(x=0).")
    data = style.at_times(data, [data["time"].values[-1] if time is None else time])
    # `columns_in` gives the parameters of a sweep that came as a table.
    if names == [ROW] and columns_in(data):
        return draw_rows(data, parameter, figure)
    axis = choice("swept parameter", parameter or names[0], names)
    data = data.sortby(axis)
    # The mark keeps a parameter that is named r from being labelled as the distance r.
    data = data.assign_coords({axis: data[axis].assign_attrs(swept=True)})
    hue = [name for name in names if name != axis] or [dim for dim in ("species",) if dim in data.dims]
    return draw_curves(Curves(data, quantity, axis, hue, note=_left_out(result, quantity, data)), figure)


def _measured(statistic: xr.DataArray, source: str = "measured") -> xr.Dataset:
    """A statistic of coordinates, or a solution, in the form of an ensemble whose errors are not known."""
    name = str(statistic.name or "value")
    errors = {f"{name}_{error}": statistic * np.nan for error in ("sd", "se")}
    return xr.Dataset({name: statistic.assign_attrs(source=source), **errors})


def _as_ensemble(result: xr.Dataset) -> xr.Dataset:
    """A result of `solve` in the form of an ensemble. Anything else passes through."""
    if not isinstance(result, xr.Dataset) or quantities(result) or "time" not in result.coords:
        return result
    parts = [_measured(result[name], "solution") for name in result.data_vars]
    return xr.Dataset({name: array for part in parts for name, array in part.items()})


def _affected(result: xr.Dataset) -> str:
    """The first quantity that a sweep changes: of the usual ones, and then of those that are one number at a time."""
    usual = [name for name in ("population", "position_variance", "msd") if name in result]
    usual += [name for name in quantities(result) if set(result[name].dims) == {*swept(result[name]), "time"}]
    spreads = {name: result[name].std(swept(result[name])) for name in usual}
    changed = (name for name in usual if (spreads[name] > 1e-9 * abs(result[name]).max()).any())
    return next(changed, next(iter(usual or quantities(result)), "population"))


def _combined(ensemble: xr.Dataset, approximations: Approximations, quantity: str) -> xr.Dataset:
    result = combine(ensemble, approximations, moments=quantity in ("position_mean", "position_variance"))
    lacking = [label for label in labels(result) if f"{quantity}_{label}" not in result]
    if approximations is not None and lacking and quantity in result:
        warnings.warn(f"{' and '.join(map(repr, lacking))} has no {quantity}, and is not drawn.", stacklevel=3)
    return result


def _data(result: xr.Dataset, quantity: str) -> xr.Dataset:
    found = statistics(result, quantity)
    data = xr.Dataset({"mean": found["mean"], "se": found["se"], **approximations_of(result, quantity)})
    return style.on_axes(data, quantity).assign_attrs(
        label=_label(result, quantity), is_share=_is_share(result, quantity)
    )


def is_first_time(result: xr.Dataset, quantity: str) -> bool:
    """Whether a quantity is a `FirstTime`, which comes with the share of realisations that have reached it."""
    return quantity in result and f"{quantity}_reached" in quantities(result)


def _is_share(result: xr.Dataset, quantity: str) -> bool:
    """Whether a quantity is the share of realisations that have reached a `FirstTime`."""
    return quantity.endswith("_reached") and is_first_time(result, quantity.removesuffix("_reached"))


def _label(result: xr.Dataset, quantity: str) -> str:
    """What a quantity is called on the vertical axis."""
    if "edges" in result[quantity].attrs:
        return f"{style.words(quantity)}: agents in each bin"
    if is_first_time(result, quantity):
        return f"time to {style.words(quantity)}"
    if _is_share(result, quantity):
        return f"share that reached {style.words(quantity.removesuffix('_reached'))}"
    return style.quantity_label(quantity)


def _left_out(result: xr.Dataset, quantity: str, shown: xr.Dataset) -> str:
    """What a histogram or a first time omits at the times that are `shown`, in words."""
    times = {"time": shown["time"]} if "time" in result.dims else {}
    if "edges" in result[quantity].attrs and f"{quantity}_outside" in result:
        most = float(result[f"{quantity}_outside"].sel(times).max())
        return f"agents outside the bins: up to {float(f'{most:.3g}'):g}" if most else ""
    if is_first_time(result, quantity):
        shares = result[f"{quantity}_reached"].sel(times).isel(time=-1, missing_dims="ignore")
        # Rounded down, so that nearly all is not shown as all.
        ends = dict.fromkeys(f"{math.floor(round(100 * float(end), 6))}%" for end in (shares.min(), shares.max()))
        return f"mean of the {' to '.join(ends)} that reached it" if shares.min() < 1 else ""
    return ""


def curves_of(result: xr.Dataset, quantity: str, times: Times | None = None, *, together: bool = False) -> Curves:
    """Choose the horizontal axis, the colours and the times for one quantity of an ensemble with its approximations.

    The axis is space if the quantity has any, and otherwise time. Colour goes to a sweep, or else to the times or the
    species. With `together`, curves against time have one panel for all species.
    """
    data = _data(result, quantity)
    dims, sweeps = [str(dim) for dim in data["mean"].dims], swept(data["mean"])
    axis = next(iter(style.spatial(data["mean"])), "time")
    if axis not in dims:
        raise InputError(f"{quantity} has no time or position left to plot against. Select less of the result.")
    if times is not None and "time" in data.coords:
        data = style.at_times(data if "time" in dims else data.expand_dims("time"), np.atleast_1d(times))
    elif axis != "time" and "time" in dims:
        # `spread` gives up to so many indices, evenly spaced from the first to the last.
        data = data.isel(time=[-1] if sweeps else style.spread(data.sizes["time"], _MOST_TIMES))
    # Variables beyond the mean and the se are approximations. They may lie far from the ensemble, so a few species
    # then get a panel each.
    apart = ["species"] if len(data.data_vars) > 2 and data.sizes.get("species", 0) <= _MOST_APART else []
    taken = [axis] if together else [axis, *apart]
    hue = sweeps or [dim for dim in ("time", *_KINDS) if dim in data.dims and dim not in taken][:1]
    return Curves(data, quantity, axis, hue, labels(result), _left_out(result, quantity, data))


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


def _draw_mean(
    axes: Axes, along: np.ndarray, edges: np.ndarray | None, mean: np.ndarray, band: np.ndarray, look: Look
) -> Line2D:
    """A curve in its band. With the `edges` of a histogram, it is level across each bin and marked at the middle."""
    if edges is not None:
        bins = np.searchsorted(edges, along) - 1
        along = np.column_stack([edges[bins], along, edges[bins + 1]]).ravel()
        mean, band = np.repeat(mean, 3), np.repeat(band, 3)
        look = look | Look(markevery=(1, 3 * max(1, len(bins) // _MOST_MARKERS)))
    (line,) = axes.plot(along, mean, **look | Look(linewidth=2.2, markersize=4))
    axes.fill_between(along, mean - band, mean + band, color=look["color"], alpha=0.3, linewidth=0)
    return line


def draw_panel(curves: Curves, main: Axes, below: Axes | None) -> list[Artist]:
    """Draw the ensemble and its approximations into `main`, and their differences `below` unless that is None.

    Each value of the `hue` dimensions has a colour and a marker. Returns the handles for a legend.
    """
    # A series is one combination of the `hue` coordinates. If many are shades, the legend names an even spread of them.
    series, along = style.points(curves.data, curves.hue), curves.data[curves.axis].values
    ordered = set(_KINDS).isdisjoint(curves.hue)
    colours = style.shades(len(series)) if ordered else style.species_colours([at[curves.hue[0]] for at in series])
    edges = curves.data["mean"].attrs.get("edges") if curves.axis.endswith("_bin") else None
    named = style.spread(len(series), _MOST_NAMED if ordered else len(series))
    handles: list[Artist] = []
    for k, (at, colour) in enumerate(zip(series, colours, strict=True)):
        data = curves.data.sel(at)
        # The band reaches `BAND` standard errors to either side.
        mean, band = data["mean"].values, style.BAND * data["se"].values
        marks = Look(color=colour, marker=style.cycled(style.MARKERS, k), markevery=max(1, len(along) // _MOST_MARKERS))
        name = style.place_label(curves.data, at) or data["mean"].attrs.get("source", "ensemble")
        line = _draw_mean(main, along, edges, mean, band, marks | Look(label=name))
        if k in named and any(np.isfinite(curve.values).any() for curve in data.values()):
            handles.append(line)
        if below is not None:
            below.fill_between(along, -band, band, color=colour, alpha=0.2, linewidth=0)
        for label in curves.labels:
            dashes = Look(linestyle=curves.dashes(label), linewidth=1.2)
            # An approximation lies over its ensemble, in a darker shade of the same colour.
            dark = "black" if len(series) == 1 else 0.4 * np.array(to_rgb(colour))
            main.plot(along, data[label].values, color=dark, zorder=3, marker="_" if len(along) == 1 else "", **dashes)
            if below is not None:
                below.plot(along, mean - data[label].values, markersize=2.5, **dashes | marks)
    _label_panel(curves, main, below, is_histogram=edges is not None)
    if curves.quantity == "pair_correlation":
        handles.append(main.axhline(1, color="0.5", linewidth=0.8, zorder=1, label="at random"))
    if curves.data["se"].notnull().any():
        handles.append(Patch(color="0.5", alpha=0.3, linewidth=0, label=f"ensemble ± {style.BAND:g} s.e."))
    return handles + [
        Line2D([], [], color="black", linestyle=curves.dashes(label), label=style.words(label))
        for label in curves.labels
    ]


def _label_panel(curves: Curves, main: Axes, below: Axes | None, *, is_histogram: bool) -> None:
    """Name the axes of a panel and of its residuals, set any limits that they need, and write its note."""
    label = curves.data.attrs.get("label") or style.quantity_label(curves.quantity)
    main.set_ylabel(style.with_unit(label, curves.data["mean"]))
    # A histogram's `formula` says what was sorted into its bins.
    across = curves.data["mean"].attrs["formula"] if is_histogram else style.axis_label(curves.data, curves.axis)
    (main if below is None else below).set_xlabel(across)
    if curves.data.attrs.get("is_share"):
        main.set_ylim(-0.04, 1.04)
    if curves.note:
        main.margins(y=_ROOM_FOR_NOTE)
        main.text(0.98, 0.98, curves.note, color="0.3", size="small", ha="right", va="top", transform=main.transAxes)
    if below is not None:
        main.tick_params(labelbottom=False)
        below.axhline(0, color="0.4", linewidth=0.6)
        below.set_ylabel("residual")
        # Round-off, blown up to fill the panel, would look like a trend.
        least = 1e-6 * float(abs(curves.data["mean"]).max())
        if np.ptp(below.get_ylim()) < least:
            below.set_ylim(-least, least)
