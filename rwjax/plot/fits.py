"""A fit beside its measurements: the fitted curves or the posterior predictions, and the residuals."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..core.errors import InputError, choice
from . import style
from .estimates import PROFILE_COLUMNS, draw_profiles
from .fit_agents import draw_moves, draw_survival
from .fit_panels import Drawing, draw_panel, is_solved, rows_at
from .style import Part, Place

# A result of a fit has one of these.
_MARKS = ("curve", "fitted_se", "sample", "move_residual", "survival_fitted")
_MOST_PANELS, _MOST_MODELS = 12, 6
# Columns of the rows that have a panel for each value.
_PANELS = ("quantity", "experiment", "species", "other_species", "axis")
# The panel for each entry that an equation's fit to single agents has.
_OF_AGENTS = {"move_residual": draw_moves, "survival_fitted": draw_survival}


def fit(
    result: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    figure: Figure | Part | None = None,
    means: bool = False,
    labels: Mapping[str, str] | None = None,
) -> Figure | Part:
    """Draw measurements with the fitted curves, above the residuals in units of the noise.

    A result of `fit` has confidence bands and, below, any profile likelihoods. A posterior has the bands in which it
    predicts new measurements. Each quantity, experiment and species has a panel. Curves in space show up to six of
    the measured times. Densities in two or three dimensions are drawn as measured against fitted values. An
    equation's tracks have a histogram of their residuals, and its exit times the share of the agents still inside.

    Args:
        result: A result of [`fit`][rwjax.fit], [`fit_abc`][rwjax.fit_abc] or [`fit_mcmc`][rwjax.fit_mcmc] that needs
            at most 12 panels. Select fewer with `.sel(experiment=[...])`. A dict of up to six fits to the same data,
            by name, draws their curves together, without bands and profiles, and says by how much each AIC
            exceeds the least.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.
        means: Whether to draw the mean and the sd of the replicates at each place, and their mean residual.
        labels: The text of the axis for "time", "x" and "value", or for a quantity such as "msd". By default each has
            the name and the unit of its column in the data's file.

    Returns:
        The figure.

    Examples:
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [24, 52, 105, 147, 180, 190]})
        >>> growth = rw.equations.Logistic(growth_rate=0.4, capacity=150)
        >>> figure = rw.plot.fit(rw.fit(growth, counts, ["growth_rate", "capacity"], start=10))
        >>> [axes.get_xlabel() for axes in figure.axes[1:]]
        ['time', 'growth_rate', 'capacity']
    """
    fits = _named(result)
    first = next(iter(fits.values()))
    drawing = Drawing(fits, means, _checked_labels(labels, first))
    if len(panels := _panels(first)) > _MOST_PANELS:
        raise InputError(f"The fit would need {len(panels)} panels. Select fewer, as in .sel(experiment=[...]).")
    # How many profile likelihoods are drawn.
    profiles = first.sizes["parameter"] if "profile_value" in first and len(drawing.fits) == 1 else 0
    of_agents = [draw for name, draw in _OF_AGENTS.items() if name in first]
    rows, columns = style.grid_shape(len(panels)) if panels else (0, 1)
    # The inches of the figure's parts from the top: the measurements, each panel of single agents, and the profiles.
    heights = [5.0 * rows, *(3.0 for _ in of_agents), 2.7 * math.ceil(profiles / PROFILE_COLUMNS)]
    heights = [height for height in heights if height]
    figure = style.canvas(figure, max(9.0, 2.2 + 4.8 * columns, 3.0 * min(profiles, PROFILE_COLUMNS)), sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for number, (main, below) in enumerate(style.panel_axes(parts[0], len(panels), residuals=True) if panels else ()):
        assert below is not None
        handles = draw_panel(drawing, panels[number], main, below)
        place = {dim: value for dim, value in panels[number].items() if dim != "quantity" and value != ""}
        main.set_title(style.place_label(first, place), fontsize="medium")
        if number == columns - 1 or "quantity" in panels[number]:
            style.side_legend(main, handles)
    for number, draw in enumerate(of_agents, 1 if panels else 0):
        draw(drawing, parts[number].add_subplot())
    if profiles:
        draw_profiles(first, parts[-1])
    if len(drawing.fits) == 1 and not first.get("converged", True):
        figure.suptitle("The fit did not converge")
    return figure


def _named(result: xr.Dataset | Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The fits by their names in the legend. Several must be of the same data, and their names gain their ΔAIC."""
    fits = dict(result) if isinstance(result, dict) else {"fit": result}
    checked = {name: own for name, own in fits.items() if isinstance(own, xr.Dataset) and set(_MARKS) & set(own)}
    if not fits or len(checked) < len(fits):
        raise InputError("plot.fit takes a result of fit, fit_abc or fit_mcmc. For an ensemble, use plot.compare.")
    # A plate is many wells, each with a posterior of its own.
    if any("well" in own["estimate"].dims for own in checked.values() if "estimate" in own):
        raise InputError("plot.fit takes one well of a plate. Select it, as in result.isel(well=0).")
    if len(checked) == 1:
        # `literal` keeps matplotlib from reading a $ in a name as mathematics.
        return {style.literal(name): own for name, own in checked.items()}
    if len(checked) > _MOST_MODELS:
        raise InputError(f"Only {_MOST_MODELS} fits can be told apart in one figure. Give fewer.")
    require_same_data(checked)
    scored = all("aic" in own for own in checked.values())
    least, named = min(float(own.get("aic", 0)) for own in checked.values()), {}
    for name, own in checked.items():
        text = style.literal(name) + (f", ΔAIC = {float(own['aic']) - least:.1f}" if scored else "")
        named[text + ("" if own.get("converged", True) else " (not converged)")] = own
    return named


