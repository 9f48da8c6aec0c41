"""What an experiment will tell of some parameters, before it is done.

`forecasts.py` gives the information in planned measurements, and `design.py` chooses among them.
"""
