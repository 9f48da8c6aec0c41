"""One realisation as a GIF."""

import base64
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..core.atomic import check_folder, write_files
from ..core.errors import InputError, positive_number
from .colouring import Colouring, colouring_of
from .realisations import in_view, one_realisation
from .slices import Slice
from .snapshots import draw_panel, snapshot_size

# Pillow holds all frames in memory until it writes them.
MOST_FRAMES = 1000
# A GIF counts hundredths of a second, and browsers slow down any frame shorter than two.
_FASTEST = 50


@dataclass(frozen=True)
class Animation:
    """A GIF, which a notebook plays."""

    path: Path
    """The file that was written."""

    def _repr_html_(self) -> str:
        content = base64.b64encode(self.path.read_bytes()).decode()
        return f'<img alt="One realisation" src="data:image/gif;base64,{content}">'


def animate(
    ensemble: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    realisation: int = 0,
    fps: float = 10,
    colour: str | None = None,
    field: str | bool = True,
    slice: Slice | None = None,
) -> Animation:
    """Write a GIF of one realisation, with a frame like that of [`snapshot`][rwjax.plot.snapshot] for each saved time.

    All frames have the same axes, and colour scales that span the whole run.

    Args:
        ensemble: As for `snapshot`, with from 2 to 1,000 saved times. All frames last alike, so space them evenly.
        path: The file to write, whose name ends in .gif. An existing one is replaced.
        realisation: Which of the realisations that the observables kept, counted from 0.
        fps: Frames in a second, from 0.01 to 50.
        colour: The trait that colours the agents, or "species", as for `snapshot`.
        field: The field beneath them, or False for none, as for `snapshot`.
        slice: In three dimensions, where to cut, as for `snapshot`.

    Returns:
        An object that a notebook plays, whose attribute `path` is that of the file.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((30, 20)), move=rw.Move(1.0))
        >>> runs = rw.simulate(model, rw.Block(x=(0, 5)), [0, 10, 20], realisations=1, observe=rw.observe.Snapshots())
        >>> rw.plot.animate(runs, "cells.gif", fps=2).path.name
        'cells.gif'
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".gif" or Path(path).is_dir():
        raise InputError(f"animate writes a GIF, so path must be a file such as 'cells.gif', not {path!r}.")
    check_folder(Path(path).parent)
    if not 0.01 <= positive_number("fps", fps) <= _FASTEST:
        raise InputError(f"A GIF shows from 0.01 to {_FASTEST} frames a second, not {fps:g}. Change fps.")
    # The chosen realisation at all its saved times, which None asks for, cut to a slice if one is to be shown.
    whole = in_view(one_realisation(ensemble, None, realisation), field, slice)
    if not 2 <= whole.sizes["time"] <= MOST_FRAMES:
        raise InputError(
            f"An animation takes from 2 to {MOST_FRAMES:,} saved times, and the result has {whole.sizes['time']:,}. "
            "Save more, or select fewer with .isel(time=...)."
        )
    frames, content = _frames(whole, realisation, colouring_of([whole], colour, field)), io.BytesIO()
    # The duration of a frame is in milliseconds, rounded to whole hundredths of a second.
    next(frames).save(content, "GIF", save_all=True, append_images=frames, duration=10 * round(100 / fps), loop=0)
    write_files({Path(path): content.getvalue()})
    return Animation(Path(path))


def _frames(whole: xr.Dataset, realisation: int, colouring: Colouring) -> Iterator[Image.Image]:
    """An image for each saved time. All have the limits, the colours and the layout that suit the whole run."""
    figure = Figure(figsize=snapshot_size(whole, colouring), dpi=90, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    axes = draw_panel(whole, realisation, figure, colouring)
    limits = _limits(whole, axes)
    axes.set(**limits)
    canvas.draw()
    position = axes.get_position(original=True)
    figure.set_layout_engine("none")
    for last in range(whole.sizes["time"]):
        figure.clear()
        draw_panel(whole.isel(time=slice(last + 1)), realisation, figure, colouring).set(position=position, **limits)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _limits(whole: xr.Dataset, axes: Axes) -> dict[str, tuple[float, float]]:
    """The limits of the last frame's axes, widened to wherever an agent has been."""
    limits = {f"{axis}lim": getattr(axes, f"get_{axis}lim")() for axis in "xyz" if hasattr(axes, f"get_{axis}lim")}
    if "snapshot_position" in whole and whole["snapshot_position"].notnull().any():
        margin = float(whole["snapshot_radius"].max()) if "snapshot_radius" in whole else 0.0
        for axis in whole["axis"].values:
            along, (low, high) = whole["snapshot_position"].sel(axis=axis), limits[f"{axis}lim"]
            limits[f"{axis}lim"] = min(low, float(along.min()) - margin), max(high, float(along.max()) + margin)
    return limits
