"""What `rwjax run` prints."""

import math

import xarray as xr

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
    if "population" in result and last["population"].size <= _MOST_POPULATIONS:
        dims = last["population"].dims
        rows = last[["population", "population_se"]].expand_dims("row").to_dataframe().reset_index()
        for row in rows.to_dict("records"):
            whose = "".join(f", {row[dim]}" if dim == "species" else f", {dim} = {row[dim]:g}" for dim in dims)
            error = "" if math.isnan(row["population_se"]) else f" (standard error {row['population_se']:.2g})"
            lines.append(f"  final population{whose}: {row['population']:,.6g}{error}")
    if labels(result):
        lines += [f"  {gap}" for gap in compare(result)]
    return "\n".join(lines)
