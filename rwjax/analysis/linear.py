"""An equation linearised about a uniform state. A disturbance v exp(ikx) then obeys dv/dt = A(k) v.

A local PDE gives A from its terms. Any other equation, such as one on a lattice or with kernels, is disturbed in one
cell, and A is the Fourier transform of its response.

The state is a vector y of *entries*, such as the density of each species, and A is a square matrix over those.
`UniformODEs` hold the `equation`, and its `system` of ODEs on one cell. They are *plain* if y has only such amounts.
"""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from ..continuum.equation import System
from ..continuum.system import LocalTerms
from ..core.compiling import bounded_jit
from ..core.domain import Domain
from ..core.errors import InputError
from ..core.types import Keywords, Values
from ..starts import Block
from .uniform import ANY_TIMES, UniformODEs, species_in, unflattener

# The wavenumbers of a local equation are searched between these multiples of the domain's longest wave's.
_LOCAL_RANGE, _PER_DECADE = (1e-3, 1e6), 50
# On cells they are searched in this many even steps, up to that of the shortest wave.
_EVEN_STEPS = 1024
# A response below this share of the largest is the round-off of an FFT.
_ROUND_OFF = 1e-13
# The logarithm of the largest float that is safe to add up.
_LARGEST_EXPONENT = 600
_NO_WAVES = (
    "The growth of waves cannot be found for this equation, whose state is more than a density of each kind along "
    "one axis. Use the model's continuum() or mean_field(), and on a hexagonal lattice the axis x."
)


class Linearised(abc.ABC):
    """The matrix A(k) for one state."""

    @abc.abstractmethod
    def matrices(self, wavenumbers: np.ndarray) -> np.ndarray:
        """A for each wavenumber. That of iλ is for the leading edge exp(−λx) of a front."""

    @property
    @abc.abstractmethod
    def wavenumbers(self) -> np.ndarray:
        """The wavenumbers among which to search for a peak, from 0 up."""

    @property
    @abc.abstractmethod
    def steepnesses(self) -> np.ndarray:
        """The rates of decay λ among which to search for the slowest front."""

    def eigenvalues(self, wavenumbers: np.ndarray) -> np.ndarray:
        """For each wavenumber, the eigenvalue with the largest real part."""
        matrices = self.matrices(wavenumbers)
        if not np.isfinite(matrices).all():
            return np.full(len(wavenumbers), complex(np.nan, np.nan))
        values = np.linalg.eigvals(matrices)
        return values[np.arange(len(values)), values.real.argmax(axis=1)]

    def growth(self, wavenumbers: np.ndarray) -> np.ndarray:
        return self.eigenvalues(wavenumbers).real


@dataclasses.dataclass(frozen=True)
class Local(Linearised):
    """A(k) = reaction − ik drift − k² diffusion, on a domain of this length."""

    terms: LocalTerms
    length: float

    def matrices(self, wavenumbers: np.ndarray) -> np.ndarray:
        k, (reaction, drift, diffusion) = wavenumbers[:, None, None], map(np.asarray, self.terms)
        return reaction - 1j * k * drift - k**2 * diffusion

    @property
    def wavenumbers(self) -> np.ndarray:
        return np.append(0, self.steepnesses)

    @property
    def steepnesses(self) -> np.ndarray:
        return _geometric(*(2 * math.pi / self.length * end for end in _LOCAL_RANGE))


@dataclasses.dataclass(frozen=True)
class OnCells(Linearised):
    """A(k) = Σ response(d) exp(−ikd), where a disturbance in one cell changes the rates a distance d further on."""

    distances: np.ndarray
    responses: np.ndarray
    spacing: float
    length: float

    def matrices(self, wavenumbers: np.ndarray) -> np.ndarray:
        return np.tensordot(np.exp(-1j * np.outer(wavenumbers, self.distances)), self.responses, 1)

    @property
    def wavenumbers(self) -> np.ndarray:
        shortest = math.pi / self.spacing
        return np.union1d(np.linspace(0, shortest, _EVEN_STEPS + 1), _geometric(0.1 / self.length, 0.1 * shortest))

    @property
    def steepnesses(self) -> np.ndarray:
        reach = np.abs(self.distances).max(initial=self.spacing)
        return _geometric(1e-3 / self.length, _LARGEST_EXPONENT / reach)

    def shortened(self) -> "OnCells":
        """Without the faintest and the farthest responses. If that changes a result, so would those that are missed."""
        sizes = np.abs(self.responses)
        kept = (sizes > 100 * _ROUND_OFF * sizes.max(axis=0, initial=0)) & (
            np.abs(self.distances)[:, None, None] < 0.4 * self.length
        )
        return dataclasses.replace(self, responses=self.responses * kept)


