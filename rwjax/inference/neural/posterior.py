"""`train_posterior` and `NeuralPosterior`: train once, and fit many wells."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...continuum.equation import Equation
from ...core.errors import InputError, confidence_level, positive_number, unknown, whole_number
from ...core.functions import as_of_now
from ...core.memory import require_memory
from ...ensemble.job import listed_observables
from ...ensemble.process import Model, Observable
from ...io.results import save
from ...io.text import PathLike
from ..abc.targets import realisations_in
from ..noise import check_sizes, noise_named
from ..posterior import with_warnings
from ..priors import Priors
from ..statement import Data, Statement, names_in, without_unsuited
from ..units import in_units
from .files import loaded, stored
from .network import require_flowjax
from .plates import Plate, Subject, plate_of
from .recall import PREDICTIONS
from .results import faults_of, fitted, keep_wells
from .simulating import Running
from .trained import FEWEST_SIMULATIONS, Budget, Trained, train

# The bytes that a draw of one parameter, or a prediction of one value, takes in all its copies.
_ENTRY_BYTES = 64.0


class NeuralPosterior:
    """A posterior that has been learned from simulations, for any wells that are measured like those of its training.

    Get one from [`train_posterior`][rwjax.train_posterior] or [`load`][rwjax.NeuralPosterior.load]. Printing it shows
    how often its 95% intervals held the truth in simulated wells that were kept from the training.

    Args:
        trained: What those two make. It is internal.

    Examples:
        Train with `posterior = rw.train_posterior(...)`, and then call its methods.

        >>> [name for name in dir(rw.NeuralPosterior) if not name.startswith("_")]
        ['fit', 'load', 'save']
    """

    def __init__(self, trained: Trained) -> None:
        if not isinstance(trained, Trained):
            raise InputError("A NeuralPosterior comes from train_posterior or NeuralPosterior.load. Call one of them.")
        self._trained = trained

    def __repr__(self) -> str:
        trained = self._trained
        lines = [f"A neural posterior from {trained.simulations:,} simulations"]
        for prior, coverage in zip(trained.priors, trained.coverage, strict=True):
            tests = f"{coverage:.0%} of {len(trained.recall.misfits):,} tests"
            lines.append(f"  {prior.label}: prior {prior.text}, 95% intervals held in {tests}")
        return "\n".join(lines)

    def fit(self, data: Data, *, level: float = 0.95, draws: int = 1000, seed: int = 0) -> xr.Dataset:
        """The posterior of each well, without a simulation.

        Args:
            data: Tables like those of the training, for any number of wells.
            level: The probability within the credible interval, between 0 and 1.
            draws: How many to take from each posterior, at least 100.
            seed: The seed of the draws.

        Returns:
            A Dataset with the entries of [`fit_abc`][rwjax.fit_abc] along the further dimension `well`, unless the
                data have no labels of wells. `result.sel(well=...)` is a result for [`predict`][rwjax.predict],
                [`calibrate`][rwjax.calibrate] and the plots. Its predictions come from the simulations of the training.
                p_value tests whether each well is like those, and a warning names any for which it is 0.01 or less.

        Raises:
            InputError: If a well was measured at other times, in other bins or in other units than in the training.

        Examples:
            >>> import pandas as pd
            >>> plate = pd.DataFrame({"well": [*"AABB"], "time": [5, 10, 5, 10], "value": [61, 35, 78, 60]})
            >>> model, full = rw.LatticeModel(rw.Lattice(100), death=rw.Death(0.05)), rw.Uniform(density=1.0)
            >>> posterior = rw.train_posterior(model, plate, "death.p", start=full, simulations=3000)
            >>> print(posterior.fit(plate).estimate.values.round(2).ravel())
            [0.1  0.05]
        """
        level = confidence_level(level)
        # The first `PREDICTIONS` draws of a well each give a prediction, so there must be at least so many.
        draws, seed, trained = whole_number("draws", draws, PREDICTIONS), whole_number("seed", seed), self._trained
        subject = trained.simulation.subject
        plate = plate_of(subject, data)
        # The plate's wells as arrays. Any that were not measured as in the training are refused.
        wells, notes = trained.design.measured(plate)
        recorded, each = realisations_in(data), trained.simulation.running.realisations
        if recorded == 1 < each:  # Data that record no number give 1 too.
            notes.append(
                f"The posterior is for means of {each:,} realisations, and the data do not record that they are. If "
                f'they are, set attrs["realisations"] = {each}. If not, the intervals are too narrow: train again.'
            )
        elif recorded != each:
            notes.append(
                f"The data are means of {recorded:,} realisations, but the posterior is for means of {each:,}, so its "
                "intervals do not suit them. Train again on these data."
            )
        entries = len(plate.wells) * draws * len(trained.priors) + PREDICTIONS * wells.values.size
        require_memory(_ENTRY_BYTES * entries, f"Fitting {len(plate.wells):,} wells", "Fit fewer, or lower draws.")
        # `fits.scores` are the draws, on the scale on which each prior is a standard normal.
        result, fits = fitted(trained, wells, level, draws, seed)
        notes = [
            *trained.notes,
            *plate.notes,
            *notes,
            *faults_of(trained, plate, fits.scores, result["p_value"].values),
        ]
        result = result.isel(well=0) if plate.wells == [None] else result.assign_coords(well=np.array(plate.wells))
        result = in_units(result, subject.model, data, subject.statement.scale)
        # This lets `predict` and `calibrate` take any one well of the result.
        keep_wells(result, trained, plate, wells, draws)
        return with_warnings(result, notes)

    def save(self, path: PathLike) -> None:
        """Write the posterior to a netCDF file, which holds arrays and text but no code.

        Args:
            path: The file, usually named `*.nc`. One that exists is replaced.

        Examples:
            >>> import pandas as pd
            >>> well = pd.DataFrame({"time": [5, 10], "value": [61, 35]})
            >>> model, full = rw.LatticeModel(rw.Lattice(100), death=rw.Death(0.05)), rw.Uniform(density=1.0)
            >>> rw.train_posterior(model, well, "death.p", start=full, simulations=3000).save("deaths.nc")
            >>> print(rw.load("deaths.nc").attrs["neural_format"])
            1
        """
        save(stored(self._trained), path)

    @staticmethod
    def load(
        path: PathLike,
        model: Model | Equation,
        *,
        start: object = None,
        observe: Observable | Sequence[Observable] | None = None,
    ) -> "NeuralPosterior":
        """Read a posterior that [`save`][rwjax.NeuralPosterior.save] or `rwjax fit` wrote.

        Args:
            path: The file.
            model: That of the training, which a file cannot hold. The values of its free parameters do not matter.
            start: That of the training, if it had one.
            observe: Those of the training, if it had any.

        Returns:
            The posterior, which gives the same fits as when it was saved.

        Raises:
            InputError: If the file is damaged, has a later format, or was trained for another model or start.

        Examples:
            >>> import pandas as pd
            >>> well = pd.DataFrame({"time": [5, 10], "value": [61, 35]})
            >>> model, full = rw.LatticeModel(rw.Lattice(100), death=rw.Death(0.05)), rw.Uniform(density=1.0)
            >>> rw.train_posterior(model, well, "death.p", start=full, simulations=3000).save("deaths.nc")
            >>> print(f"{rw.NeuralPosterior.load('deaths.nc', model, start=full).fit(well).estimate.item():.2f}")
            0.10
        """
        require_flowjax()
        return NeuralPosterior(loaded(path, _checked(model), start, _listed(observe)))


def trained_in(posterior: NeuralPosterior) -> Trained:
    """For the command line, which writes its files together."""
    return posterior._trained


def train_posterior(
    model: Model | Equation,
    data: Data,
    free: str | Sequence[str],
    *,
    start: object = None,
    priors: Priors | None = None,
    by: str | Sequence[str] | None = None,
    simulations: int = 20_000,
    epochs: int = 60,
    quantity: str | Sequence[str] | None = None,
    observe: Observable | Sequence[Observable] | None = None,
    realisations: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    noise: str | None = None,
    sd: float | None = None,
    trials: int | None = None,
    location_sd: float | None = None,
    seed: int = 0,
    executor: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    breaks: Sequence[float] | None = None,
    **unsuited: object,
) -> NeuralPosterior:
    """Learn the posterior of the `free` parameters from simulated wells, so that real ones fit in milliseconds.

    Small networks learn a few summary statistics of the curves, density profiles, snapshots or tracks, and a
    normalising flow learns the posterior given those. It needs the extra `neural`.

    Args:
        model: A model that [`simulate`][rwjax.simulate] takes. An equation with a `start` serves too, and then has
            Gaussian noise by default.
        data: One or more wells, as for [`fit_abc`][rwjax.fit_abc], but without exit times. They show how wells are
            measured, so all need the same times and bins. Tracks need the same frames, and may have gaps.
        free: The names of the parameters to infer, as for `fit`.
        start: The state of every well at time 0. By default the earliest values of each well of the data give the
            start of a share of the simulations, and the networks learn to allow for them.
        priors: By parameter, as for `fit_abc`. They must span all the wells that will be fitted.
        by: The columns that tell apart the wells, each of which gets a posterior. By default "experiment", "well" and
            "replicate", as far as the data have them. With "experiment", its replicates share their parameters, and
            with `[]` all the data do.
        simulations: How many wells to simulate, at least 1,000. A tenth of them, and at least 400, are kept for tests.
        epochs: How many times the training passes through the rest.
        quantity: What is fitted, as for `fit_abc`.
        observe: Observables for quantities of your own, or with other bins than the data suggest.
        realisations: How many realisations each value is the mean of. By default what the data record, or else 1.
        scale: The data's scale: the expected value is `scale` × the model's result. By default it is 1.
        width: Each value is the mean over a column this wide about its x. By default it is read at x.
        noise: Errors of measurement to add to the model's own randomness: "gaussian", "lognormal", "poisson",
            "binomial" or "negative-binomial". By default there are none, unless `sd` is given.
        sd: The standard deviation of those errors. By default it is a further parameter, "noise_sd", whose prior is
            log-uniform from 0.003 to 1 times the largest value or, if it is relative, from 0.003 to 1.
        trials: For binomial noise, the most that a count can be.
        location_sd: The standard deviation of the error in each coordinate of a track. By default there is none.
        seed: The seed of the simulations and of the training.
        executor: How a stochastic model is run, as for `simulate`.
        threads: The most cores to simulate on. By default all.
        progress: Whether to show progress bars. By default only in a terminal or a notebook.
        breaks: For an equation, times at which a step of the solver must end, as for [`solve`][rwjax.solve].
        **unsuited: The other arguments of `fit_abc`, such as `varying` and `rtol`, are refused with a remedy.

    Returns:
        A [`NeuralPosterior`][rwjax.NeuralPosterior], whose `fit` gives the posterior of each well.

    Examples:
        >>> import pandas as pd
        >>> well = pd.DataFrame({"time": [5, 10], "value": [61, 35]})
        >>> model, full = rw.LatticeModel(rw.Lattice(100), death=rw.Death(0.05)), rw.Uniform(density=1.0)
        >>> posterior = rw.train_posterior(model, well, "death.p", start=full, simulations=3000)
        >>> result = posterior.fit(well)
        >>> print(f"{result.estimate.item():.2f} ± {result.se.item():.2f}")
        0.10 ± 0.01
    """
    for name in without_unsuited("train_posterior", unsuited):
        known = unknown("argument of train_posterior", name, list(train_posterior.__kwdefaults__ or ()))
        raise InputError(f"{known} For a generator, or for the solver's options other than breaks, use fit_abc.")
    require_flowjax()
    simulations = whole_number("simulations", simulations, FEWEST_SIMULATIONS)
    budget = Budget(simulations, whole_number("epochs", epochs, 1, 10_000), whole_number("seed", seed), progress)
    if isinstance(model := _checked(model), Equation):
        _refuse("a stochastic model, not to an equation", observe=observe, realisations=realisations, executor=executor)
    else:
        _refuse("an equation, not to a stochastic model", breaks=breaks)
    location_sd = None if location_sd is None else positive_number("location_sd", location_sd)
    # The statement's data are left empty, since the posterior keeps it for use with other data.
    statement = Statement({}, free, start, noise, sd, trials, scale, quantity, width=width, location_sd=location_sd)
    # The subject says what is fitted, and the plate is the data, checked and split into wells.
    subject = Subject(model, statement, _listed(observe), _columns(by))
    plate = plate_of(subject, data)
    for name in subject.by or ():
        if name not in plate.by:
            raise InputError(f"by names the column {name!r}, which the data lack. Add it, or remove it from by.")
    # The `points` are those of any tracks.
    if plate.points is None:
        _refuse("tracks, and the data have none", location_sd=location_sd)
    each = realisations_in(data) if realisations is None else realisations
    threads = None if threads is None else whole_number("threads", threads, 1)
    trained = train(_with_noise(subject, plate), plate, priors, Running(each, executor, threads, breaks), budget)
    if notes := [*plate.notes, *trained.notes]:
        warnings.warn("\n".join(dict.fromkeys(notes)), stacklevel=2)
    return NeuralPosterior(trained)


def _checked(model: object) -> Model | Equation:
    if not isinstance(model, Model | Equation):
        raise InputError(f"A neural posterior is of a model or an equation, not of a {type(model).__name__}.")
    return as_of_now(model)


def _listed(observe: Observable | Sequence[Observable] | None) -> Sequence[Observable]:
    return [] if observe is None else listed_observables(observe)


def _columns(by: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if by is None:
        return None
    try:
        return names_in("by", by)
    except InputError:
        raise InputError(f'by must name columns of the data, such as "replicate", not {by!r}.') from None


def _refuse(meant_for: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{name} applies to {meant_for}. Remove it.")


def _with_noise(subject: Subject, plate: Plate) -> Subject:
    """With the name of the noise, which is Gaussian by default for an equation or for data that have an sd."""
    statement = subject.statement
    if not len(plate.rows):
        _refuse("counts. For the errors of tracks give location_sd", noise=statement.noise, sd=statement.sd)
    is_noisy = statement.noise is not None or "sd" in plate.rows or isinstance(subject.model, Equation)
    kind = noise_named("gaussian" if statement.noise is None else statement.noise) if is_noisy else None
    check_sizes(kind, sd=statement.sd, trials=statement.trials)
    if kind is None:
        return subject
    kind.check(plate.rows)
    return subject._replace(statement=statement._replace(noise=kind.name))
