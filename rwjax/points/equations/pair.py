"""Spatial moment dynamics: the density n_i of each species, and C_ij(r) of pairs, in a stationary population.

Each event has a flux f, its mean rate times n_i, and a flux F_j(r) for agents with a partner of species j at the
distance r. F_j holds the partner's own effect on the rate, and that of third agents through the closure. An event
takes its fluxes from the actor's species if it leaves, and gives them, spread by its jump, to the product's. The
same happens to the other end of a pair, which adds the transpose.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...continuum.equation import Equation, System
from ...core.domain import Domain
from ...core.errors import InputError, RunError, positive_number, whole_number
from ...core.layout import Layout
from ...core.parameters import numpy_for
from ...core.starts import Uniform, by_species
from ..kernels import Kernel
from ..mechanisms import Event, Term, kernels_of
from ..model import PointModel
from ..pairs import labelled
from .closures import Closure, PowerTwo, quotient
from .radial import Radial, times

# Nodes: the fewest, those used where the kernels' widths are traced, the most taken unasked, and the most.
_FEWEST, _USUAL, _MOST, _LIMIT = 32, 512, 1536, 8192
# Harmonics of a biased step. They resolve the steering of a bias vector up to about this long.
_ORDERS, _STRONGEST_BIAS = 12, 20.0
_DISTANCES = 401


def uniform_densities(start: Any, species: Sequence[str], domain: Domain) -> list[Any] | None:
    """The density of each species, if the start is uniform."""
    groups = by_species(start, species, domain)
    if not all(isinstance(part, Uniform) for parts in groups for part in parts):
        return None
    return [sum((p.level if p.count is None else p.count / domain.volume for p in parts), 0.0) for parts in groups]  # type: ignore[attr-defined]


def wide_kernels(events: Sequence[Event], domain: Domain) -> list[str]:
    """A doubt about equations for unbounded space, if an interaction does not fit in the domain."""
    terms = [term for event in events for term in (*event.terms, *event.bias)]
    if any(term.kernel.radius(0.97, domain.ndim) > domain.size.min() / 2 for term in terms):
        return [
            "An interaction reaches beyond half the domain, where the ensemble cuts it off and these equations do "
            "not. Use a larger domain to compare them."
        ]
    return []


class PairClosure(Equation):
    """The first two spatial moments of a `PointModel`, closed at triples. Make one with `model.pair()`.

    Its results are `population` and `pair_correlation`. The options of `solve` are the `extent` beyond which agents
    are uncorrelated, the number of `nodes` up to there, and the `distances` at which to report g.
    """

    model: PointModel = eqx.field(metadata={"inline": True})
    closure: Closure = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not all(self.model.domain.periodic):
            raise InputError("The pair closure needs a periodic domain. Make it periodic, or use mean_field.")

    def plan(self, start: Any, times: np.ndarray, variants: Sequence[Any], options: dict[str, Any]) -> dict[str, Any]:
        domain = self.model.domain
        kernels = [kernel for variant in variants for kernel in kernels_of(variant.model.events())]
        if not kernels:
            return {"nodes": _FEWEST} | options
        widest = max(kernel.radius(0.9, domain.ndim) for kernel in kernels)
        extent = positive_number(
            "extent", options.get("extent") or min(max(domain.size.max(), 3 * widest), 32 * widest)
        )
        needed = extent / min(float(kernel.resolution * kernel.scale) for kernel in kernels)
        nodes = min(_FEWEST * math.ceil(needed / _FEWEST), _MOST)
        return options | {"extent": extent, "nodes": options.get("nodes") or nodes}

    def discretise(
        self, start: Any, times: np.ndarray, *, extent: Any = None, nodes: Any = None, distances: Any = None
    ) -> System:
        model, domain = self.model, self.model.domain
        densities = uniform_densities(start, model.species, domain)
        if densities is None:
            raise InputError("The pair closure needs a Uniform start. For one that varies in space, use mean_field.")
        events, extent = model.events(), positive_number("extent", domain.size.max() if extent is None else extent)
        nodes = whole_number("nodes", _USUAL if nodes is None else nodes, 8, _LIMIT)
        radial = Radial.of(domain.ndim, extent, nodes, _ORDERS if any(event.bias for event in events) else 1)
        distances = _distances(distances, domain)
        xp = numpy_for(densities)
        first = xp.stack([xp.asarray(density, float) for density in densities])
        unit = xp.where(first.sum() > 0, first.sum(), 1.0)
        arrays = (events, radial, radial.reading(np.array(distances)), first / unit, unit)
        return Moments(domain, model.species, self.closure, distances, *arrays)

    def __str__(self) -> str:
        return f"Spatial moments with the {self.closure}, for the {self.model}"


def _distances(given: Any, domain: Domain) -> tuple[float, ...]:
    if given is None:
        # Closer together near 0, so that they suit short kernels and long ones.
        return tuple(labelled(domain.size.min() / 2 * np.linspace(0, 1, _DISTANCES) ** 2).tolist())
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"distances must be a list of numbers of at least 0, not {given!r}.")
    return tuple(values.tolist())


class Moments(System):
    """The state is n / unit and C / unit², where `unit` is the start's density, so that tolerances suit both."""

    domain: Domain = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    closure: Closure = eqx.field(static=True)
    distances: tuple[float, ...] = eqx.field(static=True)
    events: tuple[Event, ...]
    radial: Radial
    reading: Any
    first: Any
    unit: Any

    def initial(self) -> Any:
        return self.first, self.first[:, None, None] * self.first[None, :, None] * np.ones(
            (1, 1, len(self.radial.r) + 1)
        )

    def rate(self, t: Any, y: Any) -> Any:
        singles, pairs = y
        spectra = self.radial.forward(pairs)
        change, half = [jnp.zeros_like(n) for n in singles], [jnp.zeros_like(row) for row in pairs]
        for event in self.events:
            i, k = event.actor, event.product
            flux, paired = self._fluxes(event, singles, pairs, spectra)
            if event.leaves:
                change[i], half[i] = change[i] - flux, half[i] - paired
            if k is None:
                continue
            if event.jump is not None:
                paired = self._spread(event, paired, singles, pairs, spectra)
                if not event.leaves:  # A parent and her daughter are a new pair.
                    paired = paired.at[i].add(flux / self.unit * self.radial.sample(event.jump))
            change[k], half[k] = change[k] + flux, half[k] + paired
        return jnp.stack(change), jnp.stack(half) + jnp.stack(half, axis=1)

    def _fluxes(self, event: Event, singles: Any, pairs: Any, spectra: Any) -> tuple[Any, Any]:
        """The flux f, and F for each species of partner."""
        i = event.actor
        flux, paired = event.rate * singles[i], event.rate * pairs[i]
        for term in event.terms:
            weight = term.strength * self.radial.sample(term.kernel)
            paired = paired + self._effect(term, weight, 0, i, singles, pairs, spectra)
            flux = flux + self.unit * sum(self.radial.integral(weight * pairs[i, k]) for k in term.partners)
        # Inhibition stops at a rate of 0. Without it, a negative flux is the closure's failure and must show.
        inhibited = jnp.any(jnp.array([term.strength < 0 for term in event.terms], bool))
        return jnp.where(inhibited & (flux < 0), 0, flux), jnp.where(inhibited & (paired < 0), 0, paired)

    def _effect(self, term: Term, weight: Any, order: int, i: int, singles: Any, pairs: Any, spectra: Any) -> Any:
        """weight(ξ) C_ij(ξ) + ∫ weight(ξ′) T_ijl(ξ, ξ′) dξ′ over the term's partners, for each species j.

        With order 1, the weight and the result are vectors along their arguments.
        """
        radial, total = self.radial, jnp.zeros_like(pairs[i])
        for k in term.partners:
            near = weight * pairs[i, k]
            form = self.closure.triples(pairs[i], singles[i], singles[:, None], singles[k])
            sources = jnp.stack([near] if form.at_partner is None else [near, weight])
            convolved = radial.inverse(radial.forward(sources, order)[:, None] * spectra[None, :, k], order)
            thirds = 0.0
            if order == 0:
                masses = radial.integral(sources)
                convolved = convolved + masses[:, None, None] * pairs[None, :, k, -1:]
                if form.at_focus is not None:
                    thirds = form.at_focus * masses[0] + form.constant * masses[1]
            thirds = thirds + form.at_both * convolved[0]
            if form.at_partner is not None:
                thirds = thirds + form.at_partner * convolved[1]
            total = (total + self.unit * thirds).at[k].add(near)
        return total

    def _bias(self, event: Event, singles: Any, pairs: Any, spectra: Any) -> Any:
        """The mean bias vector of an agent with a partner at ξ, along ξ. It stands in for the random one."""
        weights = [term.strength * self.radial.sample_slope(term.kernel) for term in event.bias]
        arguments = (1, event.actor, singles, pairs, spectra)
        total = sum(self._effect(term, weight, *arguments) for term, weight in zip(event.bias, weights, strict=True))
        return quotient(total, pairs[event.actor])

    def _spread(self, event: Event, paired: Any, singles: Any, pairs: Any, spectra: Any) -> Any:
        """A flux of pairs after one end has jumped."""
        radial, kernel = self.radial, self.radial.sample(event.jump)  # type: ignore[arg-type]
        spectrum = times(radial.forward(paired), radial.forward(kernel))
        if event.bias:
            steps = [radial.forward(kernel, order) for order in range(len(radial.waves))]
            spectrum = spectrum + radial.steered(paired, self._bias(event, singles, pairs, spectra), steps)
        return radial.inverse(spectrum) + paired[:, -1:]

    def observe(self, y: Any) -> dict[str, Any]:
        singles, pairs = y
        product = (singles[:, None] * singles[None])[..., None]
        correlation = jnp.where(product > 0, (pairs @ self.reading) / jnp.where(product > 0, product, 1), jnp.nan)
        return {"population": singles * self.unit * self.domain.volume, "pair_correlation": correlation}

    def layouts(self) -> dict[str, Layout]:
        names = list(self.species)
        coords = {"species": names, "other_species": names, "r": np.array(self.distances)}
        return {
            "population": Layout({"species": names}, "number of agents"),
            "pair_correlation": Layout(coords, "pair correlation"),
        }

    def check(self, times: np.ndarray, states: Any) -> list[str]:
        singles, pairs = (np.asarray(part) for part in states)
        size = np.abs(pairs).max(axis=-1, keepdims=True)
        product = (singles[:, :, None] * singles[:, None])[..., None]
        # Below the solver's absolute tolerance, signs mean nothing.
        failures = {
            "diverges": (~np.isfinite(size) | (size > 1e12 * np.maximum(product, 1e-3))).any(axis=(1, 2, 3)),
            "makes a density negative": (singles < -1e-7).any(axis=1),
            "makes the density of pairs negative": (pairs < -1e-3 * size - 1e-7).any(axis=(1, 2, 3)),
        }
        for what, failed in sorted(failures.items(), key=lambda item: np.argmax([*item[1], True])):
            if failed.any():
                raise RunError(
                    f"The {self.closure} {what} by time {times[failed.argmax()]:.4g}, so it does not describe this "
                    "model. Try other weights or another closure, or rely on the ensemble."
                )
        return self._doubts(singles[-1], pairs[-1], size[-1])

    def _doubts(self, singles: np.ndarray, pairs: np.ndarray, size: np.ndarray) -> list[str]:
        notes, radial = wide_kernels(self.events, self.domain), self.radial
        if isinstance(self.closure, PowerTwo) and self.closure.weights[1] != self.closure.weights[2]:
            notes.append("With β ≠ γ the power-2 closure is wrong even for agents far apart, so g does not tend to 1.")
        if np.any(np.abs(pairs[..., [int(0.8 * len(radial.r))]] - pairs[..., -1:]) > 0.01 * size + 1e-7):
            notes.append(f"Pairs are still correlated near the extent of {radial.r[-1]:.3g}. Raise `extent`.")
        coarse = max((_coarseness(kernel, radial) for kernel in kernels_of(self.events)), default=0)
        if coarse > 2:
            notes.append(f"The nodes are too far apart for a kernel. Make `nodes` {math.ceil(coarse * len(radial.r))}.")
        y = jnp.asarray(singles), jnp.asarray(pairs)
        for event in (event for event in self.events if event.bias):
            if self.domain.ndim > 1 and np.abs(self._bias(event, *y, radial.forward(y[1]))).max() > _STRONGEST_BIAS:
                notes.append("The bias is stronger than the closure resolves, so g is only rough at short distances.")
        return notes


def _coarseness(kernel: Kernel, radial: Radial) -> float:
    return float(radial.spacing[-1] / (kernel.resolution * kernel.scale))
