"""The figure of a whole run: which panels it has, and in which order.

The figure is a grid of *cells*. A `Cell` holds the function that will draw one place of it: curves above their
residuals, or a stack of pictures. A *strip* is a picture so wide that two or three are stacked in a cell. A *frame* is
the agents at one time and one point of any sweep of the parameters.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from ..core.errors import InputError
from ..io.combined import Approximations, combine, quantities, swept
from . import style
from .colouring import ColourBar, add_colour_bars, colouring_of
from .curves import MOST_PANELS, Curves, curves_of, draw_panel, is_first_time
from .fields import Map, aspect, is_field, maps_of, show_map
from .realisations import arrays_of_a_state, dimensions, in_view, snapshot_aspect, species_of, variables
from .sheets import Cell, Drawn, draw_sheet, set_title
from .snapshots import draw_snapshot

# The most pictures of the agents, which then fill one row.
MOST_FRAMES = 3
# These have a panel only if the run has nothing else to show.
_MINOR = (
    *("position_mean", "position_variance", "displacement", "tagged_position"),
    *("absorbed_from", "exit_time", "exit_position"),
)
_MOST_ROWS_OF_MAPS = 4
# The greatest height over width at which two, and three, pictures are stacked in one cell.
_TWO_HIGH, _THREE_HIGH = 0.45, 0.34


class _Picture(NamedTuple):
    """What fills one pair of axes. Drawing it may give handles for the legend."""

    title: str
    draw: Callable[[Axes], Sequence[Artist] | None]
    projection: str | None = None


def overview(ensemble: xr.Dataset, approximations: Approximations = None) -> Figure:
    """Draw a whole result in lettered panels: its agents, and each main quantity beside its approximations.

    The agents are those of realisation 0, at up to three times or three values of a sweep, in the default colours of
    `snapshot`. A population that never changes has no panel, nor have moments and single exits, unless there is nothing
    else to draw. A first time is drawn as the share of realisations that have reached it. Each quantity has at most 12
    panels. For more control, use [`compare`][rwjax.plot.compare] and [`snapshot`][rwjax.plot.snapshot].

    Args:
        ensemble: A result of [`simulate`][rwjax.simulate], or of `rwjax run`, which holds its approximations already.
            Its agents are drawn if it observed [`Snapshots`][rwjax.observe.Snapshots].
        approximations: A result of [`solve`][rwjax.solve], or a dictionary of several by their names in the legend.

    Returns:
        A new figure.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 20)), birth=rw.Birth(0.2))
        >>> observe = [rw.observe.Population(), rw.observe.Snapshots()]
        >>> runs = rw.simulate(model, rw.Uniform(count=10), range(0, 21), realisations=20, observe=observe)
        >>> [axes.get_title("left") for axes in rw.plot.overview(runs).axes]
        ['(a) realisation 0, t = 5', '(b) realisation 0, t = 20', '(c) 20 realisations']
    """
    return draw_overview(combine(ensemble, approximations))


def draw_overview(result: xr.Dataset, agents: xr.Dataset | None = None, courses: xr.Dataset | None = None) -> Figure:
    """The overview of an ensemble with its approximations: cells of agents, then of curves, then of maps.

    `agents` replaces its snapshots, and `courses` its curves against time, if those were run again at more times.
    """
    # A network's results for single nodes are not drawn.
    result = result.drop_dims("node", errors="ignore")
    names = _main_quantities(result) or quantities(result)[:1]
    sources = {name: courses if courses is not None and name in courses else result for name in names}
    # A quantity `is_field` if it lies over x and y. Those become maps, and each other a group of cells of curves.
    groups = [_curve_cells(source, name) for name, source in sources.items() if not is_field(result[name])]
    groups.sort(key=len)
    cells = [cell for group in groups for cell in group]
    cells += [cell for name in names if is_field(result[name]) for cell in _map_cells(result, name)]
    # The agents take the cells that complete the rows.
    # Rows have three, except that four cells make a square.
    room = 1 if len(cells) == 3 else 3 - len(cells) % 3
    frames = _agent_cells(result, result if agents is None else agents, room)
    if not frames + cells:
        raise InputError("The result has nothing to draw. Give a result of simulate.")
    figure, drawn = draw_sheet(frames + cells)
    # The panels of one quantity share a vertical scale, and so do their residuals.
    panels = iter(drawn[len(frames) :])
    for group in groups:
        for level in zip(*(next(panels).axes for _ in group), strict=True):
            style.share_y(level)
    return figure


def time_courses(result: xr.Dataset) -> list[str]:
    """The quantities that an overview draws against time."""
    arrays = {name: result[name] for name in _main_quantities(result)}
    return [name for name, array in arrays.items() if not style.spatial(array) and "node" not in array.dims]


def frame_times(result: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """Those of `times` at which to show the agents. A run that is uniform in space has a start of no interest."""
    if "profile" in result or len(times) < MOST_FRAMES:
        return times[style.spread(len(times), MOST_FRAMES)]
    return np.unique([times[np.abs(times - share * times[-1]).argmin()] for share in (0.25, 0.5, 1)])


def _main_quantities(result: xr.Dataset) -> list[str]:
    """The quantities that get panels, with profiles first."""
    names = sorted(quantities(result), key=lambda name: not name.startswith("profile"))
    # A histogram's panel notes the agents outside its bins. A first time has the panel of its `NAME_reached`.
    told = [f"{name}_outside" for name in names if "edges" in result[name].attrs]
    told += [name for name in names if is_first_time(result, name)]
    return [name for name in names if name not in (*_MINOR, *told) and not _constant(result, name)]


def _constant(result: xr.Dataset, name: str) -> bool:
    """Whether it is a population that never changes."""
    return name == "population" and bool((result[name] == result[name].isel(time=0)).all())


def _curve_cells(result: xr.Dataset, name: str) -> list[Cell]:
    """A cell for each panel of a quantity's curves."""
    curves = curves_of(result, name, together=True)
    if name == "pair_correlation" and curves.data.sizes.get("time", 0) > 1:
        # A random start has none, and its noise would hide the rest.
        curves = curves._replace(data=curves.data.where(curves.data["time"] > 0))
    size = result.attrs.get("realisations")
    whole = f"{size:,} realisation{'s' * int(size > 1)}" if size else ""
    return [
        Cell(partial(_draw_curves, curves.panel(at), f"{style.place_label(curves.data, at)}, {whole}".strip(", ")))
        for at in curves.panels[:MOST_PANELS]
    ]


