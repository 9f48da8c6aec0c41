"""The moments of a population that is the same everywhere in unbounded space: n_i, and C_ij(r) by distance.

n_i is the density of the species i, and C_ij that of pairs, which is n_i n_j far apart. Both are scaled by the start's
total density, the `unit`. A *closure* builds the density T of triples from them. A function of distance is held at the
*nodes* of a `Radial`, out to an *extent*, and its `forward` and `inverse` are the Fourier transform. An event's rate
has *terms*, each a kernel summed over the neighbours of the species `partners`.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.domain import Domain
from ...core.errors import positive_number, whole_number
from ...core.parameters import numpy_for
from ...core.types import Keywords, Numeric, Values
from ...space.boxes.kernels import Kernel
from ...starts import StartLike, Uniform, by_species
from ..mechanisms import Event, Term, kernels_of
from ..rules import PointRules
from .base import LEAST_EXTENT, NEGLIGIBLE, STILL_CORRELATED, TOO_COARSE, chosen, widest_of
from .closures import Closure, quotient
from .moments import Densities, Distances, Flux, Moments, State, ratio, reported_distances
from .radial import Radial, times

# Nodes: the fewest, those used where the kernels' widths are traced, the most taken unasked, and the most.
_FEWEST, _USUAL, _MOST, _LIMIT = 32, 512, 1536, 8192
# Harmonics of a biased step. They resolve the steering of a bias vector up to about this long.
_ORDERS, _STRONGEST_BIAS = 12, 20.0
# The default extent is the domain's side, but at most this many times the width of the widest kernel.
_MOST_EXTENT = 32
# An interaction fits in the domain if this share of it lies within half a side.
_FITTING = 0.97
# Correlations should have died out by this share of the extent.
_NEAR_THE_END = 0.8


def is_stationary(model: PointRules, start: StartLike) -> bool:
    """Whether the start is `Uniform`, and no wall makes the density vary later."""
    groups = by_species(start, model.species, model.domain)
    return all(model.domain.periodic) and all(isinstance(part, Uniform) for parts in groups for part in parts)


def uniform_densities(model: PointRules, start: StartLike) -> tuple[Values, Values]:
    """The share of each species in a `Uniform` start, and their total density, which is 1 if there is nobody."""
    groups, volume = by_species(start, model.species, model.domain), model.domain.volume
    regions = ([part for part in parts if isinstance(part, Uniform)] for parts in groups)
    densities = [sum((p.level if p.count is None else p.count / volume for p in parts), 0.0) for parts in regions]
    xp = numpy_for(densities)
    first = xp.stack([xp.asarray(density, float) for density in densities])
    unit = xp.where(first.sum() > 0, first.sum(), 1.0)
    return first / unit, unit


def wide_kernels(events: Sequence[Event], domain: Domain) -> list[str]:
    """A warning about equations for unbounded space, if an interaction does not fit in the domain."""
    terms = [term for event in events for term in (*event.terms, *event.bias)]
    if any(term.kernel.radius(_FITTING, domain.ndim) > domain.size.min() / 2 for term in terms):
        return [
            "An interaction reaches beyond half the domain, where the ensemble cuts it off and these equations do "
            "not. Use a larger domain to compare them."
        ]
    return []


def short_extent(pairs: Values, radial: Radial) -> list[str]:
    """A warning, if pairs (..., node) have not reached their far value well within the nodes."""
    peak = np.abs(pairs).max(axis=-1, keepdims=True)
    near_the_end, far = pairs[..., [int(_NEAR_THE_END * len(radial.r))]], pairs[..., -1:]
    if np.any(np.abs(near_the_end - far) > STILL_CORRELATED * peak + NEGLIGIBLE):
        return [f"Pairs are still correlated near the extent of {radial.r[-1]:.3g}. Raise `extent`."]
    return []


def more_nodes(radial: Radial, factor: float) -> str:
    return f"The nodes are too far apart for a kernel. Make `nodes` {math.ceil(factor * len(radial.r))}."


def plan(domain: Domain, kernels: Sequence[Kernel], options: Keywords) -> Keywords:
    """The `extent` and `nodes` that suit the kernels."""
    if not kernels:
        return {"nodes": _FEWEST, **options}
    widest = widest_of(kernels, domain.ndim)
    usual = min(max(domain.size.max(), LEAST_EXTENT * widest), _MOST_EXTENT * widest)
    extent = positive_number("extent", chosen(options, "extent", usual))
    needed = extent / min(float(kernel.resolution * kernel.scale) for kernel in kernels)
    nodes = min(_FEWEST * math.ceil(needed / _FEWEST), _MOST)  # Round numbers share their compilations.
    return {**options, "extent": extent, "nodes": chosen(options, "nodes", nodes)}


class Stationary(Moments):
    """The moments by distance. Pairs are (species, species, node), with their value far apart last.

    The densities start as `first`, in the `unit` of their total. `reading` interpolates pairs to the reported
    distances.
    """

    radial: Radial
    reading: Values
    first: Values

    @classmethod
    def of(
        cls,
        model: PointRules,
        closure: Closure,
        start: StartLike,
        extent: float | None,
        nodes: int | None,
        distances: Distances,
    ) -> "Stationary":
        """The moments of a model from a `Uniform` start, with pairs on so many `nodes` out to the length `extent`."""
        domain, events = model.domain, model.events()
        extent = positive_number("extent", domain.size.max() if extent is None else extent)
        nodes = whole_number("nodes", _USUAL if nodes is None else nodes, 8, _LIMIT)
        radial = Radial.of(domain.ndim, extent, nodes, _ORDERS if any(event.bias for event in events) else 1)
        reported, (first, unit) = reported_distances(distances, domain), uniform_densities(model, start)
        return cls(domain, model.species, closure, reported, events, unit, radial, radial.reading(reported), first)

    def initial(self) -> State:
        return State(self.first, self.independent(self.first))

    def independent(self, singles: Values) -> Values:
        return singles[:, None, None] * singles[None, :, None] * np.ones((1, 1, len(self.radial.r) + 1))

    def transformed(self, pairs: Values) -> Values:
        return self.radial.forward(pairs)

    def swapped(self, pairs: Values) -> Values:
        return pairs.swapaxes(0, 1)

    def crowded(self, e: int, t: int, pairs: Values) -> Values:
        i, term = self.events[e].actor, self.events[e].terms[t]
        weight = self.radial.sample(term.kernel)
        return self.unit * sum(self.radial.integral(weight * pairs[i, k]) for k in term.partners)

    def crowded_pairs(self, e: int, t: int, state: Densities) -> Array:
        term = self.events[e].terms[t]
        return self._effect(term, self.radial.sample(term.kernel), 0, self.events[e].actor, state)

    def _effect(self, term: Term, weight: Values, order: int, i: int, state: Densities) -> Array:
        """weight(ξ) C_ij(ξ) + ∫ weight(ξ′) T_ijk(ξ, ξ′) dξ′, summed over the species k that a term counts, for each j.

        That is the effect on an agent of the species i, of its partner of the species j at ξ and of any third agent.
        The first part counts only if j = k. Its factor `discreteness` is 0 for the mean field, and otherwise 1.

        The closure gives the triples as T = A C_ik + B C_jk + G C_ik C_jk + K, where C_ik is at ξ′ and C_jk at ξ′ − ξ.
        It calls the factors `at_focus`, `at_partner`, `at_both` and `constant`, and has A and K only if it has B.
        The weight is given at the nodes, and the result is (j, node). With `order` 0 they are scalars, and with 1 they
        are the lengths of vectors along their arguments, as for a bias.
        """
        # `spectra` are the transforms of the pairs less their far value, which is their last entry.
        radial, (singles, pairs, spectra) = self.radial, state
        total = jnp.zeros_like(pairs[i])
        for k in term.partners:
            near = weight * pairs[i, k]
            form = self.closure.triples(pairs[i], singles[i], singles[:, None], singles[k])
            # G needs the convolution of weight × C_ik with C_jk, and B that of the weight alone.
            sources = jnp.stack([near] if form.at_partner is None else [near, weight])
            convolved = radial.inverse(radial.forward(sources, order)[:, None] * spectra[None, :, k], order)
            thirds: Numeric = 0.0
            if order == 0:  # A vector's integral is 0. Otherwise the far value of C_jk adds to the convolutions.
                masses = radial.integral(sources)
                convolved = convolved + masses[:, None, None] * pairs[None, :, k, -1:]
                if form.at_focus is not None and form.constant is not None:
                    thirds = form.at_focus * masses[0] + form.constant * masses[1]
            if form.at_both is not None:
                thirds = thirds + form.at_both * convolved[0]
            if form.at_partner is not None:
                thirds = thirds + form.at_partner * convolved[1]
            # The partner's own effect counts if it is of the species k.
            total = (total + self.unit * thirds).at[k].add(self.discreteness * near)
        return total

    def _bias(self, event: Event, state: Densities) -> Array:
        """The mean bias vector of an agent with a partner at ξ, along ξ. It stands in for the random one."""
        weights = [(term, term.strength * self.radial.sample_slope(term.kernel)) for term in event.bias]
        total = sum(self._effect(term, weight, 1, event.actor, state) for term, weight in weights)
        return quotient(total, state.pairs[event.actor])

    def _jump(self, e: int) -> Values:
        kernel = self.events[e].jump
        assert kernel is not None
        return self.radial.sample(kernel)

    def jumped(self, e: int, flux: Flux, state: Densities) -> Flux:
        radial, event, paired, kernel = self.radial, self.events[e], flux.paired, self._jump(e)
        spectrum = times(radial.forward(paired), radial.forward(kernel))
        if event.bias:
            steps = [radial.forward(kernel, order) for order in range(len(radial.waves))]
            spectrum = spectrum + radial.steered(paired, self._bias(event, state), steps)
        return Flux(flux.single, radial.inverse(spectrum) + paired[:, -1:])

    def parent_pairs(self, e: int, flux: Values) -> Values:
        return flux * self._jump(e)

    def observe(self, y: State) -> dict[str, Values]:
        singles, pairs = y
        product = (singles[:, None] * singles[None])[..., None]
        correlation = ratio(pairs @ self.reading, product, product > 0)
        return {"population": singles * self.unit * self.domain.volume, "pair_correlation": correlation}

    def warnings(self, singles: Values, pairs: Values) -> list[str]:
        radial = self.radial
        notes = wide_kernels(self.events, self.domain) + short_extent(pairs, radial)
        coarse = max((float(radial.spacing[-1] / (k.resolution * k.scale)) for k in kernels_of(self.events)), default=0)
        if coarse > TOO_COARSE:
            notes.append(more_nodes(radial, coarse))
        for event in (event for event in self.events if event.bias and self.domain.ndim > 1):
            state = Densities(jnp.asarray(singles), jnp.asarray(pairs), radial.forward(pairs))
            if np.abs(self._bias(event, state)).max() > _STRONGEST_BIAS:
                notes.append("The bias is stronger than the closure resolves, so g is only rough at short distances.")
        return notes
