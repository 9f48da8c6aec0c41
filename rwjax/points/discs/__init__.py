"""Hard rods, discs and spheres, and their continuum limit.

Read `model.py` and `rules.py` for the statement, `attempts.py` and `process.py` for the simulator, and `limit.py` for
the equation.
"""
