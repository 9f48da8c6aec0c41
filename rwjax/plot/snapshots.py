"""The picture of one realisation. This file lays it out and stacks its layers.

`realisations.py` picks what to draw, and `sites.py`, `dots.py` and `paths.py` each draw one kind of layer.

`one` is one realisation. On a lattice its `snapshot` counts the agents at each site. Off a lattice it has their
`snapshot_position`, and hard discs have a `snapshot_radius`. `track` has the paths of tagged agents. A `Colouring` has
the name and the colour scale of any `trait`, which is a number that each agent carries, and of any `field` beneath.
"""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..core.domain import AXES
from . import style
from .colouring import FIELD, TRAIT, ColourBar, Colouring, add_colour_bars, colouring_of
from .dots import dots_of, draw_discs, draw_dots
from .fields import extent, map_height, show_map, to_scale
from .paths import draw_paths
from .realisations import at_last_time, dimensions, in_view, one_realisation, snapshot_aspect, species_of
from .sites import draw_obstacles, draw_sites, show_history, show_sites
from .slices import Slice
from .style import Canvas, Part

# The colour of the one species where paths are drawn over it.
_BACKGROUND = "#b3b3b3"
_BY_SPECIES = Colouring()


def snapshot(
    ensemble: xr.Dataset,
    *,
    time: float | None = None,
    realisation: int = 0,
    colour: str | None = None,
    field: str | bool = True,
    slice: Slice | None = None,
    figure: Figure | Part | None = None,
) -> Figure | Part:
    """Draw the agents of one realisation at a saved time, with the paths of tagged agents up to then.

    Species have colours, hard discs are drawn to scale, and a site is darker the more agents share it. In one
    dimension, every saved time up to then is drawn, with time upwards. The agents of an
    [`AgentModel`][rwjax.AgentModel] may be coloured by a trait, and lie over one of its fields in grey.

    Args:
        ensemble: A result of [`simulate`][rwjax.simulate] that observed [`Snapshots`][rwjax.observe.Snapshots],
            [`Tracks`][rwjax.observe.Tracks] or both. From a sweep, select one value first.
        time: A saved time, by default the last.
        realisation: Which of the realisations that the observables kept, counted from 0.
        colour: The name of a trait, or "species". By default the species if there are several, and otherwise the first
            trait in which agents differ.
        field: The name of the field beneath the agents, or False for none. By default the model's first.
        slice: In three dimensions, where to cut. `{"z": 0}` shows the nearest layer of sites or, off the lattice, the
            agents in a slab a twentieth of the domain thick. `{"z": (-5, 5)}` gives the slab's ends. The field is that
            at its middle. By default the middle of z if a field is drawn, and otherwise the whole volume.
        figure: A matplotlib Figure or SubFigure to draw in. By default a new Figure.

    Returns:
        The figure.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((30, 20)), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 5)), [0, 10, 50], realisations=1, observe=rw.observe.Snapshots())
        >>> rw.plot.snapshot(runs, time=10).axes[0].get_title()
        'realisation 0, t = 10'

        Cells coloured by their size, over the food that they eat:

        >>> food = rw.agents.Substance(1.0, 0.1, source="-0.05 * size * food")
        >>> model = rw.AgentModel(model.lattice, [], traits={"size": "uniform()"}, fields={"food": food}, time_step=1)
        >>> runs = rw.simulate(model, rw.Uniform(count=60), [20], realisations=1, observe=rw.observe.Snapshots())
        >>> [bar.get_ylabel() for bar in rw.plot.snapshot(runs, colour="size", field="food").axes[0].child_axes]
        ['size', 'food']
    """
    one = in_view(one_realisation(ensemble, time, realisation), field, slice)
    colouring = colouring_of([one if dimensions(one) == 1 else one.isel(time=[-1])], colour, field)
    figure = style.canvas(figure, *snapshot_size(one, colouring))
    draw_panel(one, realisation, figure, colouring)
    return figure


def draw_panel(one: xr.Dataset, realisation: int, figure: Canvas, colouring: Colouring) -> Axes:
    """Add axes with `draw_snapshot`, colour bars, a legend and a title, and return them."""
    axes = figure.add_subplot(projection="3d" if dimensions(one) == 3 else None)
    handles = draw_snapshot(one, axes, colouring)
    # The legend begins at `anchor`, in widths of the axes, and so many `inches` further out to clear any colour bars.
    if inches := add_colour_bars([axes], colouring.bars):
        anchor = 1.0
    else:
        anchor = 1.15 if dimensions(one) == 3 or axes.child_axes else 1.01
    if handles:
        style.side_legend(axes, handles, anchor, inches)
    when = {"time": float(one["time"][-1])} if dimensions(one) > 1 else {}
    parts = f"realisation {realisation}", style.place_label(one, when), one.attrs.get("slice")
    axes.set_title(", ".join(filter(None, parts)), fontsize="medium")
    return axes


