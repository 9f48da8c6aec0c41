"""The log-likelihood of an equation's parameters, as a plain JAX function."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..continuum.solve import split_options
from ..continuum.stepping import Stepping, advance, observe
from ..core.alternatives import form
from ..core.errors import InputError, unknown
from ..core.functions import as_of_now
from ..core.parameters import Range, as_dict, parameters
from .data import observations, with_constants
from .experiments import Bound, Experiment, bind, for_each
from .noise import Noise, check_sizes, noise_for, noise_named
from .reading import Reading
from .resolution import grid_options


class Likelihood(eqx.Module):
    """`likelihood(values)` is the log-likelihood, for use under `jit`, `vmap` and `grad` with 64-bit floats on.

    `values` is a vector of the free parameters in their own units. Where the equation cannot be solved the result
    is −∞. The data are traced, so new data of the same shape compile nothing.
    """

    # Runs of experiments that differ only in numbers are stacked, so that they share one compiled solver. Beside
    # each stack are the positions in `values` of each experiment's `free` parameters.
    stacks: tuple[tuple[Experiment, Any], ...]
    reading: Reading
    noise: Noise
    free: tuple[str, ...] = eqx.field(static=True)
    quantity: str = eqx.field(static=True)
    stepping: Stepping = eqx.field(static=True)

    def __call__(self, values: Any, sd: Any = None) -> Any:
        """`sd` has an entry for each of `noise.groups`. Without it, the most likely is used."""
        flat, finished, _ = self.solution(values)
        return jnp.where(finished, self.given(self.reading(flat), sd), -jnp.inf)

    def given(self, mean: Any, sd: Any = None) -> Any:
        """The log-likelihood of a prediction for each row."""
        return self.noise.log_density(mean, self.noise.sizes(self.noise.best_sd(mean) if sd is None else sd)).sum()

    def predict(self, values: Any) -> Any:
        """The prediction for each row, or NaN where the equation cannot be solved."""
        flat, finished, _ = self.solution(values)
        return jnp.where(finished, self.reading(flat), jnp.nan)

    def solution(self, values: Any, patience: float = math.inf) -> tuple[Any, Any, Any]:
        """All experiments' results as one vector, whether all were solved, and the most steps that a failure took."""
        solved = []
        for stack, positions in self.stacks:
            arrays, rest = eqx.partition(stack, eqx.is_array)

            def one(inputs: Any, rest: Experiment = rest) -> Any:
                experiment = eqx.combine(inputs[0], rest)
                system = experiment.system(dict(zip(self.free, inputs[1], strict=True)))
                path = advance(system, jnp.asarray(experiment.times), self.stepping, patience)
                states = jax.tree.map(lambda leaf: jnp.where(path.finished, leaf, 0), path.saved)
                return observe(system, states)[self.quantity], path.finished, jnp.where(path.finished, 0, path.steps)

            inputs = arrays, jnp.asarray(values)[positions]
            single = len(positions) == 1
            solved.append(one(jax.tree.map(lambda leaf: leaf[0], inputs)) if single else jax.lax.map(one, inputs))
        flat, finished, steps = (jnp.concatenate([jnp.ravel(v) for v in part]) for part in zip(*solved, strict=True))
        return flat, finished.all(), steps.max()

    def using(self, stepping: Stepping) -> "Likelihood":
        """The same likelihood, solved in another way."""
        return Likelihood(self.stacks, self.reading, self.noise, self.free, self.quantity, stepping)


class Unknown(NamedTuple):
    """An entry of the vector of values. `label` is its `name`, with the experiment if it has one of its own."""

    label: str
    name: str
    guess: float
    valid: Range


class Problem(NamedTuple):
    """A likelihood, with what labels its inputs and outputs. `rows` are the fitted rows, in its order."""

    likelihood: Likelihood
    unknowns: list[Unknown]
    experiments: list[Bound]
    positions: np.ndarray
    rows: pd.DataFrame

    @property
    def notes(self) -> list[str]:
        """A sentence for each thing that was assumed in binding the equation to the data."""
        return list(dict.fromkeys(note for bound in self.experiments for note in bound.notes))

    def systems(self, values: np.ndarray) -> list[Any]:
        """The ODEs of each experiment at untraced values."""
        return [
            bound.experiment.system(dict(zip(self.likelihood.free, values[own], strict=True)))
            for bound, own in zip(self.experiments, self.positions, strict=True)
        ]


