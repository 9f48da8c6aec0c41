"""The statement of a lattice model that grows: its rules, and the law of its length."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from ...core.domain import Domain
from ...core.errors import InputError, choice
from ...core.parameters import OptionalScalar, Parametrised, Range, as_leaf, is_traced, numpy_for, parameter
from ...core.schedule import Schedule, integral
from ...core.types import Converted, Numeric, Values, is_array
from ...space.sites.fields import Field
from ...space.sites.geometry import Lattice
from ..model import LatticeModel
from ..signals import Signal

# The length L(t) of each law as it is printed, from L₀ at the rate r towards K.
LAWS = {"exponential": "L₀ exp(r t)", "linear": "L₀ (1 + r t)", "logistic": "K / (1 + (K/L₀ - 1) exp(-|r| t))"}
# The longest lattice. The time of every division is worked out and stored beforehand.
MOST_COLUMNS = 2**24
# Schedules of up to this many rates share one compilation of the equation, and longer ones up to each power of two.
_USUAL_SPANS = 8


def stretch_by(law: str, grown: Values, final: Values | None) -> Values:
    """L / L₀ once the growth rate has added up to `grown`. Under the logistic law it tends to `final`."""
    xp = numpy_for((grown, final))
    if final is not None:
        return final / (1 + (final - 1) * xp.exp(-xp.abs(grown)))
    return 1 + grown if law == "linear" else xp.exp(grown)


def _tied_to_places(model: LatticeModel) -> list[str]:
    """The parts of a model that would have no meaning once its sites have moved."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Field | Signal))
    found = {
        "the hexagonal geometry": model.lattice.hexagonal,
        "the obstacles": model.lattice.obstacles is not None,
        "the signal": model.signal is not None,
        "the source": model.source is not None,
        "every Field": any(isinstance(part, Field) and part is not model.signal for part in parts),
    }
    return [name for name, present in found.items() if present]


class Stretch(eqx.Module):
    """L(t) / L₀ with the times of a schedule as arrays, so that another schedule needs no other compilation.

    Each of the `rates` holds in a span of time. Empty spans fill the arrays to a usual length.
    """

    law: str = eqx.field(static=True)
    final: Values | None
    rates: Values
    begins: Values
    ends: Values

    @classmethod
    def of(cls, growth: "Growth") -> "Stretch":
        rate = growth.growth_rate
        times, rates = (rate.times, rate.values) if isinstance(rate, Schedule) else ((0.0,), (rate,))
        spans = max(_USUAL_SPANS, 2 ** math.ceil(math.log2(len(times)))) if isinstance(rate, Schedule) else 1
        xp, spare = numpy_for(rates), (spans - len(times), 0)  # The empty spans come first, at time 0.
        edges = np.pad(np.maximum([*times, math.inf], 0), spare)
        return cls(growth.law, growth._final_stretch, xp.pad(xp.stack(rates), spare), edges[:-1], edges[1:])

    @property
    def is_scheduled(self) -> bool:
        return len(self.rates) > 1

    def __call__(self, times: Numeric) -> Values:
        xp = numpy_for((self, times))
        times = xp.asarray(times)
        if not self.is_scheduled:
            return stretch_by(self.law, self.rates[0] * times, self.final)
        rates, begins, ends = (
            xp.expand_dims(v, tuple(range(times.ndim))) for v in (self.rates, self.begins, self.ends)
        )
        grown = (rates * (xp.clip(times[..., None], begins, ends) - begins)).sum(axis=-1)
        return stretch_by(self.law, grown, self.final)


