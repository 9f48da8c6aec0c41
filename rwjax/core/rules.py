"""The text of a rule, such as "S + I -> E + I", which lattices and networks write alike."""

import re
from typing import NamedTuple

from .errors import InputError

_ARROW = re.compile("->|→")


class Sides(NamedTuple):
    """The state of each of a rule's sites or nodes."""

    before: tuple[str, ...]
    after: tuple[str, ...]


def sides_of(text: object, most: int, remedy: str) -> Sides:
    """Read a rule that has the same number of names on each side, and `most` at the most. An error ends in `remedy`."""
    halves = _ARROW.split(text) if isinstance(text, str) else []
    sides = [tuple(name.strip() for name in half.split("+")) for half in halves]
    if len(sides) != 2 or len(sides[0]) != len(sides[1]) or len(sides[0]) > most or "" in sides[0] + sides[1]:
        raise InputError(f"Cannot read the rule {repr(text)[:200]}. {remedy}")
    return Sides(*sides)


def can_name_a_species(name: object) -> bool:
    """Whether rules and the names of parameters could refer to a species of this name."""
    if not isinstance(name, str):
        return False
    return bool(name) and name == name.strip() and not _ARROW.search(name) and "+" not in name and "." not in name
