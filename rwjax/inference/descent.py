"""Gradient descent by optax from many starts at once, with reverse-mode gradients through the solver."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..core.errors import InputError, choice
from .likelihood import Likelihood
from .space import Space

OPTIMISERS = ("scoring", "adam", "lbfgs")
# A descent ends after _IDLE steps that each gain less log-likelihood than _PROGRESS. A step that is worse than the best
# by _SWING does not count: momentum is still carrying it to and fro.
_IDLE, _PROGRESS, _SWING = 40, 1e-4, 0.05


def optax_optimiser(optimiser: Any, iterations: int) -> Any:
    """The optax transformation that `optimiser` is or names."""
    if isinstance(optimiser, optax.GradientTransformation):
        return _with_extra_arguments(optimiser)
    if not isinstance(optimiser, str):
        raise InputError(f"optimiser must be one of {', '.join(OPTIMISERS)} or come from optax, not {optimiser!r}.")
    return _named(choice("optimiser", optimiser, OPTIMISERS), iterations)


# Both are cached so that a second fit is given the same functions, and compiles nothing.
_with_extra_arguments = functools.lru_cache(maxsize=16)(optax.with_extra_args_support)


@functools.lru_cache(maxsize=16)
def _named(name: str, iterations: int) -> Any:
    if name == "adam":
        return optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(0.2, iterations, 0.01)))
    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=12, decrease_factor=0.3, increase_factor=4)
    downhill = optax.GradientTransformationExtraArgs(optax.identity().init, _downhill)
    return optax.chain(optax.scale_by_lbfgs(), optax.clip_by_global_norm(2.0), downhill, search)


def _downhill(updates: Any, state: Any, params: Any = None, **extra: Any) -> Any:
    """Where the cost is not convex, the L-BFGS direction can point either way."""
    return jnp.where(updates @ extra["grad"] > 0, -updates, updates), state


def descend(likelihood: Likelihood, space: Space, starts: np.ndarray, optimiser: Any, iterations: int) -> np.ndarray:
    """The best z that each start reaches."""
    stepping = dataclasses.replace(likelihood.stepping, differentiate="reverse")
    return np.asarray(_descend(likelihood.using(stepping), space, starts, optimiser, np.asarray(iterations)))


@eqx.filter_jit
def _descend(likelihood: Likelihood, space: Space, starts: Any, optimiser: Any, iterations: Any) -> Any:
    def cost(z: Any) -> Any:
        inside = jnp.where((z < space.low) | (z > space.high), jnp.clip(z, space.low, space.high), z)
        return -likelihood(space.values(inside, jnp))

    def step(carry: Any) -> Any:
        z, state, best, lowest, count, idle = carry
        value, gradient = jax.value_and_grad(cost)(z)
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        blocked = ((z <= space.low) & (gradient > 0)) | ((z >= space.high) & (gradient < 0))
        gradient = jnp.where(blocked, 0, gradient)
        update, following = optimiser.update(gradient, state, z, value=value, grad=gradient, value_fn=cost)
        # From a point that cannot be solved, go halfway back to the best one.
        moved = jnp.where(usable, jnp.clip(z + update, space.low, space.high), (z + best) / 2)
        state = jax.tree.map(lambda new, old: jnp.where(usable, new, old), following, state)
        better = usable & (value < lowest)
        idle = jnp.where(usable & ((value < lowest - _PROGRESS) | (value > lowest + _SWING)), 0, idle + 1)
        return moved, state, jnp.where(better, z, best), jnp.where(better, value, lowest), count + 1, idle

    def run(z: Any) -> Any:
        first = z, optimiser.init(z), z, jnp.inf, 0, 0
        return jax.lax.while_loop(lambda c: (c[4] < iterations) & (c[5] < _IDLE), step, first)[2]

    return jax.vmap(run)(starts)
