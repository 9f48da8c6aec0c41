"""The parts from which the tables of a scenario are declared.

A table is a `Section`, whose fields give the names and the TOML types of its keys. Those two cannot be derived from the
library's constructors. To read a signature is to import JAX, and a misspelt key is refused before that. And a
constructor takes arrays, functions and objects, where a file has lists, formulas and tables.

All the rest is derived, once the library is loaded: defaults (`Section.given`), which object a key belongs to
(`Section.given_for`), valid ranges (`located`), and all the options of observables and equations (`call`).
tests/cli/test_schema.py holds each table to its constructor. Nothing here imports JAX, but to read a schedule.
"""

import contextlib
import dataclasses
import functools
import inspect
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetCoreSchemaHandler,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from ..core.errors import InputError, unknown

Read = TypeVar("Read")
Built = TypeVar("Built")


def keyword(text: str) -> str:
    """A key or a keyword without regard to letter case, full-width letters or stray spaces."""
    return unicodedata.normalize("NFKC", text).strip().lower()


def snake(text: str) -> str:
    """A `keyword` with underscores for hyphens and spaces."""
    return re.sub(r"[-\s]+", "_", keyword(text))


def hyphenated(text: str) -> str:
    """A `keyword` with hyphens for underscores and spaces."""
    return snake(text).replace("_", "-")


def listed(value: object) -> Sequence[object]:
    """One item where a list is expected stands for a list of it."""
    return value if isinstance(value, list | tuple) else [value]


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"Give a number, not {str(value).lower()}.")
    return value


def _keywords(value: object) -> object:
    """Each text as a `keyword`, however deep in lists it lies."""
    if isinstance(value, list):
        return [_keywords(item) for item in value]
    return keyword(value) if type(value) is str else value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
# A list, for which one item may stand alone.
ListOf = Annotated[list[Read], BeforeValidator(listed)]
Numbers = ListOf[Number]
Names = ListOf[str]
Keyword = Annotated[str, AfterValidator(keyword)]
# The library checks its form.
Boundary = Annotated[str | list[str | list[str]], PlainValidator(_keywords)]


def _one_or_each(value: object) -> float | tuple[float, ...]:
    values = TypeAdapter[list[float]](Numbers).validate_python(value)
    return values[0] if len(values) == 1 else tuple(values)


# One number for all axes, or one for each.
OneOrEach = Annotated[float | tuple[float, ...], PlainValidator(_one_or_each)]


def or_formula(kind: type[Read]) -> PlainValidator:
    """For a key that holds a formula in quotes, which the library reads, or else a value of this kind."""
    return PlainValidator(lambda value: value if isinstance(value, str) else TypeAdapter(kind).validate_python(value))


# Numbers at even steps, or a formula that gives them.
Table = Annotated[list[float] | str, or_formula(Numbers)]


# Keys that take numbers, but are no parameters: they lay out space, time or a graph.
_UNSCHEDULED = {"size", "origin", "spacing", "x", "y", "z", "centre", "time_step", "values", "angles"}
_UNSCHEDULED |= {"degree", "rewiring", "weights", "reach", "no_data", "fill"}


@dataclasses.dataclass(frozen=True, repr=False)
class Scheduled:
    """What `{ schedule = [[0, 0.05], [24, 0.0]] }` is read as: the library's schedule, and its first value."""

    schedule: object
    first: float | list[float]

    def __repr__(self) -> str:
        return "a schedule"


def _number_or_schedule(value: object) -> object:
    return value.schedule if isinstance(value, Scheduled) else TypeAdapter(Number).validate_python(value)


# The user's own parameters by name, whose letter case is kept. Each is a number or the library's schedule.
Parameters = dict[str, Annotated[object, PlainValidator(_number_or_schedule)]]


