"""A trained posterior as a netCDF file of arrays and text. docs/formats.md describes it.

A `Trained` has the `simulation` (the model, the user's `statement` of the fit, and the `design` by which wells are
measured), the `priors`, the `scaling` of the network's inputs, the `network`, and some stored simulations (`recall`).
*Scores* are parameters mapped so that each prior is a standard normal. An *identity* has a short text for each part of
the model, the start and the observables, by which a file knows them again.
"""

import warnings
from collections.abc import Sequence
from importlib import metadata

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr

from ... import __version__
from ...continuum.equation import Equation
from ...core.errors import InputError
from ...ensemble.earlier_identity import identify_like
from ...ensemble.identity import Identity, difference, identify
from ...ensemble.process import Model, Observable
from ...io.results import load
from ...io.text import PathLike
from ..experiments import varied
from ..priors import Prior, values_at
from ..statement import Statement
from .design import Design, Wells
from .films import Film
from .network import Network, drawn, new_network, shapes_of
from .plates import Subject
from .recall import Recall
from .scaling import Scaling
from .simulating import Running, Simulation
from .trained import Trained

# It rises with any change to the networks, or to what is stored.
NEURAL_FORMAT = 1
_OF_STATEMENT = ("free", "noise", "sd", "trials", "scale", "quantity", "width", "location_sd")
# The scores that a loaded network draws may differ by this from those that it drew when it was saved.
_ROUNDING = 0.01


def stored(trained: Trained) -> xr.Dataset:
    """A trained posterior as a Dataset: its arrays as flat variables, and all else among the attributes."""
    # `by` names the columns that tell wells (replicates) apart. A *film* is the layout of some tracks.
    (_, statement, _, by), design = trained.simulation.subject, trained.design
    arrays = {f"scaling_{name}": array for name, array in trained.scaling._asdict().items()}
    arrays |= {f"recall_{name}": array for name, array in trained.recall._asdict().items()}
    arrays |= {f"network_{k}": np.asarray(leaf) for k, leaf in enumerate(_leaves(trained.network))}
    arrays |= {"priors": np.stack([prior.values for prior in trained.priors]), "probe": _probe(trained)}
    settings = {
        "statement": {name: getattr(statement, name) for name in _OF_STATEMENT},
        "by": by,
        "realisations": trained.simulation.running.realisations,
        "breaks": trained.simulation.running.breaks,
        "rows": design.rows.to_dict("list"),
        "films": [film._asdict() for film in design.films],
        "units": design.units,
        "priors": [[prior.label, prior.text, prior.cut] for prior in trained.priors],
        "shapes": {name: array.shape for name, array in arrays.items()},
        "simulations": trained.simulations,
        "coverage": trained.coverage,
        "notes": trained.notes,
        "identity": identify(**_subject(trained)),
    }
    attrs = {"neural_format": NEURAL_FORMAT, "flowjax_version": metadata.version("flowjax"), "settings": settings}
    variables = {name: (f"{name}_entry", array.ravel()) for name, array in arrays.items() if array.size}
    return xr.Dataset(variables, attrs=attrs)


def loaded(path: PathLike, model: Model | Equation, start: object, observe: Sequence[Observable]) -> Trained:
    """The posterior in a file, which must have been trained for this model, start and observables."""
    file = load(path)
    if not isinstance(version := file.attrs.get("neural_format"), int | np.integer):
        raise InputError(f"{path} is not a trained posterior. Open a result with rwjax.load.")
    if version > NEURAL_FORMAT:
        raise InputError(
            f"{path} is a posterior of format {version}, from rwjax {file.attrs['rwjax_version']}, and rwjax "
            f"{__version__} reads up to format {NEURAL_FORMAT}. Upgrade rwjax."
        )
    try:
        trained = _rebuilt(file, model, start, observe)
        # The probe is a few of the network's draws, which were stored with it.
        is_same = np.allclose(_probe(trained).ravel(), file["probe"], rtol=0, atol=_ROUNDING)
        identity = dict(file.attrs["settings"]["identity"])
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {_remedy(file)}") from None
    if not is_same:
        raise InputError(f"The network of {path} does not give the draws that it gave when saved. {_remedy(file)}")
    _require_same_subject(path, trained, identity)
    return trained


def _remedy(file: xr.Dataset) -> str:
    if (then := file.attrs.get("flowjax_version")) in (None, metadata.version("flowjax")):
        return "Restore it from a copy, or train again."
    return f"It was saved with FlowJAX {then}. Install that version, or train again."


