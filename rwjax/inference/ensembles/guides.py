"""The *guide*: one of a model's own equations, which leads the search and steadies the weights.

It is nearly right, free of Monte Carlo error, and far cheaper than an ensemble. The estimate does not depend on its
being right, since ensembles have the last word. It predicts *places*, the distinct things that are measured, such as
the density at one time and x. A `Replica` simulates one experiment, and its `firsts` lists one row of the data for each
place. A parameter's *size* is what counts as a large change of it.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ...continuum.equation import Equation
from ...continuum.methods import STEP_BUDGET, unknowns
from ...core.errors import InputError, RunError
from ...core.parameters import parameters, with_parameters
from ...core.schedule import counted_from
from ..abc.replicas import Replica
from ..likelihood import Likelihood, predictions, problem_of
from ..space import Space
from ..statement import Statement
from .sampling import Experiments
from .stencils import reached, sizes

# The methods by which models give equations, simplest first, and the most ODEs at which each is worth solving.
_APPROXIMATIONS = {"mean_field": 20_000, "telegraph": 20_000, "continuum": 20_000, "tagged": 20_000, "pair": 5000}
# Slopes come from differences over this share of a parameter's size, which spares compiling the solver's derivative.
_NUDGE = 3e-3
# An equation ignores a parameter if a large change of it moves the prediction by under this share.
_IGNORED = 1e-3


class Part(NamedTuple):
    """An equation for some places of one experiment, whose parameters are at `positions` among the unknowns."""

    name: str
    likelihood: Likelihood
    places: np.ndarray
    positions: np.ndarray


class Guide:
    """Predicts the places that some equation gives, which are `covered`. The others are left at 0."""

    def __init__(self, experiments: Experiments, space: Space, parts: list[Part]) -> None:
        self.experiments, self.space, self.parts = experiments, space, parts
        self.covered = np.zeros(experiments.places[-1].stop, bool)
        # The latest, since a growing stencil asks for them again.
        self._latest: dict[bytes, np.ndarray] = {}
        for part in parts:
            self.covered[part.places] = True

    def __str__(self) -> str:
        return ", ".join(dict.fromkeys(part.name for part in self.parts)) or "none"

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The prediction for each place, or NaN where the equation cannot be solved."""
        found = np.zeros(len(self.covered))
        with jax.enable_x64(True):
            for part in self.parts:
                found[part.places] = predictions(part.likelihood, values[part.positions], STEP_BUDGET)
        return found

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """The derivative of the prediction by (place, parameter), and 0 where there is none."""
        if (key := values.tobytes()) not in self._latest:
            self._latest = {key: self._differences(values)}
        return self._latest[key]

    def _differences(self, values: np.ndarray) -> np.ndarray:
        """One-sided differences: upwards, or downwards from an upper bound."""
        here, jacobian = self(values), np.zeros((len(self.covered), len(values)))
        for k, nudge in enumerate(np.diag(_NUDGE * sizes(self.space, values)) if self.parts else ()):
            ends = (reached(self.experiments, self.space, values, way * nudge) for way in (1, -1))
            if (end := next((end for end in ends if end[k] != values[k]), None)) is not None:
                jacobian[:, k] = (self(end) - here) / (end[k] - values[k])
        return np.nan_to_num(jacobian, posinf=0, neginf=0)


def guide_for(experiments: Experiments, space: Space, guess: np.ndarray, given: Equation | bool) -> Guide:
    """For each quantity, the simplest equation that gives it and that responds to the most free parameters.

    `given` may instead be the equation to use, or False for none.
    """
    if not isinstance(given, Equation | bool):
        raise InputError(f"guide must be an equation, such as model.pair(), or True or False, not {given!r}.")
    parts, refusals = [], []
    # For each experiment: where its parameters lie among all the free ones, and its places among all.
    for replica, positions, span in zip(experiments.replicas, experiments.positions, experiments.places, strict=True):
        for quantity, rows in replica.rows.iloc[replica.firsts].reset_index(drop=True).groupby("quantity"):
            best, most = None, 0
            for name in _names(replica, given):
                try:
                    likelihood = _likelihood_of(replica, name, given, rows, str(quantity))
                    part = Part(name, likelihood, span.start + rows.index.to_numpy(), positions)
                    # The number of free parameters that move this equation's prediction.
                    felt = _felt(Guide(experiments, space, [part]), guess)
                except (InputError, RunError) as error:
                    refusals.append(str(error))
                    continue
                if felt > most:
                    best, most = part, felt
                if most == len(positions):
                    break
            parts += [best] if best else []
    if isinstance(given, Equation) and not parts:
        why = refusals[0] if refusals else "It cannot be solved quickly at the guess, or ignores the free parameters."
        raise InputError(f"The guide does not serve. {why} Choose another, or pass guide=False.")
    return Guide(experiments, space, parts)


def _names(replica: Replica, given: Equation | bool) -> Iterator[str]:
    """The name of the given equation, or those of the model's methods that give one."""
    if isinstance(given, Equation):
        yield type(given).__name__
    elif given:
        yield from (name for name in _APPROXIMATIONS if hasattr(replica.model, name))


def _likelihood_of(
    replica: Replica, name: str, given: Equation | bool, rows: pd.DataFrame, quantity: str
) -> Likelihood:
    """The given equation, or the model's of this name, bound to the rows of one quantity only to predict them."""
    rows = rows[["time", "value", "scale", *replica.dims[quantity]]].assign(time=rows["time"] - replica.origin)
    # The ensembles remove the equation's error, so warnings about it are no concern of the user's.
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        if isinstance(given, Equation):
            shared = {key: value for key, value in parameters(replica.model).items() if key in parameters(given)}
            # It takes the model's values, and its schedules are shifted to count from the experiment's start.
            equation = counted_from(with_parameters(given, shared), replica.origin)
        else:
            equation = getattr(replica.model, name)()
        # Only the predictions are used, so any sd of the noise will do.
        statement = Statement(rows, replica.free, replica.start, sd=1.0, quantity=quantity)
        # The solver steps explicitly, and "forward" is the mode in which it could be differentiated.
        problem = problem_of(equation, statement, {"method": "explicit"}, "forward")
        if given is True and unknowns(problem.experiments[0].experiment.system({})) > _APPROXIMATIONS[name]:
            raise InputError("The equation would cost more than an ensemble.")
    return problem.likelihood


def _felt(guide: Guide, guess: np.ndarray) -> int:
    """How many of the parameters change the prediction."""
    change = np.abs(guide.jacobian(guess)).max(axis=0) * sizes(guide.space, guess)
    return int((change > _IGNORED * np.abs(guide(guess)).max()).sum())
