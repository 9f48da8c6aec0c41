"""Reading a scenario file, and saying in plain words what is wrong with it.

A *table* is a top-level section of the TOML file, such as [model]. Each has a pydantic class, which checks the names
and types of its keys. The class of [model] depends on its `kind`.
"""

import contextlib
import dataclasses
import itertools
import re
import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from pydantic import ValidationError

from ..core.errors import InputError, RunError, choice, unknown
from ..io.text import decode, read_bytes
from . import catalogue
from .kinds import ModelSection
from .rasters import with_rasters
from .schema import (
    Entry,
    call,
    keyword,
    list_of,
    listed,
    located,
    observing,
    once_or_by_species,
    snake,
    table_of,
    with_schedules,
)
from .sections import ANALYSES, AnalysisSection, DataSection, DesignSection, FitSection, RunSection
from .start import Parts, Place, build_start, check_formulas

if TYPE_CHECKING:
    from ..core.parameters import Parametrised
    from ..ensemble.process import Observable

Table = TypeVar("Table")
# The parts of a start, once or for each species.
StartTable: TypeAlias = Parts | dict[str, Parts]

# In bytes. Long data belong in files of their own.
SIZE_LIMIT = 20_000_000
# The most parts of one dotted key, and the most brackets that may be open at once.
DEPTH_LIMIT = 16
# The most keys and tables, where each part of a dotted key counts.
KEY_LIMIT = 200_000
_TABLES = ("model", "start", "run", "data", "fit", *ANALYSES)
# The tables of each command, of which it needs one.
_COMMANDS = {
    "run": ("run",),
    "fit": ("fit",),
    "analyse": ("steady_states", "dispersion", "sensitivity"),
    "design": ("design",),
}
# An error lists only the first few problems, since later ones often follow from them.
_MOST_PROBLEMS = 5

# What word processors and web pages put in place of TOML's own signs.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f\u3000\u2212\u2013＝", '"""\'\'   --=', "\u200b\ufeff")
# TOML's four kinds of string, and a comment, whose sign is captured.
_QUOTED_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|'
    r"'''(?:[^']++|'(?!''))*+'{0,5}|"
    r'"(?:[^"\\\n]++|\\.)*+"?|'
    r"'[^'\n]*+'?|(#)[^\n]*",
    re.DOTALL,
)
# In a text without strings, comments and spaces: a key before =, or a table's name in a heading.
_KEY = re.compile(r"(?<![\w.-])[\w.-]++(?==|\]++$(?!\n*+[],]))", re.MULTILINE)
# A value that is true or false in any letter case.
_TRUTH = re.compile(r"(?im)(=\s*)(true|false)(?=\s*(?:[#,}]|$))")
_LONG_KEY = re.compile(rf"(?:\.[\w-]++){{{DEPTH_LIMIT}}}")
# For a line that is not valid TOML, the advice of the first pattern that it matches.
_SYNTAX_HINTS = (
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*(#|$)", "Give the key a value, or remove the line."),
    (r"[=\[,]\s*-?\.\d|\d\.\s*([,\]#]|$)", "Write a digit on each side of a decimal point, as in 0.5."),
    (r'"[^"]*\\', "Write a path with / or in single quotes."),
    (r"=\s*\[?\s*[^\W\d]", 'Put words in quotes, as in kind = "lattice".'),
    (r"=\s*\(", "Write lists in square brackets."),
    (r"^[^=\[]*$", "Write key = value, or begin a comment with #."),
)
# What a key must be, by the first word of pydantic's name for the error.
_WANTED = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text in quotes",
    "list": "a list in square brackets",
    "dict": "a table of keys",
    "model": "a table of keys",
}


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A scenario whose keys and types are valid. Its values are checked as the library builds from them."""

    name: str
    text: str
    folder: Path
    model: ModelSection
    start: StartTable | None
    data: DataSection | None
    run_table: RunSection | None
    fit_table: FitSection | None
    analyses: Mapping[str, AnalysisSection] = dataclasses.field(default_factory=dict)
    # Those that a design compares, by name.
    starts: Mapping[str, StartTable] = dataclasses.field(default_factory=dict)

    @property
    def run(self) -> RunSection:
        assert self.run_table is not None, "It was not read for a run."
        return self.run_table

    @property
    def fit(self) -> FitSection:
        assert self.fit_table is not None, "It was not read for a fit."
        return self.fit_table

    def overridden(self, **run: object) -> "Scenario":
        """The scenario with those keys of [run] replaced that are not None."""
        changes = {key: value for key, value in run.items() if value is not None}
        return dataclasses.replace(self, run_table=self.run.model_copy(update=changes))

    def build(self) -> tuple["Parametrised", object]:
        """The library's model, and its start if there is one."""
        with located("model"):
            model = with_rasters("model", self.model, self.folder).build_in(self.folder)
        return model, None if self.start is None else self.built_start("start", self.start, model)

    def built_start(self, key: str, table: StartTable, model: "Parametrised") -> object:
        """The library's start for a table that errors call `key`."""
        place = Place(lambda rows: self.model.place(rows, model), list(getattr(self.model, "traits", None) or ()))
        start = build_start(with_rasters(key, table, self.folder), self.folder, place, key)
        if (domain := getattr(model, "domain", None)) is not None:
            check_formulas(start, domain, key)
        return start

    def equation(
        self, key: str, entry: Entry | None, model: "Parametrised", observe: Sequence["Observable"] = ()
    ) -> "Parametrised":
        """The model if it is an equation, and else the approximation that the entry `key` names, or its usual one."""
        if self.model.is_equation:
            if entry is not None:
                raise InputError(f'model.kind = "{self.model.kind}" derives no equations. Remove {key}.')
            return model
        entry = entry or Entry(name=self.model.usual_approximation)
        with located(key):
            method = getattr(model, choice("approximation", entry.name, self.model.approximations))
            return call(observing(method, observe), entry.options)

    def observables(self, key: str, entries: Sequence[Entry]) -> list["Observable"]:
        """The library's observables for the entries of a list, which errors call `key`."""
        known, observables = self.model.observables(), []
        for entry in entries:
            with located(key):
                make = known[choice("observable", entry.name, known)]
            with located(f"{key}.{entry.name}"):
                observables.append(call(make, entry.options))
        return observables

    @contextlib.contextmanager
    def naming_keys(self) -> Iterator[None]:
        """Let the library's errors name this scenario's keys, whether they come before a run or during it."""
        try:
            yield
        except (InputError, RunError) as error:
            message = self.model.with_own_keys(str(error))
            for name, table in (("run", self.run_table), ("fit", self.fit_table)):
                for number, entry in enumerate(table.observe if table else (), 1):
                    said = f"The formula of {entry.options.get('quantity')!r}"
                    message = message.replace(said, f"{name}.observe[{number}].formula")
            error.args = (message,)
            raise


