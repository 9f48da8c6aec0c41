"""`rwjax analyse` and `rwjax design`: each table calls the function of its name, and its result is written out.

A *table* is a section of the scenario's TOML file, such as [sensitivity], and `section.given(*omit)` is a dict of its
keys without those to `omit`. Within `located(key)`, an error of the library names that key of the scenario.
"""

import functools
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import click
import xarray as xr

import rwjax as rw

from ..continuum.solve import split_options
from ..core.errors import InputError
from ..core.parameters import Parametrised
from ..core.sweep import is_table, settings
from ..ensemble.identity import identify
from ..ensemble.process import Model
from ..io.export import csv_bytes
from ..io.results import netcdf_bytes
from .folder import claimed, digest
from .output import write_with_figures
from .scenario import Scenario
from .schema import located
from .sections import AnalysisSection, RunsSection, SteadyStatesSection
from .sweeps import sweep_of
from .tabulating import frame_of, lines_of, table_bytes

# The keys that mean something only for a stochastic model.
_FOR_ENSEMBLES = ("observe", "executor", "generator", "realisations", "precision", "simulations")
# What a design says of each parameter.
_OF_DESIGN = ["value", "se", "relative_se", "identifiable"]


class _Report(NamedTuple):
    """The CSV files of a result by name, and the lines of its summary."""

    tables: dict[str, bytes]
    lines: list[str]


def analyse_scenario(scenario: Scenario, out: Path, seed: int | None, *, overwrite: bool) -> None:
    """Carry out a scenario's analyses. A design is written into `out`, and any other into a folder within it."""
    model, usual_start = scenario.build()
    if seed is not None and not any(isinstance(section, RunsSection) for section in scenario.analyses.values()):
        raise InputError("Nothing in these analyses is random. Remove --seed.")
    # A mistake in the last table is found before the first is worked on.
    calls = {name: _call(scenario, name, section, model, seed) for name, section in scenario.analyses.items()}
    for name, (subject, arguments) in calls.items():
        began, folder = time.perf_counter(), out if name == "design" else out / name
        # A design's own starts take the place of [start], which may be there for the other tables.
        start = None if "starts" in arguments else usual_start
        # The identity describes all the settings, so that `claimed` can lock the folder and refuse to replace other
        # results. A sweep that is a DataFrame is first turned into plain arrays.
        known = {key: settings(value) if is_table(value) else value for key, value in arguments.items()}
        identity = identify(analysis=name, model=subject, start=start, arguments=known)
        with claimed(folder, identity, overwrite=overwrite):
            with located(name):
                result = getattr(rw, name)(subject, start, **arguments)
            result.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name, "identity": digest(identity)}
            report = _REPORTS[name](result)
            files: dict[str, bytes | memoryview] = {"result.nc": netcdf_bytes(result), **report.tables}
            figure = functools.partial(getattr(rw.plot, name), result)
            written = write_with_figures(files, {"figure.png": figure}, folder)
            heading = f"{scenario.name}: {name.replace('_', ' ')}, in {time.perf_counter() - began:.1f} s"
            click.echo("\n".join([heading, *report.lines, f"Wrote {', '.join(written)} to {folder}"]))


def _call(
    scenario: Scenario, name: str, section: AnalysisSection, model: Parametrised, seed: int | None
) -> tuple[Parametrised, dict[str, object]]:
    """The model or the equation that a table is about, and its keys as arguments of the function.

    `name` is the table's, and `seed` that of --seed. A `RunsSection`, for a sensitivity or a design, may run the
    stochastic model itself. Any other table needs an equation, by default the model's usual approximation.
    """
    subject, arguments = model, section.given("equation", "solver")
    if section.equation is not None or not isinstance(section, RunsSection):
        subject = scenario.equation(f"{name}.equation", section.equation, model)
    if isinstance(subject, Model):
        if section.solver:
            raise InputError(f"{name}.solver is for an equation. Remove it, or name one as {name}.equation.")
    else:
        if strays := [key for key in _FOR_ENSEMBLES if key in arguments]:
            raise InputError(f"{name}.{strays[0]} is for an ensemble, and an equation has none. Remove it.")
        with located(f"{name}.solver"):
            # This only checks the options, so that a bad one is refused before any work.
            split_options(subject, section.solver)
    if isinstance(section, SteadyStatesSection):
        arguments["sweep"] = sweep_of(f"{name}.sweep", section.sweep, subject, scenario.folder)
    if "starts" in arguments:
        tables = scenario.starts.items()
        arguments["starts"] = {own: scenario.built_start(f"{name}.starts.{own}", table, model) for own, table in tables}
    if isinstance(section, RunsSection):
        if section.observe:
            arguments["observe"] = scenario.observables(f"{name}.observe", section.observe)
        if seed is not None:
            arguments["seed"] = seed
    return subject, arguments | section.solver


def _by_state(result: xr.Dataset) -> list[str]:
    """The variables that are one number for each state, and perhaps for each species."""
    allowed = {"state", "species", *result["states"].dims}
    return [str(name) for name, array in result.items() if "state" in array.dims and allowed.issuperset(array.dims)]


