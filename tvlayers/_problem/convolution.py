"""A convolution that the data term sees, in the basis that makes it a multiplication.

A circular convolution uses the Hartley basis. One that mirrors the image at its border uses the
cosine basis, which needs a kernel that is symmetric along each axis (Ng, Chan and Tang 1999).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._ir.expr import Fields, transform
from .._ir.transforms import ADJOINT, cosine
from .._support.tensors import by_parts
from .keys import ROW_BOUND, Key, Numbers, Sampling

EVEN, ODD = Key("even", sampling=Sampling.WAVES), Key("odd", sampling=Sampling.WAVES)
MULTIPLIER = Key("multiplier", sampling=Sampling.FREQUENCIES)
# The spectrum of kᵀ(k f - f), in either basis.
MISFIT_WAVES = Key("misfit gradient", sampling=Sampling.PIXELS_AS_WAVES)
MISFIT_COSINES = Key("misfit gradient", sampling=Sampling.PIXELS_AS_COSINES)


@dataclass(frozen=True)
class Convolution:
    """A convolution, given by the even and odd parts of its spectrum."""

    basis: str
    even: Fields
    odd: Fields | float
    misfit_gradient: Fields

    @classmethod
    def of(cls, symbols: Mapping[Key, Fields]) -> "Convolution":
        if MULTIPLIER in symbols:
            return cls("cosine", symbols[MULTIPLIER], 0.0, symbols[MISFIT_COSINES])
        return cls("hartley", symbols[EVEN], symbols[ODD], symbols[MISFIT_WAVES])

    @property
    def power(self) -> Fields:
        return self.even * self.even + self.odd * self.odd

    def __call__(self, x: Fields, sign: int = 1) -> Fields:
        spectrum = transform(x, kind=self.basis)
        product = self.even * spectrum + sign * self.odd * transform(spectrum, kind="mirror")
        return transform(product, kind=ADJOINT[self.basis])

    def adjoint(self, x: Fields) -> Fields:
        return self(x, sign=-1)


def numbers_of(kernel: Tensor, f: Tensor, mirrored: bool) -> Numbers:
    """Return the kernel's spectrum, the spectrum of kᵀ(k f - f), and the bound Σ|k|."""
    axes = tuple(range(2, f.ndim))
    bound = {ROW_BOUND: kernel.abs().sum(axes, keepdim=True)}
    if mirrored:
        multiplier = _cosine_multiplier(kernel, f)
        waves = by_parts(lambda x: cosine(x, len(axes)), f)
        return {
            MULTIPLIER: multiplier,
            MISFIT_COSINES: multiplier * (multiplier - 1) * waves,
        } | bound
    spectrum = kernel_spectrum(kernel, f, len(axes))

    def misfit_gradient(f: Tensor) -> Tensor:
        fourier = spectrum.conj() * (spectrum - 1) * torch.fft.fftn(f, dim=axes, norm="ortho")
        return fourier.real - fourier.imag

    parts = {EVEN: spectrum.real.contiguous(), ODD: -spectrum.imag}
    return parts | {MISFIT_WAVES: by_parts(misfit_gradient, f)} | bound


def wrapped(kernel: Tensor, spatial: Sequence[int], mirrored: bool) -> Tensor:
    """Add up the taps of a kernel that meet the same pixel, as it is longer than the image.

    An image that is mirrored repeats after twice its size. Both ends of that period are kept, so
    that a symmetric kernel stays symmetric.
    """
    for axis, n in enumerate(spatial, start=-len(spatial)):
        period, size = (2 * n, 2 * n + 1) if mirrored else (n, n)
        if kernel.shape[axis] > size and n > 0:
            offsets = torch.arange(kernel.shape[axis], device=kernel.device)
            offsets = offsets - kernel.shape[axis] // 2
            places = (offsets + size // 2) % period
            places = places.masked_fill((places == 0) & (offsets > 0), period % size)
            blank = torch.zeros_like(kernel.narrow(axis, 0, size))
            kernel = blank.index_add(axis, places, kernel)
    return kernel


def is_symmetric(kernel: Tensor) -> Tensor:
    """Tell whether a kernel is its own mirror image along each axis, up to rounding."""
    axes, kernel = range(2, kernel.ndim), kernel.detach()
    # The centre is at size // 2, so an even side lacks its last entry.
    padding = [n for axis in reversed(axes) for n in (0, 1 - kernel.shape[axis] % 2)]
    whole = torch.nn.functional.pad(kernel, padding)
    rounding = 1e-6 * whole.abs().flatten(2).sum(2)
    errors = ((whole - whole.flip(axis)).abs().flatten(2).sum(2) for axis in axes)
    return (torch.stack(list(errors)) <= rounding).all()


def _cosine_multiplier(kernel: Tensor, like: Tensor) -> Tensor:
    for axis in range(2, like.ndim):
        size, n = kernel.shape[axis], like.shape[axis]
        offsets = torch.arange(size, device=like.device) - size // 2
        turns = offsets.outer(torch.arange(n, device=like.device)) % (2 * n)
        cosines = (turns.to(kernel.dtype) * (math.pi / n)).cos()
        kernel = (kernel.movedim(axis, -1)[..., None] * cosines).sum(-2).movedim(-1, axis)
    return kernel.contiguous()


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
