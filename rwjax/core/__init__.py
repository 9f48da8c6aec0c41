"""What every other part shares. Its files stand alone, so read each when you meet it.

Most often met are `errors.py`, `parameters.py` for the numbers that sweeps and fits reach by name, `domain.py`,
`schedule.py` and `types.py`.
"""
