"""Small jobs that show whether compiled code can be trusted on this machine, and with this version of JAX."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..native.calls import natively
from .attempts import Attempts, Cursor, Executor, Memory, with_entry
from .streams import U32, Stream, pick, substream, unit
from .waits import exponential

# Not a whole number of warps.
_REALISATIONS, _SITES = 45, 100
_TABLE = np.arange(_SITES, dtype=np.uint32) ** 2 % _SITES
# So many words take more than the 48 KiB of shared memory that a kernel gets without asking.
_MANY = 13_000
# One attempt in this many changes a scalar, and another writes in an inner loop. Either ends a round.
_SELDOM = 32


@dataclass
class _Mixing(Attempts[Memory, tuple[Array, Array]]):
    """Attempts that model nothing. Their arithmetic, reads and writes are a sample of what an executor must do."""

    stream: Stream
    shared: Array
    budget: Array

    def draw(self, index: Array) -> tuple[Array, Array]:
        return self.stream.words(index, 0)

    def cost(self, state: Memory, draw: tuple[Array, Array]) -> Array:
        return 1 + (draw[1] & 3)

    def event(self, state: Memory, draw: tuple[Array, Array], spent: Array) -> tuple[Memory, bool]:
        here, word = pick(*draw, _SITES)
        there = jnp.asarray(_TABLE)[here]
        narrow = jnp.sqrt(state["narrow"][there] * exponential(word) + self.shared[here]) / self.shared[there]
        wide = jnp.sqrt(state["wide"][there] + unit(word)) / (1 + narrow)
        underflows = self.shared[here] * np.finfo(np.float32).tiny == 0
        turns = lax.while_loop(lambda k: (word >> k) & 1 == 1, lambda k: k + 1, U32(0))
        state = with_entry(with_entry(state, "narrow", here, narrow % 1.3), "wide", here, wide)
        state = with_entry(state, "bytes", there, state["bytes"][here] + turns + spent + underflows)
        state = with_entry(state, "many", word % _MANY, state["many"][draw[0] % _MANY] + state["total"])
        length = jnp.where(word % _SELDOM == 1, U32(3), U32(0))
        swept = lax.fori_loop(U32(0), length, lambda k, own: own.at[k + 1].add(own[k]), state["bytes"])
        return state | {"bytes": swept, "total": state["total"] + (word % _SELDOM == 0)}, False


def _tidied(state: Memory) -> Memory:
    """The state after a loop with independent turns and a sum, which the lanes of a warp share."""

    def turn(now: tuple[Array, Memory]) -> tuple[Array, Memory]:
        site, state = now
        byte = state["bytes"][site]
        return site + 1, with_entry(state, "bytes", site, byte + site) | {"total": state["total"] + byte}

    return lax.while_loop(lambda now: now[0] < _SITES, turn, (U32(0), state))[1]


def probe(executor: Executor, realisations: int = _REALISATIONS) -> dict[str, bytes]:
    """Run a small job of meaningless events, and return the bytes of each array that it leaves, by name.

    The caller compares them with another executor's. The job uses all that a GPU kernel can get wrong: its launch,
    layouts, loops and conflicts between attempts, and its rounding of quotients, roots and subnormal floats.
    """

    def one(index: Array, shared: Array) -> Memory:
        # Realisation `index` has its own stream and its own budget of cost, so they end at different moments.
        attempts = _Mixing(Stream(substream(jnp.zeros(2, U32), index)), shared, 100 + index)
        state = {
            "narrow": shared,
            "wide": jnp.ones(_SITES),
            "bytes": jnp.zeros(_SITES, jnp.uint8),
            "many": jnp.arange(_MANY, dtype=U32),
            "total": index,
        }
        # The last argument of `run` says whether to make any attempt. One realisation, chosen at will, makes none.
        # `whole` calls the function on the state, as one piece of compiled code if the executor makes such code.
        return executor.whole(
            lambda state: _tidied(executor.run(attempts, state, Cursor.first(), index != 7)[0]), state
        )

    with jax.enable_x64(True):
        shared = np.linspace(0.1, 1, _SITES, dtype=np.float32)
        # `vmap` calls `one` for each index, with the same `shared`, and stacks the results.
        found = jax.jit(jax.vmap(one, (0, None)))(np.arange(realisations, dtype=np.uint32), shared)
        return {name: np.asarray(array).tobytes() for name, array in found.items()}


def native_call_is_right() -> bool:
    """Whether XLA calls a tiny native function, passes it an array and a number, and gets the right ones back."""

    def swap(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, place = state
        return values.at[place].set(place), values[place]

    given = jax.device_put((_TABLE, np.uint32(7)), jax.local_devices(backend="cpu")[0])
    values, found = jax.device_get(jax.jit(lambda state: natively(swap, state))(given))
    return found == _TABLE[7] and np.array_equal(values, np.where(np.arange(_SITES) == 7, 7, _TABLE))
