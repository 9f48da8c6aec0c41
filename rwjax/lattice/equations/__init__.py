"""Deterministic equations that are derived from the rule table.

`limit.py` is the continuum limit, with `weights.py`. For the equations of single sites, read `events.py` and then
`mean_field.py`. The pair closure is `pair.py`: `monomials.py` has its exact rates, and `kirkwood.py` closes them.
"""
