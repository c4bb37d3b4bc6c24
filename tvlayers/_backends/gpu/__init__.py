"""The fused GPU backend, whose kernels are written in Triton.

`plan.py` decides how a routine runs, and `engine.py` runs it. There are three kinds of kernel: a
sweep makes one pass over the pixels (`sweeps.py`), a tile stays in registers for many iterations
(`tiles.py`), and the sequencer does a whole list of such passes in one launch (`sequencer.py`).
`patches.py` writes a time step out for the pixels of one thread, and `access.py` has the loads, the
stores and the exchanges between threads.

Importing it does not import Triton, which may be missing; loading the first kernel does.
"""
