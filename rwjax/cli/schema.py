"""The parts from which the tables of a scenario are declared. Nothing here imports JAX, but to read a schedule."""

import contextlib
import dataclasses
import inspect
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from ..core.errors import InputError, unknown


def keyword(text: str) -> str:
    """A key or a keyword without regard to letter case, full-width letters or stray spaces."""
    return unicodedata.normalize("NFKC", text).strip().lower()


def snake(text: str) -> str:
    """A `keyword` with underscores for hyphens and spaces."""
    return re.sub(r"[-\s]+", "_", keyword(text))


def listed(value: Any) -> Any:
    """One item where a list is expected stands for a list of it."""
    return value if isinstance(value, list | tuple) else [value]


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"Give a number, not {str(value).lower()}.")
    return value


def _keywords(value: Any) -> Any:
    return [_keywords(v) for v in value] if isinstance(value, list) else keyword(value) if type(value) is str else value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Numbers = Annotated[list[Number], BeforeValidator(listed)]
OneOrEach = Annotated[Numbers, AfterValidator(lambda values: values[0] if len(values) == 1 else tuple(values))]
Names = Annotated[list[str], BeforeValidator(listed)]
Keyword = Annotated[str, AfterValidator(keyword)]
# Words, in lists of any depth, as for `boundary`. The library checks them.
Keywords = Annotated[Any, AfterValidator(_keywords)]


# Keys that take numbers, but are no parameters: they lay out space, time or a graph.
_UNSCHEDULED = {"size", "origin", "spacing", "x", "y", "z", "centre", "time_step", "values", "angles"}
_UNSCHEDULED |= {"degree", "rewiring", "weights"}


@dataclasses.dataclass(frozen=True, repr=False)
class Scheduled:
    """What `{ schedule = [[0, 0.05], [24, 0.0]] }` is read as: the library's schedule, and its first value."""

    schedule: object
    first: float | list[float]

    def __repr__(self) -> str:
        return "a schedule"


def with_schedules(key: str, value: Any) -> Any:
    """A table of a scenario, with a `Scheduled` for each schedule in it. Only those import the library."""
    if isinstance(value, list):
        return [with_schedules(f"{key}[{k}]", v) if isinstance(v, dict) else v for k, v in enumerate(value, 1)]
    if not isinstance(value, dict):
        return value
    # A species may have that name too, and then holds a table.
    rows = next((v for name, v in value.items() if keyword(name) == "schedule" and not isinstance(v, dict)), None)
    if rows is None:
        return {name: with_schedules(f"{key}.{name}", own) for name, own in value.items()}
    from ..core.schedule import Schedule

    with located(key):
        if len(value) > 1 or key == "model":
            raise InputError("A schedule stands alone, as a key's value: p = { schedule = [[0, 0.05], [24, 0.0]] }.")
        try:
            pairs = TypeAdapter(list[tuple[Number, Number | list[Number]]]).validate_python(rows)
        except ValidationError:
            raise InputError("A schedule lists pairs of a time and a value, such as [[0, 0.05], [24, 0.0]].") from None
        return Scheduled(Schedule(pairs), pairs[0][1])


class Section(BaseModel):
    """A table of a scenario. A key that is not a field is refused, with the nearest match."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="wrap")
    @classmethod
    def _with_schedules(cls, table: Any, validate: Callable[[Any], "Section"]) -> "Section":
        """A key that takes numbers may hold a schedule, and the library says whether that parameter can change."""
        found = {k: v for k, v in table.items() if isinstance(v, Scheduled)} if isinstance(table, dict) else {}
        if not found:
            return validate(table)
        section = validate(table | {key: own.first for key, own in found.items()})
        for key in map(snake, found):
            if key in _UNSCHEDULED or not all(type(number) is float for number in listed(getattr(section, key))):
                raise InputError(f"{key} cannot follow a schedule. Give one value.")
        return section.model_copy(update={snake(key): own.schedule for key, own in found.items()})

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        found: dict[str, Any] = {}
        for key, value in table.items():
            if snake(key) not in cls.model_fields and cls.model_config.get("extra") != "allow":
                raise unknown("key", key, cls.model_fields)
            if snake(key) in found:
                raise InputError(f"The key {snake(key)!r} is given twice. Remove one.")
            found[snake(key)] = value
        return found

    def given(self, *omit: str) -> dict[str, Any]:
        """The keys that the file gives, so that the defaults are the library's own."""
        return {key: value for key, value in self if key in self.model_fields_set and key not in omit}


class Entry(Section):
    """An entry of a list such as `observe`: a name, or a table of a name and options."""

    model_config = ConfigDict(extra="allow")
    name: Annotated[str, AfterValidator(snake)]

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, entry: Any) -> Any:
        return {"name": entry} if isinstance(entry, str) else entry

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


def per_species(section: Any) -> Callable[[Any], Any]:
    """A validator for a table that is given once, or as one sub-table for each species.

    Declare the field as `Annotated[Any, PlainValidator(per_species(MoveSection))]`.
    """

    def is_table(value: Any) -> bool:
        return bool(value == {} or (value and all(isinstance(item, dict) for item in listed(value))))

    def validate(value: Any) -> Any:
        try:
            return TypeAdapter(section).validate_python(value)
        except ValidationError as error:
            if not (isinstance(value, dict) and value and all(map(is_table, value.values()))):
                raise
            as_one = error
        try:
            return TypeAdapter(dict[str, section]).validate_python(value)
        except ValidationError:
            # A key of the table may hold a table itself, and is then more likely a key than a species.
            if value.keys() <= getattr(section, "model_fields", {}).keys():
                raise as_one from None
            raise

    return validate


def build_each(key: str, value: Any, build: Callable[[Any], Any]) -> Any:
    """Build a table that `per_species` validated: one object, or a dict of them by species. None stays None."""
    if isinstance(value, dict):
        return {species: build_each(f"{key}.{species}", section, build) for species, section in value.items()}
    with located(key):
        return None if value is None else build(value)


class _Located(InputError):
    """An error that names its place in the scenario already."""


@contextlib.contextmanager
def located(key: str) -> Iterator[None]:
    """Name the scenario's key in the library's refusals, so that "Move.p must" becomes "model.move.p must"."""
    try:
        yield
    except _Located:
        raise
    except InputError as error:
        message, renamed = re.subn(r"^[A-Z]\w+(?=\.[a-z_]+ )", lambda _: key, str(error))
        raise _Located(message if renamed else f"{key}: {message}") from None


def option_names(function: Callable[..., Any]) -> list[str]:
    """The arguments of a function that can be given by name."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


def call(function: Callable[..., Any], options: Mapping[str, Any], *args: Any) -> Any:
    """Call the library with options that the schema leaves open, refusing unknown, missing and mistyped ones."""
    known = option_names(function)[len(args) :]
    for name in options:
        if name not in known:
            raise unknown("key", name, known)
    try:
        return function(*args, **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        cause = re.sub(r"^[\w.]+\(\) ", "", str(error).partition("\n")[0])
        raise InputError(f"A value is missing or of the wrong type ({cause}). The keys: {', '.join(known)}.") from None
