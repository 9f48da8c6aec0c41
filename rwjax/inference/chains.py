"""Running BlackJAX's sampler on a likelihood and its priors."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.progress import progress_bar
from ..ensemble.runner import usable_cores
from .likelihood import Likelihood
from .priors import SCORES, Prior

# Draws for each call to the device, between which the bar moves and the user can interrupt.
_STRIDE = 10
_DEEPEST_TREE = 8


class Target(eqx.Module):
    """The posterior at a position w, whose scores are `centre` + `root` @ w. It is then nearly a unit Gaussian."""

    likelihood: Likelihood
    tables: Any
    centre: Any = None
    root: Any = None

    @classmethod
    def of(cls, likelihood: Likelihood, priors: Sequence[Prior]) -> "Target":
        return cls(likelihood, np.stack([prior.values for prior in priors]))

    def around(self, centre: np.ndarray, root: np.ndarray) -> "Target":
        return dataclasses.replace(self, centre=centre, root=root)

    def values(self, scores: Any, xp: Any = jnp) -> Any:
        return xp.stack([xp.interp(scores[..., k], SCORES, self.tables[k]) for k in range(len(self.tables))], axis=-1)

    def split(self, position: Any) -> tuple[Any, Any, Any]:
        """The scores at a position, the parameters, and the sd of each group."""
        scores = self.centre + self.root @ position
        values, count = self.values(scores), len(scores) - len(self.likelihood.noise.groups)
        return scores, values[:count], values[count:]

    def log_density(self, position: Any) -> Any:
        scores, values, sd = self.split(position)
        height = _by_forward_mode(lambda values: self.likelihood.predict(values))(values)
        height = self.likelihood.given(height, sd) - 0.5 * scores @ scores
        return jnp.where(jnp.isnan(height), -jnp.inf, height)


def _by_forward_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function with a gradient from its forward Jacobian, which for few parameters is the faster way."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(values: Any, changes: Any) -> Any:
        slopes, found = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(values[0])
        return found, slopes @ changes[0]

    return wrapped


class Draws(NamedTuple):
    """By chain and draw. `means` has the prediction of each row."""

    scores: np.ndarray
    diverging: np.ndarray
    energy: np.ndarray
    means: np.ndarray


@eqx.filter_jit
def _warm_up(target: Target, key: Any, position: Any, steps: int) -> Any:
    def one(key: Any, position: Any) -> Any:
        tuning = blackjax.window_adaptation(
            blackjax.nuts, target.log_density, is_mass_matrix_diagonal=False, max_num_doublings=_DEEPEST_TREE
        )
        (state, tuned), _ = tuning.run(_typed(key), position, steps)
        return state, tuned["step_size"], tuned["inverse_mass_matrix"]

    return (one if position.ndim == 1 else jax.vmap(one))(key, position)


@eqx.filter_jit
def _advance(target: Target, keys: Any, state: Any, step_size: Any, metric: Any) -> Any:
    def one(keys: Any, state: Any, step_size: Any, metric: Any) -> Any:
        sampler = blackjax.nuts(target.log_density, step_size, metric, max_num_doublings=_DEEPEST_TREE)

        def draw(state: Any, key: Any) -> Any:
            state, about = sampler.step(_typed(key), state)
            scores, values, _ = target.split(state.position)
            return state, (scores, about.is_divergent, about.energy, target.likelihood.predict(values))

        return jax.lax.scan(draw, state, keys)

    return (one if step_size.ndim == 0 else jax.vmap(one))(keys, state, step_size, metric)


def _typed(words: Any) -> Any:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def run_chains(
    target: Target,
    chains: int,
    warmup: int,
    draws: int,
    random: np.random.Generator,
    progress: bool | None,
) -> Draws:
    """Chains that begin scattered as the Gaussian about the `target` is: on threads, or together under `vmap`."""
    strides, stop = -(-draws // _STRIDE), threading.Event()
    keys = random.integers(0, 2**32, (chains, 1 + strides * _STRIDE, 2), np.uint32)
    positions = random.standard_normal((chains, len(target.centre)))
    target = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, target)

    def run(bar: Any, own: Any) -> Any:
        with jax.enable_x64(True):  # The precision is a setting of each thread.
            state, *tuned = jax.block_until_ready(_warm_up(target, keys[own, 0], positions[own], warmup))
            bar.update(warmup * np.size(own))
            parts: list[Any] = []
            while len(parts) < strides and not stop.is_set():
                first = 1 + len(parts) * _STRIDE
                state, part = _advance(target, keys[own, first : first + _STRIDE], state, *tuned)
                parts.append(jax.device_get(part))
                bar.update(_STRIDE * np.size(own))
        return [np.concatenate(each, axis=np.ndim(own)) for each in zip(*parts, strict=True)]

    with progress_bar(" draws", progress, total=chains * (warmup + strides * _STRIDE)) as bar:
        if jax.default_backend() != "cpu":
            return Draws(*(part[:, :draws] for part in run(bar, np.arange(chains))))
        with ThreadPoolExecutor(usable_cores()) as pool:
            try:
                found = list(pool.map(functools.partial(run, bar), range(chains)))
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
    return Draws(*(np.stack(part)[:, :draws] for part in zip(*found, strict=True)))


def diagnose(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised split R-hat, and the effective size, of each parameter."""
    both = jax.jit(lambda scores: (blackjax.diagnostics.rhat(scores), blackjax.diagnostics.ess_bulk(scores)))
    r_hat, effective = map(np.atleast_1d, jax.device_get(both(scores)))
    return r_hat, effective
