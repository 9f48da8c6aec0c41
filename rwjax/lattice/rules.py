"""`Rule`: any local rule, written as text, and how a probability is shared among directions."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np

from ..core.domain import AXES
from ..core.errors import InputError, choice
from ..core.parameters import Parametrised
from ..core.rules import Sides, sides_of
from ..core.types import Converted, Term
from ..space.sites.fields import Field, OptionalVaryingPerAxis, Spatial, SpatialVector, Varying, on_sites, varying
from ..space.sites.geometry import Lattice
from ..space.sites.neighbourhoods import require_room
from .patterns import EMPTY_NAME, Entry, Pattern
from .responses import Neighbours, neighbours_field

# The most sites that a rule can read. Each is a load in every attempt, and a factor in each term of the equations.
LONGEST_LINE = 5


def direction_weights(
    p: SpatialVector, bias: SpatialVector | None, lattice: Lattice, label: str, steps: np.ndarray
) -> tuple[Term, ...]:
    """The probability of each of n `steps`: p(1 + ρ·e)/n, where e is its unit vector and ρ the `bias`.

    `steps` has a row for each offset. A `Field` is a number that varies from site to site, and makes the results arrays
    over the sites. With one p for each axis, p stands for Σ p_k e_k². `label` begins the parameters' names in errors.
    """
    # Each step's unit vector e, from its true length in space. On hexagons that differs from its offset.
    vectors = [
        vector if math.isclose(length := math.hypot(*vector), 1) else [part / length for part in vector]
        for vector in lattice.vectors(steps)
    ]

    def each(value: Spatial, name: str) -> list[Term]:
        """A number or a Field, for each step."""
        return value.by_step(lattice, f"{label}.{name}", steps) if isinstance(value, Field) else [value] * len(steps)

    def along(given: SpatialVector, name: str, power: int) -> list[Term]:
        """Σ v_k e_k^power for each step, where v is the vector that is given."""
        if len(vector := _components(given)) != lattice.ndim:
            raise InputError(
                f"{name} has {len(vector)} numbers, but the lattice has {lattice.ndim} axes. Give one for each."
            )
        parts = [each(vector[k], f"{name}.{AXES[k]}") for k in range(lattice.ndim)]
        return [sum(e**power * parts[k][j] for k, e in enumerate(step) if e) for j, step in enumerate(vectors)]

    # A dict or a vector has one p for each axis.
    by_step = along(p, "p", 2) if isinstance(p, dict) or getattr(p, "ndim", 0) > 0 else each(p, "p")
    shares = [part / len(vectors) for part in by_step]
    if bias is None:
        return tuple(shares)
    return tuple(share * (1 + tilt) for share, tilt in zip(shares, along(bias, "bias", 1), strict=True))


def _components(value: SpatialVector) -> list[Spatial]:
    """A vector's entry for each axis. One number stands for a vector along the only axis."""
    if isinstance(value, dict):
        return list(value.values())
    return [value] if isinstance(value, Field) or not np.ndim(value) else list(value)


# The type of a field that holds one name or several.
Names: TypeAlias = Converted[tuple[str, ...] | None, str | Sequence[str] | set[str] | None]


