"""Passes that combine each frequency with its mirror images.

Frequency (a, k), with k on one axis and a on all those before it, has four: (±a, ±k). The "mirror"
pass swaps each with its opposite. The "fold" pass joins the Hartley transforms in a and in k into
the one in both, by cas(x + y) = ½ (cas x cas y + cas -x cas y + cas x cas -y - cas -x cas -y).
"""

import math
from functools import cache

import numpy as np

from . import jit
from .builder import KERNEL, Function, Value, module
from .layout import Frame, Job


class MirrorPlan:
    """A plan's words are the axis' length, its stride in pixels, and each panel's a and -a."""

    scratch_bytes = 0

    def __init__(self, spatial: tuple[int, ...], axis: int) -> None:
        slabs = opposite = np.arange(math.prod(spatial[:axis])).reshape(spatial[:axis])
        for earlier, n in enumerate(spatial[:axis]):
            opposite = opposite.take(-np.arange(n) % n, earlier)
        pairs = np.stack([slabs, opposite], -1)[slabs <= opposite]
        sizes = spatial[axis], math.prod(spatial[axis + 1 :])
        self._words = np.append(sizes, pairs).astype(np.int64)
        self.address, self.panels = self._words.ctypes.data, len(pairs)


def _folded(values: list[Value]) -> list[Value]:
    a, b, c, d = values
    odd_in_both = ((a - b) - (c - d)) * 0.5
    return [a - odd_in_both, b + odd_in_both, c + odd_in_both, d - odd_in_both]


@cache
def pass_address(kind: str, item_bytes: int) -> int:
    """Compile the pass. It reads all four images before it writes any, so it may work in place."""
    f = Function(kind, KERNEL, item_bytes, jit.VECTOR_BYTES)
    frame, job, _, _, planes, first, end, *_ = f.parameters
    words = job.read(Job.AXIS_PLANS, "ptr").read(frame.read(Frame.ITERATION), "ptr")
    length, inner = words.read(0), words.read(1)
    with f.loop(0, planes) as plane, f.loop(first, end) as panel:
        source, target = f.plane_of(0, plane), f.plane_of(1, plane)
        slabs = [words.read(panel * 2 + 2 + side) * length for side in (0, 1)]
        with f.loop(0, length // 2 + 1) as k, f.loop(0, inner) as j:
            sides = k, f.select(k < 1, k, length - k)
            places = [(slab + side) * inner + j for side in sides for slab in slabs]
            values = [source.read(place, f.real) for place in places]
            results = _folded(values) if kind == "fold" else values[::-1]
            for place, value in zip(places, results, strict=True):
                target.write(place, value)
    return jit.load(module(f), kind)[0]
