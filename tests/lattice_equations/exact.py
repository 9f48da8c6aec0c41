"""The generator of a tiny lattice under exclusion, by plain loops over its configurations."""

import itertools

import numpy as np

from tests.lattice import oracle


def generator(model):
    """The configurations (one row each, over the flattened sites) and the matrix of rates between them."""
    entries, species = model.entries(specialise=False), np.arange(1, len(model.species) + 1)[:, None]
    states = np.array(list(itertools.product(range(len(species) + 1), repeat=model.lattice.sites)))
    number = {tuple((state == species).ravel().astype(int).tolist()): k for k, state in enumerate(states)}
    rates = np.zeros((len(states), len(states)))
    for counts, k in number.items():
        for actor in oracle.agents(model, counts) + oracle.free_sites(model, counts):
            for weight, changes in oracle.acts(model, entries, counts, *actor):
                rates[k, number[oracle.changed(model, counts, changes)]] += weight / model.time_step
    return states, rates - np.diag(rates.sum(axis=1))


def independent(states, u):
    """The probability of each configuration when sites are independent, with the occupancies u (species, *sites)."""
    u = u.reshape(len(u), -1)
    return np.vstack([1 - u.sum(axis=0), u])[states, np.arange(u.shape[1])].prod(axis=1)


def multiplied_out(values, states):
    """A function of the configuration as a polynomial: the coefficient of each configuration's product."""
    table = values.reshape((states.max() + 1,) * states.shape[1]).copy()
    for axis in range(table.ndim):
        view = np.moveaxis(table, axis, 0)
        view[1:] -= view[0]
    return table.ravel()
