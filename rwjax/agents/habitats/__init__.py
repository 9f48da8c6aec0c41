"""The three kinds of space in which agents live.

Read `base.py` first, which says what each must do: keep the agents, and find their neighbours. `mixed.py` is the
simplest, with no space at all. `sites.py` is a lattice, and `box.py` a domain of continuous space.
"""
