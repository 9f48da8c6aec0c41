"""Whether an index out of range is meant, so that `check=True` should let it pass.

A jaxpr does not tell who wrote an index, nor whether a write's mode was asked for. The calls that led to it do.
"""

import dis
import itertools
from pathlib import Path
from types import CodeType

import jax
from jax.lax import GatherScatterMode as Mode

from ..native.jax_internals import JaxprEqn

_JAX = Path(jax.__file__).parent
# JAX's functions of arrays, whose own indices are right. Two of their files only pass on the caller's indices.
_LIBRARIES = {"numpy", "scipy", "random", "random.py", "nn", "image", "third_party"}
_PASSING_ON = {"indexing.py", "array_methods.py"}
# Under `vmap` these give a plain index the mode "clip".
_CLIPPING_UNASKED = {"_dynamic_slice_batching_rule", "_dynamic_update_slice_batching_rule"}


def may_be_out_of_range(eqn: JaxprEqn) -> bool:
    """Whether a read or a write has a mode that its author chose, or belongs to a function such as `jnp.repeat`.

    `eqn` is the traced read or write, and its *mode* says what JAX does with an index out of range.
    """
    mode = eqn.params.get("mode")
    # Unless it is told otherwise, a write drops what is out of range, and a read takes it to be in range.
    # JAX calls a read at an array of indices a "gather".
    is_chosen = mode == Mode.CLIP or (mode == Mode.FILL_OR_DROP and eqn.primitive.name == "gather")
    if eqn.source_info.traceback is None:
        return is_chosen
    # From the innermost call outwards: those within JAX, and then the author's.
    for code, offset in zip(*eqn.source_info.traceback.raw_frames(), strict=True):
        file = Path(code.co_filename)
        if not file.is_relative_to(_JAX):
            return is_chosen or (mode != Mode.PROMISE_IN_BOUNDS and _names_a_mode(code, offset))
        in_library = file.name not in _PASSING_ON and not _LIBRARIES.isdisjoint(file.relative_to(_JAX).parts)
        if in_library or code.co_name.startswith("segment_"):  # These are documented to drop what is out of range.
            return True
        if code.co_name in _CLIPPING_UNASKED:
            is_chosen = False
    return is_chosen


def _names_a_mode(code: CodeType, offset: int) -> bool:
    """Whether the call at an offset into some bytecode has the keyword argument `mode`."""
    *before, _ = itertools.takewhile(lambda step: step.offset <= offset, dis.get_instructions(code))
    # The names of the keywords are the last constant before the call itself.
    last = next(step for step in reversed(before) if step.opname not in ("PRECALL", "EXTENDED_ARG"))
    names = code.co_consts[last.arg] if last.opcode in dis.hasconst and last.arg is not None else None
    return isinstance(names, tuple) and "mode" in names
