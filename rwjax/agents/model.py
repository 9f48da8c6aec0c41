"""`AgentModel`: agents whose rates are formulas.

Its fields and their checks are inherited from `Statement`. `AgentModel` adds the plan of a run, the equations and the
printing. Each equation is built by its own class, which is imported on first use.
"""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from ..core.domain import Domain
from ..core.errors import InputError
from ..core.parameters import Range, is_traced
from ..ensemble.observables import Concentration, Population, Profile
from ..ensemble.options import Options
from ..ensemble.process import Observable
from ..space.boxes.kernels import Kernel
from ..space.boxes.observables import PairBins
from ..space.sites.geometry import Lattice
from . import printing
from .channels import must_stay_positive
from .observables import FirstTime
from .planning import world_for
from .process import AgentProcess, BoxAgents, LatticeAgents
from .statement import AgentStart, Statement
from .steps import snapped

if TYPE_CHECKING:
    from .equations.equation import Continuum, MeanField


class AgentModel(Statement):
    """Agents whose rates are formulas: of their traits and age, of their neighbours, of fields and of the time.

    Events are exact in continuous time. Flows, forces and substances advance by `time_step`, between events. A formula
    is a number, a text such as `"growth * food / (half + food)"`, or a JAX function of one argument whose attributes
    are the same names. Print the model to see its mechanisms; a notebook typesets them.

    Args:
        space: A [`Lattice`][rwjax.Lattice], with at most one agent on a site; a [`Domain`][rwjax.Domain]; or None for a
            well-mixed population of volume 1, whose start is a count, or a dict of counts by species.
        mechanisms: A list of those of `rw.agents`, such as [`Move`][rwjax.agents.Move].
        parameters: Numbers by name. Sweeps, schedules and fits reach them by those names.
        species: Their names, if there are several.
        traits: Each agent's own numbers: a name, and a formula for its value at time 0, which may draw and may read
            the traits before it. A daughter inherits them.
        crowds: A [`Crowd`][rwjax.agents.Crowd] by each name.
        fields: By each name, a fixed [`Field`][rwjax.Field] or a [`Substance`][rwjax.agents.Substance]. In a domain a
            Field's array divides it into equal cells, with x along the first axis.
        variables: Numbers of a whole realisation that a [`When`][rwjax.agents.When] sets, with their values at time 0.
        time_step: Needed only if something changes continuously. [`check_step`][rwjax.check_step] tests it.

    Examples:
        Cells that divide less when they touch others:

        >>> from rwjax.agents import Birth, Crowd, Move
        >>> model = rw.AgentModel(
        ...     rw.Lattice((40, 40)),
        ...     [Move(1.0), Birth("growth / (1 + touching)")],
        ...     parameters={"growth": 0.1},
        ...     crowds={"touching": Crowd()},
        ... )
        >>> print(model)
        AgentModel on a square lattice of 40 × 40 sites
          Move: at rate 1
          Birth: at rate growth / (1 + touching)
          Crowd: touching counts each other agent on a nearest site
          Parameters: growth = 0.1
        >>> rw.simulate(model, rw.Uniform(count=50), [0, 20]).population.values.round(-1)
        array([ 50., 210.])
    """

    @property
    def domain(self) -> Domain:
        """The box that holds the agents. A well-mixed population has none."""
        if self.box is None:
            raise AttributeError("A well-mixed population has no domain.")
        return self.box

    @property
    def lattice(self) -> Lattice:
        if not isinstance(self.space, Lattice):
            raise AttributeError("This model has no lattice.")
        return self.space

    def plan(self, start: AgentStart, times: np.ndarray, options: Options) -> AgentProcess:
        """The process that `simulate` runs: this model bound to a start and to the saved times."""
        if is_traced((self, start)):
            raise InputError(
                "An AgentModel cannot be planned under jit, vmap or grad. Use sweep= to vary its parameters."
            )
        # The observables that must be looked for between the saved times. The `world` has the storage and the grids.
        watches = cast(tuple[FirstTime, ...], options.watched)
        world, stops = world_for(self, start, options, watches), self._stops(times)
        for watch in watches:
            watch.check(self)  # It refuses a species or a name that the model lacks.
        if not isinstance(self.space, Domain):
            return (AgentProcess if self.space is None else LatticeAgents)(stops, self.species, world)
        # The kernels' widths set the default bins of pair statistics. Without `specialise`, the process must have
        # the same form for all values of the parameters, so the bins ignore the kernels.
        leaves = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Kernel))
        kernels = [leaf for leaf in leaves if isinstance(leaf, Kernel) and options.specialise]
        return BoxAgents(stops, self.species, world, PairBins.suiting(kernels, self.space))

    def _stops(self, times: np.ndarray) -> np.ndarray:
        """The saved times. A time that is a whole number of steps but for rounding is made exactly that step's end."""
        if not self.is_stepped or self.time_step is None:
            return times
        stops, between = snapped(times, self.time_step)
        if between.any():
            warnings.warn(
                f"The time {times[between][0]:.12g} is no multiple of the time_step {self.time_step:g}, so what "
                "changes continuously is as the last step left it. Use a time_step that divides it.",
                stacklevel=2,
            )
        return stops

    def default_observables(self) -> Sequence[Observable]:
        profile = [] if self.space is None else [Profile()]
        return [Population(), *profile, *map(Concentration, self.substances)]

    @property
    def attributes(self) -> dict[str, float]:
        return {"time_step": self.time_step} if self.is_stepped and self.time_step else {}

    def range_of(self, name: str) -> Range:
        """A fit keeps a parameter from below 0 if that would make a rate, or the like, negative."""
        parameter = name.partition(".")[0]
        return Range(0.0) if parameter in self.parameters and must_stay_positive(self, parameter) else Range()

    def mean_field(self, observe: Observable | Sequence[Observable] = ()) -> "MeanField":
        """The equation of very many agents without space: ODEs, or a structured equation in up to two traits.

        Age counts as a trait. Only those that a rate or an observable depends on are resolved. Agents in a space are
        taken to be spread evenly and independently. A `When` is an event of the solver.

        Args:
            observe: Observables, as for [`simulate`][rwjax.simulate]. The equation also gives those that are formulas:
                `Total`, `Mean`, `Histogram`, `Value` and `FirstTime`. Others are passed over.

        Returns:
            An equation with the model's parameters and starts. [`solve`][rwjax.solve] gives its `population` and each
                substance. Its options are `ranges`, such as `{"size": (0, 5)}`, which the solver otherwise finds by
                trial, and `trait_cells`, the cells of each trait: 256 for one, and 64 for two.

        Raises:
            InputError: If none can be derived, as for a third trait. It quotes the formula at fault.

        Examples:
            >>> from rwjax.agents import Birth, Death
            >>> model = rw.AgentModel(None, [Birth("b"), Death("population / 500")], parameters={"b": 1.0})
            >>> print(model.mean_field())
            Mean field: u counts the agents
              du/dt = b u − (population / 500) u
              Parameters: b = 1
            >>> rw.solve(model.mean_field(), 10, [0, 20]).population.values.round()
            array([ 10., 500.])
        """
        from .equations.equation import MeanField

        return MeanField(self, observe)

    def continuum(self, observe: Observable | Sequence[Observable] = ()) -> "Continuum":
        """The diffusion limit in space, with up to one trait, coupled to the substances.

        Trust it where densities change little over one jump, and agents have many neighbours or mix quickly.
        A jump by a kernel that nothing steers is kept as a convolution, so it may be of any length.

        Args:
            observe: As for [`mean_field`][rwjax.AgentModel.mean_field].

        Returns:
            An equation with the model's parameters and starts. [`solve`][rwjax.solve] gives its `population`, `profile`
                and `density`, and each substance. Its options are `cells`, `refine` and `axes` as for a PDE, and those
                of `mean_field`. Unless they are given, a trait makes `refine` 1 and has 32 cells. One that never
                changes may have 8 Gauss nodes instead.

        Raises:
            InputError: If none can be derived, as for a second trait. It quotes the formula at fault.

        Examples:
            >>> walk = rw.agents.Move(1.0, step=0.5, weight="exp(x / 10)")
            >>> model = rw.AgentModel(rw.Domain(x=(0, 10)), [walk])
            >>> profile = rw.solve(model.continuum(), rw.Uniform(count=100), [2000], cells=50).profile.values[0]
            >>> round(float(profile[-1] / profile[-26]), 2)  # It settles at the square of the weight.
            2.72
        """
        from .equations.equation import Continuum

        return Continuum(self, observe)

    def __str__(self) -> str:
        return printing.as_lines(printing.heading(self), printing.lines(self))

    def latex(self) -> str:
        """The model's mechanisms, typeset.

        Returns:
            An `aligned` environment of LaTeX, with a row for each line that `print` gives.

        Examples:
            >>> print(rw.AgentModel(None, [rw.agents.Death("mu * age^2")], parameters={"mu": 0.1}).latex())
            \\begin{aligned}
            ...\\mu \\, {\\mathrm{age}}^{2}...
        """
        return printing.as_aligned(printing.heading(self), printing.lines(self))

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
