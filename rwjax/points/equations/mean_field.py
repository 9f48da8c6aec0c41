"""The mean field of a `PointModel`: each rate is taken at the mean density of neighbours.

An event has the flux f(x) = u_i(x) max(0, rate + Σ strength response(kernel ∗ u_partners)(x)). It takes f from the
actor's species if that leaves, and gives jump ∗ f to the product's.

Each *term* of that sum has a kernel, and the species `partners` that it counts. Convolutions are done by FFT on the
solver's cells, along the axes that are `solved`. Along any other axis nothing varies, and arrays have length 1.
"""

import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum.equation import System
from ...continuum.grid import Grid, cell_averages
from ...core.compiling import bounded_jit
from ...core.domain import Domain
from ...core.errors import whole_number
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.parameters import numpy_for
from ...core.types import Keywords, Values
from ...space.boxes.convolution import Convolution, sector_directions
from ...starts import SLACK, StartLike, by_species
from ..mechanisms import Event, kernels_of
from .base import TOO_COARSE, PointEquation, chosen, kernels_in, result_cells
from .crowds import mean_effect, response_note, uneven_crowds
from .stationary import wide_kernels

# By the number of dimensions: the solver's cells in all, as a rule and at most unasked.
_USUAL = {1: 800, 2: 10_000, 3: 125_000}
_MOST = {1: 100_000, 2: 1_000_000, 3: 1_000_000}
# The memory for each species in each cell, with the solver's copies and the transforms. Each walled axis doubles it.
_BYTES_FOR_A_CELL = 200.0
# The round-off of an FFT is up to about this many times the precision of its largest value.
_FFT_NOISE = 8


class MeanField(PointEquation):
    """The mean field of a `PointModel`. Make one with `model.mean_field()`."""

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        domain, cells = self.model.domain, result_cells(options.get("cells"))
        kernels = kernels_in(variants)
        finest = min((float(kernel.resolution * kernel.scale) for kernel in kernels), default=math.inf)
        wanted = max(math.ceil(domain.size.max() / cells / finest), _refinement(_USUAL, domain, cells))
        return {**options, "refine": chosen(options, "refine", min(wanted, _refinement(_MOST, domain, cells)))}

    def discretise(
        self, start: StartLike, times: np.ndarray, *, cells: int | None = None, refine: int | None = None
    ) -> System:
        """The ODEs for the density in each of the solver's cells, with the start averaged over those cells.

        Results are given on `cells` along each axis, and the solver divides each of those `refine` times.
        """
        model, domain, cells = self.model, self.model.domain, result_cells(cells)
        refine = whole_number("refine", _refinement(_USUAL, domain, cells) if refine is None else refine, 1)
        output, grid = (Grid(domain, (n,) * domain.ndim) for n in (cells, cells * refine))
        needed = _BYTES_FOR_A_CELL * len(model.species) * math.prod(grid.shape) * 2 ** domain.periodic.count(False)
        require_memory(needed, f"A grid of {cells * refine:,} cells along each axis", "Lower cells or refine.")
        zero = np.zeros((1,) * domain.ndim)
        groups = by_species(start, model.species, domain)
        # Each species' density. Along an axis where it has length 1, it is uniform.
        fields = [sum((cell_averages(part, grid) for part in parts), zero) for parts in groups]
        xp = numpy_for(fields)
        u = xp.stack(xp.broadcast_arrays(*fields))
        # Beside a wall an agent has fewer neighbours, so even a uniform start does not stay uniform.
        solved = tuple(k for k in range(domain.ndim) if u.shape[k + 1] > 1 or not domain.periodic[k])
        u = xp.broadcast_to(u, (len(u), *(n if k in solved else 1 for k, n in enumerate(grid.shape))))
        convolution, events = Convolution(grid, solved), model.events()
        spectra = _spectra(convolution, events) if solved else None
        return Fields(model.species, output, convolution, events, spectra, u)

    def __str__(self) -> str:
        return f"Mean field of the {self.model}{response_note(self.model.events())}"


def _refinement(total_cells: dict[int, int], domain: Domain, cells: int) -> int:
    """The largest `refine` that keeps the solver within a total of cells, which is given by the number of axes."""
    return max(1, int(total_cells[domain.ndim] ** (1 / domain.ndim) / cells + SLACK))


class Spectra(eqx.Module):
    """The transforms of one event's kernels. With a bias, `jump` has one for each direction."""

    terms: tuple[Array, ...]
    gradients: tuple[Array, ...]
    jump: Array | None


@bounded_jit
def _spectra(convolution: Convolution, events: Sequence[Event]) -> tuple[Spectra, ...]:
    """The FFTs of each event's kernels: those of its terms, the gradients of its bias by axis, and its jump."""

    def of(event: Event) -> Spectra:
        one, each = convolution.transformed, jax.vmap(convolution.transformed)
        terms = tuple(one(convolution.interaction(term.kernel)) for term in event.terms)
        gradients = tuple(
            each(jnp.stack([convolution.gradient(t.kernel, k) for k in convolution.solved])) for t in event.bias
        )
        if event.jump is None:
            return Spectra(terms, gradients, None)
        jump = each(convolution.sectors(event.jump)) if event.bias else one(convolution.jump(event.jump))
        return Spectra(terms, gradients, jump)

    # Diffrax warns about complex arrays, so they travel as pairs of real ones.
    return jax.tree.map(lambda z: jnp.stack([z.real, z.imag]), tuple(map(of, events)))


