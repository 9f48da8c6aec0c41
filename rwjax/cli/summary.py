"""What `rwjax run` and `rwjax fit` print."""

import math

import xarray as xr

from ..core.sweep import ROW, columns_in
from ..io.combined import labels
from ..io.comparison import compare

# With more species or points of a sweep than this, their populations are left to the files.
_MOST_POPULATIONS = 8


def summary(result: xr.Dataset, seconds: float) -> str:
    """The size of the run, the final populations, and how each approximation fares."""
    attrs, last = result.attrs, result.isel(time=-1)
    lines = [
        f"{attrs['scenario_name']}: {attrs['realisations']:,} realisations to time {float(last.time):g}, "
        f"seed {attrs['seed']}, in {seconds:.1f} s"
    ]
    lines += _final_populations(last)
    if labels(result):
        lines += [f"  {gap}" for gap in compare(result)]
    return "\n".join(lines)


def solution_summary(result: xr.Dataset, seconds: float) -> str:
    """The equation that was solved, and its final populations."""
    attrs, last = result.attrs, result.isel(time=-1)
    lines = [f"{attrs['scenario_name']}: solved to time {float(last.time):g}, in {seconds:.1f} s"]
    return "\n".join([*lines, *(f"  {line}" for line in attrs["equation"].splitlines()), *_final_populations(last)])


def _final_populations(last: xr.Dataset) -> list[str]:
    """A line for each species and each point of a sweep, if they are few."""
    if "population" not in last or last["population"].size > _MOST_POPULATIONS:
        return []
    dims, lines = [*columns_in(last), *(dim for dim in last["population"].dims if dim != ROW)], []
    names = [name for name in ("population", "population_se") if name in last]
    for row in last[names].expand_dims("line").to_dataframe().reset_index().to_dict("records"):
        whose = "".join(f", {row[dim]}" if dim == "species" else f", {dim} = {row[dim]:g}" for dim in dims)
        se = row.get("population_se", math.nan)
        error = "" if math.isnan(se) else f" (standard error {se:.2g})"
        lines.append(f"  final population{whose}: {row['population']:,.6g}{error}")
    return lines


def fit_summary(result: xr.Dataset, seconds: float) -> str:
    """The estimates with their intervals, the noise, and the priors or the scores for comparing models.

    `result` is a fit or a posterior, and `seconds` is how long it took. The attribute `start` says how a start from the
    earliest data was treated, and `check` is there if a model's approximation was fitted in its place.
    """
    attrs = result.attrs
    kinds = {"observation": "measurements", "move": "moves of tracks", "agent": "exit times"}
    fitted = " and ".join(f"{result.sizes[dim]:,} {name}" for dim, name in kinds.items() if dim in result.sizes)
    lines = [f"{attrs['scenario_name']}: {fitted}, {_work_done(result)}, in {seconds:.1f} s"]
    for name in result["parameter"].values.tolist():
        lines += _estimate_lines(result.sel(parameter=name), name)
    lines += _noise_lines(result)
    if not _is_posterior(result):
        scores = {"log-likelihood": "log_likelihood", "AIC": "aic", "BIC": "bic"}
        lines.append("  " + ", ".join(f"{label} {float(result[name]):.2f}" for label, name in scores.items()))
    if "p_value" in result:
        lines.append(f"  test against simulated experiments: p = {float(result['p_value']):.2g}")
    if "start" in attrs:
        lines.append(f"  {attrs['start']}")
    if "check" in attrs:
        lines.append('  An approximation was fitted. method = "ensemble" fits the stochastic model itself.')
    return "\n".join(lines)


def _is_posterior(result: xr.Dataset) -> bool:
    return "sample" in result


def _work_done(result: xr.Dataset) -> str:
    """Whether a search converged, or how large a posterior's sample is."""
    if not _is_posterior(result):
        outcome = "converged" if result["converged"] else "DID NOT CONVERGE"
        return f"{outcome}, {result.attrs['realisations']:,} realisations" if "p_value" in result else outcome
    if result.attrs["method"] in ("abc", "neural"):
        return f"{result.attrs['simulations']:,} simulations"
    return f"{result.sizes['chain']} chains of {result.sizes['draw']:,} draws"


def _estimate_lines(own: xr.Dataset, name: str) -> list[str]:
    """The estimate and interval of one parameter, then any spread between wells, and its value in physical units.

    `own` is the fit, selected at the parameter `name`, which may end in an experiment's name in brackets. `physical`
    says what the parameter amounts to, such as a diffusivity, and is empty if nothing.
    """
    interval = f"{100 * own.attrs['level']:g}% {'credible' if _is_posterior(own) else 'confidence'} interval"
    if _is_posterior(own):
        note = f", prior {own['prior'].item()}"
    elif not own["identifiable"]:
        note = ", not identifiable"
    else:
        note = ", on a bound" if own["on_bound"] else ""
    value, low, high = (own[entry].item() for entry in ("estimate", "lower", "upper"))
    unit = f" {own['unit'].item()}".rstrip() if "unit" in own else ""
    lines = [f"  {name} = {value:.5g}{unit} ({interval} {low:.4g} to {high:.4g}){note}"]
    # A well is one replicate, and `varying` names the parameters that may differ between wells.
    if "spread" in own and name.partition("[")[0] in own["varying"]:
        lines.append(f"    sd between wells: {own['spread'].item():.3g}{unit}")
        lines.append(f"    mean of the wells: {own['well_mean'].item():.5g}{unit}")
    if "physical" in own and own["physical"].item():
        value, low, high = (own[f"physical_{entry}"].item() for entry in ("estimate", "lower", "upper"))
        unit = f" {own['physical_unit'].item()}".rstrip()
        lines.append(f"    as a {own['physical'].item()}: {value:.5g}{unit} ({low:.4g} to {high:.4g})")
    return lines


def _noise_lines(result: xr.Dataset) -> list[str]:
    """The size of the errors of measurements and of locations, and the lengths over which errors are correlated."""
    lines = []
    if "noise_sd" in result:
        sds = ", ".join(f"{sd:.3g}" for sd in result["noise_sd"].values.flat)
        lines.append(f"  {result.attrs['noise']} noise, sd {sds}")
    if "location_sd" in result:
        sds = ", ".join(f"{sd:.3g}" for sd in result["location_sd"].values.flat)
        lines.append(f"  error of location, sd {sds} {result['location_sd'].attrs.get('units', '')}".rstrip())
    for axis in (axis for axis in ("time", "x") if f"noise_length_{axis}" in result):
        length = result[f"noise_length_{axis}"]
        lines.append(f"  errors correlated in {axis} over {float(length):.3g} {length.attrs.get('units', '')}".rstrip())
    return lines
