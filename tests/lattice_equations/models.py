"""Models that several tests share."""

import numpy as np

import rwjax as rw

STRIP = rw.Lattice((201, 51), origin=(-100, 0), boundary=("reflecting", "periodic"))
COLUMNS = rw.Block(x=(-10, 10))


def everything(lattice):
    """One species with bias, adhesion, births, deaths, and a birth that needs a partner behind."""
    return rw.LatticeModel(
        lattice,
        move=rw.Move(0.7, bias=[0.4, -0.2, 0.1][: lattice.ndim], adhesion=0.6),
        birth=rw.Birth(0.2),
        death=rw.Death(0.1),
        rules=[rw.Rule("agent + empty -> agent + agent", 0.3, behind="agent")],
        time_step=0.5,
        clock="continuous",
    )


def two_species(lattice):
    """Moves, swaps, predation and a change of type."""
    return rw.LatticeModel(
        lattice,
        species=["A", "B"],
        move={"A": rw.Move(0.7, bias=[0.4, -0.2, 0.1][: lattice.ndim]), "B": rw.Move(0.3, adhesion=-0.5)},
        birth={"A": rw.Birth(0.2)},
        rules=[
            rw.Rule("A + B -> B + A", 0.15),
            rw.Rule("B + A -> empty + B", 0.25),
            rw.Rule("B + A -> B + B", 0.1, behind=["empty", "A"]),
            rw.Rule("B -> A", 0.05),
        ],
        clock="continuous",
    )


class Skewed(rw.Lattice):
    """Six neighbours, as on a hexagonal lattice."""

    @property
    def directions(self):
        return np.array([[-1, 0], [1, 0], [0, -1], [0, 1], [1, -1], [-1, 1]])


class Patchy(rw.LatticeModel):
    """Probabilities that vary from site to site."""

    def entries(self, specialise=False):
        scale = np.linspace(0.5, 1, self.lattice.sites).reshape(self.lattice.shape)
        return [e._replace(weights=tuple(w * scale for w in e.weights)) for e in super().entries(specialise)]


def patchy(lattice):
    return Patchy(lattice, move=rw.Move(bias=(0.3, 0.1)), birth=rw.Birth(0.2), death=rw.Death(0.1), clock="continuous")


# Every kind of side, rings so short that ahead is behind, an axis without neighbours, and diagonal steps.
TINY = [
    (everything, rw.Lattice(7, boundary=[("absorbing", "reflecting")])),
    (everything, rw.Lattice((3, 2), boundary=("reflecting", "periodic"))),
    (everything, rw.Lattice((3, 1, 2), boundary=("periodic", "periodic", "absorbing"))),
    (patchy, Skewed((2, 3), boundary=("reflecting", "periodic"))),
    (two_species, rw.Lattice(5, boundary="periodic")),
]


def scattered(model):
    """Occupancies (species, *sites) with no symmetry."""
    count = len(model.species)
    return np.random.default_rng(0).uniform(0.2, 0.7, (count, *model.lattice.shape)) / count


def started(model, u):
    return {name: rw.Density(values) for name, values in zip(model.species, u, strict=True)}
