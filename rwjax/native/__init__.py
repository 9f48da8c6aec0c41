"""A compiler from plain JAX to scalar programs, which run as native code or under masks. It knows no model.

Read `program.py` for what a scalar program is, `building.py` for how one is written, `arrays.py` for how it sees an
array, and `translate.py` for the way from a traced function. The rules for single operations are in `operations.py` and
`indexing.py`, and those for branches and loops in `branching.py` and `carrying.py`, which keep their buffers in
`workspace.py`. After `pruning.py`, a program runs on a CPU (`llvm.py`, `calls.py`), on a GPU (`threads.py`,
`warps.py`), or as JAX operations (`masks.py`).
"""
