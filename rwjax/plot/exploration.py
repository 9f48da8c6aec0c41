"""`explore`: sliders for a model's parameters, in a notebook."""

import gc
import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.errors import InputError, RunError
from ..core.parameters import parameter_range, parameters
from ..core.types import StartT
from ..ensemble.process import Model, Observable
from .views import Deriving, Views

if TYPE_CHECKING:
    import ipywidgets

# The steps of a slider whose step is not given.
_STEPS = 100


class _Slider(NamedTuple):
    value: float
    min: float
    max: float
    step: float


def explore(
    model: Model[StartT],
    start: StartT,
    times: Sequence[float] | np.ndarray,
    sliders: Mapping[str, Sequence[float] | None] | Sequence[str],
    *,
    realisations: int = 32,
    seed: int = 0,
    observe: Observable | Sequence[Observable] | None = None,
    quantity: str | None = None,
    approximations: Sequence[str] | Mapping[str, Deriving] | None = None,
) -> "ipywidgets.VBox":
    """Sliders that redraw a realisation, the ensemble and its equation, in Jupyter. It needs the extra `widgets`.

    Every position has the same seed. The first draw compiles, and later ones do not, unless the values need larger
    buffers or another grid. Equations are solved to a relative error of 10⁻⁴ in each step. Warnings and errors appear
    above the pictures.

    Args:
        model: A stochastic model. The sliders begin at its values.
        start: The agents at time 0, as for [`simulate`][rwjax.simulate].
        times: When to observe. The realisation is drawn at the last.
        sliders: `(low, high)` or `(low, high, step)` for some [parameters][rwjax.parameters], by name. One whose
            valid range is finite, such as a bias, may have None, or be given in a plain list of names.
        realisations: The size of the ensemble.
        seed: That of the ensemble.
        observe: What to measure. By default what suits the model, and a snapshot if its agents have positions.
        quantity: What to draw, as for [`plot.compare`][rwjax.plot.compare].
        approximations: Names of the model's methods, such as `["continuum", "pair"]`, or functions by name that make
            an equation from a model. By default `continuum` for a model in space that has one, and else `mean_field`.

    Returns:
        A widget, which a notebook shows if it ends a cell.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((61, 11), origin=(-30, 0)), move=rw.Move(1.0, bias=(0.5, 0.0)))
        >>> sliders = {"move.bias.x": (-1, 1), "move.adhesion": (-0.5, 0.5)}
        >>> rw.plot.explore(model, rw.Block(x=(-5, 5)), [0, 20, 40], sliders)
        VBox(...)
    """
    try:
        import ipywidgets
    except ImportError:
        raise InputError(
            "explore needs ipywidgets. Install rwjax with the extra `widgets`, or run `pip install ipywidgets`."
        ) from None
    # `views.at(values)` runs the model, and gives its pictures as PNG bytes and its warnings as text.
    views = Views(model, start, times, realisations, seed, observe, quantity, approximations)
    look = {"style": {"description_width": "11em"}, "layout": {"width": "32em"}, "readout_format": ".3g"}
    controls = {
        name: ipywidgets.FloatSlider(**slider._asdict(), description=name, continuous_update=False, **look)
        for name, slider in _sliders(model, sliders).items()
    }
    notes, pictures = ipywidgets.HTML(), ipywidgets.Box(layout={"flex_flow": "row wrap", "align_items": "center"})

    def draw() -> None:
        view = views.at({name: control.value for name, control in controls.items()})
        if len(pictures.children) != len(view.pictures):
            pictures.children = [ipywidgets.Image(layout={"max_width": "100%"}) for _ in view.pictures]
        for image, picture in zip(pictures.children, view.pictures, strict=True):
            image.value = picture
        notes.value = "<br>".join(map(html.escape, view.notes))

    def moved(_: object) -> None:
        # A notebook hides what a callback raises, and the old pictures would pass for the new ones.
        try:
            draw()
        except Exception as error:
            pictures.children, notes.value = [], f"<b>{html.escape(str(error))}</b>"
            if not isinstance(error, InputError | RunError):
                raise

    draw()
    gc.collect()  # Compiling leaves much garbage, and collecting it would otherwise delay a move.
    for control in controls.values():
        control.observe(moved, "value")
    return ipywidgets.VBox([*controls.values(), notes, pictures])


def _sliders(model: Model, given: object) -> dict[str, _Slider]:
    if isinstance(given, str | list | tuple):
        given = dict.fromkeys([given] if isinstance(given, str) else given)
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'sliders must give some parameters a range, such as {{"move.p": (0, 1)}}, not {given!r}.')
    return {name: _slider(model, name, ends) for name, ends in given.items()}


def _slider(model: Model, name: str, ends: Sequence[float] | None) -> _Slider:
    valid, value = parameter_range(model, name), float(parameters(model)[name])
    try:
        low, high, *steps = map(float, (valid.lower, valid.upper) if ends is None else ends)
        (step,) = steps or [(high - low) / _STEPS]
    except (TypeError, ValueError):
        low = high = step = math.nan
    if not 0 < step <= high - low < math.inf:
        raise InputError(f"Give the slider of {name} (low, high) or (low, high, step), finite and in that order.")
    if not valid.holds(np.array([low, high])):
        raise InputError(f"The slider of {name} runs from {low:g} to {high:g}, but it must be {valid}. Shorten it.")
    if not low <= value <= high:
        raise InputError(f"The model's {name} is {value:g}, which its slider does not reach. Change one of them.")
    return _Slider(value, low, high, step)
