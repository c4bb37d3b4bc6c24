"""The fused CPU backend.

Stages become explicit vector code for llvmlite, numba's compiler layer. Going round numba's Python
front end makes a kernel compile in hundredths of a second instead of seconds.
"""
