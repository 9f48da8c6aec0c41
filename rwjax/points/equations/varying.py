"""The moments of a population that varies along x: n_i(x), and C_ij(x₁, x₂, y₁ − y₂), in the model's own box.

n_i is the density of the species i, and C_ij that of pairs. A *closure* builds the density T of triples from them. The
`Strip` is the grid: cells along x, and *nodes* for the separation across it, out to an *extent*. Its `forward` and
`inverse` transform across the strip, `total` sums over the second point, and `product` over a third. An event's rate
has *terms*, each a kernel summed over the neighbours of the species `partners`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.grid import Grid, cell_averages
from ...core.domain import Domain
from ...core.errors import InputError, positive_number, whole_number
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.parameters import is_traced, numpy_for
from ...core.types import Keywords, Numeric, Values
from ...space.boxes.kernels import Kernel
from ...space.boxes.pairs import check_distance, pair_coordinates
from ...starts import SLACK, Density, Positions, Region, Start, StartLike, StartReader, by_species
from ..mechanisms import Term, kernels_of
from ..rules import PointRules
from .base import JUST_TOO_COARSE, NEGLIGIBLE, STILL_CORRELATED, chosen, result_cells, widest_of
from .closures import Closure, Kirkwood, quotient
from .couplings import Couplings, couplings_of
from .moments import Densities, Distances, Flux, Moments, State, ratio, reported_distances
from .strip import Coupling, Strip, product

# The products in one integral, cells³ × nodes × `_relative_cost`: as a rule, and at most unasked.
_USUAL_WORK, _MOST_WORK = 7e7, 1.1e9
# Where the kernels' widths are traced: the cells by the number of dimensions, and the nodes.
_USUAL_CELLS, _USUAL_NODES = {1: 400, 2: 100}, 32
# Arrays the size of the state that a step holds, and how many times as costly a bias makes it in the plane.
_WORKING_COPIES, _STEERING = 30, 4
# The default extent across the strip, in widths of the widest kernel. Correlations should die out by this share of it.
_USUAL_EXTENT, _NEAR_THE_END = 12, 0.6
# The cells along y on which a start is checked for being even that way.
_CELLS_ACROSS = 64
# A start is nearly empty where its density is below this share of its peak.
_NEARLY_EMPTY = 1e-4
# Below this scaled density of pairs, which is far within the solver's tolerance, their ratio means nothing.
_FEWEST_PAIRS = 1e-9


def plan(model: PointRules, kernels: Sequence[Kernel], options: Keywords) -> Keywords:
    """The `refine`, `extent` and `nodes` that suit the kernels, within a budget of work."""
    domain, cells = model.domain, result_cells(options.get("cells"))
    if not kernels:
        return {"refine": 1, "nodes": 2, **options}
    # `chosen` gives the user's option or else the default. `refine` is the solver's cells in each cell of the result.
    extent = _extent(domain, chosen(options, "extent", _USUAL_EXTENT * widest_of(kernels, domain.ndim)))
    # The widest spacing that still resolves every kernel.
    coarsest = min(kernel.coarsest for kernel in kernels)

    def nodes(refine: int) -> object:
        """Nodes across the strip as far apart as the cells along it, unless that is finer than the kernels need."""
        spacing = max(domain.size[0] / cells / refine, coarsest / 2)
        return chosen(options, "nodes", max(2, math.ceil(extent / spacing)))

    def within(budget: float) -> int:
        """The largest `refine` whose work is within a budget, and at least 1."""
        refine, each = 2, _relative_cost(model) * cells**3
        while each * refine**3 * (1 if domain.ndim == 1 else whole_number("nodes", nodes(refine), 2) + 1) <= budget:
            refine += 1
        return refine - 1

    needed = math.ceil(domain.size[0] / cells / coarsest - SLACK)
    refine = chosen(options, "refine", max(within(_USUAL_WORK), min(needed, within(_MOST_WORK))))
    return {**options, "refine": refine, "extent": extent, "nodes": nodes(whole_number("refine", refine, 1))}


def _relative_cost(model: PointRules) -> int:
    """The work of a model, beside that of one species without a bias."""
    steers = model.domain.ndim == 2 and any(event.bias for event in model.events())
    return len(model.species) ** 2 * (_STEERING if steers else 1)


def _extent(domain: Domain, extent: object) -> float:
    """How far across the strip pairs are followed: as far as is asked, but at most half the domain."""
    half = float(domain.size[-1]) / 2
    return half if extent is None else min(positive_number("extent", extent), half)


def _profile(part: Start, grid: Grid) -> Values:
    """The density of one part of a start in each cell along x."""
    u = cell_averages(part, grid)
    u = u.reshape(len(u), -1)
    if u.shape[1] > 1 and (is_traced(u) or np.ptp(u, axis=1).max() > SLACK * u.max()):
        raise InputError(
            "The start varies along y, and correlations can be followed only along x. Give it no limits in y, or use "
            "mean_field."
        )
    return u[:, 0] * np.ones(grid.shape[0])


@dataclass(frozen=True)
class _SelfPairs(StartReader[list[Values]]):
    """Rows over x, whose outer products add up to the pairs that a part's agents would make with themselves."""

    grid: Grid

    def region(self, part: Region) -> list[Values]:
        return [_profile(part, self.grid) / math.sqrt(part.count)] if part.count else []

    def density(self, part: Density) -> list[Values]:
        return []

    def positions(self, part: Positions) -> list[Values]:
        return [_profile(Positions(point[None]), self.grid) for point in part.points]


