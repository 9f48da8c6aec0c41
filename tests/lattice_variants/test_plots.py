import io

import numpy as np
import pytest
import xarray as xr

import rwjax as rw
from rwjax.io.results import netcdf_bytes


def scattered(ndim):
    return np.random.default_rng(0).random((7, 5, 3)[:ndim]) < 0.4


def hatched(axes, points):
    (patch,) = axes.patches
    return patch.get_path().contains_points(points)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_snapshot_shows_the_obstacles(ndim):
    blocked = scattered(ndim)
    space = {axis: 2.0 * np.arange(n) for axis, n in zip("xyz", blocked.shape, strict=False)}
    counts = xr.DataArray(np.stack([~blocked] * 2).astype(int), {"time": [0.0, 1.0]} | space)
    axes = rw.plot.snapshot(xr.Dataset({"snapshot": counts}, {"obstacle": (list(space), blocked)})).axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["obstacles"]
    if ndim == 3:
        np.testing.assert_array_equal(np.transpose(axes.lines[-1].get_data_3d()), 2 * np.argwhere(blocked))
    else:
        sites = 2.0 * np.argwhere(np.ones((7, 5 if ndim == 2 else 1)))
        np.testing.assert_array_equal(hatched(axes, sites), blocked.ravel())


@pytest.mark.slow
def test_results_carry_their_obstacles_to_files_and_maps():
    blocked, observe = scattered(2), [rw.observe.Density(), rw.observe.Snapshots()]
    model = rw.LatticeModel(rw.Lattice(blocked.shape, obstacles=blocked), move=rw.Move())
    sweep = {"move.p": [0.5, 1.0]}
    runs = rw.simulate(model, rw.Uniform(density=0.5), [0, 3], realisations=4, observe=observe, sweep=sweep)
    saved = xr.load_dataset(io.BytesIO(netcdf_bytes(runs)))
    np.testing.assert_array_equal(saved.obstacle, blocked)
    for axes in (rw.plot.snapshot(saved.isel({"move.p": 0})).axes[0], rw.plot.compare(saved).axes[0]):
        np.testing.assert_array_equal(hatched(axes, np.argwhere(np.ones(blocked.shape))), blocked.ravel())
