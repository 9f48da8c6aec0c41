"""Approximate Bayesian computation: inference from simulations of the model itself.

Read `fit.py` and `study.py` for the whole, `replicas.py` for how a model repeats an experiment, `summaries.py` for the
distance from the data, and then `smc.py` and `adjustment.py`.
"""
