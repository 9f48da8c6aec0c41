"""The figure of an equation that is solved by itself, without an ensemble beside it."""

from functools import partial

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from ..io.combined import swept
from . import style
from .fields import Map, Scale, aspect, is_field
from .sheets import Cell, Drawn, draw_sheet, set_title

# The most species that get panels of their own, curves in a panel, and profiles in time.
_MOST_SPECIES, _MOST_CURVES, _MOST_TIMES = 4, 7, 5
# A curve with fewer points than this shows them, since the lines between them are not the solution.
_FEW_POINTS = 20


def draw_solution(solution: xr.Dataset) -> Figure:
    """A result of `solve`: a panel for each of its final density, profiles, populations, pair correlation and MSD."""
    # A cell is one place in the figure's grid, with the function that will draw it. `sweeps` are the dimensions of
    # swept parameters. `species` has a selection such as {"species": "prey"} for each, or just {} if there is only one.
    sweeps, cells = swept(next(iter(solution.values()))), []
    species = style.points(solution, ["species"] if "species" in solution.dims else [])[:_MOST_SPECIES]
    # A density over x and y gets a map, for the last point of any sweep.
    if "density" in solution and is_field(solution["density"]):
        cells += [_map_cell(solution["density"], {**style.points(solution, sweeps)[-1], **own}) for own in species]
    if "profile" in solution:
        # `spread` picks at most so many indices, evenly from the first to the last.
        shown = [-1] if sweeps else style.spread(solution.sizes["time"], _MOST_TIMES)
        cells += [Cell(partial(_draw_curves, solution["profile"].isel(time=shown), "x", own)) for own in species]
    # The colours of a sweep leave none for the species.
    panels = species if sweeps else [{}]
    if "population" in solution:
        cells += [Cell(partial(_draw_curves, solution["population"], "time", own)) for own in panels]
    if "pair_correlation" in solution:
        last = solution["pair_correlation"].isel(time=[-1])
        cells += [Cell(partial(_draw_curves, last, "r", own)) for own in species]
    if "msd" in solution:
        cells += [Cell(partial(_draw_curves, solution["msd"], "time", own)) for own in panels]
    return draw_sheet(cells)[0]


def _map_cell(density: xr.DataArray, at: style.Place) -> Cell:
    """The cell with a map of the density at the last time, `at` one species and point of a sweep."""
    at = {**at, "time": float(density["time"][-1])}
    field = density.sel(at).mean("z") if "z" in density.dims else density.sel(at)
    scale = Scale("viridis", min(float(field.min()), 0), float(field.max()) or 1.0)
    label = "density, averaged over z" if "z" in density.dims else "density"
    picture = Map(field, scale, style.place_label(density, at), label)

    def draw(figure: Figure, place: SubplotSpec) -> Drawn:
        axes = figure.add_subplot(place)
        picture.draw(axes)
        set_title(axes, picture.title)
        return Drawn([axes], [])

    return Cell(draw, has_colour_bar=True, aspect=max(aspect(field), 0.25))


def _draw_curves(quantity: xr.DataArray, along: str, at: style.Place, figure: Figure, place: SubplotSpec) -> Drawn:
    """One panel, with a curve for each value of the dimensions that `along` and `at` leave.

    `along` is the horizontal axis, and `at` selects the panel, as {"species": "prey"} does. `place` is where it lies in
    the figure. Returns its axes, and no handles for the figure's legend, since it has a legend of its own.
    """
    axes, own = figure.add_subplot(place), quantity.sel(at)
    others = [str(dim) for dim in own.dims if dim != along]
    # Every combination of their coordinates or, if those are too many, an even choice from the first to the last.
    curves = style.points(own.to_dataset(), others)
    curves = [curves[k] for k in style.spread(len(curves), _MOST_CURVES)]
    by_species = others == ["species"]
    colours = style.species_colours([c["species"] for c in curves]) if by_species else style.shades(len(curves))
    marker = "o" if own.sizes[along] < _FEW_POINTS else ""
    for curve, colour in zip(curves, colours, strict=True):
        axes.plot(own[along], own.sel(curve), color=colour, marker=marker, label=style.place_label(own, curve))
    label = "population" if quantity.name == "population" else style.quantity_label(str(quantity.name))
    axes.set(xlabel=style.axis_label(own, along), ylabel=label)
    set_title(axes, style.place_label(quantity, at))
    if others:
        axes.legend(frameon=False, fontsize="small")
    return Drawn([axes], [])
