"""Running BlackJAX's sampler on a likelihood and its priors.

A parameter's *score* is the standard normal number at the quantile that it has in its prior.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.hmc import HMCState
from jax import Array

from ..core.compiling import bounded_jit
from ..core.progress import progress_bar
from ..core.types import Values
from ..ensemble.runner import usable_cores
from .joint import Joint
from .priors import SCORES
from .reading import ArrayT

# Draws for each call to the device, between which the bar moves and the user can interrupt.
_STRIDE = 10
# A draw takes at most 2⁸ solves. The posterior is nearly a unit Gaussian here, so more would mean that it is stuck.
_DEEPEST_TREE = 8


class Target(eqx.Module):
    """The posterior at a position w, in which it is nearly a unit Gaussian.

    The normal scores of the priors are `centre` + `root` @ w. `tables` has the values of each prior at `SCORES`, which
    turn those into the numbers that the likelihood takes: the free parameters, and then those of the noise.
    """

    likelihood: Joint
    tables: Values
    centre: Values
    root: Values

    def scores(self, position: Array) -> Array:
        return jnp.matmul(self.root, position) + self.centre

    def numbers(self, scores: Array) -> Array:
        return jnp.stack([jnp.interp(scores[k], SCORES, self.tables[k]) for k in range(len(self.tables))])

    def log_density(self, position: Array) -> Array:
        scores = self.scores(position)
        height = self.likelihood(self.numbers(scores)) - 0.5 * scores @ scores
        return jnp.where(jnp.isnan(height), -jnp.inf, height)


class Chain(NamedTuple):
    """A tuned sampler and where it stands, or several along a first axis."""

    state: HMCState
    step_size: Array
    inverse_mass: Array


class Draws(NamedTuple, Generic[ArrayT]):
    """By chain and draw. `values` are the unknowns of the likelihood, and `means` its prediction of each row."""

    scores: ArrayT
    diverging: ArrayT
    energy: ArrayT
    values: ArrayT
    means: ArrayT


@bounded_jit
def _warm_up(target: Target, key: Values, position: Values, steps: int) -> Chain:
    def one(key: Values, position: Values) -> Chain:
        tuning = blackjax.window_adaptation(
            blackjax.nuts, target.log_density, is_mass_matrix_diagonal=False, max_num_doublings=_DEEPEST_TREE
        )
        (state, tuned), _ = tuning.run(_typed(key), position, steps)
        return Chain(state, tuned["step_size"], tuned["inverse_mass_matrix"])

    return (one if position.ndim == 1 else jax.vmap(one))(key, position)


@bounded_jit
def _advance(target: Target, keys: Values, chain: Chain) -> tuple[Chain, Draws[Array]]:
    """The chain after one draw for each of the `keys`, and those draws. It may be several chains along a first axis."""

    def one(keys: Values, chain: Chain) -> tuple[Chain, Draws[Array]]:
        sampler = blackjax.nuts(
            target.log_density, chain.step_size, chain.inverse_mass, max_num_doublings=_DEEPEST_TREE
        )

        def draw(state: HMCState, key: Values) -> tuple[HMCState, Draws[Array]]:
            state, about = sampler.step(_typed(key), state)
            scores = target.scores(state.position)
            # `values_in` picks the unknowns from the numbers, which hold those of the noise too.
            values, _ = target.likelihood.values_in(target.numbers(scores))
            return state, Draws(scores, about.is_divergent, about.energy, values, target.likelihood.predict(values))

        # `scan` is a compiled loop over the keys, which hands on the state and stacks the draws.
        state, draws = jax.lax.scan(draw, chain.state, keys)
        return chain._replace(state=state), draws

    return (one if chain.step_size.ndim == 0 else jax.vmap(one))(keys, chain)


def _typed(words: Values) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def run_chains(
    target: Target,
    chains: int,
    warmup: int,
    draws: int,
    random: np.random.Generator,
    progress: bool | None,
) -> Draws[np.ndarray]:
    """Chains that begin scattered as the Gaussian about the `target` is: on threads, or together under `vmap`."""
    strides, stop = -(-draws // _STRIDE), threading.Event()
    # By (chain, step, word of the key). The first key of a chain is for its warm-up.
    keys = random.integers(0, 2**32, (chains, 1 + strides * _STRIDE, 2), np.uint32)
    positions = random.standard_normal((chains, len(target.centre)))
    target = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, target)

    def run(report: Callable[[int], object], own: int | np.ndarray) -> list[np.ndarray]:
        """The fields of `Draws` for the chain with the number `own`, or for an array of such numbers."""
        with jax.enable_x64(True):  # The precision is a setting of each thread.
            chain = jax.block_until_ready(_warm_up(target, keys[own, 0], positions[own], warmup))
            report(warmup * np.size(own))
            parts: list[Draws[np.ndarray]] = []
            while len(parts) < strides and not stop.is_set():
                first = 1 + len(parts) * _STRIDE
                chain, part = _advance(target, keys[own, first : first + _STRIDE], chain)
                parts.append(jax.device_get(part))
                report(_STRIDE * np.size(own))
        return [np.concatenate(each, axis=np.ndim(own)) for each in zip(*parts, strict=True)]

    with progress_bar(" draws", progress, total=chains * (warmup + strides * _STRIDE)) as bar:
        # An accelerator runs all chains as one array. On a CPU they are shared among threads.
        if jax.default_backend() != "cpu":
            return Draws(*(part[:, :draws] for part in run(bar.update, np.arange(chains))))
        with ThreadPoolExecutor(usable_cores()) as pool:
            try:
                found = list(pool.map(functools.partial(run, bar.update), range(chains)))
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
    return Draws(*(np.stack(part)[:, :draws] for part in zip(*found, strict=True)))


@bounded_jit
def _diagnostics(scores: Values) -> tuple[Array, Array]:
    return blackjax.diagnostics.rhat(jnp.asarray(scores)), blackjax.diagnostics.ess_bulk(jnp.asarray(scores))


def diagnose(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised split R-hat, and the effective size, of each parameter."""
    r_hat, effective = map(np.atleast_1d, jax.device_get(_diagnostics(scores)))
    return r_hat, effective
