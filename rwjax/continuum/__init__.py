"""Deterministic equations and their solution. This part knows no stochastic model.

Read `equation.py` and `system.py` first: an `Equation` gives a `System` of ODEs, which `solve.py` integrates by
`stepping.py`. A PDE states its terms as in `balance.py`, and `equations.py` has short examples. `planning.py` chooses
its grid, and `volumes.py` and `fluxes.py` turn it into ODEs.
"""
