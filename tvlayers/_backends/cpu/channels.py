"""The pass that gives every channel of a sample the sum over all of them."""

from functools import cache

from . import jit
from .builder import KERNEL, Function, module
from .layout import Job


@cache
def sum_address(item_bytes: int) -> int:
    f = Function("across", KERNEL, item_bytes, jit.VECTOR_BYTES)
    _, job, _, _, planes, lo, hi, *_ = f.parameters
    channels, first, end = job.read(Job.CHANNELS), lo // f.lanes, hi // f.lanes
    with f.loop(0, planes, channels) as sample:
        # The first plane of the result gathers the sum. The result may be the source.
        total, source = f.plane_of(1, sample), f.plane_of(0, sample)
        with f.loop(first, end) as i:
            total.write(i, source.read(i, f.vector))
        with f.loop(sample + 1, sample + channels) as plane:
            source = f.plane_of(0, plane)
            with f.loop(first, end) as i:
                total.write(i, total.read(i, f.vector) + source.read(i, f.vector))
        with f.loop(sample + 1, sample + channels) as plane:
            target = f.plane_of(1, plane)
            with f.loop(first, end) as i:
                target.write(i, total.read(i, f.vector))
    return jit.load(module(f), "across")[0]
