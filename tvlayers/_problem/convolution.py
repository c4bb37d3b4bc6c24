"""A circular convolution that the data term sees, which the kernels apply in the Hartley basis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._ir.expr import Fields, transform
from .._support.tensors import by_parts
from .keys import Key, Numbers, Sampling

EVEN, ODD = Key("even", sampling=Sampling.WAVES), Key("odd", sampling=Sampling.WAVES)
MISFIT_GRADIENT = Key("misfit gradient", sampling=Sampling.PIXELS_AS_WAVES)  # kᵀ(k f - f)
NORM_BOUND = Key("norm bound")


@dataclass(frozen=True)
class Convolution:
    """A circular convolution, given by the even and odd parts of its Hartley spectrum."""

    even: Fields
    odd: Fields

    @property
    def power(self) -> Fields:
        return self.even * self.even + self.odd * self.odd

    def __call__(self, x: Fields) -> Fields:
        spectrum = transform(x, kind="hartley")
        product = self.even * spectrum + self.odd * transform(spectrum, kind="mirror")
        return transform(product, kind="hartley")

    def adjoint(self, x: Fields) -> Fields:
        return Convolution(self.even, -self.odd)(x)


def numbers_of(kernel: Tensor, f: Tensor) -> Numbers:
    """Return what a problem needs to know of its kernel k."""
    axes = tuple(range(2, f.ndim))
    spectrum = kernel_spectrum(kernel, f, len(axes))

    def misfit_gradient(f: Tensor) -> Tensor:
        fourier = spectrum.conj() * (spectrum - 1) * torch.fft.fftn(f, dim=axes, norm="ortho")
        return fourier.real - fourier.imag

    return {
        EVEN: spectrum.real.contiguous(),
        ODD: -spectrum.imag,
        MISFIT_GRADIENT: by_parts(misfit_gradient, f),
        NORM_BOUND: kernel.abs().sum(axes, keepdim=True),
    }


def gain_of(kernel: Tensor, coupled: bool) -> Tensor:
    """Return the size of a kernel's sum, or its L¹ norm if the sum is nearly zero."""
    space = tuple(range(2, kernel.ndim))
    net, gross = kernel.sum(space, keepdim=True).abs(), kernel.abs().sum(space, keepdim=True)
    gain = torch.where(net > 0.05 * gross, net, gross)
    return gain.mean(1, keepdim=True) if coupled else gain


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
