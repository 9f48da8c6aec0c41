"""The sum of an equation's terms, and what is noted on the way for the checks of its solution."""

import jax.numpy as jnp
from jax import Array

from ...core.types import Numeric
from .reading import Moment

# It keeps a share from being 0 / 0.
_NOBODY = 1e-30


class Ledger:
    """The rates of change of one `moment`, to which each mechanism adds. The compiler drops notes that are not used.

    Attributes:
        local: Each species' rate of change by events.
        carried: That by movement, in space or along a trait.
        beyond: The rate at which agents would pass either end of each trait's range.
        invalid: By a formula's key, the share of the agents for which it has no valid value.
        diffusivities: The least and the largest diffusivity of each species that moves.
    """

    def __init__(self, moment: Moment) -> None:
        self.moment = moment
        self.local = [jnp.zeros_like(density) for density in moment.state.agents]
        self.carried = list(self.local)
        self.beyond = jnp.zeros((len(moment.traits.even), 2))
        self.invalid: dict[str, Array] = {}
        self.diffusivities: list[tuple[int, Array, Array]] = []

    def share(self, amount: Array) -> Array:
        """An amount over that of all agents."""
        return amount / (sum(abs(total).sum() for total in self.moment.totals) + _NOBODY)

    def checked(
        self, key: str, values: Numeric, agents: Numeric, low: float = -jnp.inf, high: float = jnp.inf
    ) -> Array:
        """A formula's values, with 0 for any that is not finite or lies out of bounds.

        A grid has nodes that no agent reaches, where that is harmless. So it counts by the density of `agents` there.
        """
        is_valid = jnp.isfinite(values) & (values >= low) & (values <= high)
        share = self.share(jnp.where(is_valid, 0, jnp.abs(agents)).sum())
        self.invalid[key] = jnp.maximum(self.invalid.get(key, 0), share)
        return jnp.where(is_valid, values, 0)
