"""The ODEs for mean occupancies and their covariances, closed by Kirkwood's superposition.

Let n_a(x) be 1 if site x holds species a, u_a its mean, and C_ab(x, r) its covariance with n_b(x + r). The site x + r
is the *partner* of x. `Terms` holds two polynomials in the occupancies near x: the rate F_a at which x gains species a,
and that of events which change x and its partner at once, Γ_ab(r). Then

    du_a/dt = ⟨F_a⟩,    dC_ab/dt = Cov(F_a, n_b(x + r)) + ⟨Γ_ab(r)⟩ + the same as seen from the partner.

The mean of a product of three or more occupancies is `superposed` from those of its pairs. A *field* is an array over
the sites x, and a *pair field* one over the offsets r and then the sites. The *degree* of a product is its number of
sites.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...continuum.equation import Stiffness, System
from ...core.layout import Layout
from ...core.types import Values
from ...space.sites.distances import pair_layout
from .separations import Lookup, Partners, Separations
from .terms import Products, Terms

# The unit of covariances in the state. Most are tiny, and resolving each to the solver's tolerance wastes steps.
UNIT = 1024.0
# Kirkwood's closure does not keep probabilities in range. Less than this much is not worth a warning.
_OVERSHOOT = 1e-3
# Up to this many products of one degree, counting each choice of species, are added in one pass over the pair field.
# More would be slow to compile, and get a loop.
_FEW_PRODUCTS = 6
# A mean is divided by as if it were at least the machine's precision to this power, which keeps it above round-off.
_LEAST_MEAN_POWER = 0.75


def superposed(group: Array, pairs: Sequence[Array], members: Sequence[Array], newcomer: Array) -> Array:
    """The chance that a group of sites and one more are all occupied.

    It is the group's chance, times the newcomer's, times the correlation pair / (member × newcomer) with
    each member. At the thin edge of an invasion that is huge, and this can exceed the chance of a pair or of the
    group itself. No probability can, so it is held to those. `members` and `newcomer` are each an `_inverse`.
    """
    pairs, group = [_not_negative(pair) for pair in pairs], _not_negative(group)
    joint = group
    for k, (member, pair) in enumerate(zip(members, pairs, strict=True)):
        joint = joint * (pair * member)
        if k > 0:  # The newcomer's own chance cancels its inverse in the first correlation.
            joint = joint * newcomer
    return functools.reduce(_lesser, [group, *pairs], joint)


def _inverse(mean: Array) -> Array:
    """1 / mean, which stays finite where there are no agents."""
    return 1 / jnp.maximum(mean, float(jnp.finfo(mean.dtype).eps) ** _LEAST_MEAN_POWER)


def _lesser(a: Array, b: Array) -> Array:
    """One instruction, where `jnp.minimum` takes several in case `b` is not a number."""
    return jnp.where(b < a, b, a)


def _not_negative(a: Array) -> Array:
    return jnp.where(a < 0, 0, a)


def _spread(array: Values, axes: Sequence[int], count: int) -> Array:
    """An array whose first axes, each over species, become `axes` of `count` such axes."""
    return jnp.expand_dims(array, [k for k in range(count) if k not in axes])


class Correlated(NamedTuple):
    """The means u (a, *frame), and the pair field of covariances C (a, b, *offsets, *frame) in units of `UNIT`.

    C is 0 for the pairs that are not followed. Unlike a correlation, it stays finite where there are no agents.
    """

    u: Values
    covariance: Values


class Kirkwood(System[Correlated]):
    """The closure for the pairs that `partners` follows, among those of `separations`. `notes` are its warnings."""

    separations: Separations = eqx.field(static=True)
    partners: Partners
    start: Values
    terms: Terms
    fastest_exit: Array
    species: tuple[str, ...] = eqx.field(static=True)
    max_distance: float = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def initial(self) -> Correlated:
        count = len(self.species)
        u = self.start * np.ones(self.separations.frame.shape)[None]
        return Correlated(u, np.zeros((count, count, *self.separations.shape)))

    def rate(self, t: Array, y: Correlated) -> Correlated:
        """du/dt and dC/dt, as this file's docstring gives them.

        `terms.sites` and `terms.pairs` index the sites near x that any product reads, and their pairs.
        `terms.coefficients` is the matrix from the means of all products to the rows ⟨F_a⟩, and then ⟨Γ_ab⟩ at each of
        the `joint_offsets`.
        """
        u, covariance = jnp.asarray(y.u), jnp.asarray(y.covariance) * UNIT
        separations, terms, species = self.separations, self.terms, len(u)

        # ⟨F⟩ and ⟨Γ⟩, from the mean of every product of the sites near x.
        near = _Means.of(_looked_up(u.reshape(species, -1), terms.sites))
        links = _looked_up(covariance.reshape(species, species, -1), terms.pairs)
        means = [_computed(_mean_products(products, near, links)) for products in terms.products]
        columns = jnp.concatenate([own.reshape(-1, *u.shape[1:]) for own in means])
        rows = _computed((terms.coefficients * columns[None]).sum(axis=1))
        gains, joint = rows[:species], rows[species:].reshape(-1, species, *u.shape)

        # The half of dC/dt that events at x make: ⟨Γ⟩, and the covariance of F with the partner.
        # `separations.at(offset)` is a pair field that is true where r is that offset.
        change = jnp.zeros_like(covariance)
        for offset, both in zip(terms.joint_offsets, joint, strict=True):
            change += jnp.where(separations.at(offset)[None, None], _as_pairs(both, separations.ndim), 0)
        pairs = _Pairs(self, near, _Means.of(self._partner(u)), separations.seen_from(covariance, terms.offsets))
        for products, own in zip(terms.products, means, strict=True):
            # A constant, as from a source, has no covariance with anything.
            if products.degree and products.degree in terms.gains:
                change = pairs.added(change, products, own)

        # The other half is the same, seen from the partner.
        change = _computed(change)
        # `mirror` has the index of (x + r, −r) for each (x, r). Only the pairs that are `followed` change.
        mirrored = _taken(change.reshape(species, species, -1).swapaxes(0, 1), self.partners.mirror)
        change = _computed(jnp.where(self.partners.followed[None, None], (change + mirrored) / UNIT, 0))
        return Correlated(gains, change)

    def _partner(self, u: Values) -> Array:
        """u at x + r, as a pair field."""
        exists, index = self.partners.exists, self.partners.site
        return _computed(jnp.where(exists[None], _taken(u.reshape(len(u), -1), index), 0))

    def stiffness(self, t: Array, y: Correlated) -> Stiffness:
        # A site's modes decay at up to twice its fastest exit, and either site of a pair can change.
        return Stiffness(4 * self.fastest_exit)

    def observe(self, y: Correlated) -> dict[str, Values]:
        """The densities, and the pair correlation: the pairs at each distance, over their number by chance.

        `multiplicity` is the number of the lattice's pairs that an entry of a pair field stands for. The correlation
        has the axes (species, other species, distance).
        """
        u, covariance = jnp.asarray(y.u), jnp.asarray(y.covariance) * UNIT
        separations, sites = self.separations, self.separations.frame.lattice.sites
        # The `frame` has the sites x that are told apart. Its `densities` are the population, profile and density.
        results = separations.frame.densities(u)
        _, rings = separations.rings(self.max_distance)  # It sums the offsets at each distance.

        def totals(pairs: Values) -> Array:
            """The sum over the lattice's sites, for each two species and each offset."""
            weighted = jnp.broadcast_to(pairs * separations.multiplicity[None, None], covariance.shape)
            return weighted.sum(range(-separations.ndim, 0)).reshape(len(u), len(u), -1)

        independent = totals(_as_pairs(u, separations.ndim)[:, None] * self._partner(u)[None])
        excess, population = totals(covariance), jnp.asarray(results["population"])
        pairs_of_sites = totals(self.partners.exists[None, None].astype(u.dtype))
        # The mean number of pairs of agents at any distance, which leaves out a site with itself.
        # C is 0 at the offset 0, so only the independent pairs hold that site twice.
        on_one_site = independent[..., separations.at((0,) * separations.ndim).argmax()]
        all_pairs = jnp.outer(population, population) - on_one_site + excess.sum(-1)
        at_random = (pairs_of_sites @ rings.T) * all_pairs[..., None] / max(sites * (sites - 1.0), 1.0)
        found = (independent + excess) @ rings.T
        ratio = jnp.where(at_random > 0, found / jnp.where(at_random > 0, at_random, 1), jnp.nan)
        return results | {"pair_correlation": ratio}

    def layouts(self) -> dict[str, Layout]:
        distances, _ = self.separations.rings(self.max_distance)
        return self.separations.frame.layouts(self.species) | {"pair_correlation": pair_layout(self.species, distances)}

    def check(self, times: np.ndarray, states: Correlated) -> list[str]:
        u, notes = states.u, list(self.notes)
        if u.min() < -_OVERSHOOT or u.sum(axis=1).max() > 1 + _OVERSHOOT:
            notes.append(
                f"The pair closure gives occupancies from {u.min():.3g} to {u.sum(axis=1).max():.3g}, so it fails "
                "for correlations this strong. Rely on the simulation."
            )
        return notes


