"""Movement, birth, death and sources: conveniences that emit rules.

A mechanism gives `Entry` rows of the rule table: a pattern, its probability in one step for each direction, and the
name of its phase. `Pattern(agent, becomes, ahead, ahead_becomes)` has the states of the agent's site and of the target,
before and after. A state is EMPTY, or 1 + the index of a species.
"""

import abc
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..core.errors import InputError
from ..core.parameters import OptionalScalar, Parametrised, Scalar, parameter
from ..core.types import Converted, Term
from ..space.sites.fields import OptionalVaryingPerAxis, Spatial, Varying, VaryingPerAxis, on_sites, varying
from ..space.sites.geometry import Lattice
from ..space.sites.neighbourhoods import SHAPES, Neighbourhood
from ..space.sites.obstacles import Mask, RegionsLike, as_regions, covered
from ..starts import Block, Disc
from .patterns import EMPTY, Entry, Pattern, Response
from .responses import Neighbours, neighbours_field
from .rules import Rule, direction_weights

# The most sites that a long step can reach. Each is a row of a table, and a term of the site-by-site equations.
MOST_REACHED = 512


class Setting(NamedTuple):
    """What a mechanism knows of its model. With `specialise`, a parameter that is 0 may leave out entries."""

    lattice: Lattice
    species: tuple[str, ...]
    exclusion: bool
    specialise: bool
    label: str = ""  # what the names of its parameters begin with


