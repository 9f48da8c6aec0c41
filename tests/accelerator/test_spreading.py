"""Which loops the lanes of a warp share, and that the text for a GPU then gives the plain loop's result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rwjax.ensemble.executors import Warp
from rwjax.ensemble.probe import probe
from rwjax.native import shared_memory
from rwjax.native.lanes import ahead, independently
from rwjax.native.threads import launches_in
from rwjax.native.warps import in_warps

SIZE = 300
U32 = jnp.uint32
START = {
    "x": np.random.default_rng(0).integers(-50, 50, 2 * SIZE + 2).astype(np.int32),
    "total": np.int32(7),
    "float": np.float32(0.1),
    "end": np.uint32(77),
}


def changed(state, place, value):
    return state | {"x": state["x"].at[place].set(value)}


def in_place(k, state):
    return changed(state, k + 3, 2 * state["x"][k + 3] + 1)


def with_a_sum(k, state):
    return changed(state, k, 0) | {"total": state["total"] + state["x"][k]}


def a_maximum(k, state):
    return state | {"total": jnp.maximum(state["total"], state["x"][k])}


def stencil(k, state):
    k = independently(k)
    return changed(state, SIZE + 2 + k, state["x"][k] + state["x"][k + 2])


def some_scattered(k, state):
    """Most of its writes are dropped, which must not put an old value back in the last place."""
    k = independently(k)
    return changed(state, jnp.where(k % 5 == 0, 2 * SIZE + 1 - k, 10**6), k.astype(np.int32))


def running_on(k, state):
    return changed(state, k + 1, state["x"][k] + state["x"][k + 1])


def a_sum_that_is_read(k, state):
    return changed(state, k, state["total"]) | {"total": state["total"] + state["x"][k]}


def a_maximum_that_is_read(k, state):
    total = jnp.maximum(state["total"], state["x"][k])
    return changed(state, k, total) | {"total": total}


def a_sum_of_floats(k, state):
    return state | {"float": state["float"] + jnp.sqrt(k.astype(np.float32))}


def all_in_one_place(k, state):
    return changed(state, k // 2, k.astype(np.int32))


SHARED = [in_place, with_a_sum, a_maximum, stencil, some_scattered]
SERIAL = [running_on, a_sum_that_is_read, a_maximum_that_is_read, a_sum_of_floats, all_in_one_place]


def looped(body, is_fixed=True):
    def function(state):
        # A warp takes only a program that has rounds.
        attempts = lax.while_loop(lambda k: k < 1, lambda k: ahead(k, U32(1)) + 1 + state["end"] // 1000, U32(0))
        end = SIZE if is_fixed else jnp.minimum(state["end"], SIZE)
        turns = lax.while_loop(lambda now: now[0] < end, lambda now: (now[0] + 1, body(*now)), (U32(0), state))
        return turns[1] | {"end": turns[0] + jnp.minimum(attempts, 1)}

    return function


@pytest.mark.parametrize("body", SHARED + SERIAL)
def test_only_a_loop_with_independent_turns_is_shared(body):
    (launch,) = launches_in(jax.make_jaxpr(lambda state: in_warps(looped(body), state))(START).jaxpr)
    assert len(launch.plan.spread) == (body in SHARED)


@pytest.mark.parametrize(("body", "is_fixed"), [*((body, False) for body in SHARED), (with_a_sum, True)])
def test_a_shared_loop_has_the_plain_result(body, is_fixed, device):
    function = looped(body, is_fixed)
    jax.tree.map(np.testing.assert_array_equal, in_warps(function, START), jax.jit(function)(START))


def test_a_false_promise_would_be_seen(device):
    jax.block_until_ready(in_warps(looped(lambda k, state: running_on(independently(k), state)), START))
    assert "a race" in device.faults.pop()


def test_the_probe_of_a_device_has_a_shared_loop(monkeypatch):
    found, spread_of = [], shared_memory.spread_of
    monkeypatch.setattr(shared_memory, "spread_of", lambda loop: found.append(own := spread_of(loop)) or own)
    probe(Warp(), 2)
    assert any(spread and len(spread.results) == 2 for spread in found)
