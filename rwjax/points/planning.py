"""Binding a model to a start: the size of the cells, of the buffers, and of the bins of pair statistics.

The cells decide which draws become which events, so they depend on the model and the start alone. Buffers do not.

A grid of *cells* divides the box, so that neighbours are found quickly. The buffers are the list of agents, with room
for `capacity`, and the cells' own lists, each with room for `depth`. An event's rate is its `rate` plus the `effect` of
each of its `terms` at the density of that term's `partners`. Its `actor` may leave, and a `product` appear.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from ..core.domain import Domain
from ..ensemble.options import Options
from ..space.boxes.cells import Store, power_of_two, stencil
from ..space.boxes.observables import PairBins
from ..space.boxes.positions import Space
from ..space.boxes.sizing import cheapest_cells, slots_for
from ..space.boxes.starts import Scatter, scatters
from ..starts import StartLike
from .mechanisms import Event, kernels_of
from .outcomes import Outcomes, summed_reach
from .process import PointProcess
from .thinning import Thinning, proposals, raising

# A forecast beyond this is not trusted with memory; the buffers grow if it comes true.
_LARGEST_FORECAST = 2**18
# A population that is forecast to pass the first of these grows without limit. The forecast stops at the second.
_UNBOUNDED, _HOPELESS = 1e10, 1e12
# The forecast takes at most so many of Euler's steps, each of half the mean time between an agent's events.
_FORECAST_STEPS, _STEP = 150, 0.5
# A population has settled if births and deaths cancel to this share of their rate.
_SETTLED = 1e-3
# The list has room for twice the forecast and so many standard deviations, and is never shorter than this.
_SPARE_DEVIATIONS, _SHORTEST_LIST = 8, 64
# A cell has room for twice the fullest that is expected, and so many more.
_SPARE_IN_A_CELL = 8


def plan(
    domain: Domain,
    species: tuple[str, ...],
    events: tuple[Event, ...],
    start: StartLike,
    times: np.ndarray,
    options: Options,
) -> PointProcess:
    """The process of some events from a start, with cells and buffers that suit the population which is foreseen."""
    # Each part of the start places an `expected` number of one species, and all together at most `slots` agents.
    events, parts = jax.tree.map(np.asarray, events), scatters(start, species, domain)
    first = np.array([sum(float(p.expected) for p in parts if p.species == s) for s in range(len(species))], float)
    slots = slots_for(parts)

    # The cells suit the long run. Without a limit to growth there is no typical number, and the start's has to serve.
    settled = _forecast(events, first, domain, math.inf)
    typical = max(first.sum(), 1.0, min(settled, _LARGEST_FORECAST) if settled < _UNBOUNDED else 0.0)
    shape, fullest = _cells(events, domain, typical, parts)
    # The store keeps one spare cell. With a single cell the list itself serves, which 0 stands for.
    cells = power_of_two(math.prod(shape) + 1) if math.prod(shape) > 1 else 0

    # The buffers suit the last saved time.
    foreseen = min(_forecast(events, first, domain, times[-1]), _LARGEST_FORECAST)
    capacity = power_of_two(max(slots + 2, 2 * foreseen + _SPARE_DEVIATIONS * math.sqrt(foreseen), _SHORTEST_LIST))
    depth = min(power_of_two(2 * fullest + _SPARE_IN_A_CELL), capacity) if cells else 1
    # What each agent carries beside its position. A `founder` says which of the start's agents it is.
    labels = tuple(name for name, kept in (("species", len(species) > 1), ("founder", options.tracked)) if kept)
    store = Store(Space(domain), labels, capacity, cells, depth, np.array(shape, np.uint32))

    # The tables by which events are proposed, and those by which a proposed event is kept and carried out.
    thinning = Thinning.of(events, len(species), domain, shape)
    outcomes = Outcomes.of(events, len(species), domain, shape)
    # `specialise` lets the compiled code depend on the parameters' values. Without it, the bins must ignore the
    # kernels. `planned` resets that option in those that the process keeps, so that it causes no new compilation.
    distances = PairBins.suiting(kernels_of(events) if options.specialise else (), domain)
    return PointProcess(times, species, options.planned(), distances, events, parts, store, thinning, outcomes)


def _forecast(events: Sequence[Event], numbers: np.ndarray, domain: Domain, end: float) -> float:
    """Roughly the largest population up to the time `end`, or in the long run, if agents were well mixed.

    `numbers` has the agents of each species at time 0. They are advanced by Euler's method.
    """
    time, most, volume = 0.0, numbers.sum(), domain.volume
    # Equinox takes far longer to look a method up than these take to run, so that is done once.
    laws = [[(term.effect, list(term.partners)) for term in event.terms] for event in events]
    for _ in range(_FORECAST_STEPS):
        change, fastest = np.zeros_like(numbers), 0.0
        for event, own_laws in zip(events, laws, strict=True):
            effects = [float(effect(numbers[partners].sum() / volume)) for effect, partners in own_laws]
            flow = max(float(event.rate) + sum(effects), 0.0) * numbers[event.actor]
            if event.leaves:
                change[event.actor] -= flow
            if event.product is not None:
                change[event.product] += flow
            is_a_move = event.leaves and event.product == event.actor
            if not is_a_move:
                fastest = max(fastest, float(event.rate) + sum(map(abs, effects)))
        has_settled = not fastest or np.all(np.abs(change) <= _SETTLED * fastest * numbers)
        if has_settled or time >= end or most > _HOPELESS:
            return most
        step = min(_STEP / fastest, end - time)
        time, numbers = time + step, np.maximum(numbers + step * change, 0)
        most = max(most, numbers.sum())
    return most


def _cells(
    events: Sequence[Event], domain: Domain, agents: float, parts: Sequence[Scatter]
) -> tuple[tuple[int, ...], float]:
    """The cells along each axis that should need the least work, and about the most agents in one of those cells.

    `agents` is the typical population. A term that raises a rate is simulated by trials, which propose single
    neighbours from nearby cells. An event with inhibition or a bias must instead sum over all neighbours within its
    reach. `work` is given a grid's shape, and the mean and the largest number of agents in a cell.
    """
    terms = [events[e].terms[t] for e, t in raising(events)]
    summed = [event for event in events if summed_reach(event)]
    reach = max([float(term.kernel.reach) for term in terms] + [summed_reach(event) for event in summed], default=0)

    def work(shape: tuple[int, ...], mean: float, fullest: float) -> float:
        """An agent's trials in unit time, plus the cells and the neighbours that its events must sum over."""
        # `own_rate` bounds a rate without its `linear` terms, which are in proportion to the neighbours' density.
        total = sum(float(event.own_rate) for event in events)
        total += fullest * sum(float(proposals(term, domain, shape).rates.sum()) for term in terms)
        for event in summed:
            raised = sum(max(float(term.strength), 0) for term in event.linear)
            rate = float(event.own_rate) + raised * agents / domain.volume
            # A stencil has the cells within reach of an agent.
            total += rate * len(stencil(domain, shape, summed_reach(event)).offsets) * (1 + mean)
        return total

    return cheapest_cells(domain, agents, parts, reach, work)
