"""The tables that every kind of model shares: [run], those of the analyses, [data] and [fit]."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, TypeAdapter

from ..core.errors import InputError
from .schema import Entry, Keyword, ListOf, Names, Number, Numbers, Section, Whole, keyword

# A range of more times is surely a slip, and would fill the memory before it could be refused.
MOST_TIMES = 1_000_000


class TimeRange(Section):
    """`times = { stop = 100, step = 10 }`, both ends included."""

    start: Annotated[Number, Field(allow_inf_nan=False)] = 0.0
    stop: Annotated[Number, Field(allow_inf_nan=False)]
    step: Annotated[Number, Field(gt=0)]


def _times(value: object) -> list[float]:
    """A list of times, or a `TimeRange` written out."""
    if not isinstance(value, dict):
        return TypeAdapter(Numbers).validate_python(value)
    span = TimeRange.model_validate(value)
    steps = (span.stop - span.start) / span.step
    if not 0 <= steps <= MOST_TIMES or not math.isclose(steps, round(steps), rel_tol=1e-9):
        raise InputError(f"stop must lie a whole number of steps after start, at most {MOST_TIMES:,}. Change the step.")
    # Rounding to 15 digits makes 3 × 0.1 the 0.3 that was meant.
    return [float(f"{span.start + k * span.step:.15g}") for k in range(round(steps) + 1)]


def dotted(table: object) -> object:
    """TOML reads `move.p = 1` as nested tables; a parameter's name is the whole dotted key."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, object] = {}
    for key, value in table.items():
        inner = dotted(value)
        if isinstance(inner, dict):
            flat |= {f"{key}.{name}": own for name, own in inner.items()}
        else:
            flat[key] = value
    return flat


class Approximation(Entry):
    """An entry of `compare`. `label` names its column, and `solver` holds the options of `solve`."""

    solver: dict[str, object] = {}
    label: Annotated[str, Field(pattern=r"^\w+$")] | None = None

    @property
    def column(self) -> str:
        return self.label or self.name


def _distinct(entries: list[Approximation]) -> list[Approximation]:
    """Refuse an entry of `compare` whose column in the CSV files would have the name of another."""
    taken = ["mean", "sd", "se", "each", "time", "x", "y", "z", "r", "species"]
    for entry in entries:
        if entry.column in taken:
            raise InputError(f"The column {entry.column!r} is taken. Remove that entry, or give it another label.")
        taken.append(entry.column)
    return entries


def _with_edges(entry: Entry) -> Entry:
    """The edges of a histogram's `bins` may be given as a range, as times are."""
    bins = entry.options.get("bins")
    return entry.model_copy(update={"bins": _times(bins)}) if isinstance(bins, dict) else entry


Observed = ListOf[Annotated[Entry, AfterValidator(_with_edges)]]


Times = Annotated[list[float], PlainValidator(_times)]


class SweepFileSection(Section):
    """A file with a column for each parameter and a row for each run. The other keys say how it is written."""

    file: str
    ignore: Names = []
    sheet: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None


GivenSweep = dict[str, list[float]] | list[dict[str, float]] | SweepFileSection


def _sweep(value: object) -> GivenSweep:
    """Lists of values by parameter; a list of tables, each of which is one run; or a file of such rows."""
    if isinstance(value, str):
        return SweepFileSection(file=value)
    if isinstance(value, dict) and any(keyword(key) == "file" and isinstance(v, str) for key, v in value.items()):
        return SweepFileSection.model_validate(value)
    if isinstance(value, list):
        return TypeAdapter(list[dict[str, Number]]).validate_python([dotted(row) for row in value])
    return TypeAdapter[dict[str, list[float]]](dict[str, Numbers]).validate_python(dotted(value))


Swept = Annotated[GivenSweep | None, PlainValidator(_sweep)]


class FrontSection(Section):
    """The arguments of `front`."""

    level: Annotated[Number, Field(allow_inf_nan=False)]
    quantity: str = "profile"
    facing: Annotated[Literal["right", "left"], BeforeValidator(lambda value: keyword(str(value)))] = "right"
    after: Number | None = None


class RunSection(Section):
    """The arguments of `simulate`, and what the command adds: equations to `compare`, a `front` to follow and units."""

    times: Times
    realisations: Whole | None = None
    standard_error: dict[str, Number] | None = None
    seed: Whole | None = None
    compare: Annotated[ListOf[Approximation], AfterValidator(_distinct)] = []
    observe: Observed = []
    sweep: Swept = None
    front: FrontSection | None = None
    executor: Keyword | None = None
    generator: Keyword | None = None
    solver: dict[str, object] = {}
    time_unit: str | None = None
    length_unit: str | None = None

    only_labels: ClassVar = ("time_unit", "length_unit")


