"""Users' own models: a step function in plain JAX, whose serial events run on the same executors as every family's.

Read `model.py` and `process.py` for the model. `sequence.py` runs a user's event many times: `variates.py` gives its
draws, and `events.py` turns it into attempts, with `rewriting.py`.
"""
