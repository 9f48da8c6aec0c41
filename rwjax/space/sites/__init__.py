"""Lattices, for every model that has one.

Read `geometry.py` for the sites, and `storage.py` for how they lie in memory. `starts.py` and `placement.py` then fill
them.
"""
