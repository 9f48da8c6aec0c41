"""Figures of results. They change no global style or backend of Matplotlib.

Read `style.py` first. Each other file draws one kind of figure, of which `curves.py` is the most used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
