"""The pictures of one model at many values of its parameters, made quickly enough to follow a slider."""

import functools
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

from ..continuum.equation import Equation
from ..continuum.solve import solve
from ..core.errors import InputError, RunError, choice
from ..core.parameters import as_tuple, with_parameters
from ..core.types import StartT
from ..ensemble.job import Job
from ..ensemble.observables import Snapshots, Tracks
from ..ensemble.process import Model, Observable
from .curves import compare
from .snapshots import snapshot

Deriving = Callable[..., Equation]
# The first two are tried, in this order, unless others are asked for.
_METHODS = ("continuum", "mean_field", "pair", "triple", "perturbation", "kinetic", "telegraph")


class View(NamedTuple):
    pictures: list[bytes]
    notes: list[str]


class _Axes(NamedTuple):
    position: Bbox
    ylim: tuple[float, float]


class _Frame:
    """Draws pictures that are alike. They keep the layout of the first, and a scale for as long as it suits."""

    def __init__(self, draw: Callable[..., Figure]) -> None:
        self.draw, self.size, self.axes = draw, (0.0, 0.0), list[_Axes]()

    def png(self, *results: object) -> bytes:
        if self.axes:
            figure = self.draw(*results, figure=self._blank())
        if not self.axes or len(figure.axes) != len(self.axes):
            figure = self._laid_out(*results)
        for k, (axes, old) in enumerate(zip(figure.axes, self.axes, strict=True)):
            axes.set_position(old.position)
            (low, high), (bottom, top) = axes.get_ylim(), old.ylim
            if axes.get_autoscaley_on() and bottom <= low and high <= top and 2 * (high - low) > top - bottom:
                axes.set_ylim(bottom, top)
            self.axes[k] = old._replace(ylim=axes.get_ylim())
        figure.savefig(png := io.BytesIO(), format="png", dpi=90, pil_kwargs={"compress_level": 1})
        return png.getvalue()

    def _blank(self) -> Figure:
        figure = Figure(self.size)
        figure.set_layout_engine("none")
        return figure

    def _laid_out(self, *results: object) -> Figure:
        own = self.draw(*results)
        width, height = own.get_size_inches()
        if own.canvas.manager:  # pyplot would show it too.
            import matplotlib.pyplot

            matplotlib.pyplot.close(own)
        self.size = float(width), float(height)
        figure = self.draw(*results, figure=self._blank())
        ConstrainedLayoutEngine(w_pad=0.25).execute(figure)  # With room for longer numbers on an axis.
        self.axes = [_Axes(axes.get_position(original=True), axes.get_ylim()) for axes in figure.axes]
        return figure


class Views(Generic[StartT]):
    """The arguments are those of `explore`."""

    def __init__(
        self,
        model: Model[StartT],
        start: StartT,
        times: Sequence[float] | np.ndarray,
        realisations: int,
        seed: int,
        observe: Observable | Sequence[Observable] | None,
        quantity: str | None,
        approximations: Sequence[str] | Mapping[str, Deriving] | None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"explore takes a stochastic model, not {type(model).__name__}.")
        spatial = hasattr(model, "domain")
        if observe is None:
            observe = [*model.default_observables(), *([Snapshots()] if spatial else [])]
        self.has_agents = spatial and any(isinstance(each, Snapshots | Tracks) for each in as_tuple(observe))
        self.model, self.start, self.times, self.equations = model, start, times, _equations(model, approximations)
        # Code that is specialised on a value, such as a bias of 0, would be compiled again when a slider leaves it.
        self.job = functools.partial(Job, realisations=realisations, seed=seed, observe=observe, specialise=False)
        self.agents, self.curves = _Frame(snapshot), _Frame(functools.partial(compare, quantity=quantity))

    def at(self, values: Mapping[str, float]) -> View:
        model, pictures = with_parameters(self.model, values), []
        catching = warnings.catch_warnings(record=True, action="always", category=UserWarning)
        with catching as caught, ThreadPoolExecutor(1) as pool:
            solving = pool.submit(self._solved, model)
            runs = self.job(model, self.start, self.times).run(progress=False)
            if self.has_agents:
                pictures.append(self.agents.png(runs))
            solved, notes = solving.result()
            pictures.append(self.curves.png(runs, solved))
        notes += [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
        return View(pictures, list(dict.fromkeys(notes)))

    def _solved(self, model: Model[StartT]) -> tuple[dict[str, xr.Dataset], list[str]]:
        """The equations that can be solved, and why the others cannot."""
        solved, notes = {}, []
        for name, derive in self.equations.items():
            try:
                solved[name] = solve(derive(model), self.start, self.times)
            except (InputError, RunError) as error:
                notes.append(f"{name} is not drawn. {error}")
        return solved, notes


def _equations(model: Model, given: Sequence[str] | Mapping[str, Deriving] | None) -> Mapping[str, Deriving]:
    if isinstance(given, Mapping):
        if not all(map(callable, given.values())):
            raise InputError("Give each approximation as a function, such as lambda model: model.pair(), or by name.")
        return given
    offered = [name for name in _METHODS if hasattr(model, name)]
    if given is None:
        given = [name for name in offered if name in _METHODS[:2]][:1]
    names = [given] if isinstance(given, str) else given
    return {name: getattr(type(model), choice("approximation", name, offered)) for name in names}