def _is_zero(value: object) -> bool:
    """Whether a parameter is known to be 0. One that is traced, or a symbol, is not."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and not value.any()


def _own(p: Spatial, setting: Setting) -> tuple[Term]:
    """The weights of something that an agent does on its own site."""
    return (on_sites(p, setting.lattice, f"{setting.label}.p"),)


def _response(neighbours: Neighbours | None, setting: Setting) -> Response | None:
    return None if neighbours is None else neighbours.on(setting.lattice, setting.species, setting.label)


def _reach(within: Neighbourhood, setting: Setting) -> Neighbourhood | None:
    """The `reach` of a pattern: the neighbourhood, or None if that holds only the nearest neighbours."""
    within.check(setting.lattice, setting.label, MOST_REACHED)
    nearest = within.radius == 1 and (within.shape == SHAPES[0] or setting.lattice.ndim == 1)
    return None if nearest else within


class Mechanism(Parametrised):
    """Something that the agents of a species do."""

    @abc.abstractmethod
    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        """The rows of the rule table for agents in the state `agent`."""


class Move(Mechanism):
    """A step to a neighbouring site of a lattice.

    With d axes, an agent tries a step along ±e_k with the probability

        p (1 ± ρ_k) / (2d) × (1 − σU)

    in one time step τ, where U is 1 if the site behind it is occupied. With exclusion an occupied target aborts the
    step. A lone agent has the diffusivity D = pδ²/(2dτ) and the velocity v = pρδ/(dτ), for the spacing δ.

    Args:
        p: The probability of trying a step in one time step, or a [`Field`][rwjax.Field]. One of either for each
            axis makes movement anisotropic.
        bias: ρ, from −1 to 1: a number or a `Field` for each axis. By default there is none.
        adhesion: σ, from −1 (repulsion) to 1. It needs exclusion. An agent of any species counts as a neighbour; a
            wall does not.
        chemotaxis: χ, for each unit of the model's `signal`. A step over which that rises by Δc gains the factor
            1 + tanh(χΔc/2), so a negative χ repels.
        neighbours: A factor on p for the number of occupied sites nearby; see [`Neighbours`][rwjax.Neighbours].
        radius: Above 1, a jump goes to any of the n ≤ 512 sites within this many steps, with probability
            p(1 + ρ·e)/n for the unit vector e towards it. It passes over whatever lies between, and takes no
            `adhesion`.
        shape: How `radius` counts steps: "von-neumann" along the axes, or "moore" with a diagonal as one step.

    Examples:
        >>> print(rw.LatticeModel(rw.Lattice((20, 20)), move=rw.Move(1.0, adhesion=0.5)).continuum())
        ∂u/∂t = ∇·(D(u) ∇u)
          D(u) = 0.25 (1 - 2 u + 1.5 u^2)
    """

    p: VaryingPerAxis = varying(0, per_axis=True, default=1.0)
    bias: OptionalVaryingPerAxis = varying(-1, 1, per_axis=True, default=None, kw_only=True)
    adhesion: Scalar = parameter(-1, 1, default=0.0, kw_only=True)
    chemotaxis: OptionalScalar = parameter(default=None, kw_only=True)
    neighbours: Neighbours | None = neighbours_field()
    radius: int = eqx.field(static=True, default=1, kw_only=True)
    shape: str = eqx.field(static=True, default=SHAPES[0], kw_only=True)

    def __check_init__(self) -> None:
        Neighbourhood.of("Move", self.radius, self.shape)

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        """One row for a step to an empty site, or two with adhesion.

        `reach` is None for steps to the nearest sites. `response` has the factor on p for each number of neighbours.
        """
        reach, lattice = _reach(Neighbourhood.of("Move", self.radius, self.shape), setting), setting.lattice
        move, response = Pattern(agent, EMPTY, EMPTY, agent, reach=reach), _response(self.neighbours, setting)
        # For each of the n steps, p(1 + ρ·e)/n. `behind` has the states that the site behind may have, or None for any.
        weights = direction_weights(self.p, self.bias, lattice, setting.label, move.steps(lattice))

        def step(behind: frozenset[int] | None, weights: tuple[Term, ...]) -> Entry:
            return Entry(replace(move, behind=behind), weights, "move", taxis=self.chemotaxis, response=response)

        # Only a NumPy array is a known number. An adhesion that JAX traces, or a symbol, cannot be checked.
        if isinstance(self.adhesion, np.ndarray) and not _is_zero(self.adhesion):
            if not setting.exclusion:
                raise InputError("adhesion needs exclusion. Set exclusion to true, or adhesion to 0.")
            if reach is not None:
                raise InputError(
                    "adhesion reads the site behind a single step. With a radius or a shape, use neighbours."
                )
        if not setting.exclusion or reach is not None or (setting.specialise and _is_zero(self.adhesion)):
            return [step(None, weights)]
        # Adhesion makes two rules of a move: one with an empty site behind, and a slower one with any agent there.
        occupied = frozenset(range(1, len(setting.species) + 1))
        held_back = tuple(weight * (1 - self.adhesion) for weight in weights)
        return [step(frozenset({EMPTY}), weights), step(occupied, held_back)]


class Birth(Mechanism):
    """The birth of a daughter on a lattice.

    With exclusion she goes to a random neighbouring site, and is not born if that is occupied, blocked, or beyond a
    side that is not periodic. So ∂u/∂t gains (p/τ) u (1 − u), for the time step τ. Without exclusion she shares her
    parent's site, unless `radius` or `shape` says otherwise, and ∂u/∂t gains (p/τ) u.

    Args:
        p: The probability of trying a birth in one time step, or a [`Field`][rwjax.Field]. A rate r needs p = rτ.
        neighbours: A factor on p for the number of occupied sites near the parent; see
            [`Neighbours`][rwjax.Neighbours].
        radius: She goes to any other site within this many steps, with equal chance. There can be 512 at most.
        shape: How `radius` counts steps: "von-neumann" along the axes, or "moore" with a diagonal as one step.

    Examples:
        >>> model = rw.LatticeModel(rw.Lattice((20, 20)), move=rw.Move(1.0), birth=rw.Birth(0.01))
        >>> print(model.continuum())
        ∂u/∂t = ...
          R(u) = 0.01 u (1 - u)
    """

    p: Varying = varying(0)
    neighbours: Neighbours | None = neighbours_field()
    radius: int | None = eqx.field(static=True, default=None, kw_only=True)
    shape: str = eqx.field(static=True, default=SHAPES[0], kw_only=True)

    def __check_init__(self) -> None:
        self._within()

    def _within(self) -> Neighbourhood:
        return Neighbourhood.of("Birth", 1 if self.radius is None else self.radius, self.shape)

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        response = _response(self.neighbours, setting)
        if not setting.exclusion and self.radius is None and self.shape == SHAPES[0]:
            return [Entry(Pattern(agent, agent, splits=True), _own(self.p, setting), "birth", response=response)]
        birth = Pattern(agent, agent, EMPTY, agent, reach=_reach(self._within(), setting))
        weights = direction_weights(self.p, None, setting.lattice, setting.label, birth.steps(setting.lattice))
        return [Entry(birth, weights, "birth", response=response)]


class Death(Mechanism):
    """The removal of an agent from a lattice, with the probability p + CU/δᵈ in one time step.

    U counts the agents of all species on the site, itself included, and δᵈ is the site's volume.

    Args:
        p: The probability of dying in one time step, or a [`Field`][rwjax.Field]. A rate r needs p = rτ.
        crowding: C ≥ 0, a probability times a volume. It needs `exclusion=False`. On the discrete clock, a sum that
            crowding takes above 1 means certain death. By default there is none.
        neighbours: With exclusion, a factor on p for the number of occupied sites nearby; see
            [`Neighbours`][rwjax.Neighbours].

    Examples:
        Births and crowding balance at u = (0.1 − 0.02)/0.01 agents on a site:

        >>> death = rw.Death(0.02, crowding=0.01)
        >>> model = rw.LatticeModel(rw.Lattice(5), birth=rw.Birth(0.1), death=death, exclusion=False)
        >>> round(rw.solve(model.mean_field(), rw.Uniform(density=1), [300]).profile.mean().item(), 2)
        8.0
    """

    p: Varying = varying(0, default=0.0)
    crowding: OptionalScalar = parameter(0, default=None, kw_only=True)
    neighbours: Neighbours | None = neighbours_field()

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        if self.crowding is not None and setting.exclusion:
            raise InputError(
                "crowding needs exclusion to be false. With exclusion, write death among neighbours as a rule, "
                "such as 'agent + agent -> empty + agent'."
            )
        crowding = None if self.crowding is None else self.crowding / setting.lattice.site_volume
        response = _response(self.neighbours, setting)
        return [Entry(Pattern(agent, EMPTY), _own(self.p, setting), "death", crowding, response=response)]


@dataclass(frozen=True)
class Regions:
    """Blocks and discs as a static field, so that a disc's radius is no parameter. Their `outline` is compared."""

    outline: str
    parts: tuple[Block | Disc, ...] = field(compare=False)


