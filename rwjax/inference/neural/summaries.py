"""Small networks that learn the summaries of one well. Each ends in means, so it is blind to what should not matter."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

# The features that each layer finds.
WIDTH = 16
# A grid is seen at this many scales, each twice as coarse as the last.
_SCALES = 3


def layer_of(layer: eqx.nn.Linear, entries: Array) -> Array:
    """A layer with its rectifier, along the last axis."""
    assert layer.bias is not None
    return jax.nn.relu(entries @ layer.weight.T + jnp.expand_dims(layer.bias, range(entries.ndim - 1)))


class GridSummary(eqx.Module):
    """A convolutional network for a curve, profiles or snapshots, whose `shape` is (replicate, *axes, channel).

    The same filters serve every place, and are told where that is. The order of the replicates does not matter.
    """

    layers: list[eqx.nn.Linear]

    def __init__(self, shape: tuple[int, ...], key: Array) -> None:
        axes, channels = len(shape) - 2, shape[-1]
        sizes = [3**axes * channels + axes, *[2**axes * WIDTH] * (_SCALES - 1)]
        keys = jax.random.split(key, _SCALES)
        self.layers = [eqx.nn.Linear(size, WIDTH, key=own) for size, own in zip(sizes, keys, strict=True)]

    def __call__(self, grid: Array) -> Array:
        found = [layer_of(self.layers[0], _with_neighbours(grid))]
        for layer in self.layers[1:]:
            found.append(layer_of(layer, _in_blocks(found[-1])))
        return jnp.concatenate([own.reshape(-1, WIDTH).mean(axis=0) for own in found])


def _with_neighbours(grid: Array) -> Array:
    """At each place, the channels of the 3 × 3 × ... places about it, and its coordinates from −1 to 1."""
    lengths = grid.shape[1:-1]
    padded = jnp.pad(grid, [(0, 0), *[(1, 1)] * len(lengths), (0, 0)], mode="edge")
    parts = []
    for shifts in itertools.product(range(3), repeat=len(lengths)):
        parts.append(padded[:, *(slice(shift, shift + n) for shift, n in zip(shifts, lengths, strict=True))])
    for coordinate in jnp.meshgrid(*(jnp.linspace(-1, 1, n) for n in lengths), indexing="ij"):
        parts.append(jnp.broadcast_to(coordinate[None, ..., None], (*grid.shape[:-1], 1)))
    return jnp.concatenate(parts, axis=-1)


def _in_blocks(grid: Array) -> Array:
    """A grid of half the size, each of whose places has the channels of a block of 2 × 2 × ... places."""
    replicates, *lengths, channels = grid.shape
    padded = jnp.pad(grid, [(0, 0), *((0, n % 2) for n in lengths), (0, 0)])
    halves, axes = [(n + 1) // 2 for n in lengths], len(lengths)
    split = padded.reshape(replicates, *(size for half in halves for size in (half, 2)), channels)
    order = 0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2), 2 * axes + 1
    return split.transpose(order).reshape(replicates, *halves, -1)


class TrackSummary(eqx.Module):
    """A network for steps by (track, frame, axis): first of each step with the one before, then of each track.

    Neither the order of the tracks matters, nor where they lie. A step that is NaN is left out.
    """

    of_step: eqx.nn.Linear
    of_track: eqx.nn.Linear

    def __init__(self, axes: int, key: Array) -> None:
        first, second = jax.random.split(key)
        self.of_step = eqx.nn.Linear(2 * axes + 3, WIDTH, key=first)
        self.of_track = eqx.nn.Linear(WIDTH + axes + 1, WIDTH, key=second)

    def __call__(self, steps: Array) -> Array:
        """2 × `WIDTH` numbers: the means over all steps of their own features, and of those of their tracks."""
        seen = jnp.isfinite(steps[..., :1]).astype(steps.dtype)
        steps = jnp.nan_to_num(steps)
        now = jnp.arcsinh(steps)
        before = jnp.pad(now[:, :-1], [(0, 0), (1, 0), (0, 0)])
        time = jnp.broadcast_to(jnp.linspace(-1, 1, steps.shape[1])[None, :, None], seen.shape)
        entries = [now, before, _log_length(steps), jnp.tanh((now * before).sum(axis=-1, keepdims=True)), time]
        sums, lengths = (layer_of(self.of_step, jnp.concatenate(entries, axis=-1)) * seen).sum(axis=1), seen.sum(axis=1)
        # Each track's net displacement over the root of its steps, which for a random walk does not grow with them.
        net = steps.sum(axis=1) / jnp.sqrt(jnp.maximum(lengths, 1))
        entries = [sums / jnp.maximum(lengths, 1), jnp.arcsinh(net), _log_length(net)]
        by_track = layer_of(self.of_track, jnp.concatenate(entries, axis=-1)) * lengths
        return jnp.concatenate([sums.sum(axis=0), by_track.sum(axis=0)]) / jnp.maximum(lengths.sum(), 1)


def _log_length(vectors: Array) -> Array:
    return jnp.log1p((vectors**2).sum(axis=-1, keepdims=True))
