"""Fit the network to simulated wells, so that it gives the greatest density to the scores that made them.

*Scores* are parameters mapped so that each prior is a standard normal. An *epoch* is one pass through the examples, in
batches, and the *rate* is Adam's learning rate.

A *well* is the data of one run of the experiment. The `checks` are examples that are not trained on.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ...core.compiling import bounded_jit
from ...core.errors import RunError
from ...core.types import Values
from .network import Network, new_network
from .scaling import Inputs

_BATCH = 128
_PEAK_RATE, _WEIGHT_DECAY = 4e-3, 0.05
# The rate rises over this share of the steps, and then falls to 0 along a cosine.
_WARMING = 0.03
_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(1.0), optax.scale_by_adam(), optax.add_decayed_weights(_WEIGHT_DECAY)
)


class Examples(NamedTuple):
    """Simulated wells, with the scores that made them."""

    scores: Values
    inputs: Inputs


def trained_network(
    examples: Examples, checks: Examples, epochs: int, random: np.random.Generator, report: Callable[[], object]
) -> Network:
    """The network of the epoch that did best on the `checks`. `report` is called after each."""
    count, batches = len(examples.scores), len(examples.scores) // _BATCH
    progress = np.linspace(0, 1, epochs * batches + 2)[1:-1].reshape(epochs, batches)
    rates = _PEAK_RATE * np.minimum(progress / _WARMING, 1) * (1 + np.cos(np.pi * progress)) / 2
    with jax.enable_x64(False):
        examples, checks = jax.device_put((examples, checks))
        # The inputs give the new network only its shapes. The second argument is the number of parameters.
        network = new_network(checks.inputs, examples.scores.shape[1], random)
        state, best, lowest = _first_state(network), None, np.inf
        for own in rates:
            order = random.permutation(count)[: batches * _BATCH].reshape(batches, _BATCH)
            network, state, loss = _epoch(network, state, examples, checks, order, own)
            if loss < lowest:
                best, lowest = network, float(loss)
            report()
    if best is None:
        raise RunError("The training diverged. Narrow the priors, or try another seed.")
    return best


@bounded_jit
def _first_state(network: Network) -> optax.OptState:
    return _OPTIMISER.init(eqx.filter(network, eqx.is_inexact_array))


def _loss(network: Network, examples: Examples) -> Array:
    return -jax.vmap(network.log_density)(*examples).mean()


@bounded_jit
def _epoch(
    network: Network, state: optax.OptState, examples: Examples, checks: Examples, order: np.ndarray, rates: np.ndarray
) -> tuple[Network, optax.OptState, Array]:
    """A step for each row of `order`, at each of the `rates`, and then the loss of the `checks`."""
    # The network's arrays of floats are trained, and the rest is `fixed`. `combine` joins the two again.
    weights, fixed = eqx.partition(network, eqx.is_inexact_array)

    def step(
        carried: tuple[Network, optax.OptState], batch: tuple[Array, Array]
    ) -> tuple[tuple[Network, optax.OptState], None]:
        (weights, state), (rows, rate) = carried, batch
        own = jax.tree.map(lambda leaf: leaf[rows], examples)
        gradient = jax.grad(lambda weights: _loss(eqx.combine(weights, fixed), own))(weights)
        updates, state = _OPTIMISER.update(jax.tree.map(jnp.nan_to_num, gradient), state, weights)
        return (jax.tree.map(lambda weight, update: weight - rate * update, weights, updates), state), None

    # `scan` is a compiled loop, which calls `step` for each batch and hands on the weights and Adam's state.
    (weights, state), _ = jax.lax.scan(step, (weights, state), (jnp.asarray(order), jnp.asarray(rates)))
    network = eqx.combine(weights, fixed)
    return network, state, _loss(network, checks)
