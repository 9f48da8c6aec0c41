"""Deterministic equations of a `PointModel`: its mean field, and what correlations add to that.

Read `mean_field.py` first. `moments.py` has the equations for agents and pairs, and `closures.py` their closures. They
are solved for a uniform population in `stationary.py`, and for one that varies along x in `varying.py`. `triple.py` and
`perturbation.py` are two other approximations.
"""
