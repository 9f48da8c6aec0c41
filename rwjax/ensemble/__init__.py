"""Running many realisations of any model, and their statistics. It knows no family of models.

`process.py` says what a model must provide. To follow a call, read `simulate.py`, `job.py`, `runner.py` and
`chunks.py`, whose measurements are summed in `tally.py`. To see how one realisation runs, read `attempts.py`,
`clocks.py` and `executors.py`. All random numbers come from `streams.py`.
"""
