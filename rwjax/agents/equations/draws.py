"""The draws of some formulas as a rule of quadrature: values along one axis, each with a weight.

A *draw* is a node of a formula's tree such as `uniform()` or `gamma(shape)`. Its values lie along axis 1 of all arrays.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from ...core.types import Numeric
from ...formulas.nodes import COMPARISONS, DRAWS, Node

# The values of the draws multiply, so more would leave too few for each.
MOST_DRAWS = 3
# The values of each continuous draw, by how many there are: in an event, and at time 0, which is worked out only once.
# They have many divisors, so that floor(3 * uniform()) and the like come out exactly.
IN_AN_EVENT, AT_FIRST = {1: 60, 2: 24, 3: 12}, {1: 2520, 2: 120, 3: 36}
# A normal variate is followed to so many standard deviations, and the root of a gamma variate so far from its mode.
_TAIL = 5.0


def threshold_of(comparison: Node) -> tuple[Node, Node] | None:
    """The draw and the chance, if a node compares a bare `uniform()` with something that does not draw."""
    if comparison.op in COMPARISONS:
        for draw, chance in (comparison.args, comparison.args[::-1]):
            if draw.op == "uniform" and not chance.uses(*DRAWS):
                return draw, chance
    return None


def _thresholds(tree: Node) -> dict[Node, Node]:
    """The chance for each draw that is used in such a comparison alone. It needs two values, whatever that is."""
    nodes = list(tree.walk())
    return dict(found for node in nodes if (found := threshold_of(node)) and nodes.count(found[0]) == 1)


def continuous_draws(tree: Node) -> list[Node]:
    return [node for node in dict.fromkeys(tree.walk()) if node.op in DRAWS and node not in _thresholds(tree)]


class Quadrature:
    """Every combination of the values of the draws in some `trees`, laid along an axis by `along`.

    Its `weights` are complete once each tree has been worked out, and only once, since a draw's law may be a formula.
    """

    def __init__(
        self, trees: Sequence[Node], along: Callable[[np.ndarray], np.ndarray], points: dict[int, int] = IN_AN_EVENT
    ) -> None:
        self._chances = [_thresholds(tree) for tree in trees]
        continuous = [(k, node) for k, tree in enumerate(trees) for node in continuous_draws(tree)]
        self._sizes = dict.fromkeys(continuous, points[len(continuous)] if continuous else 0)
        self._sizes |= {(k, node): 2 for k, chances in enumerate(self._chances) for node in chances}
        indices = np.indices(list(self._sizes.values())).reshape(len(self._sizes), math.prod(self._sizes.values()))
        self._index = {draw: along(index) for draw, index in zip(self._sizes, indices, strict=True)}
        self.weights: Numeric = 1.0

    def values(self, tree: int, draw: Node, value_of: Callable[[Node], Numeric]) -> Numeric:
        """The values of one draw in the tree with some number. The `weights` are multiplied by their chances.

        A draw that is only compared with a chance has one value below it and one above. Any other has evenly spaced
        values, weighted by its density. An exponential draw is a gamma draw of shape 1. `value_of` works out a part of
        the formula, such as the chance or the shape. `index` says which of the draw's `size` values each combination
        takes.
        """
        index, size = self._index[tree, draw], self._sizes[tree, draw]
        if draw in self._chances[tree]:
            chance = jnp.clip(value_of(self._chances[tree][draw]), 0, 1)
            self.weights = self.weights * jnp.where(index == 0, chance, 1 - chance)
            return (chance + index) / 2
        even = (index + 0.5) / size
        if draw.op == "uniform":
            self.weights = self.weights / size
            return even
        if draw.op == "normal":
            values = _TAIL * (2 * even - 1)
            return self._weighted(values, np.exp(-(values**2) / 2), size)
        return self._gamma(value_of(draw.args[0]) if draw.args else 1.0, even, size)

    def _gamma(self, shape: Numeric, even: np.ndarray, size: int) -> Numeric:
        """The values of a gamma draw. Its root is nearly normal, so that is spaced evenly.

        A last factor makes the mean exact.
        """
        low = jnp.maximum(jnp.sqrt(shape) - _TAIL, 0)
        root = low + even * (jnp.sqrt(shape) + _TAIL - low)
        log_density = (2 * shape - 1) * jnp.log(root) - root**2
        density = jnp.exp(log_density - log_density.max(axis=1, keepdims=True))
        mean = (density * root**2).sum(axis=1, keepdims=True) / density.sum(axis=1, keepdims=True)
        return self._weighted(root**2 * shape / mean, density, size)

    def _weighted(self, values: Numeric, density: Numeric, size: int) -> Numeric:
        self.weights = self.weights * density / (size * jnp.mean(density, axis=1, keepdims=True))
        return values