def with_schedules(key: str, value: object) -> object:
    """The value of a scenario's `key`, with a `Scheduled` for each schedule in it. Only those import the library.

    A *schedule* is a parameter that changes at given times. It is written as a table whose one key lists pairs of a
    time and a value. `value` is searched through all its tables, and `key` is its dotted name, for errors.
    """
    if isinstance(value, list):
        numbered = enumerate(value, 1)
        return [with_schedules(f"{key}[{k}]", item) if isinstance(item, dict) else item for k, item in numbered]
    if not isinstance(value, dict):
        return value
    # A species may be named "schedule" too, and then holds a table.
    schedules = [own for name, own in value.items() if keyword(name) == "schedule" and not isinstance(own, dict)]
    if not schedules:
        return {name: with_schedules(f"{key}.{name}", own) for name, own in value.items()}
    from ..core.schedule import Schedule

    with located(key):
        # The key "model" is the whole table [model], which is no parameter.
        if len(value) > 1 or key == "model":
            raise InputError("A schedule stands alone, as a key's value: p = { schedule = [[0, 0.05], [24, 0.0]] }.")
        try:
            pairs = TypeAdapter(list[tuple[Number, Number | list[Number]]]).validate_python(schedules[0])
        except ValidationError:
            raise InputError("A schedule lists pairs of a time and a value, such as [[0, 0.05], [24, 0.0]].") from None
        return Scheduled(Schedule(pairs), pairs[0][1])


class Section(BaseModel):
    """A table of a scenario. A key that is not a field is refused, with the nearest match."""

    model_config = ConfigDict(frozen=True, defer_build=True)
    # Keys that label the results, and are never passed on.
    only_labels: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="wrap")
    @classmethod
    def _with_schedules(cls, table: object, validate: Callable[[object], "Section"]) -> "Section":
        """A key that takes numbers may hold a schedule, and the library says whether that parameter can change.

        The table is validated with each schedule's first value in its place, and the schedules are then put back.
        """
        if not isinstance(table, dict):
            return validate(table)
        found = {key: own for key, own in table.items() if isinstance(own, Scheduled)}
        if not found:
            return validate(table)
        section = validate(table | {key: own.first for key, own in found.items()})
        for key in map(snake, found):
            value = getattr(section, key, None)  # A key may be part of another, as a kernel's scale is.
            if key in _UNSCHEDULED or not all(type(number) is float for number in listed(value)):
                raise InputError(f"{key} cannot follow a schedule. Give one value.")
        return section.model_copy(update={snake(key): own.schedule for key, own in found.items()})

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        """The table with its keys spelt as the fields are."""
        if not isinstance(table, dict):
            return table
        found: dict[str, object] = {}
        for key, value in table.items():
            if snake(key) not in cls.model_fields and cls.model_config.get("extra") != "allow":
                raise unknown("key", key, cls.model_fields)
            if snake(key) in found:
                raise InputError(f"The key {snake(key)!r} is given twice. Remove one.")
            found[snake(key)] = value
        return found

    def given(self, *omit: str) -> dict[str, Any]:
        """The keys that the file gives, so that the defaults are the library's own.

        They are passed on as keyword arguments, and no static type says which of a section's fields are among them.
        """
        wanted = self.model_fields_set - {*omit, *self.only_labels}
        return {key: value for key, value in self if key in wanted}

    def given_for(self, function: Callable[..., object]) -> dict[str, Any]:
        """Those of the `given` keys that are arguments of a class or function of the library."""
        arguments = option_names(function)
        return {key: value for key, value in self.given().items() if key in arguments}


class Entry(Section):
    """An entry of a list such as `observe`: a name, or a table of a name and options."""

    model_config = ConfigDict(extra="allow")
    name: Annotated[str, AfterValidator(snake)]

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, entry: object) -> object:
        return {"name": entry} if isinstance(entry, str) else entry

    @property
    def options(self) -> dict[str, object]:
        return dict(self.model_extra or {})