def _draw_curves(curves: Curves, title: str, figure: Figure, place: SubplotSpec) -> Drawn:
    main, below = style.split_axes(figure, place, bool(curves.labels))
    set_title(main, title)
    return Drawn([main] if below is None else [main, below], draw_panel(curves, main, below))


def _map_cells(result: xr.Dataset, name: str) -> list[Cell]:
    """The cells for a quantity over x and y. Maps share a colour bar if they share a scale."""
    ratio = aspect(style.on_axes(result[name], name))
    high = 3 if ratio <= _THREE_HIGH else 1  # How many maps are stacked in a cell.
    times = None
    if "field" in result[name].attrs and "time" in result.dims and not swept(result[name]) and high > 1:
        times = frame_times(result, result["time"].values)  # Strips leave room for those of the agents.
    maps: list[Map] = [picture for row in maps_of(result, name, times)[:_MOST_ROWS_OF_MAPS] for picture in row]
    if any(picture.scale != maps[0].scale for picture in maps):
        return _stacked([_Picture(picture.title, picture.draw) for picture in maps], high, ratio, has_colour_bar=True)
    pictures = [_Picture(picture.title, partial(_draw_map_alone, picture)) for picture in maps]
    return _stacked(pictures, high, ratio, has_colour_bar=True, bars=[ColourBar(maps[0].label, maps[0].scale)])


def _draw_map_alone(picture: Map, axes: Axes) -> None:
    """Without its colour bar."""
    show_map(axes, picture.field, picture.scale)


