"""The posterior of the priors' scores given a well: summaries, a normal approximation, and a flow that reshapes it.

A parameter's *score* is the standard normal number at the quantile that it has in its prior. A well's `Inputs` are a
few `numbers`, its measured values arranged as `grids`, and the `steps` of its tracks.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.compiling import bounded_jit
from ...core.errors import InputError
from ...core.types import Values
from .scaling import Inputs
from .summaries import GridSummary, TrackSummary

if TYPE_CHECKING:
    from flowjax.distributions import Transformed

Batch = TypeVar("Batch")
Found = TypeVar("Found")

# The width of the hidden layers that turn the summaries into a `Shape`.
_HIDDEN = 96
# The numbers that tell the flow a posterior's shape.
_CONTEXT = 8
# The range of the logarithm of a score's sd, whose prior has 0. It keeps the draws for absurd data finite.
_LOG_SDS = (-12.0, 3.0)
# The flow's splines bend a standard normal within this many standard deviations.
_REACH = 4.0
# Wells and draws are taken so many at a time, so that a plate of any size compiles nothing new.
_WELLS_AT_ONCE, _DRAWS_AT_ONCE = 32, 2000


def require_flowjax() -> None:
    if importlib.util.find_spec("flowjax") is None:
        raise InputError(
            'A neural posterior needs FlowJAX. Install the extra that has it: pip install "rwjax[neural]".'
        )


@functools.cache
def _new_flow(count: int) -> "Transformed":
    """An untrained flow for `count` parameters, in float32 like the rest of the network.

    It is cached, since each flow has functions of its own, and a second would compile everything again.
    """
    from flowjax.bijections import RationalQuadraticSpline
    from flowjax.distributions import AbstractDistribution, StandardNormal
    from flowjax.flows import masked_autoregressive_flow

    # Type checkers take its class variable for a second argument.
    standard_normal = cast(Callable[[tuple[int]], AbstractDistribution], StandardNormal)
    with jax.enable_x64(False):
        # A flow is a learnt, invertible map of standard normal numbers, whose density is therefore known. This one
        # bends each number by a spline that depends on the earlier ones and on the context.
        return masked_autoregressive_flow(
            jax.random.key(0, impl="unsafe_rbg"),  # The quickest to compile.
            base_dist=standard_normal((count,)),
            transformer=RationalQuadraticSpline(knots=6, interval=_REACH),
            cond_dim=_CONTEXT,
            flow_layers=2,
            nn_width=32,
        )


class Shape(NamedTuple):
    """The scores are `mean` + `root` @ z, where z comes from the flow given its `context`."""

    mean: Values
    root: Values
    context: Values


class Network(eqx.Module):
    """The posterior of one well, for inputs shaped like those of the wells in `example`.

    `head` turns the summaries into a `Shape`, and `direct` adds a linear function of them to its mean.
    """

    of_grids: tuple[GridSummary, ...]
    of_tracks: tuple[TrackSummary, ...]
    head: eqx.nn.MLP
    direct: eqx.nn.Linear
    flow: "Transformed"

    def __init__(self, example: Inputs, flow: "Transformed", key: Array) -> None:
        (count,) = flow.shape
        keys = iter(jax.random.split(key, len(example.grids) + len(example.steps) + 2))
        self.of_grids = tuple(GridSummary(grid.shape[1:], next(keys)) for grid in example.grids)
        self.of_tracks = tuple(TrackSummary(steps.shape[-1], next(keys)) for steps in example.steps)
        size = jax.eval_shape(jax.vmap(self.summaries), example).shape[1]
        self.head = eqx.nn.MLP(size, count + count**2 + _CONTEXT, _HIDDEN, 2, jax.nn.silu, key=next(keys))
        self.direct = eqx.nn.Linear(size, count, key=next(keys))
        self.flow = flow

    def summaries(self, well: Inputs) -> Array:
        of_grids = [summary(jnp.asarray(grid)) for summary, grid in zip(self.of_grids, well.grids, strict=True)]
        of_tracks = [summary(jnp.asarray(steps)) for summary, steps in zip(self.of_tracks, well.steps, strict=True)]
        return jnp.concatenate([well.numbers, *of_grids, *of_tracks])

    def shape(self, summaries: Array) -> Shape:
        direct, found = self.direct(summaries), self.head(summaries)
        mean, square, context = jnp.split(found, [len(direct), len(found) - _CONTEXT])
        square = square.reshape(len(direct), -1)
        root = jnp.exp(jnp.clip(square.diagonal(), *_LOG_SDS))[:, None] * (jnp.tril(square, -1) + jnp.eye(len(direct)))
        return Shape(direct + mean, root, jnp.tanh(context))

    def log_density(self, scores: Values, well: Inputs) -> Array:
        mean, root, context = self.shape(self.summaries(well))
        # Forward substitution. For so few rows it is quicker than a call of LAPACK for each well.
        z: list[Values] = []
        for k in range(len(mean)):
            z.append((scores[k] - mean[k] - sum(root[k, j] * z[j] for j in range(k))) / root[k, k])
        return self.flow.log_prob(jnp.stack(z), context) - jnp.log(root.diagonal()).sum()


def new_network(example: Inputs, count: int, random: np.random.Generator) -> Network:
    """For so many parameters. NumPy draws the layers' weights, as Equinox would, since JAX takes seconds to begin."""

    def filled(layer: object) -> object:
        if not isinstance(layer, eqx.nn.Linear):
            return layer
        most = layer.weight.shape[1] ** -0.5
        return jax.tree.map(lambda leaf: random.uniform(-most, most, leaf.shape).astype(np.float32), layer)

    flow = _new_flow(count)
    with jax.enable_x64(False):
        blank = eqx.filter_eval_shape(lambda: Network(example, flow, jax.random.key(0)))
    blank = eqx.tree_at(lambda network: network.flow, blank, None)
    layers = jax.tree.map(filled, blank, is_leaf=lambda part: isinstance(part, eqx.nn.Linear))
    return eqx.tree_at(lambda network: network.flow, layers, flow, is_leaf=lambda part: part is None)