def _computed(array: Values) -> Array:
    """Keep XLA from fusing an array into each of its readers, which would compute it many times, unvectorised."""
    return lax.optimization_barrier(jnp.asarray(array))


def _taken(array: Values, index: Values) -> Array:
    """`array[..., index]`, for indices that are known to be in range."""
    return jnp.asarray(array).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _as_pairs(field: Values, ndim: int) -> Array:
    """A field as a pair field that is the same for all offsets."""
    return jnp.expand_dims(field, range(field.ndim - ndim, field.ndim))


def _looked_up(flat: Array, lookup: Lookup) -> Array:
    """The entries along the last axis of an array, with the rows of the lookup as the first axis."""
    found = jnp.where(lookup.exists[(None,) * (flat.ndim - 1)], _taken(flat, lookup.place), 0)
    return _computed(jnp.moveaxis(found, flat.ndim - 1, 0))


class _Means(NamedTuple):
    """Mean occupancies, and the `_inverse` of each."""

    value: Array
    inverse: Array

    @classmethod
    def of(cls, value: Array) -> "_Means":
        return cls(value, _computed(_inverse(value)))

    def rows(self, index: int | Values) -> "_Means":
        return _Means(self.value[index], self.inverse[index])

    def spread(self, axis: int, count: int) -> "_Means":
        return _Means(_spread(self.value, [axis], count), _spread(self.inverse, [axis], count))

    def as_pairs(self, ndim: int) -> "_Means":
        return _Means(_as_pairs(self.value, ndim), _as_pairs(self.inverse, ndim))


