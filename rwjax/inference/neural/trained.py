"""From simulated wells to everything that a fit needs, and from that to the draws for real wells.

A *plate* is a user's wells, and its `Design` says how each is measured. `Wells` has the measured `values` by (well,
row) and the `steps` of any tracks. *Scores* are parameters mapped so that each prior is a standard normal. `Scaling`
prepares the network's inputs, and `Recall` stores simulations, from which come a well's predictions and its *misfits*,
the mean squares of its residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.errors import RunError
from ...core.memory import require_memory
from ...core.progress import progress_bar
from ..abc.simulators import Simulator
from ..priors import Prior, Priors
from .design import Design, Wells
from .network import Network, drawn, shapes_of
from .plates import Plate, Subject
from .recall import FALSE_ALARMS, Recall
from .scaling import Scaling
from .simulating import Running, Simulation
from .training import Examples, trained_network

# This share of the simulations chooses the best epoch, and as many more test the result.
_HELD_BACK = 0.05
# With fewer than this for the test, no p-value could be as low as that of a false alarm.
_FEWEST_TESTS = round(2 / FALSE_ALARMS)
FEWEST_SIMULATIONS = 5 * _FEWEST_TESTS
_DRAWS_IN_A_TEST = 400
# A warning is given if 95% intervals surely hold less often than this in the test.
_LEAST_COVERAGE = 0.92
# A warning is given if more than this share of the simulations lack a value.
_MOST_LOST = 0.25
# The bytes that a simulated value takes in all its copies.
_VALUE_BYTES = 32.0


class Fits(NamedTuple):
    """For some wells: draws of the `scores` and `predictions` of their values, each by (well, draw, entry)."""

    scores: np.ndarray
    predictions: np.ndarray
    misfits: np.ndarray


class Trained(NamedTuple):
    """`coverage` is that of each parameter's 95% intervals in the test, and `notes` hold for every fit."""

    simulation: Simulation
    priors: list[Prior]
    scaling: Scaling
    network: Network
    recall: Recall
    simulations: int
    coverage: list[float]
    notes: list[str]

    @property
    def design(self) -> Design:
        return self.simulation.design

    def fits(self, wells: Wells, draws: int, random: np.random.Generator) -> Fits:
        summaries, shapes = shapes_of(self.network, self.scaling.inputs(wells, self.design.grids))
        scores = drawn(self.network, shapes, random.standard_normal((len(summaries), draws, len(self.priors))))
        predictions, misfits = [], []
        for own, values, summary in zip(scores, wells.values, summaries, strict=True):
            predicted = self.recall.predicted(own)
            predictions.append(predicted[:, : len(values)].astype(np.float32))
            misfits.append(self.recall.misfit(predicted, values, summary))
        return Fits(scores, np.stack(predictions), np.stack(misfits))


class Budget(NamedTuple):
    """The effort of a training. `train_posterior` describes each."""

    simulations: int
    epochs: int
    seed: int
    progress: bool | None


def train(subject: Subject, plate: Plate, priors: Priors | None, running: Running, budget: Budget) -> Trained:
    """A posterior for wells like those of a plate.

    The simulations are split in three: for `learning` the weights, for `checking` which epoch is best, and for
    `testing` the result. An epoch is one pass of the training through its simulations.
    """
    # `subject` has the model and the arguments of its fit, and `running` says how simulations are run.
    design, random = Design.of(plate), np.random.default_rng(budget.seed)
    real, _warnings = design.measured(plate)
    size = real.values[0].size + sum(steps[0].size for steps in real.steps)
    what = f"Training on {budget.simulations:,} simulations of {size:,} values"
    require_memory(_VALUE_BYTES * size * budget.simulations, what, "Lower simulations, or use fewer times or bins.")
    simulation = Simulation(subject, design, running)
    # If no start is given, the real wells share out the simulations, which begin from their well's earliest values.
    givers = real.values if subject.statement.start is None else real.values[:1]
    simulators = [simulation.simulator(values, random) for values in givers[: budget.simulations]]
    chosen = simulation.priors(simulators[0], priors, real)
    scores, wells, notes = _simulated(simulation, simulators, chosen, design.positions(plate), budget, random)

    tests = max(round(_HELD_BACK * len(scores)), _FEWEST_TESTS)
    testing, checking, learning = slice(tests), slice(tests, 2 * tests), slice(2 * tests, None)
    scaling = Scaling.of(wells.select(learning), scores[learning], design.grids, random)
    examples, checks = (
        Examples(scores[k], scaling.inputs(wells.select(k), design.grids)) for k in (learning, checking)
    )
    with progress_bar(" epochs", budget.progress, total=budget.epochs) as bar:
        network = trained_network(examples, checks, budget.epochs, random, bar.update)
    # `shapes_of` begins with the summaries: the numbers to which the network reduces each well.
    recall = Recall.of(scores[learning], wells.values[learning], shapes_of(network, examples.inputs)[0])
    trained = Trained(simulation, chosen, scaling, network, recall, budget.simulations, [], notes)
    return _tested(trained, scores[testing], wells.select(testing), random)


