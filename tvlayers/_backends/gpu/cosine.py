"""The cosine transform in two launches, for one field or for two at once.

By Makhoul's method it is a reordering, a Fourier transform, and a mix of each frequency with its
opposites. The stages before and after do the reordering as they store and load. All three parts are
linear over the complex numbers, so two fields go through as one complex field.
"""

from functools import lru_cache
from itertools import product

from .emit import Source, Variant
from .jit import Kernel


@lru_cache(maxsize=64)
def mix_kernel(dims: int, inverse: bool, fields: int, variant: Variant) -> Kernel:
    """Return the kernel that mixes a spectrum into fields, or the reverse if `inverse`.

    Its signature is `sweep(spectrum, *fields, *twiddles, pixels, *spatial)`.


    The spectrum and each axis's twiddle factors are complex.
    """
    source = Source(dims, variant)
    body = source.body

    def times(a: tuple[str, str], b: tuple[str, str]) -> tuple[str, str]:
        real = body.let(f"{a[0]} * {b[0]} - {a[1]} * {b[1]}")
        return real, body.let(f"{a[0]} * {b[1]} + {a[1]} * {b[0]}")

    total = zero = source.constant(0.0), source.constant(0.0)
    for mirrored in product((False, True), repeat=dims):
        place, weight = "pixel", (source.constant(0.5**dims), zero[1])
        for axis in range(dims):
            here = there = body.centre[axis]
            if mirrored[axis]:
                there = body.let(f"tl.where({here} == 0, 0, {source.sizes[axis]} - {here})")
            place = body.moved(place, axis, here, there)
            at = f"twiddle{axis} + {there if inverse else here} + {there if inverse else here}"
            sine = body.let(f"{'-' * mirrored[axis]}tl.load({at} + 1)")
            weight = times(weight, (body.let(f"tl.load({at})"), sine))
        cells = [f"spectrum + {place} + {place}", f"spectrum + {place} + {place} + 1"]
        cells = [f"field{n} + {place}" for n in range(fields)] if inverse else cells
        real, imag, *_ = *(body.let(f"tl.load({cell})") for cell in cells), zero[1]
        term = times(weight, (real, imag))
        total = body.let(f"{total[0]} + {term[0]}"), body.let(f"{total[1]} + {term[1]}")
    targets = ["spectrum + pixel + pixel", "spectrum + pixel + pixel + 1"]
    targets = targets if inverse else [f"field{n} + pixel" for n in range(fields)]
    body.lines += [f"tl.store({at}, {x}, inside)" for at, x in zip(targets, total, strict=False)]
    pointers = ["spectrum", *(f"field{n}" for n in range(fields))]
    return Kernel(source.function([*pointers, *(f"twiddle{axis}" for axis in range(dims))]))
