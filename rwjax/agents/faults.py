"""Why a realisation failed. Compiled code cannot raise, so it notes numbers of which the host makes an error.

The numbers go into the array "note" of the *memory*, which is the realisation's dict of arrays. A `Stated` is a formula
with the `key` of its place in the model, such as "mechanisms.0.rate". A `Value` is a number or a range.
"""

import enum
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.errors import RunError
from ..ensemble.attempts import Memory, with_entry
from ..formulas.intervals import Value, as_interval
from ..formulas.nodes import DRAWS, Node
from ..formulas.writing import as_text
from .loops import committed, rarely, real, when
from .reading import Reader
from .vocabulary import Reads, Stated, Vocabulary
from .world import World

# A message shows the values of so many of a formula's names at most.
_SHOWN = 12
# A note begins with the formula's number, the problem's number, the time, and the two ends of the formula's range.
_HEAD = 5
# The two ends of each name's range follow.
NOTE_LENGTH = _HEAD + 2 * _SHOWN


class Problem(enum.Enum):
    """What is wrong with a formula's value, and the remedy."""

    RATE = "A rate must be finite and at least 0. Keep it so, as with max(0, ...) or min(...)."
    NEGATIVE = "It must be finite and at least 0. Keep it so, as with max(0, ...)."
    CHANCE = "A chance must lie from 0 to 1. Keep it so, as with clip(..., 0, 1)."
    INFINITE = "It must be finite. Mend the formula, or the values that it reads."
    BIAS = "A bias must be finite, and so must its square. Limit it, as with clip(..., -1000, 1000)."
    DIVERGED = "What it changes is no longer finite. Mend the formula, or use a shorter time_step."
    SUDDEN = "That is too large for the clock to tell its events apart. Use a smaller rate."
    UNBOUNDED = "No finite bound on it could be found over all destinations. Limit it, as with min(..., 1000)."
    HOPELESS = "No destination was taken in ten million tries. Make the weight vary less, as with clip(...)."
    UNSETTLED = "The moment at which it turns true could not be found. Write it with t on one side only."
    ENDLESS = "Some Whens set each other off without end. Mend their conditions."
    UNSOLVED = "The step of its substance gave no finite values. Use smaller rates, or a shorter time_step."


def with_trials_halted(memory: Memory) -> Memory:
    """The memory of a realisation whose trials are to halt now, since their quota is 0."""
    return memory | {"quota": jnp.uint64(0)}


def _shown(stated: Stated) -> list[Node]:
    """The names, gradients and the like whose values a message about a formula shows. A draw cannot be repeated."""
    return [node for node in stated.tree.readings if node.op not in DRAWS][:_SHOWN]


def require(holds: Array, memory: Memory, reader: Reader, key: str, problem: Problem, value: Value) -> Memory:
    """The memory as it is if something `holds`, and otherwise that of a realisation which has failed.

    It then has a note of the formula with the `key`, its `value`, the `problem`, and the values that the `reader` gives
    to the formula's names. Only the first fault of a realisation counts.
    """

    def noted() -> Memory:
        stated, after = reader.scene.stated[key], memory
        numbers = [list(reader.scene.stated).index(key), list(Problem).index(problem), as_interval(reader.now).low]
        numbers += as_interval(value)
        for node in _shown(stated):
            numbers += as_interval(reader.value(node) if _is_known(node, reader) else np.nan)
        for k, number in enumerate(numbers):
            after = with_entry(after, "note", k, real(number))
        return with_trials_halted(committed(memory, after)) | {"failed": jnp.asarray(True)}

    return rarely(~holds, lambda: when(~memory["failed"], noted, memory), memory)


def _is_known(node: Node, reader: Reader) -> bool:
    """Whether a reader can give a node's value. A sum has no one neighbour, and a choice of places no one jump."""
    vocabulary: Vocabulary = reader.scene.vocabulary
    reads = vocabulary.read_by(node)
    lacks_pair = Reads.NEIGHBOUR in reads and reader.other is None
    return not lacks_pair and not (Reads.JUMP in reads and "dx" not in reader.names)


def is_finite(value: Array) -> Array:
    return jnp.abs(value) < np.inf


def is_rate(value: Array) -> Array:
    return (value >= 0) & (value < np.inf)


def _range(low: float, high: float) -> str:
    return f"{low:.6g}" if f"{low:.6g}" == f"{high:.6g}" else f"{low:.6g} to {high:.6g}"


def raise_first(world: World, remarks: Mapping[str, np.ndarray]) -> None:
    """Raise a RunError for the first realisation that has "failed", from its "note".

    `remarks` has those two arrays, with a row for each realisation.
    """
    if not remarks["failed"].any():
        return
    number, problem, time, *ends = remarks["note"][remarks["failed"].argmax()].tolist()
    # A formula's number is its place among all the world's. A name that had no value has NaN for its range.
    stated, value, ranges = list(world.stated().values())[int(number)], ends[:2], np.reshape(ends[2:], (-1, 2))
    whose = ""
    if stated.key.startswith("mechanisms."):
        mechanism = world.model.mechanisms[int(stated.key.split(".")[1])]
        whose = f" (a {type(mechanism).__name__})"
    pairs = zip(_shown(stated), ranges.tolist(), strict=False)
    known = [f"{as_text(node)} = {_range(*own)}" for node, own in pairs if not np.isnan(own).all()]
    where = f", where {', '.join(known)}" if known else ""
    raise RunError(
        f"At time {time:.6g}, {stated.key}{whose}, which is {stated.formula!r}, came to {_range(*value)}{where}. "
        f"{list(Problem)[int(problem)].value}"
    )