def _geometric(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, round(_PER_DECADE * math.log10(high / low)) + 1)


@bounded_jit
def _local_terms(system: System[object], y: Values, axis: int) -> LocalTerms | None:
    return system.local_terms(unflattener(system)(jnp.asarray(y)), axis)


@bounded_jit
def _responses(system: System[object], state: object, disturbances: object) -> object:
    """The derivative of the rates at a state, in the direction of each of some disturbances."""

    def response(disturbance: object) -> object:
        return jax.jvp(lambda y: system.rate(jnp.zeros(()), y), (state,), (disturbance,))[1]

    return jax.vmap(response)(disturbances)


def require_waves(odes: UniformODEs) -> None:
    if not odes.is_plain:
        raise InputError(_NO_WAVES)


def uneven_start(odes: UniformODEs, domain: Domain, axis: int) -> dict[str, Block]:
    """A start that makes an equation keep its cells along one axis, and along no other."""
    low, high = domain.extent[axis]
    ends = [(low, (low + high) / 2) if k == axis else None for k in range(3)]
    return {species_in(odes.layouts)[0]: Block(x=ends[0], y=ends[1], z=ends[2], density=0.01)}


def linearised(
    odes: UniformODEs, y: np.ndarray, domain: Domain, axis: int, options: Keywords
) -> tuple[Linearised, list[str]]:
    """A(k) about the state y for waves along an axis, and any warnings.

    Unless the equation has local terms, it is set on cells along the axis, with y in each. Each entry of y is disturbed
    in the first cell, and the derivative of all rates gives the responses by distance. `options` set those cells, as
    `equation.plan` chose them for an `uneven_start`.
    """
    length = float(domain.size[axis])
    if (terms := _local_terms(odes.system, y, axis)) is not None:
        return Local(jax.device_get(terms), length), []
    # `discretise` gives the ODEs on the cells. It asks for the times of a solve, which change nothing here.
    system = odes.equation.discretise(uneven_start(odes, domain, axis), ANY_TIMES, **options)
    fields, structure = jax.tree.flatten(system.initial())
    singles = jax.tree.leaves(odes.system.initial())
    cells = np.size(fields[0]) // np.size(singles[0])
    if len(fields) != len(singles) or not all(map(_is_drawn_out, fields, singles)):
        raise InputError(_NO_WAVES)

    def state_of(rows: np.ndarray) -> object:
        """The system's state from an array (..., entry, cell)."""
        parts = np.split(rows, np.cumsum([np.size(single) for single in singles])[:-1], axis=-2)
        shaped = [part.reshape(*rows.shape[:-2], *np.shape(field)) for part, field in zip(parts, fields, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    # The uniform state, and for each entry a disturbance (entry, cell) that is 1 in its first cell alone.
    state, in_first_cell = (
        state_of(np.repeat(y[:, None], cells, axis=1)),
        np.eye(odes.size)[..., None] * np.eye(1, cells),
    )
    changes = jax.tree.leaves(_responses(system, state, state_of(in_first_cell)))
    # The axes are the cell, the entry that responds and the entry that was disturbed.
    responses = np.concatenate([np.reshape(change, (odes.size, -1, cells)) for change in changes], axis=1).T
    responses = np.where(np.abs(responses) <= _ROUND_OFF * np.abs(responses).max(axis=0), 0, responses)
    # Only cells that respond are kept. `fftfreq` gives their signed distances, as shares of the length.
    felt = responses.any(axis=(1, 2))
    # The equation's own warnings about a solution, for one that has this state at a single time.
    notes = system.check(ANY_TIMES, jax.tree.map(lambda field: field[None], state))
    return OnCells(np.fft.fftfreq(cells)[felt] * length, responses[felt], length / cells, length), notes


def _is_drawn_out(field: np.ndarray, single: np.ndarray) -> bool:
    """Whether an array of the state has the shape that it has for one cell, but for one axis of many cells."""
    if np.ndim(field) != np.ndim(single):
        return False
    longer = np.flatnonzero(np.not_equal(np.shape(field), np.shape(single)))
    return len(longer) == 1 and math.prod(np.shape(single)[longer[0] :]) == 1
