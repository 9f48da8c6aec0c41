"""From data to parameters: likelihoods, their maxima and profiles, posteriors, and learned equations.

Every method begins with `statement.py`, which holds a user's arguments, and `cases.py`, which splits them by
experiment. Then read, as you need them:

- The fit of an equation: `fit.py`, `experiments.py`, `likelihood.py` and `noise.py`. Its search is `maximum.py` and
  `scoring.py` (Fisher scoring), and its confidence intervals come from `intervals.py` and `profiles.py`.
- Wells that differ: `hierarchy.py`, and then `varying.py`. Tracks and exit times: `individuals.py`.
- MCMC, which samples the same likelihood: `mcmc.py`, `peak.py` and `joint.py`.
- Stochastic models: `abc`, `ensembles` and `neural`, in that order.
- What goes on from a result: `prediction.py`, `calibration.py` and `checking.py`.

Throughout, a *row* is one measured value. An *unknown* is a free parameter or, if experiments have their own, one
experiment's value of it. A *cost* is minus a log-likelihood, and *notes* are the sentences of a warning.
"""
