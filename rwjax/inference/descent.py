"""Gradient descent by optax from many starts at once, with reverse-mode gradients through the solver.

The *cost* is minus the log-likelihood. z has the parameters on the scales of the search, such as logarithms. It stays
between `space.low` and `space.high`, and `space.values` turns it into the parameters.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..core.compiling import bounded_jit
from ..core.errors import InputError, choice
from ..core.types import Numeric, Values
from .likelihood import Likelihood
from .space import Space

OPTIMISERS = ("scoring", "adam", "lbfgs")
# A descent ends after _IDLE steps that each gain less log-likelihood than _PROGRESS. A step that is worse than the best
# by _SWING does not count: momentum is still carrying it to and fro.
_IDLE, _PROGRESS, _SWING = 40, 1e-4, 0.05


def optax_optimiser(optimiser: object, iterations: int) -> optax.GradientTransformationExtraArgs:
    """The optax transformation that `optimiser` is or names."""
    if isinstance(optimiser, optax.GradientTransformation):
        return _with_extra_arguments(optimiser)
    if not isinstance(optimiser, str):
        raise InputError(f"optimiser must be one of {', '.join(OPTIMISERS)} or come from optax, not {optimiser!r}.")
    return _named(choice("optimiser", optimiser, OPTIMISERS), iterations)


# Both are cached so that a second fit is given the same functions, and compiles nothing.
_with_extra_arguments = functools.lru_cache(maxsize=16)(optax.with_extra_args_support)


@functools.lru_cache(maxsize=16)
def _named(name: str, iterations: int) -> optax.GradientTransformationExtraArgs:
    if name == "adam":
        return optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(0.2, iterations, 0.01)))
    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=12, decrease_factor=0.3, increase_factor=4)
    downhill = optax.GradientTransformationExtraArgs(optax.identity().init, _downhill)
    return optax.chain(optax.scale_by_lbfgs(), optax.clip_by_global_norm(2.0), downhill, search)


def _downhill(
    updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None, **extra: Array
) -> tuple[optax.Updates, optax.OptState]:
    """Where the cost is not convex, the L-BFGS direction can point either way."""
    return jnp.where(updates @ extra["grad"] > 0, -updates, updates), state


def descend(
    likelihood: Likelihood,
    space: Space,
    starts: np.ndarray,
    optimiser: optax.GradientTransformationExtraArgs,
    iterations: int,
) -> np.ndarray:
    """The best z that each start reaches."""
    stepping = dataclasses.replace(likelihood.stepping, differentiate="reverse")
    return np.asarray(_descend(likelihood.using(stepping), space, starts, optimiser, np.asarray(iterations)))


class _Descent(NamedTuple):
    """One start on its way: where it is, the optimiser's state, the best z and its cost, and the steps so far."""

    z: Array
    state: optax.OptState
    best: Array
    lowest: Numeric
    steps: int | Array
    idle: int | Array


@bounded_jit
def _descend(
    likelihood: Likelihood,
    space: Space,
    starts: Values,
    optimiser: optax.GradientTransformationExtraArgs,
    iterations: Values,
) -> Array:
    """For each row of `starts`, the z of least cost that the optimiser meets in at most so many `iterations`."""

    def cost(z: Array) -> Array:
        # Unlike `clip` alone, this keeps the whole gradient at a z that lies exactly on a bound.
        inside = jnp.where((z < space.low) | (z > space.high), jnp.clip(z, space.low, space.high), z)
        return -likelihood(space.values(inside, jnp))

    def step(now: _Descent) -> _Descent:
        z, lowest = now.z, now.lowest
        value, gradient = jax.value_and_grad(cost)(z)
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # On a bound, the part of the gradient that would lead out of the box is dropped.
        blocked = ((z <= space.low) & (gradient > 0)) | ((z >= space.high) & (gradient < 0))
        gradient = jnp.where(blocked, 0, gradient)
        update, following = optimiser.update(gradient, now.state, z, value=value, grad=gradient, value_fn=cost)
        better = usable & (value < lowest)
        return _Descent(
            # From a point that cannot be solved, go halfway back to the best one.
            z=jnp.where(usable, jnp.clip(z + update, space.low, space.high), (z + now.best) / 2),
            state=jax.tree.map(lambda new, old: jnp.where(usable, new, old), following, now.state),
            best=jnp.where(better, z, now.best),
            lowest=jnp.where(better, value, lowest),
            steps=now.steps + 1,
            idle=jnp.where(usable & ((value < lowest - _PROGRESS) | (value > lowest + _SWING)), 0, now.idle + 1),
        )

    def run(z: Values) -> Array:
        first = _Descent(jnp.asarray(z), optimiser.init(z), best=jnp.asarray(z), lowest=jnp.inf, steps=0, idle=0)
        return jax.lax.while_loop(lambda now: (now.steps < iterations) & (now.idle < _IDLE), step, first).best

    return jax.vmap(run)(starts)
