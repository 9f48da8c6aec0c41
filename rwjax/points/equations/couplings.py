"""The kernels of a model's events as matrices on a strip, and the jumps that a bias steers.

A *strip* is a domain in which the population varies along x alone, so a cosine or sine transform deals with y. In one
dimension it has no `nodes`. A function of two points is an array (node, x₁, x₂), where a node is their separation
across the strip. It is even or odd in that.

A biased jump has the direction e with a chance ∝ exp(bias·e). So the jump's kernel is split into *sectors*
of directions, and each takes its share of a flux.

`strip.coupling` makes a kernel into matrices (node, x₁, x₂), of `values` and of their transform, the `spectrum`.
`forward` and `inverse` are that transform, and `product` multiplies such matrices. A *flux* is the number of events in
unit volume and time. An event's rate has `terms`, each a kernel summed over neighbours, and so has its `bias`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.compiling import bounded_jit
from ...core.types import Values
from ...space.boxes.convolution import sector_directions
from ...space.boxes.kernels import Kernel
from ..mechanisms import Event
from .strip import Coupling, Strip, product


class Sector(NamedTuple):
    """The part of a jump in one direction and its mirror image in y.

    Attributes:
        share: The part of all unbiased jumps that lies in it.
        even, odd: The transforms of the sum and of the difference of the two, over the share. A line has no `odd`.
    """

    direction: Values
    share: Values
    even: Values
    odd: Values | None


class Sectors(eqx.Module):
    """The parts of a jump, by direction. Each array of `rows` has a first axis for them."""

    rows: Sector

    @classmethod
    def of(cls, strip: Strip, kernel: Kernel) -> "Sectors":
        """A jump's kernel, split by direction. Each part is normalised, and then split into its even and odd halves.

        A jump `bounces` off a wall, so none is lost there.
        """
        directions = sector_directions(strip.domain.ndim)
        # A direction and its mirror image in y make one sector. Rounding keeps those along x from seeming to have one.
        across = directions[:, 1:].sum(axis=1).round(12)
        kept = np.flatnonzero(across >= 0)
        parts = strip.convolution.sectors(kernel)[kept]

        def row(part: Array) -> tuple[Values, Values | None]:
            part = part.reshape(len(part), -1) / part.sum()
            # Offsets in y are in the order of an FFT, with 0 first, which the roll keeps in its place.
            mirrored = jnp.roll(part[:, ::-1], 1, axis=1)
            even = strip.coupling((part + mirrored) / 2, bounces=True).spectrum
            if not strip.nodes:
                return even, None
            return even, strip.coupling((part - mirrored) / 2, odd=True, bounces=True).spectrum

        shares = parts.reshape(len(kept), -1).sum(axis=1) * np.where(across[kept] > 0, 2, 1)
        return cls(Sector(directions[kept], shares, *jax.vmap(row)(parts)))

    def of_singles(self, flux: Array, bias: Array) -> Array:
        """A flux of agents after its jump, whose direction e has a density proportional to exp(bias e_x)."""
        rows = self.rows
        chances = jax.nn.softmax(rows.direction[:, :1] * bias[None] + jnp.log(rows.share)[:, None], axis=0)
        return jnp.einsum("eab,eb->a", rows.even[:, 0], chances * flux[None], precision="highest")

    def of_pairs(self, strip: Strip, flux: Array, bias: Sequence[Array]) -> Array:
        """A flux of pairs (species, node, x₁, x₂) after the first agent's jump.

        `bias` has an array of that shape for each axis, and the array for y is odd across the strip.
        """

        def exponents(direction: Values, share: Values) -> tuple[Values, Values]:
            """The logarithms of the weights of a sector's two halves, upwards and downwards in y."""
            along, across = direction[0] * bias[0] + jnp.log(share / 2), direction[-1] * sum(bias[1:])
            return along + across, along - across

        def count(total: Array, row: tuple[Values, Values]) -> tuple[Array, None]:
            return jnp.logaddexp(total, jnp.logaddexp(*exponents(*row))), None

        # One pass finds the logarithm of all the weights together, and a second adds up the sectors' jumps.
        directions, shares = self.rows.direction, self.rows.share
        first = jnp.logaddexp(*exponents(directions[0], shares[0]))
        total, _ = lax.scan(count, first, (directions[1:], shares[1:]))

        # For a gradient, `checkpoint` works out each sector's arrays again, which spares the memory to keep them all.
        @jax.checkpoint
        def add(spectrum: Array, row: Sector) -> tuple[Array, None]:
            direction, share, even, odd = row
            up, down = (flux * jnp.exp(exponent - total) for exponent in exponents(direction, share))
            spectrum = spectrum + product(even, strip.forward(up + down))
            if odd is not None:
                # An odd function's Fourier transform is −i times its sine transform, so a product of two has a minus.
                spectrum = spectrum - product(odd, strip.forward(up - down, odd=True))
            return spectrum, None

        spectrum, _ = lax.scan(add, jnp.zeros_like(flux), self.rows)
        return strip.inverse(spectrum)


class Couplings(eqx.Module):
    """One event's kernels. A bias has `gradients` of its terms for each axis, with their strengths, and `sectors`."""

    terms: tuple[Coupling, ...]
    jump: Coupling | None = None
    gradients: tuple[tuple[Coupling, ...], ...] = ()
    sectors: Sectors | None = None


@bounded_jit
def couplings_of(strip: Strip, events: Sequence[Event]) -> tuple[Couplings, ...]:
    """The kernels of each event, on a strip."""
    # It samples a kernel at each offset between cells: as an interaction, as the chances of a jump, or as a gradient.
    sampled = strip.convolution

    def of(event: Event) -> Couplings:
        terms = tuple(strip.coupling(sampled.interaction(term.kernel)) for term in event.terms)
        if event.jump is None:
            return Couplings(terms)
        jump = strip.coupling(sampled.jump(event.jump), bounces=True)
        if not event.bias:
            return Couplings(terms, jump)
        # The bias is −∇ Σ strength × kernel, over the neighbours. Its part along y is odd across the strip.
        gradients = tuple(
            tuple(strip.coupling(-t.strength * sampled.gradient(t.kernel, k), odd=k == 1) for t in event.bias)
            for k in range(strip.domain.ndim)
        )
        return Couplings(terms, jump, gradients, Sectors.of(strip, event.jump))

    return tuple(map(of, events))