class AnalysisSection(Section):
    """`equation` names an approximation of the model, and `solver` holds its options for `solve`."""

    equation: Entry | None = None
    solver: dict[str, object] = {}


class SteadyStatesSection(AnalysisSection):
    """The arguments of `steady_states`."""

    within: Numbers | None = None
    sweep: Swept = None


class DispersionSection(SteadyStatesSection):
    """The arguments of `dispersion`."""

    wavenumbers: Times | None = None
    axis: Keyword | None = None


class RunsSection(AnalysisSection):
    """An analysis that runs the model itself, unless it names an `equation`."""

    times: Times
    observe: Observed = []
    seed: Whole | None = None
    executor: Keyword | None = None
    generator: Keyword | None = None


class SensitivitySection(RunsSection):
    """The arguments of `sensitivity`."""

    ranges: Annotated[dict[str, list[object]], BeforeValidator(dotted)] | None = None
    quantity: str | None = None
    samples: Whole | None = None
    free: Names | None = None
    step: Number | None = None
    realisations: Whole | None = None
    level: Number | None = None


class DesignSection(RunsSection):
    """The arguments of `design`. Each of `starts` has the form of [start], and is read as that is."""

    free: Names
    replicates: Whole | None = None
    quantity: Names | None = None
    x: Times | None = None
    noise: Keyword | None = None
    sd: Number | None = None
    trials: Whole | None = None
    scale: Number | None = None
    width: Number | None = None
    correlated: dict[str, Number] | None = None
    varying: dict[str, Number] | None = None
    noisy_start: bool | None = None
    choose: Whole | None = None
    starts: Annotated[dict[str, object], Field(min_length=1)] | None = None
    precision: Number | None = None
    simulations: Whole | None = None


# The tables that `rwjax analyse` and `rwjax design` read. Each is named after the function that it calls.
ANALYSES: dict[str, type[AnalysisSection]] = {
    "steady_states": SteadyStatesSection,
    "dispersion": DispersionSection,
    "sensitivity": SensitivitySection,
    "design": DesignSection,
}


class DataSection(Section):
    """The arguments of `read_measurements`, which checks them."""

    time: object = None
    x: object = None
    value: object = None
    species: object = None
    replicate: object = None
    experiment: object = None
    parameters: str | list[str] | dict[str, str | int] | None = None
    replicates: Keyword | None = None
    wide: Keyword | None = None
    sheet: object = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None
    transpose: bool | None = None
    time_unit: str | None = None
    time_format: str | None = None
    length_unit: str | None = None
    ignore: object = None
    where: dict[str, object] | None = None
    drop_missing: bool | None = None
    match_case: bool | None = None
    stacked: bool | None = None


class FitSection(Section):
    """The arguments of `fit`, `fit_abc`, `fit_mcmc` or `train_posterior`, as `method` says.

    `equation` names an approximation of the model, `solver` holds the options of `solve`, and `predict` has times at
    which to predict the fitted quantity. `tracks` is a file of coordinates, or the arguments of `read_coordinates`,
    and `exit_times` likewise. `calibrate` is a number of repeats, and `rivals` are other scenarios to fit to the same
    data. `means` and `labels` are those of `plot.fit`. `trained` is the file of a neural posterior.
    """

    free: Names
    method: Keyword = "likelihood"
    noise: Keyword | None = None
    equation: Entry | None = None
    sd: Number | None = None
    trials: Whole | None = None
    scale: Number | None = None
    quantity: Keyword | None = None
    observe: Observed = []
    level: Number | None = None
    separate: Names | None = None
    varying: Names | None = None
    correlated: Names | None = None
    noisy_start: bool | None = None
    tracks: str | dict[str, object] | None = None
    exit_times: str | dict[str, object] | None = None
    location_sd: Number | None = None
    bounds: Annotated[dict[str, Numbers], BeforeValidator(dotted)] | None = None
    transforms: Annotated[dict[str, Keyword], BeforeValidator(dotted)] | None = None
    searches: Whole | None = None
    seed: Whole | None = None
    optimiser: Keyword | None = None
    iterations: Whole | None = None
    priors: Annotated[dict[str, list[object]], BeforeValidator(dotted)] | None = None
    simulations: Whole | None = None
    generations: Whole | None = None
    particles: Whole | None = None
    realisations: Whole | None = None
    width: Number | None = None
    adjust: bool | None = None
    executor: Keyword | None = None
    precision: Number | None = None
    generator: Keyword | None = None
    chains: Whole | None = None
    draws: Whole | None = None
    warmup: Whole | None = None
    by: Names | None = None
    epochs: Whole | None = None
    trained: str | None = None
    predict: Numbers | None = None
    profiles: bool | None = None
    calibrate: Annotated[Whole, Field(ge=10)] | None = None
    rivals: Names = []
    means: bool = False
    labels: dict[str, str] | None = None
    solver: dict[str, object] = {}
