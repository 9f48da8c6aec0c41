"""An equation bound to the start, the times and the rows of one experiment.

The *start* is the state at time 0, and a *row* is one measured value, whose expectation is its `scale` times the
result. A `Case` is one experiment: its model or equation (`subject`), its start or None, and its rows by quantity
(`frames`). The *unknowns* are the free parameters of all experiments, as one vector. *Notes* are warnings for the user.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from ..continuum.equation import Equation, System
from ..continuum.grid import Grid
from ..continuum.ode import ODE
from ..continuum.pde import PDE
from ..continuum.planning import output_grid
from ..continuum.stepping import observe
from ..core.domain import AXES
from ..core.errors import InputError, choice, unknown, whole_number
from ..core.frozen import Frozen
from ..core.layout import AGENT, Layout
from ..core.parameters import Range, Tree, as_leaf, parameter_range, parameters, with_parameters
from ..core.schedule import counted_from
from ..core.types import Keywords, Numeric, StateT, Values
from ..starts import Density, Uniform
from .cases import Case
from .curves import Curve
from .data import require
from .lags import SHARED_TRACKS, Lags, by_lag, crowding_notes, is_by_lag
from .reading import Reading, interpolated, reading, rows_by_species, unmeasured

# The most times its ceiling that noise is thought to make of a density.
_NOISIEST = 1.5
# A result without space is also solved at this many even times, so that its curve can be drawn.
_CURVE_TIMES = 65
# Such a time is left out if it lies within this share of the whole span from a measured one.
_SAME_TIME = 1e-6
# A warning says if cutting a measured start to the model's range of densities changes it by over this share.
_NOTABLE_CUT = 0.01


def is_start(name: str, model: object) -> bool:
    """Whether a parameter, such as "start" or "start.density", belongs to the start. The model's own come first."""
    return name.partition(".")[0] == "start" and name not in parameters(model)


def _split_start(values: Mapping[str, Numeric], model: object) -> tuple[dict[str, Numeric], dict[str, Numeric]]:
    """The values of a model's or an equation's own parameters, and those of its start."""
    of_start = {name: value for name, value in values.items() if is_start(name, model)}
    return {name: value for name, value in values.items() if name not in of_start}, of_start


def varied(model: Tree, start: object, values: Mapping[str, Numeric]) -> tuple[Tree, object]:
    """A model or an equation and its start, with these values of the parameters of either."""
    own, of_start = _split_start(values, model)
    return with_parameters(model, own), with_parameters({"start": start}, of_start)["start"]


class Setup(NamedTuple):
    """An experiment as a user would run it. Its `free` parameters lie at `positions` among all the unknowns.

    Only an equation has a `curve`.
    """

    label: Hashable
    subject: object
    start: object
    free: Sequence[str]
    positions: np.ndarray
    curve: Curve | None = None

    def at(self, values: np.ndarray) -> tuple[object, object]:
        """The model or the equation, and the start, at these values of all the unknowns."""
        return varied(self.subject, self.start, dict(zip(self.free, values[self.positions].tolist(), strict=True)))


def range_of(model: object, start: object, name: str) -> Range:
    """The values that a parameter of a model, an equation or their start may take."""
    if name not in (values := parameters(model) | parameters({"start": start})):
        raise unknown("parameter", name, values)
    if is_start(name, model):
        valid = parameter_range({"start": start}, name)
        return Range(0.0) if valid == Range() and values[name] >= 0 else valid
    valid = parameter_range(model, name)
    # A rule's p is a rate on one clock and a probability on the other, which only its model can tell.
    capped = values[name] <= 1 < valid.upper and _changed(model, name, 1.001) is None
    return valid._replace(upper=1.0) if capped else valid


