"""How well a fit knows its parameters: profile likelihoods, and posteriors."""

import itertools
import math

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from . import style
from .plates import draw_plate
from .style import Canvas, Part

PROFILE_COLUMNS = 4
# A posterior has a panel for each pair of parameters, and more would be too small to read.
_MOST_PARAMETERS = 8
# More draws in one panel would merge into a blot.
_MOST_DOTS = 1000


def level(result: xr.Dataset) -> str:
    """The level of a result's intervals, such as "95%"."""
    return f"{100 * result.attrs['level']:g}%"


def _title(own: xr.Dataset) -> str:
    return f"{float(own['estimate']):.4g} ({float(own['lower']):.4g} to {float(own['upper']):.4g})"


def draw_profiles(result: xr.Dataset, figure: Canvas) -> None:
    """A panel for the profile likelihood of each parameter of a fit."""
    names = result["parameter"].values.tolist()
    columns = min(len(names), PROFILE_COLUMNS)
    grid = figure.add_gridspec(math.ceil(len(names) / columns), columns)
    for number, name in enumerate(names):
        axes = figure.add_subplot(grid[divmod(number, columns)])
        handles = _draw_profile(result.sel(parameter=name), axes)
        if number % columns == 0:
            axes.set_ylabel("log-likelihood − maximum")
        if number == columns - 1:
            style.side_legend(axes, handles)


def _draw_profile(own: xr.Dataset, axes: Axes) -> list[Artist]:
    """One parameter's profile likelihood, whose crossings of the dashed threshold end its confidence interval.

    `own` is the fit for that parameter. `profile_log_likelihood` is the best log-likelihood with the parameter held at
    each `profile_value`, less the overall maximum, and is padded with NaN. So it and the threshold are negative.
    Returns the legend's handles.
    """
    from scipy.interpolate import PchipInterpolator

    estimate, threshold = float(own["estimate"]), own.attrs["profile_threshold"]
    found = np.isfinite(own["profile_value"].values + own["profile_log_likelihood"].values)
    values, first = np.unique(own["profile_value"].values[found], return_index=True)
    heights = own["profile_log_likelihood"].values[found][first]
    # Positive values that span more than a factor of 30 get a logarithmic axis.
    wide = style.is_wide(values)
    if len(values) > 1:
        # The signed root of a profile is nearly straight, so a few points give its curve.
        root = np.sign(values - estimate) * np.sqrt(np.maximum(-heights, 0))
        fine = (np.geomspace if wide else np.linspace)(values[0], values[-1], 200)
        scale = np.log if wide else np.asarray
        axes.plot(fine, -(PchipInterpolator(scale(values), root)(scale(fine)) ** 2), color=style.COLOURS[0])
    handles: list[Artist] = []
    handles += axes.plot(values, heights, "o", color=style.COLOURS[0], markersize=3, label="profile likelihood")
    handles.append(axes.axvline(estimate, color="black", linewidth=0.8, label="estimate"))
    handles.append(axes.axhline(threshold, color="black", linestyle="--", linewidth=0.8, label=level(own)))
    axes.set_title(_title(own) if own["identifiable"] else f"{estimate:.4g} (not identifiable)", fontsize="medium")
    axes.set_xlabel(style.parameter_label(own))
    axes.set(xscale="log" if wide else "linear", ylim=(1.8 * threshold, -0.1 * threshold))
    if not wide:
        # Small numbers have long labels, so fewer fit.
        axes.locator_params(axis="x", nbins=5 if np.abs(values).max(initial=0) > 0.1 else 3)
    return handles


