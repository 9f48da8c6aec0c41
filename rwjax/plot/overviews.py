"""The figure of a whole run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..io.combined import Approximations, combine, quantities
from . import style
from .curves import curves_of, draw_curves, is_field
from .fields import draw_fields, fields_size
from .snapshots import snapshot, snapshot_size

# These have a panel only if the run has nothing else to show.
_MINOR = ("position_mean", "position_variance", "displacement", "tagged_position")
_MOST_MAPS = 4

Block = tuple[Callable[..., Any], tuple[float, float]]


def overview(ensemble: xr.Dataset, approximations: Approximations = None) -> Figure:
    """Draw each main quantity of a result against its approximations, and a snapshot if it has one."""
    blocks = _blocks(combine(ensemble, approximations))
    if not blocks:
        raise InputError("The result has nothing to draw. Give a result of simulate.")
    columns = 2 if len(blocks) in (2, 4) and max(size[0] for _, size in blocks) < 7.5 else 1
    heights = [max(size[1] for _, size in blocks[k : k + columns]) for k in range(0, len(blocks), columns)]
    figure = style.canvas(None, columns * max(size[0] for _, size in blocks), sum(heights))
    parts = figure.subfigures(len(heights), columns, height_ratios=heights, squeeze=False)
    for (draw, _), part in zip(blocks, parts.flat, strict=True):
        draw(figure=part)
    return figure


def _blocks(result: xr.Dataset) -> list[Block]:
    names = sorted(quantities(result), key=lambda name: not name.startswith("profile"))
    names = [name for name in names if name not in _MINOR and not _constant(result, name)] or names[:1]
    blocks: list[Block] = []
    for name in names:
        if is_field(result[name]):
            few = result.isel({dim: slice(_MOST_MAPS) for dim in style.swept(result[name])})
            blocks.append((partial(draw_fields, few, name, None), fields_size(few, name)))
        else:
            curves = curves_of(result, name)
            blocks.append((partial(draw_curves, curves), curves.size))
    shown = next((name for name in ("snapshot", "snapshot_position", "track") if name in result), None)
    if shown and not style.swept(result[shown]):
        blocks.append((partial(snapshot, result), snapshot_size(result)))
    return blocks


def _constant(result: xr.Dataset, name: str) -> bool:
    """Whether it is a population that never changes."""
    return name == "population" and bool((result[name] == result[name].isel(time=0)).all())
