"""Random walks on a lattice, by rules with fixed probabilities.

Read `mechanisms.py` and `model.py` for what a user states. That becomes the rule table of `patterns.py` and `table.py`,
which is all that the rest reads. The simulator is `process.py` and `dynamics.py`, with the state of `state.py`. Its
general attempt is in `wide.py`, and the usual, quicker one in `exclusion.py`. `equations` derives the approximations.
"""
