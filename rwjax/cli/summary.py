"""What `rwjax run` and `rwjax fit` print."""

import math

import xarray as xr

from ..core.sweep import ROW, columns_in
from ..io.combined import labels
from ..io.comparison import compare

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
        error = "" if math.isnan(se := row.get("population_se", math.nan)) else f" (standard error {se:.2g})"
        lines.append(f"  final population{whose}: {row['population']:,.6g}{error}")
    return lines


def fit_summary(result: xr.Dataset, seconds: float) -> str:
    """The estimates with their intervals, the noise, and the priors or the scores for comparing models."""
    attrs, sampled = result.attrs, "sample" in result
    if not sampled:
        work = "converged" if result["converged"] else "DID NOT CONVERGE"
        work += f", {attrs['realisations']:,} realisations" if "p_value" in result else ""
    elif attrs["method"] in ("abc", "neural"):
        work = f"{attrs['simulations']:,} simulations"
    else:
        work = f"{result.sizes['chain']} chains of {result.sizes['draw']:,} draws"
    kinds = {"observation": "measurements", "move": "moves of tracks", "agent": "exit times"}
    fitted = " and ".join(f"{result.sizes[dim]:,} {name}" for dim, name in kinds.items() if dim in result.sizes)
    lines = [f"{attrs['scenario_name']}: {fitted}, {work}, in {seconds:.1f} s"]
    limits = f"{100 * attrs['level']:g}% {'credible' if sampled else 'confidence'} interval"
    more = ["prior"] if sampled else ["identifiable", "on_bound"]
    for row in result[["estimate", "lower", "upper", *more]].to_dataframe().itertuples():
        if sampled:
            note = f", prior {row.prior}"
        else:
            note = ", not identifiable" if not row.identifiable else ", on a bound" if row.on_bound else ""
        unit = f" {result['unit'].sel(parameter=row.Index).item()}".rstrip() if "unit" in result else ""
        lines.append(f"  {row.Index} = {row.estimate:.5g}{unit} ({limits} {row.lower:.4g} to {row.upper:.4g}){note}")
        if "spread" in result and row.Index.partition("[")[0] in result["varying"]:
            lines.append(f"    sd between wells: {result['spread'].sel(parameter=row.Index).item():.3g}{unit}")
        if "physical" in result and (own := result.sel(parameter=row.Index))["physical"].item():
            value, low, high = (own[f"physical_{entry}"].item() for entry in ("estimate", "lower", "upper"))
            unit = f" {own['physical_unit'].item()}".rstrip()
            lines.append(f"    as a {own['physical'].item()}: {value:.5g}{unit} ({low:.4g} to {high:.4g})")
    if "noise_sd" in result:
        lines.append(f"  {attrs['noise']} noise, sd {', '.join(f'{sd:.3g}' for sd in result['noise_sd'].values.flat)}")
    if "location_sd" in result:
        sds = ", ".join(f"{sd:.3g}" for sd in result["location_sd"].values.flat)
        lines.append(f"  error of location, sd {sds} {result['location_sd'].attrs.get('units', '')}".rstrip())
    for axis in (axis for axis in ("time", "x") if f"noise_length_{axis}" in result):
        length = result[f"noise_length_{axis}"]
        lines.append(f"  errors correlated in {axis} over {float(length):.3g} {length.attrs.get('units', '')}".rstrip())
    if not sampled:
        scores = {"log-likelihood": "log_likelihood", "AIC": "aic", "BIC": "bic"}
        lines.append("  " + ", ".join(f"{k} {float(result[name]):.2f}" for k, name in scores.items()))
    if "p_value" in result:
        lines.append(f"  test against simulated experiments: p = {float(result['p_value']):.2g}")
    if "start" in attrs:
        lines.append(f"  {attrs['start']}")
    if "check" in attrs:
        lines.append('  An approximation was fitted. method = "ensemble" fits the stochastic model itself.')
    return "\n".join(lines)
