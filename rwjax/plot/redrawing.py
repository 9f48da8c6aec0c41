"""Pictures that are alike, drawn one after another into the same axes."""

import io
from collections.abc import Callable
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine


class _Misfit(Exception):
    """A picture needs other axes than the last."""


class _Kept(NamedTuple):
    axes: Axes
    ylim: tuple[float, float]


class _Sheet(Figure):
    """A figure that hands out the axes of its last picture. Making axes and their ticks is half the cost of one."""

    spare: list[Axes] | None = None

    def emptied(self) -> "_Sheet":
        """The figure with all that was drawn removed, and its axes ready to be handed out again."""
        self.spare = list(self.axes)
        for axes in self.spare:
            if axes.child_axes or axes.name == "3d":  # A colour bar, or a third axis, needs the slow way.
                axes.clear()
                continue
            drawn = axes.lines, axes.collections, axes.images, axes.patches, axes.texts
            for artist in [artist for kind in drawn for artist in kind]:
                artist.remove()
            if legend := axes.get_legend():
                legend.remove()
            axes.relim()
            axes.set_autoscale_on(True)
        return self

    def add_subplot(self, *place: object, **options: object) -> Axes:
        if self.spare is None:
            return super().add_subplot(*place, **options)
        if not self.spare:
            raise _Misfit
        return self.spare.pop(0)


class Redrawing:
    """Draws one kind of figure again and again. It keeps the first layout, and a scale for as long as it suits."""

    def __init__(self, draw: Callable[..., Figure]) -> None:
        self.draw, self.sheet, self.kept = draw, _Sheet(), list[_Kept]()

    def png(self, *results: object) -> bytes:
        try:
            self._redraw(*results)
        except _Misfit:
            self._lay_out(*results)
        self.kept = [_Kept(axes, axes.get_ylim()) for axes in self.sheet.axes]
        self.sheet.savefig(png := io.BytesIO(), format="png", dpi=90, pil_kwargs={"compress_level": 1})
        return png.getvalue()

    def _redraw(self, *results: object) -> None:
        self.draw(*results, figure=self.sheet.emptied())
        if self.sheet.spare:
            raise _Misfit
        # The last scale is kept if it holds the new curves and they fill half of it, so that it does not jump about.
        for axes, (bottom, top) in self.kept:
            low, high = axes.get_ylim()
            if axes.get_autoscaley_on() and bottom <= low and high <= top and 2 * (high - low) > top - bottom:
                axes.set_ylim(bottom, top)

    def _lay_out(self, *results: object) -> None:
        """Make a new sheet. The picture is drawn once on a figure of its own, only to learn its size."""
        own = self.draw(*results)
        if own.canvas.manager:  # pyplot would show it too.
            import matplotlib.pyplot

            matplotlib.pyplot.close(own)
        self.sheet = _Sheet(tuple(own.get_size_inches()))
        self.sheet.set_layout_engine("none")
        self.draw(*results, figure=self.sheet)
        ConstrainedLayoutEngine(w_pad=0.25).execute(self.sheet)  # With room for longer numbers on an axis.
