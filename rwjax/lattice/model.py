"""`LatticeModel`: the one statement of a model on a lattice."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.errors import InputError, choice, positive_number
from ..core.layout import AGENT
from ..core.parameters import as_dict, as_tuple, is_traced
from ..core.types import Converted
from ..ensemble.observables import Concentration, Moments, Population, Profile
from ..ensemble.odds import ROUND_OFF
from ..ensemble.options import Options, executor_in_place
from ..ensemble.process import Model, Observable
from ..ensemble.streams import key_words, substream
from ..space.sites.fields import Field
from ..space.sites.geometry import Lattice
from ..space.sites.observables import as_seen
from ..space.sites.placement import Placement
from ..space.sites.storage import Storage
from ..starts import StartLike
from . import checks
from .equations.chemotaxis import SignalLimit
from .equations.limit import ContinuumLimit
from .equations.mean_field import MeanField
from .equations.pair import PairClosure
from .equations.tagged import Points, TaggedAgents
from .mechanisms import MECHANISMS, Birth, Death, Mechanism, Move, Part, Setting, Source
from .patterns import Entry
from .process import LatticeProcess, Stop
from .rules import Rule
from .secretion import dynamics_of
from .selection import largest_total
from .signals import Signal, steered
from .state import State
from .table import RuleTable

CLOCKS = ("discrete", "continuous")


MechanismT = TypeVar("MechanismT", bound=Mechanism)
_BySpecies: TypeAlias = Converted[
    MechanismT | dict[str, MechanismT] | None, MechanismT | Mapping[str, MechanismT] | None
]


def _mechanisms() -> _BySpecies[MechanismT]:
    return eqx.field(default=None, kw_only=True, converter=as_dict)


class LatticeModel(Model[StartLike]):
    """Agents that move, give birth, die and interact on a lattice.

    [`simulate`][rwjax.simulate] runs it, and observes `Population`, `Profile` and `Moments` unless told otherwise.
    Its methods derive equations from the same rules. A density is the mean number of agents on a site.

    On the discrete clock a step has a phase for moves, for births, for deaths, for other rules, and for sources. With
    exclusion, a phase that begins with N agents picks one at random N times. Without, every agent acts once in it.

    Args:
        lattice: The [`Lattice`][rwjax.Lattice], with its spacing δ, its sides and its obstacles.
        move: A [`Move`][rwjax.Move] for every species, or a dict with one for each species that moves. By default
            nobody does, and so for the next two and for `source`.
        birth: A [`Birth`][rwjax.Birth], or a dict of them by species.
        death: A [`Death`][rwjax.Death], or a dict of them by species.
        rules: Further local rules, each a [`Rule`][rwjax.Rule].
        signal: What `Move(chemotaxis=...)` follows: a fixed [`Field`][rwjax.Field], or a [`Signal`][rwjax.Signal]
            that diffuses.
        species: The names of up to 16 species.
        exclusion: Whether a site holds one agent at most.
        clock: "discrete" takes steps of τ, and saved times must be multiples of it. "continuous" turns each
            probability p into the rate p/τ, so that p may exceed 1.
        time_step: τ, in your unit of time. Every p is a probability in this time.
        source: A [`Source`][rwjax.Source], or a dict of them by species.

    Raises:
        InputError: On the discrete clock, if an agent's probabilities in one phase can add up to more than 1.

    Examples:
        >>> strip = rw.Lattice((41, 10), origin=(-20, 0), boundary=("reflecting", "periodic"))
        >>> model = rw.LatticeModel(strip, move=rw.Move(1.0, bias=(0.5, 0)))
        >>> runs = rw.simulate(model, rw.Block(x=(-2, 2)), times=[0, 20], realisations=64)
        >>> runs.position_mean.sel(axis="x").values.ravel().round()
        array([0., 2.])
    """

    lattice: Lattice = eqx.field(static=True)
    """The sites that the agents live on."""
    move: _BySpecies[Move] = _mechanisms()
    birth: _BySpecies[Birth] = _mechanisms()
    death: _BySpecies[Death] = _mechanisms()
    rules: Converted[tuple[Rule, ...], Rule | Sequence[Rule]] = eqx.field(default=(), kw_only=True, converter=as_tuple)
    signal: Field | Signal | None = eqx.field(default=None, kw_only=True)
    species: Converted[tuple[str, ...], str | Sequence[str]] = eqx.field(
        static=True, default=(AGENT,), kw_only=True, converter=as_tuple
    )
    """The names of the species, in the order of results."""
    exclusion: bool = eqx.field(static=True, default=True, kw_only=True)
    clock: str = eqx.field(static=True, default="discrete", kw_only=True)
    time_step: float = eqx.field(static=True, default=1.0, kw_only=True)
    source: _BySpecies[Source] = _mechanisms()

    def __check_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError(f"LatticeModel takes a Lattice, such as Lattice((100, 100)), not {self.lattice!r}.")
        if not isinstance(self.exclusion, bool | np.bool_):
            raise InputError(f"exclusion must be true or false, not {self.exclusion!r}.")
        positive_number("time_step", self.time_step)
        choice("clock", self.clock, CLOCKS)
        # The arguments `move`, `birth`, `death` and `source`, by name.
        mechanisms = {field: getattr(self, field) for field in MECHANISMS}
        checks.check_species(self.species)
        checks.check_mechanisms(mechanisms, self.species)
        checks.check_rules(self.rules, self.species, self.lattice, self.exclusion)
        # The next two refuse a Field or a signal that does not suit the lattice, chemotaxis without a signal, and a
        # response to neighbours without exclusion.
        parts = self._parts()
        checks.check_space(parts, self.signal, self.species, self.lattice)
        checks.check_neighbours(parts, self.species, self.lattice, self.exclusion)
        # Each mechanism makes checks of its own as it gives its entries. `specialise` lets it leave out those whose
        # parameter is 0.
        table = self.table(specialise=True)
        # The remaining checks need the values of the probabilities, which are unknown under `jit` or `grad`.
        if is_traced(self):
            return
        # No step may have a negative probability, and on the discrete clock those of a phase may not add up to over 1.
        checks.check_biases(table)
        if table.discrete:
            checks.check_totals(table, mechanisms, self.rules)

    @property
    def domain(self) -> Domain:
        """The box that the lattice's sites fill."""
        return self.lattice.domain

    @property
    def clock_step(self) -> float | None:
        return self.time_step if self.clock == "discrete" else None

    @property
    def traceable(self) -> bool:
        fields = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Field))
        return self.signal is None and not self.lattice.hexagonal and not any(isinstance(f, Field) for f in fields)

    def admissible(self) -> Array:
        table = self.table(specialise=True)
        groups = table.groups if table.discrete else ()
        return jnp.asarray([largest_total(table, group) <= 1 + ROUND_OFF for group in groups]).all()

    def _parts(self) -> list[Part]:
        """Each species' mechanisms, and then the rules."""
        parts = []
        for field in MECHANISMS:
            given = getattr(self, field)
            for agent, name in enumerate(self.species, 1):
                label, mechanism = (f"{field}.{name}", given.get(name)) if isinstance(given, dict) else (field, given)
                if mechanism:
                    parts.append(Part(label, agent, mechanism))
        return parts + [Part(f"rules.{rule.name or k}", 0, rule) for k, rule in enumerate(self.rules)]

    def entries(self, specialise: bool = False) -> list[Entry]:
        """The rows of the rule table. With `specialise`, a parameter that is 0 may leave out the entries it governs."""
        setting = Setting(self.lattice, self.species, self.exclusion, specialise)
        entries = []
        for label, agent, part in self._parts():
            if isinstance(part, Rule):
                entries += part.entries(self.species, self.lattice, label)
            else:
                entries += part.entries(agent, setting._replace(label=label))
        if isinstance(self.signal, Field):
            return steered(entries, self.lattice, partial(self.signal.rises, self.lattice, "signal"))
        return entries

    def table(self, specialise: bool = False) -> RuleTable:
        """All that the simulator and the equations know of the model."""
        entries = tuple(self.entries(specialise))
        return RuleTable(entries, self.signal, self.lattice, self.species, self.exclusion, self.clock, self.time_step)

    def continuum(self) -> ContinuumLimit:
        """The partial differential equations that the rules approach as the spacing δ and the time step τ shrink.

        For one species with exclusion on d axes, `Move(p, bias=ρ, adhesion=σ)`, `Birth(b)` and `Death(m)` give

            ∂u/∂t = ∇·(D (1 − σu(4 − 3u)) ∇u − v u (1 − u)(1 − σu)) + (b/τ) u (1 − u) − (m/τ) u,

        with D = pδ²/(2dτ) and v = pρδ/(dτ). Print the equation to see that of any model.

        It takes neighbouring sites to be independent, and densities to change little from one to the next. So trust it
        while biases are weak, and births and deaths are rare beside moves. Births spread nobody in it, and adhesion
        above 0.75 can make it ill-posed: use [`mean_field`][rwjax.LatticeModel.mean_field] for those.

        Returns:
            A PDE with the model's parameters and, unless the model varies in space, `spacing`.
                [`solve`][rwjax.solve] gives its `population`, `profile` and `density` on the lattice's sites, and the
                `concentration` of a `Signal`. Its options are `refine`, the solver's cells for each site along an
                axis, and `axes`, the names of those to solve along. By default both suit the start and the parameters.

        Examples:
            >>> model = rw.LatticeModel(rw.Lattice((50, 20)), move=rw.Move(1.0), birth=rw.Birth(0.01))
            >>> print(model.continuum())
            ∂u/∂t = ...
              R(u) = 0.01 u (1 - u)
            >>> rw.solve(model.continuum(), rw.Uniform(density=0.1), [0, 100]).population.values.ravel().round()
            array([100., 232.])
        """
        return SignalLimit(self) if isinstance(self.signal, Signal) else ContinuumLimit(self)

    def mean_field(self) -> MeanField:
        """An ODE for the mean occupancy of each site, with all sites taken to be independent.

        Each rule fires at the rate p/τ times the chances that the sites which it reads match it. For `Move(p)` and
        `Birth(b)` with exclusion, where site i has z neighbours j,

            du_i/dt = (1/(zτ)) Σ_j (p (u_j − u_i) + b u_j (1 − u_i)).

        It keeps the sites, sides and obstacles, so it suits steep fronts and is never ill-posed. It misses the
        clusters that births and adhesion make; [`pair`][rwjax.LatticeModel.pair] follows those. On the continuous
        clock it is exact for independent agents without crowding or a `Signal`.

        Returns:
            An equation with the model's parameters, and no options of its own. [`solve`][rwjax.solve] gives its
                `population`, `profile` and `density` on the lattice's sites, and the `concentration` of a `Signal`.

        Examples:
            >>> model = rw.LatticeModel(rw.Lattice(5), move=rw.Move(1.0))
            >>> rw.solve(model.mean_field(), rw.Positions([[2]]), [1]).profile.values.ravel().round(2)
            array([0.06, 0.21, 0.47, 0.21, 0.06])
        """
        return MeanField(self)

    def pair(self, *, cutoff: float | None = None, max_distance: float | None = None) -> PairClosure:
        """ODEs for the occupancies of sites and of pairs of sites, closed at triples by Kirkwood's approximation.

        With F_ij = ⟨n_i n_j⟩ / (u_i u_j) for the occupancies n and their means u, it takes

            ⟨n_i n_j n_k⟩ = u_i u_j u_k F_ij F_ik F_jk,

        but no more than the chance of any of the pairs. Sites start independent. It removes most of mean field's error
        while births are at most about a fifth as frequent as moves. It needs exclusion, a square lattice without
        obstacles or a `Signal`, and rules that read six sites at most.

        Args:
            cutoff: Sites further apart than this distance along an axis count as independent; 0 gives mean field.
                The default is as wide as is quick to solve. `solve` tests it, and warns if it matters.
            max_distance: The largest r of the resulting `pair_correlation`. The default is 5 spacings.

        Returns:
            An equation with the model's parameters, and no options of its own. [`solve`][rwjax.solve] gives its
                `population`, `profile` and `density`, and the `pair_correlation` at the distances `r` of
                [`PairCorrelation`][rwjax.observe.PairCorrelation].

        Examples:
            Daughters are born beside their parents, so neighbours are more common than by chance:

            >>> model = rw.LatticeModel(rw.Lattice(20, boundary="periodic"), move=rw.Move(1.0), birth=rw.Birth(0.1))
            >>> closure = rw.solve(model.pair(max_distance=3), rw.Uniform(density=0.1), [5])
            >>> closure.pair_correlation.values.ravel().round(1)
            array([1.5, 1.3, 1.1])
        """
        return PairClosure(self, cutoff=cutoff, max_distance=max_distance)

    def tagged(self, at: Points | None = None) -> TaggedAgents:
        """Mean field, with the mean displacement and the MSD of the agents of the start.

        Each agent is a lone walker whose rules match its neighbours with their mean-field chances. Under plain
        exclusion it drifts at v(1 − u) − 2D∇u, and its self-diffusivity is D(1 − u). That is good in a sparse crowd.
        In a dense one a real agent is slower, since it tends to step back to the site that it has just left; on a
        line, where agents cannot pass, its MSD grows only as √t.

        Args:
            at: Points, each with a coordinate for every axis. The agent that starts nearest to each is followed.

        Returns:
            An equation with the model's parameters, and no options of its own. [`solve`][rwjax.solve] gives the
                results of [`mean_field`][rwjax.LatticeModel.mean_field], and `displacement` and `msd` as
                [`MSD`][rwjax.observe.MSD] measures them. With `at`, it adds the mean `tagged_position` by `agent`
                and `axis`.

        Examples:
            In a uniform crowd on two axes, the MSD is 4D(1 − u)t:

            >>> model = rw.LatticeModel(rw.Lattice((40, 40), boundary="periodic"), move=rw.Move(1.0))
            >>> round(rw.solve(model.tagged(), rw.Uniform(density=0.2), [100]).msd.item(), 2)
            80.0
        """
        return TaggedAgents(self, at)

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> LatticeProcess[Stop]:
        return LatticeProcess.of(self.table(options.specialise), start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        usual: list[Observable] = [Population(), Profile(), Moments()]
        return [*usual, Concentration()] if isinstance(self.signal, Signal) else usual

    def init(self, start: StartLike, key: Array, *, max_agents: int | None = None) -> State:
        """One realisation at time 0, for your own loop over [`step`][rwjax.LatticeModel.step].

        Args:
            start: The agents, as for [`simulate`][rwjax.simulate]. It cannot be traced.
            key: A JAX random key, which decides the start and every later step.
            max_agents: Without exclusion, how many agents the state must be able to hold. The default is four times
                the start's, and at least 1,000.

        Returns:
            A pytree of arrays, which [`counts`][rwjax.LatticeModel.counts] reads.

        Examples:
            >>> import jax
            >>> model = rw.LatticeModel(rw.Lattice(10), move=rw.Move(1.0))
            >>> state = model.init(rw.Uniform(count=4), jax.random.key(0))
            >>> int(model.counts(state).sum())
            4
        """
        # `dynamics` has the rules as the simulator runs them, and a `Placement` puts the start's agents on sites.
        dynamics = dynamics_of(self.table(), Options("masked", specialise=False))
        return dynamics.begin(Placement.of(self, start, dynamics.grows, max_agents), substream(key_words(key), 0))

    def step(self, state: State, *, executor: str | None = None) -> State:
        """A realisation one `time_step` later, on either clock.

        It is a pure function, for `jax.jit`, `jax.vmap` and JAX's loops. The model's probabilities may be traced, and
        are then not checked.

        Args:
            state: What [`init`][rwjax.LatticeModel.init] or an earlier step returned.
            executor: "sequential", "warp", "kernel" or "masked", as for [`simulate`][rwjax.simulate]. It changes
                only the speed, and the default suits the device.

        Returns:
            The new state, with the same structure.

        Examples:
            >>> import jax
            >>> model = rw.LatticeModel(rw.Lattice(5), move=rw.Move(1.0, bias=1.0))
            >>> state = model.init(rw.Positions([[0]]), jax.random.key(0))
            >>> state = jax.lax.fori_loop(0, 3, lambda _, state: model.step(state), state)
            >>> model.counts(state).tolist()
            [0, 0, 0, 1, 0]
        """
        dynamics = dynamics_of(self.table(specialise=True), Options(executor_in_place(executor)))
        # The last argument is the time beyond the whole steps. Only agents without exclusion can outgrow their list.
        state = dynamics.advance(state, state.step + 1, jnp.uint32(0))
        if self.exclusion or not dynamics.grows:
            return state
        full = dynamics.is_full(state.memory)
        return eqx.error_if(state, full, "The agents outgrew their storage. Give init a larger max_agents.")

    def counts(self, state: State) -> Array:
        """The number of agents at each site of one realisation.

        Args:
            state: What [`init`][rwjax.LatticeModel.init] or [`step`][rwjax.LatticeModel.step] returned.

        Returns:
            Integers in the lattice's shape, after an axis for the species if there are several.

        Examples:
            >>> import jax
            >>> model = rw.LatticeModel(rw.Lattice(4), species=["a", "b"])
            >>> state = model.init({"a": rw.Block(x=(0, 1)), "b": rw.Positions([[3]])}, jax.random.key(0))
            >>> model.counts(state).tolist()
            [[1, 1, 0, 0], [0, 0, 0, 1]]
        """
        return as_seen(state.counts(Storage(self.lattice, len(self.species))))
