"""Fits of a stochastic model itself: the mean of its ensembles is matched to the data.

The data are first reduced to *summaries*, which are means of rows. A model's mean has a Monte Carlo error and no
derivative, so the search of `scoring.py` cannot serve. Read the files in this order:

- `fit.py` has the whole. `sampling.py` runs ensembles, and gives the mean and covariance of the summaries.
- `approach.py` comes near the estimate, led by one of the model's equations, the *guide* of `guides.py`.
- `stencils.py` has a finite-difference stencil of ensembles, which gives the Jacobian. From that `local.py` makes a
  linear model, with weights from `folds.py` and `covariance.py`.
- `settling.py` moves the stencil to the estimate, and enlarges its ensembles until they are precise enough.
- `plateaus.py` tries the confidence intervals, `adequacy.py` tests the fit, and `report.py` makes the result.
"""