def read_scenario(source: str, needs: str) -> Scenario:
    """Read a file or a bundled scenario for the command `needs`, such as "run".

    Every table is validated, and the problems of all are reported together, in the file's order.
    """
    path = _locate(source)
    # `guessed` names the code page of a file whose encoding had to be guessed.
    text, guessed = decode(read_bytes(path, SIZE_LIMIT), source)
    document = _parse(text, source)
    if guessed and not repr(document).isascii():
        warnings.warn(f"{source} is not UTF-8, and was read as {guessed}. Check its names.", stacklevel=1)
    tables = _tables(document, source, needs)
    schema, problems = _schema_of(tables["model"]), dict[str, list[str]]()

    def read(name: str, validate: Callable[[object], Table]) -> Table | None:
        try:
            return validate(tables[name]) if name in tables else None
        except ValidationError as error:
            problems[name] = list(_problems(name, tables[name], error))
            return None

    def parts(value: object) -> Parts:
        return list_of(schema.start_section.model_validate, value)

    # A parameter of the model may follow a schedule of values in time. A start has one part or several, and is given
    # once or for each species.
    model = read("model", lambda table: schema.model_validate(with_schedules("model", table)))

    def start_in(table: object) -> StartTable:
        # `start_table` writes out a short form, such as `prey = 100` for `prey.count = 100`.
        return once_or_by_species(parts, model.start_table(table) if model else table)

    start = read("start", start_in)
    data = read("data", DataSection.model_validate)
    run, fit = read("run", RunSection.model_validate), read("fit", FitSection.model_validate)
    analyses = {name: own for name, kind in ANALYSES.items() if (own := read(name, kind.model_validate))}
    starts: dict[str, StartTable] = {}
    if isinstance(design := analyses.get("design"), DesignSection) and design.starts is not None:
        try:
            starts = table_of(start_in, design.starts)
        except ValidationError as error:
            problems["design"] = list(_problems("design.starts", design.starts, error))
    if problems or model is None:
        in_order = [problem for name in tables for problem in problems.get(name, ())]
        raise InputError("\n".join(in_order[:_MOST_PROBLEMS]))
    wanted = {name: own for name, own in analyses.items() if name in _COMMANDS[needs]}
    return Scenario(path.stem, text, path.parent, model, start, data, run, fit, wanted, starts)


def _schema_of(model: object) -> type[ModelSection]:
    """The schema of the kind of model that the [model] table names."""
    assert isinstance(model, dict)
    kind = next((value for key, value in model.items() if keyword(key) == "kind"), None)
    if kind is None:
        raise InputError(f"model.kind is missing. Add one of: {', '.join(catalogue.module_names('kinds'))}.")
    return catalogue.module("kinds", snake(str(kind)), "model.kind").Model


def _locate(source: str) -> Path:
    path, bundled = Path(source), catalogue.examples()
    if path.exists() and not path.is_dir():
        return path
    if source.lower() in bundled:
        return bundled[source.lower()]
    if path.suffix or len(path.parts) > 1 or path.is_dir():
        hint = f" For the bundled scenario, write {path.stem} alone." if path.stem in bundled else ""
        raise InputError(f"There is no scenario file {source}. Check its name and folder.{hint}")
    raise InputError(f"There is no file {source}. {unknown('bundled scenario', source, bundled)}")