def require_same_data(fits: Mapping[str, xr.Dataset]) -> None:
    """Refuse to compare fits of different values, whose AICs mean nothing beside each other."""
    (leader, first), *others = fits.items()
    for name, own in others:
        if _fitted_data(own) != _fitted_data(first):
            raise InputError(
                f"{name!r} and {leader!r} were not fitted to the same values in the same experiments, so they cannot "
                "be compared. Give both a start, or neither, and let both have varying, or neither."
            )


def _fitted_data(result: xr.Dataset) -> list[object]:
    """What must be the same in fits that are compared, whatever the order of their rows."""
    names = ("observed", "observation_time", "observation_x", "agent_time")
    values = [np.sort(result[name].values).tobytes() for name in names if name in result.variables]
    experiments = set(map(str, np.ravel(result.coords.get("observation_experiment", ()))))
    return [*values, experiments, result.sizes.get("move")]


def _checked_labels(labels: Mapping[str, str] | None, result: xr.Dataset) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None) or not all(isinstance(text, str) for text in (labels or {}).values()):
        raise InputError(f'labels must be a dict of texts, such as {{"value": "Cells in a column"}}, not {labels!r}.')
    quantities = np.unique(result.coords.get("observation_quantity", result.attrs.get("quantity", "value"))).tolist()
    known = dict.fromkeys(
        ["time", "x", "r", "value", *quantities, *(["survival"] if "survival_fitted" in result else [])]
    )
    return {choice("axis in labels", name, known): text for name, text in (labels or {}).items()}


def _panels(result: xr.Dataset) -> list[Place]:
    """The coordinates of each panel of measurements, such as its experiment and species."""
    if "observed" not in result:
        return []
    if is_solved(result):
        every = style.points(result, [dim for dim in ("experiment", "species") if dim in result["curve"].dims])
        return [at for at in every if len(rows_at(result, at))]
    columns = {dim: result[f"observation_{dim}"].values for dim in _PANELS if f"observation_{dim}" in result.coords}
    columns = {dim: values.tolist() for dim, values in columns.items() if len(set(values)) > 1}
    return [dict(zip(columns, at, strict=True)) for at in dict.fromkeys(zip(*columns.values(), strict=True))] or [{}]
