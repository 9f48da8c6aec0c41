"""Fits of a stochastic model itself, by its ensembles, with an equation as a guide."""
