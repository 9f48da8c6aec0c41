"""`PointModel`: births, deaths, moves and changes of species among agents in continuous space and time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..core.domain import Domain
from ..core.errors import InputError, choice
from ..core.layout import AGENT
from ..core.parameters import as_dict, as_tuple, parameters
from ..ensemble.observable import Observable
from ..ensemble.observables import Population
from ..ensemble.process import Model, Options, Process
from .mechanisms import Birth, Change, Death, Event, Move, check_species
from .planning import plan
from .space import as_box

if TYPE_CHECKING:
    from .equations.mean_field import MeanField
    from .equations.pair import PairClosure
    from .equations.perturbation import Perturbation
    from .equations.triple import TripleClosure


class PointModel(Model):
    """Agents anywhere in a periodic or reflecting `domain`, in continuous time.

    `birth`, `death` and `move` each take one mechanism from `rwjax.points` for all species, or a dict of them by
    species. Distances are to the nearest periodic image, and no agent is its own neighbour.
    """

    domain: Domain = eqx.field(static=True, converter=as_box)
    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True, converter=as_tuple)
    birth: Birth | Mapping[str, Birth] | None = eqx.field(default=None, kw_only=True, converter=as_dict)
    death: Death | Mapping[str, Death] | None = eqx.field(default=None, kw_only=True, converter=as_dict)
    move: Move | Mapping[str, Move] | None = eqx.field(default=None, kw_only=True, converter=as_dict)
    changes: Sequence[Change] = eqx.field(default=(), kw_only=True, converter=as_tuple)

    def __check_init__(self) -> None:
        check_species(self.species)
        self.events()

    def events(self) -> tuple[Event, ...]:
        """Everything that can happen, in a fixed order."""
        events = []
        for key, kind in (("birth", Birth), ("death", Death), ("move", Move)):
            given = getattr(self, key)
            each = given if isinstance(given, dict) else dict.fromkeys(() if given is None else self.species, given)
            for name in sorted(each, key=lambda name: self._index(f"species in {key}", name)):
                if not isinstance(each[name], kind):
                    raise InputError(f"{key} takes a rw.points.{kind.__name__}, or a dict of them by species.")
                events.append(each[name].event(self.species.index(name), self.species))
        for change in self.changes:
            if not isinstance(change, Change):
                raise InputError('changes takes a list such as [rw.points.Change("S", "I", rate=0.1)].')
            if sum(getattr(other, "name", None) == change.name for other in self.changes) > 1:
                raise InputError(f"The change from {change.source!r} to {change.target!r} is given twice. Merge them.")
            events.append(change.event(self._index("source of a change", change.source), self.species))
        return tuple(events)

    def _index(self, what: str, name: str) -> int:
        return self.species.index(choice(what, name, self.species))

    def plan(self, start: Any, times: np.ndarray, options: Options) -> Process:
        return plan(self.domain, self.species, self.events(), start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        return [Population()]

    def mean_field(self) -> "MeanField":
        """The equation for the density that ignores correlations: an ODE, or in space an integro-differential one."""
        from .equations.mean_field import MeanField

        return MeanField(self)

    def pair(self, closure: str = "power-2", *, weights: Sequence[float] | None = None) -> "PairClosure":
        """The equations for the densities of agents and of pairs.

        The start is uniform or, in one or two dimensions, varies along x. Only x may have walls. The results are
        `population` and `pair_correlation`, and along x also `profile` and `local_pair_correlation`.

        Args:
            closure: "power-2" or "kirkwood", for the density of triples.
            weights: (α, β, γ) of the power-2 closure, by default (4, 1, 1).

        Example:
            >>> model = rw.PointModel(rw.Domain(x=(0, 1)), birth=rw.points.Birth(0.4, rw.points.Gaussian(0.1)))
            >>> front = rw.solve(model.pair(), rw.Block(x=(0, 0.2), density=40), [1], refine=1)
        """
        from .equations.closures import closure_named
        from .equations.pair import PairClosure

        return PairClosure(self, closure_named(closure, weights))

    def perturbation(self) -> "Perturbation":
        """The mean field and its first correction for finite ranges, which needs no closure.

        As all kernels widen in d dimensions, its error falls as range^(−2d), and the mean field's as range^(−d). It
        takes the starts and options of `pair`, and gives the same results. Rates must be linear in the neighbours.

        Example:
            >>> rivals = rw.points.Death(competition=rw.points.Interaction(0.005, rw.points.Gaussian(0.1)))
            >>> model = rw.PointModel(rw.Domain(x=(0, 1), boundary="periodic"), death=rivals)
            >>> corrected = rw.solve(model.perturbation(), rw.Uniform(density=40), [1])
        """
        from .equations.closures import PowerOne
        from .equations.perturbation import Perturbation

        return Perturbation(self, PowerOne())

    def triple(self, closure: str = "damped") -> "TripleClosure":
        """The equations for the densities of agents, pairs and triples, for one species from a `Uniform` start.

        They mend most of the error of `pair` where agents cluster. The results are `population` and `pair_correlation`.

        Args:
            closure: "damped", "additive" or "cumulant", for the density of quadruples.

        Example:
            >>> rivals = rw.points.Death(competition=rw.points.Interaction(0.005, rw.points.Gaussian(0.1)))
            >>> model = rw.PointModel(rw.Domain(x=(0, 1), boundary="periodic"), death=rivals)
            >>> third = rw.solve(model.triple(), rw.Uniform(density=40), [1], nodes=32, extent=1)
        """
        from .equations.triple import TripleClosure

        return TripleClosure(self, closure)

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in parameters(self).items())
        return f"PointModel in {self.domain.ndim}D of {', '.join(self.species)}" + (f": {values}" if values else "")
