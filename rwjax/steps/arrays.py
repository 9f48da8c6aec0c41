"""`AgentArrays`: where the state of a `StepModel` keeps its agents.

A *slot* is a row of those arrays, which holds one agent or is empty.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..core.domain import Domain
from ..core.errors import InputError, unknown
from ..core.functions import UserFunction
from ..core.layout import AGENT
from ..core.parameters import as_tuple
from ..core.types import is_array
from ..space.sites.geometry import Lattice

# The key, field or index of an array in a state, or a function that gives the array.
Selector: TypeAlias = str | int | Callable[[PyTree], ArrayLike]


def _selector(name: str, given: Selector | None) -> Selector | None:
    if isinstance(given, bool) or not (isinstance(given, str | int | None) or callable(given)):
        raise InputError(
            f"AgentArrays.{name} must be the key, field or index of an array in the state, or a function of the "
            f"state, not {given!r:.80}."
        )
    return UserFunction(given) if callable(given) else given


class AgentArrays(eqx.Module):
    """Which arrays of a [`StepModel`][rwjax.StepModel]'s state hold its agents.

    With it, the general observables and the pictures of `rw.plot` work for that model. Give `positions` or
    `occupancy`. Each array is named by its key, field or index in the state, or by a function of the state.

    A run stops with an error if what it observes contradicts this description, as an agent outside the space does.

    Args:
        space: A [`Domain`][rwjax.Domain] or a [`Lattice`][rwjax.Lattice].
        positions: An array with a row for each slot, or on a line a number for each. In a domain these are
            coordinates, and on a lattice the indices of sites. Along a periodic axis they are wrapped for you.
        occupancy: On a lattice, an array of its shape with the number of agents at each site. With several species it
            has a leading axis for them, or else holds 0 where a site is empty, 1 for the first species, and so on.
        alive: With `positions`, whether each slot holds an agent. By default all do.
        species: The names of the species, if there are several.
        species_index: With `positions` and several species, that of each slot's agent, counted from 0.
        exclusion: On a lattice, whether a site holds one agent at most.
        tracked: Whether each agent keeps its slot for life, which [`MSD`][rwjax.observe.MSD] and
            [`Tracks`][rwjax.observe.Tracks] need. A slot may be used again once it has been empty after a step.
        unwrapped: Whether `positions` run on across periodic sides. If not, an agent that is tracked is taken to go
            the shorter way round, and must move by less than a third of the side in a step.

    Examples:
        Brownian particles on a ring, whose mean squared displacement grows by 0.25 in each step:

        >>> import jax
        >>> def step(state, key, parameters):
        ...     return {"x": (state["x"] + 0.5 * jax.random.normal(key, (500,))) % 20}
        >>> ring = rw.Domain(x=(0, 20), boundary="periodic")
        >>> model = rw.StepModel(step, agents=rw.AgentArrays(ring, positions="x", tracked=True))
        >>> runs = rw.simulate(model, {"x": np.zeros(500)}, [0, 4, 8], observe=rw.observe.MSD())
        >>> print(runs.msd.values.round(1))
        [0. 1. 2.]
    """

    space: Domain | Lattice = eqx.field(static=True)
    positions: Selector | None = eqx.field(static=True)
    occupancy: Selector | None = eqx.field(static=True)
    alive: Selector | None = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    species_index: Selector | None = eqx.field(static=True)
    exclusion: bool = eqx.field(static=True)
    tracked: bool = eqx.field(static=True)
    unwrapped: bool = eqx.field(static=True)

    def __init__(
        self,
        space: Domain | Lattice,
        *,
        positions: Selector | None = None,
        occupancy: Selector | None = None,
        alive: Selector | None = None,
        species: str | Sequence[str] = AGENT,
        species_index: Selector | None = None,
        exclusion: bool = True,
        tracked: bool = False,
        unwrapped: bool = False,
    ) -> None:
        self.space, self.species = space, as_tuple(species)
        self.positions, self.occupancy = _selector("positions", positions), _selector("occupancy", occupancy)
        self.alive, self.species_index = _selector("alive", alive), _selector("species_index", species_index)
        self.exclusion, self.tracked, self.unwrapped = bool(exclusion), bool(tracked), bool(unwrapped)

    def __check_init__(self) -> None:
        # Equinox calls this method after `__init__`.
        if not isinstance(self.space, Domain | Lattice):
            raise InputError(f"AgentArrays takes a Domain or a Lattice first, not {self.space!r:.80}.")
        names = self.species
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(f"AgentArrays.species must be distinct names, not {names!r:.80}.")
        if (self.positions is None) == (self.occupancy is None):
            raise InputError("AgentArrays takes either positions or occupancy. Give one of them.")
        if self.occupancy is None:
            if (len(names) > 1) != (self.species_index is not None):
                raise InputError(
                    "With positions, several species and species_index go together. Give both, or neither."
                )
        elif not isinstance(self.space, Lattice):
            raise InputError("AgentArrays.occupancy is that of the sites of a Lattice. Give one, or give positions.")
        elif self.alive is not None or self.species_index is not None or self.tracked or self.unwrapped:
            raise InputError("alive, species_index, tracked and unwrapped describe slots. Give positions with them.")

    @property
    def domain(self) -> Domain:
        return self.space.domain if isinstance(self.space, Lattice) else self.space

    def read(self, name: str, state: object, shapes: Sequence[tuple[int, ...]] = ()) -> Array:
        """The array of a state that the argument `name` selects. It must have one of the `shapes`, if any are given."""
        selector: Selector = getattr(self, name)
        array = selector(state) if callable(selector) else _entry(name, state, selector)
        if not is_array(array):
            raise InputError(f"AgentArrays.{name} gives a {type(array).__name__}. Let it give one array of the state.")
        if shapes and array.shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise InputError(f"AgentArrays.{name} gives an array of shape {array.shape}, but it must be {wanted}.")
        return jnp.asarray(array)


def _entry(name: str, state: object, key: str | int) -> object:
    if isinstance(state, Mapping):
        entries = dict(state)
    elif isinstance(state, tuple | list):
        entries = dict(enumerate(state)) | dict(zip(getattr(state, "_fields", ()), state, strict=False))
    elif is_array(state):
        raise InputError(f"AgentArrays.{name} is {key!r}, but the state is one array. Give lambda state: state.")
    else:
        entries = vars(state)
    if key not in entries:
        raise unknown(f"entry of the state, in AgentArrays.{name}:", key, map(str, entries))
    return entries[key]
