"""Figures of results. They change no global style or backend of Matplotlib.

Read `style.py` first. Each other file draws one kind of figure, of which `curves.py` is the most used. A *place*, often
named `at`, is one value of each of some coordinates, such as {"species": "prey"}. *Handles* are the entries of a
legend, as in Matplotlib.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
