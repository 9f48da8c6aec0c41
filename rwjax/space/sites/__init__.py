"""Lattices, for every model that has one.

Read `geometry.py` for the sites, and `storage.py` for how they lie in a simulator's memory. `starts.py` and
`placement.py` then fill them, and `observables.py` measures them. `fields.py` has numbers that vary from site to site,
and `frame.py` the arrays over sites that equations use.
"""