def snapshot_size(result: xr.Dataset, colouring: Colouring) -> tuple[float, float]:
    """The width and height of a figure, in inches. Colour bars and a third axis each push a legend further out."""
    has_legend = bool(species_of(result)) or "track" in result or "obstacle" in result.coords
    extra_width = float(bool(colouring.bars) + (dimensions(result) == 3)) if has_legend else 0.0
    if dimensions(result) != 2:
        return 7.0 + extra_width, 5.0
    # A long strip gets a wider map than a square does. Labels and a legend take 2.5 inches beside it.
    ratio = snapshot_aspect(result)
    map_width = 7.0 if ratio < 0.5 else 4.2
    return map_width + 2.5 + extra_width, map_height(ratio, map_width)


def draw_snapshot(one: xr.Dataset, axes: Axes, colouring: Colouring = _BY_SPECIES) -> list[Artist]:
    """Draw a realisation at its last time into `axes`, and return the handles for a legend.

    In a plane or in space, the snapshot may be of one time while the tracks have many. The bars of the `colouring` are
    left to the caller, since pictures may share them.
    """
    ndim = dimensions(one)
    if colouring.field:
        _draw_field(one, colouring.field, axes)
    handles = _draw_agents(one, axes, colouring)
    if ndim == 2 and _is_empty(one):
        axes.text(0.5, 0.5, "no agents", color="0.4", ha="center", va="center", transform=axes.transAxes)
    if "snapshot_position" in one:
        _include_domain(one["snapshot_position"], axes)
    elif "snapshot" in one and ndim == 3:
        _include_domain(one["snapshot"].assign_attrs(extent=extent(one, AXES)), axes)
    if "obstacle" in one.coords:
        handles += draw_obstacles(one, axes)
    if "track" in one:
        handles += draw_paths(one, axes)
    # A slice of a volume names its two remaining axes in `attrs`.
    shown = ("x", "time") if ndim == 1 else one.attrs.get("axes", AXES[:ndim])
    axes.set(**{f"{axis}label": style.axis_label(one, dim) for axis, dim in zip(AXES, shown, strict=False)})
    # A picture is drawn `to_scale` unless it is a very thin strip.
    if ndim == 2 and "snapshot" not in one and to_scale(snapshot_aspect(one)):
        axes.set_aspect("equal")
    return handles


def _draw_agents(one: xr.Dataset, axes: Axes, colouring: Colouring) -> list[Artist]:
    """Draw the agents as sites, discs or dots. If there are several species, return their handles for a legend."""
    ndim, handles = dimensions(one), []
    names = [style.literal(name) for name in one["species"].values] if "species" in one.dims else ["agents"]
    colours = [_BACKGROUND] if len(names) == 1 and "track" in one else style.species_colours(names)
    if "snapshot" in one and ndim < 3 and colouring.trait:
        show_sites(axes, one[TRAIT + colouring.trait.name], colouring.trait.scale)
    elif "snapshot" in one and ndim < 3:
        draw_sites(one["snapshot"].fillna(0), axes, colours, colouring)
        handles = _patches(names, colours)
    elif "snapshot_radius" in one and ndim == 2:
        radii = np.atleast_1d(at_last_time(one["snapshot_radius"]))
        for dots, radius, colour in zip(dots_of(one, len(names), None), radii, colours, strict=True):
            draw_discs(dots.positions, float(radius), colour, axes)
        handles = _patches(names, colours)
    elif "snapshot" in one or "snapshot_position" in one:
        handles = draw_dots(dots_of(one, len(names), colouring.trait), axes, names, colours, colouring)
    return handles if len(names) > 1 else []


def _is_empty(one: xr.Dataset) -> bool:
    if "snapshot" in one:
        return not (at_last_time(one["snapshot"]) > 0).any()
    return "snapshot_position" in one and bool(at_last_time(one["snapshot_position"]).isnull().all())


def _patches(names: list[str], colours: list[str]) -> list[Artist]:
    return [Patch(color=colour, label=name) for name, colour in zip(names, colours, strict=True)]


def _include_domain(position: xr.DataArray, axes: Axes) -> None:
    """Widen the view to the whole domain, so that its empty parts show. An unseen line joins two far corners."""
    if "extent" in position.attrs:
        ends = np.reshape(position.attrs["extent"], (-1, 2))
        axes.plot(*ends, *([position["time"].values[[0, -1]]] if len(ends) == 1 else []), linestyle="", color="none")
        axes.margins(0.01)


def _draw_field(one: xr.Dataset, field: ColourBar, axes: Axes) -> None:
    """Draw a field beneath the agents: on the lattice's sites, or else on cells of its own."""
    values = style.on_axes(one[FIELD + field.name], f"snapshot_{field.name}")
    if "snapshot" in one:
        show_sites(axes, values, field.scale)
        return
    # The cells fill the domain. Their centres alone would not tell how wide a single one is.
    ends = np.reshape(one["snapshot_position"].attrs["extent"], (-1, 2))
    if "y" in values.dims:
        show_map(axes, at_last_time(values), field.scale).set_extent(tuple(ends.ravel()))
        axes.set_aspect("equal" if to_scale(snapshot_aspect(one)) else "auto")
    else:
        # On a line, each cell is drawn as two halves, whose centres do tell its width.
        halves = values.isel(x=np.arange(2 * values.sizes["x"]) // 2)
        edges = np.linspace(ends[0, 0], ends[0, 1], halves.sizes["x"] + 1)
        show_history(axes, halves.assign_coords(x=(edges[1:] + edges[:-1]) / 2), field.scale)
