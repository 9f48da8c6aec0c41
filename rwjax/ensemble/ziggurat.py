"""Normal variates by Marsaglia and Tsang's ziggurat, for code that draws one at a time.

Layers of one area cover the curve exp(−x²/2). A point is drawn in a random layer, and its x is taken if it lies below
the curve. For 99% of points that needs no more than the width of the layer above. The lowest layer ends in an
exponential tail that touches the curve, and the part of its width beyond the next layer's stands for that tail.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..native.hints import seldom
from .variates import More

_LAYERS = 256
# Where the tail begins. From here, the top of the last layer is the top of the curve.
_TAIL = 3.6554204190269415


@functools.cache
def _widths() -> np.ndarray:
    """The widths of the layers from the lowest up, and then 0."""
    widths = [_TAIL + 1 / _TAIL, _TAIL]
    area = widths[0] * math.exp(-(_TAIL**2) / 2)
    while len(widths) < _LAYERS:
        top = math.exp(-(widths[-1] ** 2) / 2) + area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(top)))
    return np.array([*widths, 0.0])


class _Point(NamedTuple):
    attempts: Array
    x: Array
    rejected: Array


def normal(more: More) -> Array:
    """A standard normal variate. `more(n)` gives three uniform ones for attempt n, which seldom needs the last two."""
    widths, heights = jnp.asarray(_widths()), jnp.asarray(np.exp(-(_widths() ** 2) / 2))

    def attempt(last: _Point) -> _Point:
        # The whole part of `place` chooses the layer, and its fraction a signed x within the layer's width.
        place = more(last.attempts)[0] * _LAYERS
        layer = place.astype(jnp.int32).astype(jnp.uint32) % _LAYERS
        x = (2 * (place - layer) - 1) * widths[layer]

        def near_the_curve() -> tuple[Array, Array]:
            """The point's x, and whether it is rejected. At that x, the tail's height is `outward` × `heights[1]`."""
            _, upward, outward = more(last.attempts)
            in_tail = jnp.sign(x) * (_TAIL - jnp.log(outward) / _TAIL), upward * outward * heights[1]
            in_layer = x, heights[layer] + upward * (heights[layer + 1] - heights[layer])
            across, height = (jnp.where(layer == 0, *pair) for pair in zip(in_tail, in_layer, strict=True))
            return across, height >= jnp.exp(-across * across / 2)

        # `seldom` changes no value. It makes the `cond` a real branch, so that most draws skip `near_the_curve`.
        is_near = seldom(abs(x) >= widths[layer + 1])
        return _Point(last.attempts + 1, *lax.cond(is_near, near_the_curve, lambda: (x, jnp.asarray(False))))

    first = _Point(jnp.uint32(0), jnp.zeros((), jnp.float64), jnp.asarray(True))
    return lax.while_loop(lambda last: last.rejected, attempt, first).x
