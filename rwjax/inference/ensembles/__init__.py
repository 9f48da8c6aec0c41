"""Fits of a stochastic model itself, by its ensembles, with an equation as a guide.

Read `fit.py` for the whole, and `assay.py` for what the realisations give. `approach.py` comes near the estimate. A
*star* (`stars.py`) is a finite-difference stencil of ensembles, from which `local.py` makes a linear model.
`settling.py` moves it to the estimate, and `adequacy.py` tests the fit.
"""
