"""`PointModel`: births, deaths, moves and changes of species among agents in continuous space and time.

The fields, such as `birth` and `death`, are those of the base `PointRules`, whose `events()` lists them in one form.
The methods here only choose what reads that list: the simulator, or one of four equations.
"""

from collections.abc import Sequence

import numpy as np

from ..ensemble.observables import Population
from ..ensemble.options import Options
from ..ensemble.process import Observable, Process
from ..starts import StartLike
from .equations.closures import PowerOne, closure_named
from .equations.mean_field import MeanField
from .equations.pair import PairClosure
from .equations.perturbation import Perturbation
from .equations.triple import TripleClosure
from .planning import plan
from .rules import PointRules


class PointModel(PointRules):
    """Agents anywhere in a box, which are born, die, move and change species in continuous time.

    An agent's neighbours change the rate of each of its events to max(0, rate + Σ strength × response(c)), with a term
    for each [`Interaction`][rwjax.points.Interaction]. Here c is the sum of that interaction's kernel over the other
    agents, and without a response the term is strength × c.

    Distances are to the nearest periodic image, and no agent is its own neighbour. A jump wraps round a periodic side
    and bounces off a reflecting one. Densities are agents per unit volume.

    [`simulate`][rwjax.simulate] runs the model exactly, without a time step, and by default observes the `population`.

    Args:
        domain: A box of one to three dimensions, whose sides are periodic or reflecting.
        species: Distinct names. By default there is one species.
        birth: A [`Birth`][rwjax.points.Birth] for all species, or a dict of them for some. By default none.
        death: A [`Death`][rwjax.points.Death], or such a dict.
        move: A [`Move`][rwjax.points.Move], or such a dict.
        changes: A list of [`Change`][rwjax.points.Change], with at most one for each source and target.

    Examples:
        The spatial logistic model:

        >>> from rwjax.points import Birth, Death, Gaussian, Interaction
        >>> plants = rw.PointModel(
        ...     rw.Domain(x=(0, 1), y=(0, 1), boundary="periodic"),
        ...     birth=Birth(0.4, dispersal=Gaussian(0.1)),
        ...     death=Death(0.2, competition=Interaction(0.001, Gaussian(0.1))),
        ... )
        >>> runs = rw.simulate(plants, rw.Uniform(count=20), [0, 50], realisations=16)
        >>> runs["population"].values.round(-1)
        array([ 20., 190.])
    """

    def plan(self, start: StartLike, times: np.ndarray, options: Options) -> Process:
        """The simulator for a start, saved at these times. Its buffers are sized from the values of the parameters."""
        self.refuse_traced(start)
        return plan(self.domain, self.species, self.events(), start, times, options)

    def default_observables(self) -> Sequence[Observable]:
        return [Population()]

    def mean_field(self) -> MeanField:
        """The equation for the density u that ignores correlations between agents.

        Each kind of event happens, in unit volume and unit time, with the flux

            f(x) = u(x) max(0, rate + Σ strength × response((kernel ∗ u)(x))),

        where the first u is the density of the species that acts, and the second is the density of the neighbours that
        an interaction counts. The acting species loses f unless the event is a birth, and the species that results
        gains f, spread by the jump. From a `Uniform` start on a periodic domain this is an ODE. It takes any start and
        boundary, and can be trusted when dispersal and interactions each reach many neighbours.

        Option of `solve` | Meaning | Default
        ---|---|---
        `cells` | The number of the result's cells along each axis | 50, as in an ensemble
        `refine` | The solver's cells to a side of each of those | Enough for the narrowest kernel, within a budget

        Returns:
            An equation for [`solve`][rwjax.solve], whose results are `population` (time), `profile` (time, x) and
                `density` (time and each axis). With several species each also has the dimension `species`.

        Examples:
            >>> from rwjax.points import Birth, Death, Gaussian, Interaction
            >>> rivals = Death(0.2, competition=Interaction(0.005, Gaussian(0.1)))
            >>> ring = rw.Domain(x=(0, 1), boundary="periodic")
            >>> plants = rw.PointModel(ring, birth=Birth(0.4, Gaussian(0.1)), death=rivals)
            >>> result = rw.solve(plants.mean_field(), rw.Uniform(density=10), [10, 100])
            >>> result["population"].values.round(1)  # towards (0.4 − 0.2) / 0.005
            array([28.4, 40. ])
        """
        return MeanField(self)

    def pair(self, closure: str = "power-2", *, weights: Sequence[float] | None = None) -> PairClosure:
        """The spatial moment equations for the densities n of agents and C of pairs, closed at triples.

        C is the density of two agents at given places, and is n² if they are independent. Its equation needs the
        density of triples, which a *closure* builds from n and C. Let C₁ and C₂ be C for the two pairs of a triple that
        include the agent that acts, and C₃ for the third pair. Triples then have the density

            power-2:   [α C₁C₂ + β C₁C₃ + γ C₂C₃ − β n⁴] / ((α + β) n)
            kirkwood:  C₁C₂C₃ / n³

        The equations can be trusted while clustering is moderate, kernels reach under half the domain, and the
        population is well clear of dying out. Inhibition, a bias and a response are applied to the mean effect of
        neighbours. `solve` raises `RunError` if the closure diverges or turns negative, and warns if its grid does
        not suit the kernels.

        A `Uniform` start on a periodic domain is followed in unbounded space. Any other is followed *along x*, in the
        model's own box. That needs one or two dimensions, no walls but at the ends of x, and a start that varies
        along x alone. Its work grows as the cube of the solver's cells.

        Option of `solve` | Meaning | Default
        ---|---|---
        `extent` | The distance beyond which agents are uncorrelated. Along x, it lies across y | From the kernels
        `nodes` | The number of distances up to there | From the kernels
        `distances` | Where to report the pair correlation | 401, up to half the shortest side
        `cells` | Along x only: the number of the result's cells | 50, as in an ensemble
        `refine` | Along x only: the solver's cells in each of those | From the kernels, within a budget

        Args:
            closure: "power-2" or "kirkwood". Along x, Kirkwood's needs a start that is nowhere nearly empty.
            weights: (α, β, γ) of the power-2 closure, by default (4, 1, 1). Each is at least 0, and α + β is above 0.
                Keep β = γ, or the pair correlation does not tend to 1.

        Returns:
            An equation for [`solve`][rwjax.solve], whose results are `population` (time) and `pair_correlation`
                (time, r). Along x it also gives `profile` (time, x), and `local_pair_correlation` (time, x, r), which
                is the pair correlation round an agent at x. With several species each also has the dimension `species`,
                and the correlations `other_species`.

        Examples:
            Daughters that stay near their parents compete more, so there are fewer than the mean field's 40:

            >>> from rwjax.points import Birth, Death, Gaussian, Interaction
            >>> rivals = Death(0.2, competition=Interaction(0.005, Gaussian(0.1)))
            >>> ring = rw.Domain(x=(0, 1), boundary="periodic")
            >>> plants = rw.PointModel(ring, birth=Birth(0.4, Gaussian(0.1)), death=rivals)
            >>> result = rw.solve(plants.pair(), rw.Uniform(density=40), [20], distances=[0])
            >>> round(result["population"].item(), 1), round(result["pair_correlation"].item(), 2)
            (35.8, 1.16)
        """
        return PairClosure(self, closure_named(closure, weights))

    def perturbation(self) -> Perturbation:
        """The mean field and its first correction for finite ranges, which needs no closure.

        If every kernel is widened by a factor L in d dimensions, the densities have the series

            u = mean field + L⁻ᵈ correction + O(L⁻²ᵈ),

        and so has the pair correlation. It can be trusted while the correction is small: `solve` warns if that exceeds
        a quarter of the mean field's peak, or makes a density negative. It takes the starts and the options of
        [`pair`][rwjax.PointModel.pair], but a bias only from a `Uniform` start on a periodic domain.

        Returns:
            An equation for [`solve`][rwjax.solve], with the results of [`pair`][rwjax.PointModel.pair].

        Raises:
            InputError: If an interaction has a response.

        Examples:
            >>> from rwjax.points import Birth, Death, Gaussian, Interaction
            >>> rivals = Death(0.2, competition=Interaction(0.005, Gaussian(0.1)))
            >>> ring = rw.Domain(x=(0, 1), boundary="periodic")
            >>> plants = rw.PointModel(ring, birth=Birth(0.4, Gaussian(0.1)), death=rivals)
            >>> result = rw.solve(plants.perturbation(), rw.Uniform(density=40), [20])
            >>> round(result["population"].item(), 1)  # the mean field stays at 40
            37.6
        """
        # To first order triples have no cumulant of their own, which is just what the power-1 closure says.
        return Perturbation(self, PowerOne())

    def triple(self, closure: str = "damped") -> TripleClosure:
        """The spatial moment equations for the densities n of agents, C of pairs and T of triples.

        They mend most of the error of [`pair`][rwjax.PointModel.pair] in tight clusters, and can be trusted while the
        population is well clear of dying out. They need one species without a bias, and a `Uniform` start on a
        periodic domain.

        A crowd is the sum of an interaction's kernel over the other agents. The equation for T needs the mean crowd
        h(0, 1, 2) at the place of agent 0, given that agents 0, 1 and 2 are present and not counting those three. That
        would need the density of quadruples. So a *closure* builds it from the crowds at the same place given fewer
        agents, such as h(1, 2) given only agents 1 and 2, and h() given none.

        With A = h(0, 1) + h(0, 2) − h(0) and B = h(1, 2) − h(1) − h(2) + h(), the crowd h(0, 1, 2) is

            damped:    A + B n³ / T
            additive:  A + B
            cumulant:  its value if four agents have no cumulant of their own

        The work grows as the cube of the nodes, times the angles. `solve` fails and warns as for `pair`.

        Option of `solve` | Meaning | Default
        ---|---|---
        `extent` | The distance beyond which agents are uncorrelated | From the kernels
        `nodes` | The number of lengths up to there, for each of two sides of a triangle | From the kernels
        `angles` | The number of angles between those sides, in two or three dimensions | 16 to 48, from the kernels
        `distances` | Where to report the pair correlation | 401, up to half the shortest side

        Args:
            closure: "damped", "additive" or "cumulant". They agree where correlations are weak.

        Returns:
            An equation for [`solve`][rwjax.solve], whose results are `population` (time) and `pair_correlation`
                (time, r).

        Examples:
            >>> from rwjax.points import Birth, Death, Gaussian, Interaction
            >>> rivals = Death(0.2, competition=Interaction(0.005, Gaussian(0.1)))
            >>> ring = rw.Domain(x=(0, 1), boundary="periodic")
            >>> plants = rw.PointModel(ring, birth=Birth(0.4, Gaussian(0.1)), death=rivals)
            >>> result = rw.solve(plants.triple(), rw.Uniform(density=40), [20], nodes=32, extent=1.5)
            >>> round(result["population"].item(), 1)  # the mean field stays at 40
            37.4
        """
        return TripleClosure(self, closure)
