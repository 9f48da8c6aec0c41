"""Reading a table of measurements: beside plain pandas, and beside a table of a tenth the size."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import rwjax as rw
from rwjax.io.sheets import SIZE_LIMIT

from .harness import Row, race


def _write(path: Path, rows: int, **style: str) -> Path:
    index = np.random.default_rng(0).permutation(rows)
    columns = {"time": index // 1000 * 0.5, "x": index % 1000 * 2.5, "count": np.round(index * 0.37 % 120, 2)}
    pd.DataFrame(columns).to_csv(path, index=False, **style)
    return path


def _refuse(path: Path) -> None:
    try:
        rw.read_measurements(path)
    except rw.InputError:
        return
    raise SystemExit("A file past the size limit was read.")


def _peak_bytes(path: Path) -> int:
    tracemalloc.start()
    try:
        rw.read_measurements(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(quick: bool) -> list[Row]:
    rows = 20_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        large, small = _write(Path(folder, "large.csv"), rows), _write(Path(folder, "small.csv"), rows // 10)
        commas = _write(Path(folder, "commas.csv"), rows, sep=";", decimal=",")
        with (oversized := Path(folder, "oversized.csv")).open("wb") as file:
            file.truncate(SIZE_LIMIT + 1)
        timed = race(
            {
                "large": lambda: rw.read_measurements(large),
                "small": lambda: rw.read_measurements(small),
                "commas": lambda: rw.read_measurements(commas),
                "pandas": lambda: pd.read_csv(large).sort_values(["time", "x"]),
                "refusal": lambda: _refuse(oversized),
            },
            repeats=1,
        )
        peaks = [_peak_bytes(path) for path in (large, small)]
    if not all(np.allclose(timed[name].result, timed["pandas"].result, rtol=1e-12) for name in ("large", "commas")):
        raise SystemExit("rwjax and pandas read different numbers.")
    seconds = {name: job.seconds for name, job in timed.items()}
    tenth = f"{rows // 10:,} rows"
    return [
        Row(f"{rows:,} rows", seconds["large"], "s", "pandas.read_csv and a sort", seconds["pandas"]),
        Row(f"{rows:,} rows with decimal commas", seconds["commas"], "s", "decimal points", seconds["large"]),
        Row("Time for each row", 1e6 * seconds["large"] / rows, "µs", tenth, 1e7 * seconds["small"] / rows),
        Row("Peak memory for each row", peaks[0] / rows, "bytes", tenth, 10 * peaks[1] / rows),
        Row("Refusing a file past the size limit", 1e3 * seconds["refusal"], "ms"),
    ]
