"""What a `LatticeModel` refuses, beyond the range of each single number.

A `RuleTable` has an *entry* for each thing that an agent can do. Its `pattern` says which sites it reads, its `weights`
are its probabilities in one step by direction, and its `response` is any factor for the number of neighbours. A step of
the discrete clock has *phases*, such as "move" and "birth", whose entries are alternatives for an agent.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.errors import InputError, choice, unknown
from ..core.parameters import Range
from ..core.rules import can_name_a_species
from ..ensemble.odds import ROUND_OFF
from ..space.sites.fields import Field, check_fields, check_range
from ..space.sites.geometry import Lattice
from .mechanisms import MECHANISMS, Part
from .patterns import EMPTY_NAME, PHASES, by_phase
from .rules import Rule
from .selection import largest_total
from .signals import Signal
from .table import RuleTable

# A set of states, with the empty one and those of the sides, must fit the bits of one word.
MOST_SPECIES = 16


def check_species(names: Sequence[str]) -> None:
    """Refuse too many names, repeated ones, and those that rules could not refer to."""
    if not 0 < len(names) <= MOST_SPECIES or len(set(map(str, names))) < len(names):
        raise InputError(f"species must list from 1 to {MOST_SPECIES} different names, not {list(names)}.")
    for name in names:
        if not can_name_a_species(name) or name == EMPTY_NAME:
            raise InputError(
                f"{name!r} cannot name a species, because rules and parameters could not refer to it. "
                f"Choose a name other than {EMPTY_NAME!r}, without '+', '->' or '.'."
            )


def check_mechanisms(arguments: Mapping[str, object], species: Sequence[str]) -> None:
    """Refuse a `move`, `birth`, `death` or `source` that is of the wrong class, or is for an unknown species."""
    for field, given in arguments.items():
        kind = MECHANISMS[field]
        by_species = given if isinstance(given, dict) else {species[0]: given}
        for name, mechanism in by_species.items():
            if name not in species:
                raise unknown(f"species under {field}:", name, species)
            if not isinstance(mechanism, kind | None):
                raise InputError(f"{field} takes {kind.__name__}(p=...), or a dict of them, not {mechanism!r}.")


def check_rules(rules: Sequence[Rule], species: Sequence[str], lattice: Lattice, exclusion: bool) -> None:
    """Refuse what is no rule, one that needs exclusion where there is none, and two with one name."""
    for rule in rules:
        if not isinstance(rule, Rule):
            raise InputError(f"rules takes a list of Rule, such as [Rule('a -> b', p=0.1)], not {rule!r}.")
        if not exclusion and rule.entries(species, lattice)[0].pattern.ahead is not None:
            raise InputError(
                f"The rule {rule.text!r} reads a neighbouring site, which needs exclusion. Set exclusion to "
                "true, or use Move, Birth, Death and rules of one site."
            )
    names = [rule.name or str(k) for k, rule in enumerate(rules)]
    if len(set(names)) < len(names):
        raise InputError("Two rules have the same name. Give each its own.")


def check_space(parts: Sequence[Part], signal: object, species: Sequence[str], lattice: Lattice) -> None:
    """Refuse a Field or a signal that does not suit the lattice, and chemotaxis without a signal."""
    # A part is one rule or mechanism, as it was `given`. Its Fields must stay within their parameters' ranges.
    for part in parts:
        check_fields(part.given, lattice, part.label)
    # A Field is a number that varies in space, and so a fixed signal. A Signal diffuses.
    if not isinstance(signal, Field | Signal | None):
        raise InputError(f"signal takes a Field, or a Signal if it diffuses, not {signal!r}.")
    if signal is None and any(getattr(part.given, "chemotaxis", None) is not None for part in parts):
        raise InputError("chemotaxis needs a signal to follow. Give the model one: a Field, or a Signal.")
    if isinstance(signal, Field):
        check_range(signal.on(lattice, "signal"), Range(), "signal")  # Any finite values will do.
    if isinstance(signal, Signal):
        check_fields(signal, lattice, "signal")
        for name in signal.species or ():
            choice("species under signal:", name, species)
        # The continuum limit lists the signal among the species, under this name.
        if "signal" in species:
            raise InputError("A model with a Signal cannot have a species named 'signal'. Rename the species.")


def check_neighbours(parts: Sequence[Part], species: Sequence[str], lattice: Lattice, exclusion: bool) -> None:
    """Refuse a response to neighbours without exclusion, or with values that are no factors."""
    for part in parts:
        neighbours = getattr(part.given, "neighbours", None)
        if neighbours is None:
            continue
        if not exclusion:
            raise InputError(
                f"{part.label}.neighbours counts occupied sites, which needs exclusion. Set exclusion to true, or "
                "let agents compete by Death(crowding=...)."
            )
        neighbours.check(lattice, species, part.label)


def check_biases(table: RuleTable) -> None:
    """Refuse a bias whose components are each in range, but which is too strong along a slanting step."""
    slanting = [entry for entry in table.entries if table.lattice.hexagonal or entry.pattern.reach is not None]
    if any(np.min(weight) < 0 for entry in slanting for weight in entry.weights):
        raise InputError(
            "bias makes a step's probability negative. On a hexagonal lattice or with a radius, keep its length "
            "below 1."
        )


def check_totals(table: RuleTable, arguments: Mapping[str, object], rules: Sequence[Rule]) -> None:
    """Refuse a phase of the discrete clock whose probabilities can add up to more than 1.

    The error names what to lower, among the `arguments` `move`, `birth`, `death` and `source`, and the `rules`.
    """
    for phase, entries in by_phase(table.entries).items():
        total = largest_total(table, entries)
        if total <= 1 + ROUND_OFF:
            continue
        # The phase None is that of the sources.
        name = "source" if phase is None else phase
        culprits = [f"{name}.p"] if phase in (*PHASES, None) and arguments[name] is not None else []
        culprits += [f"the p of {rule.text!r}" for rule in rules if rule.phase == phase]
        # A negative adhesion raises the probability of a move that has an agent behind it.
        if any(entry.pattern.behind for entry in entries):
            culprits.append("the repulsion")
        if any(entry.response for entry in entries):
            culprits.append("neighbours.response")
        also = " (chemotaxis can double it)" if phase == "move" and table.signal is not None else ""
        if phase is None:
            what = "a site's probability of gaining an agent"
        else:
            what = f"an agent's probability of acting in the {phase!r} phase"
        raise InputError(
            f"In one step {what} can reach {total:.6g}, but a probability cannot exceed 1. "
            f"Lower {' or '.join(culprits)}{also}. To keep the rates, shorten time_step and every p alike, or set "
            "clock to 'continuous', where p may exceed 1."
        )