def _parse(text: str, source: str) -> dict[str, object]:
    """The TOML in a text. If it is invalid, curly quotes and a capital True are mended and it is tried again.

    If that fails too, the error shows the line, with advice. `source` is the file's name.
    """
    try:
        return _load(text, source)
    except tomllib.TOMLDecodeError:
        mended = _TRUTH.sub(lambda found: found[0].lower(), text.translate(_TYPOGRAPHY))
    try:
        return _load(mended, source)
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
    at = re.search(r"at line (\d+)", cause)
    line = (mended.split("\n")[int(at[1]) - 1] if at else mended.rstrip().rpartition("\n")[2]).strip()[:100]
    hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "Check its brackets and quotes.")
    if re.search("overwrite|twice", cause):
        hint = "It is given twice. Remove one, or write [[start]] above each part of a start."
    raise InputError(f"{source} is not valid TOML: {cause}.\n    {line}\n{hint}")


def _load(text: str, source: str) -> dict[str, object]:
    """Parse TOML within the limits. They come first, since the parser's memory grows as the square of a key's depth."""
    # The text without comments and spaces, and with the letter s for each string.
    bare = _QUOTED_OR_COMMENT.sub(lambda found: "" if found[1] else "s", text).replace(" ", "").replace("\t", "")
    depths = itertools.accumulate(1 if found[0] in "[{" else -1 for found in re.finditer(r"[][{}]", bare))
    if _LONG_KEY.search(bare) or any(depth > DEPTH_LIMIT for depth in depths):
        raise InputError(
            f"{source} nests its keys or lists too deeply to be a scenario: the limit is {DEPTH_LIMIT} levels. "
            "Look for brackets that are never closed."
        )
    if any(count > KEY_LIMIT for count in itertools.accumulate(key[0].count(".") + 1 for key in _KEY.finditer(bare))):
        raise InputError(f"{source} has more than the limit of {KEY_LIMIT:,} keys. Put long data in a file of its own.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        # Python refuses to convert so long an integer, and tomllib lets that error through.
        raise InputError(f"{source} has a whole number with thousands of digits. Correct it.") from None


def _tables(document: Mapping[str, object], source: str, needs: str) -> dict[str, object]:
    """The top-level tables by their names in lower case. All must be known, and the command's own must be there."""
    tables = {snake(name): table for name, table in document.items()}
    if len(tables) < len(document):
        raise InputError(f"{source} has a table twice, in different letter cases. Spell them alike.")
    for name, table in tables.items():
        # Only the start may be a list of tables, one [[start]] for each of its parts.
        if not all(isinstance(item, dict) for item in (listed(table) if name == "start" else [table])):
            raise InputError(f"The key {name!r} stands outside the tables. Move it under a heading such as [model].")
        if name not in _TABLES:
            raise unknown("table", name, _TABLES)

    def require_one_of(names: Sequence[str], remedy: str = "") -> None:
        if tables.keys().isdisjoint(names):
            wanted = " or ".join(f"[{name}]" for name in names)
            raise InputError(f"{source} has no {wanted} table. {remedy or 'See `rwjax examples` for whole files.'}")

    require_one_of(["model"])
    served = [command for command, own in _COMMANDS.items() if tables.keys() & own]
    require_one_of(_COMMANDS[needs], f"Add one, or use `rwjax {served[0]}`." if served else "")
    # A fit can take its start from the earliest data, and the other analyses do not require one.
    if needs == "run" or (needs == "analyse" and "sensitivity" in tables):
        require_one_of(["start"])
    if needs == "design" and isinstance(design := tables["design"], dict) and "starts" not in map(snake, design):
        require_one_of(["start"], "Add one, or several to compare as design.starts.")
    return tables


def _problems(name: str, table: object, error: ValidationError) -> Iterator[str]:
    """A sentence for each of pydantic's complaints about the table `name`."""
    for problem in error.errors():
        key, given, kind = _key(name, table, problem["loc"]), repr(problem["input"])[:60], problem["type"]
        if kind == "missing":
            yield f"{key} is missing. Add it."
        elif kind == "value_error":
            yield f"{key}: {problem['ctx']['error']}"
        elif kind == "string_pattern_mismatch":
            yield f"{key} must be one word, not {given}."
        elif kind.partition("_")[0] in _WANTED:
            yield f"{key} must be {_WANTED[kind.partition('_')[0]]}, not {given}."
        else:
            yield f"{key} {problem['msg'].replace('Input should', 'must')}, not {given}."


def _key(name: str, value: object, location: tuple[int | str, ...]) -> str:
    """A dotted key. Entries of a list count from 1, and are numbered only where the file has a list."""
    for step in location:
        if isinstance(step, str):
            name, value = f"{name}.{step}", value.get(step) if isinstance(value, dict) else None
        elif isinstance(value, list):
            name, value = f"{name}[{step + 1}]", value[step]
    return name