class Experiment(eqx.Module):
    """What is solved for one experiment. `times` count from its start. An MSD by lag is read through `lags`."""

    equation: Equation
    start: object
    times: tuple[float, ...] = eqx.field(static=True)
    options: Frozen = eqx.field(static=True)
    lags: Lags | None = None

    @property
    def plain_start(self) -> object:
        return self.start.tree if isinstance(self.start, Frozen) else self.start

    def parameters(self) -> dict[str, Numeric]:
        """The parameters of the equation and of the start, by name."""
        return parameters({"start": self.plain_start}) | parameters(self.equation)

    def valid(self, name: str) -> Range:
        """The values that a parameter may take."""
        return range_of(self.equation, self.plain_start, name)

    def system(self, values: Mapping[str, Numeric]) -> System:
        """The ODEs with these parameters, which may be traced."""
        equation, start = varied(self.equation, self.plain_start, values)
        system = equation.discretise(start, np.array(self.times), **self.options.tree)
        return system if self.lags is None else self.lags.followed(system)

    def measured(self, system: System[StateT], states: StateT, quantity: str) -> Values:
        """A result of the `system` at each time or lag, from its states at the `times`."""
        found = observe(system, states)[quantity]
        return found if self.lags is None else self.lags.averaged(found)


class Earliest(NamedTuple):
    """The rows that gave a start and are not fitted, and the start that such rows give."""

    rows: pd.DataFrame
    start_from: Callable[[pd.DataFrame], object]


class Bound(NamedTuple):
    """An experiment with the rows that are fitted, and the times and axes (`layout`) of its solution.

    `times` are on the data's clock, and `reading` turns the flattened solution into a prediction for each row.
    """

    label: Hashable
    experiment: Experiment
    rows: pd.DataFrame
    reading: Reading
    times: np.ndarray
    layout: Layout
    notes: list[str]
    earliest: Earliest | None


class Beginning(NamedTuple, Generic[Tree]):
    """When an experiment began on the data's clock, and its model or equation with time 0 there.

    Without a start, the rows at that time give it, and `snapshots` has the tables that may do so. `later` has the rows
    that are left to predict.
    """

    origin: float
    subject: Tree
    snapshots: dict[str, pd.DataFrame]
    later: dict[str, pd.DataFrame]
    notes: list[str]


def beginning_of(case: Case[Tree]) -> Beginning[Tree]:
    """When an experiment began: at time 0 if it has a start, and else at its earliest rows, which then give that."""
    if case.start is not None:
        notes = list(case.notes)
        for name, rows in case.frames.items():
            require(rows, rows["time"] >= 0, "time", "The start is at time 0, so times cannot be negative.")
            notes += _above_ceiling(rows, name, ceiling_of(case.subject))
        return Beginning(0.0, case.subject, {}, case.frames, notes)
    snapshots = {name: rows for name, rows in case.frames.items() if _is_snapshot(name, rows)}
    origin = min(float(rows["time"].min()) for rows in (snapshots or case.frames).values())
    later = case.frames | {name: rows[rows["time"] > origin] for name, rows in snapshots.items()}
    if not (later := {name: rows for name, rows in later.items() if len(rows)}):
        raise InputError(f"The only time in the data, {origin:g}, gives the start. Add later times, or pass start.")
    return Beginning(origin, counted_from(case.subject, origin), snapshots or case.frames, later, list(case.notes))


def _is_snapshot(name: str, rows: pd.DataFrame) -> bool:
    """Whether the rows' times are moments of the experiment. Lags and exit times say nothing of when it began."""
    return "first_exit" not in rows and not (name == "msd" and "tracks" in rows and "pairs" in rows)


