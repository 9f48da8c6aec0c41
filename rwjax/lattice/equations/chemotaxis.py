"""The continuum limit with a diffusing signal: a Keller–Segel system, whose last unknown is the signal."""

from collections.abc import Sequence

from jax import Array

from ...continuum.volumes import Densities, FiniteVolumes
from ...core.layout import Layout
from ...core.parameters import numpy_for
from ...core.types import Term, Values
from ...starts import StartLike
from ..signals import Signal
from .limit import ContinuumLimit, all_match
from .mean_field import with_concentration


class SignalLimit(ContinuumLimit):
    """A step's weight w gains w χ δ e·∇c / 2, so agents also diffuse up the signal's gradient."""

    @property
    def species(self) -> tuple[str, ...]:
        return (*self.model.species, "signal")

    @property
    def _signal(self) -> Signal:
        assert isinstance(self.model.signal, Signal)
        return self.model.signal

    @property
    def ceiling(self) -> float | None:
        # A ceiling would count the signal too. The factor 1 − u in every flux of agents keeps them below 1.
        return None

    def site_densities(self, start: StartLike) -> Values:
        fields = [*super().site_densities(start), self._signal.initial(self.model.lattice)]
        xp = numpy_for(fields)
        return xp.stack(xp.broadcast_arrays(*fields))

    def diffusion(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Sequence[Term]]:
        """The agents' matrix, with a column for their flux down the signal's gradient, and a row for the signal."""
        agents = u[:-1]
        by_signal: list[Term] = [0] * len(agents)
        # For each rule that moves agents, `moment` is Σ w e² over its steps e along the axis, and `taxis` is χ.
        # `twice_m1` is twice the net number of steps by which the rule carries the species s.
        for piece, moment in self._weights(x).moments(axis, 2):
            if (taxis := piece.entry.taxis) is None:
                continue
            for s, carried in self._carried(piece).items():
                scale, chance = moment * self._spacing**2 / 4, all_match(self._conditions(piece), agents)
                by_signal[s] = by_signal[s] - carried.twice_m1 * scale * taxis * chance
        rows = super().diffusion(agents, x, t, axis)
        agents_rows = [[*row, self._per_time(term)] for row, term in zip(rows, by_signal, strict=True)]
        signal_row = [*[0] * len(agents), self._signal.diffusivity * self._weights(x).passable(axis)]
        return [*agents_rows, signal_row]

    def drift(self, u: Sequence[Term], x: Sequence[Term], t: Term, axis: int) -> Sequence[Term]:
        return [*super().drift(u[:-1], x, t, axis), 0]

    def reaction(self, u: Sequence[Term], x: Sequence[Term], t: Term) -> Sequence[Term]:
        gain, loss = self._signal.exchange(u[:-1], self.model.species)
        return [*super().reaction(u[:-1], x, t), gain - loss * u[-1]]

    def extended(self, volumes: FiniteVolumes) -> FiniteVolumes:
        return _SignalVolumes(
            volumes.pde, volumes.start, volumes.grid, volumes.output, volumes.axes, sampled=volumes.sampled
        )


class _SignalVolumes(FiniteVolumes):
    """Reports the signal under its own name, as the ensemble does."""

    def observe(self, y: Densities) -> dict[str, Array]:
        found = super().observe(y)
        return {name: values[:-1] for name, values in found.items()} | {"concentration": found["density"][-1]}

    def layouts(self) -> dict[str, Layout]:
        found, agents = super().layouts(), {"species": list(self.pde.species[:-1])}
        layouts = {name: Layout({**layout.coords, **agents}, layout.description) for name, layout in found.items()}
        return with_concentration(layouts)
