"""A circular convolution that the data term sees, which the kernels apply in the Hartley basis."""

import torch
from torch import Tensor


def convolve(u: Tensor, kernel: Tensor) -> Tensor:
    axes = tuple(range(2, u.ndim))
    spectrum = kernel_spectrum(kernel, u, len(axes)) * torch.fft.fftn(u, dim=axes)
    blurred = torch.fft.ifftn(spectrum, dim=axes)
    return blurred if u.is_complex() else blurred.real


def kernel_spectrum(kernel: Tensor, like: Tensor, dims: int) -> Tensor:
    """Return the Fourier multiplier of a kernel whose centre is at size // 2."""
    axes = tuple(range(-dims, 0))
    padding = [n for axis in reversed(axes) for n in (0, like.shape[axis] - kernel.shape[axis])]
    padded = torch.nn.functional.pad(kernel, padding)
    return torch.fft.fftn(padded.roll([-(kernel.shape[a] // 2) for a in axes], axes), dim=axes)