def _states(result: xr.Dataset) -> _Report:
    """The tables of `steady_states` or `dispersion`, and a line for each state or, in a sweep, their counts."""
    frame = frame_of(result, _by_state(result), first=["state"]).dropna(subset="population")
    tables = {"states.csv": csv_bytes(frame)}
    if "growth" in result:
        waves = frame_of(result, ["growth", "wave_frequency"], first=["state", "wavenumber"]).dropna(subset="growth")
        tables["growth.csv"] = csv_bytes(waves)
    counts = result["states"]
    if counts.ndim:
        found = " to ".join(dict.fromkeys(str(int(count)) for count in (counts.min(), counts.max())))
        lines = [f"  steady states at each of {counts.size:,} points of the sweep: {found}"]
        if "pattern" in result:
            lines.append(f"  points at which a pattern forms: {int(result['pattern'].any('state').sum()):,}")
        return _Report(tables, lines)
    return _Report(tables, [_state_line(result.sel(state=number)) for number in result["state"].values])


def _state_line(state: xr.Dataset) -> str:
    amounts = state["density" if "density" in state else "population"]
    names = amounts["species"].values if amounts.ndim else [amounts.name]
    words = [", ".join(f"{name} {value:.5g}" for name, value in zip(names, amounts.values.flat, strict=True))]
    not_stable = "unstable" if state["eigenvalue"] > 0 else "undecided"
    kind = "stable" if state["stable"] else not_stable
    turning = f" ± {float(state['frequency']):.4g}i" if state["frequency"] > 0 else ""
    scope = " to uniform disturbances" if "growth" in state else ""
    words.append(f"{kind}{scope} (eigenvalue {float(state['eigenvalue']):.4g}{turning})")
    if state.get("pattern"):
        length, rate = float(state["wavelength"]), float(state["peak_growth"])
        words.append(f"a pattern of wavelength {length:.4g} grows at the rate {rate:.4g}")
    if "spreading_speed" in state and state["spreading_speed"].notnull():
        words.append(f"linear spreading speed {float(state['spreading_speed']):.4g}")
    return f"  state {int(state['state'])}: {'; '.join(words)}"


def _sensitivity(result: xr.Dataset) -> _Report:
    """The table of a sensitivity analysis at all times, and a line for each parameter at the last.

    The `indices` are Sobol indices or elasticities, with the ends of their intervals. `chance` is the share of the
    variance that is the model's own randomness. `lines_of` calls `sentence` with the numbers of each line by name.
    """
    # `range` is only the text of each parameter's distribution. The coordinates `first` are the leading columns.
    indices = [str(name) for name in result if "parameter" in result[name].dims and name != "range"]
    others = [name for name in ("mean", "variance", "chance") if name in result]
    tables = {"sensitivity.csv": table_bytes(result, [*indices, *others], first=["time", "parameter"])}
    last = result.isel(time=-1)

    def sentence(own: Mapping[str, float]) -> str:
        parts = []
        for name in (name for name in ("first_order", "total_order", "elasticity") if name in own):
            interval = f" ({own[f'{name}_lower']:.3f} to {own[f'{name}_upper']:.3f})" if f"{name}_lower" in own else ""
            parts.append(f"{name.replace('_', ' ')} {own[name]:.3f}{interval}")
        return ", ".join(parts)

    subject = f"{result.attrs['quantity']} at time {float(last['time']):g}"
    lines = lines_of(last, indices, subject, sentence)
    if "chance" in result:
        lines += lines_of(last, ["chance"], subject, lambda own: f"chance makes {own['chance']:.0%} of the variance")
    return _Report(tables, lines)


def _design(result: xr.Dataset) -> _Report:
    """The tables of a design, and a line for the standard error that each parameter would have."""
    starts, regions = (["start"], ["region"]) if "start" in result.dims else ([], [])
    tables = {
        "errors.csv": table_bytes(result, [*_OF_DESIGN, *regions], first=[*starts, "parameter"]),
        "times.csv": table_bytes(result, ["chosen", "signal"], first=[*starts, "time", "parameter"]),
    }
    if not starts:
        return _Report(tables, _design_lines(result))
    lines = []
    for name in result["start"].values:
        own = result.sel(start=name)
        width = f", with {float(own['region']):.3g} times the best one's width" if own["identifiable"].all() else ""
        lines.append(f"  start {name}{', the best' if name == result.attrs.get('best_start') else width}:")
        lines += [f"  {line}" for line in _design_lines(own)]
    return _Report(tables, lines)


def _design_lines(result: xr.Dataset) -> list[str]:
    """The summary of the design for one start."""
    lines = []
    for row in result[_OF_DESIGN].to_dataframe().itertuples():
        error = f"standard error {row.se:.3g} ({row.relative_se:.1%})" if row.identifiable else "not identifiable"
        lines.append(f"  {row.Index} = {row.value:.5g}: {error}")
    if not result["chosen"].all():
        lines.append(f"  best times: {', '.join(f'{time:g}' for time in result['time'].values[result['chosen']])}")
    return lines


_REPORTS: dict[str, Callable[[xr.Dataset], _Report]] = {
    "steady_states": _states,
    "dispersion": _states,
    "sensitivity": _sensitivity,
    "design": _design,
}
