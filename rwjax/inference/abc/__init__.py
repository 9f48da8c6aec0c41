"""Approximate Bayesian computation: inference from simulations of the model itself."""
