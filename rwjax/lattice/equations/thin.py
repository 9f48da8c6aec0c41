"""Axes of one or two sites, along which the continuum limit must not count neighbours that do not exist.

On a longer axis the limit takes no notice of the few sites that touch a wall. Here every site does. So a rule's weight
along a step is multiplied by the share of the sites from which that step can be taken. That is mean field exactly, as
long as the density does not vary along such an axis.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...core.domain import AXES
from ...space.sites.geometry import Lattice
from ...space.sites.neighbourhoods import Neighbourhood
from ...space.sites.thin import share_with_room, thin_axes
from ..patterns import Entry, Pattern

# Densities that differ by less than this share of the largest count as equal.
_EVEN = 0.01


@dataclass(frozen=True)
class ThinAxes:
    lattice: Lattice
    axes: tuple[int, ...]

    @classmethod
    def of(cls, lattice: Lattice, growing: bool) -> "ThinAxes":
        """The x axis of a lattice that is `growing` does not stay thin."""
        return cls(lattice, tuple(k for k in thin_axes(lattice) if k or not growing))

    def share(self, pattern: Pattern, step: Sequence[int], flux_along: int | None = None) -> Fraction:
        """The share of the sites that have all the sites ahead which a rule needs along a step.

        A flux along an axis of two sites is left alone, and so is a way out, since the PDE has those walls itself.
        """
        share = Fraction(1)
        for k in self.axes:
            leaves = pattern.only_moves and "absorbing" in self.lattice.boundary[k]
            carries_the_flux = self.lattice.shape[k] > 1 and k == flux_along
            if not (leaves or carries_the_flux):
                share *= share_with_room(self.lattice, k, step[k] * (len(pattern.before) - 1))
        return share

    def counted(self, neighbourhood: Neighbourhood) -> set[tuple[int, ...]]:
        """The offsets of a neighbourhood's sites, without those that lie along an axis of one site."""
        steps, single = neighbourhood.steps(self.lattice), [k for k in self.axes if self.lattice.shape[k] == 1]
        return set(map(tuple, steps[~steps[:, single].any(axis=1)].tolist()))

    def warnings(self, entries: Iterable[Entry], u: np.ndarray) -> list[str]:
        """A warning for each thin axis that a share cannot put right. `u` has the densities (species, time, *cells)."""
        # Each entry is a rule, and the `other_places` of its pattern are the sites that it reads beside the agent's.
        # Whether a rule responds to a count of neighbours, or reads two other sites in a way that does not cancel.
        reads_several = any(
            entry.response or (len(entry.pattern.other_places) > 1 and not self._only_along_axes(entry.pattern))
            for entry in entries
        )
        notes = []
        for k in self.axes:
            is_single = self.lattice.shape[k] == 1
            if "absorbing" in self.lattice.boundary[k]:
                cause = "misjudges the loss through its absorbing side"
            elif is_single:  # Its density cannot vary, and `share` and `counted` leave out the missing neighbours.
                continue
            elif np.ptp(u, axis=2 + k).max() > _EVEN * np.abs(u).max():
                cause = "misjudges the exchange between their unequal densities"
            elif reads_several:
                cause = "gives a rule that reads several neighbours more than there are"
            else:
                continue
            sites = "one site" if is_single else "two sites"
            notes.append(f"The {AXES[k]} axis has only {sites}, and the continuum limit {cause}. Use mean_field().")
        return notes

    def _only_along_axes(self, pattern: Pattern) -> bool:
        """Whether a rule only moves agents, and along one axis at a time. Its steps across a thin axis then cancel."""
        return pattern.only_moves and np.count_nonzero(pattern.steps(self.lattice), axis=1).max() == 1