def pose(
    equation: Any,
    data: Any,
    free: str | Sequence[str],
    *,
    start: Any = None,
    noise: str = "gaussian",
    sd: float | None = None,
    trials: float | None = None,
    scale: float | None = None,
    quantity: str | None = None,
    separate: str | Sequence[str] = (),
    fineness: int = 1,
    differentiate: str = "reverse",
    **options: Any,
) -> Problem:
    """Bind an equation to data. The arguments are those of `fit`; `fineness` multiplies a PDE's default grid."""
    first = next(iter(equation.values()), None) if isinstance(equation, Mapping) else equation
    stepping, _ = split_options(first, options, differentiate)  # type: ignore[arg-type]
    free, separate, kind = names_in("free", free), names_in("separate", separate), noise_named(noise)
    if not free:
        raise InputError(f"free must name a parameter to fit. Choose from: {', '.join(parameters(first))}.")
    check_sizes(kind, sd=sd, trials=trials)
    every = equation.values() if isinstance(equation, Mapping) else [equation]
    frame, quantity = observations(data, quantity, {name: None for own in every for name in parameters(own)})
    frame = with_constants(frame, sd=sd, trials=trials, scale=scale)
    groups = list(frame.groupby("experiment", observed=True)) if "experiment" in frame else [(None, frame)]
    labels = [label for label, _ in groups]
    experiments, equations = [], as_of_now(as_dict(equation))
    for (label, rows), own, begin in zip(
        groups, for_each("equation", equations, labels), for_each("start", start, labels), strict=True
    ):
        settings = grid_options(own, frame, split_options(own, options)[1], fineness)
        experiments.append(bind(label, own, begin, rows, quantity, free, settings))
    each = [bound.experiment for bound in experiments]
    unknowns, positions = pooled(
        {
            label: [Unknown(name, name, valid=own.valid(name), guess=own.parameters()[name]) for name in free]
            for label, own in zip(labels, each, strict=True)
        },
        separate,
    )
    rows = pd.concat([bound.rows for bound in experiments])
    likelihood = Likelihood(
        _stacks(experiments, positions), _joined(experiments), noise_for(kind, rows), free, quantity, stepping
    )
    return Problem(likelihood, unknowns, experiments, positions, rows)


def require_enough(unknowns: int, values: int, what: str = "values") -> None:
    if values < unknowns:
        raise InputError(
            f"The fit has {unknowns} unknowns, counting any sd of the noise, but only {values} {what} to fit. "
            "Free fewer parameters, or add data."
        )


def names_in(what: str, given: Any) -> tuple[str, ...]:
    """One name or a list of them, each once."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{what} must be a list of parameters\' names, such as ["diffusivity"], not {given!r}.')
    return tuple(dict.fromkeys(names))


def pooled(each: Mapping[Hashable, list[Unknown]], separate: Sequence[str]) -> tuple[list[Unknown], np.ndarray]:
    """The unknowns of all experiments, given those of each by label, and where each experiment finds its own."""
    free = [item.name for item in next(iter(each.values()))]
    for name in separate:
        if name not in free:
            raise unknown("free parameter in separate", name, free)
        if None in each:
            raise InputError("separate fits a parameter for each experiment, but the data have no column 'experiment'.")
    unknowns: list[Unknown] = []
    positions = np.zeros((len(each), len(free)), int)
    for k, name in enumerate(free):
        for e, (label, own) in enumerate(each.items()):
            if e == 0 or name in separate:
                unknowns.append(own[k]._replace(label=f"{name}[{label}]") if name in separate else own[k])
            positions[e, k] = len(unknowns) - 1
    return unknowns, positions


def _stacks(experiments: list[Bound], positions: np.ndarray) -> tuple[tuple[Experiment, Any], ...]:
    def stacked(*leaves: Any) -> Any:
        return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    forms = [form(bound.experiment) for bound in experiments]
    changes = [k for k in range(1, len(forms)) if forms[k] != forms[k - 1]]
    return tuple(
        (jax.tree.map(stacked, *(experiments[k].experiment for k in run)), positions[run])
        for run in np.split(np.arange(len(experiments)), changes)
    )


def shape_of(bound: Bound) -> tuple[int, ...]:
    """The shape of an experiment's part of the solution."""
    return len(bound.times), *map(len, bound.layout.coords.values())


def _joined(experiments: list[Bound]) -> Reading:
    if len({bound.layout.dims for bound in experiments}) > 1:
        raise InputError("The experiments' equations must have the same axes.")
    offsets = np.cumsum([0, *(math.prod(shape_of(bound)) for bound in experiments)])
    return Reading(
        np.concatenate([bound.reading.index + offset for bound, offset in zip(experiments, offsets, strict=False)]),
        np.concatenate([bound.reading.weight for bound in experiments]),
    )
