"""Runs on the CPU the PTX that Triton compiles for a GPU, checks its accesses and counts its work.

    with tests.ptx.running(reverse=True) as launches:
        tvlayers.ROF(backend="triton")(f)

`driver.py` stands in for Triton's driver, `parser.py` reads the PTX, and `machine.py` hands it to
`machine.c`. To add an instruction, add a line to `instructions.h`.
"""

from .driver import running
from .machine import Fault, Launch, is_available
from .parser import UnsupportedError

__all__ = ["Fault", "Launch", "UnsupportedError", "is_available", "running"]
