"""The fused GPU backend: each stage becomes a Triton kernel, and transforms go to torch.fft.

Importing it does not import Triton, which may be missing; loading the first kernel does.
"""
