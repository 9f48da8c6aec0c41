"""Random events, built from all that the compiler supports. Floats stay small whole numbers or halves, which XLA
cannot round in a way of its own. Indices often leave their arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TABLE = jnp.asarray(np.arange(35).reshape(7, 5) * 7 % 11 - 3, jnp.int32)


def first_state(seed):
    rng = np.random.default_rng(seed)
    return {
        "line": jnp.asarray(rng.integers(-9, 40, 37), jnp.int32),
        "grid": jnp.asarray(rng.integers(0, 256, (6, 9)), jnp.uint8),
        "cube": jnp.asarray(rng.integers(-8, 8, (3, 4, 2)) / 2, jnp.float32),
        "flags": jnp.asarray(rng.random(20) < 0.5),
        "few": jnp.asarray(rng.integers(0, 9, 3), jnp.int32),
        "count": jnp.int32(3),
    }


class Maker:
    """Each method makes its choices with `rng` as it is traced."""

    def __init__(self, seed, numbers):
        self.rng, self.numbers = np.random.default_rng(seed), list(numbers)

    def any(self, options):
        return options[self.rng.integers(len(options))]

    def fork(self, *more):
        """A maker for the body of a branch or a loop, which chooses alike however often that is traced."""
        seed, numbers = self.rng.integers(2**32), [*self.numbers, *more]
        return lambda *own: Maker(seed, [*numbers, *own])

    def index(self, state, length):
        x = self.number(state, 1)
        return self.any(
            [lambda: x % length, lambda: x % length, lambda: x % (3 * length) - 3 * length // 2, lambda: x]
        )()

    def place(self, state, name):
        return tuple(self.index(state, n) for n in state[name].shape)

    def truth(self, state, depth=1):
        a, b = self.number(state, depth), self.number(state, depth)
        options = [
            lambda: a < b,
            lambda: a % 3 == b % 3,
            lambda: (a >= b) ^ (a & 1 == 0),
            lambda: state["flags"][a % 20],
        ]
        return self.any(options)()

    def vector(self, state):
        options = [
            lambda: state["few"],
            lambda: jnp.stack([self.number(state, 0) for _ in range(3)]),
            lambda: state["line"][self.any(self.numbers) % 50 + jnp.arange(3) * 5 - 4],
            lambda: lax.dynamic_slice(state["line"], [self.any(self.numbers)], [3]),
            lambda: TABLE[self.any(self.numbers) % 7][::-2],
            lambda: jnp.roll(state["few"], 1) * jnp.arange(3, dtype=jnp.int32),
        ]
        return self.any(options)().astype(jnp.int32)

    def number(self, state, depth=2):
        if not depth or self.rng.random() < 0.25:
            return self.any([*self.numbers, *self.numbers[-2:], state["count"]])
        a, b = self.number(state, depth - 1), self.number(state, depth - 1)
        name = self.any(["line", "grid", "cube", "flags", "few"])
        small = (a % 16).astype(jnp.float32)
        options = [
            lambda: self.any([jnp.add, jnp.subtract, jnp.multiply, jnp.minimum, jnp.maximum, jnp.bitwise_xor])(a, b),
            lambda: self.any([jnp.floor_divide, jnp.remainder, lax.div, lax.rem])(a, b % 5 - 2),
            lambda: self.any([jnp.left_shift, jnp.right_shift, lax.shift_right_logical])(a, b % 40),
            lambda: self.any([jnp.abs, jnp.sign, jnp.negative, jnp.square, lax.population_count, lax.clz])(a),
            lambda: self.any([jnp.floor, jnp.ceil, jnp.round, lax.round])(small / 2 - 3) + jnp.sqrt(small * small),
            lambda: a.astype(self.any([jnp.uint8, jnp.int8, jnp.int16, jnp.uint32, bool])),
            lambda: jnp.where(self.truth(state, depth - 1), a, jnp.clip(b, -3, 50)),
            lambda: state[name][tuple((a, b, a ^ b)[k] % (n + 2) - 1 for k, n in enumerate(state[name].shape))],
            lambda: state[name][(a, b, a + b)[: state[name].ndim]],
            lambda: state["line"].at[a % 60].get(mode="fill", fill_value=7) + TABLE[a % 7, b],
            lambda: self.any([jnp.sum, jnp.max, jnp.argmin, jnp.prod])(self.vector(state)),
            lambda: jnp.cumsum(self.vector(state))[b % 3] + self.vector(state) @ state["few"],
            lambda: state["grid"][a % 6].sum() + (state["line"] > b).sum() + jnp.cumsum(state["line"])[a % 37],
        ]
        return self.any(options)().astype(jnp.int32)

    def write(self, state):
        name = self.any(["line", "line", "grid", "grid", "cube", "flags", "few"])
        array, value = state[name], (self.number(state) % 64).astype(state[name].dtype)
        options = [lambda: array.at[self.place(state, name)].set(value, mode=self.any(["drop", "clip"]))]
        if name != "flags":
            options += [lambda: getattr(array.at[self.place(state, name)], self.any(["add", "min", "max"]))(value)] * 2
        if name == "line":
            options.append(lambda: array.at[self.vector(state) % 45].add(self.vector(state)))
            options.append(lambda: lax.dynamic_update_slice(array, self.vector(state), [self.index(state, 37)]))
        if name in ("grid", "cube"):
            options.append(lambda: array.at[self.index(state, len(array))].set(value))
        return state | {name: self.any(options)()}

    def statement(self, state, depth):
        if not depth or self.rng.random() < 0.4:
            self.numbers.append(self.number(state))
            return self.write(state)
        arms = [self.fork() for _ in range(3)]

        def body(k):
            return lambda state: arms[k]().block(state, depth - 1)

        def turn(k, state):
            return arms[0](k.astype(jnp.int32)).block(state, depth - 1)

        def reading():
            total = lax.fori_loop(
                0, self.number(state, 1) % 4, lambda k, t: t + arms[0](k, t).number(state), self.numbers[0]
            )
            self.numbers.append(total)
            return self.write(state)

        def chosen():
            truth = self.truth(state)
            return jax.tree.map(lambda a, b: jnp.where(truth, a, b), body(0)(state), body(1)(state))

        def until():
            def goes_on(carry):
                return (carry[0] < 3) & arms[1](carry[0]).truth(carry[1])

            after = lax.while_loop(goes_on, lambda carry: (carry[0] + 1, turn(*carry)), (jnp.int32(0), state))[1]
            # The contents from before the loop are still wanted.
            return after | {"few": after["few"].at[0].add(state["line"][self.numbers[0]])}

        options = [
            lambda: lax.cond(self.truth(state), body(0), body(1), state),
            lambda: lax.cond(self.truth(state), body(0), lambda state: state, state),
            lambda: lax.switch(self.number(state, 1) % 5 - 1, [body(k) for k in range(3)], state),
            lambda: state | {"count": state["count"] + (self.number(state, 1) % 11 == 0)},
            chosen,
            reading,
            reading,
            self.any([until, lambda: lax.fori_loop(0, 2, turn, state)]),
        ]
        return self.any(options)()

    def block(self, state, depth, length=None):
        for _ in range(length or self.rng.integers(1, 3)):
            state = self.statement(state, depth)
        return state


def random_event(seed, depth=2):
    def event(state, random):
        numbers = [random.integer(n) for n in (37, 6, 1000, 2**31 - 1)]
        return Maker(seed, numbers).block(state, depth, 3)

    return event
