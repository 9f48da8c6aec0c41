"""What only a `LatticeModel` observes: the record of absorbed agents, and its signal."""

from typing import ClassVar, Protocol, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import InputError
from ..core.layout import Layout
from ..ensemble.observables import Concentration
from ..ensemble.odds import ONE
from ..ensemble.process import Observable, Process, Quantity
from ..space.sites.geometry import Lattice
from ..space.sites.observables import by_site
from ..space.sites.placement import Placing
from .dynamics import Dynamics
from .state import State


class _Sited(Protocol):
    """What these observables read of a lattice's process, or of one that takes it through the stages of a schedule."""

    lattice: Lattice
    dynamics: Dynamics
    placement: Placing
    time_step: float


def _sited(process: Process) -> _Sited:
    assert process.has_sites
    # A scheduled process forwards these by `__getattr__`, which neither mypy nor `isinstance` can see.
    return cast(_Sited, process)


class Exits(Observable[State]):
    """Where and when agents have left a square lattice through its absorbing sides.

    It adds these variables to the result, each with `_sd` and `_se`:

    | Variable | Dimensions after `time` | Meaning |
    |---|---|---|
    | `absorbed` | `species`, `side` | The agents that have left so far through "x_low", "x_high" and so on |
    | `absorbed_from` | `species`, `x`, … | The same, by their last site |
    | `exit_time` | `founder` | When each agent of the start left, in the order of their sites |
    | `exit_position` | `founder`, `axis` | The place beyond the side to which it stepped |

    The last two are NaN until the agent has left, so their means are over the realisations in which it has. A start
    without agents has neither.

    Args:
        realisations: Also keep the values of this many realisations, under names that end in `_each`.

    Examples:
        An agent that always steps to the right leaves three sites after three steps:

        >>> model = rw.LatticeModel(rw.Lattice(3, boundary="absorbing"), move=rw.Move(1.0, bias=1.0))
        >>> runs = rw.simulate(model, rw.Positions([[0]]), [5], realisations=2, observe=rw.observe.Exits())
        >>> runs.absorbed.sel(side="x_high").item(), runs.exit_time.item(), runs.exit_position.item()
        (1.0, 3.0, 3.0)
    """

    tracked: ClassVar[bool] = True

    @staticmethod
    def _sides(process: Process) -> dict[str, tuple[int, int]]:
        """By name, the axis of each absorbing side, and 0 if it is the low one or 1 if the high."""
        boundary = process.domain.boundary if hasattr(process, "dynamics") else ()
        sides = {
            f"{process.domain.axes[k]}_{name}": (k, end)
            for k, pair in enumerate(boundary)
            for end, name in enumerate(("low", "high"))
            if pair[end] == "absorbing"
        }
        if not sides:
            raise InputError("Exits needs a LatticeModel with an absorbing side. Remove it from `observe`, or add one.")
        if _sited(process).lattice.hexagonal:
            raise InputError("Exits is not available on a hexagonal lattice. Observe the Population that is left.")
        return sides

    def measure(self, process: Process, state: State) -> dict[str, Array]:
        """The exits so far by side and by last site, and each founder's time of exit and present place.

        A *founder* is an agent of the start. The storage's cells are the lattice's sites, its `interior`, with a layer
        beyond each side, so that the layers along an axis of n sites have the indices 0 and n + 1.
        """
        storage, memory = _sited(process).dynamics.storage, state.memory
        shape, interior = storage.lattice.shape, storage.interior
        # An exit by a single step is counted in the cell beyond the side. One by a long step is counted at the site
        # that it left, and in `jumps_out` by its side.
        tally = memory["exits"].reshape(-1, *storage.widths)
        jumps = memory["jumps_out"].reshape(storage.species, -1, 2)
        by_side, by_site = [], tally[:, *interior]
        for k, end in self._sides(process).values():
            layer_beyond, last_layer = end * (shape[k] + 1), end * (shape[k] - 1)
            beyond = tally[:, *interior[:k], layer_beyond, *interior[k + 1 :]]
            by_side.append(beyond.reshape(storage.species, -1).sum(axis=1) + jumps[:, k, end])
            by_site = by_site.at[:, *[slice(None)] * k, last_layer].add(beyond)
        founders = process.founders(state)
        when = {name: memory[name][: len(founders.alive)] for name in ("left_step", "left_at")}
        where = founders.origin + founders.displacement
        return {"absorbed": jnp.stack(by_side, axis=1), "absorbed_from": by_site, "where": where} | when

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        (offset, scale), left = process.units, measured["left_step"] > 0
        # `left_step` counts from 1, and `left_at` is the time within that step in units of 2⁻³⁰.
        steps = measured["left_step"] - 1.0 + measured["left_at"] / ONE
        site = np.where(process.domain.periodic, measured["where"] % _sited(process).lattice.shape, measured["where"])
        found = measured | {
            "exit_time": np.where(left, steps * _sited(process).time_step, np.nan),
            "exit_position": np.where(left[..., None], offset + scale * site, np.nan),
        }
        return {name: found[name] for name in self.quantities(process)}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        sides = list(self._sides(process))
        counts = {
            "absorbed": Quantity(Layout({"species": process.species, "side": sides}, "agents absorbed so far")),
            "absorbed_from": Quantity(Layout(by_site(process), "agents absorbed so far from each site")),
        }
        singles = {
            "exit_time": Quantity(Layout({"founder": None}, "time of absorption")),
            "exit_position": Quantity(Layout({"founder": None, "axis": process.domain.axes}, "place of absorption")),
        }
        return counts | singles if _sited(process).placement.founders else counts


class SignalConcentration(Concentration):
    """The `Concentration` of a lattice model's signal."""

    def measure(self, process: Process, state: State) -> dict[str, Array]:
        return {"concentration": state.memory["signal"]}

    def quantities(self, process: Process) -> dict[str, Quantity]:
        space = {name: values for name, values in by_site(process).items() if name != "species"}
        return {"concentration": Quantity(Layout(space, "concentration of the signal"))}
