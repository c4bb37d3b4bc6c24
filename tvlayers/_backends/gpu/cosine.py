"""The cosine transform in two launches, for one field or for two at once.

By Makhoul's method it is a reordering, a Fourier transform, and a mix of each frequency with its
opposites. The stages before and after do the reordering as they store and load. All three parts are
linear over the complex numbers, so two fields go through as one complex field.
"""

from functools import lru_cache
from itertools import product

import numpy as np
from torch import Tensor

from . import tables
from .jit import Kernel
from .operands import Signature, from_arguments
from .source import Chunks, Source, Variant


def twiddles(n: int, like: Tensor) -> Tensor:
    """Return the real and imaginary parts of the factors for an axis of length n, in turn."""

    def build() -> np.ndarray:
        index = np.arange(n)
        factors = np.sqrt((1 + (index > 0)) / n) * np.exp(-0.5j * np.pi * index / n)
        return factors.view(np.float64).astype(f"f{like.element_size()}")

    return tables.on_device(("twiddles", n), like, build)


@lru_cache(maxsize=64)
def mix_kernel(dims: int, inverse: bool, fields: int, variant: Variant) -> Kernel:
    """Return the kernel that mixes a spectrum into fields, or the reverse if `inverse`.

    The spectrum is two of its operands, and it ends with the `twiddles` of each axis.
    """
    source = Source(dims, variant)
    operands = [x(source.body) for x in from_arguments(source, Signature(fields=2 + fields)).fields]
    factors = [source.pointer() for _ in range(dims)]
    count = fields if inverse else 2
    reads, writes, chunks = operands[:count], operands[count:], Chunks(source.body)
    point, let, constant = chunks.point(), chunks.body.let, source.body.constant

    def times(a: tuple[str, str], b: tuple[str, str]) -> tuple[str, str]:
        return let(f"{a[0]} * {b[0]} - {a[1]} * {b[1]}"), let(f"{a[0]} * {b[1]} + {a[1]} * {b[0]}")

    total = zero = constant(0.0), constant(0.0)
    for mirrored in product((False, True), repeat=dims):
        coordinates, weight = [], (constant(0.5**dims), zero[1])
        for axis, here in enumerate(point.centre):
            opposite = f"tl.where({here} == 0, 0, {source.sizes[axis]} - {here})"
            coordinates.append(let(opposite) if mirrored[axis] else here)
            at = let(f"{factors[axis]} + 2 * {coordinates[-1] if inverse else here}")
            sine = let(f"{'-' * mirrored[axis]}tl.load({at} + 1)")
            weight = times(weight, (let(f"tl.load({at})"), sine))
        place = point.at(coordinates)
        real, imag, *_ = *(let(f"tl.load({field.at(place)})") for field in reads), zero[1]
        term = times(weight, (real, imag))
        total = let(f"{total[0]} + {term[0]}"), let(f"{total[1]} + {term[1]}")
    for field, value in zip(writes, total, strict=False):
        chunks.store(field.at(point.place), value)
    chunks.close()
    return Kernel(source.text())
