"""Some pytrees, such as the stages of a schedule, of which compiled code takes one by a traced number."""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .parameters import numpy_for
from .types import Values

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def form(tree: object) -> Hashable:
    """What trees must share to be stacked, and to be served by one compilation."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)


def stacked_leaves(trees: Sequence[object], small: int = 1024) -> tuple[Values | None, ...]:
    """Each leaf of some trees of one `form`, with a row for each tree. None stands for a leaf that all share.

    An array with fewer than `small` entries gets rows even so, so that other values need no other compilation.
    """

    def stacked(*leaves: Values) -> Values | None:
        if not eqx.is_array(leaves[0]):
            return None
        xp = numpy_for(leaves)
        # Traced values cannot be compared, so they are shared only if they are one object.
        are_first = (leaf is leaves[0] or (xp is np and np.array_equal(leaf, leaves[0])) for leaf in leaves)
        return None if leaves[0].size >= small and all(are_first) else xp.stack(leaves)

    return tuple(map(stacked, *map(jax.tree.leaves, trees)))


def with_row(tree: Tree, leaves: Sequence[Values | None], row: Array | int) -> Tree:
    """The tree in one row of some `stacked_leaves`. `tree` is any of the trees, and gives the leaves that all share."""
    shared, structure = jax.tree.flatten(tree)
    pairs = zip(shared, leaves, strict=True)
    return jax.tree.unflatten(structure, [leaf if rows is None else rows[row, ...] for leaf, rows in pairs])


class _Stack(NamedTuple, Generic[Tree]):
    """The trees of one form: the first of them, and their `stacked_leaves`."""

    first: Tree
    leaves: tuple[Values | None, ...] | None  # None if there is no other


class Alternatives(eqx.Module, Generic[Tree]):
    """Trees of one `form` are stacked, so that a function of them is compiled once for each form."""

    stacks: tuple[_Stack[Tree], ...]
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)  # the stack and the row of each tree

    @classmethod
    def of(cls, trees: Sequence[Tree]) -> "Alternatives[Tree]":
        forms: list[Hashable] = []
        groups: list[list[Tree]] = []
        places = []
        for tree in trees:
            if (own := form(tree)) not in forms:
                forms.append(own)
                groups.append([])
            stack = forms.index(own)
            places.append((stack, len(groups[stack])))
            groups[stack].append(tree)
        stacks = (_Stack(group[0], stacked_leaves(group) if len(group) > 1 else None) for group in groups)
        return cls(tuple(stacks), tuple(places))

    @property
    def first(self) -> Tree:
        return self.stacks[0].first

    def each(self) -> list[Tree]:
        """The trees again, in their order."""
        stacks = [(self.stacks[k], row) for k, row in self.places]
        return [with_row(first, leaves, row) if leaves and row else first for (first, leaves), row in stacks]

    def apply(self, number: Array, function: Callable[[Tree], Result]) -> Result:
        """The function of the tree with this number."""
        which, row = jnp.asarray(np.array(self.places, np.int32))[number]

        def branch(stack: _Stack[Tree]) -> Callable[[], Result]:
            if stack.leaves is None:
                return lambda: function(stack.first)
            return lambda: function(with_row(stack.first, jax.tree.map(jnp.asarray, stack.leaves), row))

        branches = list(map(branch, self.stacks))
        return jax.lax.switch(which, branches) if len(branches) > 1 else branches[0]()
