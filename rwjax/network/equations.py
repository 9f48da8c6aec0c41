"""Mean field and the pair approximation of an epidemic on a graph.

S_k, I_k and R_k count the nodes of degree k, and [AB] the ordered pairs of neighbours in the states A and B. In
both approximations a susceptible node of degree k is infected at the rate τkθ, where θ is the chance that one of
its neighbours is infected. They differ in θ.
"""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..continuum.equation import Equation, System
from ..core.errors import InputError
from ..core.layout import Layout
from ..core.parameters import numpy_for
from .starts import INFECTED, SUSCEPTIBLE, seeds_of

if TYPE_CHECKING:
    from .model import NetworkModel

# Fewer contacts than this count as none.
_FEW = 1e-12


class _Approximation(Equation):
    model: "NetworkModel" = eqx.field(metadata={"inline": True})
    by_degree: bool = eqx.field(static=True)

    paired: ClassVar[bool]

    def __check_init__(self) -> None:
        if not isinstance(self.by_degree, bool | np.bool_):
            raise InputError(f"by_degree must be true or false, not {self.by_degree!r}.")

    def discretise(self, start: Any, times: np.ndarray) -> System:
        model, graph = self.model, self.model.graph
        seeds = seeds_of(start, graph, model.species)
        xp = numpy_for(seeds.densities)
        # The chances of each state for a node that the start leaves free, names as infected, or as recovered.
        chances = xp.concatenate([xp.stack(seeds.chances())[None], np.eye(3)[1:]])
        inward, outward = np.bincount(graph.neighbours, minlength=graph.nodes), graph.degrees
        codes = (inward * graph.nodes + outward) * self.by_degree
        _, kind, members = np.unique(codes, return_inverse=True, return_counts=True)
        named = np.bincount(3 * kind + seeds.named, minlength=3 * len(members)).reshape(-1, 3)
        state = {"nodes": (named @ chances).T[: len(model.species)]}
        if self.paired:
            ends = 3 * np.repeat(seeds.named, outward) + seeds.named[graph.neighbours]
            pairs = chances.T @ np.bincount(ends, minlength=9).reshape(3, 3) @ chances
            state["pairs"] = pairs[SUSCEPTIBLE, :2]
        mean_in, mean_out = (np.bincount(kind, degree) / members for degree in (inward, outward))
        contacts = np.asarray(float(len(graph.neighbours)))
        return Compartments(model.infection, model.recovery, mean_in, mean_out, contacts, state, model.species)

    def _lines(self, *further: str) -> str:
        back = self.model.epidemic == "SIS"
        lines = [f"dS_k/dt = -τ k θ S_k{' + γ I_k' * back}", "dI_k/dt = τ k θ S_k - γ I_k"]
        lines += [*["dR_k/dt = γ I_k"] * (not back), *further]
        degree = "k is each degree in the graph" if self.by_degree else "k is the mean degree"
        return "\n".join([*lines, f"  τ = {self.model.infection}, γ = {self.model.recovery}, and {degree}"])


class MeanField(_Approximation):
    """θ is the share of all edges that lead from an infected node. With one degree, the classical SIR or SIS."""

    paired: ClassVar[bool] = False

    def __str__(self) -> str:
        return self._lines("  θ = Σ k I_k / Σ k N_k")


class PairClosure(_Approximation):
    """θ = [SI] / Σ k S_k, and the neighbours of a susceptible node are independent of each other.

    By degree this is the compact pairwise model, and with one degree the homogeneous one.
    """

    paired: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.model.graph.directed:
            raise InputError("The pair approximation needs an undirected graph. Use mean_field() for this one.")

    def __str__(self) -> str:
        back = self.model.epidemic == "SIS"
        return self._lines(
            f"d[SS]/dt = -2 τ κ θ [SS]{' + 2 γ [SI]' * back}",
            f"d[SI]/dt = τ κ θ ([SS] - [SI]) - (τ + γ) [SI]{' + γ [II]' * back}",
            "  θ = [SI] / Σ k S_k",
            "  κ = Σ k (k - 1) S_k / Σ k S_k",
        )


class Compartments(System):
    """The state has `nodes` (state, degree) and, for the pair approximation, `pairs`: [SS] and [SI]."""

    infection: Any
    recovery: Any
    inward: Any
    outward: Any
    contacts: Any  # ordered pairs in all
    start: dict[str, Any]
    species: tuple[str, ...] = eqx.field(static=True)

    def initial(self) -> Any:
        return self.start

    def rate(self, t: Any, y: Any) -> Any:
        tau, gamma, k, immunity = self.infection, self.recovery, self.inward, len(self.species) > 2
        susceptible, infected, rates = y["nodes"][SUSCEPTIBLE], y["nodes"][INFECTED], {}
        if "pairs" in y:
            (ss, si), exposed = y["pairs"], jnp.maximum((k * susceptible).sum(), _FEW)
            # Once almost nobody is susceptible these are ratios of round-off, so they are held to their ranges.
            theta = jnp.clip(si / exposed, -1, 2)
            others = jnp.clip((k * (k - 1) * susceptible).sum() / exposed, 0, k.max())
            pressure = tau * others * theta
            rates["pairs"] = jnp.stack([-2 * pressure * ss, pressure * (ss - si) - (tau + gamma) * si])
            if not immunity:
                rates["pairs"] += gamma * jnp.stack([2 * si, self.contacts - ss - 2 * si])
        else:
            theta = (self.outward * infected).sum() / jnp.maximum(self.contacts, 1)
        cases, recoveries = tau * k * theta * susceptible, gamma * infected
        flows = [-cases, cases - recoveries, recoveries] if immunity else [recoveries - cases, cases - recoveries]
        return rates | {"nodes": jnp.stack(flows)}

    def observe(self, y: Any) -> dict[str, Any]:
        return {"population": y["nodes"].sum(axis=1)}

    def layouts(self) -> dict[str, Layout]:
        return {"population": Layout({"species": list(self.species)}, "number of nodes")}
