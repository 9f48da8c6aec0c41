"""How far a parameter can move unnoticed, in a model that rounds it or compares it with a count.

The mean of such a model is a staircase. An arm across a step measures a slope that holds nowhere, and the standard
error from it can be any number of times too small. So ensembles are run at the limits, and beyond, until the fit would
tell them from the centre.
"""

import numpy as np

from .local import Local
from .stars import reached

# A probe goes at least this many standard errors, and this many times its own sampling error.
_ERRORS, _NOISES = 2.0, 6.0
# And this share of the parameter's size, which is well beyond the rounding of a 32-bit float.
_SHORTEST = 1e-5


def plateaus(local: Local) -> np.ndarray:
    """As a column for each parameter, a change that the fit cannot see although it is beyond the limits, or 0.

    The plateau ends within twice that change. So with the column as a further standard error, the limits span it.
    """
    count = len(local.score)
    found = np.zeros((count, count))
    for k in np.flatnonzero(~local.undetermined & ~local.straight_to_limits).tolist():
        sides = np.stack([_unnoticed(local, k, sign) for sign in (-1, 1)])
        found[:, k] = sides[np.abs(sides[:, k]).argmax()]
    return found


def _unnoticed(local: Local, k: int, sign: int) -> np.ndarray:
    """The furthest change of parameter k on one side that its estimate misses, less what the others make up for.

    It moves alone, since a step within a slanting arm spoils the slopes of all the parameters.
    """
    assay, star, se = local.assay, local.star, np.sqrt(local.covariance[k, k])
    # With half the centre's realisations, a probe differs from it by √3 times the centre's sampling error.
    errors, alone = max(_ERRORS, _NOISES * np.sqrt(3) * local.share), np.eye(len(star.values))[k]
    step, unnoticed = sign * max(errors * se, _SHORTEST * local.sizes[k]), np.zeros(len(alone))
    while abs(step) <= local.sizes[k]:
        change = reached(assay, local.space, star.values, step * alone) - star.values
        # A bound or the model's own range may have cut the step short.
        if change[k] / step < 0.75:
            break
        if (probe := assay.sample(star.values[None] + change, star.centre.size // 2, keep=False)) is None:
            break
        scores, linear = local.scores_of(probe[0].mean - star.centre.mean), np.linalg.solve(local.directions, change)
        shift = local.directions @ scores
        if abs(shift[k]) > errors * se / 2 or scores @ linear > linear @ linear / 2:
            break
        unnoticed, step = change - shift * (1 - alone), 2 * step
    return unnoticed
