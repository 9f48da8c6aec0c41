"""A fit: the measurements with the fitted curves, the residuals, and each parameter's profile likelihood."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..core.errors import InputError
from . import style

_MOST_TIMES = 6
_MOST_PANELS = 12
_PROFILE_COLUMNS = 4


def fit(result: xr.Dataset, *, figure: Any = None) -> Figure:
    """Draw a result of `fit`: data, curves and confidence bands above the residuals, then the profile likelihoods.

    Each experiment and species has a panel. Curves along x show up to six of the measured times. Densities in two
    or three dimensions are drawn as measured against fitted values.
    """
    if not isinstance(result, xr.Dataset) or "estimate" not in result or "curve" not in result:
        raise InputError("plot.fit takes a result of fit. For an ensemble, use plot.compare.")
    panels = style.points(result, [dim for dim in ("experiment", "species") if dim in result["curve"].dims])
    panels = [at for at in panels if _rows(result, at).sizes["observation"]]
    if len(panels) > _MOST_PANELS:
        raise InputError(f"The fit would need {len(panels)} panels. Select fewer, as in .sel(experiment=[...]).")
    profiles = result.sizes["parameter"] if "profile_value" in result else 0
    rows, columns = style.grid_shape(len(panels))
    heights = [5.0 * rows, 2.7 * -(-profiles // _PROFILE_COLUMNS)][: 1 + bool(profiles)]
    figure = style.canvas(figure, max(9.0, 2.2 + 4.8 * columns, 3.0 * min(profiles, _PROFILE_COLUMNS)), sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for number, (main, below) in enumerate(style.panel_axes(parts[0], len(panels), residuals=True)):
        handles = _draw_panel(result, panels[number], main, below)
        main.set_title(style.place_label(panels[number]), fontsize="medium")
        if number == columns - 1:
            style.side_legend(main, handles)
    if profiles:
        _draw_profiles(result, parts[1])
    if not result["converged"]:
        figure.suptitle("The fit did not converge")
    return figure


def _rows(result: xr.Dataset, at: dict[str, Any]) -> xr.Dataset:
    rows = result[["observed", "fitted", "residual"]]
    for dim, value in at.items():
        if f"observation_{dim}" in rows.coords:
            rows = rows.isel(observation=rows[f"observation_{dim}"].values.astype(str) == str(value))
    return rows


def _draw_panel(result: xr.Dataset, at: dict[str, Any], main: Any, below: Any) -> list[Any]:
    rows, curves = _rows(result, at), result[["curve", "curve_lower", "curve_upper"]].sel(at)
    space = [str(dim) for dim in curves["curve"].dims if dim != "time"]
    main.set_ylabel("measured value")
    main.tick_params(labelbottom=False)
    below.axhline(0, color="0.4", linewidth=0.6)
    below.set_ylabel("residual /\nnoise")
    if len(space) > 1 or (space and f"observation_{space[0]}" not in rows.coords):
        below.set_xlabel("fitted value")
        points = _draw_points(rows, "fitted", main, below, 0, style.COLOURS[0], "measured")
        ends = [float(rows["fitted"].min()), float(rows["fitted"].max())]
        return [points, *main.plot(ends, ends, color="black", linewidth=1.2, label="fit")]
    axis = space[0] if space else "time"
    below.set_xlabel(axis)
    series = [("measured", rows, curves)]
    if space:
        times = np.unique(rows["observation_time"])
        shown = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))].tolist()
        series = [(f"t = {t:g}", _rows(rows, {"time": t}), curves.sel(time=t, method="nearest")) for t in shown]
    handles = []
    for k, ((label, own, curve), colour) in enumerate(zip(series, style.shades(len(series)), strict=True)):
        curve = curve.dropna(axis, subset=["curve"])
        main.plot(curve[axis], curve["curve"], color=colour, linewidth=1.5)
        main.fill_between(curve[axis], curve["curve_lower"], curve["curve_upper"], color=colour, alpha=0.3, linewidth=0)
        handles.append(_draw_points(own, f"observation_{axis}", main, below, k, colour, label))
    if space and (first := curves["curve"].dropna("time", how="all")[0].dropna(axis))["time"] < times[0]:
        handles += main.plot(first[axis], first, ":", color="0.4", label=f"start, t = {float(first['time']):g}")
    band = Patch(color="0.5", alpha=0.3, linewidth=0, label=f"{_level(result)} confidence band")
    return [*handles, Line2D([], [], color="0.3", label="fit"), band]


def _draw_points(rows: xr.Dataset, along: str, main: Any, below: Any, index: int, colour: Any, label: str) -> Any:
    marks = {"marker": style.cycled(style.MARKERS, index), "markersize": 3.5, "linestyle": "", "color": colour}
    below.plot(rows[along], rows["residual"], **marks)
    return main.plot(rows[along], rows["observed"], label=label, **marks)[0]


def _level(result: xr.Dataset) -> str:
    return f"{100 * result.attrs['level']:g}%"


def _draw_profiles(result: xr.Dataset, figure: Any) -> None:
    from scipy.interpolate import PchipInterpolator

    names, threshold = result["parameter"].values.tolist(), result.attrs["profile_threshold"]
    columns = min(len(names), _PROFILE_COLUMNS)
    grid = figure.add_gridspec(-(-len(names) // columns), columns)
    for number, name in enumerate(names):
        own, axes = result.sel(parameter=name), figure.add_subplot(grid[divmod(number, columns)])
        found = np.isfinite(own["profile_value"].values + own["profile_log_likelihood"].values)
        values, first = np.unique(own["profile_value"].values[found], return_index=True)
        heights, estimate = own["profile_log_likelihood"].values[found][first], float(own["estimate"])
        wide = len(values) > 1 and values[0] > 0 and values[-1] > 30 * values[0]
        if len(values) > 1:
            # The signed root of a profile is nearly straight, so a few points give its curve.
            root = np.sign(values - estimate) * np.sqrt(np.maximum(-heights, 0))
            fine = (np.geomspace if wide else np.linspace)(values[0], values[-1], 200)
            scale = np.log if wide else np.asarray
            axes.plot(fine, -(PchipInterpolator(scale(values), root)(scale(fine)) ** 2), color=style.COLOURS[0])
        handles = axes.plot(values, heights, "o", color=style.COLOURS[0], markersize=3, label="profile")
        handles.append(axes.axvline(estimate, color="black", linewidth=0.8, label="estimate"))
        handles.append(axes.axhline(threshold, color="black", linestyle="--", linewidth=0.8, label=_level(result)))
        limits = (
            f"{float(own['lower']):.4g} to {float(own['upper']):.4g}" if own["identifiable"] else "not identifiable"
        )
        axes.set_title(f"{estimate:.4g} ({limits})", fontsize="medium")
        axes.set(
            xlabel=style.literal(name), xscale="log" if wide else "linear", ylim=(1.8 * threshold, -0.1 * threshold)
        )
        if not wide:
            axes.locator_params(axis="x", nbins=5)
        if number % columns == 0:
            axes.set_ylabel("log-likelihood − maximum")
        if number == columns - 1:
            style.side_legend(axes, handles)
