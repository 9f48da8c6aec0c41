"""Natural ways to write a user's event, each beside its quickest form."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rwjax as rw
from rwjax.steps.variates import Random

from .harness import Row, race

Event = Callable[[Array, Random], Array]
ENTRIES, AGENTS, WRITES = 10_000, 2_048, 4
_REPEATS = 5


def _spread(values: Array, site: Array, read: Callable[[Array, Array], Array]) -> Array:
    """A loop that writes the entries after a site, given the present values and a place."""
    return lax.fori_loop(1, WRITES + 1, lambda k, now: now.at[site + k].set(read(now, site + k)), values)


def _spread_while(values: Array, site: Array, read: Callable[[Array, Array], Array]) -> Array:
    """The same, in a loop whose length the compiler does not know."""
    return lax.fori_loop(site + 1, site + WRITES + 1, lambda k, now: now.at[k].set(read(now, k)), values)


def _written_out(values: Array, site: Array, read: Callable[[Array, Array], Array]) -> Array:
    for k in range(1, WRITES + 1):
        values = values.at[site + k].set(read(values, site + k))
    return values


def _maybe_rejected(writes: Callable[..., Array]) -> Event:
    def event(values: Array, random: Random) -> Array:
        after = writes(values, random.integer(ENTRIES - WRITES), lambda now, k: now[k] + 1)
        return jnp.where(random.uniform() < 0.5, after, values)

    return event


def _reading_the_old(writes: Callable[..., Array]) -> Event:
    return lambda values, random: writes(values, random.integer(ENTRIES - WRITES), lambda _, k: values[k - 1] + 1)


def _rarely_halved(in_a_loop: bool) -> Event:
    def halved(values: Array) -> Array:
        return (
            lax.fori_loop(0, ENTRIES, lambda k, now: now.at[k].set(now[k] >> 1), values) if in_a_loop else values >> 1
        )

    def event(values: Array, random: Random) -> Array:
        values = values.at[random.integer(ENTRIES)].add(1)
        return lax.cond(random.uniform() < 1e-6, halved, lambda values: values, values)

    return event


CASES = {
    "An inner loop writes, and its result may be rejected": (_maybe_rejected(_spread), _maybe_rejected(_written_out)),
    "The same in a loop of any length": (_maybe_rejected(_spread_while), _maybe_rejected(_written_out)),
    "An inner loop writes, and reads the old array": (_reading_the_old(_spread), _reading_the_old(_written_out)),
    "That in a loop of any length": (_reading_the_old(_spread_while), _reading_the_old(_written_out)),
    "A whole array is updated once in 10⁶ attempts": (_rarely_halved(False), _rarely_halved(True)),
}


def _job(event: Event, state: np.ndarray, attempts: int) -> Callable[[], np.ndarray]:
    """Some attempts on one core, which give the last state."""
    run = jax.jit(
        lambda state: rw.sequentially(event, state, attempts=attempts, key=jax.random.key(0), generator="wyrand")
    )
    return lambda: np.asarray(run(state))


def _crowded_step(places: Array, random: Random) -> Array:
    agent = random.integer(AGENTS)
    crowd = jnp.exp(-0.5 * (places - places[agent]) ** 2).sum()
    return places.at[agent].add((random.uniform() - 0.5) / crowd)


def _gaussians(quick: bool) -> Row:
    from .peers.gaussians import steps

    attempts, places = 1_000 if quick else 10_000, np.linspace(0, 10, AGENTS, dtype=np.float32)
    jobs = {"ours": _job(_crowded_step, places, attempts), "Numba": lambda: steps(places.copy(), attempts)}
    ours, theirs = (1e9 * timed.seconds / attempts for timed in race(jobs, _REPEATS).values())
    return Row(f"A sum of Gaussians over {AGENTS:,} agents", ours, "ns", "Numba", theirs)


def _compiling(writes: int, executor: str) -> Row:
    def event(values: Array, random: Random) -> Array:
        site = random.integer(ENTRIES)
        for k in range(writes):
            values = values.at[(site + k * k) % ENTRIES].add(k)
        return values

    def job(state: Array) -> Array:
        return rw.sequentially(event, state, attempts=10, key=jax.random.key(0), executor=executor)

    began = time.perf_counter()
    jax.jit(job)(np.zeros(ENTRIES, np.int32)).block_until_ready()
    return Row(f"Compiling {writes} separate writes for `{executor}`", time.perf_counter() - began, "s")


def run(quick: bool) -> list[Row]:
    rows, attempts = [], 100_000 if quick else 3_000_000
    for case, events in CASES.items():
        jobs = (_job(event, np.zeros(ENTRIES, np.int32), attempts) for event in events)
        natural, quickest = race(dict(zip(("natural", "quickest"), jobs, strict=True)), _REPEATS).values()
        if not np.array_equal(natural.result, quickest.result):
            raise SystemExit(f"{case}: the two forms disagree.")
        rows.append(
            Row(case, 1e9 * natural.seconds / attempts, "ns", "its quickest form", 1e9 * quickest.seconds / attempts)
        )
    compiling = [_compiling(30 if quick else 300, "sequential"), _compiling(4 if quick else 64, "masked")]
    return [*rows, _gaussians(quick), *compiling]
