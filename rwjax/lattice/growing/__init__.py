"""Lattices that grow or shrink along x by the division or the deletion of sites at random places.

Read `model.py` and `growth.py` for the statement, `division.py` and `process.py` for the simulator, and `limit.py` for
the equation.
"""
