"""What people ask of a model: the speed of its front, its steady states, its patterns and its sensitivities.

The four parts can be read apart. `fronts.py` stands alone. `steady.py` rests on `uniform.py`, which turns any equation
into ODEs, and on `roots.py`. `waves.py` goes on from there, with `linear.py` and `spreading.py`. `sensitivities.py`
runs a model by `responses.py`, and leaves the estimates to `sobol.py` or `elasticities.py`.
"""