def bind(case: Case[Equation], quantity: str, free: Sequence[str], options: Keywords) -> Bound:
    """An experiment's equation, ready to be solved at the times of its rows. `options` are those of `solve`.

    Without a start, the earliest rows give it, and are fitted only if it has a free parameter. `quantity` names the
    result that the rows measure, and `free` the parameters that are fitted.
    """
    origin, equation, _, later, notes = beginning_of(case)
    label, start, rows, first = case.label, case.start, case.frames[quantity], None
    if start is None:
        if origin and equation.timed:  # A timed equation has terms that read t.
            notes.append(
                f"The data's earliest time, {origin:g}, gives the start, so the equation's t is 0 there, and "
                f"{origin:g} less than the data's time. Allow for that in its functions, or pass start."
            )
        start, filled = _measured_start(equation, rows, quantity, options)
        held, notes = start, notes + filled
        if not any(is_start(name, equation) for name in free):
            # `first` keeps the earliest rows, with a function that gives the start from other values of them.
            measure = functools.partial(_measured_start, equation, quantity=quantity, options=options)
            first, rows = Earliest(_earliest(rows), lambda moved: measure(moved)[0]), later[quantity]
    else:
        start = {k: _number(v) for k, v in start.items()} if isinstance(start, Mapping) else _number(start)
        held = Frozen(start)  # Some starts cannot be traced, so `jit` takes this one as a constant.
    for name in set(free) & parameters(equation).keys() & parameters({"start": start}).keys():
        notes.append(f"The free {name!r} is the equation's own parameter. To fit the state at time 0, rename that.")
    times = np.union1d(rows["time"], [origin])
    if quantity == "population":
        times = _with_even_times(times)
    # `plan` fixes the options that depend on the parameters' values, which a compiled solver cannot choose. `reaching`
    # extends the results to the furthest row, if the domain has no fixed end.
    variants = [equation, *nudged(equation, free)]
    options = equation.plan(start, times - origin, variants, options)
    options = equation.reaching(float(rows["x"].max()), options) if "x" in rows else options
    lags, solved_at = None, times - origin
    if is_by_lag(quantity, rows):
        lags, solved_at, of_frames = by_lag(equation, start, rows, solved_at)
        notes += [SHARED_TRACKS, *of_frames, *crowding_notes(equation, start)]
    experiment = Experiment(equation, held, tuple(solved_at.tolist()), Frozen(options), lags)
    layouts = experiment.system({}).layouts()
    if quantity not in layouts:
        raise InputError(f"The data measure the {quantity}, but the equation gives only: {', '.join(layouts)}.")
    layout = layouts[quantity]
    return Bound(label, experiment, rows, reading(rows, times, layout), times, layout, notes, first)


def _with_even_times(times: np.ndarray) -> np.ndarray:
    """Some sorted times, with evenly spaced ones between them."""
    even, slack = np.linspace(times[0], times[-1], _CURVE_TIMES), _SAME_TIME * np.ptp(times)
    following = times[np.searchsorted(times, even - slack)]
    return np.union1d(times, even[np.abs(even - following) > slack])


def _number(start: object) -> object:
    """A start that is a plain number as an array, so that it can be free. Any other stays as it is."""
    return as_leaf(start) if isinstance(start, int | float | np.number) else start


def nudged(equation: Equation, free: Sequence[str]) -> list[Equation]:
    """Copies in which a free parameter of 0 is not, so that the plan leaves out no term that the fit may need."""
    zeros = [name for name, value in parameters(equation).items() if name in free and value == 0]
    return [variant for name in zeros if (variant := _changed(equation, name, 1e-6)) is not None]


def _changed(model: Tree, name: str, value: float) -> Tree | None:
    """A model or an equation with this value, unless it refuses it."""
    try:
        return with_parameters(model, {name: value})
    except InputError:
        return None


def _measured_start(
    equation: Equation, rows: pd.DataFrame, quantity: str, options: Keywords
) -> tuple[object, list[str]]:
    """The start that the earliest of the rows give, and any warnings about it."""
    species = tuple(getattr(equation, "species", (AGENT,)))
    if isinstance(equation, ODE):
        choice("quantity for an equation without space", quantity, ["population"])
        own = rows_by_species(_earliest(rows), species)
        amounts = {name: as_leaf((part["value"] / part["scale"]).mean()) for name, part in own.items()}
        return amounts if len(species) > 1 else amounts[species[0]], []
    require_places(rows, quantity)
    points, periods = _places(equation, species, quantity, options)
    return densities_at(rows, species, points, periods, getattr(equation, "ceiling", None))


def ceiling_of(subject: object) -> float | None:
    """The greatest density of a PDE that has one, or of a lattice model with exclusion and what is made from it."""
    excludes = getattr(getattr(subject, "model", subject), "exclusion", False)
    return getattr(subject, "ceiling", 1.0 if excludes else None)


