"""The states at which all rates vanish, by Newton's method from many guesses at once.

SciPy's solvers take one guess at a time, and a bifurcation diagram needs tens of thousands. No step or test here
depends on the units, so amounts of 10⁹ cells and of 10⁻⁹ mol may stand side by side.

A state is a vector y. The ODEs are *plain* if y has only the amounts of the species, so that any vector is a fair
guess. If y also has pairs or the like, guesses are taken from a solution instead. For each total that the ODEs
conserve, the rate of one entry is replaced by the condition that the total is that of the start. The totals are
`totals.weights @ y`, and `totals.fixed` lists those entries. Arrays of states have the shape (state, entry).
"""

import contextlib
import dataclasses
import itertools

import jax
import numpy as np
from scipy import stats

from ..continuum.solve import checked_solution
from ..continuum.stepping import Stepping
from ..core.errors import RunError
from .conservation import Totals
from .uniform import UniformODEs, flat

# Newton's method only halves its error at a double root, where it needs most of these iterations.
_ITERATIONS = 60
# A state is steady if changing its entries by this share could cancel each rate. Where two steady states merge,
# round-off allows no less than 10⁻⁸. Others are refined until they change by `_SETTLED`.
_STEADY, _SETTLED = 1e-7, 1e-13
# States that differ by less than this share in every entry are one.
_SAME = 1e-5
# The powers of ten between which the first guesses lie, and the size beyond which a search has run away.
_DECADES, _RUNAWAY = (-9, 12), 1e18
# How often new guesses are made among the states that have been found.
_ROUNDS = 3
# An equation that follows pairs is solved for this many of its shortest time scales, to give guesses.
_DURATIONS = np.geomspace(1, 3000, 6)
# A steady state that is pushed by this share and stays there lies on a line of them.
_PUSH = 1e-2
# It is pushed along at most so many of the directions in which its Jacobian is singular.
_MOST_DIRECTIONS = 8
# In an equation that follows pairs, an entry below this share of the start's largest need not be accurate.
_FADED = 1e-4
# An entry that one step lowers to this share of itself is set to 0.
_CANCELLED = 1e-9
# New guesses are made among at most so many known states, since their pairs grow as the square.
_MOST_KNOWN = 16
# Each set of guesses has 2^(this + the number of unknowns) points, and no more than 2 to the second number.
_FEWEST_BITS, _MOST_BITS = 6, 11
# A singular value below this share of the largest counts as 0 in a step.
_SINGULAR = 1e-10


