"""The files in results1 were written by rwjax 0.3.0, as writing.py tells, and are never written again."""

import gzip
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import rwjax as rw
from tests.release.runs import run
from tests.release.writing import CHECKPOINTS, RESULTS, STORED, contents

CONTENTS = json.loads((STORED / "contents.json").read_bytes())
# A result, the function of rw.plot that draws it, and some values that the figure must show.
DRAWINGS = [
    ("snapshots", "snapshot", lambda result: result.snapshot_field_food.sel(time=4)),
    ("front", "front", lambda result: result.position),
    ("steady_states", "steady_states", lambda result: result.population),
    ("dispersion", "dispersion", lambda result: result.growth),
    ("sensitivity", "sensitivity", lambda result: result.total_order.sel(time=40)),
    ("calibrate", "calibration", lambda result: result.repeat_estimate - result.truth),
    ("design", "design", lambda result: result.signal),
    ("mcmc", "fit", lambda result: result.observed),
    ("mcmc", "posterior", lambda result: result.estimate),
    ("tracks", "fit", lambda result: np.histogram(result.move_residual, 40, (-4, 4), density=True)[0]),
    ("exit_times", "fit", lambda result: result.survival_fitted),
    ("varying", "fit", lambda result: result.observed),
    ("neural", "posterior", lambda result: result.estimate),
]


def load(name, folder):
    path = folder / f"{name}.nc"
    path.write_bytes(gzip.decompress((STORED / f"{name}.nc.gz").read_bytes()))
    return rw.load(path)


def shows(figure, values):
    """Whether each value is a coordinate of a line, a dot or a bar, or is what a colour stands for."""
    found = []
    for axes in figure.axes:
        found += [line.get_xydata() for line in axes.lines]
        found += [dots.get_offsets() for dots in axes.collections]
        found += [part.get_array() for part in (*axes.collections, *axes.images) if part.get_array() is not None]
        found += [bars.datavalues for bars in axes.containers if hasattr(bars, "datavalues")]
    numbers = np.concatenate([np.asarray(part, float).ravel() for part in found])
    return np.isclose(np.asarray(values).reshape(-1, 1), numbers).any(axis=1).all()


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_with_its_variables_values_and_attributes(name, tmp_path):
    result = load(name, tmp_path)
    assert (result.format_version, result.rwjax_version) == (1, "0.3.0") and "jax 0.11" in result.versions
    assert contents(result) == CONTENTS[name]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "function", "shown"), DRAWINGS)
def test_a_result_is_drawn(name, function, shown, tmp_path):
    result = load(name, tmp_path)
    figure = getattr(rw.plot, function)(result)
    figure.savefig(tmp_path / "figure.png", dpi=30)
    assert shows(figure, shown(result))


@pytest.mark.slow
def test_one_well_of_a_neural_fit_is_drawn(tmp_path):
    well = load("neural", tmp_path).sel(well="W1")
    assert shows(rw.plot.fit(well), well.observed)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_continues_as_if_never_stopped(name, tmp_path):
    copy = shutil.copy(STORED / f"{name}.npz", tmp_path)
    with pytest.raises(rw.InputError, match="holds 4 realisations"):
        run(name, 3, copy)
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(run(name, 9, copy), run(name, 9))
