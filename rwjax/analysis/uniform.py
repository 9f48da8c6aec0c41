"""Any equation as ODEs for a population that is the same everywhere, far from any wall.

Every equation already keeps one cell along an axis on which nothing can vary. So its sides are made periodic, it is
given a uniform start, and what it discretises to is flattened into a vector.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..continuum.equation import Equation, System
from ..core.compiling import bounded_jit
from ..core.domain import AXES, Domain
from ..core.errors import InputError
from ..core.layout import Layout
from ..core.schedule import is_scheduled
from ..core.trees import replaced
from ..core.types import Keywords, Values
from ..space.sites.geometry import Lattice
from ..space.sites.thin import thin_axes
from ..starts import Uniform

Tree = TypeVar("Tree")
Box = TypeVar("Box", Domain, Lattice)

# `discretise` is told the times of a solve. Those of an equation that has steady states change nothing.
ANY_TIMES = np.ones(1)
# The Jacobian is a dense matrix, whose eigenvalues take seconds at this size.
_MOST_UNKNOWNS = 1500
# An equation of more unknowns than this is taken to follow more than the amounts of its species.
_MOST_AMOUNTS = 32
# States are evaluated in batches of one size, so that there is one compilation.
_BATCH = 256


def without_walls(equation: Tree) -> Tree:
    """The equation with periodic sides. Along a thin axis every site touches a wall, so those walls stay."""

    def periodic(box: Box) -> Box:
        thin = thin_axes(box) if isinstance(box, Lattice) else ()
        sides = (own if axis in thin else ("periodic", "periodic") for axis, own in enumerate(box.boundary))
        # A constructor would refuse a periodic hexagonal lattice of an odd length, which is harmless here.
        box = copy.copy(box)
        object.__setattr__(box, "boundary", tuple(sides))
        return box

    return replaced(replaced(equation, Domain, periodic), Lattice, periodic)


def domain_of(equation: object) -> Domain | None:
    """The box of an equation that has one."""
    found: list[Domain] = []

    def note(box: Box) -> Box:
        found.append(box.domain if isinstance(box, Lattice) else box)
        return box

    replaced(replaced(equation, Domain, note), Lattice, note)
    return found[0] if found else None


def require_constant(equation: Equation[object]) -> None:
    """Refuse an equation that changes with time."""
    if is_scheduled(equation):
        raise InputError(
            "The equation follows a schedule, so it has no steady states. Ask for those of rw.at_time(equation, time)."
        )
    if equation.timed:
        raise InputError("The equation's terms depend on t, so it has no steady states. Make t a parameter instead.")


def evened(equation: Equation[object], start: object) -> object:
    """A start with the same mean density of each species everywhere. None gives the empty start."""
    if start is None:
        return {}
    system = equation.discretise(start, ANY_TIMES)
    if "profile" not in (layouts := system.layouts()):
        return start
    means = np.mean(system.observe(jax.tree.map(jnp.asarray, system.initial()))["profile"], axis=1)
    return _uniform_start(layouts, means)


def species_in(layouts: Mapping[str, Layout]) -> list[str]:
    return [str(name) for name in np.asarray(layouts["population"].coords["species"])]


def _uniform_start(layouts: Mapping[str, Layout], densities: Values) -> dict[str, Uniform]:
    return {name: Uniform(density=float(u)) for name, u in zip(species_in(layouts), densities, strict=True)}


def flat(state: object) -> Array:
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state))[0]


def unflattener(system: System[Tree]) -> Callable[[Array], Tree]:
    """The inverse of `flat`, for the states of a system."""
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), system.initial()))[1]


def _rate(system: System[object], y: Array) -> Array:
    return flat(system.rate(jnp.zeros(()), unflattener(system)(y)))


@bounded_jit
def _rates(system: System[object], states: Array) -> Array:
    return jax.vmap(functools.partial(_rate, system))(states)


@bounded_jit
def _jacobians(system: System[object], states: Array) -> Array:
    return jax.vmap(jax.jacfwd(functools.partial(_rate, system)))(states)


@bounded_jit
def _observed(system: System[object], y: Values) -> Mapping[str, Values]:
    return system.observe(unflattener(system)(jnp.asarray(y)))


def _in_batches(function: Callable[[np.ndarray], Array], states: np.ndarray, size: int) -> np.ndarray:
    """A function of the rows of `states`, taken `size` rows at a time. Repeats fill up the last batch."""
    padded = np.resize(states, (math.ceil(len(states) / size) * size, states.shape[1]))
    return np.concatenate([function(padded[k : k + size]) for k in range(0, len(padded), size)])[: len(states)]


class UniformODEs:
    """dy/dt = F(y), where the vector y is the whole state of an equation `without_walls` from a uniform start.

    Attributes:
        start: The state of that start.
        layouts: The results that a state has, without their axes of space.
        is_plain: Whether y is no more than the amounts in the results. If not, it also has such things as pairs or
            classes of nodes, and a vector that is taken at random is no state that agents could have.
    """

    def __init__(self, equation: Equation[object], start: object, options: Keywords) -> None:
        """Discretise the equation, and refuse one that follows single agents, varies in space or is too large."""
        self.equation, self.options = equation, options
        self.system = equation.discretise(start, ANY_TIMES, **options)
        # Each result's name, with its dimensions and their coordinates. "msd" is a mean squared displacement.
        self._layouts = self.system.layouts()
        if "population" not in self._layouts or "msd" in self._layouts:
            raise InputError(
                "This equation follows single agents, whose displacements are never steady. Use the model's "
                "continuum() or mean_field()."
            )
        self.start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.system.initial())], dtype=float)
        self.size = len(self.start)
        # A profile is a density averaged over all axes but x, so beside a uniform density it says nothing new.
        self.layouts = {
            name: Layout({dim: at for dim, at in layout.coords.items() if dim not in AXES}, layout.description)
            for name, layout in self._layouts.items()
            if name != "profile" or "density" not in self._layouts
        }
        # An arbitrary state, on which to test what the results show of y.
        somewhere = np.random.default_rng(0).uniform(0.1, 0.5, self.size)
        self._require_uniform(somewhere)
        if self.size > _MOST_UNKNOWNS:
            raise InputError(
                f"This equation has {self.size:,} unknowns, and its steady states can be found for up to "
                f"{_MOST_UNKNOWNS:,}. Follow fewer pairs, as with pair(cutoff=5) on a lattice or nodes=128 off it, or "
                "use mean_field()."
            )
        self.is_plain = self.size <= _MOST_AMOUNTS and self._amounts_tell_all(somewhere)

    def rates(self, states: np.ndarray) -> np.ndarray:
        """F for each row."""
        return _in_batches(functools.partial(_rates, self.system), states, _BATCH if self.is_plain else _BATCH // 16)

    def jacobians(self, states: np.ndarray) -> np.ndarray:
        """∂F/∂y for each row."""
        return _in_batches(functools.partial(_jacobians, self.system), states, _BATCH if self.is_plain else 1)

    def results(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """The results of one state, shaped as in `layouts`."""
        observed = _observed(self.system, y)
        first_cell = {
            name: tuple(0 if dim in AXES else slice(None) for dim in self._layouts[name].dims) for name in self.layouts
        }
        return {name: np.asarray(observed[name])[index] for name, index in first_cell.items()}

    def amounts(self, y: np.ndarray) -> np.ndarray:
        """The results that are one number, or one for each species, in one vector."""
        results = self.results(y)
        return np.concatenate([np.ravel(results[k]) for k, own in self.layouts.items() if {*own.dims} <= {"species"}])

    def has_room_for(self, y: np.ndarray) -> bool:
        """Whether the equation could start from these densities, which it cannot if they overfill a lattice."""
        densities = self.results(y).get("density")
        if densities is None or densities.min() < 0:
            return True
        try:
            self.equation.discretise(_uniform_start(self._layouts, densities * (1 - 1e-9)), ANY_TIMES, **self.options)
        except InputError:
            return False
        return True

    def _require_uniform(self, y: np.ndarray) -> None:
        """An equation keeps several cells only if something makes them differ."""
        for name, values in _observed(self.system, y).items():
            space = tuple(k for k, dim in enumerate(self._layouts[name].dims) if dim in AXES)
            if space and np.ptp(np.asarray(values), axis=space).any():
                raise InputError(
                    "The equation is not the same everywhere, so it has no uniform states. A term or a rate that "
                    "depends on position does that, and so do obstacles, an uneven signal, a growing domain and a "
                    "lattice that is two sites wide. Remove it, or use solve to see where the solution settles."
                )

    def _amounts_tell_all(self, y: np.ndarray) -> bool:
        """Whether the amounts in the results determine the state y, which is so if their Jacobian has full rank."""
        here = self.amounts(y)
        changes = np.array([self.amounts(y + step) - here for step in 0.1 * np.eye(self.size)])
        sizes = np.abs(changes).max(axis=0)
        return bool(np.linalg.matrix_rank(changes / np.where(sizes > 0, sizes, 1), tol=1e-8) == self.size)