@dataclasses.dataclass(frozen=True)
class Search:
    """The search for steady states that have the `totals` of the start, and amounts `within` a range."""

    odes: UniformODEs
    totals: Totals
    within: tuple[float, float]

    @property
    def _floor(self) -> float:
        """The size below which an entry need not be accurate. Correlations fade into round-off with distance."""
        return 0.0 if self.odes.is_plain else _FADED * float(np.abs(self.odes.start).max())

    def roots(self, guesses: np.ndarray) -> np.ndarray:
        """A row for each different state that is found. The `guesses` are tried beside the search's own."""
        if not self.odes.is_plain:
            return self._distinct(self._newton(np.concatenate([guesses, self._along_solution()])))
        found = self._distinct(self._newton(np.concatenate([guesses, [self.odes.start], self._scattered()])))
        for _ in range(_ROUNDS if len(found) else 0):
            before, found = len(found), self._distinct(np.concatenate([found, self._newton(self._among(found))]))
            if len(found) == before:
                break
        return found

    def is_start(self, y: np.ndarray) -> bool:
        return bool(self._same(y, self.odes.start))

    def is_isolated(self, y: np.ndarray) -> bool:
        """Whether a root with a singular Jacobian is alone, as where two merge, or lies on a whole line of roots.

        It is pushed along each direction in which the rates do not change, and refined again. On a line it stays about
        as far away as it was pushed.
        """
        sizes = np.abs(y) + self._floor
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        _, jacobians = self._equations(y[None])
        (matrix,), _ = _rows_scaled(jacobians * sizes)
        if not np.isfinite(matrix).all():
            return True
        # The neutral directions have a singular value of about 0, or else the least.
        _, singular, directions = np.linalg.svd(matrix)
        neutral = directions[singular <= max(singular[-1], _STEADY)][-_MOST_DIRECTIONS:]
        pushed = self._newton(y + _PUSH * sizes * np.concatenate([neutral, -neutral]), sizes)
        moved = np.linalg.norm((pushed - y) / sizes, axis=1)
        return not np.any((moved > _PUSH / 2) & (moved < 2 * _PUSH))

    def _equations(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobians, with the rate of each fixed entry replaced by the error of its total."""
        values, jacobians = self.odes.rates(states), self.odes.jacobians(states)
        values[:, self.totals.fixed] = (states - self.odes.start) @ self.totals.weights.T
        jacobians[:, self.totals.fixed] = self.totals.weights
        return values, jacobians

    @np.errstate(all="ignore")
    def _newton(self, guesses: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """The roots that some guesses reach, without the guesses that run away or never become steady.

        `sizes` gives a unit for each entry. With it, each step is the shortest in those units that will do.
        """
        states, moving = guesses.copy(), np.arange(len(guesses))
        for _ in range(_ITERATIONS):
            if not len(moving):
                break
            old = states[moving]
            values, jacobians = self._equations(old)
            # A root such as √u has no finite slope at 0. An entry that is 0, and has no rate, stays there.
            held = (old == 0) & (values == 0)
            jacobians = np.where(held[:, None, :] | held[:, :, None], np.eye(self.odes.size), jacobians)
            new = old - _steps(jacobians, values, sizes)
            # What is left of an entry that cancels is round-off. If its root is not quite 0, the next step finds it.
            new[held | (np.abs(new) < _CANCELLED * np.abs(old))] = 0
            states[moving] = new
            # A change is judged against its entry plus 1e4 floors: the start's largest entry, or 0 in plain ODEs.
            changed = (np.abs(new - old) > _SETTLED * (np.abs(old) + 1e4 * self._floor)).any(axis=1)
            moving = moving[changed & (np.abs(new) < _RUNAWAY).all(axis=1)]
        states = states[(np.abs(states) < _RUNAWAY).all(axis=1)]
        return states[self._errors(states) <= _STEADY]

    @np.errstate(all="ignore")
    def _errors(self, states: np.ndarray) -> np.ndarray:
        """For each state, the share by which its entries would have to change to cancel each rate."""
        if not len(states):
            return np.zeros(0)
        values, jacobians = self._equations(states)
        slopes = np.where(np.isfinite(jacobians), np.abs(jacobians), 0)
        reach = np.einsum("kij,kj->ki", slopes, np.abs(states) + self._floor)
        return np.where(values == 0, 0, np.abs(values) / reach).max(axis=1)

    def _same(self, states: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.abs(states - y) <= _SAME * (np.abs(y) + 1e3 * self._floor)).all(axis=-1)

    def _distinct(self, states: np.ndarray) -> np.ndarray:
        """The most accurate of each set of equal states."""
        states = states[np.argsort(self._errors(states), kind="stable")]
        if self.odes.is_plain and self.within[0] >= 0:
            states = states[(states >= 0).all(axis=1)]
        kept = []
        while len(states):
            kept.append(states[0])
            states = states[~self._same(states, states[0])]
        return np.reshape(kept, (-1, self.odes.size))

    def _cube(self) -> np.ndarray:
        """Points that fill a unit cube evenly. They have two coordinates for each entry of a state, and one more."""
        power = min(_FEWEST_BITS + self.odes.size, _MOST_BITS)
        return stats.qmc.Sobol(2 * self.odes.size + 1, seed=0).random_base2(power)

    def _signed(self, sizes: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Guesses of these sizes, of which a quarter of the entries are 0. Half the rest are negative, if allowed."""
        signs = np.where((choices > 5 / 8) & (self.within[0] < 0), -1, 1)
        return np.where(choices < 1 / 4, 0, signs * sizes)

    def _scattered(self) -> np.ndarray:
        """Guesses of every size: with all entries alike within a factor of 10, or each of a size of its own.

        More lie between 0 and 1, and fill the range `within` if it has two ends.
        """
        cube, (low, high) = self._cube(), _DECADES
        own, choices, common = np.split(cube, [self.odes.size, 2 * self.odes.size], axis=1)
        alike, apart = 10 ** (low + (high - low) * common + own), 10 ** (low + (high - low) * own)
        guesses = [self._signed(sizes, choices) for sizes in (alike, apart, own)]
        if np.isfinite(self.within).all():
            guesses.append(self.within[0] + own * (self.within[1] - self.within[0]))
        return np.concatenate(guesses)

    def _among(self, found: np.ndarray) -> np.ndarray:
        """Guesses around the known states and between them, where an unstable state parts two stable ones."""
        found = found[:_MOST_KNOWN]
        own, choices, _ = np.split(self._cube(), [self.odes.size, 2 * self.odes.size], axis=1)
        sizes = np.abs(found).max(axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        shares = np.linspace(0, 1, 9)[1:-1, None]
        between = [a + shares * (b - a) for a, b in itertools.combinations(found, 2)]
        beside = [found * (1 + step) for step in (-0.1, -0.01, -0.001, 0.001, 0.01, 0.1)]
        return np.concatenate([self._signed(2 * sizes * own, choices), *between, *beside])

    def _along_solution(self) -> np.ndarray:
        """The start, and the states that the solution from it passes through."""
        start = self.odes.start
        fastest = np.abs(np.linalg.eigvals(np.nan_to_num(self.odes.jacobians(start[None])[0]))).max()
        with contextlib.suppress(RunError):
            states = checked_solution(
                self.odes.system, _DURATIONS / (fastest or 1.0), Stepping.of({}, "forward")
            ).states
            return np.concatenate([[start], np.asarray(jax.vmap(flat)(states))])
        return start[None]


def _rows_scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices whose rows each have a largest entry of 1, and what those were divided by."""
    sizes = np.abs(matrices).max(axis=2)
    sizes = np.where(sizes > 0, sizes, 1)
    return matrices / sizes[..., None], sizes


def _steps(jacobians: np.ndarray, values: np.ndarray, sizes: np.ndarray | None) -> np.ndarray:
    """Newton's steps, which are NaN where a Jacobian is not finite. A singular one gives the shortest step."""
    units = 1.0 if sizes is None else sizes
    matrices, scales = _rows_scaled(jacobians * units)
    right, steps = (values / scales)[..., None], np.full(values.shape, np.nan)
    finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(right).all(axis=(1, 2))
    regular = finite & (sizes is None) & (np.linalg.slogdet(np.where(finite[:, None, None], matrices, 0))[0] != 0)
    steps[regular] = np.linalg.solve(matrices[regular], right[regular])[..., 0]
    if (singular := finite & ~regular).any():
        steps[singular] = (np.linalg.pinv(matrices[singular], _SINGULAR) @ right[singular])[..., 0]
    return steps * units
