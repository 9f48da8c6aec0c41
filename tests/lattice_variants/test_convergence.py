"""Ensembles beside the PDE, as the same crowd spreads from a corner of the unit box on ever finer lattices."""

import functools

import numpy as np
import pytest

import rwjax as rw

pytestmark = pytest.mark.slow
END, BLOCKS = 0.125, 4
# For each number of sites along a side, enough realisations for a block's standard error to be below 10⁻³.
REALISATIONS = {4: 160_000, 16: 12_000}


def wave(x, y):
    return 0.6 + 0.35 * np.cos(2 * np.pi * x) * np.cos(np.pi * y)


def refined(name, n):
    h, move, options = 1 / n, rw.Move(0.8), {}
    lattice = functools.partial(rw.Lattice, (n, n), origin=h / 2, spacing=h)
    if name == "anisotropy":
        move = rw.Move((1.6, 0.3))
    elif name == "varying p":
        move = rw.Move(rw.Field(wave))
    elif name == "varying bias":
        swirl = rw.Field(lambda x, y: np.cos(np.pi * y), scale=3 * h), rw.Field(lambda x, y: 1 - 2 * x, scale=-3 * h)
        move = rw.Move(0.8, bias=swirl)
    elif name == "obstacles":
        lattice = functools.partial(lattice, obstacles=rw.Block(x=(0.5, 0.75), y=(0, 0.75)))
    elif name == "a given signal":
        move, options = rw.Move(0.5, chemotaxis=6.0), {"signal": rw.Field(lambda x, y: x**2 - y / 2)}
    elif name == "a diffusing signal":
        move, options = rw.Move(0.5, chemotaxis=2.0), {"signal": rw.Signal(0.2, decay=10, secretion=20, uptake=5)}
    elif name == "hexagons":
        move = rw.Move((1.2, 0.4), bias=(2 * h, -h))
        lattice = functools.partial(lattice, origin=(h * 3**0.5 / 4, h / 4), geometry="hexagonal")
    return rw.LatticeModel(lattice(), move=move, time_step=h**2, **options)


def corner(n):
    return rw.Density(np.kron([[0.8, 0], [0, 0]], np.ones((n // 2, n // 2))))


def by_block(density):
    return density.reshape(BLOCKS, len(density) // BLOCKS, BLOCKS, -1).mean(axis=(1, 3))


@functools.cache
def limit(name):
    """With the terms of a lattice twice as fine as the finest ensemble's."""
    n = 2 * max(REALISATIONS)
    return by_block(rw.solve(refined(name, n).continuum(), corner(n), [END], refine=2).density.values[0])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.parametrize(
    "name",
    ["anisotropy", "varying p", "varying bias", "obstacles", "a given signal", "a diffusing signal", "hexagons"],
)
def test_the_ensemble_approaches_the_pde_as_the_spacing_shrinks(name):
    gaps, observe = [], rw.observe.Custom("blocks", by_block)
    for n, realisations in REALISATIONS.items():
        runs = rw.simulate(refined(name, n), corner(n), [END], realisations=realisations, observe=observe).isel(time=0)
        gaps.append(rms(runs.blocks - limit(name)))
    (coarse, fine), noise, plain = gaps, rms(runs.blocks_se), rms(runs.blocks - limit("plain"))
    # First order would divide the gap by 4. Noise in 16 blocks adds 2 standard errors less than once in 10⁶.
    assert coarse > 8 * noise and fine < coarse / 3 + 2 * noise
    assert fine < plain / 5
