"""What events take from a density, and what they add to it. The spreading by jumps is in `motion.py`.

A mechanism is known by its `number` in the model's list. A *flux* is how often it happens, in unit time and volume.
Arrays have three leading axes that are `SUMMED` over: for counts of neighbours, for draws and for a partner's traits.
An `Outcome` is an agent that the event leaves: the one that acts, a daughter or a partner. The `ledger` adds up each
species' rate of change, as `local` for events and `carried` for movement. Its `moment` is the state at one time, with
each species' density of `agents` at each *node* of the traits and in each cell.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.types import Numeric
from ..mechanisms import Death, Event, Jump, Meet
from ..statement import key_of
from .counts import Counts
from .ledger import Ledger
from .reading import Reader
from .structure import Outcome
from .traits import PARTNER, SUMMED

# Partners count as absent below this share of their largest density.
_FEW_PARTNERS = 1e-6


class Rate(NamedTuple):
    """An event's rate for one agent: its `values` for each of the `counts` of neighbours, and the `reader` of those."""

    values: Array
    counts: Counts
    reader: Reader


def rate_of(ledger: Ledger, number: int, species: int) -> Rate:
    """An event's rate for one agent of a species. For a jump on a lattice, one nearby site is known to be empty."""
    moment, key = ledger.moment, key_of(number)
    event = moment.model.mechanisms[number]
    assert isinstance(event, Event)
    trees = [stated.tree for stated in moment.structure.formulas if stated.key.startswith(f"{key}.")]
    counts = Counts(moment.model, trees, known=int(isinstance(event, Jump)))
    reader, agents = moment.reader().counting(counts), counts.chances(moment.totals) * moment.state.agents[species]
    if event.rate.tree.uses("other"):  # Its value matters only at the traits that some partner has.
        partners = moment.partners(key, by_traits=True)
        agents = agents * (partners > _FEW_PARTNERS * partners.max()) / partners.shape[PARTNER]
    return Rate(ledger.checked(f"{key}.rate", reader(event.rate.tree), agents, low=0), counts, reader)


def accepted(ledger: Ledger, number: int, species: int, toward: tuple[int, int] | None = None) -> Numeric:
    """The chance that a jump's destination is taken: in the next cell, or else in the agent's own."""
    moment = ledger.moment
    jump = moment.model.mechanisms[number]
    if not isinstance(jump, Jump) or jump.accept is None:
        return 1.0
    chance, agents = moment.reader().at_the_end(toward)(jump.accept.tree), moment.state.agents[species]
    return ledger.checked(f"{key_of(number)}.accept", chance, agents, low=0, high=1)


def add_event(ledger: Ledger, number: int) -> None:
    """Add one mechanism's losses and gains to the ledger, for each species that has it.

    An agent that dies or changes is lost where it was, and each outcome is a gain. One that lands by a kernel is then
    carried from the place of the event to where it lands.
    """
    moment = ledger.moment
    event, outcomes = moment.model.mechanisms[number], moment.structure.outcomes(moment.model, number)
    for species in moment.among(event.species):
        rate = rate_of(ledger, number, species)
        # How often it happens: for each count of neighbours, at each node and in each cell.
        flux = rate.values * rate.counts.chances(moment.totals) * moment.state.agents[species]
        if isinstance(event, Jump):
            # `vacancy` is the chance that the jump finds an empty site, which is 1 off a lattice.
            flux = flux * accepted(ledger, number, species) * moment.vacancy
        if isinstance(event, Meet):
            _add_meeting(ledger, number, species, flux, outcomes)
            continue
        if isinstance(event, Death) or any(outcome.who == "agent" for outcome in outcomes):
            ledger.local[species] -= flux.sum(SUMMED, keepdims=True)
        for outcome in outcomes:
            target, gain = _add_gain(ledger, rate.reader, species, flux, outcome, moment.traits.own())
            # `solved` are the axes along which densities may vary. Without any, scattering changes nothing.
            if moment.structure.lands_by_kernel(moment.model, event, outcome) and moment.cells.solved:
                ledger.carried[target] += moment.scattered(number, gain) - gain


def _add_meeting(ledger: Ledger, number: int, species: int, acting: Array, outcomes: list[Outcome]) -> None:
    """Add a Meet's losses and gains: first of the agents that act, and then of their partners.

    `acting` is the density of the agents that act, times their rate for each partner. `moment.partners` is the kernel's
    sum over the partners around each place, and `gathered` is that sum for any density. `as_partners` moves a density's
    traits to the partner's axis, `as_agents` moves them back, and `traits.positions` are the axes of an agent's own
    traits.
    """
    moment, key, traits = ledger.moment, key_of(number), ledger.moment.traits
    meet, reader = moment.model.mechanisms[number], moment.reader()
    assert isinstance(meet, Meet)
    by_whom = {outcome.who: outcome for outcome in outcomes}
    if own := by_whom.get("agent"):
        # Partners are told apart by their traits only if a formula reads those, through `other`.
        trees = [meet.rate.tree, *(stated.tree for stated in own.traits.values())]
        flux = acting * moment.partners(key, by_traits=any(tree.uses("other") for tree in trees))
        ledger.local[species] -= flux.sum(SUMMED, keepdims=True)
        _add_gain(ledger, reader, species, flux, own, traits.own())
    other = by_whom.get("partner")
    if other is None and not meet.kills:
        return
    if other is None or not other.traits:  # Only their rate tells the agents that act apart.
        acting = acting.sum(traits.positions, keepdims=True)
    for partner in moment.among(meet.partner):
        # A kernel is symmetric, so those that act are gathered about the partner's place.
        flux = moment.gathered(key, acting) * traits.as_partners(moment.state.agents[partner])
        met = traits.as_agents(flux.sum(traits.positions, keepdims=True))
        ledger.local[partner] -= met
        if other is not None and other.traits:
            _add_gain(ledger, reader, partner, flux, other, traits.of_partners())
        elif other is not None:
            _add_gain(ledger, reader, partner, met, other, {})


def _add_gain(
    ledger: Ledger, reader: Reader, species: int, flux: Array, outcome: Outcome, old: Mapping[str, Numeric]
) -> tuple[int, Array]:
    """Add the agents that an event leaves, and give their species and density.

    Traits that the outcome does not set keep their `old` values. `drawn` gives the new values for all values of their
    draws, with weights, and `placed` shares the flux among the nodes around them.
    """
    moment = ledger.moment
    target = species if outcome.to is None else moment.model.species.index(outcome.to)
    if outcome.traits:
        new, weights = reader.drawn({name: stated.tree for name, stated in outcome.traits.items()})
        for name, stated in outcome.traits.items():
            ledger.checked(stated.key, new[name], jnp.multiply(weights, flux))
        gain, beyond = moment.traits.placed(flux, weights, {**old, **new})
        ledger.beyond += beyond
    else:
        gain = flux.sum(SUMMED, keepdims=True)
    ledger.local[target] += gain
    return target, gain