def _rebuilt(file: xr.Dataset, model: Model | Equation, start: object, observe: Sequence[Observable]) -> Trained:
    """Undo `stored`. The model, the start and the observables are the user's, since a file holds no code."""
    settings = file.attrs["settings"]
    arrays = {
        name: file[name].values.reshape(shape) if np.prod(shape) else np.zeros(shape, np.float32)
        for name, shape in settings["shapes"].items()
    }
    statement = Statement({}, start=start, **{name: settings["statement"][name] for name in _OF_STATEMENT})
    subject = Subject(model, statement, observe, None if settings["by"] is None else tuple(settings["by"]))
    design = Design(pd.DataFrame(settings["rows"]), [Film(**film) for film in settings["films"]], settings["units"])
    simulation = Simulation(subject, design, Running(settings["realisations"], breaks=settings["breaks"]))
    priors = [
        Prior(label, text, values, (cut[0], cut[1]))
        for (label, text, cut), values in zip(settings["priors"], arrays["priors"], strict=True)
    ]
    scaling = Scaling(*(arrays[f"scaling_{name}"] for name in Scaling._fields))
    recall = Recall(*(arrays[f"recall_{name}"] for name in Recall._fields))
    # A new network of the right shapes, whose weights are then replaced by the stored ones.
    example = scaling.inputs(_example(design, scaling, recall), design.grids)
    blank = new_network(example, len(priors), np.random.default_rng(0))
    network = _with_leaves(blank, [array for name, array in arrays.items() if name.startswith("network_")])
    counts = settings["simulations"], settings["coverage"]
    return Trained(simulation, priors, scaling, network, recall, *counts, settings["notes"])


def _leaves(network: Network) -> list[jax.Array]:
    return jax.tree.leaves(eqx.filter(network, eqx.is_array))


def _with_leaves(blank: Network, arrays: Sequence[np.ndarray]) -> Network:
    weights, rest = eqx.partition(blank, eqx.is_array)
    wanted, structure = jax.tree.flatten(weights)
    if [leaf.shape for leaf in wanted] != [array.shape for array in arrays]:
        raise ValueError("the arrays of its network have other shapes")
    leaves = [jax.device_put(array.astype(leaf.dtype)) for array, leaf in zip(arrays, wanted, strict=True)]
    return eqx.combine(jax.tree.unflatten(structure, leaves), rest)


def _example(design: Design, scaling: Scaling, recall: Recall) -> Wells:
    """One well with the values of a stored simulation, and with steps that are made up."""
    shapes = [(1, tracks, frames - 1, axes) for tracks, frames, axes in (film.shape for film in design.films)]
    steps = [np.sin(np.arange(np.prod(shape), dtype=np.float32)).reshape(shape) for shape in shapes]
    steps = [own * usual for own, usual in zip(steps, scaling.usual_step, strict=True)]
    return Wells(recall.entries[:1, : len(design.shown)], tuple(steps), scaling.usual_count[None])


def _probe(trained: Trained) -> np.ndarray:
    """A few draws for one well, which show whether another FlowJAX makes the same network of the same arrays."""
    inputs = trained.scaling.inputs(_example(trained.design, trained.scaling, trained.recall), trained.design.grids)
    return drawn(trained.network, shapes_of(trained.network, inputs)[1], trained.recall.scores[None, :8])


def _subject(trained: Trained) -> dict[str, object]:
    """The free parameters take the values of one simulation, since their own do not matter."""
    model, statement, observe, _ = trained.simulation.subject
    values = values_at(trained.priors, trained.recall.scores[0].astype(float)).tolist()
    model, start = varied(model, statement.start, dict(zip(statement.free_names(model), values, strict=False)))
    return {"model": model, "start": start, "observe": list(observe)}


def _require_same_subject(path: PathLike, trained: Trained, there: Identity) -> None:
    """Refuse a model, start or observables whose identity differs from the one in the file, `there`."""
    other = f"{path} was trained for another model, start or observables"
    try:
        # The present identity, in the form of the release that wrote the file.
        here, _ = identify_like(there, _subject(trained))
    except InputError as error:
        raise InputError(f"{other}. {error}") from None
    # The digest of a function may change with the version of Python, so a change there is only warned of.
    # The text for a large array has a digest too, but that must match.
    functions = {name for name, text in (here | there).items() if "digest" in text and "array" not in text}
    plain = ({name: text for name, text in own.items() if name not in functions} for own in (here, there))
    if found := difference(*plain):
        raise InputError(f"{other}: {found}. Pass those of the training, or train again.")
    pairs = {name: ({name: here.get(name, "")}, {name: there.get(name, "")}) for name in sorted(functions)}
    if changed := [name for name, pair in pairs.items() if difference(*pair)]:
        warnings.warn(
            f"The function {changed[0]} is not the one that {path} was trained with, or Python's version differs. If "
            "the function has changed, train again.",
            stacklevel=4,
        )
