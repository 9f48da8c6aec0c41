"""Random walks on a lattice, by rules with fixed probabilities.

Read `mechanisms.py` and `model.py` for what a user states, and `checks.py` for what is refused. That becomes the rule
table of `patterns.py` and `table.py`, which is all that the rest reads.

The simulator is `process.py` and `dynamics.py`, with the state of `state.py`. A step consists of the phases of
`phases.py`, and `selection.py` says which code runs each. Under exclusion, read `exclusion.py` and then the general
attempt in `wide.py`. `equations` derives the approximations, and `growing` lets the lattice change its length.
"""
