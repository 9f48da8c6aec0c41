"""Users' own models: a step function in plain JAX, whose serial events run on the same executors as every family's."""
