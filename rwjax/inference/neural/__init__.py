"""A posterior that is learned once from simulated wells, and then fits any number of real ones.

Read the files in this order:

- `plates.py` splits a user's tables into wells, and `design.py` holds what they must share: the times and the bins.
  `films.py` does the same for tracks.
- `simulating.py` makes wells like them from the priors, with the simulators of ABC.
- `scaling.py` prepares their values for `summaries.py`, whose networks feed the flow of `network.py`. `training.py`
  fits them all together.
- `recall.py` predicts a well's values from the stored simulations, and tests whether it is like them.
- `trained.py` puts these together, `results.py` makes a Dataset, and `files.py` saves and loads.
- `posterior.py` has the public names.
"""