def _too_dense(subject: str, density: float, ceiling: float) -> str:
    return (
        f"{subject} {density:g}, but the model's densities are at most {ceiling:g}. "
        "If they are counts, pass scale, the count at a density of 1."
    )


def _above_ceiling(rows: pd.DataFrame, quantity: str, ceiling: float | None) -> list[str]:
    """A warning if a tenth of the measured densities are more than the model and any likely noise can give."""
    if ceiling is None or quantity not in ("profile", "density"):
        return []
    high = float((rows["value"] / rows["scale"]).quantile(0.9))
    return [_too_dense("A tenth of the values reach", high, ceiling)] if high > _NOISIEST * ceiling else []


def require_places(rows: pd.DataFrame, quantity: str) -> None:
    """Refuse to take a start from rows that have no positions."""
    if quantity not in ("profile", "density") or "x" not in rows:
        raise InputError(
            f"The {quantity} does not say where the agents are, so it cannot give the start. "
            "Pass start, as for simulate or solve."
        )


def densities_at(
    rows: pd.DataFrame,
    species: Sequence[str],
    points: Mapping[str, np.ndarray],
    periods: Mapping[str, float],
    ceiling: float | None,
) -> tuple[dict[str, Density], list[str]]:
    """The start that the earliest rows give, on a grid with these points along each axis, and any warnings about it.

    `periods` has the length of each periodic axis, and `ceiling` is the greatest density of all species together.
    """
    points = {axis: at for axis, at in points.items() if axis in rows}
    first = rows_by_species(_earliest(rows), species)
    # The mean of the rows at each place, over their scale, interpolated linearly to the grid.
    measured = {name: interpolated(part, points, periods) for name, part in first.items()}
    fields = {name: np.maximum(field, 0) for name, field in measured.items()}
    if ceiling is not None:
        total = sum(fields.values())
        if np.max(total) > _NOISIEST * ceiling:
            raise InputError(_too_dense("The earliest values reach", float(np.max(total)), ceiling))
        # Noise can lift a full site above the ceiling.
        fields = {name: field * ceiling / np.maximum(total, ceiling) for name, field in fields.items()}
    notes = []
    for name, own in rows_by_species(rows, species).items():
        whose = f"The earliest values{f' of {name}' if len(species) > 1 else ''} give the start, but"
        # In words, where the earliest rows leave a gap on the grid, if they do.
        if gap := unmeasured(first[name], own, points):
            notes.append(f"{whose} there are none {gap}, so it is filled in from the nearest. Add them, or pass start.")
        if np.abs(fields[name] - measured[name]).mean() > _NOTABLE_CUT * fields[name].mean():
            notes.append(
                f"{whose} some lie outside the model's range of densities, and are cut to it. That moves their mean "
                f"from {measured[name].mean():.3g} to {fields[name].mean():.3g}. Check scale, or pass start."
            )
    return {name: Density(field) for name, field in fields.items()}, notes


def _earliest(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["time"] == rows["time"].min()]


def _places(
    equation: Equation, species: Sequence[str], quantity: str, options: Keywords
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """By axis, the places at which a start's array is read, and the length of each axis that is periodic."""
    if not isinstance(equation, PDE):
        empty = {name: Uniform(density=0.0) for name in species}
        layouts = equation.discretise(empty, np.ones(1), **options).layouts()
        coords = layouts[choice("quantity for this equation", quantity, layouts)].coords
        return {axis: np.asarray(coords[axis]) for axis in AXES if axis in coords}, {}
    domain, shape = equation.domain, output_grid(equation, options.get("cells")).shape
    refine = 1 if equation.sites else whole_number("refine", options.get("refine") or 1, 1)
    grid = Grid(domain, tuple(n * refine for n in shape))
    periods = {axis: size for axis, size, closes in zip(AXES, domain.size, domain.periodic, strict=False) if closes}
    return {axis: grid.centres(k) for k, axis in enumerate(domain.axes)}, periods