def list_of(read: Callable[[object], Read], value: object) -> list[Read]:
    """Validate each item of a list, or one item in place of it."""
    return TypeAdapter[list[Read]](list[Annotated[Read, PlainValidator(read)]]).validate_python(listed(value))


def table_of(read: Callable[[object], Read], value: object) -> dict[str, Read]:
    """Validate each value of a table whose keys are the user's names."""
    return TypeAdapter[dict[str, Read]](dict[str, Annotated[Read, PlainValidator(read)]]).validate_python(value)


def once_or_by_species(
    read: Callable[[object], Read], value: object, keys: Collection[str] = ()
) -> Read | dict[str, Read]:
    """Validate a table with these `keys` that is given once, or as one sub-table for each species.

    `read` validates one table. If neither reading works, the errors are those of the likelier one.
    """

    def is_table(value: object) -> bool:
        """Whether it is a table or a list of tables."""
        items = listed(value)
        return len(items) > 0 and all(isinstance(item, dict) for item in items)

    try:
        return read(value)
    except ValidationError as error:
        if not (isinstance(value, dict) and value and all(map(is_table, value.values()))):
            raise
        as_one = error
    try:
        return table_of(read, value)
    except ValidationError:
        # A key of the table may hold a table itself, and is then more likely a key than a species.
        if all(key in keys for key in value):
            raise as_one from None
        raise


class _OnceOrBySpecies:
    """Tells pydantic how to validate a `PerSpecies[...]`, whose first alternative is the table's class."""

    def __get_pydantic_core_schema__(self, alternatives: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        section: type[Section] = get_args(alternatives)[0]
        validate = functools.partial(once_or_by_species, section.model_validate, keys=section.model_fields)
        return core_schema.no_info_plain_validator_function(validate)


# A table that is given once, or for each species by name, or not at all.
PerSpecies = Annotated[Read | dict[str, Read] | None, _OnceOrBySpecies()]


def build_each(
    key: str, value: Read | dict[str, Read] | None, build: Callable[[Read], Built]
) -> Built | dict[str, Built] | None:
    """Build the value of a `PerSpecies` key: one object, or a dict of them by species. None stays None."""

    def built(key: str, section: Read) -> Built:
        with located(key):
            return build(section)

    if isinstance(value, dict):
        return {species: built(f"{key}.{species}", section) for species, section in value.items()}
    return None if value is None else built(key, value)


def build_numbered(key: str, sections: Sequence[Read], build: Callable[[Read], Built]) -> list[Built]:
    """Build a list of tables, which errors number from 1."""
    built = []
    for number, section in enumerate(sections, 1):
        with located(f"{key}[{number}]"):
            built.append(build(section))
    return built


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
        message, renamed = re.subn(r"^[A-Z]\w+(?=\.[a-z_][\w.]* )", lambda _: key, str(error))
        raise _Located(message if renamed else f"{key}: {message}") from None


def option_names(function: Callable[..., object]) -> list[str]:
    """The arguments of a function that can be given by name."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


def observing(method: Callable[..., Built], observe: Sequence[object]) -> Callable[..., Built]:
    """A model's method for an equation, which is asked for some observables if it can give any."""
    return functools.partial(method, observe=observe) if "observe" in inspect.signature(method).parameters else method


def call(function: Callable[..., Built], options: Mapping[str, object], *args: object) -> Built:
    """`function(*args, **options)`, for options that the schema leaves open.

    Its signature says which there are. Unknown, missing and mistyped ones are refused in a scenario's words.
    """
    known = option_names(function)[len(args) :]
    for name in options:
        if name not in known:
            raise unknown("key", name, known)
    try:
        return function(*args, **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        # Python's message begins with the function's name, which a scenario does not have.
        cause = re.sub(r"^[\w.]+\(\) ", "", str(error).partition("\n")[0])
        raise InputError(f"A value is missing or of the wrong type ({cause}). The keys: {', '.join(known)}.") from None