def _mean_products(products: Products, near: _Means, links: Array) -> Array:
    """The mean of each product, with an axis for the species at each of its sites.

    `near` has the means of all sites that any product reads, and `links` the covariances of all their pairs. For each
    product of one degree, `products.members` has its rows of `near`, and `products.links` its rows of `links`.
    """
    if products.degree == 0:
        return jnp.ones((1, *near.value.shape[2:]), near.value.dtype)

    def mean(members: _Means, links: Array) -> Array:
        """The mean of one product. The first two sites are a pair, and each further one is superposed on them."""
        link = dict(zip(itertools.combinations(range(products.degree), 2), links, strict=True))
        product = members.value[0]
        for last in range(1, products.degree):
            count = last + 1
            *earlier, newcomer = (members.rows(k).spread(k, count) for k in range(count))
            linked = [_spread(link[k, last], [k, last], count) for k in range(last)]
            pairs = [member.value * newcomer.value + own for member, own in zip(earlier, linked, strict=True)]
            group, inverses = _spread(product, range(last), count), [member.inverse for member in earlier]
            product = pairs[0] if last == 1 else superposed(group, pairs, inverses, newcomer.inverse)
        return product

    # `vmap` applies `mean` to each product at once, and stacks the results along a first axis.
    return jax.vmap(mean)(near.rows(np.array(products.members)), links[np.array(products.links, int)])


class _Term(NamedTuple):
    """A term of F: a coefficient times the product of some sites. The first three have a row for each site."""

    offsets: Values
    is_partner: Values  # a pair field: whether r is that site
    rows: Values  # its index in `Terms.sites`
    mean: Array
    coefficient: Values


class _Pairs(NamedTuple):
    """In one state: the means `near` x and at its `partner` x + r, and the covariance as `seen_from` an offset."""

    system: Kirkwood
    near: _Means
    partner: _Means
    seen_from: Callable[[Values], Array]

    def added(self, change: Array, products: Products, means: Array) -> Array:
        """`change`, plus the covariance of F's terms of one degree with the partner. `means` are their products'."""
        separations, terms, degree = self.system.separations, self.system.terms, products.degree
        coefficients = terms.gains[degree]
        rows = np.array(products.members[: len(coefficients)])  # The products of F come before those of Γ.
        is_partner = np.array([separations.at(offset) for offset in terms.offsets])
        each = _Term(np.array(terms.offsets)[rows], is_partner[rows], rows, means[: len(rows)], coefficients)

        def add(change: Array, term: _Term) -> Array:
            # Axes: a, a species for each site, b, and those of a pair field.
            weight = jnp.expand_dims(term.coefficient, range(1 + degree, 2 + degree + separations.ndim))
            return change + (weight * self._with_partner(term)[None]).sum(range(1, 1 + degree))

        if len(rows) * len(change) ** degree <= _FEW_PRODUCTS:
            return functools.reduce(add, (_Term(*(part[k] for part in each)) for k in range(len(rows))), change)
        return lax.scan(lambda change, term: (add(change, term), None), change, each)[0]

    def _with_partner(self, term: _Term) -> Array:
        """Cov(product, n_b(x + r)), with an axis for the species at each site of the product, and then one for b."""
        ndim, last = self.system.separations.ndim, len(term.rows)
        count = last + 1
        group = _spread(_as_pairs(term.mean, ndim), range(last), count)
        partner = self.partner.spread(last, count)
        # The covariance of each site of the product with the partner: C at (x + offset, r − offset).
        linked = [_spread(self.seen_from(offset), [k, last], count) for k, offset in enumerate(term.offsets)]
        if last == 1:  # The covariance of two sites is in the state.
            result = linked[0]
        else:
            members = [self.near.rows(row).as_pairs(ndim).spread(k, count) for k, row in enumerate(term.rows)]
            pairs = [member.value * partner.value + link for member, link in zip(members, linked, strict=True)]
            joint = superposed(group, pairs, [member.inverse for member in members], partner.inverse)
            result = joint - group * partner.value
        # Where the partner is one of the sites, n_a n_b is n_a for a = b and otherwise 0. So nothing is approximated.
        species = len(self.partner.value)
        same = np.eye(species).reshape(species, species, *(1,) * 2 * ndim)
        for k, is_partner in enumerate(term.is_partner):
            exact = group * (_spread(same, [k, last], count) - partner.value)
            result = jnp.where(is_partner[(None,) * count], exact, result)
        return result
