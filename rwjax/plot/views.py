"""The pictures of one model at many values of its parameters, made quickly enough to follow a slider."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple

import numpy as np
import xarray as xr

from ..continuum.equation import Equation
from ..continuum.solve import solved
from ..core.errors import InputError, RunError, choice
from ..core.parameters import as_tuple, with_parameters
from ..core.types import Keywords, StartT
from ..ensemble.job import Job
from ..ensemble.observables import Snapshots, Tracks
from ..ensemble.process import Model, Observable
from .curves import compare
from .redrawing import Redrawing
from .snapshots import snapshot

Deriving = Callable[..., Equation]
_METHODS = ("continuum", "mean_field", "pair", "triple", "perturbation", "kinetic", "telegraph")


class View(NamedTuple):
    """The pictures as PNG files, and the warnings and errors that came with them."""

    pictures: list[bytes]
    notes: list[str]


class Views(Generic[StartT]):
    """A model's ensemble and equations, which `at` runs, solves and draws for any values of its parameters.

    The arguments are those of `explore`. `approximations` names the equations, or gives a function of the model for
    each.
    """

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
        # A model whose agents have positions has a domain.
        spatial = hasattr(model, "domain")
        if observe is None:
            observe = [*model.default_observables(), *([Snapshots()] if spatial else [])]
        self.has_agents = spatial and any(isinstance(each, Snapshots | Tracks) for each in as_tuple(observe))
        self.model, self.start, self.times, self.equations = model, start, times, _equations(model, approximations)
        # Code that is specialised on a value, such as a bias of 0, would be compiled again when a slider leaves it.
        self.job = functools.partial(Job, realisations=realisations, seed=seed, observe=observe, specialise=False)
        # Each draws its figure again into the same axes, which is quicker than making a new one.
        self.agents, self.curves = Redrawing(snapshot), Redrawing(functools.partial(compare, quantity=quantity))

    def at(self, values: Mapping[str, float]) -> View:
        """The agents and the curves at these values of the parameters. Another thread solves the equations."""
        model, pictures = with_parameters(self.model, values), []
        catching = warnings.catch_warnings(record=True, action="always", category=UserWarning)
        with catching as caught, ThreadPoolExecutor(1) as pool:
            solving = pool.submit(self._solved, model)
            runs = self.job(model, self.start, self.times).run(progress=False)
            if self.has_agents:
                pictures.append(self.agents.png(runs))
            solutions, notes = solving.result()
            pictures.append(self.curves.png(runs, solutions))
        notes += [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
        return View(pictures, list(dict.fromkeys(notes)))

    def _solved(self, model: Model[StartT]) -> tuple[dict[str, xr.Dataset], list[str]]:
        """The equations that can be solved, and why the others cannot."""
        results, notes = {}, []
        for name, derive in self.equations.items():
            try:
                results[name] = solved(derive(model), self.start, self.times, None, _quick(name))
                notes += results[name].attrs.get("warnings", "").splitlines()
            except (InputError, RunError) as error:
                notes.append(f"{name} is not drawn. {error}")
        return results, notes


def _quick(name: str) -> Keywords:
    """Options of `solve` whose error is too small to see. A continuum limit's steps are limited by its diffusion."""
    return {"rtol": 1e-4, "method": "stabilised" if name == "continuum" else "auto"}


def _equations(model: Model, given: Sequence[str] | Mapping[str, Deriving] | None) -> Mapping[str, Deriving]:
    if isinstance(given, Mapping):
        if not all(map(callable, given.values())):
            raise InputError("Give each approximation as a function, such as lambda model: model.pair(), or by name.")
        return given
    offered = [name for name in _METHODS if hasattr(model, name)]
    if given is None:
        usual = ("continuum", "mean_field") if hasattr(model, "domain") else ("mean_field", "continuum")
        given = [name for name in usual if name in offered][:1]
    names = [given] if isinstance(given, str) else given
    return {name: getattr(type(model), choice("approximation", name, offered)) for name in names}
