"""What the tests of compiled code share."""

import re

import equinox as eqx
import jax
import numpy as np

from rwjax.ensemble.chunks import realise
from rwjax.ensemble.options import Options


def planned(model, start, executor, tracked=False):
    """A function of some arrays and a key that runs one realisation, and those arrays."""
    process = model.plan(start, np.array([0.0, 4.0]), Options(executor, tracked))
    observables = [process.adapt(observable) for observable in model.default_observables()]
    arrays, static = eqx.partition(process, eqx.is_array)
    return lambda arrays, key: realise(eqx.combine(arrays, static), observables, key), arrays


def lowered_for_cuda(model, start, tracked=False):
    """The text of a chunk of the masked executor, as CUDA's compiler would get it."""
    with jax.enable_x64(True):
        run, arrays = planned(model, start, "masked", tracked)
        keys = jax.ShapeDtypeStruct((64, 2), np.uint32)
        return jax.export.export(jax.jit(jax.vmap(run, (None, 0))), platforms=["cuda"])(arrays, keys).mlir_module()


def stays_on_the_device(text):
    return "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)


def native_calls_in_place(model, start):
    """How many native calls a realisation has, if none of them copies a large array."""
    with jax.enable_x64(True):
        run, arrays = planned(model, start, "sequential")
        text = jax.jit(run).lower(arrays, jax.ShapeDtypeStruct((2,), np.uint32)).as_text()
    calls = re.findall(r"custom_call @rwjax_.*", text)
    for call in calls:
        # Scratch space for a copy would be a large result that aliases no operand.
        results = re.findall(r"tensor<(?:(\d+)x)?", call.rpartition("->")[2])
        aliased = {int(k) for k in re.findall(r"output_tuple_indices = \[(\d+)\]", call)}
        assert aliased and {k for k, size in enumerate(results) if int(size or 1) > 10**4} <= aliased
    return len(calls)
