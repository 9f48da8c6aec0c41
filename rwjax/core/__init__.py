"""What every other part shares. Most of its files stand alone, so read each when you meet it.

Most often met are `errors.py`, `parameters.py` for the numbers that sweeps and fits reach by name, `domain.py`,
`schedule.py` and `types.py`. One group goes together: `fingerprint.py` tells whether a user's function has changed,
with the help of `mentions.py`, `syntax.py` and `libraries.py`, and `functions.py` uses that to keep compilations fresh.
"""
