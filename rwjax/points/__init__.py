"""Populations in continuous space. The public names are the parts of a `PointModel`.

Read `mechanisms.py` and `model.py` for the statement. The simulator is `thinning.py`, which proposes events,
`outcomes.py`, which carries them out, and `process.py`. `equations` has the approximations. `walkers` and `discs` are
models of their own.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
