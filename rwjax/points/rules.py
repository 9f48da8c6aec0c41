"""The statement of a `PointModel`, from which its simulator and its equations are derived."""

from collections.abc import Mapping, Sequence

import equinox as eqx

from ..core.errors import InputError
from ..core.layout import AGENT
from ..core.parameters import as_dict, as_tuple
from .box import BoxModel
from .mechanisms import Birth, Change, Death, Event, Move, check_species, species_index


class PointRules(BoxModel):
    """The species of a `PointModel`, and what can happen to their agents."""

    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True, converter=as_tuple)
    """The names of the species, in the order in which results list them."""
    birth: Birth | Mapping[str, Birth] | None = eqx.field(default=None, kw_only=True, converter=as_dict)
    death: Death | Mapping[str, Death] | None = eqx.field(default=None, kw_only=True, converter=as_dict)
    move: Move | Mapping[str, Move] | None = eqx.field(default=None, kw_only=True, converter=as_dict)
    changes: Sequence[Change] = eqx.field(default=(), kw_only=True, converter=as_tuple)

    def __check_init__(self) -> None:
        check_species(self.species)
        self.events()

    def events(self) -> tuple[Event, ...]:
        """Everything that can happen: the births, deaths and moves, each in the order of the species, then the changes.

        An `Event` is one mechanism for one species, with species given by their indices. A mechanism that is not in a
        dict applies to every species. Making the list also checks the mechanisms.
        """
        events = []
        for key, kind in (("birth", Birth), ("death", Death), ("move", Move)):
            given = getattr(self, key)
            if given is None:
                continue
            each = given if isinstance(given, dict) else dict.fromkeys(self.species, given)
            for name in sorted(each, key=lambda name: species_index(f"species in {key}", name, self.species)):
                if not isinstance(each[name], kind):
                    raise InputError(f"{key} takes a rw.points.{kind.__name__}, or a dict of them by species.")
                events.append(each[name].event(self.species.index(name), self.species))
        for change in self.changes:
            if not isinstance(change, Change):
                raise InputError('changes takes a list such as [rw.points.Change("S", "I", rate=0.1)].')
            if sum(getattr(other, "name", None) == change.name for other in self.changes) > 1:
                raise InputError(f"The change from {change.source!r} to {change.target!r} is given twice. Merge them.")
            source = species_index("source of a change", change.source, self.species)
            events.append(change.event(source, self.species))
        return tuple(events)

    def _heading(self) -> str:
        return f"{super()._heading()} of {', '.join(self.species)}"
