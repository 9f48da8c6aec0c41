"""Independent walkers whose position or velocity jumps, and their equations.

Read `steps.py` for the laws of steps and turns, `rules.py` and `model.py` for the statement, and `process.py` for the
simulator. Each other file is an equation, but for `streaming.py`, which serves `kinetic.py` and `telegraph.py`.
"""
