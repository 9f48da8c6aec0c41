"""Reading measurements and tracks: beside plain pandas, and beside a table of a tenth the size."""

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


def _write_tracks(path: Path, rows: int) -> Path:
    """Frame by frame, as trackers export them."""
    index, (x, y) = np.arange(rows), np.random.default_rng(0).uniform(0, 1000, (2, rows)).round(3)
    pd.DataFrame({"track": index % 5000, "frame": index // 5000, "x (um)": x, "y (um)": y}).to_csv(path, index=False)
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
        tracks = _write_tracks(Path(folder, "tracks.csv"), rows)
        with (oversized := Path(folder, "oversized.csv")).open("wb") as file:
            file.truncate(SIZE_LIMIT + 1)
        timed = race(
            {
                "large": lambda: rw.read_measurements(large),
                "small": lambda: rw.read_measurements(small),
                "commas": lambda: rw.read_measurements(commas),
                "pandas": lambda: pd.read_csv(large).sort_values(["time", "x"]),
                "tracks": lambda: rw.read_coordinates(tracks),
                "pandas tracks": lambda: pd.read_csv(tracks).sort_values(["track", "frame"]),
                "refusal": lambda: _refuse(oversized),
            },
        )
        peaks = [_peak_bytes(path) for path in (large, small)]
    ours = [timed["large"].result, timed["commas"].result, timed["tracks"].result[["track", "time", "x", "y"]]]
    theirs = [timed[name].result for name in ("pandas", "pandas", "pandas tracks")]
    if not all(np.allclose(own.astype(float), other, rtol=1e-12) for own, other in zip(ours, theirs, strict=True)):
        raise SystemExit("rwjax and pandas read different numbers.")
    seconds = {name: job.seconds for name, job in timed.items()}
    tenth = f"{rows // 10:,} rows"
    return [
        Row(f"{rows:,} rows", seconds["large"], "s", "pandas.read_csv and a sort", seconds["pandas"]),
        Row(f"{rows:,} rows with decimal commas", seconds["commas"], "s", "decimal points", seconds["large"]),
        Row(f"{rows:,} rows of tracks", seconds["tracks"], "s", "pandas.read_csv and a sort", seconds["pandas tracks"]),
        Row("Time for each row", 1e6 * seconds["large"] / rows, "µs", tenth, 1e7 * seconds["small"] / rows),
        Row("Peak memory for each row", peaks[0] / rows, "bytes", tenth, 10 * peaks[1] / rows),
        Row("Refusing a file past the size limit", 1e3 * seconds["refusal"], "ms"),
    ]
