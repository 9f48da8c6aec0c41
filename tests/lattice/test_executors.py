import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray

import rwjax as rw
from tests.lattice.cases import CASES
from tests.lowering import lowered_for_cuda, native_calls_in_place, stays_on_the_device

QUICK = {"repulsion at sides", "independent"}
BY_COST = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]


def enlarged(name):
    """A case on a lattice large enough for windows to commit many attempts and to meet conflicts."""
    model = CASES[name][0]
    shape = {1: (150,), 2: (14, 11), 3: (6, 5, 4)}[model.lattice.ndim]
    model = dataclasses.replace(model, lattice=rw.Lattice(shape, boundary=model.lattice.boundary))
    return model, {species: rw.Uniform(density=0.6 / len(model.species)) for species in model.species}


@pytest.mark.parametrize("name", BY_COST)
def test_a_realisation_depends_on_neither_executor_nor_chunks_nor_what_is_saved(name):
    model, start = enlarged(name)
    observe = [rw.observe.Snapshots(16), rw.observe.MSD(realisations=16)]
    observe += [rw.observe.Exits(realisations=16)] * any("absorbing" in pair for pair in model.lattice.boundary)
    times = [0, 2, 6] if model.clock == "discrete" else [0.3, 0.5, 6.25]
    masked = rw.simulate(model, start, times, realisations=16, observe=observe, executor="masked", threads=1)
    sequential = rw.simulate(model, start, times, realisations=16, observe=observe, chunk=3)
    xarray.testing.assert_identical(masked, sequential)
    assert (masked.snapshot[:, 0] != masked.snapshot[:, -1]).any()
    if name in QUICK:
        return
    with jax.enable_x64(True):
        untracked = rw.simulate(model, start, times[-1:], realisations=16, observe=observe[0], threads=2)
    np.testing.assert_array_equal(untracked.snapshot[:, 0], masked.snapshot[:, -1])


@pytest.mark.parametrize("name", ["repulsion at sides", "rules", "growth, continuous", "crowding", "independent"])
def test_the_masked_executor_lowers_for_cuda_without_callbacks(name):
    assert stays_on_the_device(lowered_for_cuda(*enlarged(name)))


@pytest.mark.parametrize("name", ["bias", "growth", pytest.param("rules, continuous", marks=pytest.mark.slow)])
def test_all_steps_are_one_native_call_that_works_in_place(name):
    model, _ = enlarged(name)
    lattice = rw.Lattice((1000,) * model.lattice.ndim if model.lattice.ndim > 1 else 10**6, boundary="periodic")
    start = {model.species[0]: rw.Block(x=(0, 50))}
    assert native_calls_in_place(dataclasses.replace(model, lattice=lattice), start) == 1


def test_a_native_loop_over_millions_of_agents_compiles():
    lattice = rw.Lattice((2048, 2048), boundary=("reflecting", "periodic"))
    model = rw.LatticeModel(lattice, move=rw.Move(1.0, bias=(0.5, 0)))
    runs = rw.simulate(model, rw.Block(x=(512, 1535)), [0, 2], realisations=4)
    np.testing.assert_array_equal(runs.population, 2048 * 1024)
    assert runs.profile.sel(time=2, x=1536) > 0


@pytest.mark.slow
def test_the_pure_layer_runs_under_the_users_jit_vmap_and_scan():
    model, start = enlarged("growth")

    @jax.jit
    def populations(p, keys):
        varied = rw.with_parameters(model, {"birth.p": p})

        def one(key):
            state, _ = jax.lax.scan(
                lambda s, _: (varied.step(s, executor="masked"), None), varied.init(start, key), length=3
            )
            return varied.counts(state)

        return jax.vmap(one)(keys)

    keys = jax.random.split(jax.random.key(0), 8)
    few, many = populations(0.0, keys), populations(0.9, keys)
    assert few.shape == (8, 14, 11) and few.max() == 1 and few.sum() < many.sum()
    state, varied = model.init(start, keys[0]), rw.with_parameters(model, {"birth.p": 0.9})
    step = eqx.filter_jit(varied.step)
    np.testing.assert_array_equal(model.counts(step(step(step(state)))), many[0])
