"""Agent models from formulas. The public names are the parts of an `AgentModel`.

Events are simulated exactly, by thinning (Lewis and Shedler): trials come at a rate that bounds the true one, and each
becomes an event with the chance rate / bound. Read in this order:

- What a user states: `mechanisms.py`, `continuous.py`, `surroundings.py`, `statement.py` and `model.py`.
- What is decided before a run: `channels.py`, `planning.py` and `world.py`, with a space from `habitats`.
- The helpers of all the code that runs: `loops.py`, `reading.py`, `draws.py` and `faults.py`.
- One event: `trials.py`, `events.py`, `jumps.py` and `edits.py`.
- The bounds: `bounds.py`, `excess.py`, `watching.py` and `leeway.py`.
- Time: `clock.py`, with `conditions.py`, `flows.py`, `forces.py`, `substances.py` and `diffusion.py`.
- The results: `process.py`, `observables.py` and `maps.py`. The package `equations` stands apart.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
