"""Continuous space, for every model that has it.

Read `positions.py`, then `kernels.py`, and then `cells.py`, which files agents by place so that neighbours are found
quickly.
"""