def _above_round_off(arrivals: Array) -> Array:
    """The arrivals without the noise that an FFT leaves in empty space, which births would raise into a population."""
    size = jnp.abs(arrivals)
    return jnp.where(size < _FFT_NOISE * jnp.finfo(size.dtype).eps * size.max(), 0, arrivals)


class Fields(System[Values]):
    """The state is the density, (species, *cells). Without `spectra` it is the same everywhere."""

    species: tuple[str, ...] = eqx.field(static=True)
    output: Grid = eqx.field(static=True)
    convolution: Convolution = eqx.field(static=True)
    events: tuple[Event, ...]
    spectra: tuple[Spectra, ...] | None
    start: Values

    def initial(self) -> Values:
        return self.start

    def rate(self, t: Array, y: Values) -> Values:
        """du/dt, with the shape (species, *cells) of the density y, by the fluxes in this file's docstring."""
        change = [jnp.zeros_like(u) for u in y]
        # The densities, as the transforms that convolutions take unless they are uniform.
        source = y if self.spectra is None else self.convolution.forward(y)
        for e, event in enumerate(self.events):
            own = None if self.spectra is None else jax.tree.map(lambda z: jax.lax.complex(*z), self.spectra[e])
            steering = [term.strength * sum(source[k] for k in term.partners) for term in event.bias]
            rate = event.rate + sum(self._effects(event, own, source))
            flux = y[event.actor] * jnp.where(rate < 0, 0, rate)
            if event.leaves:
                change[event.actor] -= flux
            if event.product is not None:
                change[event.product] += self._jumped(flux, own, steering)
        return jnp.stack(change)

    def _effects(self, event: Event, own: Spectra | None, source: Values) -> list[Values]:
        """What neighbours add to the rate. The linear terms share one inverse transform.

        `source` is the transform of the densities or, if the event has no spectra of its `own`, the densities.
        """
        crowds = [sum((source[k] for k in term.partners[1:]), source[term.partners[0]]) for term in event.terms]
        if own is None:
            return list(map(mean_effect, event.terms, crowds))
        inverse = self.convolution.inverse
        spectra = list(zip(event.terms, map(jnp.multiply, crowds, own.terms), strict=True))
        linear = [term.strength * spectrum for term, spectrum in spectra if term.response is None]
        others = [mean_effect(term, inverse(spectrum)) for term, spectrum in spectra if term.response is not None]
        return [inverse(sum(linear[1:], linear[0])), *others] if linear else others

    def _jumped(self, flux: Values, own: Spectra | None, steering: Sequence[Values]) -> Values:
        """A flux after its jump. `steering` has the transform of strength × density for each term of a bias.

        The bias vector b is minus the gradient of those, convolved with their kernels. A jump then has the direction e
        with a chance ∝ exp(b·e). So the flux is shared among sectors of directions, and each makes its own part of the
        jump.
        """
        fft = self.convolution
        if own is None or own.jump is None:
            return flux
        if not steering:
            return _above_round_off(fft.inverse(fft.forward(flux) * own.jump, folded=True))
        pulls = [f[None] * gradient for f, gradient in zip(steering, own.gradients, strict=True)]
        bias = -fft.inverse(sum(pulls[1:], pulls[0]))
        exponent = jnp.tensordot(sector_directions(flux.ndim)[:, list(fft.solved)], bias, 1)
        # A sector's transform at wave number 0 is its share of the unbiased jumps.
        shares = own.jump[(slice(None), *[slice(1)] * flux.ndim)].real
        odds = jax.nn.softmax(exponent + jnp.log(shares), axis=0) / shares
        return _above_round_off(fft.inverse((fft.forward(flux[None] * odds) * own.jump).sum(axis=0), folded=True))

    def observe(self, y: Values) -> dict[str, Values]:
        cells, space = self.output.shape[0], tuple(range(1, y.ndim))
        # Each axis becomes two, for the result's cells and the solver's within each. The second is averaged out.
        blocks = [n for length in y.shape[1:] for n in ((cells, length // cells) if length > 1 else (1, 1))]
        coarse = y.reshape(len(y), *blocks).mean(axis=tuple(2 * k for k in space))
        density = jnp.broadcast_to(coarse, (len(y), *self.output.shape))
        population = y.mean(axis=space) * self.output.domain.volume
        return {"population": population, "profile": density.mean(axis=space[1:]), "density": density}

    def layouts(self) -> dict[str, Layout]:
        names = {"species": list(self.species)}
        axes = {axis: self.output.centres(k) for k, axis in enumerate(self.output.domain.axes)}
        return {
            "population": Layout(names, "number of agents"),
            "profile": Layout(names | {"x": axes["x"]}, "density, averaged over the other axes"),
            "density": Layout(names | axes, "density"),
        }

    def check(self, times: np.ndarray, states: Values) -> list[str]:
        grid = self.convolution.grid
        notes = uneven_crowds(self.events, grid.domain.ndim, times, states)
        if self.spectra is None:
            return wide_kernels(self.events, grid.domain) + notes
        coarse = max((max(grid.spacing) / float(k.resolution * k.scale) for k in kernels_of(self.events)), default=0)
        if coarse > TOO_COARSE:
            notes.append(
                f"The solver's cells are too wide for a kernel. Make `refine` {math.ceil(coarse)} times as large."
            )
        return notes