def _agent_cells(result: xr.Dataset, agents: xr.Dataset, room: int) -> list[Cell]:
    """Realisation 0 of `agents` with the tracks of `result`: as strips in one cell, or in up to `room` cells.

    `agents` has the snapshots, and may be `result` itself. There are no cells if it has no positions to draw, as when
    it holds the raw arrays of a user's own model.
    """
    names = [name for name in variables(agents) if name != "track"]
    if arrays_of_a_state(agents) or (not names and "track" not in result):
        return []
    one = agents[names or ["track"]].isel(realisation=0, missing_dims="ignore")
    one = one.assign_coords(species_of(agents))
    # The height over the width, and the axes of space, of what is shown. `in_view` may cut a volume to a slice.
    ratio, ndim = snapshot_aspect(in_view(one)), dimensions(in_view(one))
    high = 3 if ratio <= _THREE_HIGH else 2 if ratio <= _TWO_HIGH else 1  # How many pictures are stacked in a cell.
    frames = _frames_to_show(result, one, ndim, most_times=room if high == 1 else high)
    views = [in_view(_frame(one, result, at)) for at in frames]
    colouring, pictures = colouring_of(views), []
    for number, (at, view) in enumerate(zip(frames, views, strict=True)):
        where = style.place_label(result, {dim: value for dim, value in at.items() if dim != "time" or ndim > 1})
        where = ", ".join(filter(None, (where, view.attrs.get("slice"))))
        # Only the top picture of a cell names the realisation, and only if the title has room for it.
        title = f"realisation 0, {where}".rstrip(", ") if number % high == 0 and len(where) < 26 else where
        draw = partial(draw_snapshot, view, colouring=colouring)
        pictures.append(_Picture(title, draw, "3d" if ndim == 3 else None))
    # Where agents of one species share sites, the picture draws a colour bar for their number.
    crowded = "species" not in one.dims and (colouring.most or 0) > 1
    return _stacked(pictures, high, ratio, has_colour_bar=crowded or bool(colouring.bars), bars=colouring.bars)


def _frames_to_show(result: xr.Dataset, one: xr.Dataset, ndim: int, most_times: int) -> list[style.Place]:
    """The coordinates of each picture of the agents: a few points of a sweep at the last time, or else a few times."""
    times = one["time"].values
    if sweeps := swept(next(iter(one.values()))):
        places = style.points(one, sweeps)
        return [{**places[k], "time": times[-1]} for k in style.spread(len(places), MOST_FRAMES)]
    if ndim == 1:  # One picture shows all times.
        return [{"time": times[-1]}]
    # They are chosen from the end, so that a single one is the last.
    latest_first = frame_times(result, times)[::-1]
    return [{"time": time} for time in latest_first[style.spread(len(latest_first), most_times)][::-1]]


def _frame(one: xr.Dataset, result: xr.Dataset, at: style.Place) -> xr.Dataset:
    """The agents at one time or, in one dimension, up to it, and the tracks that lead there."""
    until = {**at, "time": slice(None, at["time"])}
    frame = one.sel(until) if dimensions(one) == 1 else one.sel(at, drop=True)
    if "track" not in result:
        return frame
    track = result["track"].isel(realisation=0, missing_dims="ignore").sel(until)
    return frame.drop_vars("track", errors="ignore").assign(track=track) if track.size else frame


def _stacked(
    pictures: Sequence[_Picture], high: int, ratio: float, *, has_colour_bar: bool, bars: Sequence[ColourBar] = ()
) -> list[Cell]:
    """Cells with `high` pictures each, one above another, beside the `bars` that they share.

    `ratio` is a picture's height over its width.
    """
    stacks = (pictures[k : k + high] for k in range(0, len(pictures), high))
    return [Cell(partial(_draw_stack, stack, bars), has_colour_bar, ratio if high == 1 else np.inf) for stack in stacks]


def _draw_stack(pictures: Sequence[_Picture], bars: Sequence[ColourBar], figure: Figure, place: SubplotSpec) -> Drawn:
    grid, stack, handles = place.subgridspec(len(pictures), 1, hspace=0.13 * len(pictures)), [], list[Artist]()
    for number, picture in enumerate(pictures):
        stack.append(axes := figure.add_subplot(grid[number], projection=picture.projection))
        handles += picture.draw(axes) or []
        set_title(axes, picture.title)
    for axes in stack[:-1]:
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
    add_colour_bars(stack, bars)
    return Drawn(stack, handles)
