"""Real orthonormal transforms in plain torch, and the tables that go with them.

The cosine basis makes the Neumann Laplacian diagonal. The Hartley basis, the real form of the
Fourier basis, does so for the periodic one.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

ADJOINT = {"cosine": "uncosine", "uncosine": "cosine", "hartley": "hartley", "mirror": "mirror"}


def along(values: Tensor, axis: int) -> Tensor:
    """A vector shaped to broadcast along a negative axis."""
    return values.reshape(-1, *[1] * (-1 - axis))


def _cosine_tables(x: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Makhoul's order of the samples (evens, then odds backwards) and his twiddle factors."""
    n = x.shape[axis]
    index = torch.arange(n, device=x.device)
    order = torch.where(2 * index < n, 2 * index, 2 * (n - index) - 1)
    angle = index.to(x.dtype) * (math.pi / 2) / n
    size = ((index > 0).to(x.dtype).add(1) / n).sqrt()
    return order, along(size * angle.cos(), axis), along(size * angle.sin(), axis)


def cosine(x: Tensor, dims: int) -> Tensor:
    """The DCT-II over the last `dims` axes."""
    for axis in range(-dims, 0):
        order, cos, sin = _cosine_tables(x, axis)
        spectrum = torch.fft.fft(x.index_select(axis, order), dim=axis)
        x = spectrum.real * cos + spectrum.imag * sin
    return x


def uncosine(x: Tensor, dims: int) -> Tensor:
    for axis in range(-dims, 0):
        order, cos, sin = _cosine_tables(x, axis)
        samples = torch.fft.fft(torch.complex(x * cos, -x * sin), dim=axis).real
        x = samples.index_select(axis, order.argsort())
    return x


def hartley(x: Tensor, dims: int) -> Tensor:
    spectrum = torch.fft.fftn(x, dim=tuple(range(-dims, 0)), norm="ortho")
    return spectrum.real - spectrum.imag


def mirror(x: Tensor, dims: int) -> Tensor:
    """The value at minus the index, which a convolution needs in the Hartley basis."""
    axes = tuple(range(-dims, 0))
    return x.flip(axes).roll((1,) * dims, axes)


TRANSFORMS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "cosine": cosine,
    "uncosine": uncosine,
    "hartley": hartley,
    "mirror": mirror,
}


def eigenvalues(like: Tensor, spacing: tuple[float, ...], periodic: bool) -> list[Tensor]:
    """Per axis, the eigenvalues of DᵀD, each with as many axes as `like`."""
    tables = []
    for axis, step in enumerate(spacing, start=-len(spacing)):
        n = like.shape[axis]
        index = torch.arange(n, device=like.device)
        if periodic:  # folded, so that the table is exactly symmetric
            index = 2 * torch.minimum(index, n - index)
        table = (torch.sin(index.to(like.dtype) * (math.pi / 2) / n) * (2 / step)).square()
        tables.append(along(table, axis)[(None,) * (like.ndim + axis)])
    return tables


def kernel_spectrum(kernel: Tensor, like: Tensor, dims: int) -> Tensor:
    """The Fourier multiplier of a circular convolution whose centre is at size // 2."""
    axes = tuple(range(-dims, 0))
    padding = [n for axis in reversed(axes) for n in (0, like.shape[axis] - kernel.shape[axis])]
    padded = torch.nn.functional.pad(kernel, padding)
    return torch.fft.fftn(padded.roll([-(kernel.shape[a] // 2) for a in axes], axes), dim=axes)
