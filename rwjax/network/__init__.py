"""Epidemics and other processes on graphs, and their mean-field and pair approximations.

Read `model.py` and `rules.py` for the statement. The simulator is `contacts.py`, `events.py` and `process.py`, in that
order, and `equations.py` has the approximations.
"""
