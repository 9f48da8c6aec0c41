"""New data like those that a stochastic model was fitted to, for `calibrate`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.errors import RunError
from ..noise import Noise, noise_of_quantities
from ..repeating import sizes_of
from ..statement import Statement
from .replicas import Replica


@dataclass(frozen=True)
class ModelSource:
    """The experiments, where each finds its parameters, and any noise of measurement with the sd of each group."""

    replicas: Sequence[Replica]
    positions: Sequence[np.ndarray]
    noise: type[Noise] | None
    sd: np.ndarray

    def repeated(self, statement: Statement, values: np.ndarray, random: np.random.Generator) -> Statement:
        """The arguments of the fit with the data of a new experiment, at these values of all its free parameters.

        A `Replica` simulates the measured values, or rows, of one experiment. If the fit took its start from the
        earliest rows, those are simulated and measured afresh too, and `gave_start` marks them. The new values go into
        the field `repeated`, from which a fit takes them in place of the data's, by the rows' labels.
        """
        parts = []
        for fitted, positions in zip(self.replicas, self.positions, strict=True):
            new_seed = tuple(random.integers(2**32, size=2).tolist())
            replica = fitted.with_earliest(stream=new_seed)
            # One simulation, without reports of progress. It fails if the model refuses the values, or in a runaway,
            # where the population outgrows its storage.
            accepted, found = replica.run(values[None, positions], lambda count: None)
            if not accepted[0] or replica.runaways:
                raise RunError(f"The model cannot be run at the true values. {replica.refusal}".strip())
            labels = np.concatenate([rows.index for rows in replica.frames.values()])
            parts.append(replica.rows.assign(mean=found[0], earliest=replica.gave_start).set_axis(labels))
        # The fitted rows come first, so that the groups of the noise keep the order that `sd` has.
        rows = pd.concat(parts).sort_values("earliest", kind="stable")
        if self.noise is not None:
            noise, mean = noise_of_quantities(self.noise, rows), rows["mean"].to_numpy()
            # A `relative` sd is kept above 0, which the gamma distribution of negative-binomial noise needs.
            # `sizes_of` gives each row its own sd.
            sd = np.maximum(self.sd, 1e-6 * noise.relative)
            measured = noise.sample(random, np.nan_to_num(mean), sizes_of(noise, sd))
            rows["mean"] = np.where(np.isnan(mean), np.nan, measured)
        return statement._replace(repeated={str(name): own["mean"] for name, own in rows.groupby("quantity")})
