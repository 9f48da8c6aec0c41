"""What a planned experiment will tell: the errors to expect, and which times carry the information.

A result of `design` has each parameter's `value`, and the `se` and `relative_se` that a fit would give it. `chosen`
marks the times that are to be measured. It has the dimension `start` if it compares several initial conditions.
"""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..core.errors import InputError
from . import style
from .style import Look, Part


def design(result: xr.Dataset, *, figure: Figure | Part | None = None) -> Figure | Part:
    """Draw what a planned experiment will tell: each parameter's standard error, and how much each time alone tells.

    Args:
        result: A result of [`design`][rwjax.design]. If it chose among the times, those that it chose are shaded.
            If it compared starts, each has its own bars, and the times are those of the best.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> growth = rw.equations.Logistic(growth_rate=0.4, capacity=200)
        >>> figure = rw.plot.design(rw.design(growth, 10, range(1, 21), ["growth_rate", "capacity"], sd=5, choose=4))
        >>> figure.axes[0].get_title()
        '1 replicate at 4 times'
    """
    if not isinstance(result, xr.Dataset) or "signal" not in result:
        raise InputError("plot.design takes a result of design. For a fit, use plot.fit.")
    bars = result.sizes["parameter"] * result.sizes.get("start", 1)
    figure = style.canvas(figure, 11.5, max(3.8, 1.5 + 0.45 * bars))
    errors, times = figure.subplots(1, 2, width_ratios=[1, 1.5])
    _draw_errors(result, errors)
    if "start" in result.dims:
        # The best start is that with the smallest confidence region.
        result = result.isel(start=int(np.argmin(result["region"].values)))
    _draw_signal(result, times)
    return figure


def _draw_errors(result: xr.Dataset, axes: Axes) -> None:
    """A bar for each parameter and each start, as long as the standard error relative to the value."""
    has_starts = "start" in result.dims
    rows = result[["value", "se", "relative_se"]].to_dataframe(["parameter", "start"] if has_starts else ["parameter"])
    which = np.arange(len(rows)) // result.sizes.get("start", 1)  # The number of each bar's parameter.
    shares = 100 * rows["relative_se"].to_numpy()
    lengths = np.where(np.isfinite(shares), shares, 0)
    # The bars of one parameter stand together, half a bar apart from the next one's.
    places = np.arange(len(rows)) + (0.5 if has_starts else 0.0) * which
    bars = axes.barh(places, lengths, 0.6, color=[style.cycled(style.COLOURS, k) for k in which.tolist()])
    axes.set_yticks(places, [style.literal(", ".join(np.ravel(name))) for name in rows.index])
    texts = [
        f"{value:.3g} ± {se:.2g}" if np.isfinite(se) else "not identifiable"
        for value, se in zip(rows["value"], rows["se"], strict=True)
    ]
    axes.bar_label(bars, texts, padding=4, fontsize="small")
    axes.set(xlabel="standard error (% of the value)", xlim=(0, 1.6 * (lengths.max() or 1)))
    axes.invert_yaxis()
    counts = {"replicate": int(result.attrs["replicates"]), "time": int(result["chosen"].sum("time").max())}
    axes.set_title(" at ".join(f"{n:,} {word}{'s' * (n > 1)}" for word, n in counts.items()), fontsize="medium")


def _draw_signal(result: xr.Dataset, axes: Axes) -> None:
    """Draw `signal` against time: a parameter's value over its standard error, if that one time alone were measured.

    Each parameter has a colour, and each measured quantity its dashes. Chosen times are shaded, unless all are chosen.
    """
    handles: list[Artist] = []
    dashes, times = ("-", *style.DASHES), result["time"].values
    for k, name in enumerate(result["parameter"].values):
        look = Look(color=style.cycled(style.COLOURS, k), marker=style.cycled(style.MARKERS, k), markersize=4)
        for q, signal in enumerate(result["signal"].isel(parameter=k).transpose("quantity", "time").values):
            axes.plot(times, signal, linestyle=style.cycled(dashes, q), **look)
        handles.append(Line2D([], [], label=style.literal(name), **look))
    for q, name in enumerate(result["quantity"].values if result.sizes["quantity"] > 1 else ()):
        handles.append(Line2D([], [], color="0.3", linestyle=style.cycled(dashes, q), label=style.quantity_label(name)))
    if not result["chosen"].all():
        for time in times[result["chosen"].values]:
            axes.axvline(time, color="0.85", linewidth=7, zorder=0)
        handles.append(Patch(color="0.85", label="chosen times"))
    axes.set(xlabel="time", ylabel="value / standard error", ylim=(0, None))
    whose = f"\nfor the start {style.literal(result['start'].item())}" if "start" in result.coords else ""
    axes.set_title(f"From one time alone, with the other parameters known{whose}", fontsize="medium")
    style.side_legend(axes, handles)