class Growth(Parametrised):
    """All that the process and the equation know of a `GrowingModel`."""

    model: LatticeModel = eqx.field(metadata={"inline": True})
    # A fit that starts from growth stays with growth.
    growth_rate: Converted[Values | Schedule, Numeric | Schedule] = eqx.field(
        converter=as_leaf, kw_only=True, metadata={"range": Range(), "per_axis": False, "stays_positive": True}
    )
    law: str = eqx.field(static=True, default="exponential", kw_only=True)
    final_length: OptionalScalar = parameter(positive=True, default=None, kw_only=True)

    unscheduled, accumulated = ("final_length",), ("growth_rate",)

    def __check_init__(self) -> None:
        if not isinstance(self.model, LatticeModel):
            raise InputError(f"GrowingModel takes a LatticeModel, not a {type(self.model).__name__}.")
        lattice = self.model.lattice
        if lattice.domain.periodic[0]:
            raise InputError("A growing x axis has two ends. Make its boundary reflecting or absorbing, not periodic.")
        if tied := _tied_to_places(self.model):
            raise InputError(
                f"Only a square lattice that is the same everywhere can grow. Remove {' and '.join(tied)}, "
                "or simulate the LatticeModel without growth."
            )
        if (choice("law", self.law, LAWS) == "logistic") != (self.final_length is not None):
            raise InputError('final_length and law = "logistic" go together. Give both, or neither.')
        # The remaining checks need the parameters' values, which are unknown under `jit` or `grad`.
        if is_traced(self):
            return
        # A run either divides columns or deletes them, and never does both.
        if self._rates.min() < 0 < self._rates.max():
            raise InputError("A schedule of growth_rate cannot both grow and shrink. Give values of one sign, or 0.")
        if is_array(self.final_length) and (self._rates * (self.final_length - self._first_length) < 0).any():
            raise InputError(
                f"final_length must be at {'most' if self.shrinks else 'least'} the length at time 0, which is "
                f"{self._first_length:g}. Otherwise change the sign of growth_rate."
            )

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order of results."""
        return self.model.species

    @property
    def domain(self) -> Domain:
        """The box that the lattice fills at time 0."""
        return self.model.domain

    @property
    def shrinks(self) -> bool:
        return bool(self._rates.min() < 0)

    @property
    def _rates(self) -> np.ndarray:
        return np.array(self.growth_rate.values if isinstance(self.growth_rate, Schedule) else [self.growth_rate])

    @property
    def _first_length(self) -> float:
        return self.model.lattice.shape[0] * self.model.lattice.spacing

    def stretch(self, times: Numeric | Sequence[float]) -> Values:
        """L(t) / L₀."""
        grown = integral(self.growth_rate, numpy_for((self, times)).asarray(times))
        return stretch_by(self.law, grown, self._final_stretch)

    @property
    def _final_stretch(self) -> Values | None:
        return None if self.final_length is None else self.final_length / self._first_length

    def length(self, times: Numeric | Sequence[float]) -> Values:
        """The length L(t) along x that the law gives. The lattice has the nearest whole number of sites.

        Args:
            times: One time, or a list or an array of them.

        Returns:
            The length at each, in the lattice's unit.

        Examples:
            >>> tissue = rw.GrowingModel(rw.LatticeModel(rw.Lattice(40, spacing=5)), growth_rate=0.01)
            >>> tissue.length([0, 100]).round(1)
            array([200. , 543.7])
        """
        return self._first_length * self.stretch(times)

    def columns(self, time: float) -> float:
        """The length at a time, in spacings. One that is too long to hold, or is less than a site, is refused."""
        with np.errstate(over="ignore"):
            columns = float(self.model.lattice.shape[0] * self.stretch(time))
        if columns > MOST_COLUMNS:
            raise InputError(
                f"By time {time:g} the lattice would be {columns:.3g} sites long, and the limit is {MOST_COLUMNS:,}. "
                "Lower growth_rate, or use an earlier last time."
            )
        if columns < 0.5:
            raise InputError(
                f"By time {time:g} the lattice would have shrunk to no site at all. Bring growth_rate nearer to 0, "
                "or use an earlier last time."
            )
        return columns

    def lattice_of(self, columns: int) -> Lattice:
        """The lattice when it has this many sites along x."""
        first = self.model.lattice
        return Lattice((columns, *first.shape[1:]), origin=first.origin, spacing=first.spacing, boundary=first.boundary)

    def model_of(self, columns: int) -> LatticeModel:
        """The rules on the lattice when it has this many sites along x."""
        return dataclasses.replace(self.model, lattice=self.lattice_of(columns))