def posterior(result: xr.Dataset, *, figure: Figure | Part | None = None) -> Figure | Part:
    """Draw each parameter's posterior beside its prior, with its median and credible interval, and draws of each pair.

    A parameter whose draws are positive and span more than a factor of 30 has a logarithmic axis, and the densities
    are then those of its logarithm. A plate of a [`NeuralPosterior`][rwjax.NeuralPosterior] has each well's limits.

    Args:
        result: A result of [`fit_abc`][rwjax.fit_abc] or [`fit_mcmc`][rwjax.fit_mcmc], with at most 8 parameters.
            Select fewer with `.sel(parameter=[...])`.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"time": [2, 4, 6, 8], "value": [165, 133, 110, 86]})
        >>> model, start = rw.LatticeModel(rw.Lattice(200), death=rw.Death(0.05)), rw.Uniform(count=200)
        >>> result = rw.fit_abc(model, counts, "death.p", start=start, priors={"death.p": (0, 0.3)}, simulations=5000)
        >>> rw.plot.posterior(result).axes[0].get_xlabel()
        'death.p'
    """
    if not isinstance(result, xr.Dataset) or "sample" not in result:
        raise InputError("plot.posterior takes a result of fit_abc or fit_mcmc. For a result of fit, use plot.fit.")
    result = result if "parameter" in result.dims else result.sel(parameter=[result["parameter"].item()])
    if (count := result.sizes["parameter"]) > _MOST_PARAMETERS:
        raise InputError(f"The posterior has {count} parameters. Select fewer, as in .sel(parameter=[...]).")
    # A plate is many wells, each with a posterior of its own.
    if "well" in result["sample"].dims:
        return draw_plate(result, figure)
    draws = result["sample"].transpose("parameter", ...).values.reshape(count, -1)
    figure = style.canvas(figure, max(3.0 * count, 6.5), max(2.7 * count, 3.6))
    grid = figure.add_gridspec(count, count)
    names = [style.parameter_label(result.isel(parameter=k)) for k in range(count)]
    scales = ["log" if style.is_wide(own) else "linear" for own in draws]
    diagonal = [figure.add_subplot(grid[k, k], xscale=scales[k], xlabel=names[k]) for k in range(count)]
    for k, axes in enumerate(diagonal):
        handles = _draw_marginal(result.isel(parameter=k), draws[k], axes)
        if scales[k] == "linear":
            axes.locator_params(axis="x", nbins=4)
    for column, row in itertools.combinations(range(count), 2):
        axes = figure.add_subplot(grid[row, column], sharex=diagonal[column], yscale=scales[row])
        stride = math.ceil(draws.shape[1] / _MOST_DOTS)
        some = draws[[column, row], ::stride]
        axes.plot(*some, ".", color=style.COLOURS[0], markersize=3, alpha=0.35, markeredgewidth=0)
        axes.set(xlabel=names[column], ylabel=names[row])
    if count == 1:
        style.side_legend(diagonal[0], handles)
    else:
        corner = figure.add_subplot(grid[0, -1])
        corner.set_axis_off()
        corner.legend(handles=handles, loc="center", frameon=False)
    return figure


def _draw_marginal(own: xr.Dataset, draws: np.ndarray, axes: Axes) -> list[Artist]:
    """A histogram of one parameter's draws, with its prior, its median and its credible interval.

    `own` is the posterior for that parameter, with the prior's density tabulated at `prior_value`. On a logarithmic
    axis the densities are those of the logarithm, so that areas are still probabilities. Returns the legend's handles.
    """
    wide, at, prior = style.is_wide(draws), own["prior_value"].values, own["prior_density"].values
    # The effective size is the number of independent draws that the sample is worth.
    bins = int(np.clip(np.sqrt(np.nan_to_num(float(own["effective_size"]))), 8, 30))
    heights, edges = np.histogram(np.log(draws) if wide else draws, bins=bins, density=True)
    bars = axes.stairs(heights, np.exp(edges) if wide else edges, fill=True, color=style.COLOURS[4], label="posterior")
    handles = [bars, *axes.plot(at, prior * (at if wide else 1), ":", color="black", label="prior")]
    handles.append(axes.axvline(float(own["estimate"]), color="black", linewidth=1, label="median"))
    for end in ("lower", "upper"):
        limit = axes.axvline(float(own[end]), color="black", linestyle="--", linewidth=0.8)
    limit.set_label(f"{level(own)} credible interval")
    axes.set(ylabel="probability density", yticks=[], ylim=(0, 1.15 * heights.max()))
    axes.set_title(_title(own), fontsize="medium")
    return [*handles, limit]
