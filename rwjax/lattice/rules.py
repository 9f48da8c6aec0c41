"""The rule table: the one statement of a lattice model, from which simulators and equations are derived."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx

from ..core.domain import AXES
from ..core.errors import InputError, choice
from ..core.parameters import Parametrised
from ..core.rules import Sides, sides_of
from .fields import Field, on_sites, varying
from .geometry import Lattice

# A site's state is EMPTY, or 1 + the index of its agent's species.
EMPTY = 0
EMPTY_NAME = "empty"
# The phases of a step on the discrete clock. Any others follow, in the order in which they first appear.
PHASES = ("move", "birth", "death")


class Fate(enum.IntFlag):
    """What becomes of the agents in a rule, besides any change of species."""

    MOVES = 1  # the agent goes to the site ahead
    BEARS = 2  # a new agent appears there
    DIES = 4
    KILLS = 8  # the agent ahead is removed
    SWAPS = 16  # the agent ahead comes to this site


@dataclass(frozen=True)
class Pattern:
    """An agent and its neighbours along one direction, and what the agent and the site ahead become.

    `ahead` is None for a rule that looks at no neighbour. `behind` is the set of states that the site opposite
    may have, or None for any. A wall counts as EMPTY behind an agent, and matches nothing ahead of it; an
    agent that MOVES to an empty site also leaves through an absorbing side.
    """

    agent: int
    becomes: int
    ahead: int | None = None
    ahead_becomes: int | None = None
    behind: frozenset[int] | None = None
    # Without exclusion: the agent has a daughter at its own site.
    splits: bool = False

    @property
    def fate(self) -> Fate:
        leaves = Fate.DIES if self.becomes == EMPTY else Fate(0)
        if self.ahead is None:
            return Fate.BEARS if self.splits else leaves
        if self.ahead == EMPTY:
            return leaves if self.ahead_becomes == EMPTY else Fate.MOVES if leaves else Fate.BEARS
        if (self.becomes, self.ahead_becomes) == (self.ahead, self.agent):
            return Fate.MOVES | Fate.SWAPS
        if leaves and self.ahead_becomes == self.agent != self.ahead:
            return Fate.MOVES | Fate.KILLS
        return leaves | (Fate.KILLS if self.ahead_becomes == EMPTY else Fate(0))

    def change(self, state: int) -> tuple[int, int]:
        """The change in the number of agents in `state`, at the agent's site and at the site ahead."""
        here = (self.becomes == state) * (1 + self.splits) - (self.agent == state)
        return here, (self.ahead_becomes == state) - (self.ahead == state)


class Entry(NamedTuple):
    """A row of the rule table.

    `weights` has the probability in one time step for each of the lattice's directions, or a single one if the
    pattern looks at no neighbour. `crowding` adds that much probability for each agent on the site. Both are
    computed in plain arithmetic, so they may be numbers, tracers or symbols. A weight that varies in space is an
    array over the agent's site. `taxis` is the sensitivity to a signal that the weights do not yet include.
    """

    pattern: Pattern
    weights: tuple[Any, ...]
    phase: str
    crowding: Any = None
    taxis: Any = None


def direction_weights(p: Any, bias: Any, lattice: Lattice, label: str = "") -> tuple[Any, ...]:
    """p(1 + ρ·e)/n for each of the n unit vectors e. With one p for each axis, p is Σ p_k e_k²."""
    vectors = lattice.vectors

    def each(value: Any, name: str) -> list[Any]:
        return value.by_direction(lattice, f"{label}.{name}") if isinstance(value, Field) else [value] * len(vectors)

    def along(vector: Any, name: str, power: int) -> list[Any]:
        if len(vector) != lattice.ndim:
            raise InputError(
                f"{name} has {len(vector)} numbers, but the lattice has {lattice.ndim} axes. Give one for each."
            )
        parts = [each(vector[k], f"{name}.{AXES[k]}") for k in range(lattice.ndim)]
        return [sum(e**power * parts[k][j] for k, e in enumerate(step) if e) for j, step in enumerate(vectors)]

    by_axis = isinstance(p, dict) or bool(getattr(p, "shape", ()))
    shares = [part / len(vectors) for part in (along(as_vector(p), "p", 2) if by_axis else each(p, "p"))]
    if bias is None:
        return tuple(shares)
    return tuple(share * (1 + lean) for share, lean in zip(shares, along(bias, "bias", 1), strict=True))


def as_vector(value: Any) -> Any:
    """Let one number stand for a vector along the only axis."""
    if isinstance(value, dict):
        return list(value.values())
    return (
        [value]
        if value is not None and not isinstance(value, tuple | list) and not getattr(value, "ndim", 0)
        else value
    )


def as_names(names: Any) -> tuple[str, ...] | None:
    return tuple(names) if isinstance(names, tuple | list | set) else None if names is None else (names,)


class Rule(Parametrised):
    """A local rule, such as `Rule("fox + rabbit -> fox + fox", p=0.1)`.

    The first name on each side is the site of the agent that acts. The second, if there is one, is its neighbour
    in a random direction. "empty" is a free site. With probability `p` an agent looks, and if the left side
    matches, the sites are rewritten to the right side.

    Args:
        behind: A further condition: the neighbour opposite holds this species, or one of several, or is "empty".
        bias: As for `Move`.
        phase: On the discrete clock, the phase of the step in which the rule acts: "move", "birth", "death", or
            a name of your own for a later one. The rules of one phase are alternatives for each pick.
        name: The rule's probability is then the parameter `rules.NAME.p`, in place of `rules.INDEX.p`.
    """

    text: str = eqx.field(static=True)
    p: Any = varying(0)
    behind: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True, converter=as_names)
    bias: Any = varying(-1, 1, per_axis=True, default=None, kw_only=True)
    phase: str = eqx.field(static=True, default="other", kw_only=True)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        before, _ = self._sides()
        if before[0] == EMPTY_NAME:
            raise InputError(f"The rule {self.text!r} starts with an empty site. Put the agent that acts first.")
        if len(before) == 1 and (self.behind is not None or self.bias is not None):
            raise InputError(f"The rule {self.text!r} looks in no direction, so it takes neither behind nor bias.")
        if not isinstance(self.phase, str) or not isinstance(self.name, str | None) or self.behind == ():
            raise InputError(f"In the rule {self.text!r}, phase and name must be text, and behind must name a state.")

    def _sides(self) -> Sides:
        return sides_of(
            self.text, 2, "Write one site on each side, as in 'I -> R', or two, as in 'A + empty -> A + A'."
        )

    def entries(self, species: Sequence[str], lattice: Lattice, label: str = "rule") -> list[Entry]:
        names = [EMPTY_NAME, *species]

        def state(name: str) -> int:
            return names.index(choice(f"state in the rule {self.text!r}:", name, names))

        before, after = ([state(name) for name in side] for side in self._sides())
        if len(before) == 1:
            return [Entry(Pattern(before[0], after[0]), (on_sites(self.p, lattice, f"{label}.p"),), self.phase)]
        behind = None if self.behind is None else frozenset(map(state, self.behind))
        pattern = Pattern(before[0], after[0], before[1], after[1], behind)
        return [Entry(pattern, direction_weights(self.p, as_vector(self.bias), lattice, label), self.phase)]


def by_phase(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """The entries of each phase that has any, in the order of a step."""
    phases: dict[str, list[Entry]] = {name: [] for name in PHASES}
    for entry in entries:
        phases.setdefault(entry.phase, []).append(entry)
    return {name: group for name, group in phases.items() if group}
