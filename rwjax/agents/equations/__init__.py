"""The equations of an `AgentModel`, worked out from its formulas.

Read `structure.py` for what an equation resolves and what it refuses, `reading.py` for the values of formulas, and then
`system.py`, which adds up the terms of `events.py`, `motion.py` and `substances.py`. A user holds `equation.py`.
A trait has even cells (`traits.py`, `ranges.py`) or Gauss nodes (`gauss.py`).

All arrays have the same axes, with length 1 wherever nothing varies:

    (counts of neighbours, values of draws, partner's traits, *own traits, *space)

The first three are summed over. So a formula is worked out once, by broadcasting, whatever it reads.
"""
