"""What the colours of a snapshot stand for: a trait of its agents, and a field beneath them.

A *trait* is a number that each agent carries, such as its size. A *field* is a quantity over space, such as a nutrient.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.transforms import Bbox

from ..core.errors import choice
from . import style
from .fields import Scale, scale_of

# How the variables of a result begin that hold a trait, and a field.
TRAIT, FIELD = "snapshot_trait_", "snapshot_field_"
# A field is grey and a trait has colour. Neither reaches the end of its map, where the other would not show.
_TRAIT_COLOURS = ListedColormap(mpl.colormaps["plasma"](np.linspace(0, 0.88, 256)))
_FIELD_COLOURS = ListedColormap(mpl.colormaps["Greys"](np.linspace(0.02, 0.48, 256)))
# In inches: a colour bar's width and least height, and the space beside and between bars.
_BAR_WIDTH, _BAR_HEIGHT, _BAR_GAP, _BARS_APART = 0.11, 0.7, 0.08, 0.2
# Inches that the labels of a third axis take, and a colour bar with its labels.
_THIRD_AXIS, _BAR_ROOM = 0.55, 0.8


class ColourBar(NamedTuple):
    """A trait or a field, with the colours of its values."""

    name: str
    scale: Scale


class Colouring(NamedTuple):
    """The scales that some pictures share. Without a `trait`, agents have the colours of their species.

    Sites that agents share are darkest at `most` agents, by default the most that a picture shows.
    """

    trait: ColourBar | None = None
    field: ColourBar | None = None
    most: float | None = None

    @property
    def bars(self) -> list[ColourBar]:
        return [bar for bar in (self.trait, self.field) if bar]


def held(result: xr.Dataset, prefix: str) -> list[str]:
    """The names of the traits, or of the fields, in a result's snapshots."""
    return [str(name).removeprefix(prefix) for name in result.data_vars if str(name).startswith(prefix)]


def chosen_field(result: xr.Dataset, field: str | bool) -> str | None:
    """The name of the field that the argument `field` of `snapshot` asks for, if any."""
    names = held(result, FIELD)
    if isinstance(field, bool):
        return names[0] if field and names else None
    return choice("field", field, names)


def colouring_of(frames: Sequence[xr.Dataset], colour: str | None = None, field: str | bool = True) -> Colouring:
    """Scales that span all the values in `frames`. `colour` and `field` are as for `snapshot`."""
    first, traits = frames[0], held(frames[0], TRAIT)
    if colour is not None:
        choice("colour", colour, [*traits, "species"])
    elif "species" not in first.dims:
        colour = next((name for name in traits if _varies([frame[TRAIT + name] for frame in frames])), None)
    trait_bar = field_bar = None
    if colour in traits:
        trait_bar = ColourBar(colour, scale_of([frame[TRAIT + colour] for frame in frames], _TRAIT_COLOURS))
    if name := chosen_field(first, field):
        field_bar = ColourBar(name, scale_of([frame[FIELD + name] for frame in frames], _FIELD_COLOURS))
    most = max(float(frame["snapshot"].max()) for frame in frames) if "snapshot" in first else None
    return Colouring(trait_bar, field_bar, most)


def _varies(arrays: Sequence[xr.DataArray]) -> bool:
    values = np.concatenate([array.values[np.isfinite(array.values)] for array in arrays])
    return bool(values.size and values.min() < values.max())


def add_colour_bars(panels: Sequence[Axes], bars: Sequence[ColourBar]) -> float:
    """Put bars one above another, to the right of a column of panels. Returns the inches that they take there."""
    first, figure = panels[0], panels[0].figure
    gap = _BAR_GAP + (_THIRD_AXIS if first.name == "3d" else 0.0)

    def place(number: int, *_: object) -> Bbox:
        """Where a bar lies in the figure. That is known only when it is drawn, since a map shrinks to its aspect."""
        beside = Bbox.union([axes.get_position() for axes in panels]).transformed(figure.transSubfigure)
        apart = _BARS_APART * figure.dpi
        height = max((beside.height + apart) / len(bars) - apart, _BAR_HEIGHT * figure.dpi)
        middle = (beside.y0 + beside.y1) / 2 + ((len(bars) - 1) / 2 - number) * (height + apart)
        pixels = Bbox.from_bounds(beside.x1 + gap * figure.dpi, middle - height / 2, _BAR_WIDTH * figure.dpi, height)
        return pixels.transformed(figure.transSubfigure.inverted())

    for number, (name, scale) in enumerate(bars):
        # These bounds are only a start. The locator moves the bar whenever the figure is drawn.
        strip = first.inset_axes((1, 0, 0.02, 1))
        strip.set_axes_locator(partial(place, number))
        colours = ScalarMappable(Normalize(scale.low, scale.high), scale.colours)
        figure.colorbar(colours, cax=strip, label=style.words(name))
        strip.tick_params(labelsize="small")
    return gap + _BAR_ROOM if bars else 0.0
