"""How the fits of repeated experiments fare: their limits beside the truth, and their errors or ranks.

Each *repeat* is a simulated experiment with known parameters, the truth, that was fitted again. `own` is the result of
`calibrate` for one parameter, and its `coverage` is the share of the repeats whose intervals hold the truth.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ..core.errors import InputError
from . import style
from .estimates import level
from .style import Part

_MOST_PARAMETERS = 8
_HELD, _MISSED = style.COLOURS[4], style.COLOURS[5]


def calibration(result: xr.Dataset, *, figure: Figure | Part | None = None) -> Figure | Part:
    """Draw, for each parameter, the interval of every repeat beside the truth, and a histogram of the errors.

    For a posterior the histogram is of the ranks, which should be flat. A hump means that the posterior is too wide,
    a valley that it is too narrow, and a slope that it is biased.

    Args:
        result: A result of [`calibrate`][rwjax.calibrate], with at most 8 parameters. Select fewer with
            `.sel(parameter=[...])`.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
        >>> growth = rw.equations.Logistic(growth_rate=0.3, capacity=200)
        >>> figure = rw.plot.calibration(rw.calibrate(rw.fit(growth, data, "growth_rate", start=10), 20))
        >>> figure.axes[0].get_xlabel()
        'repeats, in the order of their errors'
    """
    if not isinstance(result, xr.Dataset) or "coverage" not in result:
        raise InputError("plot.calibration takes a result of calibrate. For a fit, use plot.fit.")
    result = result if "parameter" in result.dims else result.expand_dims("parameter")
    if (count := result.sizes["parameter"]) > _MOST_PARAMETERS:
        raise InputError(f"The calibration has {count} parameters. Select fewer, as in .sel(parameter=[...]).")
    figure = style.canvas(figure, 12.0, 0.3 + 3.0 * count)
    for k, (limits, histogram) in enumerate(figure.subplots(count, 2, squeeze=False, width_ratios=[1.4, 1])):
        own = result.isel(parameter=k)
        _draw_limits(own, limits)
        (_draw_ranks if "rank" in own else _draw_errors)(own, histogram)
        for axes in (limits, histogram) if k == 0 else ():
            style.side_legend(axes, axes.get_legend_handles_labels()[0])
    return figure


def _draw_limits(own: xr.Dataset, axes: Axes) -> None:
    """Each repeat's interval less the truth, coloured by whether it holds the truth."""
    estimate, lower, upper = ((own[f"repeat_{name}"] - own["truth"]).values for name in ("estimate", "lower", "upper"))
    place = np.argsort(np.argsort(estimate)) + 1  # The rank of each repeat's error.
    held = (lower <= 0) & (upper >= 0)
    # An open interval runs off the panel, and a few that are very wide must not squeeze the rest.
    ends = np.abs(np.r_[lower, upper, estimate])
    reach = max(1.05 * np.abs(estimate).max(), 1.4 * np.quantile(ends[np.isfinite(ends)], 0.95)) or 1.0
    lower, upper = np.clip([lower, upper], -2 * reach, 2 * reach)
    for chosen, colour, label in ((held, _HELD, "intervals that hold"), (~held, _MISSED, "intervals that miss")):
        axes.vlines(place[chosen], lower[chosen], upper[chosen], color=colour, linewidth=1.5, label=label)
    axes.plot(place, estimate, ".", color="black", markersize=3, label="estimate")
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="repeats, in the order of their errors", ylim=(-reach, reach))
    axes.set_ylabel(f"error of {style.parameter_label(own)}")
    # The repeats are few, so the coverage has a 95% interval of its own.
    coverage, low, high = (float(own[f"coverage{end}"]) for end in ("", "_lower", "_upper"))
    axes.set_title(f"{level(own)} intervals hold in {coverage:.0%} ({low:.0%} to {high:.0%})", fontsize="medium")


def _draw_errors(own: xr.Dataset, axes: Axes) -> None:
    """A histogram of the estimates' errors, beside the normal density that their standard error predicts."""
    errors, se = (own["repeat_estimate"] - own["truth"]).values, float(own["se"])
    axes.hist(errors, "sqrt", density=True, color=_HELD, label="errors")
    if 0 < se < np.inf:
        along = np.linspace(-4 * se, 4 * se, 201)
        axes.plot(along, stats.norm.pdf(along, 0, se), color="black", linewidth=1.2, label="expected from se")
    axes.axvline(float(own["bias"]), color=_MISSED, linestyle="--", linewidth=1.2, label="bias")
    axes.set(xlabel=f"error of {style.parameter_label(own)}", ylabel="probability density", yticks=[])
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(_bias(own), fontsize="medium")


def _draw_ranks(own: xr.Dataset, axes: Axes) -> None:
    """A histogram of the truth's rank among the draws, with the band in which 95% of a flat one's bars would end."""
    count = own.sizes["repeat"]
    bins = int(np.clip(count // 10, 3, 20))  # About ten repeats in each.
    axes.hist(own["rank"].values, bins, range=(0, 1), color=_HELD, label="ranks")
    low, high = stats.binom.interval(0.95, count, 1 / bins)
    axes.axhspan(low, high, color="0.5", alpha=0.25, linewidth=0, label="95% of flat bars")
    axes.set(xlabel="share of the draws below the truth", ylabel="repeats", xlim=(0, 1))
    axes.set_title(_bias(own), fontsize="medium")


def _bias(own: xr.Dataset) -> str:
    return f"bias {float(own['bias']):.2g} ± {float(own['bias_se']):.2g}"