def _simulated(
    simulation: Simulation,
    simulators: Sequence[Simulator],
    priors: Sequence[Prior],
    seen: Sequence[np.ndarray],
    budget: Budget,
    random: np.random.Generator,
) -> tuple[np.ndarray, Wells, list[str]]:
    """In a random order, the scores and the wells of the simulations that gave every value, and any warnings.

    The simulators share the budget equally. `seen` has the real tracks' positions, whose gaps the simulated ones copy.
    """
    counts = np.diff(np.arange(len(simulators) + 1) * budget.simulations // len(simulators))
    with progress_bar(" simulations", budget.progress, total=budget.simulations) as bar:
        parts = [
            simulation.from_priors(simulator, priors, int(count), seen, random, bar.update)
            for simulator, count in zip(simulators, counts, strict=True)
        ]
    scores, wells = np.concatenate([own for own, _ in parts]), Wells.joined([own for _, own in parts])
    complete = random.permutation(np.flatnonzero(np.isfinite(wells.values).all(axis=1)))
    lost = f"{len(scores) - len(complete):,} of {len(scores):,} simulations lacked a value, as when all agents die"
    if len(complete) < 3 * _FEWEST_TESTS:
        raise RunError(f"{lost}, which leaves too few to train on. Narrow the priors, or raise simulations.")
    # What is said of one well's start would be said again, with other numbers, of the next.
    notes = list(next((simulator.notes for simulator in simulators if simulator.notes), []))
    if failures := sum(simulator.failures for simulator in simulators):
        notes.append(
            f"{failures:,} simulations outgrew their storage or could not be solved, and were left out. Narrower "
            "priors would avoid them."
        )
    if len(complete) < (1 - _MOST_LOST) * len(scores):
        notes.append(f"{lost}, and were left out. Narrower priors would use them better.")
    return scores[complete], wells.select(complete), list(dict.fromkeys(notes))


def _tested(trained: Trained, truths: np.ndarray, wells: Wells, random: np.random.Generator) -> Trained:
    """The trained posterior, with the misfits and the coverage of new simulated wells whose scores are the `truths`."""
    misfits, held = [], np.zeros(truths.shape[1], int)
    for first in range(0, len(truths), _FEWEST_TESTS):
        some = slice(first, first + _FEWEST_TESTS)
        fits = trained.fits(wells.select(some), _DRAWS_IN_A_TEST, random)
        # With Weibull's ranks, a further draw falls between these with a chance of 95%, and not a little less.
        lower, upper = np.quantile(fits.scores, [0.025, 0.975], axis=1, method="weibull")
        held += ((lower <= truths[some]) & (truths[some] <= upper)).sum(axis=0)
        misfits.append(fits.misfits)
    # `bdtr` is the binomial chance of so few hits or fewer, if the true coverage were `_LEAST_COVERAGE`.
    notes = [
        f"The 95% intervals of {prior.label} hold the truth in only {own / len(truths):.0%} of {len(truths):,} "
        "simulated wells that were kept from the training. Raise simulations, or narrow the priors."
        for prior, own in zip(trained.priors, held, strict=True)
        if special.bdtr(own, len(truths), _LEAST_COVERAGE) < 0.01
    ]
    recall = trained.recall._replace(misfits=np.concatenate(misfits))
    return trained._replace(recall=recall, coverage=(held / len(truths)).tolist(), notes=[*trained.notes, *notes])
