"""What a planned experiment will tell: the errors to expect, and which times carry the information."""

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
    figure = style.canvas(figure, 11.5, max(3.8, 1.5 + 0.45 * result.sizes["parameter"]))
    errors, times = figure.subplots(1, 2, width_ratios=[1, 1.5])
    _draw_errors(result, errors)
    _draw_signal(result, times)
    return figure


def _draw_errors(result: xr.Dataset, axes: Axes) -> None:
    shares, names = 100 * result["relative_se"].values, map(style.literal, result["parameter"].values)
    lengths = np.where(np.isfinite(shares), shares, 0)
    bars = axes.barh(list(names), lengths, 0.6, color=[style.cycled(style.COLOURS, k) for k in range(len(shares))])
    texts = [
        f"{value:.3g} ± {se:.2g}" if np.isfinite(se) else "not identifiable"
        for value, se in zip(result["value"].values, result["se"].values, strict=True)
    ]
    axes.bar_label(bars, texts, padding=4, fontsize="small")
    axes.set(xlabel="standard error (% of the value)", xlim=(0, 1.6 * (lengths.max() or 1)))
    axes.invert_yaxis()
    counts = {"replicate": result.attrs["replicates"], "time": int(result["chosen"].sum())}
    axes.set_title(" at ".join(f"{n:,} {word}{'s' * (n > 1)}" for word, n in counts.items()), fontsize="medium")


def _draw_signal(result: xr.Dataset, axes: Axes) -> None:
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
    axes.set_title("From one time alone, with the other parameters known", fontsize="medium")
    style.side_legend(axes, handles)