def _start(model: PointRules, start: StartLike, strip: Strip) -> tuple[Values, Values]:
    """n(x), and the pairs (species, x₁, x₂) that are missing since no agent of a fixed number pairs with itself."""
    grid = Grid(model.domain, (strip.cells, _CELLS_ACROSS)[: model.domain.ndim])
    singles, missing = [], []
    for parts in by_species(start, model.species, model.domain):
        singles.append(sum((_profile(part, grid) for part in parts), np.zeros(strip.cells)))
        rows: list[Values] = [np.zeros(strip.cells)]
        for part in parts:
            rows += _SelfPairs(grid).read(part)
        fixed = numpy_for(rows).stack(rows)
        missing.append(fixed.T @ fixed)
    return numpy_for(singles).stack(singles), numpy_for(missing).stack(missing)


class Varying(Moments):
    """The moments on a strip. Agents are (species, x), and pairs (species, species, node, x₁, x₂).

    A node is a separation along y. The start has the densities `first`, and lacks the pairs `missing` of independent
    agents. Results are on `cells` along x, and `rings` averages pairs round a circle of each reported distance.
    """

    strip: Strip = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    couplings: tuple[Couplings, ...]
    rings: Values
    first: Values
    missing: Values

    @classmethod
    def of(
        cls,
        model: PointRules,
        closure: Closure,
        start: StartLike,
        extent: float | None,
        nodes: int | None,
        distances: Distances,
        cells: int | None,
        refine: int | None,
    ) -> "Varying":
        """The moments of a model from a start. An option that is None gets a default that needs no kernel's width.

        The solver has `cells` × `refine` cells along x, and so many `nodes` across it out to the `extent`. Densities
        are scaled by the start's peak.
        """
        domain, events, cells = model.domain, model.events(), result_cells(cells)
        refine = whole_number("refine", max(1, _USUAL_CELLS[domain.ndim] // cells) if refine is None else refine, 1)
        nodes = whole_number("nodes", _USUAL_NODES if nodes is None else nodes, 2) if domain.ndim == 2 else 0
        strip = Strip(domain, cells * refine, nodes, _extent(domain, extent))
        needed = 8.0 * _WORKING_COPIES * _relative_cost(model) * strip.cells**2 * (nodes + 1)
        require_memory(needed, f"The density of pairs among {strip.cells:,} cells", "Lower cells, refine or nodes.")
        reported = reported_distances(distances, domain)
        check_distance("distances", max(reported) * (1 - SLACK), domain)
        first, missing = _start(model, start, strip)
        if (
            isinstance(closure, Kirkwood)
            and not is_traced(first)
            and np.any(first.min(1) < _NEARLY_EMPTY * first.max(1))
        ):
            raise InputError(
                "The Kirkwood closure divides by three densities, so its rates have no bound where a start is empty "
                'or nearly so. Use the closure "power-2".'
            )
        peak = first.sum(axis=0).max()
        unit = numpy_for(peak).where(peak > 0, peak, 1.0)
        return cls(
            domain,
            model.species,
            closure,
            reported,
            events,
            unit,
            strip=strip,
            cells=cells,
            couplings=couplings_of(strip, events),
            rings=strip.rings(reported),
            first=first / unit,
            missing=missing / unit**2,
        )

    def initial(self) -> State:
        same = np.eye(len(self.species))[:, :, None, None, None]
        return State(self.first, self.independent(self.first) - same * self.missing[:, None, None])

    def independent(self, singles: Values) -> Values:
        across = np.ones((1, 1, self.strip.nodes + 1, 1, 1))
        return singles[:, None, None, :, None] * singles[None, :, None, None, :] * across

    def transformed(self, pairs: Values) -> Values:
        return self.strip.forward(pairs)

    def swapped(self, pairs: Values) -> Values:
        return pairs.transpose(1, 0, 2, 4, 3)

    def crowded(self, e: int, t: int, pairs: Values) -> Values:
        event, weight = self.events[e], self.couplings[e].terms[t].values
        return self.unit * sum(self.strip.total(weight * pairs[event.actor, k]) for k in event.terms[t].partners)

    def crowded_pairs(self, e: int, t: int, state: Densities) -> Array:
        event = self.events[e]
        return self._effects([event.terms[t]], [self.couplings[e].terms[t]], False, event.actor, state).paired

    def _effects(self, terms: Sequence[Term], weights: Sequence[Coupling], odd: bool, i: int, state: Densities) -> Flux:
        """∫ w₁₃ C_il over the third point, and for each species j, w₁₂ C_ij + ∫ w₁₃ T_ijl, summed over partners l.

        The closure gives the triples as T = A C_il + B C_jl + G C_il C_jl + K. A weight w that is `odd` across the
        strip has no integral of its own, and so nothing from A and K.

        The closure calls A, B, G and K `at_focus`, `at_partner`, `at_both` and `constant`. Each term's w is its kernel
        in `weights`, and i is the species that acts. The two results have the shapes (x) and (j, node, x₁, x₂).
        """
        strip, (singles, pairs, spectra) = self.strip, state
        # The state has n / unit and C / unit², so each integral over a point gains a factor `unit`.
        flux, paired = jnp.zeros_like(singles[i]), jnp.zeros_like(pairs[i])
        # The third agent's density varies, so the closure is given 1 for it. It comes in within the integrals, where
        # it multiplies K and divides G.
        form = self.closure.triples(pairs[i], singles[i][None, None, :, None], singles[:, None, None, :], 1.0)
        for weight, k in ((weight, k) for term, weight in zip(terms, weights, strict=True) for k in term.partners):
            near, third = weight.values * pairs[i, k], singles[k][None, None]
            thirds: Numeric = 0.0
            if not odd:
                mass = strip.total(near)
                flux = flux + self.unit * mass
                if form.at_focus is not None and form.constant is not None:
                    crowd = strip.total(weight.values * third)
                    thirds = form.at_focus * mass[None, None, :, None] + form.constant * crowd[None, None, :, None]
            if form.at_both is not None:
                spectrum = strip.forward(near * quotient(1.0, third), odd)
                thirds = thirds + form.at_both * strip.inverse(product(spectrum, spectra[k]), odd)
            if form.at_partner is not None:
                thirds = thirds + form.at_partner * strip.inverse(product(weight.spectrum, spectra[k]), odd)
            # w₁₂ C_ij is the partner's own effect, whose `discreteness` is 1, or 0 in the mean field.
            paired = (paired + self.unit * thirds).at[k].add(near * (self.discreteness / strip.cell_volume))
        return Flux(flux, paired)

    def _jump(self, e: int) -> Coupling:
        jump = self.couplings[e].jump
        assert jump is not None
        return jump

    def jumped(self, e: int, flux: Flux, state: Densities) -> Flux:
        strip, event, own = self.strip, self.events[e], self.couplings[e]
        if own.sectors is None:
            spectrum = self._jump(e).spectrum
            return Flux(spectrum[0] @ flux.single, strip.inverse(product(spectrum, strip.forward(flux.paired))))
        # The mean bias vector, of an agent and of one with a partner, stands in for the random one.
        i = event.actor
        by_axis = [self._effects(event.bias, weights, k == 1, i, state) for k, weights in enumerate(own.gradients)]
        landed = own.sectors.of_singles(flux.single, quotient(by_axis[0].single, state.singles[i]))
        bias = [quotient(along.paired, state.pairs[i]) for along in by_axis]
        return Flux(landed, own.sectors.of_pairs(strip, flux.paired, bias))

    def parent_pairs(self, e: int, flux: Values) -> Values:
        return self._jump(e).values * flux[None, None] / self.strip.cell_volume

    def observe(self, y: State) -> dict[str, Values]:
        """The population, the density profile, and the pair correlation, both overall and round each place x."""
        # `rings` is by (node, shift, distance). The shifts are x₂ − x₁ in whole cells, with 0 in the middle.
        (singles, pairs), strip, shifts = y, self.strip, self.rings.shape[1]

        def binned(f: Values) -> Values:
            """A function of (x₁, x₂), by the result's cell of x₁ and the shift to x₂."""
            f = strip.shifted(f, shifts)
            return f.reshape(*f.shape[:-2], self.cells, -1, shifts).mean(axis=-2)

        # The local pair correlation: the pairs on a circle round x, over those of independent agents.
        found, expected = binned(pairs), binned(self.independent(singles)[:, :, 0])
        ring = self.rings.sum(axis=0)
        at_random = expected @ ring
        # Beside an empty stretch the interpolation overshoots, and its terms nearly cancel.
        defined = at_random > jnp.maximum(expected @ jnp.abs(ring) / 2, _FEWEST_PAIRS)
        # `ratio` is NaN where it is not `defined`.
        local = ratio(jnp.einsum("...jas,jsr->...ar", found, self.rings), at_random, defined)

        # The overall one. As the ensemble's estimate does, it makes up for the pairs that a wall cuts off.
        lost = 0 if self.domain.periodic[0] else np.abs(np.arange(shifts) - shifts // 2)
        weights = self.rings * (strip.cells / np.maximum(strip.cells - lost * np.ones(shifts), 1))[None, :, None]
        mean = singles.mean(axis=1)
        square = (mean[:, None] * mean[None])[..., None]
        return {
            "population": mean * self.unit * self.domain.volume,
            "profile": singles.reshape(len(singles), self.cells, -1).mean(axis=2) * self.unit,
            "pair_correlation": ratio(jnp.tensordot(found.mean(axis=-2), weights, 2), square, square > 0),
            "local_pair_correlation": local,
        }

    def layouts(self) -> dict[str, Layout]:
        names, x = list(self.species), Grid(self.domain, (self.cells,) * self.domain.ndim).centres(0)
        coords = pair_coordinates(names, np.array(self.distances), x=x)
        return super().layouts() | {
            "profile": Layout({"species": names, "x": x}, "density, averaged over the other axes"),
            "local_pair_correlation": Layout(coords, "pair correlation round an agent at x"),
        }

    def warnings(self, singles: Values, pairs: Values) -> list[str]:
        strip, notes = self.strip, []
        coarsest = min((kernel.coarsest for kernel in kernels_of(self.events)), default=math.inf)
        for spacing, name, now in zip(strip.grid.spacing, ("refine", "nodes"), self._fineness, strict=False):
            if spacing > JUST_TOO_COARSE * coarsest:
                enough = math.ceil(now * spacing / coarsest)
                notes.append(f"The solver's cells are too wide for a kernel. Make `{name}` {enough}.")
        if strip.nodes and strip.extent < self.domain.size[1] / 2:
            size = np.abs(pairs).max(axis=(2, 3, 4))
            change = np.abs(pairs[:, :, int(_NEAR_THE_END * strip.nodes)] - pairs[:, :, -1]).max(axis=(2, 3))
            if np.any(change > STILL_CORRELATED * size + NEGLIGIBLE):
                notes.append(f"Pairs are still correlated near the extent of {strip.extent:.3g}. Raise `extent`.")
        return notes

    @property
    def _fineness(self) -> tuple[int, int]:
        """The options `refine` and `nodes`, as they are."""
        return self.strip.cells // self.cells, self.strip.nodes