def _regions(where: RegionsLike | Regions | None) -> Regions | None:
    if where is None or isinstance(where, Regions):
        return where
    if not (parts := as_regions(where)):
        raise InputError(
            f"Source.where takes a Block, a Disc or a list of them, not {where!r:.200}. For another shape, give p as "
            "a Field."
        )
    return Regions(repr([p.limits if isinstance(p, Block) else (p.centre, float(p.radius)) for p in parts]), parts)


class Source(Mechanism):
    """Agents from outside: each empty site of a region gains one with probability p in one time step τ.

    So ∂u/∂t gains (p/τ)(1 − u) there. Without exclusion every site has room, and it gains p/τ. On the discrete clock
    the sites gain their agents independently, at the end of each step.

    Args:
        p: The probability for each site, or a [`Field`][rwjax.Field].
        where: A [`Block`][rwjax.Block], a [`Disc`][rwjax.Disc] or a list of them, without `density` or `count`. The
            default is the whole lattice.

    Examples:
        An inlet fills an empty channel that leaks at its far end:

        >>> channel = rw.Lattice(4, boundary=[("reflecting", "absorbing")])
        >>> model = rw.LatticeModel(channel, move=rw.Move(1.0), source=rw.Source(0.5, where=rw.Block(x=(0, 0))))
        >>> rw.solve(model.mean_field(), [], [200]).profile.values.ravel().round(2)
        array([0.8, 0.6, 0.4, 0.2])
    """

    p: Varying = varying(0)
    where: Converted[Regions | None, RegionsLike | None] = eqx.field(
        static=True, default=None, kw_only=True, converter=_regions
    )

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        lattice, what = setting.lattice, f"{setting.label}.where"
        parts = (Block(),) if self.where is None else self.where.parts
        sites = covered(parts, lattice.positions, what, "The source's p says how fast it fills.")
        if not (sites & lattice.open).any():
            raise InputError(f"{what} covers only obstacles. Widen it or move it.")
        return [Entry(Pattern(EMPTY, agent, region=Mask.holding(sites)), _own(self.p, setting), None)]


# The class that each argument of `LatticeModel` takes, in the order of the rule table.
MECHANISMS = {"move": Move, "birth": Birth, "death": Death, "source": Source}


class Part(NamedTuple):
    """A rule of a model, or the mechanism of one of its species."""

    label: str  # what the names of its parameters begin with
    agent: int  # the state of a mechanism's species
    given: Mechanism | Rule