def as_names(names: str | tuple[str, ...] | list[str] | set[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    return tuple(names) if isinstance(names, tuple | list | set) else (names,)


class Rule(Parametrised):
    """Any local rule on a lattice, written as the states of some sites before and after.

    The first name on each side is the site of the agent that acts. Up to four more are the sites along a line from
    it, in a random direction. With probability p an agent looks, and if the left side matches, the sites are
    rewritten to the right side. A rule of more than one site needs exclusion.

    Args:
        text: Such as "red -> green", "fox + hare -> fox + fox", or the push "a + a + empty -> empty + a + a". Each
            name is a species of the model, or "empty" for a free site.
        p: The probability of looking in one time step, in all directions together, or a [`Field`][rwjax.Field].
        behind: A further condition: the neighbour opposite holds this species, or one of several, or is "empty".
        bias: As for [`Move`][rwjax.Move]. By default all directions are equally likely.
        phase: On the discrete clock, the phase of the step in which the rule acts: "move", "birth", "death", or any
            other name for a later one. The rules of one phase are alternatives for each pick.
        name: The rule's probability is then the parameter `rules.NAME.p`, in place of `rules.INDEX.p`.
        neighbours: A factor on p for the number of occupied sites near the agent; see
            [`Neighbours`][rwjax.Neighbours].

    Examples:
        >>> rules = [rw.Rule("I + S -> I + I", 0.4, name="infect"), rw.Rule("I -> S", 0.1, name="recover")]
        >>> model = rw.LatticeModel(rw.Lattice((10, 10), boundary="periodic"), species=["S", "I"], rules=rules)
        >>> rw.parameters(model)
        {'rules.infect.p': 0.4, 'rules.recover.p': 0.1}
        >>> start = {"S": rw.Uniform(density=0.9), "I": rw.Uniform(density=0.1)}
        >>> rw.solve(model.mean_field(), start, [100]).population.values.ravel().round()
        array([25., 75.])
    """

    text: str = eqx.field(static=True)
    p: Varying = varying(0)
    behind: Names = eqx.field(static=True, default=None, kw_only=True, converter=as_names)
    bias: OptionalVaryingPerAxis = varying(-1, 1, per_axis=True, default=None, kw_only=True)
    phase: str = eqx.field(static=True, default="other", kw_only=True)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    neighbours: Neighbours | None = neighbours_field()

    def __check_init__(self) -> None:
        before, _ = self._sides()
        if before[0] == EMPTY_NAME:
            raise InputError(f"The rule {self.text!r} starts with an empty site. Put the agent that acts first.")
        if len(before) == 1 and (self.behind is not None or self.bias is not None):
            raise InputError(f"The rule {self.text!r} looks in no direction, so it takes neither behind nor bias.")
        if not isinstance(self.phase, str) or not isinstance(self.name, str | None) or self.behind == ():
            raise InputError(f"In the rule {self.text!r}, phase and name must be text, and behind must name a state.")

    def _sides(self) -> Sides:
        remedy = f"Write the same number of sites on each side, from 1 to {LONGEST_LINE}"
        return sides_of(self.text, LONGEST_LINE, f"{remedy}, as in 'I -> R' or 'A + empty -> A + A'.")

    def entries(self, species: Sequence[str], lattice: Lattice, label: str = "rule") -> list[Entry]:
        """The rule's one row of the rule table, in a list. `label` begins the names of its parameters.

        The row has the pattern of states, its probability in each direction, and any factor for the number of
        neighbours. A state is 0 for an empty site, and otherwise 1 + the index of a species.
        """
        names = [EMPTY_NAME, *species]

        def state(name: str) -> int:
            return names.index(choice(f"state in the rule {self.text!r}:", name, names))

        before, after = ([state(name) for name in side] for side in self._sides())
        response = None if self.neighbours is None else self.neighbours.on(lattice, species, label)
        if len(before) == 1:
            weights = (on_sites(self.p, lattice, f"{label}.p"),)
            return [Entry(Pattern(before[0], after[0]), weights, self.phase, response=response)]
        # The line must not reach round a periodic axis to the agent's own site.
        require_room(lattice, len(before) - 1, f"The rule {self.text!r}")
        behind = None if self.behind is None else frozenset(map(state, self.behind))
        further = tuple(zip(before[2:], after[2:], strict=True))
        # The states before and after of the agent's site, then of the site ahead, and in `further` of the rest.
        pattern = Pattern(before[0], after[0], before[1], after[1], behind, further=further)
        shares = direction_weights(self.p, self.bias, lattice, label, lattice.directions)
        return [Entry(pattern, shares, self.phase, response=response)]
