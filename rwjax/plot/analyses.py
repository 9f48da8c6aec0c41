"""The figures of `front`, `steady_states`, `dispersion` and `sensitivity`.

In each, `places` has the coordinates of each panel, and `series` those of each curve within a panel. Each
entry is a dict such as {"species": "prey"}, and `own` is the result selected there. A *sweep* runs a model at several
values of its parameters, which become dimensions of the result, or the one dimension ROW if they came as a table.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from ..core.errors import InputError, choice
from ..core.sweep import ROW
from ..io.combined import labels
from . import style
from .curves import MOST_PANELS
from .style import Look, Part, Place

# Of more curves than this in one panel, an even choice is drawn.
_MOST_CURVES = 7
# In inches.
_PANEL_WIDTH, _PANEL_HEIGHT = 4.4, 3.5
# The Sobol indices, and what a legend calls each.
_SOBOL = {"first_order": "by itself (first order)", "total_order": "with interactions (total order)"}


def front(result: xr.Dataset, *, figure: Figure | Part | None = None) -> Figure | Part:
    """Draw the position of a front against time, with the straight line whose slope is its speed.

    Args:
        result: A result of [`front`][rwjax.front]. Each species has a panel, and up to seven points of a sweep have a
            colour. An ensemble has a band of two standard errors, and its approximations are dashed.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 150)), diffusivity=1.0, growth_rate=1.0)
        >>> found = rw.front(rw.solve(fisher, rw.Block(x=(0, 10)), range(0, 51, 5)), level=0.5)
        >>> rw.plot.front(found).axes[0].get_legend().get_texts()[0].get_text()
        'speed 1.96'
    """
    _require(result, "front", "front")
    places = _places(result, ["species"])
    series = _chosen(_places(result, [dim for dim in result["speed"].dims if dim != "species"]))
    figure, panels = _panels(figure, len(places), legend=0.6)
    for axes, place in zip(panels, places, strict=True):
        for k, (at, colour) in enumerate(zip(series, style.shades(len(series)), strict=True)):
            own = result.sel({**place, **at})
            speed = f"speed {own['speed'].item():.3g}" if own["speed"].notnull() else "no speed"
            if "speed_se" in own and own["speed_se"].notnull():
                speed += f" ± {own['speed_se'].item():.2g} (s.e.)"
            # `place_label` puts coordinates in words, and is empty for none. A `Look` has matplotlib's keywords.
            label = ": ".join(filter(None, [style.place_label(result, at), speed]))
            look = Look(color=colour, marker=style.cycled(style.MARKERS, k), label=label)
            _draw_front(own, axes, look, "black" if len(series) == 1 else colour)
        # `labels` names the approximations beside an ensemble. Empty lines give them their entries in the legend.
        for j, name in enumerate(labels(result)):
            if f"speed_{name}" in result and (speeds := result[f"speed_{name}"].sel(place)).notnull().any():
                label = style.words(name) + (f": speed {speeds.item():.3g}" if speeds.size == 1 else "")
                axes.plot([], [], color="black", linestyle=style.cycled(style.DASHES, j), linewidth=1.2, label=label)
        axes.set(xlabel=style.axis_label(result, "time"), ylabel=style.with_unit("position", result["position"]))
        level = f"front at {style.quantity_label(result.attrs['quantity'])} {result.attrs['level']:g}"
        axes.set_title(", ".join(filter(None, [style.place_label(result, place), level])), fontsize="medium")
        axes.legend(frameon=False, fontsize="small")
    return figure


def _draw_front(own: xr.Dataset, axes: Axes, look: Look, dashed: ColorType) -> None:
    """One front, with its approximations in the colour `dashed`."""
    times, position = own["time"].values, own["position"].values
    axes.plot(times, position, **look | Look(linestyle="", markersize=4, markevery=max(1, len(times) // 40)))
    axes.plot(times, own["fitted"].values, color=look["color"], linewidth=2)
    if "position_se" in own:
        band = style.BAND * own["position_se"].values
        axes.fill_between(times, position - band, position + band, color=look["color"], alpha=0.3, linewidth=0)
    for j, name in enumerate(labels(own)):
        if f"position_{name}" in own:
            dashes = style.cycled(style.DASHES, j)
            axes.plot(times, own[f"position_{name}"].values, color=dashed, linestyle=dashes, linewidth=1.2)


def steady_states(
    result: xr.Dataset,
    *,
    quantity: str | None = None,
    parameter: str | None = None,
    figure: Figure | Part | None = None,
) -> Figure | Part:
    """Draw steady states: filled if they are stable, and open if not. Against a parameter, it is a bifurcation diagram.

    Args:
        result: A result of [`steady_states`][rwjax.steady_states]. Each species has a panel.
        quantity: A variable that is one number for each state. By default the density, or else the population.
        parameter: The swept parameter on the horizontal axis, by default the first. Up to seven values of any others
            have colours. Without a sweep, the axis has the states' numbers.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> harvest = rw.equations.CustomODE("u * (1 - u) - h", parameters={"h": 0.1})
        >>> found = rw.steady_states(harvest, sweep={"h": np.linspace(0, 0.24, 13)})
        >>> [text.get_text() for text in rw.plot.steady_states(found).axes[0].get_legend().get_texts()]
        ['stable', 'unstable']
    """
    _require(result, "steady_states", "steady_states", "dispersion")
    # `states` counts the states at each point of a sweep, so its dimensions are the sweep's.
    sweeps = {*result["states"].dims}
    known = [str(name) for name, array in result.items() if {*array.dims} - sweeps - {"species"} == {"state"}]
    quantity = choice("quantity", quantity or ("density" if "density" in result else "population"), known)
    # The horizontal axis is `across`. The sweep's other dimensions give the series, each of which has a colour.
    swept = _swept(result)
    across = choice("swept parameter", parameter or swept[0], swept) if swept or parameter else "state"
    series = _chosen(_places(result, [dim for dim in result["states"].dims if dim not in (across, ROW)]))
    places = _places(result[[quantity]], ["species"])
    figure, panels = _panels(figure, len(places), legend=1.6)
    colours = style.shades(len(series))
    # Each kind of state has a mask and a marker. `eigenvalue` is the largest real part, and 0 if it cannot tell.
    kinds = {
        "stable": (result["stable"], "o"),
        "unstable": (result["eigenvalue"] > 0, "o"),
        "undecided": (~result["stable"] & ~(result["eigenvalue"] > 0) & result[quantity].notnull(), "x"),
    }

    def look(kind: str, colour: ColorType) -> dict[str, object]:
        face = colour if kind == "stable" else "none"
        return {"marker": kinds[kind][1], "linestyle": "", "markersize": 4.5, "color": colour, "markerfacecolor": face}

    for axes, place in zip(panels, places, strict=True):
        for at, colour in zip(series, colours, strict=True):
            for kind, (mask, _) in kinds.items():
                values = result[quantity].where(mask).sel({**place, **at})
                along, values = xr.broadcast(values[across], values)
                axes.plot(along.values.ravel(), values.values.ravel())[0].update(look(kind, colour))
        axes.set(xlabel=style.literal(across), ylabel=f"steady {style.words(quantity)}")
        axes.set_title(style.place_label(result, place), fontsize="medium")
        if across == "state":
            axes.set_xticks(result["state"].values)
    handles: list[Artist] = []
    for kind in (kind for kind, (mask, _) in kinds.items() if mask.any()):
        handles.append(Line2D([], [], label=kind))
        handles[-1].update(look(kind, colours[0] if len(series) == 1 else "0.3"))
    handles += [
        Patch(color=c, label=style.place_label(result, at)) for at, c in zip(series, colours, strict=True) if at
    ]
    _legend(panels, handles)
    return figure


def dispersion(result: xr.Dataset, *, figure: Figure | Part | None = None) -> Figure | Part:
    """Draw the growth rate against the wavenumber, and mark the wave that grows fastest where a pattern forms.

    Args:
        result: A result of [`dispersion`][rwjax.dispersion]. Each steady state has a panel, and up to seven points of
            a sweep have a colour. The legend gives a pattern's wavelength, and any linear spreading speed.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 100)), diffusivity=0.25, growth_rate=0.04)
        >>> [axes.get_title() for axes in rw.plot.dispersion(rw.dispersion(fisher)).axes]
        ['state 0: density = 0', 'state 1: density = 1']
    """
    _require(result, "dispersion", "dispersion")
    result = result if "state" in result.dims else result.expand_dims("state")
    places, series = _places(result, ["state"]), _chosen(_places(result, result["states"].dims))
    figure, panels = _panels(figure, len(places), legend=0.6)
    for axes, place in zip(panels, places, strict=True):
        for at, colour in zip(series, style.shades(len(series)), strict=True):
            # A point of a sweep that has fewer steady states than another has NaN for the rest.
            if (own := result.sel({**place, **at}))["growth"].isnull().all():
                continue
            told = [f"wavelength {own['wavelength'].item():.3g}"] if own["pattern"] else []
            if own["spreading_speed"].notnull():
                told.append(f"spreading speed {own['spreading_speed'].item():.3g}")
            label = ": ".join(filter(None, [style.place_label(result, at), ", ".join(told)]))
            axes.plot(own["wavenumber"].values, own["growth"].values, color=colour, linewidth=2, label=label)
            if own["pattern"] and own["peak_wavenumber"] <= own["wavenumber"].max():
                axes.plot(own["peak_wavenumber"].item(), own["peak_growth"].item(), "o", color=colour)
        axes.axhline(0, color="0.4", linewidth=0.6)
        axes.set(xlabel="wavenumber k", ylabel="growth rate")
        axes.set_title(_state_label(result.sel(place)), fontsize="medium")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False, fontsize="small")
    return figure


def _state_label(state: xr.Dataset) -> str:
    """Its number, and its densities unless a sweep changes them."""
    label = f"state {state['state'].item()}"
    if "density" not in state:
        return label
    density, sweeps = state["density"], state["states"].dims
    low, high = density.min(sweeps), density.max(sweeps)
    if not np.allclose(low, high, rtol=1e-4, atol=0):
        return label
    names = [style.literal(name) for name in low["species"].values] if "species" in low.dims else ["density"]
    return f"{label}: " + ", ".join(f"{name} = {u:.3g}" for name, u in zip(names, low.values.flat, strict=True))


def sensitivity(result: xr.Dataset, *, time: float | None = None, figure: Figure | Part | None = None) -> Figure | Part:
    """Draw Sobol indices or elasticities with their confidence intervals: through time, along a profile, or as bars.

    Args:
        result: A result of [`sensitivity`][rwjax.sensitivity]. Each species has its own panels.
        time: One of the result's times, at which to draw bars or, for a profile, curves along it. By default a single
            number is drawn through time if it has three times or more, and anything else at the last.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> growth = rw.equations.Logistic(growth_rate=0.5, capacity=100)
        >>> rw.plot.sensitivity(rw.sensitivity(growth, 1, range(0, 21))).axes[0].get_ylabel()
        'elasticity'
    """
    _require(result, "sensitivity", "sobol", "elasticity")
    names = list(_SOBOL) if result.attrs["method"] == "sobol" else ["elasticity"]
    # Axes of space have floats for coordinates, and species have names.
    space = [str(dim) for dim in result["mean"].dims if dim != "time" and result[dim].dtype.kind == "f"]
    if len(space) > 1:
        raise InputError(f"The result varies along {' and '.join(space)}. Select a line: result.sel({space[-1]}=0).")
    if "time" in result.dims and (time is not None or space or result.sizes["time"] < 3):
        result = style.at_times(result, result["time"].values[-1] if time is None else time)
    along = "time" if "time" in result.dims else next(iter(space), None)
    places = _places(result, [dim for dim in result["mean"].dims if dim != along])
    each = len(names) if along else 1  # Curves have a panel for each kind of index, and bars share one.
    figure, panels = _panels(figure, len(places) * each, legend=2.0)
    handles: list[Artist] = []
    for k, place in enumerate(places):
        own, mine = result.sel(place), panels[k * each : (k + 1) * each]
        handles = _draw_bars(own, names, mine[0]) if along is None else _draw_indices(own, names, along, mine)
        when = {} if along == "time" or "time" not in own.coords else {"time": own["time"].item()}
        for axes in mine:
            title = [style.words(result.attrs["quantity"]), style.place_label(result, {**place, **when})]
            axes.set_title(", ".join(filter(None, title)), fontsize="medium")
    _legend(panels, handles)
    return figure


def _draw_indices(own: xr.Dataset, names: Sequence[str], along: str, panels: Sequence[Axes]) -> list[Artist]:
    """A panel for each of the indices `names`, with a curve for each parameter `along` time or an axis.

    `own` has each index, such as `first_order`, by parameter and `along`, and any confidence interval as `NAME_lower`
    and `NAME_upper`. `chance` is the share of the variance that is the model's own randomness. Returns the legend's
    handles.
    """
    handles: list[Artist] = []
    places = own[along].values
    for axes, name in zip(panels, names, strict=True):
        handles = []
        for k, parameter in enumerate(own["parameter"].values):
            one, colour = own.sel(parameter=parameter), style.cycled(style.COLOURS, k)
            look = Look(color=colour, marker=style.cycled(style.MARKERS, k), markevery=max(1, len(places) // 12))
            handles += axes.plot(places, one[name].values, markersize=4, label=style.literal(parameter), **look)
            if f"{name}_lower" in one:
                low, high = one[f"{name}_lower"].values, one[f"{name}_upper"].values
                axes.fill_between(places, low, high, color=colour, alpha=0.25, linewidth=0)
        axes.axhline(0, color="0.4", linewidth=0.6)
        axes.set(xlabel=style.axis_label(own, along), ylabel=style.words(f"{name} index" if name in _SOBOL else name))
        if name in _SOBOL:
            axes.set_ylim(-0.15, 1.15)
    if "chance" in own:
        handles += panels[0].plot(places, own["chance"].values, ":", color="black", label="share of chance")
    return handles + _interval_key(own, names)


def _draw_bars(own: xr.Dataset, names: Sequence[str], axes: Axes) -> list[Artist]:
    """A bar for each parameter and each of the indices `names`, with any confidence interval.

    `own` has each index, such as `first_order`, by parameter alone. Its interval is symmetric, and ends at
    `NAME_upper`. `chance` is the share of the variance that is the model's own randomness. Returns the legend's
    handles.
    """
    rows, height = np.arange(own.sizes["parameter"]), 0.7 / len(names)
    handles: list[Artist] = []
    for k, name in enumerate(names):
        margin = (own[f"{name}_upper"] - own[name]).values if f"{name}_upper" in own else None
        colour, offset = style.COLOURS[k], (k - (len(names) - 1) / 2) * height
        axes.barh(rows + offset, own[name].values, height, xerr=margin, color=colour)
        handles += [Patch(color=colour, label=_SOBOL[name])] if name in _SOBOL else []
    axes.set_yticks(rows, [style.literal(name) for name in own["parameter"].values])
    axes.invert_yaxis()
    axes.axvline(0, color="0.4", linewidth=0.6)
    axes.set_xlabel("share of the variance" if names[0] in _SOBOL else "elasticity")
    if "chance" in own and own["chance"].notnull():
        axes.set_xlabel(f"share of the variance, without the {own['chance'].item():.0%} that is chance")
    if f"{names[0]}_upper" in own:
        handles.append(Line2D([], [], color="black", label=f"{100 * own.attrs['level']:g}% interval"))
    return handles


def _interval_key(own: xr.Dataset, names: Sequence[str]) -> list[Artist]:
    if f"{names[0]}_upper" not in own:
        return []
    return [Patch(color="0.5", alpha=0.3, linewidth=0, label=f"{100 * own.attrs['level']:g}% interval")]


def _require(result: object, function: str, *methods: str) -> None:
    if not isinstance(result, xr.Dataset) or result.attrs.get("method") not in methods:
        raise InputError(f"plot.{function} takes a result of rw.{function}. Call that first.")


def _swept(result: xr.Dataset) -> list[str]:
    """The swept parameters of steady states that still vary."""
    return [name for name in result.attrs["swept"] if name in result.coords and result[name].ndim]


def _places(result: xr.Dataset, dims: Sequence[object]) -> list[Place]:
    """Every combination of those of some dimensions that the result has."""
    return style.points(result, [str(dim) for dim in dims if dim in result.dims])


def _chosen(series: Sequence[Place]) -> list[Place]:
    """An even choice of the curves, if they are too many."""
    return [series[k] for k in style.spread(len(series), _MOST_CURVES)]


def _panels(figure: Figure | Part | None, count: int, legend: float) -> tuple[Figure | Part, list[Axes]]:
    """A figure with this many panels, and some inches more for a legend."""
    if count > MOST_PANELS:
        raise InputError(f"The figure would need {count} panels. Select part of the result with .sel().")
    rows, columns = style.grid_shape(count)
    figure = style.canvas(figure, legend + _PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
    return figure, [axes for axes, _ in style.panel_axes(figure, count, residuals=False)]


def _legend(panels: Sequence[Axes], handles: Sequence[Artist]) -> None:
    if handles:
        style.side_legend(panels[style.grid_shape(len(panels))[1] - 1], handles)
