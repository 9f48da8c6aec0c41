"""The numbers of agents on the sites around one agent, if each site is taken independently of the others.

A *crowd* here counts the agents of some species within a `radius` of steps. `trees` are formulas that may read crowds.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.errors import InputError
from ...core.types import Numeric
from ...formulas.nodes import Node
from ...space.sites.geometry import Lattice
from ...space.sites.neighbourhoods import Neighbourhood
from ..statement import Statement

# Each way to fill the sites costs a copy of every term, so an equation with more would be too slow.
_MOST_COMBINATIONS = 2000


def counted_crowds(model: Statement, trees: Sequence[Node]) -> list[str]:
    """The crowds in some formulas that count the nearby sites of a lattice."""
    plain = [name for name, crowd in model.crowds.items() if model.exclusion and crowd.kernel is None]
    return [name for name in plain if any(name in tree.names for tree in trees)]


def sites_within(lattice: Lattice, radius: int) -> int:
    return len(Neighbourhood(radius).steps(lattice))


class Counts:
    """Every way to fill the sites that the crowds in some formulas count. Their law is multinomial.

    Attributes:
        sites: How many sites may be filled. The `known` ones are left out: a jump happens only if its end is empty.
        numbers: The agents in each of the crowds, for each way.
    """

    def __init__(self, model: Statement, trees: Sequence[Node], known: int = 0) -> None:
        # These have no kernel, and lie on a lattice with exclusion. One that names no species counts them all.
        crowds = {name: model.crowds[name] for name in counted_crowds(model, trees)}
        # Species that the same crowds count need not be told apart.
        classes: dict[tuple[str, ...], list[int]] = {}
        for k, species in enumerate(model.species):
            if counting := tuple(name for name, own in crowds.items() if species in (own.species or model.species)):
                classes.setdefault(counting, []).append(k)
        self._classes, self.sites = list(classes.values()), 0
        if crowds:
            assert isinstance(model.space, Lattice)
            self.sites = sites_within(model.space, max(crowd.radius for crowd in crowds.values())) - known
        radii, ways = {crowd.radius for crowd in crowds.values()}, math.comb(self.sites + len(classes), len(classes))
        if len(radii) > 1 or ways > _MOST_COMBINATIONS:
            raise InputError(
                f"No equation can be derived for what reads the crowds {', '.join(crowds)}. They must have one radius, "
                f"and at most {_MOST_COMBINATIONS:,} combinations of values. Give them kernels, or use ensembles."
            )
        # A way gives each site one of the classes or none, without regard to the order of the sites.
        filled = itertools.combinations_with_replacement(range(len(classes) + 1), self.sites)
        # For each way: the sites with each class, and last those with none.
        self._ways = np.array([np.bincount(np.array(way, int), minlength=len(classes) + 1) for way in filled])
        self.numbers = {name: self._ways[:, :-1] @ [float(name in own) for own in classes] for name in crowds}

    def chances(self, occupancies: Sequence[Array]) -> Numeric:
        """The multinomial chance of each way, along the first axis, given the occupancy of each species."""
        if not self.numbers:
            return 1.0
        shares = [sum(occupancies[k] for k in members) for members in self._classes]
        orders = [math.factorial(self.sites) / math.prod(map(math.factorial, way)) for way in self._ways.tolist()]
        chances = jnp.reshape(jnp.asarray(orders), (-1,) + (1,) * (occupancies[0].ndim - 1))
        for share, numbers in zip([*shares, 1 - sum(shares)], self._ways.T, strict=True):
            # Whole powers, unlike an array of exponents, have derivatives at 0.
            chances = chances * jnp.concatenate([jnp.asarray(share) ** n for n in range(self.sites + 1)])[numbers]
        return chances
