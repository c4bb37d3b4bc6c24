"""The whole-image transforms that an expression may hold, defined in plain torch.

The cosine basis makes the Neumann Laplacian diagonal. The Hartley basis, the real form of the
Fourier basis, does so for the periodic one. A user's transform is none of these, but an `Extern`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

ACROSS = "across"  # the sum over the channels, which also needs more than a pixel's neighbours
COSINES = "cosine", "uncosine"  # the orthonormal DCT-II, and its inverse
INVERSE = {"cosine": "uncosine", "uncosine": "cosine", "hartley": "hartley", "mirror": "mirror"}
ADJOINT = INVERSE | {ACROSS: ACROSS}


def along(values: Tensor, axis: int) -> Tensor:
    """Shape a vector so that it broadcasts along a negative axis."""
    return values.reshape(-1, *[1] * (-1 - axis))


class CosineBasis:
    """Computes the DCT-II over the last `dims` axes of tensors like one, by Makhoul's method.

    Its tables take more operations than a transform does, so keep it for the length of a solve.
    """

    def __init__(self, like: Tensor, dims: int) -> None:
        self.tables = {axis: _cosine_tables(like, axis) for axis in range(-dims, 0)}

    def cosine(self, x: Tensor) -> Tensor:
        for axis, (order, _, twiddle) in self.tables.items():
            x = (torch.fft.fft(x.index_select(axis, order), dim=axis) * twiddle).real
        return x

    def uncosine(self, x: Tensor) -> Tensor:
        for axis, (_, inverse, twiddle) in self.tables.items():
            x = torch.fft.fft(x * twiddle, dim=axis).real.index_select(axis, inverse)
        return x


def _cosine_tables(x: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the order of the samples (evens, then odds backwards), its inverse and twiddles."""
    n = x.shape[axis]
    index = torch.arange(n, device=x.device)
    order = torch.where(2 * index < n, 2 * index, 2 * (n - index) - 1)
    inverse = torch.where(index % 2 == 0, index // 2, n - 1 - index // 2)
    angle = index.to(x.dtype) * (math.pi / 2) / n
    size = ((index > 0).to(x.dtype).add(1) / n).sqrt()
    return order, inverse, along(torch.complex(size * angle.cos(), -size * angle.sin()), axis)


def cosine(x: Tensor, dims: int) -> Tensor:
    return CosineBasis(x, dims).cosine(x)


def uncosine(x: Tensor, dims: int) -> Tensor:
    return CosineBasis(x, dims).uncosine(x)


def hartley(x: Tensor, dims: int) -> Tensor:
    spectrum = torch.fft.fftn(x, dim=tuple(range(-dims, 0)), norm="ortho")
    return spectrum.real - spectrum.imag


def mirror(x: Tensor, dims: int) -> Tensor:
    """Return the value at minus the index, which a convolution needs in the Hartley basis."""
    axes = tuple(range(-dims, 0))
    return x.flip(axes).roll((1,) * dims, axes)


def across(x: Tensor, dims: int) -> Tensor:
    """Return the sum over the channels, in each of them."""
    return x.sum(-dims - 1, keepdim=True).expand_as(x)


TRANSFORMS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "cosine": cosine,
    "uncosine": uncosine,
    "hartley": hartley,
    "mirror": mirror,
    ACROSS: across,
}
