"""From data to parameters: likelihoods, their maxima and profiles, posteriors, and learned equations.

Every method begins with `statement.py`, which holds a user's arguments, and `cases.py`, which splits them by
experiment. For the fit of an equation, read `fit.py`, `experiments.py`, `likelihood.py` and `noise.py`. Its search is
`maximum.py` and `scoring.py`, and its confidence intervals come from `profiles.py` and `uncertainty.py`. `mcmc.py`
samples the same likelihood. Stochastic models are fitted in `abc`, `ensembles` and `neural`, in that order.
"""
