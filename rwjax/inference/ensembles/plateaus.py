"""How far a parameter can move unnoticed, in a model that rounds it or compares it with a count.

The mean of such a model is a staircase. A finite difference across a step measures a slope that holds nowhere, and the
standard error from it can be any number of times too small. So ensembles, or *probes*, are run at the ends of the
confidence interval, and beyond, until the fit would tell them from the centre. `local` is the model, linearised about
the *centre* of a stencil of ensembles. The columns of its `directions` are changes of the parameters that are one
standard error long, and *scores* say how far along each a change of the mean moves the estimate. Its `sizes` are what
counts as a large change of each parameter.
"""

import numpy as np

from .local import LocalModel
from .stencils import reached

# A probe goes at least this many standard errors, and this many times its own sampling error.
_ERRORS, _NOISES = 2.0, 6.0
# And this share of the parameter's size, which is well beyond the rounding of a 32-bit float.
_SHORTEST = 1e-5
# A probe that a bound cuts to under this share of its step would show nothing new.
_LEAST_OF_STEP = 0.75


def plateaus(local: LocalModel) -> np.ndarray:
    """As a column for each parameter, a change that the fit cannot see although it is beyond the interval, or 0.

    The plateau ends within twice that change. So with the column as a further standard error, the interval spans it.
    """
    count = len(local.score)
    found = np.zeros((count, count))
    for k in np.flatnonzero(~local.undetermined & ~local.straight_within_intervals).tolist():
        sides = np.stack([_unnoticed(local, k, sign) for sign in (-1, 1)])
        found[:, k] = sides[np.abs(sides[:, k]).argmax()]
    return found


def _unnoticed(local: LocalModel, k: int, sign: int) -> np.ndarray:
    """The furthest change of parameter k on one side that its estimate misses, less what the others make up for.

    It moves alone, since a step within a slanting difference spoils the slopes of all the parameters. The step goes
    down or up with `sign`, and doubles until a probe is noticed. The result is a change of all the parameters, which is
    0 if the first probe is noticed.
    """
    experiments, stencil, se = local.experiments, local.stencil, np.sqrt(local.covariance[k, k])
    # With half the centre's realisations, a probe differs from it by √3 times the centre's sampling error.
    # `centre_error` is that error as a share of the standard errors.
    errors, alone = max(_ERRORS, _NOISES * np.sqrt(3) * local.centre_error), np.eye(len(stencil.values))[k]
    step, unnoticed = sign * max(errors * se, _SHORTEST * local.sizes[k]), np.zeros(len(alone))
    while abs(step) <= local.sizes[k]:
        change = reached(experiments, local.space, stencil.values, step * alone) - stencil.values
        # `reached` cuts the step short at a bound, or where the model refuses the values.
        if change[k] / step < _LEAST_OF_STEP:
            break
        # A list of one ensemble, or None if the model cannot be run there. Its mean needs no realisations to be kept.
        if (probe := experiments.sample(stencil.values[None] + change, stencil.centre.size // 2, keep=False)) is None:
            break
        # The scores that the probe shows, and those that the linear model expects of this change.
        scores, linear = local.scores_of(probe[0].mean - stencil.centre.mean), np.linalg.solve(local.directions, change)
        # The probe is noticed if it moves the estimate, or the scores, at least half as far as a line would.
        shift = local.directions @ scores
        if abs(shift[k]) > errors * se / 2 or scores @ linear > linear @ linear / 2:
            break
        unnoticed, step = change - shift * (1 - alone), 2 * step
    return unnoticed