@bounded_jit
def _shapes(network: Network, wells: Inputs) -> tuple[Array, Shape]:
    summaries = jax.vmap(network.summaries)(wells)
    return summaries, jax.vmap(network.shape)(summaries)


@bounded_jit
def _reshaped(network: Network, pairs: tuple[np.ndarray, np.ndarray]) -> Array:
    return jax.vmap(network.flow.bijection.transform)(*pairs)


def _in_batches(function: Callable[[Network, Batch], Found], network: Network, whole: Batch, size: int) -> Found:
    """A function of the rows of some arrays. The last batch is filled up with its last row."""
    count, parts = len(jax.tree.leaves(whole)[0]), []
    with jax.enable_x64(False):
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)
            parts.append(function(network, jax.tree.map(lambda leaf, rows=rows: leaf[rows], whole)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def shapes_of(network: Network, wells: Inputs) -> tuple[np.ndarray, Shape]:
    """The summaries of each well, and the shape of its posterior."""
    summaries, shapes = _in_batches(_shapes, network, wells, _WELLS_AT_ONCE)
    return np.asarray(summaries), shapes


def drawn(network: Network, shapes: Shape, normals: np.ndarray) -> np.ndarray:
    """Scores by (well, draw, parameter), from as many standard normal numbers."""
    pairs = (
        normals.reshape(-1, normals.shape[2]).astype(np.float32),
        np.repeat(shapes.context, normals.shape[1], axis=0),
    )
    z = np.asarray(_in_batches(_reshaped, network, pairs, _DRAWS_AT_ONCE), float).reshape(normals.shape)
    return np.asarray(shapes.mean)[:, None] + z @ np.swapaxes(shapes.root, 1, 2)
