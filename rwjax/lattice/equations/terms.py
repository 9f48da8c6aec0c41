"""The polynomials of a pair closure as a few arrays, so that many terms compile as quickly as few.

F_a is the rate at which a site gains species a. Γ_ab(r) is that of events which at once change species a there, and
species b at the offset r. Each is a sum of products of the occupancies at a few sites, as `monomials.py` finds them. A
`Polynomial` maps the offsets of a product's sites to its coefficients, with the axes (a, in Γ also b, a species for
each site, *field). A *field* is an array over the lattice's sites, and a product's *degree* is its number of sites.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ...core.parameters import numpy_for
from ...core.types import Values
from ...space.sites.frame import Offset
from .monomials import Polynomial
from .separations import Lookup, Separations


class Products(NamedTuple):
    """All the products of one number of sites, beginning with those of F. Each has an entry in both lists."""

    members: tuple[tuple[int, ...], ...]  # its sites, as rows of `Terms.sites`
    links: tuple[tuple[int, ...], ...]  # each two of them, as rows of `Terms.pairs`

    @property
    def degree(self) -> int:
        return len(self.members[0])


class Terms(eqx.Module):
    """F and Γ.

    `coefficients` is a matrix of fields. It has a column for each of the `products` and each choice of a species at
    its sites. Its rows are F_a, and then Γ_ab for each of the `joint_offsets`. `gains` repeats F's coefficients for
    each degree, with the axes (product, a, a species for each site, *field).
    """

    offsets: tuple[Offset, ...] = eqx.field(static=True)
    joint_offsets: tuple[Offset, ...] = eqx.field(static=True)
    products: tuple[Products, ...] = eqx.field(static=True)
    sites: Lookup  # a row for the site at each of the `offsets`
    pairs: Lookup  # a row for each two sites that share a product
    coefficients: Values
    gains: dict[int, Values]

    @classmethod
    def of(
        cls, gains: Polynomial, joint: Mapping[Offset, Polynomial], separations: Separations, species: int
    ) -> "Terms":
        """`gains` is F, and `joint` is Γ for each offset. `separations` says where the state keeps sites and pairs."""
        joint = {offset: polynomial for offset, polynomial in joint.items() if polynomial}
        # The sites of each product, by degree. That of no sites is always there, so that there is something to stack.
        terms = sorted(dict.fromkeys(itertools.chain(gains, *joint.values(), [()])), key=len)
        offsets = sorted({site for sites in terms for site in sites})
        pairs = sorted({pair for sites in terms for pair in itertools.combinations(sites, 2)})

        def products(of_one_degree: Sequence[tuple[Offset, ...]]) -> Products:
            members = tuple(tuple(map(offsets.index, sites)) for sites in of_one_degree)
            links = tuple(tuple(map(pairs.index, itertools.combinations(sites, 2))) for sites in of_one_degree)
            return Products(members, links)

        every = [*gains.values(), *(c for polynomial in joint.values() for c in polynomial.values())]
        # `xp` is NumPy, or JAX's NumPy if JAX is tracing a coefficient. `field` is the fields' common shape.
        xp, ndim = numpy_for(every), separations.ndim
        field = np.broadcast_shapes((1,) * ndim, *(c.shape[-ndim:] for c in every))

        def rows_of(polynomial: Polynomial, result_axes: int) -> Values:
            """A polynomial's rows of the matrix. F has one axis of species for its result, and Γ has two."""
            blocks = []
            for sites in terms:
                shape = (species,) * (result_axes + len(sites))
                coefficients = xp.broadcast_to(polynomial.get(sites, 0.0), (*shape, *field))
                blocks.append(coefficients.reshape(species**result_axes, -1, *field))
            return xp.concatenate(blocks, axis=1)

        rows = [rows_of(gains, 1), *(rows_of(polynomial, 2) for polynomial in joint.values())]
        by_degree = {k: [c for sites, c in gains.items() if len(sites) == k] for k in sorted(set(map(len, gains)))}
        return cls(
            offsets=tuple(offsets),
            joint_offsets=tuple(joint),
            products=tuple(products(list(alike)) for _, alike in itertools.groupby(terms, len)),
            sites=separations.sites_at(offsets),
            pairs=separations.pairs_at(pairs),
            coefficients=xp.concatenate(rows),
            gains={degree: xp.stack(xp.broadcast_arrays(*own)) for degree, own in by_degree.items()},
        )
